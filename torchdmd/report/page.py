"""The self-contained HTML report of a fit."""

import base64
from importlib.resources import files

import torch

from torchdmd import __version__
from torchdmd._support.errors import require
from torchdmd.evaluation.assessment import SPURIOUS, Assessment
from torchdmd.io.layout import Layout
from torchdmd.report import tables
from torchdmd.report.canvas import png
from torchdmd.report.fields import forecast_figure, modes_figure
from torchdmd.report.spectra import error_figure, spectrum_figure


def draw(assessment: Assessment, layout: Layout) -> dict[str, bytes]:
    """The pictures of a fit as PNG files, for the page, the folder and TensorBoard."""
    spectrum, residuals = assessment.spectrum, assessment.residuals
    spurious = None if residuals is None else torch.tensor(residuals) > SPURIOUS
    errors = assessment.error_by_rank[1 : max(4 * len(spectrum), 30) + 1]
    curves = {"optimum, training": (range(1, len(errors) + 1), errors)}
    figures = {
        "eigenvalues": spectrum_figure(spectrum, spurious=spurious),
        "modes": modes_figure(spectrum, layout, [mode.position for mode in assessment.modes]),
        "error_by_rank": error_figure(curves, len(spectrum)),
    }
    if assessment.held_out is not None:
        figures["forecast"] = forecast_figure(*assessment.held_out.forecast, layout)
    return {name: png(figure) for name, figure in figures.items()}


def render(
    title: str,
    facts: list[str],
    assessment: Assessment,
    unit: str | None,
    pictures: dict[str, bytes],
) -> str:
    jinja = require("jinja2", "Writing the report")
    source = files("torchdmd.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined).from_string(
        source
    )
    return template.render(
        title=title,
        facts=facts,
        warnings=assessment.warnings,
        errors=tables.error_table(assessment),
        modes=tables.mode_table(assessment.modes, unit),
        pictures={name: base64.b64encode(data).decode() for name, data in pictures.items()},
        version=__version__,
    )
