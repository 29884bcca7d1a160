"""What `select` returns: a weighted average of models, with intervals from its backtest."""

from typing import Any

from torch import Tensor, nn

from torchdmd._support import memory
from torchdmd._support.module import restored_on_failure, rows_held_by
from torchdmd._support.tensors import no_autocast, to_double, working_dtype
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.members import refit
from torchdmd.operators.forecaster import Forecaster
from torchdmd.spectrum import MappedSpectrum, Spectrum
from torchdmd.stages.observed import Observed


def _of_analysis(name: str) -> Any:
    return property(lambda self: getattr(self.analysis, name))


def in_double(observed: Observed) -> tuple[list[Tensor], list[Tensor] | None]:
    """The trajectories and their inputs, as the members take them."""
    return [*map(to_double, observed.runs())], observed.input_runs()


class Ensemble(Calibrated, name="Ensemble"):
    """Forecasts are the `members`' average. The spectrum is that of one more fit, `analysis`."""

    weights: Tensor  # (members, n), or (members, 1) for all features alike
    _like: Tensor  # is empty, and has the type of the data
    _arguments = ("members", "names", "analysis", "scores", "shape", "remark")
    _exact = ("weights", "spread", "quantiles")
    method, center = "select", True
    R, S, L, dt = map(_of_analysis, ("R", "S", "L", "dt"))
    fitted_ridge, squared_error = map(_of_analysis, ("fitted_ridge", "squared_error"))
    squared_error_by_rank = _of_analysis("squared_error_by_rank")
    fitted, fitted_scale, controls = map(_of_analysis, ("fitted", "fitted_scale", "controls"))
    features = property(lambda self: self.spread.shape[1])

    def __init__(
        self,
        members: list[Any],
        names: list[str],
        analysis: Any,
        scores: list[list[Any]],
        shape: list[int] | None = None,
        remark: str = "",
    ) -> None:
        """The `remark` opens the summary."""
        super().__init__()
        self.members: Any = nn.ModuleList(members)
        self.names, self.analysis, self.scores = names, analysis, scores
        self.shape, self.remark = shape, remark
        self._declare("_like", *self._exact)

    @property
    def context(self) -> int:
        return max(model.context for model in (*self.members, self.analysis))

    @property
    def analysed(self) -> Forecaster:
        return self.analysis

    def fit_observed(self, observed: Observed) -> None:
        """Fit the same members to other data. Their weights and the intervals stay as they are."""
        states, (runs, inputs) = observed.snapshots, in_double(observed)
        if states.features != self.features:
            raise ValueError(f"expected {self.features} features, got {states.features}")
        with restored_on_failure(self):
            for model in (*self.members, self.analysis):
                refit(model.to(states.device), runs, inputs)
            self._store(_like=runs[0].new_empty(0, dtype=states.dtype))
            self.to(states.device)

    def take_validation(self, remark: str, error: float | None) -> None:
        self.remark, self.scores = remark, []

    def weigh(self, weights: Tensor) -> None:
        self._store(weights=weights)

    def spectrum(self) -> Spectrum:
        """That of a fit over a horizon, at the rank that stands above the noise."""
        context = self.analysis.context
        return MappedSpectrum(
            self.analysis.spectrum(), lambda x0: x0[..., -context:, :], lambda v: v
        )

    def describe(self) -> dict[str, Any]:
        """Also "members" with their weights, and the backtest's "scores"."""
        weights = self.weights.mean(1).tolist()
        chosen: dict[str, Any] = {"members": [*map(list, zip(self.names, weights, strict=True))]}
        ours = {"model": type(self).__name__, "method": self.method, "rank": len(self.S)}
        chosen["scores"] = dict(self.scores)
        return self.analysis.describe() | ours | chosen | rows_held_by(self)

    def summary(self) -> str:
        """What was chosen, and how it compares with the baselines."""
        made = self.describe()
        scores = ", ".join(f"{name} {error:.3g}" for name, error in made["scores"].items())
        lines = [self.remark] if self.remark else []
        lines.append("Chose the average of:")
        lines += [f"  {weight:4.0%} {name}" for name, weight in made["members"]]
        steps = len(self.spread)
        if scores:
            lines.append(f"Backtest RMSE over {steps} steps, in units of the scale: {scores}.")
        return "\n".join(lines)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window, steps, 8 * window.shape[-1])
        dtype, total = working_dtype(window.dtype, self._like.dtype), window.new_zeros(())
        history = to_double(window)
        inputs = None if u is None else to_double(u)
        with no_autocast(window.device):
            for weight, member in zip(self.weights, self.members, strict=True):
                total = total + weight * member.rollout_from_longer(history, steps, inputs)
        return total.to(dtype)

    def check_shapes(self) -> None:
        if len(self.weights) != len(self.members) or self.spread.ndim != 2:
            raise ValueError("the weights and intervals do not match the members")
