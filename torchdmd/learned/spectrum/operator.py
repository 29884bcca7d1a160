"""R, S and L of a learned model."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import holds_nan_or_inf, no_autocast, times
from torchdmd.learned.spectrum.feature_fit import FeatureFit, checked_on_steps, fit_features
from torchdmd.learned.spectrum.series import Series
from torchdmd.linalg.recursion import unroll
from torchdmd.operators.operator import Operator
from torchdmd.spectrum import Spectrum


class FeatureOperator(Operator):
    """A = R Lᵀ, the optimal operator of low rank on windows of the learned features ψ.

    Its fit takes seconds, so it can be postponed until something needs it.
    """

    _estimator: Tensor  # see `FeatureFit`, for the next two too
    _output: Tensor
    _equilibrium: Tensor
    _delays: Tensor
    _exact = ("R", "S", "L", "_scores", "_estimator", "_output", "_equilibrium", "_delays")
    method = "learned"
    center = True
    is_due = False
    due_series: Series | None = None  # what it is then to be fitted to, if that is data

    def __init__(self, rank: int | None, ridge: float, dt: float) -> None:
        """`ridge` is that of the model's step, which `describe` gives."""
        super().__init__(dt)
        self.rank = rank
        self.ridge = ridge
        self._declare(*self._exact)

    @property
    def fitted_scale(self) -> Tensor:  # type: ignore[override]
        return self.R.new_zeros(0)

    @property
    def delays(self) -> int:
        """How many snapshots a window spans. It is 0 where A has full rank on ψ itself."""
        return int(self._delays)

    @property
    def has_full_rank(self) -> bool:
        return self.fitted and not self.delays

    def postpone(self, series: Series | None = None) -> None:
        self.is_due = True
        self.due_series = series

    def fit_to(self, series: Series, forecasts: bool) -> None:
        """To data without controls. If the model `forecasts` by it, that counts first."""
        self._adopt(fit_features(series, self.rank, forecasts))

    def fit_to_simulation(self, series: Series, held_out: Sequence[Tensor] | None) -> None:
        """To a model's own runs. Any `held_out` steps judge it: see `checked_on_steps`."""
        fit = fit_features(series._replace(is_simulated=True), self.rank)
        if held_out is None:
            self._adopt(fit._replace(verdict=None))
        else:
            self._adopt(checked_on_steps(fit, *(each.cpu().double() for each in held_out)))

    def take_full_rank(self, L: Tensor) -> None:
        self._store(S=L.mT, L=L, _estimator=L)

    def latent_of(self, features: Tensor) -> Tensor:
        """The state that S advances."""
        return times(features, self._estimator)

    def linear_rollout(self, features: Tensor, steps: int, readout: Tensor) -> Tensor:
        """From ψ (..., size). `readout` (n, size) takes ψ to what it is to give."""
        with no_autocast(features.device):
            paths = unroll(self.S, self.latent_of(features), steps)
            deviations = paths @ (readout @ self._output).mT
            rows = (deviations + readout @ self._equilibrium).to(features.dtype)
        if holds_nan_or_inf(rows):
            raise ForecastOverflowError("the forecast overflows: forecast fewer steps")
        return rows

    def spectrum_of(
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

    def require_features(self, size: int) -> None:
        """Raise ValueError unless it is of so many."""
        shapes = {self._estimator.shape, self._output.shape, (size, self.R.shape[-1])}
        if not self.is_due and (shapes != {(size, len(self.S))} or self.L.shape != self.R.shape):
            raise ValueError("the shapes of R, S and L do not match the dictionary")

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
        self._store(**{name: value.to(self.R.device) for name, value in buffers.items()})
        self._verdict = fit.verdict
        self.is_due = False
        self.due_series = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.is_due:  # Its series stays out, since that is rows of the data.
            destination[prefix + "_due"] = self.R.new_empty(0)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "S" in state:
            self.is_due = state.pop(prefix + "_due", None) is not None
            self.due_series = None
            rows = state.pop(prefix + "_due_rows", None)
            if rows is not None:
                self.due_series = Series.of_parts(rows, state.pop(prefix + "_due_states"))
        super()._load_from_state_dict(state, prefix, *args)
