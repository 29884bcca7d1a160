"""What `select` returns: a weighted average of models, with intervals from its backtest."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.tensors import as_tensor, fitting, no_autocast, to_double, working_dtype
from torchdmd.models.members import refit
from torchdmd.operators.forecaster import Predictor
from torchdmd.spectrum import Spectrum
from torchdmd.stages import trajectories as data
from torchdmd.stages.delays import in_memory


def _of_analysis(name: str) -> Any:
    return property(lambda self: getattr(self.analysis.member, name))


def unpack(trajectories: Any, inputs: Any, default: torch.device, device: Any = None) -> Any:
    """The trajectories and their inputs as lists in double precision; and their `Snapshots`."""
    states = data.from_trajectories(trajectories, default, device)
    forcing, runs = data.pair_inputs(inputs, states), [*map(to_double, in_memory(states))]
    return runs, None if forcing is None else [*forcing.split([len(x) - 1 for x in runs])], states


class Ensemble(Predictor):
    """Forecasts are the `members`' average. The spectrum is that of one more fit, `analysis`."""

    weights: Tensor  # (members, n), or (members, 1) for all features alike
    spread: Tensor  # the backtest's RMSE, (steps, n)
    quantiles: Tensor  # of its errors in units of `spread`, at evenly spaced levels
    _like: Tensor  # is empty, and has the type of the data
    _arguments = ("members", "names", "analysis", "scores")
    _exact = ("weights", "spread", "quantiles")
    method, center = "select", True
    R, S, L, dt = map(_of_analysis, ("R", "S", "L", "dt"))
    fitted_ridge, squared_error = map(_of_analysis, ("fitted_ridge", "squared_error"))
    squared_error_by_rank = _of_analysis("squared_error_by_rank")
    fitted_scale = property(lambda self: self.analysis.unit)

    def __init__(
        self, members: list[Any], names: list[str], analysis: Any, scores: list[list[Any]]
    ) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)
        self.names, self.analysis, self.scores = names, analysis, scores
        self._declare("_like", *self._exact)

    @property
    def context(self) -> int:
        return max(model.context for model in (*self.members, self.analysis))

    def fit(
        self, trajectories: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit the same members to other data. Their weights and the intervals stay as they are."""
        runs, forcing, states = unpack(trajectories, inputs, self.weights.device, device)
        if states.features != self.spread.shape[1]:
            raise ValueError(f"expected {self.spread.shape[1]} features, got {states.features}")
        models = copy.deepcopy(nn.ModuleList([*self.members, self.analysis])).to(states.device)
        with fitting(states.device):
            for model in models:
                refit(model, runs, forcing)
        self.members, self.analysis = models[:-1], models[-1]
        self._store(_like=runs[0].new_empty(0, dtype=states.dtype))
        return self.to(states.device)

    def forward(self, history: Any, steps: int = 1, *, inputs: Any = None) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps, inputs)

    def at(self, history: Any, t: Any) -> Tensor:
        """The state `t` whole steps after the end of `history`, for one `t` or a list."""
        return self._at_times(self._window(as_tensor(history, "history", self.R.device)), t)

    def interval(
        self, history: Any, steps: int, inputs: Any = None, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds around `forecast`, which held that share of the backtest."""
        if not checks.positive("level", level) <= 0.99:
            raise ValueError(f"expected level in (0, 0.99], got {level}")
        if checks.integer("steps", steps) > len(self.spread):
            raise ValueError(
                f"the intervals were calibrated for {len(self.spread)} steps, got {steps}: "
                "select again with more steps"
            )
        middle = self.forecast(history, steps, inputs)
        if middle.is_complex():
            raise ValueError("intervals need real data: fit the real and imaginary parts apart")
        width = self.quantiles[round(level * (len(self.quantiles) - 1))] * self.spread[:steps]
        return middle - width.to(middle.dtype), middle + width.to(middle.dtype)

    def spectrum(self) -> Spectrum:
        """That of a fit over a horizon, at the rank that stands above the noise."""
        analysis = self.analysis
        return analysis.member.spectrum()._through(
            lambda x0: analysis.coordinates(x0[..., -analysis.context :, :]), analysis.directions
        )

    def describe(self) -> dict[str, Any]:
        """Also "members" with their weights, and the backtest's "scores"."""
        weights = self.weights.mean(1).tolist()
        chosen = {"members": [*map(list, zip(self.names, weights, strict=True))]}
        windows = {"delays": self.analysis.context, "horizon": self.analysis.member.horizon}
        return super().describe() | chosen | windows | {"scores": dict(self.scores)}

    def summary(self) -> str:
        """What was chosen, and how it compares with the baselines."""
        made = self.describe()
        scores = ", ".join(f"{name} {error:.3g}" for name, error in made["scores"].items())
        return "\n".join(
            [
                "Chose the average of:",
                *(f"  {weight:4.0%} {name}" for name, weight in made["members"]),
                f"Backtest RMSE over {len(self.spread)} steps, in units of the scale: {scores}.",
            ]
        )

    def extra_repr(self) -> str:
        return self.summary()

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.spread.shape[1], self.analysis.member._sizes[1]

    def _origin(self, window: Tensor) -> Tensor:
        return window

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window[..., 0, :], steps, 8 * window.shape[-1])
        dtype, total = working_dtype(window.dtype, self._like.dtype), window.new_zeros(())
        with no_autocast(window.device):
            for weight, member in zip(self.weights, self.members, strict=True):
                history = to_double(window[..., -member.context :, :])
                pushes = (
                    None if u is None else to_double(u[..., self.context - member.context :, :])
                )
                total = total + weight * member.forecast(history, steps, pushes)
        return total.to(dtype)

    def _validate(self) -> None:
        if len(self.weights) != len(self.members) or self.spread.ndim != 2:
            raise ValueError("the weights and intervals do not match the members")
