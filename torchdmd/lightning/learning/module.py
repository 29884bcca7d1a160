"""The training of a learned model's networks. Its operator is fitted anew in every step."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError, NonFiniteError
from torchdmd._support.module import evaluating
from torchdmd.lightning.learning.building import Built
from torchdmd.lightning.learning.choices import rollout_length
from torchdmd.lightning.schedule import cosine
from torchdmd.lightning.soap import soap
from torchdmd.linalg.ridge import ridge_fit
from torchdmd.models.encoded_runs import EncodedRuns as Rows

_LEARNING_RATE = 1.5e-2
_PAIRS, _DECODED, _WINDOWS, _SCORED_STEPS = 768, 512, 128, 2  # in each batch
_REFITTED_PAIRS, _VALIDATED_STATES = 8192, 8192
_BOUND = 8.0  # standard deviations, within which a training rollout stays
_RESIDUAL_FLOOR = 0.01  # of the reconstruction's error; a lower residual is not worth its price


class Training(LightningModule):
    """The loss sums the logarithms of three errors, so that none needs a weight of the user's:
    the decoded rollout's, the reconstruction's and the fit's own residual."""

    def __init__(
        self, built: Built, training: Rows, validation: Rows, steps: int, total: int
    ) -> None:
        super().__init__()
        self.model, self.built, self.steps, self.total = built.model, built, steps, total
        self.coder, self.operator = built.model.stages[-1], built.model.operator
        self.rows, self.held_out = training, validation
        self.curve: list[tuple[int, float]] = []
        self.best: dict[str, Tensor] | None = None
        # Rows by how many follow them, so that those which can start a rollout come first.
        remaining, self._order = training.rows_left.sort(descending=True, stable=True)
        self._longest = min(rollout_length(steps, built.stride), int(remaining[0]) // built.stride)
        lags = built.stride * torch.arange(self._longest + 1, device=remaining.device)
        self._counts = (remaining >= lags[:, None]).sum(1).tolist()
        origins = (validation.rows_left >= steps).nonzero()[:, 0]
        self.origins = origins[:: len(origins) * steps // _VALIDATED_STATES + 1]

    def training_step(self, batch: Any, index: int) -> Tensor:
        rows, stride, device = self.rows, self.built.stride, self.rows.encoder_inputs.device
        grown = min(2 * index / self.total, 1)
        length = min(round(2 + grown * (self._longest - 2)), self._longest)
        pairs, starts = self._draw(_PAIRS, 1), self._draw(_WINDOWS, length)
        neighbours = [pairs + 1] if stride > 1 else []
        z = self.coder.raw_latent(
            rows.encoder_inputs[torch.cat([pairs, pairs + stride, starts, *neighbours])]
        )
        variance, mean = torch.var_mean(z, 0)
        before, after, first, following = ((z - mean) * (variance + 1e-12).rsqrt()).tensor_split(
            [_PAIRS, 2 * _PAIRS, 2 * _PAIRS + _WINDOWS]
        )

        features = self.operator.lift(before, rows.controls[pairs])
        # Over a stride, the dictionary must still serve the single steps of a forecast.
        changes = after - before
        changes = torch.cat([changes, stride * (following - before)], 1) if stride > 1 else changes
        change, residual = self.fitted(features, changes)

        times = starts + stride * torch.arange(length, device=device)[:, None]
        step = change[:, : z.shape[1]]
        paths = self.operator.training_paths(first, step, rows.controls[times], _BOUND).flatten(
            0, 1
        )
        scored = torch.randint(len(paths), (_SCORED_STEPS * _WINDOWS,), device=device)

        hidden = self.coder.decoder_features(torch.cat([before[:_DECODED], paths[scored]]))
        targets = rows.targets[torch.cat([pairs[:_DECODED], times.flatten()[scored] + stride])]
        ridge = self.built.capacity.decoder_ridge
        last_layer = ridge_fit(hidden[:_DECODED].detach(), targets[:_DECODED], ridge)
        errors = (hidden @ last_layer - targets).square().sum(1) / self.built.variance
        reconstruction = errors[:_DECODED].mean()
        residual = residual + _RESIDUAL_FLOOR * reconstruction.detach()
        terms = torch.stack([errors[_DECODED:].mean(), reconstruction, residual])
        logs = (terms + 1e-12).log()
        return logs[0] + (logs[1] + logs[2]) / 2

    def fitted(self, features: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """The map from the features to the changes of z, and its mean squared residual."""
        change = ridge_fit(features, changes, self.operator.ridge)
        return change, (features @ change.detach() - changes).square().mean()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """One batch with a singular fit must not end the run. Validation judges the weights."""
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0.0, 0.0, 0.0)

    def validation_step(self, batch: Any, index: int) -> None:
        self.log("val_error", self.validate(), batch_size=1)

    def configure_optimizers(self) -> Any:
        return cosine(soap(self.parameters(), _LEARNING_RATE, vectors=False), self.trainer)

    def validate(self) -> float:
        """Fit the operator for the present weights, and keep the model if it is the best yet."""
        try:
            self.model.solve(self.rows, _REFITTED_PAIRS)
            error = self.error()
        except (NonFiniteError, torch.linalg.LinAlgError):
            error = math.inf
        if error < min((past for _, past in self.curve), default=math.inf):
            self.best = {name: value.clone() for name, value in self.model.state_dict().items()}
        self.curve.append((self.global_step, error))
        return error

    @torch.no_grad()
    def forecasts(self) -> tuple[Tensor, Tensor]:
        """The latent paths from the validation origins, and the numbers of the rows they aim at."""
        rows, coder = self.held_out, self.coder
        times = self.origins[:, None] + torch.arange(self.steps, device=self.origins.device)
        with evaluating(coder):
            z = (coder.raw_latent(rows.encoder_inputs[self.origins]) - coder.shift) / coder.scale
        return self.operator.rollout(z[:, None], self.steps, rows.controls[times]), times + 1

    @torch.no_grad()
    def error(self) -> float:
        """The RMSE of those forecasts, over the spread of the data."""
        try:
            paths, times = self.forecasts()
        except ForecastOverflowError:
            return math.inf
        squares = (self.coder.decode(paths) - self.held_out.targets[times]).square().sum(-1).mean()
        return math.sqrt(
            (float(squares.nan_to_num(math.inf, math.inf)) + self.built.lost) / self.built.variance
        )

    def _draw(self, count: int, length: int) -> Tensor:
        """Rows that are followed by so many strides."""
        return self._order[torch.randint(self._counts[length], (count,), device=self._order.device)]
