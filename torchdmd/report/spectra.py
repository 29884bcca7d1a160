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
from torchdmd.spectrum import Spectrum, standing

_NUMBERED = 4
_FADED = {"color": GREY, "marker": "x", "s": 18, "alpha": 0.4, "linewidths": 1}


def spectrum_figure(
    spectrum: Spectrum, true_eigenvalues: Array | None = None, spurious: Array | None = None
) -> Figure:
    """Eigenvalues on the unit circle, and as growth rate against frequency.

    `spurious` is a mask of eigenvalues to fade. By default those are the unconfirmed ones, and the
    leading confirmed ones are numbered.
    """
    numbered = []
    if spurious is None and spectrum.confirmed is not None:
        numbered = [index for index in spectrum.leading()[:_NUMBERED] if spectrum.confirmed[index]]
    return draw_spectrum(spectrum, true_eigenvalues, spurious, Timeline(spectrum.dt), numbered)


def draw_spectrum(
    spectrum: Spectrum,
    true_eigenvalues: Any,
    spurious: Any,
    timeline: Timeline,
    numbered: list[int],
) -> Figure:
    figure, ((circle, plane),) = panels(1, 2, 5.5, 5.0)
    values = array(spectrum.eigenvalues)
    doubtful, name = np.zeros(len(values), bool), "fitted"
    if spurious is not None:
        doubtful = array(spurious)
    elif spectrum.confirmed is not None:
        doubtful, name = ~array(spectrum.confirmed), "confirmed"
        figure.suptitle(standing(spectrum), fontsize=11, wrap=True)
    groups: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        (name, values[~doubtful], {"color": BLUE, "s": 36, "zorder": 4}),
        ("not confirmed on held-out data", values[doubtful], _FADED),
    ]
    if true_eigenvalues is not None:
        style = {"facecolors": "none", "edgecolors": ORANGE, "s": 110}
        groups.append(("true", array(true_eigenvalues).astype(complex), style))
    angles = np.linspace(0, 2 * np.pi, 361)
    circle.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=0.8)
    plane.axhline(0, color=GREY, linewidth=0.8)
    for label, points, style in groups:
        if len(points):
            circle.scatter(points.real, points.imag, label=label, **style)
            rates = np.log(points[points != 0]) / spectrum.dt
            plane.scatter(rates.imag / (2 * np.pi), rates.real, **style)
    if doubtful.any() and not doubtful.all():
        _keep_in_view(plane, np.concatenate([points for _, points, _ in groups[::2]]), spectrum.dt)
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


def _keep_in_view(plane: Any, values: np.ndarray, dt: float) -> None:
    """Doubtful eigenvalues that decay fast must not squeeze these into a corner."""
    rates = np.log(values[values != 0]) / dt
    if len(rates):
        lowest = 1.5 * rates.real.min() - 0.2 * np.abs(rates).max()
        bottom, top = plane.get_ylim()
        if bottom < lowest < 0:
            plane.set_ylim(lowest, top + (bottom - lowest) / 25)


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
