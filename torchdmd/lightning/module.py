"""An autoencoder whose latent operator is the optimal fit, and never a parameter."""

import contextlib
import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torchdmd._support import checks
from torchdmd._support.errors import NonFiniteError
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.soap import Soap
from torchdmd.modules.data import from_trajectories
from torchdmd.modules.extended import ExtendedDMD
from torchdmd.modules.layer import DMDLayer
from torchdmd.modules.networks import (
    MLP,
    ConvDecoder,
    ConvEncoder,
    LearnedDictionary,
    LearnedReadout,
)
from torchdmd.observables.delays import in_memory
from torchdmd.observables.features import evaluating
from torchdmd.spectrum import Spectrum

_HOPELESS, _PATIENCE = 1e8, 20  # a loss this far above the data's variance, for this many steps


class DivergedError(ValueError):
    """Training cannot recover."""


class KoopmanAutoencoder(LightningModule):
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
    """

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
    ) -> None:
        super().__init__()
        sizes = shape if isinstance(shape, Sequence) else [shape]
        grid = [checks.integer("shape", size) for size in sizes]
        self.features = math.prod(grid)
        width = checks.integer("latent", latent) + self.features * bool(keep_state)
        # The fit on all training data replaces running statistics, so none are kept.
        self.layer = DMDLayer(width, rank, ridge, momentum=0.0).double()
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
            },
            logger=False,
        )
        conv, field = network == "conv", [1, *grid][-3:]
        if encoder is None:
            encoder = (
                ConvEncoder(field, latent, hidden) if conv else MLP(self.features, latent, hidden)
            )
        if decoder is None and not keep_state:
            decoder = (
                ConvDecoder(field, width, hidden) if conv else MLP(width, self.features, hidden)
            )
        self.dictionary = LearnedDictionary(encoder, bool(keep_state))
        self.readout = LearnedReadout(decoder)
        self._scale_by(torch.zeros(self.features), torch.ones(self.features))
        self.dt, self._bad_steps, self._fitted_at = 1.0, 0, -1
        self._last_batch: Tensor | None = None

    def forward(self, x0: Tensor, steps: int = 1) -> Tensor:
        """The states 1 to `steps` after `x0`, by the operator of the training data."""
        with evaluating(self.layer):
            return self.readout(self.layer(self.dictionary(x0)[..., None, :], steps))

    @property
    def context(self) -> int:
        """How many past states a forecast needs."""
        return 1

    def forecast(self, history: Any, steps: int, inputs: Any = None) -> Tensor:
        """As in every model. For many forecasts, take `to_model()` once."""
        return self.to_model().forecast(history, steps, inputs)

    def fit(self, trajectories: Any, *, inputs: Any = None) -> Self:
        """Fit the operator to these trajectories. The networks stay as they are."""
        if inputs is not None:
            raise ValueError("got inputs, but this module was built without them")
        self._fit_operator(in_memory(from_trajectories(trajectories, self.device, self.device)))
        return self

    def to_model(self) -> ExtendedDMD:
        """A copy for forecasting in the user's units, which `torchdmd.save` can write."""
        layer = self.layer
        if not layer.running_weight:
            raise ValueError("the operator is not fitted yet: train the module first")
        dictionary, readout = copy.deepcopy((self.dictionary, self.readout))
        model = ExtendedDMD(dictionary, layer.rank, layer.ridge, self.dt, decoder=readout)
        model.latent.fit_pairs(*layer.running_root.split(layer.features, 1))
        model._store(readout=readout.scale.new_zeros(self.features, 0))
        return model.eval().requires_grad_(False)

    def spectrum(self) -> Spectrum:
        return self.to_model().spectrum()

    def eigenfunctions(self, x: Tensor) -> Tensor:
        """The learned Koopman eigenfunctions: (..., n) → (..., r)."""
        return self.to_model().eigenfunctions(x)

    def setup(self, stage: str) -> None:
        data = self._data()
        if stage == "fit" and data is not None:
            if len(data.shift) != self.features:
                raise ValueError(
                    f"expected data of {self.features} features, got {len(data.shift)}"
                )
            self._scale_by(data.shift, data.scale)
            self.dt = data.dt

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        features = self.dictionary(batch)
        self._last_batch = batch
        with self._watching():
            ahead = self.layer(features, batch.shape[1] - 1, x0=features[:, 0])
        scaled = self.dictionary.scaled(batch)
        loss = mse_loss(self.readout.scaled(ahead), scaled[:, 1:])
        if self.readout.decoder is not None:
            loss = loss + mse_loss(self.readout.scaled(features), scaled)
        loss = loss + self.latent_weight * mse_loss(ahead, features[:, 1:])
        value = loss.item()
        self._bad_steps = 0 if value < _HOPELESS else self._bad_steps + 1
        if not math.isfinite(value) or self._bad_steps >= _PATIENCE:
            raise self._diverged(f"the loss is {value:.3g}")
        if self._trainer is not None and (self.global_step + 1) % self._log_interval() == 0:
            self.log("train_loss", value, prog_bar=True)
        return (loss + 1e-30).log()

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        self._score("val_mse", batch)

    def test_step(self, batch: Tensor, batch_index: int) -> None:
        self._score("test_mse", batch)

    def on_train_epoch_start(self) -> None:
        self._fitted_at = -1

    def on_train_epoch_end(self) -> None:
        # A checkpoint follows, whose operator must suit the encoder. One batch is a cheap estimate.
        if self._fitted_at != self.global_step and self._last_batch is not None:
            self._fit_operator([self._last_batch])

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit":
            self._refit()

    def on_train_end(self) -> None:
        self._refit()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchdmd"] = {"format_version": 1, "dt": self.dt}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["torchdmd"]["format_version"] > 1:
            raise ValueError("this checkpoint is from a newer release: upgrade torchdmd")
        self.dt = checkpoint["torchdmd"]["dt"]

    def configure_optimizers(self) -> Any:
        optimizer = Soap(self.parameters(), self.learning_rate)
        total = self.trainer.estimated_stepping_batches
        total = total if total > 0 else math.inf

        def factor(step: int) -> float:
            warm = min((step + 1) / min(50, 1 + total / 20), 1)
            return warm * (1 + math.cos(math.pi * min(step / total, 1))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _data(self) -> TrajectoryDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, TrajectoryDataModule) else None

    def _log_interval(self) -> int:
        return getattr(self.trainer, "log_every_n_steps", 1) or 1

    def _scale_by(self, shift: Tensor, scale: Tensor) -> None:
        for part in (self.dictionary, self.readout):
            part._store(shift=shift.to(part.shift).clone(), scale=scale.to(part.scale).clone())

    def _score(self, name: str, batch: Tensor) -> None:
        """The mean squared error of the whole rollout, in the user's units."""
        forecast = self(batch[:, 0], batch.shape[1] - 1)
        error = (forecast.double() - batch[:, 1:]).square().mean().nan_to_num(nan=math.inf)
        self.log(name, error, prog_bar=True, batch_size=len(batch), sync_dist=True)

    def _refit(self) -> None:
        """Fit the operator on all training data, with the encoder as it is now."""
        data, trainer = self._data(), self.trainer
        batches: Any = trainer.train_dataloader
        if data is not None:
            batches = data.training_pairs(trainer.global_rank, trainer.world_size)
        if batches is not None and self._fitted_at != self.global_step:
            self._fit_operator(batches)
            self._fitted_at = self.global_step

    def _fit_operator(self, batches: Iterable[Tensor]) -> None:
        with evaluating(self.dictionary), self._watching():
            self.layer.recompute(self.dictionary(batch.to(self.device)) for batch in batches)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        """A fit that meets NaN in the features of finite data means that training diverged."""
        try:
            yield
        except NonFiniteError as error:
            batch = self._last_batch
            if batch is None or not batch.isfinite().all():
                raise
            raise self._diverged("the features are NaN or inf") from error

    def _diverged(self, symptom: str) -> DivergedError:
        return DivergedError(
            f"training diverged at step {self.global_step}: {symptom}. Lower the learning rate "
            "(--model.learning_rate) or raise the ridge"
        )
