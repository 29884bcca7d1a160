"""Figures of modes, eigenfunctions and forecasts, on the data's own grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from torchdmd._support.tensors import as_tensor
from torchdmd.io.layout import Layout
from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, panels, plain
from torchdmd.spectrum import Spectrum, one_of_each_pair

_SHOWN = 6
_MOST_BARS = 32
_MOST_POINTS = 4000


def _layout(layout: Layout | Sequence[int] | None, features: int) -> Layout:
    return layout if isinstance(layout, Layout) else Layout(tuple(layout or (features,)))


def _picture(axes: Any, values: np.ndarray, layout: Layout, limits: tuple[float, float]) -> Any:
    """A field; of one with more than two dimensions, the middle slice."""
    field = layout.restore(values).squeeze()
    while field.ndim > 2:
        field = field[len(field) // 2]
    dims = [d for d, size in zip(layout.dims or [], layout.shape, strict=False) if size > 1][-2:]
    rows, columns = (layout.coords.get(dim) for dim in dims or ["", ""])
    colors = colormaps["RdBu_r"].with_extremes(bad="#bdbdbd")
    style = {"cmap": colors, "vmin": limits[0], "vmax": limits[1]}
    if rows is not None and columns is not None and all(map(_monotonic, (rows, columns))):
        axes.set(xlabel=plain(dims[1]), ylabel=plain(dims[0]))
        return axes.pcolormesh(columns, rows, field, **style)
    axes.set(xticks=[], yticks=[])
    return axes.imshow(field, origin="lower", aspect="auto", interpolation="antialiased", **style)


def _monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Colour limits that ignore outliers, and are symmetric for values of both signs."""
    low, high = np.percentile(values, [1, 99])
    if low == high:
        low, high = values.min() - 1e-30, values.max() + 1e-30
    return (-max(-low, high), max(-low, high)) if low < 0 < high else (low, high)


def _title(spectrum: Spectrum, index: int) -> str:
    frequency, growth = spectrum.frequency[index], spectrum.growth_rate[index]
    return f"mode {index + 1}: frequency {frequency:.4g}, growth {growth:.2g}"


def _grid(count: int, height: float) -> tuple[Figure, list[Any]]:
    figure, axes = panels(math.ceil(max(count, 1) / 2), 1 + (count > 1), 4.6, height)
    for spare in axes.flat[count:]:
        spare.set_axis_off()
    return figure, list(axes.flat[:count])


def modes_figure(
    spectrum: Spectrum,
    layout: Layout | Sequence[int] | None = None,
    indices: Sequence[int] | None = None,
) -> Figure:
    """Up to six modes: the real part on a grid, or both parts over the features.

    `layout` is a recording's, or the shape of the grid.
    """
    shown = list(one_of_each_pair(spectrum) if indices is None else indices)[:_SHOWN]
    modes = array(spectrum.some_modes(shown))
    layout = _layout(layout, len(modes))
    figure, all_axes = _grid(len(shown), 3.0 if layout.names else 2.5)
    for axes, index, mode in zip(all_axes, shown, modes.T, strict=True):
        mode = mode * np.exp(-1j * np.angle(mode[np.abs(mode).argmax()]))  # The phase is arbitrary.
        axes.set_title(_title(spectrum, index), fontsize=10)
        if layout.is_picture:
            size = max(map(abs, _limits(mode.real)))
            _picture(axes, mode.real, layout, (-size, size))
            continue
        for shift, part, label, color in (
            (-0.2, mode.real, "real", BLUE),
            (0.2, mode.imag, "imaginary", ORANGE),
        ):
            if len(mode) <= _MOST_BARS:
                axes.bar(np.arange(len(mode)) + shift, part, 0.4, color=color, label=label)
            else:
                line = layout.restore(part).ravel()
                cells = np.arange(0, len(line), len(line) // _MOST_POINTS + 1)
                axes.plot(cells, line[cells], color=color, linewidth=1, label=label)
        if layout.feature_names and len(mode) <= _MOST_BARS:
            labels = [plain(name[:16]) for name in layout.feature_names]
            axes.set_xticks(range(len(mode)), labels, rotation=60, ha="right", fontsize=8)
    if all_axes and not layout.is_picture:
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def eigenfunctions_figure(spectrum: Spectrum, states: Any) -> Figure:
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
    shown = one_of_each_pair(spectrum)[:_SHOWN]
    figure, all_axes = _grid(len(shown), 3.2)
    for axes, index in zip(all_axes, shown, strict=True):
        height = points[:, 1] if points.shape[1] > 1 else values[:, index]
        figure.colorbar(axes.scatter(points[:, 0], height, c=values[:, index], s=5, cmap="viridis"))
        axes.set_title(_title(spectrum, index), fontsize=10)
    return figure


def forecast_figure(
    forecast: Any, truth: Any, layout: Layout | Sequence[int] | None = None
) -> Figure:
    """A forecast (steps, n) beside the truth: fields at three steps, or up to six features."""
    forecast, truth = array(forecast).real, array(truth).real
    if forecast.shape != truth.shape or truth.ndim != 2:
        raise ValueError(
            f"expected forecast and truth of one shape (steps, n), got {forecast.shape} and "
            f"{truth.shape}"
        )
    layout = _layout(layout, truth.shape[1])
    if layout.is_picture:
        steps = sorted({0, len(truth) // 2, len(truth) - 1})
        figure, axes = panels(len(steps), 2, 4.6, 2.3)
        for row, step in zip(axes, steps, strict=True):
            for panel, label, values in zip(
                row, ("truth", "forecast"), (truth, forecast), strict=True
            ):
                image = _picture(panel, values[step], layout, _limits(truth[steps]))
                panel.set_title(f"{label}, step {step + 1}", fontsize=10)
        figure.colorbar(image, ax=axes, shrink=0.6, label=plain(layout.units or ""))
        return figure
    by_variance = np.argsort(-truth.var(0), kind="stable")
    # Spread over the livelier half, since the liveliest few are often neighbours.
    shown = np.sort(by_variance[:: max(len(by_variance) // (2 * _SHOWN), 1)][:_SHOWN])
    figure, all_axes = _grid(len(shown), 2.3)
    ahead, names = np.arange(1, len(truth) + 1), layout.feature_names
    marker = "." if len(truth) < 20 else None
    for panel, feature in zip(all_axes, shown, strict=True):
        panel.plot(ahead, truth[:, feature], color=GREY, marker=marker, label="truth")
        panel.plot(ahead, forecast[:, feature], "--", color=ORANGE, marker=marker, label="forecast")
        panel.set_title(plain(names[feature] if names else f"feature {feature}"), fontsize=10)
        panel.set_xlabel("steps ahead")
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
