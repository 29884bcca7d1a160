"""Figures of eigenvalues, singular values and errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdmd._support.tensors import Array
from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, panels, plain
from torchdmd.report.timeline import Timeline
from torchdmd.spectrum import Spectrum


def spectrum_figure(
    spectrum: Spectrum, true_eigenvalues: Array | None = None, spurious: Array | None = None
) -> Figure:
    """Eigenvalues on the unit circle, and as growth rate against frequency.

    `spurious` is a mask of eigenvalues to cross out.
    """
    return draw_spectrum(spectrum, true_eigenvalues, spurious, Timeline(spectrum.dt), [])


def draw_spectrum(
    spectrum: Spectrum,
    true_eigenvalues: Any,
    spurious: Any,
    timeline: Timeline,
    numbered: list[int],
) -> Figure:
    figure, ((circle, plane),) = panels(1, 2, 4.6, 4.2)
    values = array(spectrum.eigenvalues)
    doubtful = np.zeros(len(values), bool) if spurious is None else array(spurious)
    groups: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("fitted", values[~doubtful], {"color": BLUE, "s": 22}),
        ("not confirmed on held-out data", values[doubtful], {"color": GREY, "marker": "x"}),
    ]
    if true_eigenvalues is not None:
        style = {"facecolors": "none", "edgecolors": ORANGE, "s": 110}
        groups.append(("true", array(true_eigenvalues).astype(complex), style))
    angles = np.linspace(0, 2 * np.pi, 361)
    circle.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=0.8)
    plane.axhline(0, color=GREY, linewidth=0.8)
    for label, points, style in groups:
        if len(points):
            circle.scatter(points.real, points.imag, label=label, zorder=3, **style)
            rates = np.log(points[points != 0]) / spectrum.dt
            plane.scatter(rates.imag / (2 * np.pi), rates.real, zorder=3, **style)
    for place, index in enumerate(numbered, 1):
        if values[index]:
            rate = np.log(values[index]) / spectrum.dt
            plane.annotate(
                str(place), (rate.imag / (2 * np.pi), rate.real), (4, 4), textcoords="offset points"
            )
    circle.set(xlabel="Re λ", ylabel="Im λ", title="Eigenvalues")
    circle.set_aspect("equal", adjustable="datalim")
    plane.set(
        xlabel=f"frequency (cycles per {timeline.name})",
        ylabel=f"growth rate (per {timeline.name})",
        title="In continuous time",
    )
    if circle.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def singular_values_figure(values: Array) -> Figure:
    """Singular values on a logarithmic scale."""
    figure, ((axes,),) = panels(1, 1, 5.5, 3.6)
    values = array(values)
    axes.plot(np.arange(1, len(values) + 1), values, "o-", color=BLUE, markersize=4)
    axes.set(xlabel="index", ylabel="singular value", yscale="log" if values.any() else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def error_figure(
    curves: Mapping[str, tuple[Sequence[int], Any]], chosen: int | None = None
) -> Figure:
    """Relative error against rank. Each curve is a label with its ranks and errors."""
    figure, ((axes,),) = panels(1, 1, 9.2, 4.4)
    draw_errors(axes, curves)
    if chosen is not None:
        axes.axvline(chosen, color=GREY, linestyle=":", label=f"rank {chosen}")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def draw_errors(axes: Any, curves: Mapping[str, tuple[Sequence[int], Any]]) -> None:
    """The first curve is the theorem's, and is drawn as a black line."""
    for index, (label, (ranks, errors)) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": "black", "linewidth": 2}
        if index:
            color, marker = colormaps["tab10"]((index - 1) % 10), "os^"[(index - 1) // 10 % 3]
            style = {"color": color, "marker": marker, "markersize": 4, "linewidth": 1}
        axes.plot(ranks, np.maximum(array(errors), 1e-16), label=plain(label), **style)
    axes.set(xlabel="rank", ylabel="relative one-step error", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
