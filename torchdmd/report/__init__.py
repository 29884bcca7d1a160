"""Figures, as matplotlib `Figure` objects, and logging to TensorBoard."""

from torchdmd.report.forecasts import forecast_figure
from torchdmd.report.modes import eigenfunctions_figure, modes_figure
from torchdmd.report.scales import time_frequency_figure
from torchdmd.report.spectra import error_figure, singular_values_figure, spectrum_figure
from torchdmd.report.tensorboard import log_spectrum

__all__ = [
    "eigenfunctions_figure",
    "error_figure",
    "forecast_figure",
    "log_spectrum",
    "modes_figure",
    "singular_values_figure",
    "spectrum_figure",
    "time_frequency_figure",
]
