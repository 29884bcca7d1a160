"""Log the spectrum of every `DMDLayer` during training."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchdmd import functional
from torchdmd._support import checks
from torchdmd._support.errors import NumericalWarning
from torchdmd._support.tensors import to_double
from torchdmd.lightning.data import TrajectoryDataModule, Windows
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.modules.layer import DMDLayer
from torchdmd.report.tensorboard import log_spectrum
from torchdmd.spectrum import Spectrum


class SpectrumLogger(Callback):
    """Log to TensorBoard after each validation, or each epoch if there is none.

    It works in any LightningModule that contains a `DMDLayer`. Of a `per_sample` layer, it shows
    the first sequence of a batch.

    Args:
        dt: The time between snapshots. By default the DataModule's, else 1.
        true_eigenvalues: Drawn as rings. By default those that the DataModule knows.
        every_n_epochs: Log only in every such epoch.
    """

    def __init__(
        self,
        dt: float | None = None,
        true_eigenvalues: Sequence[complex] | None = None,
        every_n_epochs: int = 1,
    ) -> None:
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.true_eigenvalues = true_eigenvalues
        self.every_n_epochs = checks.integer("every_n_epochs", every_n_epochs)
        self._hooks: list[Any] = []
        self._seen: dict[str, Tensor] = {}
        self._logged_at = -1

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._logged_at = -1
        if not _layers(module):
            raise ValueError(f"SpectrumLogger found no DMDLayer in {type(module).__name__}")
        if not _writers(trainer):
            warnings.warn("SpectrumLogger logs nothing without a TensorBoardLogger", stacklevel=1)

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_index: int
    ) -> None:
        # Only the layer knows its own input, so watch it for one batch an epoch.
        if batch_index == 0 or not self._seen:
            for name, layer in _layers(module).items():

                def watch(_: Any, args: Any, kwargs: Any, name: str = name) -> None:
                    history = args[0] if args else kwargs["history"]
                    self._seen[name] = history.detach().reshape(-1, *history.shape[-2:])[0].clone()

                self._hooks.append(layer.register_forward_pre_hook(watch, with_kwargs=True))

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.enable_validation:
            self._log(trainer, module)

    @torch.no_grad()
    def _log(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero or (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        if self._logged_at == trainer.global_step:
            return
        self._logged_at = trainer.global_step
        data: Any = getattr(trainer, "datamodule", None)
        data = data if isinstance(data, TrajectoryDataModule) else None
        dt = self.dt or getattr(data, "dt", 1.0)
        known = self.true_eigenvalues
        known = getattr(data, "true_eigenvalues", None) if known is None else known
        layers = _layers(module)
        for name, layer in layers.items():
            if isinstance(module, KoopmanAutoencoder) and data and layer.running_weight:
                spectrum, extras = _in_states(module, data)
            elif name in self._seen or not layer.per_sample:
                spectrum, extras = _in_features(layer, self._seen.get(name), dt)
            else:
                continue
            spectrum.dt = dt
            x = self._seen[name] if layer.per_sample else layer.running_root[:, : layer.features]
            extras["singular_values"] = torch.linalg.svdvals(to_double(x))
            tag = "spectrum" if len(layers) == 1 else f"spectrum_{name}"
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)  # common early in training
                for writer in _writers(trainer):
                    step = trainer.global_step
                    log_spectrum(writer, spectrum, step, tag=tag, true_eigenvalues=known, **extras)


def _layers(module: LightningModule) -> dict[str, DMDLayer]:
    return {name: part for name, part in module.named_modules() if isinstance(part, DMDLayer)}


def _writers(trainer: Trainer) -> list[Any]:
    return [each.experiment for each in trainer.loggers if isinstance(each, TensorBoardLogger)]


def _in_states(module: KoopmanAutoencoder, data: TrajectoryDataModule) -> tuple[Spectrum, Any]:
    windows = Windows(data.val, data.steps + 1)
    truth = windows[0].to(module.device)
    forecast = (module(truth[0], data.steps), truth[1:])
    states = windows.rows[:: len(windows.rows) // 3000 + 1]
    return module.spectrum(), {"forecast": forecast, "layout": data.layout, "states": states}


def _in_features(layer: DMDLayer, history: Tensor | None, dt: float) -> tuple[Spectrum, Any]:
    factors = layer.R, layer.S, layer.L
    if history is None:
        return Spectrum(*factors, dt), {}
    history = to_double(history)
    if layer.per_sample:
        factors = functional.fit(history[:-1], history[1:], layer.rank, layer.ridge)
    forecast = functional.rollout(*factors, history[0], len(history) - 1)
    return Spectrum(*factors, dt), {"forecast": (forecast, history[1:])}
