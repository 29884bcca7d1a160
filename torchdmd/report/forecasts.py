"""Figures of forecasts, and of their errors against the horizon."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdmd._support.tensors import Array, as_tensor
from torchdmd.evaluation.scores import Example
from torchdmd.io.layout import Layout
from torchdmd.report.animation import gif
from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, in_two_columns, panels, plain
from torchdmd.report.modes import as_layout
from torchdmd.report.places import Places, limits
from torchdmd.report.timeline import Timeline

_SHOWN, _MOST_FRAMES = 6, 24


def forecast_figure(
    forecast: Array, truth: Array, layout: Layout | Sequence[int] | None = None
) -> Figure:
    """A forecast (steps, n) beside the truth: fields at three steps, or up to six features."""
    forecast = as_tensor(array(forecast), "forecast")
    truth = as_tensor(array(truth), "truth")
    if forecast.shape != truth.shape or truth.ndim != 2:
        raise ValueError(
            f"expected forecast and truth of one shape (steps, n), got "
            f"{tuple(forecast.shape)} and {tuple(truth.shape)}"
        )
    example = Example(0, 1, truth[:0], forecast, truth, None)
    layout = as_layout(layout, truth.shape[1])
    return (fields_figure if layout.is_picture else series_figure)(example, layout, Timeline())


class Frames:
    """Draws the truth and the forecast of a field at one step, on one scale of colours."""

    def __init__(
        self, example: Example, layout: Layout, timeline: Timeline, steps: list[int]
    ) -> None:
        self.example, self.layout, self.timeline = example, layout, timeline
        self.places = places = Places(layout)
        truths = [places.components(array(example.truth[step]).real) for step in steps]
        self.main = int(np.nanvar(truths[0], 0).argmax())
        self.bounds = limits(np.stack([self._shown(truth) for truth in truths]))
        self.colours = self._palette()

    def _palette(self) -> str:
        """Only values of both signs have a middle that means something."""
        if self.places.labels[1] == "row":
            return "gray"
        if self.places.is_vector:
            return self.places.colours
        return "RdBu_r" if self.bounds[0] == -self.bounds[1] else "viridis"

    def _shown(self, parts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(parts, axis=1) if self.places.is_vector else parts[:, self.main]

    def draw(self, pair: Any, step: int) -> list[Any]:
        example = self.example
        when = self.timeline.spelled(example.run, example.start + step)
        truth = self.paint(pair[0], example.truth[step], f"truth, {when}")
        return truth + self.paint(pair[1], example.forecast[step], f"forecast, {when}")

    def paint(self, panel: Any, state: Any, title: str) -> list[Any]:
        places, parts = self.places, self.places.components(array(state).real)
        image = places.paint(panel, self._shown(parts), self.colours, self.bounds)
        panel.set_title(title, fontsize=10)
        return [image, places.arrows(panel, parts, self.bounds[1])] if places.is_vector else [image]

    def add_scale(self, figure: Figure, image: Any, axes: Any) -> None:
        layout = self.layout
        name = (
            "magnitude"
            if self.places.is_vector
            else (layout.components or [layout.variable or ""])[self.main]
        )
        label = plain(name + (f" ({layout.units})" if layout.units else ""))
        figure.colorbar(image, ax=axes, shrink=0.6, label=label)


def fields_figure(example: Example, layout: Layout, timeline: Timeline) -> Figure:
    count = len(example.truth)
    steps = sorted({0, count // 2, count - 1})
    frames, (figure, axes) = (
        Frames(example, layout, timeline, steps),
        panels(len(steps), 2, 4.8, 2.4),
    )
    drawn = [frames.draw(row, step) for row, step in zip(axes, steps, strict=True)]
    frames.add_scale(figure, drawn[0][0], axes)
    return figure


def fields_animation(example: Example, layout: Layout, timeline: Timeline) -> bytes:
    """The truth beside the forecast, step by step."""
    steps = list(range(0, len(example.truth), len(example.truth) // (_MOST_FRAMES + 1) + 1))
    frames, (figure, axes) = Frames(example, layout, timeline, steps), panels(1, 2, 4.6, 3.4)

    def draw(frame: int) -> list[Any]:
        drawn = frames.draw(axes[0], steps[frame])
        if not frame:
            frames.add_scale(figure, drawn[0], axes)
        return drawn

    return gif(figure, len(steps), draw)


def space_time_figure(example: Example, timeline: Timeline) -> Figure:
    """For a field on a line."""
    truth, forecast = array(example.truth).real, array(example.forecast).real
    figure, (axes,) = panels(1, 2, 4.6, 3.2)
    (low, high), extent = (
        limits(truth),
        (0, truth.shape[1], timeline.dt / 2, (len(truth) + 0.5) * timeline.dt),
    )
    for panel, label, values in zip(axes, ("truth", "forecast"), (truth, forecast), strict=True):
        image = panel.imshow(
            values, "viridis", aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high
        )
        panel.set(title=label, xlabel="feature", ylabel=f"time ahead ({timeline.name})")
    figure.colorbar(image, ax=axes)
    return figure


def series_figure(
    example: Example, layout: Layout, timeline: Timeline, most: int = _SHOWN
) -> Figure:
    history, forecast, truth = (
        array(v).real for v in (example.history, example.forecast, example.truth)
    )
    by_variance = np.argsort(-np.concatenate([history, truth]).var(0), kind="stable")
    # Spread over the livelier half, since the liveliest few are often neighbours.
    shown = np.sort(by_variance[:: max(len(by_variance) // (2 * most), 1)][:most])
    figure, all_axes = in_two_columns(len(shown), 2.4)
    times = timeline.at(
        example.run, np.arange(example.start - len(history), example.start + len(truth))
    )
    ahead, marker = times[len(history) :], "." if len(truth) < 20 else None
    for panel, feature in zip(all_axes, shown, strict=True):
        values = np.concatenate([history[:, feature], truth[:, feature]])
        panel.plot(times, values, color=GREY, marker=marker, linewidth=1.2, label="data")
        panel.plot(ahead, forecast[:, feature], "--", color=ORANGE, marker=marker, label="forecast")
        if example.bounds is not None:
            low, high = (array(bound[:, feature]).real for bound in example.bounds)
            panel.fill_between(
                ahead, low, high, color=ORANGE, alpha=0.2, linewidth=0, label="90% interval"
            )
        name = feature_name(layout, feature)
        panel.set_title(plain(name[:60]), fontsize=10)
        panel.set_ylabel(plain(layout.column_units.get(name, layout.units or "")))
        timeline.label(panel, times)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def feature_name(layout: Layout, feature: int) -> str:
    if layout.feature_names:
        return layout.feature_names[feature]
    cell = feature if layout.kept is None else np.flatnonzero(layout.kept)[feature]
    index = np.unravel_index(cell, layout.shape)
    what = layout.components[index[-1]] if layout.components else layout.variable or "value"
    if layout.mesh is not None:
        return f"{what} at ({', '.join(f'{v:.3g}' for v in layout.mesh.points[index[0]])})"
    if not layout.is_picture:
        return f"feature {cell}"
    dims = zip(layout.dims or [""] * len(layout.grid), index, strict=False)
    return f"{what} at " + ", ".join(
        f"{d} {layout.coords[d][i] if d in layout.coords else i:.4g}".strip() for d, i in dims
    )


def horizon_figure(curves: Mapping[str, Any], timeline: Timeline, unit: str | None) -> Figure:
    """The first curve is the model's, and the others are the baselines'."""
    figure, ((axes,),) = panels(1, 1, 9.2, 3.6)
    values = {name: np.maximum(array(curve), 1e-300) for name, curve in curves.items()}
    for (name, curve), colour in zip(values.items(), (ORANGE, GREY, BLUE, "black"), strict=False):
        style = {"linewidth": 2.2} if colour == ORANGE else {"linewidth": 1, "linestyle": "--"}
        ahead = timeline.dt * np.arange(1, len(curve) + 1)
        axes.plot(
            ahead, curve, color=colour, marker="." if len(curve) < 30 else None, label=name, **style
        )
    tops = [curve.max() for curve in values.values()]
    if max(tops) > 30 * min(tops) > 1e-200:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set(
        xlabel=f"time ahead ({timeline.name})",
        ylabel="RMSE" + (f" ({plain(unit)})" if unit else ""),
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure
