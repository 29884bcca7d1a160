"""What the operators of both kinds of learned model share: the fit on a trained dictionary."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import evaluating
from torchdmd._support.tensors import require_finite
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.operators.feature_fit import FeatureFit, checked_on_steps, fit_features
from torchdmd.operators.operator import Operator
from torchdmd.operators.series import Series
from torchdmd.spectrum import Spectrum


class LatentPairs(NamedTuple):
    """States in the operator's coordinates, and their successors."""

    before: Tensor  # z, (pairs, features); or windows of it, (pairs, delays, features)
    controls: Tensor  # u, for each row of `before`
    after: Tensor  # the next z, (pairs, features)


class LearnedOperator(Operator):
    """Two closed-form fits on the features ψ = [1, z, …, g], of which g come from a network.

    `change` takes ψ to the next z − z, and gives the re-lifted forecast. A = R Lᵀ is the optimal
    operator of low rank on windows of ψ, and gives the spectrum. Neither is ever trained.

    The fit of A takes seconds, so it can be postponed until something needs it.
    """

    change: Tensor  # (size, the values of z)
    _estimator: Tensor  # see `FeatureFit`, for the next three too
    _output: Tensor
    _equilibrium: Tensor
    _delays: Tensor  # is 0 where A has full rank on ψ itself, as in files of format 3
    _held_out: Tensor  # with controls, some pairs as rows [before, controls, after]
    _exact = (
        *("R", "S", "L", "_scores", "change"),
        *("_estimator", "_output", "_equilibrium", "_delays"),
    )
    ridge: float
    rank: int | None
    relift: bool  # whether a forecast takes only z from each step, and lifts it again
    method = "learned"
    center = True
    spectrum_is_due = False
    due_series: Series | None = None  # what A is then to be fitted to, unless there are controls

    def __init__(self, dt: float) -> None:
        super().__init__(dt)
        self._declare("_held_out", *self._exact)

    @property
    def size(self) -> int:
        """That of ψ."""
        raise NotImplementedError

    @property
    def fitted(self) -> bool:
        return self.change.ndim == 2

    @property
    def fitted_scale(self) -> Tensor:  # type: ignore[override]
        return self.R.new_zeros(0)

    @property
    def fitted_delays(self) -> int:
        """How many snapshots a window of A spans."""
        return int(self._delays)

    def postpone_spectrum(self, series: Series | None = None) -> None:
        self.spectrum_is_due = True
        self.due_series = series

    def fit_spectrum(self, series: Series) -> None:
        """Fit A to data without controls."""
        self._adopt(fit_features(series, self.rank, forecasts=not self.relift))

    def fit_spectrum_at(self, held: Tensor, free_response: Series, is_stale: bool) -> None:
        """Fit A to the model's own response to controls that are `held`.

        No data judges it if the networks have changed since that data was encoded.
        """
        fit = fit_features(free_response._replace(is_simulated=True), self.rank)
        if is_stale or not len(self._held_out):
            self._adopt(fit._replace(verdict=None))
            return
        steps = (each.cpu().double() for each in self._lifted_steps(self._held_out_pairs(), held))
        self._adopt(checked_on_steps(fit, *steps))

    def spectrum_of_features(
        self, readout: Tensor, observe: Callable[[Tensor], Tensor] | None = None
    ) -> Spectrum:
        """`readout` (n, size) takes ψ to what the modes show. `observe` takes a state to ψ."""
        spectrum = Spectrum(
            self._output,
            self.S,
            self._estimator,
            self.dt,
            observe=observe,
            readout=readout @ self._output,
        )
        return spectrum.judged(self._verdict)

    def hold_out(self, pairs: LatentPairs) -> None:
        """Keep these pairs, to judge the spectrum at any controls."""
        self._store(_held_out=torch.cat([part.flatten(1) for part in pairs], 1))

    def check_shapes(self) -> None:
        if not self.fitted or self.spectrum_is_due:
            return
        rank = len(self.S)
        shapes = {self._estimator.shape, self._output.shape, (len(self.change), self.R.shape[1])}
        if shapes != {(self.size, rank)} or self.L.shape != self.R.shape:
            raise ValueError("the shapes of R, S and L do not match the dictionary")

    def _lifted(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        """Blocks of ψ and of the change of z, as rows."""
        raise NotImplementedError

    def _lifted_steps(self, pairs: LatentPairs, held: Tensor) -> list[Tensor]:
        """ψ at the `held` controls, as rows: before, after, and after the model's own step."""
        raise NotImplementedError

    def _fit_change(self, pairs: LatentPairs) -> None:
        with evaluating(self):
            change = NormalEquations.of_blocks(self._lifted(pairs)).solve(self.ridge)
        require_finite(change, "the fit")
        self._store(change=change)

    def _held_out_pairs(self) -> LatentPairs:
        """With an axis for the delays, even if there is one."""
        sizes = [self.context * self.features, self.context * self.controls, self.features]
        before, controls, after = self._held_out.split(sizes, 1)
        window = (len(after), self.context)
        return LatentPairs(
            before.view(*window, self.features), controls.view(*window, self.controls), after
        )

    def _adopt(self, fit: FeatureFit) -> None:
        buffers = {
            "R": fit.R,
            "S": fit.S,
            "L": fit.L,
            "_estimator": fit.estimator,
            "_output": fit.output,
            "_equilibrium": fit.equilibrium,
            "_delays": torch.tensor(fit.delays),
            "_scores": torch.cat([fit.errors.new_tensor([self.ridge]), fit.errors]),
        }
        self._store(**{name: value.to(self.change.device) for name, value in buffers.items()})
        self._verdict = fit.verdict
        self.spectrum_is_due = False
        self.due_series = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.spectrum_is_due:  # Its series stays out, since that is rows of the data.
            destination[prefix + "_due"] = self.change.new_empty(0)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "S" in state:
            table = state.pop(prefix + "_due", None)
            self.spectrum_is_due = table is not None
            self.due_series = None
            if table is not None and len(table):  # A checkpoint of format 4 has it.
                self.due_series = Series.of_table(table, self.size)
        super()._load_from_state_dict(state, prefix, *args)
