"""The self-contained HTML report of a fit."""

import base64
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchdmd import __version__
from torchdmd._support.errors import require
from torchdmd.evaluation.assessment import Assessment
from torchdmd.io.layout import Layout
from torchdmd.report import forecasts, learning, modes, samples, tables
from torchdmd.report.canvas import array, png
from torchdmd.report.spectra import draw_spectrum, error_figure
from torchdmd.report.timeline import Timeline

SHOWN = 4
PICTURES = (
    "modes",
    "modes_with_delays",
    "eigenvalues",
    "error_by_rank",
    "forecast",
    "forecast_series",
    "error_by_horizon",
    "samples",
    "ranks",
    "training",
    "latent",
    "static",
)
_COURSE_ROWS = 1500


class Aside(NamedTuple):
    """The modes of a second fit."""

    caption: str
    modes: tables.Table


def modes_figure(result: Assessment, layout: Layout, timeline: Timeline) -> Figure:
    shown = [mode.position for mode in result.modes[:SHOWN]]
    run = max(range(len(result.courses)), key=lambda index: len(result.courses[index]))
    amplitudes = array(result.courses[run][-_COURSE_ROWS:])
    rows = np.arange(-len(amplitudes), 0) + len(result.courses[run]) + result.context - 1
    courses = modes.Courses(timeline.at(run, rows), amplitudes)
    return modes.draw_modes(result.spectrum, layout, shown, timeline, courses)


def draw(result: Assessment, layout: Layout, timeline: Timeline, scaled: bool) -> dict[str, bytes]:
    """The pictures of a fit as PNG files, for the page, the folder and TensorBoard."""
    spectrum, shown = result.spectrum, [mode.position for mode in result.modes[:SHOWN]]
    errors = result.error_by_rank[1 : max(4 * len(spectrum), 30) + 1]
    curves = {"optimum, training": (range(1, len(errors) + 1), errors)}
    figures = {
        "modes": modes_figure(result, layout, timeline),
        "eigenvalues": draw_spectrum(spectrum, None, None, timeline, shown),
        "error_by_rank": error_figure(curves, len(spectrum)),
    }
    if result.is_from_learn:
        figures["training"] = learning.curve_figure(result.made["curve"], result.made["scores"])
    if result.latent_paths:
        figures["latent"] = learning.latent_figure(result.latent_paths)
    if (held_out := result.held_out) is not None:
        if layout.is_picture:
            figures["forecast"] = forecasts.fields_figure(held_out.example, layout, timeline)
            figures["forecast_series"] = forecasts.series_figure(
                held_out.example, layout, timeline, 2
            )
        elif layout.is_field and result.is_from_learn:
            figures["forecast"] = forecasts.space_time_figure(held_out.example, timeline)
            figures["forecast_series"] = forecasts.series_figure(
                held_out.example, layout, timeline, 2
            )
        else:
            figures["forecast"] = forecasts.series_figure(held_out.example, layout, timeline)
        if held_out.sampled is not None:
            figures["samples"] = samples.samples_figure(held_out.sampled, layout, timeline)
            figures["ranks"] = samples.ranks_figure(held_out.sampled)
        if held_out.by_horizon:
            unit = "in units of the scale" if scaled else layout.units
            figures["error_by_horizon"] = forecasts.horizon_figure(
                held_out.by_horizon, timeline, unit
            )
    return {name: png(figure) for name, figure in figures.items()}


def animate(result: Assessment, layout: Layout, timeline: Timeline) -> dict[str, bytes]:
    """Of a field: the leading mode that oscillates, and a learned model's forecast."""
    found = {}
    moving = [place for place, mode in enumerate(result.modes) if mode.frequency]
    if moving and layout.is_picture:
        place = moving[0]
        position = result.modes[place].position
        found["mode"] = modes.animation(result.spectrum, position, place + 1, layout, timeline)
    if result.is_from_learn and result.held_out is not None and layout.is_picture:
        found["forecast"] = forecasts.fields_animation(result.held_out.example, layout, timeline)
    return found


def render(
    title: str,
    finding: str,
    facts: list[str],
    assessment: Assessment,
    unit: str | None,
    pictures: dict[str, bytes],
    animations: dict[str, bytes],
    aside: Aside | None = None,
) -> str:
    jinja = require("jinja2", "Writing the report")
    source = files("torchdmd.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined).from_string(
        source
    )
    return template.render(
        title=title,
        finding=finding,
        facts=facts,
        aside=aside,
        animations={name: base64.b64encode(data).decode() for name, data in animations.items()},
        sampled=assessment.held_out and assessment.held_out.sampled,
        warnings=assessment.warnings,
        errors=tables.error_table(assessment),
        modes=tables.mode_table(assessment.modes, unit),
        pictures={name: base64.b64encode(data).decode() for name, data in pictures.items()},
        version=__version__,
    )
