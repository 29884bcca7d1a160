"""Spectra in TensorBoard."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.image import imread

from torchdmd._support.tensors import Array
from torchdmd.io.layout import Layout
from torchdmd.report.canvas import array, png
from torchdmd.report.forecasts import forecast_figure
from torchdmd.report.modes import eigenfunctions_figure, modes_figure
from torchdmd.report.spectra import singular_values_figure, spectrum_figure
from torchdmd.spectrum import Spectrum

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_LEADING = 4

SUFFIX = ".torchdmd"  # of the event files that a later fit may replace


def log_spectrum(
    writer: "SummaryWriter",
    spectrum: Spectrum,
    step: int = 0,
    *,
    tag: str = "spectrum",
    true_eigenvalues: Array | None = None,
    singular_values: Array | None = None,
    layout: Layout | Sequence[int] | None = None,
    states: Array | None = None,
    forecast: tuple[Array, Array] | None = None,
) -> None:
    """Log scalars and figures of a spectrum to a `SummaryWriter`, under `tag`.

    Args:
        writer: The `SummaryWriter`.
        spectrum: From any model's `spectrum()`.
        step: The global step.
        tag: The prefix of all names.
        true_eigenvalues: Drawn as rings, where they are known.
        singular_values: Plotted, if given.
        layout: The grid of the modes and the forecast.
        states: Points (..., n) at which to draw eigenfunctions, in place of the modes.
        forecast: A forecast and the truth, each (steps, n).
    """
    figures = {"eigenvalues": spectrum_figure(spectrum, true_eigenvalues)}
    if states is None:
        figures["modes"] = modes_figure(spectrum, layout)
    else:
        figures["eigenfunctions"] = eigenfunctions_figure(spectrum, states)
    if singular_values is not None:
        figures["singular_values"] = singular_values_figure(singular_values)
    if forecast is not None:
        figures["forecast"] = forecast_figure(*forecast, layout)
    write(writer, spectrum, {name: png(figure) for name, figure in figures.items()}, step, tag)


def write(
    writer: "SummaryWriter", spectrum: Spectrum, pictures: Mapping[str, bytes], step: int, tag: str
) -> None:
    radius = float(np.abs(array(spectrum.eigenvalues)).max(initial=0))
    # Scalars are stored in single precision, which would round away what matters near 1.
    scalars = {"spectral_radius": radius, "spectral_radius_minus_1": radius - 1}
    if spectrum.confirmed is not None:
        scalars["confirmed"] = int(spectrum.confirmed.sum())
        scalars["confirmed_share"] = spectrum.confirmed_share
    for place, index in enumerate(spectrum.leading()[:_LEADING], 1):
        scalars[f"frequency_{place}"] = float(spectrum.frequency[index])
        scalars[f"growth_rate_{place}"] = float(spectrum.growth_rate[index])
    for name, value in scalars.items():
        if math.isfinite(value):
            writer.add_scalar(f"{tag}/{name}", value, step)
    for name, picture in pictures.items():
        pixels = imread(io.BytesIO(picture))[..., :3]
        writer.add_image(f"{tag}/{name}", pixels, step, dataformats="HWC")


def write_settings(writer: "SummaryWriter", settings: Mapping[str, Any]) -> None:
    """A row in TensorBoard's table of runs. It takes the columns from all runs that it shows."""
    from torch.utils.tensorboard.summary import hparams

    plain = {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in settings.items()
    }
    _, row, _ = hparams(plain, {})
    cast(Any, writer.file_writer).add_summary(row)


def write_scores(writer: "SummaryWriter", scores: Mapping[str, float], step: int) -> None:
    """Validation errors by name, where that of the mean is about 1."""
    for name, error in scores.items():
        writer.add_scalar(f"scores/{name.replace(' ', '_')}", error, step)


def last_step(described: Mapping[str, Any]) -> int:
    """Of the training that gave a model, or 0."""
    curve = described.get("curve")
    return curve[-1][0] if curve else 0
