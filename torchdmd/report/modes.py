"""Figures of modes and eigenfunctions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from torchdmd._support.tensors import Array, as_tensor
from torchdmd.io.layout import Layout
from torchdmd.report.animation import gif
from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, in_two_columns, panels, plain
from torchdmd.report.places import Places, limits
from torchdmd.report.timeline import Timeline
from torchdmd.spectrum import Spectrum

_SHOWN, _MOST_BARS, _MOST_POINTS, _FRAMES = 6, 32, 4000, 12


class Courses(NamedTuple):
    times: np.ndarray
    amplitudes: np.ndarray  # (T, r), in spectrum order


def as_layout(layout: Layout | Sequence[int] | None, features: int) -> Layout:
    return layout if isinstance(layout, Layout) else Layout(tuple(layout or (features,)))


def title(spectrum: Spectrum, index: int, place: int, timeline: Timeline) -> str:
    frequency = abs(float(spectrum.frequency[index]))
    period = f"period {1 / frequency:.4g} ({timeline.name})" if frequency else "no oscillation"
    is_doubtful = spectrum.confirmed is not None and not spectrum.confirmed[index]
    return f"mode {place}: {period}" + (", unconfirmed" if is_doubtful else "")


def turned(spectrum: Spectrum, indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The modes as rows, each with its largest entry real; and the factors that did that."""
    modes = array(spectrum.some_modes(indices)).T
    turns = np.exp(-1j * np.angle(modes[np.arange(len(modes)), np.abs(modes).argmax(1)]))
    return modes * turns[:, None], turns


def modes_figure(
    spectrum: Spectrum,
    layout: Layout | Sequence[int] | None = None,
    indices: Sequence[int] | None = None,
) -> Figure:
    """The amplitude and the phase of up to six modes, numbered in the order shown.

    `layout` is a recording's, or the shape of the grid.
    """
    shown = list(spectrum.leading() if indices is None else indices)[:_SHOWN]
    return draw_modes(spectrum, layout, shown, Timeline(spectrum.dt), None)


def draw_modes(
    spectrum: Spectrum, layout: Any, shown: list[int], timeline: Timeline, courses: Courses | None
) -> Figure:
    modes, turns = turned(spectrum, shown)
    layout = as_layout(layout, modes.shape[1])
    places = Places(layout) if layout.is_picture else None
    figure, rows = panels(max(len(shown), 1), 2 + (courses is not None), 3.9, 2.6)
    for place, (index, mode, turn, row) in enumerate(
        zip(shown, modes, turns, rows, strict=False), 1
    ):
        label = "amplitude"
        if courses is not None:  # The mode then has the units of the data, and its course has none.
            course = courses.amplitudes[:, index] / turn
            size = np.sqrt(np.mean(np.abs(course) ** 2)) or 1.0
            paired = bool(spectrum.eigenvalues[index].imag) and spectrum.is_real
            mode, course = mode * size * (1 + paired), course / size
            label += f" ({plain(layout.units)})" if layout.units else ""
        if places is None:
            _over_features(row, mode, layout, label)
        else:
            _over_places(figure, row, mode, places, label)
        row[0].set_title(title(spectrum, index, place, timeline), fontsize=10, loc="left")
        if courses is not None:
            row[2].plot(courses.times, course.real, color=BLUE, linewidth=1)
            caption = "course in time"
            if spectrum.frequency[index]:
                row[2].plot(courses.times, np.abs(course), color=GREY, linewidth=0.8)
                caption += ", and its envelope"
            row[2].set_title(caption, fontsize=10)
            timeline.label(row[2], courses.times)
        if _is_outranked(spectrum, index):
            _fade(row)
    return figure


def _is_outranked(spectrum: Spectrum, index: int) -> bool:
    """Whether it is unconfirmed, while others are confirmed."""
    confirmed = spectrum.confirmed
    return confirmed is not None and bool(confirmed.any()) and not confirmed[index]


def _fade(row: Any) -> None:
    for axes in row:
        veil = Rectangle((0, 0), 1, 1, transform=axes.transAxes, color="white", alpha=0.5, zorder=9)
        axes.add_artist(veil)


def _over_places(figure: Figure, row: Any, mode: np.ndarray, places: Places, label: str) -> None:
    parts = places.components(mode)
    sizes = np.linalg.norm(parts, axis=1)
    top = limits(sizes)[1]
    figure.colorbar(places.paint(row[0], sizes, places.colours, (0, top)), label=label)
    if places.is_vector:
        places.arrows(row[0], parts.real, top)
    main = int(np.nansum(np.abs(parts) ** 2, 0).argmax())
    image = places.paint(
        row[1], np.angle(parts[:, main], deg=True), "twilight_shifted", (-180, 180), smooth=False
    )
    figure.colorbar(image, label="degrees", ticks=[-180, -90, 0, 90, 180])
    row[1].set_title(f"phase{places.of(main)}", fontsize=10)


def _over_features(row: Any, mode: np.ndarray, layout: Layout, label: str) -> None:
    names, few = layout.feature_names, len(mode) <= _MOST_BARS
    line = mode if few else layout.restore(mode).ravel()
    cells = np.arange(0, len(line), len(line) // _MOST_POINTS + 1)
    if few:
        row[0].bar(cells, np.abs(line), color=BLUE)
    else:
        row[0].plot(cells, np.abs(line[cells]), color=BLUE, linewidth=1)
    row[1].plot(
        cells, np.angle(line[cells], deg=True), "o", color=ORANGE, markersize=5 if few else 1.5
    )
    row[0].set_ylabel(label)
    row[0].set_ylim(0, 1.05 * np.nanmax(np.abs(line)) or 1)
    row[1].set(ylabel="degrees", ylim=(-195, 195), yticks=[-180, -90, 0, 90, 180])
    row[1].set_title("phase", fontsize=10)
    for axes in row[:2]:
        if few:
            labels = [plain(name[:16]) for name in names] if names else cells
            axes.set_xticks(
                cells,
                labels,
                rotation=45 if names else 0,
                ha="right" if names else "center",
                fontsize=8,
            )
        if not (few and names):
            axes.set_xlabel("feature")


def animation(
    spectrum: Spectrum, index: int, place: int, layout: Layout, timeline: Timeline
) -> bytes:
    """One period of a mode on its grid or mesh, as a GIF."""
    places = Places(layout)
    parts = places.components(turned(spectrum, [index])[0][0])
    main = int(np.nansum(np.abs(parts) ** 2, 0).argmax())
    top, longest = limits(np.abs(parts[:, main]))[1], limits(np.linalg.norm(parts, axis=1))[1]
    figure, ((axes,),) = panels(1, 1, 6.4, 3.4)
    direction = np.sign(float(spectrum.frequency[index]))

    def draw(frame: int) -> list[Any]:
        now = (parts * np.exp(2j * math.pi * frame / _FRAMES * direction)).real
        drawn = [places.paint(axes, now[:, main], "RdBu_r", (-top, top))]
        drawn += [places.arrows(axes, now, longest)] if places.is_vector else []
        if not frame:
            figure.colorbar(drawn[0], label=f"real part{places.of(main)}")
            axes.set_title(title(spectrum, index, place, timeline), fontsize=10)
        return drawn

    return gif(figure, _FRAMES, draw)


def eigenfunctions_figure(spectrum: Spectrum, states: Array) -> Figure:
    """The real part of up to six eigenfunctions, over the first two features of `states`.

    States of more than three features are drawn at their first two principal components.
    """
    rows = as_tensor(states, "states", spectrum.eigenvalues.device).flatten(0, -2)
    rows = rows[:: len(rows) // _MOST_POINTS + 1].to(spectrum.eigenvalues.device)
    with torch.no_grad():
        values, points = array(spectrum.amplitudes(rows)).real, array(rows).real
    if points.shape[1] > 3:
        left, sigma, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
        points = (left * sigma)[:, :2]
    shown = spectrum.leading()[:_SHOWN]
    figure, all_axes = in_two_columns(len(shown), 3.2)
    for place, (axes, index) in enumerate(zip(all_axes, shown, strict=True), 1):
        height = points[:, 1] if points.shape[1] > 1 else values[:, index]
        figure.colorbar(axes.scatter(points[:, 0], height, c=values[:, index], s=5, cmap="viridis"))
        axes.set_title(
            f"{title(spectrum, index, place, Timeline(spectrum.dt))}, "
            f"growth {spectrum.growth_rate[index]:.2g}",
            fontsize=10,
        )
    return figure
