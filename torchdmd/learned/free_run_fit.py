"""Correct the map from ψ to the change of z, so that long free runs follow the data.

That map is the least-squares fit of single steps. Noise biases it a little, and in a free run that
bias adds up. Each Gauss–Newton step here is one more linear least-squares fit: of the runs' misses,
by their sensitivities to the map. The networks stay as they are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.learned.dynamics import Dynamics, LatentPairs
from torchdmd.learned.encoded_runs import EncodedRuns
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.linalg.ridge import ridge_factor
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments

_MOST_ROWS = 16384  # in all runs, and in the pairs that give the penalty
_MOST_DERIVATIVES = 2**24  # of the decoder, at those rows
_MOST_MISSES = 8192  # that are scored, at evenly spaced steps
_RUNS_A_ROW = 2  # Runs overlap so many times, at most.
_PARTS = 3  # A run spans at most one in so many rows of the data.
_PENALTY_ROWS = 800  # Beside the runs' error, the penalty counts as so many rows of data.
_ITERATIONS = 6
_DAMPINGS = (0.0, 0.1, 3.0, 100.0, 3000.0)  # They are tried in turn, until the cost falls.
_LEAST_GAIN = 0.01
_TINY = 1e-30


class _Trial(NamedTuple):
    correction: Tensor  # on the whitened features, (size, m)
    change: Tensor
    paths: Tensor  # (steps, runs, m)
    misses: Tensor  # at the scored steps, as one vector

    @property
    def squared_error(self) -> float:
        return float(self.misses.square().sum().nan_to_num(math.inf, math.inf)) + _TINY

    @property
    def growth(self) -> float:
        """The factor by which the correction raises the squared error of single steps."""
        return 1 + float(self.correction.square().sum())


class FreeRunFit:
    def __init__(
        self,
        autoencoder: Autoencoder,
        dynamics: Dynamics,
        increments: Increments | None,
        data: EncodedRuns,
        steps: int,
    ) -> None:
        """Both closed-form fits must be those of this data. Runs have up to so many `steps`."""
        self._decode = autoencoder.decode
        self._dynamics = dynamics
        self._increments = increments
        rows, outputs = data.targets.shape
        self._penalty = _PENALTY_ROWS / min(rows, _MOST_MISSES)
        steps = max(min(steps, int(data.rows_left.max()), rows // _PARTS), 1)
        affordable = min(_MOST_ROWS, _MOST_DERIVATIVES // (outputs * dynamics.features))
        count = max(min(affordable, _RUNS_A_ROW * rows) // steps, 1)
        possible = data.followed_by(steps)
        starts = possible[torch.linspace(0, len(possible) - 1, count).long()]  # from end to end
        self._starts = autoencoder.latent_of(data.encoder_inputs[starts])
        self._controls = stretches_at(data.controls, starts, steps).transpose(0, 1)
        self._targets = stretches_at(data.targets, starts + 1, steps)
        stride = math.ceil(self._targets.numel() / _MOST_MISSES)
        self._scored = range((steps - 1) % stride, steps, stride)

    def corrected_change(self, pairs: LatentPairs) -> Tensor:
        """`pairs` are those of the one-step fit."""
        whitener = self._whitener(LatentPairs(*(spread_over(part, _MOST_ROWS) for part in pairs)))
        best = self._trial(torch.zeros_like(self._dynamics.change), whitener)
        for _ in range(_ITERATIONS):
            before, best = best, self._improved(best, whitener)
            if not self._cost(best) < self._cost(before) - _LEAST_GAIN:
                break
        return best.change

    def _cost(self, trial: _Trial) -> float:
        return math.log(trial.squared_error) + self._penalty * math.log(trial.growth)

    def _whitener(self, pairs: LatentPairs) -> Tensor:
        """A correction of norm 1 on ψ times this changes single steps as much as they miss.

        That counts every known state under every known input too. In a closed loop the data has
        few of those, and a correction would be free to spoil the others.
        """
        dynamics = self._dynamics
        generator = torch.Generator().manual_seed(0)
        z, u = pairs.before[:, 0], pairs.controls[:, 0]
        order = torch.randperm(len(u), generator=generator).to(u.device)
        seen = dynamics.features_of_rows(z, u).double()
        unseen = dynamics.features_of_rows(z, u[order]).double()
        misses = seen @ dynamics.change - (pairs.after - z)
        lower = ridge_factor(seen.mT @ seen + unseen.mT @ unseen, dynamics.ridge)
        return misses.norm() * torch.linalg.solve_triangular(
            lower.mT, identity(len(lower), lower), upper=True
        )

    def _trial(self, correction: Tensor, whitener: Tensor) -> _Trial:
        change = self._dynamics.change + whitener @ correction
        starts, controls = self._starts[:, None], self._controls.transpose(0, 1)
        paths = self._dynamics.paths(starts, change.to(starts), controls).transpose(0, 1)
        misses = self._decode(paths).transpose(0, 1).double() - self._targets
        if self._increments is not None:
            misses = self._increments.summed(misses)
        scored = misses[:, self._scored.start :: self._scored.step]
        return _Trial(correction, change, paths, scored.transpose(0, 1).flatten())

    def _improved(self, trial: _Trial, whitener: Tensor) -> _Trial:
        """One step, or the same trial if none lowers the cost."""
        sensitivities = self._sensitivities(trial, whitener) / math.sqrt(trial.squared_error)
        weight = self._penalty / trial.growth
        curvature = sensitivities.mT @ sensitivities
        gradient = sensitivities.mT @ trial.misses / math.sqrt(trial.squared_error)
        gradient += weight * trial.correction.flatten()
        for damping in _DAMPINGS:
            damped = curvature + (weight + damping) * identity(len(curvature), curvature)
            lower, failure = torch.linalg.cholesky_ex(damped)
            step = torch.cholesky_solve(gradient[:, None], lower).view_as(trial.correction)
            if not failure and step.isfinite().all():
                other = self._trial(trial.correction - step, whitener)
                if self._cost(other) < self._cost(trial):
                    return other
        return trial

    def _sensitivities(self, trial: _Trial, whitener: Tensor) -> Tensor:
        """The derivatives of the misses by the correction, as a matrix."""
        lift, change = self._dynamics.features_of_rows, trial.change.to(self._starts)
        before = torch.cat([self._starts[None], trial.paths[:-1]])
        features = (lift(before, self._controls).double() @ whitener).to(before)
        of_steps = _jacobians(lambda z: z + lift(z, self._controls) @ change, before)
        of_decoder = _jacobians(self._decode, trial.paths)
        carried = of_decoder.new_zeros(of_decoder.shape[-2], 1)
        if self._increments is not None:
            carried = self._increments.is_level[:, None].to(carried)
            of_decoder = of_decoder * self._increments.unit[:, None].to(carried)

        runs, latent = self._starts.shape
        of_z = before.new_zeros(runs, latent, change.numel())
        of_outputs = before.new_zeros(runs, len(carried), change.numel())
        scored = []
        for step, (jacobian, direct) in enumerate(zip(of_steps, features, strict=True)):
            of_z = jacobian @ of_z
            of_z.view(runs, latent, -1, latent).diagonal(dim1=1, dim2=3).add_(direct[..., None])
            if self._increments is not None or step in self._scored:
                of_outputs = torch.baddbmm(carried * of_outputs, of_decoder[step], of_z)
            if step in self._scored:
                scored.append(of_outputs)
        return torch.stack(scored).flatten(0, 2).double()


@torch.enable_grad()
def _jacobians(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Of a map of each row, (..., outputs, inputs)."""
    rows = rows.detach().requires_grad_()
    columns = function(rows).unbind(-1)
    gradients = [torch.autograd.grad(each.sum(), rows, retain_graph=True)[0] for each in columns]
    return torch.stack(gradients, -2)
