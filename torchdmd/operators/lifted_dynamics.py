"""The operator of a global learned model, whose state is a few numbers."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.module import NetworkSize, evaluating, frozen
from torchdmd._support.tensors import (
    common_batch,
    converted,
    holds_nan_or_inf,
    no_autocast,
    require_finite,
    times,
)
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import spread_over
from torchdmd.linalg.lifted_dynamics import Rollout, Step, advance
from torchdmd.linalg.recursion import unroll
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.linalg.snapshots import spans
from torchdmd.operators.learned_operator import LatentPairs, LearnedOperator
from torchdmd.operators.series import MOST_ROWS, Series, rows_of, sampled_stretches
from torchdmd.spectrum import Spectrum
from torchdmd.stages.features import on_rows
from torchdmd.stages.networks import amplified
from torchdmd.stages.observed import Observed

BLOCK_ROWS = 8192  # that pass through a network at once, outside training
_ANCHORS = 1024
_FEWEST_FREE_STEPS = 32
_MOST_FREE_STEPS = 128
_FADED = 0.1  # Between those, a free response ends where its spread falls to this share.
_NEAREST = 0.1  # of the anchors
BOUND = 2  # times the largest value in the training data


class LiftedDynamics(LearnedOperator, name="LiftedDynamics"):
    """The fits on the features ψ = [1, z, u, g(z, u)] of a latent state z.

    With `relift`, a forecast takes only z from each step, and lifts it again. Without, it is the
    rollout of A.

    Args:
        features: The size of z.
        controls: The size of u.
        width: How many features g gives.
        ridge: The relative penalty of the fit.
        dt: The time between snapshots.
        relift: See above.
        dictionary: g, as any module (rows, features + controls) → (rows, width). The default is
            two SiLU layers, whose rollout has a fast backward pass.
        rank: A bound on that of A, or None to let held-out rows choose it.
        additive_controls: Whether g gets 0 in place of u, which then acts only linearly.
    """

    bound: Tensor  # Forecasts of z stay within ± this, so that none can overflow.
    anchors: Tensor  # a sample of the rows [z, u] of the training
    _arguments = (
        *("features", "controls", "width", "ridge", "dt", "relift", "dictionary", "rank"),
        "additive_controls",
    )
    _settings = ("dt", "relift", "additive_controls")

    def __init__(
        self,
        features: int,
        controls: int,
        width: int,
        ridge: float,
        dt: float,
        relift: bool = True,
        dictionary: nn.Module | None = None,
        rank: int | None = None,
        additive_controls: bool = False,
    ) -> None:
        super().__init__(dt)
        self.features = features
        self.controls = controls
        self.width = width
        self.ridge = ridge
        self.rank = rank
        self.relift = relift
        self.additive_controls = additive_controls
        self.dictionary = dictionary
        if dictionary is None:
            self.first = amplified(nn.Linear(features + controls, width))
            self.second = amplified(nn.Linear(width, width))
        self._declare("bound", "anchors")

    def users_networks(self) -> dict[str, NetworkSize]:
        return {"dictionary": NetworkSize(inputs=self.features + self.controls, outputs=self.width)}

    @property
    def size(self) -> int:
        return 1 + self.features + self.controls + self.width

    def lift(self, z: Tensor, u: Tensor) -> Tensor:
        """ψ."""
        return torch.cat([torch.ones_like(z[..., :1]), *self.features_of(z, u)], -1)

    def features_of(self, z: Tensor, u: Tensor | None) -> list[Tensor]:
        """The parts of ψ after its 1. An operator without controls needs no `u`."""
        given, arguments = [z], z
        if u is not None and self.controls:
            given.append(u.expand(*z.shape[:-1], -1))
            arguments = torch.cat([z, self._for_the_dictionary(given[1])], -1)
        if self.dictionary is None:
            first, second = self.first, self.second
            hidden = silu(linear(arguments, first.weight, first.bias))
            return [*given, silu(linear(hidden, second.weight, second.bias))]
        return [*given, on_rows(self.dictionary, arguments)]

    def paths(self, z: Tensor, change: Tensor, u: Tensor, bound: float | None = None) -> Tensor:
        """Re-lifted steps z′ = z + ψ `change`: (batch, m) → (steps, batch, m).

        `u` is (steps, batch, c). Every state stays within ± `bound`, or else the operator's own.
        """
        limit = self.bound if bound is None else z.new_full((), bound)
        if self.dictionary is None:
            return advance(z, self._step(change, u), limit)
        states = []
        for controls in u:
            z = z + self.lift(z, controls) @ change
            z = z.clamp(-limit, limit)
            states.append(z)
        return torch.stack(states)

    def training_paths(self, z: Tensor, change: Tensor, u: Tensor, bound: float) -> Tensor:
        """The same for a loss, with a fast backward pass."""
        if self.dictionary is None:
            return Rollout.apply(z, bound, *self._step(change, u))
        return self.paths(z, change, u, bound)

    def solve(self, pairs: LatentPairs) -> None:
        """Fit the change of z."""
        self._fit_change(pairs)
        rows = torch.cat([pairs.before, pairs.controls], 1)
        self._store(
            bound=BOUND * pairs.before.abs().amax(0),
            anchors=rows[:: len(rows) // _ANCHORS + 1],
        )

    def forget_inputs(self, count: int) -> None:
        """Those are the first controls. Its rows get them at their means, with the same misses."""
        inputs = slice(self.features, self.features + count)
        anchors, held_out = self.anchors.clone(), self._held_out.clone()
        anchors[:, inputs] = 0
        if len(held_out):
            before, after = held_out.tensor_split([-self.features], 1)
            with_them = self._step_of_rows(before)
            before[:, inputs] = 0
            after += self._step_of_rows(before) - with_them
        self._store(anchors=anchors, _held_out=held_out)

    def adopt_change(self, change: Tensor) -> None:
        """In place of the one that `solve` gave."""
        self._store(change=change)

    def fit_observed(self, observed: Observed) -> None:
        """Both fits, to latent states. The dictionary stays as it was trained."""
        states = observed.snapshots
        if self.controls or observed.inputs is not None:
            raise ValueError(
                "only the learned model knows how to scale this operator's inputs and parameters. "
                "Put the whole model into your chain instead, as its operator="
            )
        if states.features != self.features:
            raise ValueError(f"expected {self.features} latent variables, got {states.features}")
        self._require_fit()
        before, after = states.read_pairs(0, states.pairs, self.bound.dtype, None)
        require_finite(before + after, "the latent states")
        self.solve(LatentPairs(before, before[:, :0], after))
        z, lengths = torch.stack([before, after], 1).flatten(0, 1), [2] * len(before)
        if states.lengths is not None:
            z, lengths = states.read(0, states.rows).to(before), list(states.lengths)
        self.fit_spectrum(self.series_of(z, z, lengths))

    def series_of(self, z: Tensor, states: Tensor, lengths: Sequence[int]) -> Series:
        """Of runs without controls, which lie one after another."""
        stretches = sampled_stretches(lengths, MOST_ROWS)
        rows = rows_of(stretches).to(z.device)
        with evaluating(self):
            features = self.lift(z[rows], z.new_zeros(0))
        return Series.of(features, states[rows], [*map(len, stretches)])

    def free_response(
        self, held: Tensor, parameters: int, decode: Callable[[Tensor], Tensor]
    ) -> Series:
        """From training states, with the controls `held`. So many of those are parameters.

        The states come from the runs with the nearest parameters, since others may be states that
        the system never takes at these.
        """
        z, u = self.anchors.split([self.features, self.controls], 1)
        held = held.to(z)
        if parameters:
            distances = (u - held)[:, -parameters:].norm(dim=1)
            z = z[distances <= distances.quantile(_NEAREST)]
        z = spread_over(z, MOST_ROWS // _FEWEST_FREE_STEPS)
        controls = held.expand(_MOST_FREE_STEPS, 1, -1)
        with evaluating(self):
            paths = self.paths(z, self.change.to(z), controls)
            # Far below the amplitudes of its data, a model's errors outweigh what it has learned.
            spreads = decode(paths).var(1, correction=0).sum(1).sqrt()
            steps = max(int((spreads > _FADED * spreads[0]).sum()), _FEWEST_FREE_STEPS)
            runs = spread_over(paths[:steps].transpose(0, 1), MOST_ROWS // steps)
            rows = runs.flatten(0, 1)
            return Series.of(self.lift(rows, held), decode(rows), [steps] * len(runs))

    def fit_full_rank_at(self, parameter: Tensor) -> None:
        """The A of format 3 at a scaled parameter, on which its linear forecasts rest."""
        z, u = self.anchors.split([self.features, self.controls], 1)
        u = torch.cat([u[:, : -len(parameter)], parameter.to(u).expand(len(u), -1)], 1)
        with evaluating(self):
            after = self.paths(z, self.change.to(z), u[None])[0]
            L = NormalEquations.of(self.lift(z, u), self.lift(after, u)).solve(self.ridge)
        given = self.size - self.width
        L[:, :given] = self.L[:, :given]
        self._store(S=L.mT, L=L, _estimator=L)

    def rollout(
        self, window: Tensor, steps: int, u: Tensor | None, relift: bool | None = None
    ) -> Tensor:
        """`relift` replaces the operator's own setting."""
        z = converted(window[..., 0, :], self.bound.dtype)
        u = z.new_zeros(steps, 0) if u is None else converted(u, z.dtype)
        batch = common_batch(z.shape[:-1], u.shape[:-2])
        z = z.expand(*batch, -1)
        with no_autocast(z.device), evaluating(self.dictionary):
            if not (self.relift if relift is None else relift):
                of_z = identity(self.size, self.S)[1 : 1 + self.features]
                paths = self.linear_rollout(z, steps, u[..., 0, :], of_z)
                return paths.clamp(-self.bound, self.bound)
            by_history = u[None] if u.ndim == 2 else u.expand(*batch, -1, -1).flatten(0, -3)
            starts = z.reshape(-1, self.features)
            paths = self.paths(starts, self.change.to(z), by_history.transpose(0, 1))
        return paths.transpose(0, 1).reshape(*batch, steps, self.features)

    def spectrum(self) -> Spectrum:
        """That of A, with modes in z."""
        self._require_fit()
        of_z = identity(self.size, self.S)[1 : 1 + self.features]
        return self.spectrum_of_features(of_z, _lifting_at_mean_controls(frozen(self).eval()))

    def linear_rollout(self, z: Tensor, steps: int, u: Tensor, readout: Tensor) -> Tensor:
        """That of A, from z (..., m). `readout` (n, size) takes ψ to what it is to give."""
        with no_autocast(z.device), evaluating(self.dictionary):
            first = times(self.lift(z, u), self._estimator)
            deviations = unroll(self.S, first, steps) @ (readout @ self._output).mT
            rows = (deviations + readout @ self._equilibrium).to(z.dtype)
        if holds_nan_or_inf(rows):
            raise ForecastOverflowError("the forecast overflows: forecast fewer steps")
        return rows

    def _step_of_rows(self, rows: Tensor) -> Tensor:
        z, u = rows.split([self.features, self.controls], 1)
        with evaluating(self):
            return self.paths(z, self.change.to(z), u[None])[0]

    def _for_the_dictionary(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u) if self.additive_controls else u

    def _step(self, change: Tensor, u: Tensor) -> Step:
        """The default dictionary and `change` as one small network."""
        constant, of_z, of_u, of_g = change.split([1, self.features, self.controls, self.width])
        from_z, from_u = self.first.weight.split([self.features, self.controls], 1)
        return Step(
            W1=from_z.mT,
            biases=linear(self._for_the_dictionary(u), from_u) + self.first.bias,
            W2=self.second.weight.mT,
            b2=self.second.bias,
            A=of_z + identity(self.features, of_z),
            G=of_g,
            drifts=u @ of_u + constant,
        )

    def _lifted(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        for start, stop in spans(0, len(pairs.before), BLOCK_ROWS):
            before, controls, after = (part[start:stop] for part in pairs)
            yield self.lift(before, controls), after.double() - before.double()

    def _lifted_steps(self, pairs: LatentPairs, held: Tensor) -> list[Tensor]:
        z, u = pairs.before[:, 0], pairs.controls.transpose(0, 1)
        with evaluating(self):
            forecast = self.paths(z, self.change.to(z), u)[0]
            return [self.lift(each, held.to(z)) for each in (z, pairs.after, forecast)]


def _lifting_at_mean_controls(operator: LiftedDynamics) -> Callable[[Tensor], Tensor]:
    def lift(z: Tensor) -> Tensor:
        z = z.to(operator.bound.dtype)
        with no_autocast(z.device):
            return operator.lift(z, z.new_zeros(operator.controls)).detach()

    return lift
