"""The TensorBoard callback of every training."""

import inspect
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchdmd import functional
from torchdmd._support import checks
from torchdmd._support.errors import DivergedError, NumericalWarning
from torchdmd._support.tensors import to_double
from torchdmd.data.places import Places
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations, in_space
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.operators.layer import DMDLayer
from torchdmd.places.scene import Scene
from torchdmd.report import tensorboard
from torchdmd.report.canvas import array, png
from torchdmd.report.forecasts import forecast_figure
from torchdmd.report.learning import latent_figure
from torchdmd.report.spectra import spectrum_figure
from torchdmd.report.static import static_figure
from torchdmd.spectrum import Spectrum

Seen = tuple[Tensor, Tensor | None]  # a sequence and its inputs
_VALIDATIONS_A_FORECAST = 5  # The pictures of a learned forecast take seconds to draw.
_EIGENFUNCTION_POINTS = 3000


class SpectrumLogger(Callback):
    """Log to TensorBoard after each validation, or each epoch if there is none.

    It works with `LearnedDMD`, and in any LightningModule that contains a `DMDLayer`. Of a
    `per_sample` layer, it shows the first sequence of a batch.

    Args:
        dt: The time between snapshots. By default the DataModule's, else 1.
        true_eigenvalues: Drawn as rings. By default those that the DataModule knows.
        every_n_epochs: Log only in every such epoch.
        baselines: The validation errors of other models by name, drawn beside `LearnedDMD`'s.
    """

    def __init__(
        self,
        dt: float | None = None,
        true_eigenvalues: Sequence[complex] | None = None,
        every_n_epochs: int = 1,
        *,
        baselines: Mapping[str, float] | None = None,
    ) -> None:
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.true_eigenvalues = true_eigenvalues
        self.every_n_epochs = checks.integer("every_n_epochs", every_n_epochs)
        self.baselines = dict(baselines or {})
        self._hooks: list[RemovableHandle] = []
        self._seen: dict[str, Seen] = {}
        self._logged_at = -1

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._logged_at = -1
        if not isinstance(module, LearnedDMD) and not _layers(module):
            raise ValueError(f"SpectrumLogger found no DMDLayer in {type(module).__name__}")
        if not _writers(trainer):
            warnings.warn("SpectrumLogger logs nothing without a TensorBoardLogger", stacklevel=1)
        if self.baselines:
            curves = [f"validation/{name}" for name in ("learned", *self.baselines)]
            for writer in _writers(trainer):
                writer.add_custom_scalars({"validation": {"errors": ["Multiline", curves]}})

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_index: int
    ) -> None:
        # Only the layer knows its own input, so watch it for one batch an epoch.
        if not isinstance(module, LearnedDMD) and (batch_index == 0 or not self._seen):
            for name, layer in _layers(module).items():

                def watch(part: Any, args: Any, kwargs: Any, name: str = name) -> None:
                    self._seen[name] = _first_sequence(part, args, kwargs)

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
        due = (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if not due or self._logged_at == trainer.global_step:
            return
        self._logged_at = trainer.global_step
        if isinstance(module, KoopmanAutoencoder):
            module.refit()
        if not trainer.is_global_zero or not _writers(trainer):
            return
        data = getattr(trainer, "datamodule", None)
        data = data if isinstance(data, TrajectoryDataModule) else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # common early in training
            if isinstance(module, LearnedDMD):
                self._log_learned(trainer, module, data)
            else:
                self._log_layers(trainer, module, data)

    def _log_learned(
        self, trainer: Trainer, module: LearnedDMD, data: TrajectoryDataModule | None
    ) -> None:
        try:
            spectrum = module.to_model().spectrum()
        except DivergedError:  # Its validation error shows that.
            return
        spectrum.dt = self.dt or spectrum.dt
        figures = {"eigenvalues": spectrum_figure(spectrum, self._known_eigenvalues(data))}
        is_due = len(module.curve) % _VALIDATIONS_A_FORECAST == 1 or trainer.should_stop
        example = module.example() if is_due else None
        if example is not None:
            layout = module.recipe.shape if data is None else _layout_at(example.scene, data)
            if example.latent_paths is not None:
                figures["latent_trajectories"] = latent_figure(list(example.latent_paths))
            figures["forecast"] = forecast_figure(example.forecast, example.truth, layout)
        if data is not None and len(module.curve) == 1 and module.recipe.static_fields:
            figures["static"] = _static_figure(data)
        pictures = {name: png(figure) for name, figure in figures.items()}

        errors = dict(self.baselines)
        if module.curve and math.isfinite(module.curve[-1][1]):
            errors["learned"] = module.curve[-1][1]
        for writer in _writers(trainer):
            for name, error in errors.items():
                writer.add_scalar(f"validation/{name}", error, trainer.global_step)
            tensorboard.write(writer, spectrum, pictures, trainer.global_step, "spectrum")

    def _log_layers(
        self, trainer: Trainer, module: LightningModule, data: TrajectoryDataModule | None
    ) -> None:
        dt = self.dt or (1.0 if data is None else data.dt)
        known = self._known_eigenvalues(data)
        layers = _layers(module)
        for name, layer in layers.items():
            if isinstance(module, KoopmanAutoencoder) and data and layer.running_weight:
                spectrum, extras = _in_states(module, data)
            elif name in self._seen or not layer.per_sample:
                spectrum, extras = _in_features(layer, self._seen.get(name), dt)
            else:
                continue
            spectrum.dt = dt
            x = self._seen[name][0] if layer.per_sample else layer.running_root[:, : layer.features]
            extras["singular_values"] = torch.linalg.svdvals(to_double(x))
            tag = "spectrum" if len(layers) == 1 else f"spectrum_{name}"
            for writer in _writers(trainer):
                tensorboard.log_spectrum(
                    writer, spectrum, trainer.global_step, tag=tag, true_eigenvalues=known, **extras
                )

    def _known_eigenvalues(self, data: TrajectoryDataModule | None) -> Sequence[complex] | None:
        if self.true_eigenvalues is None and data is not None:
            return data.true_eigenvalues
        return self.true_eigenvalues


def _static_figure(data: TrajectoryDataModule) -> Figure:
    """Of the first run that is held out."""
    scene = cast(Places, data.runs.places).scenes[data.split.validation[0].run]
    return static_figure(array(scene.static), data.runs.labels.static, _layout_at(scene, data))


def _layout_at(scene: Scene | None, data: TrajectoryDataModule) -> Layout:
    if scene is None:
        return data.layout
    layout = replace(data.layout, shape=scene.shape, kept=array(scene.kept.flatten()))
    if scene.graph is not None:
        return replace(layout, mesh=Locations(in_space(scene.graph.points)))
    return layout if scene.shape == data.layout.shape else replace(layout, coords={})


def _layers(module: LightningModule) -> dict[str, DMDLayer]:
    return {name: part for name, part in module.named_modules() if isinstance(part, DMDLayer)}


def _writers(trainer: Trainer) -> list[Any]:
    return [each.experiment for each in trainer.loggers if isinstance(each, TensorBoardLogger)]


def _in_states(module: KoopmanAutoencoder, data: TrajectoryDataModule) -> tuple[Spectrum, Any]:
    d, n = data.delays, module.features
    truth, u = data.sample()[0].to(module.device).tensor_split([n], 1)
    forecast = module(
        truth[:d] if d > 1 else truth[0], data.steps, inputs=u if data.controls else None
    )
    extras = {"forecast": (forecast.nan_to_num(0, 0, 0), truth[d:]), "layout": data.layout}
    if d == 1:
        rows = torch.cat(data.val)
        extras["states"] = rows[:: len(rows) // _EIGENFUNCTION_POINTS + 1, :n]
    return module.spectrum(), extras


def _in_features(layer: DMDLayer, seen: Seen | None, dt: float) -> tuple[Spectrum, Any]:
    factors = layer.R, layer.S, layer.L
    if seen is not None and layer.per_sample:
        factors = layer.factors(*seen)
    R, S, L = factors[0][: layer.features], *factors[1:]
    if seen is None or layer.inputs:
        return Spectrum(R, S, L, dt), {}
    forecast = functional.rollout(R, S, L, seen[0][0], len(seen[0]) - 1)
    return Spectrum(R, S, L, dt), {"forecast": (forecast, seen[0][1:])}


def _first_sequence(layer: DMDLayer, args: Any, kwargs: Any) -> Seen:
    given = inspect.signature(layer.forward).bind(*args, **kwargs).arguments
    history, u, lengths = (given.get(name) for name in ("history", "inputs", "lengths"))
    length = None if lengths is None else int(torch.as_tensor(lengths).flatten()[0])

    def first(rows: Any) -> Tensor:
        return to_double(rows.detach().reshape(-1, *rows.shape[-2:])[0]).clone()

    return first(history)[:length], None if u is None else first(u)
