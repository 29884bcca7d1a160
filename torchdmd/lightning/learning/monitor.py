"""What a user sees while a model trains: a progress bar, and TensorBoard."""

import warnings
from typing import Any

import torch
from lightning import Callback, Trainer

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.progress import bar
from torchdmd.io.layout import Layout
from torchdmd.report import tensorboard
from torchdmd.report.canvas import png
from torchdmd.report.forecasts import forecast_figure
from torchdmd.report.learning import latent_figure
from torchdmd.report.spectra import spectrum_figure

_VALIDATIONS_A_FORECAST = 5  # Its pictures take seconds to draw.


class Progress(Callback):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._bar = bar(module.total, "Training")

    def on_train_batch_end(self, trainer: Trainer, module: Any, *rest: Any) -> None:
        self._bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._bar.set_postfix_str(f"validation error {module.curve[-1][1]:.3g}", refresh=False)

    def on_train_end(self, *ignored: Any) -> None:
        self._bar.close()

    def on_exception(self, *ignored: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()


class Board(Callback):
    """After each validation: errors, the spectrum, latent paths, a forecast beside the truth."""

    def __init__(self, layout: Layout, rival_error: float | None) -> None:
        self.layout, self.rival_error = layout, rival_error

    @torch.no_grad()
    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        writer, (step, error) = trainer.loggers[0].experiment, module.curve[-1]  # type: ignore[attr-defined]
        if error == float("inf"):
            return
        writer.add_scalar("validation/learned", error, step)
        if self.rival_error is not None:
            writer.add_scalar("validation/select", self.rival_error, step)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # common early in training
            spectrum = module.model.spectrum()
            figures = {"eigenvalues": spectrum_figure(spectrum)}
        if len(module.curve) % _VALIDATIONS_A_FORECAST == 1 or step == module.total:
            (paths, times), model = module.forecasts(), module.model
            truth = module.held_out.targets[times[0]]
            for stage in reversed(model.stages[:-1]):
                truth = stage.decode(truth)
            figures["latent_trajectories"] = latent_figure(list(paths))
            figures["forecast"] = forecast_figure(model.decode(paths[0]), truth, self.layout)
        pictures = {name: png(figure) for name, figure in figures.items()}
        tensorboard.write(writer, spectrum, pictures, step, "spectrum")


def layout_of_errors(writer: Any) -> None:
    """One chart that has both errors."""
    both = ["Multiline", ["validation/learned", "validation/select"]]
    writer.add_custom_scalars({"validation": {"error beside select's": both}})
