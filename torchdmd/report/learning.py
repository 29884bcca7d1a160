"""Figures of a learned model's training and of its latent states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, panels

_MOST_PATHS = 24


def latent_figure(paths: Sequence[Any]) -> Figure:
    """Paths (T, m) in the plane of their principal components, and the first of them in time."""
    shown = [array(path) for path in paths[:: len(paths) // _MOST_PATHS + 1]]
    rows = np.concatenate(shown)
    plane = np.linalg.svd(rows - rows.mean(0), full_matrices=False)[2][:2]
    figure, ((portrait, course),) = panels(1, 2, 4.6, 3.6)
    for path in shown:
        points = np.pad((path - rows.mean(0)) @ plane.T, ((0, 0), (0, 2 - len(plane))))
        (line,) = portrait.plot(*points.T, linewidth=0.9)
        portrait.plot(*points[0], ".", color=line.get_color())
    portrait.set(title="latent trajectories", xlabel="first component", ylabel="second component")
    course.plot(shown[0][:400], linewidth=1)
    course.set(title="the latent variables of one", xlabel="step", ylabel="z")
    return figure


def curve_figure(curve: Sequence[Sequence[float]], scores: Mapping[str, float]) -> Figure:
    """The validation error during training, beside the rivals'."""
    figure, ((axes,),) = panels(1, 1, 9.2, 3.2)
    axes.semilogy(*zip(*curve, strict=True), ".-", color=ORANGE, linewidth=2, label="learned")
    for name, colour in (("select", BLUE), ("last state", GREY)):
        if 0 < scores.get(name, 0) < np.inf:
            axes.axhline(scores[name], color=colour, linestyle="--", linewidth=1, label=name)
    axes.set(xlabel="training step", ylabel="validation error (the mean has 1)")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
