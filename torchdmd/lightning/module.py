"""An autoencoder whose latent operator is the optimal fit, and never a parameter."""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torchdmd._support import checks
from torchdmd._support.errors import DivergedError, NonFiniteError
from torchdmd._support.tensors import Array, Arrays, Trajectories
from torchdmd.functional import vamp_score
from torchdmd.io.legacy.checkpoints import like_the_networks, soap_state, with_input_mean
from torchdmd.lightning.operator import Refitting
from torchdmd.lightning.parts import Parts
from torchdmd.lightning.schedule import cosine
from torchdmd.lightning.training_module import with_positive_value
from torchdmd.models.recipes import ExtendedDMD
from torchdmd.networks.building import amplified
from torchdmd.networks.convolutional import ConvDecoder, ConvEncoder
from torchdmd.networks.mlp import MLP
from torchdmd.operators.layer import DMDLayer
from torchdmd.solvers.soap import soap
from torchdmd.spectrum import Spectrum
from torchdmd.stages.observed import Observed
from torchdmd.stages.trained_maps import LearnedDictionary, LearnedReadout
from torchdmd.stages.trajectories import beside_inputs

_HOPELESS, _PATIENCE = 1e8, 20  # a loss this far above the data's variance, for this many steps
_ORDERS = {"rollout": 0, "vamp2": 2, "vamp1": 1}
_LARGE_OFFSET = 100  # in units of the spread


class KoopmanAutoencoder(Refitting):
    """Learn features in which the dynamics are linear, on batches (N, T, n) of trajectories.

    The loss is the logarithm of: the decoded rollout's error, the reconstruction's, and
    `latent_weight` times the latent rollout's. Gradients pass through the fit.

    Args:
        shape: The number of features of a state, or the shape of its grid.
        latent: How many features the encoder gives.
        rank: The bound on the operator's rank, or None for no bound.
        ridge: The relative penalty of the fit.
        keep_state: Put the state itself before the learned features. It prevents collapse, and
            needs no decoder.
        network: "mlp" or "conv": the kind of encoder and decoder, where none is given.
        hidden: Their layer sizes, or channel counts.
        learning_rate: The peak of the cosine schedule. The optimizer is SOAP.
        latent_weight: See above.
        encoder: Any module (..., n) → (..., latent). It sees normalised states.
        decoder: Any module from all features to (..., n).
        delays: The encoder sees the last `delays` states, as (..., delays · n), oldest first.
        inputs: So many more columns follow the state in each batch. They are control inputs.
        relift: Encode the forecast state again at each step. With delays or inputs, None lets the
            validation data decide; without, it means False.
        loss: "rollout" as above. For random dynamics, "vamp2" or "vamp1" raise that score of the
            features instead, which then include a constant. A decoder does not affect them.
    """

    monitored = "val_mse"
    _format_version = 2
    _relifts: Tensor
    input_mean: Tensor

    def __init__(
        self,
        shape: int | Sequence[int],
        latent: int = 16,
        rank: int | None = None,
        ridge: float = 1e-10,
        keep_state: bool = False,
        network: str = "mlp",
        hidden: Sequence[int] = (64, 64),
        learning_rate: float = 1e-2,
        latent_weight: float = 0.1,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
        *,
        delays: int = 1,
        inputs: int = 0,
        relift: bool | None = None,
        loss: str = "rollout",
    ) -> None:
        super().__init__()
        sizes = shape if isinstance(shape, Sequence) else [shape]
        grid = [checks.integer("shape", size) for size in sizes]
        self.features = math.prod(grid)
        self.delays, self.relift = checks.integer("delays", delays), relift
        self.inputs, seen = checks.integer("inputs", inputs, least=0), self.delays * self.features
        if loss not in _ORDERS or (loss != "rollout" and self.inputs):
            raise ValueError(
                f"expected loss to be one of {', '.join(_ORDERS)}, and 'rollout' with inputs, "
                f"which the VAMP scores know nothing of; got {loss!r}"
            )
        self._order = _ORDERS[loss]
        width = checks.integer("latent", latent)
        if keep_state:
            width += seen
        if self._order:  # The scores need a constant among the features.
            width += 1
        # The fit on all training data replaces running statistics, so none are kept.
        self.layer = DMDLayer(
            width, rank, ridge, momentum=0.0, inputs=self.delays * self.inputs
        ).double()
        chooses = relift is None and (self.delays > 1 or self.inputs > 0)
        self.register_buffer("_relifts", torch.tensor(float(bool(relift))), persistent=chooses)
        zeros = torch.zeros(self.inputs, dtype=torch.float64)
        self.register_buffer("input_mean", zeros, persistent=self.inputs > 0)
        self._chooses = chooses
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.latent_weight = checks.non_negative("latent_weight", latent_weight)
        if network not in ("mlp", "conv") or (network == "conv" and len(grid) not in (2, 3)):
            raise ValueError(
                "expected network 'mlp', or 'conv' on a full grid of two or three dimensions; "
                f"got {network!r} on shape {grid}"
            )
        # Plain values only: NumPy scalars would break load_from_checkpoint.
        self.save_hyperparameters(
            {
                "shape": grid,
                "latent": int(latent),
                "rank": self.layer.rank,
                "ridge": self.layer.ridge,
                "keep_state": bool(keep_state),
                "network": network,
                "hidden": [int(size) for size in hidden],
                "learning_rate": self.learning_rate,
                "latent_weight": self.latent_weight,
                "delays": self.delays,
                "inputs": self.inputs,
                "relift": None if relift is None else bool(relift),
                "loss": loss,
            },
            logger=False,
        )
        conv, field = network == "conv", [1, *grid][-3:]
        if encoder is None:
            stacked = [self.delays * field[0], *field[1:]]
            encoder = ConvEncoder(stacked, latent, hidden) if conv else MLP(seen, latent, hidden)
            if isinstance(encoder, MLP) and not keep_state:
                amplified(encoder, 3)
        if decoder is None and not keep_state:
            decoder = (
                ConvDecoder(field, width, hidden) if conv else MLP(width, self.features, hidden)
            )
        self.dictionary = LearnedDictionary(encoder, bool(keep_state), bool(self._order))
        self.readout = LearnedReadout(decoder)
        self.scale_by(torch.zeros(self.features), torch.ones(self.features))
        self.dt, self._bad_steps = 1.0, 0

    def forward(self, x0: Tensor, steps: int = 1, *, inputs: Tensor | None = None) -> Tensor:
        """The states 1 to `steps` after `x0`, by the operator of the training data.

        With delays, `x0` is (..., delays, n). `inputs` start where `x0` does.
        """
        window = x0 if self.delays > 1 else x0[..., None, :]
        states = self._parts().forecast(window, steps, inputs, bool(self._relifts))
        scale = self.readout.scale
        is_offset = (scale.mean.abs() > _LARGE_OFFSET * scale.unit).any()
        # The networks' type would round a small signal on a large offset away.
        if x0.dtype == torch.float64 and is_offset:
            return states
        return states.to(self.readout.dtype)

    @property
    def context(self) -> int:
        """How many past states a forecast needs."""
        return self.delays

    def forecast(self, history: Array, steps: int, inputs: Array | None = None) -> Tensor:
        """As in every model. For many forecasts, take `to_model()` once."""
        return self.to_model().forecast(history, steps, inputs)

    def fit(self, trajectories: Trajectories, *, inputs: Arrays | None = None) -> Self:
        """Fit the operator to these trajectories. The networks stay as they are."""
        observed = Observed.of(trajectories, inputs, self.device, self.device)
        if observed.controls != self.inputs:
            raise ValueError(
                f"this module was built for {self.inputs} inputs, got {observed.controls}"
            )
        self.fit_operator(beside_inputs(observed.runs(), observed.inputs))
        return self

    def to_model(self) -> ExtendedDMD:
        """A copy for forecasting in the user's units, which `torchdmd.save` can write."""
        return copy.deepcopy(self._parts()).export(self.dt, bool(self._relifts))

    def spectrum(self) -> Spectrum:
        return self.to_model().spectrum()

    def eigenfunctions(self, x: Tensor) -> Tensor:
        """The learned Koopman eigenfunctions: (..., n) → (..., r)."""
        return self.to_model().eigenfunctions(x)

    def setup(self, stage: str) -> None:
        self._refuse_precisions("16-true")
        data = self._data()
        if stage == "fit" and data is not None:
            if data.sensors is not None:
                raise ValueError(
                    "KoopmanAutoencoder sees whole states: for sensors, use LearnedDMD"
                )
            ours = (self.features, self.delays, self.inputs)
            if (theirs := (len(data.shift), data.delays, data.controls)) != ours:
                raise ValueError(
                    f"expected data with (features, delays, inputs) {ours}, got {theirs}"
                )
            if not self.layer.running_weight:  # Trained weights keep the scaling that they know.
                self.scale_by(data.shift, data.scale)
                self.input_mean = data.input_mean.to(self.input_mean.device)
            self.dt = data.dt

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        self.last_batch = batch
        with self._own_randomness(batch_index), self._watching():
            features, forcing = self._parts().observe(batch)
            score = self._vamp_score(features)
            if self._order:  # Only the score trains the encoder.
                features = features.detach()
            ahead = self._fit_and_roll_out(features, forcing)
            error = self._training_error(batch, features, ahead)
        value = error.item()
        self._stop_if_hopeless(value)
        if self._is_time_to_log():
            self.log("train_loss", value, prog_bar=True)
            if self._order:
                self.log("train_vamp_score", score, prog_bar=True)
        return with_positive_value((error + 1e-30).log() - score)

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        self._score("val_mse", batch)

    def test_step(self, batch: Tensor, batch_index: int) -> None:
        self._score("test_mse", batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchdmd"]["dt"] = self.dt

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.dt = checkpoint["torchdmd"]["dt"]
        if checkpoint["torchdmd"]["format_version"] == 1 and "optimizer_states" in checkpoint:
            weights, states = list(self.parameters()), checkpoint["optimizer_states"]
            defaults = soap(weights, 1.0).defaults
            checkpoint["optimizer_states"] = [soap_state(s, weights, defaults) for s in states]

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        return cosine(soap(self.parameters(), self.learning_rate), self.trainer)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        with_input_mean(state, prefix, self.inputs)
        saved = like_the_networks(state, prefix)
        if saved is not None:  # The networks become as precise as they were trained.
            self.dictionary.to(saved.dtype)
            self.readout.to(saved.dtype)
        super()._load_from_state_dict(state, prefix, *args)

    def _vamp_score(self, features: Tensor) -> Tensor | float:
        """It is 0 where the loss is the rollout's."""
        if not self._order:
            return 0.0
        before, after = features[:, :-1].flatten(0, 1), features[:, 1:].flatten(0, 1)
        return vamp_score(before, after, self._order, self.layer.ridge)

    def _fit_and_roll_out(self, features: Tensor, forcing: Tensor | None) -> Tensor:
        """The layer fits the windows, and then steps along them again from their first rows."""
        twice = None if forcing is None else torch.cat([forcing, forcing], 1)
        return self.layer(features, features.shape[1] - 1, features[:, 0], twice)

    def _training_error(self, batch: Tensor, features: Tensor, ahead: Tensor) -> Tensor:
        """The decoded rollout's, plus any decoder's own and the latent rollout's."""
        n, readout = self.features, self.readout
        states = batch[:, self.delays - 1 :, :n]
        scaled = readout.scale.encode_columns(states, slice(-n, None)).to(readout.dtype)
        error = mse_loss(readout.scaled(ahead)[..., -n:], scaled[:, 1:])
        if readout.decoder is not None:
            error = error + mse_loss(readout.scaled(features), scaled)
        if not self._order:
            error = error + self.latent_weight * mse_loss(ahead, features[:, 1:])
        return error

    def _stop_if_hopeless(self, error: float) -> None:
        self._bad_steps = 0 if error < _HOPELESS else self._bad_steps + 1
        if not math.isfinite(error) or self._bad_steps >= _PATIENCE:
            raise self._diverged(f"the loss is {error:.3g}")

    def _parts(self) -> Parts:
        return Parts(self.dictionary, self.layer, self.readout, self.delays, self.input_mean)

    def scale_by(self, shift: Tensor, scale: Tensor) -> None:
        for part in (self.dictionary, self.readout):
            count = self.delays if getattr(part, "decoder", None) is None else 1
            part.scale_by(shift.repeat(count), scale.repeat(count))

    def _error(self, batch: Tensor, relift: bool) -> Tensor:
        """The mean squared error of the whole rollout, in the user's units.

        It scores a Trainer's batch with the live networks. The backtest in `evaluation.cases`
        would need a copy of them as a model.
        """
        states, u = batch.tensor_split([self.features], -1)
        window, truth = states.tensor_split([self.delays], 1)
        forcing = u[:, :-1] if self.inputs else None
        forecast = self._parts().forecast(window, truth.shape[1], forcing, relift)
        return (forecast.double() - truth).square().mean().nan_to_num(nan=math.inf)

    def _score(self, name: str, batch: Tensor) -> None:
        error = self._error(batch, bool(self._relifts))
        self.log(name, error, prog_bar=True, batch_size=len(batch), sync_dist=True)

    @torch.no_grad()
    def _solve(self, batches: Any, sample: Tensor | None) -> None:
        with self._watching():
            self._parts().fit(batch.to(self.device) for batch in batches)
        if self._chooses and sample is not None:
            errors = [self._error(sample.to(self.device), relift) for relift in (False, True)]
            self._relifts = (errors[1] < errors[0]).to(self._relifts)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        """A fit that meets NaN in the features of finite data means that training diverged."""
        try:
            yield
        except NonFiniteError as error:
            batch = self.last_batch
            if batch is None or not batch.isfinite().all():
                raise
            raise self._diverged("the features are NaN or inf") from error

    def _diverged(self, symptom: str) -> DivergedError:
        return DivergedError(
            f"training diverged at step {self.global_step}: {symptom}. Lower the learning rate "
            "(--model.learning_rate) or raise the ridge"
        )
