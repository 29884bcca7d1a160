"""The TensorBoard callback of every training."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchdmd import functional
from torchdmd._support import checks
from torchdmd._support.errors import DivergedError, NumericalWarning
from torchdmd._support.module import evaluating
from torchdmd._support.tensors import to_double, working_dtype
from torchdmd.data.places import Places
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations, in_space
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.lightning.training_module import TrainingModule
from torchdmd.operators.layer import DMDLayer
from torchdmd.operators.sequences import Sequences
from torchdmd.places.scene import Scene
from torchdmd.report import tensorboard
from torchdmd.report.canvas import array, png
from torchdmd.report.forecasts import forecast_figure
from torchdmd.report.learning import latent_figure
from torchdmd.report.spectra import spectrum_figure
from torchdmd.report.static import static_figure
from torchdmd.spectrum import MappedSpectrum, Spectrum

Decode = Callable[[Tensor], Tensor]
_VALIDATIONS_A_FORECAST = 5  # The pictures of a learned forecast take seconds to draw.
_EIGENFUNCTION_POINTS = 3000


class Seen(NamedTuple):
    """The first sequence of a layer's batch."""

    states: Tensor
    inputs: Tensor | None
    mask: Tensor
    dtype: torch.dtype  # in which the network around it works

    @property
    def unbroken(self) -> Tensor:
        """Its first stretch of valid states."""
        first = int(self.mask.byte().argmax())
        return self.states[first : first + int(self.mask[first:].cumprod(0).sum())]


class SpectrumLogger(Callback):
    """Log to TensorBoard after each validation, or each epoch if there is none.

    It works with `LearnedDMD`, and in any LightningModule that contains a `DMDLayer`. Of a
    `per_sample` layer, it shows the first sequence of a batch.

    Args:
        dt: The time between snapshots. By default the DataModule's, else 1.
        true_eigenvalues: Drawn as rings. By default those that the DataModule knows.
        every_n_epochs: Log only in every such epoch.
        baselines: The validation errors of other models by name, drawn beside `LearnedDMD`'s.
        decode: Maps a layer's states (N, d) to yours (N, *shape), in which its modes and its
            forecast are then drawn. For several layers, give a dict by their names in the module.
    """

    def __init__(
        self,
        dt: float | None = None,
        true_eigenvalues: Sequence[complex] | None = None,
        every_n_epochs: int = 1,
        *,
        baselines: Mapping[str, float] | None = None,
        decode: Decode | Mapping[str, Decode] | None = None,
    ) -> None:
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.true_eigenvalues = true_eigenvalues
        self.every_n_epochs = checks.integer("every_n_epochs", every_n_epochs)
        self.baselines = dict(baselines or {})
        self.decode = decode
        self._hooks: list[RemovableHandle] = []
        self._seen: dict[str, Seen] = {}
        self._logged_at = -1

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._logged_at = -1
        if not isinstance(module, LearnedDMD) and not _layers(module):
            raise ValueError(f"SpectrumLogger found no DMDLayer in {type(module).__name__}")
        layers = list(_layers(module))
        if isinstance(self.decode, Mapping) and not set(self.decode) <= set(layers):
            raise ValueError(
                f"expected decode to name layers among {layers}, got {list(self.decode)}"
            )
        if not writers_of(trainer):
            warnings.warn("SpectrumLogger logs nothing without a TensorBoardLogger", stacklevel=1)
        if isinstance(module, TrainingModule) and trainer.is_global_zero:
            for writer in writers_of(trainer):
                tensorboard.write_settings(writer, _settings_of(module, _our_data(trainer)))
        if self.baselines:
            curves = [f"validation/{name}" for name in ("learned", *self.baselines)]
            for writer in writers_of(trainer):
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
        if not trainer.is_global_zero or not writers_of(trainer):
            return
        data = _our_data(trainer)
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
        for writer in writers_of(trainer):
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
            decode = self.decode.get(name) if isinstance(self.decode, Mapping) else self.decode
            if isinstance(module, KoopmanAutoencoder) and data and layer.running_weight:
                spectrum, extras = _in_states(module, data)
            elif decode is not None and name in self._seen:
                with evaluating(module):
                    spectrum, extras = _decoded(layer, self._seen[name], decode)
            elif name in self._seen or not layer.per_sample:
                spectrum, extras = _in_features(layer, self._seen.get(name), dt)
            else:
                continue
            spectrum.dt = dt
            x = (
                self._seen[name].unbroken
                if layer.per_sample
                else layer.running_root[:, : layer.features]
            )
            extras["singular_values"] = torch.linalg.svdvals(to_double(x))
            tag = "spectrum" if len(layers) == 1 else f"spectrum_{name}"
            for writer in writers_of(trainer):
                tensorboard.log_spectrum(
                    writer, spectrum, trainer.global_step, tag=tag, true_eigenvalues=known, **extras
                )

    def _known_eigenvalues(self, data: TrajectoryDataModule | None) -> Sequence[complex] | None:
        if self.true_eigenvalues is None and data is not None:
            return data.true_eigenvalues
        return self.true_eigenvalues


def _our_data(trainer: Trainer) -> TrajectoryDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, TrajectoryDataModule) else None


def _settings_of(module: TrainingModule, data: TrajectoryDataModule | None) -> dict[str, Any]:
    settings = {"model": type(module).__name__, **module.hparams.get("recipe", module.hparams)}
    if data is not None:
        settings |= {"steps": data.steps, "batch_size": data.batch_size, "seed": data.seed}
    return settings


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


def writers_of(trainer: Trainer) -> list[Any]:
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
        factors = layer.factors(seen.states, seen.inputs, mask=seen.mask)
    R, S, L = factors[0][: layer.features], *factors[1:]
    if seen is None or layer.inputs or len(seen.unbroken) < 2:
        return Spectrum(R, S, L, dt), {}
    forecast = functional.rollout(R, S, L, seen.unbroken[0], len(seen.unbroken) - 1)
    return Spectrum(R, S, L, dt), {"forecast": (forecast, seen.unbroken[1:])}


def _decoded(layer: DMDLayer, seen: Seen, decode: Decode) -> tuple[Spectrum, Any]:
    """A mode is what changes when the sequence's mean moves along it, by the sequence's spread."""
    spectrum, extras = _in_features(layer, seen, 1.0)
    states = seen.states[seen.mask]
    mean = states.mean(0)
    reach = float((states - mean).square().sum(1).mean().sqrt()) or 1.0

    def rows_of(latent: Tensor) -> Tensor:
        return to_double(decode(latent.to(seen.dtype)).flatten(1))

    def change_along(directions: Tensor) -> Tensor:
        return rows_of(mean + reach * directions) - rows_of(mean - reach * directions)

    def modes_of(rows: Tensor) -> Tensor:
        if mean.is_complex():
            return change_along(rows)
        return change_along(rows.real) + 1j * change_along(rows.imag)

    if "forecast" in extras:
        extras["forecast"] = tuple(map(rows_of, extras["forecast"]))
    extras["layout"] = decode(mean[None].to(seen.dtype)).shape[1:]
    return MappedSpectrum(spectrum, torch.as_tensor, modes_of), extras


def _first_sequence(layer: DMDLayer, args: Any, kwargs: Any) -> Seen:
    given = inspect.signature(layer.forward).bind(*args, **kwargs).arguments
    history, inputs = given["history"], given.get("inputs")
    valid = Sequences(history).cut(given.get("lengths"), given.get("mask"), 0, each=False).mask
    if valid is None:
        valid = history.new_ones(history.shape[:-1], dtype=torch.bool)

    def first(rows: Any) -> Tensor:
        return to_double(rows.detach().reshape(-1, *rows.shape[-2:])[0]).clone()

    return Seen(
        states=first(history),
        inputs=None if inputs is None else first(inputs),
        mask=valid.reshape(-1, valid.shape[-1])[0].clone(),
        dtype=working_dtype(history.dtype),
    )
