"""What a linear fit holds, whether of one step or over a horizon."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import fitting
from torchdmd.operators.forecaster import Forecaster
from torchdmd.solvers.optimal import Deferred
from torchdmd.spectrum import Verdict


class Operator(Forecaster):
    """A fit that holds R, S and L itself, and knows its training error."""

    R: Tensor
    S: Tensor
    method: Any
    center: Any
    L: Tensor
    B: Tensor
    mean: Tensor
    offset: Tensor
    fitted_scale: Tensor
    _scores: Tensor  # the ridge used, the squared error, then the optimum's by rank
    _settings: ClassVar[tuple[str, ...]] = ("dt",)
    _pending_errors: tuple[Tensor | Deferred, float, float] | None = None
    _verdict: Verdict | None = None

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = checks.positive("dt", dt)

    @property
    def fitted(self) -> bool:
        return self.R.ndim == 2

    @property
    def fitted_ridge(self) -> float:
        """The ridge that the fit used."""
        self._require_fit()
        return float(self._scores[0])

    @property
    def squared_error(self) -> Tensor:
        """‖Y − AX‖² on the training pairs, in double precision."""
        self._require_scores()
        return self._scores[1]

    @property
    def squared_error_by_rank(self) -> Tensor:
        """Entry k is `squared_error` of the optimal fit of rank k, at the same ridge.

        A fit with no short side computes it when it is first read, which takes longer than the fit.
        Until then, the model holds its compressed data, and saves the entries up to its own rank.
        """
        self._require_scores()
        self._finish_errors()
        return self._scores[2:]

    def describe(self) -> dict[str, Any]:
        self._require_fit()
        return {
            "model": type(self).__name__,
            "method": getattr(self.method, "name", self.method),
            "rank": self.R.shape[1],
            "ridge": self.fitted_ridge,
            "center": self.center,
            "delays": self.context,
            "horizon": self.horizon,
            "learned": False,
        }

    def take_verdict(self, verdict: Verdict) -> None:
        self._verdict = verdict

    def _store(self, **buffers: Tensor) -> None:
        if "S" in buffers:
            self._verdict = None
        super()._store(**buffers)

    def _require_scores(self) -> None:
        self._require_fit()
        if len(self._scores) < 2:
            raise ValueError("this model was derived from others, so it has no training error")

    def _score(
        self, ridge: float, error: Tensor, by_rank: Tensor | Deferred, scale: float, lost: float
    ) -> None:
        """`by_rank` is for data divided by `scale`. `lost` adds to every error."""
        self._store(_scores=torch.stack([torch.full_like(error, ridge), error + lost]))
        self._pending_errors = (by_rank, scale, lost)
        if isinstance(by_rank, Tensor):
            self._finish_errors()

    def _finish_errors(self) -> None:
        if self._pending_errors is not None:
            self._store(_scores=self._scores_with(Deferred.errors))
            self._pending_errors = None

    def _scores_with(self, errors_of: Callable[[Deferred], Tensor]) -> Tensor:
        if self._pending_errors is None:
            return self._scores
        by_rank, scale, lost = self._pending_errors
        if isinstance(by_rank, Deferred):
            with fitting(by_rank.pairs.x.device):
                by_rank = errors_of(by_rank)
        return torch.cat([self._scores, by_rank.to(self._scores) * scale * scale + lost])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "_scores"] = self._scores_with(Deferred.up_to_the_rank)
        if self._verdict is not None:
            destination[prefix + "_verdict"] = self._verdict.as_table().to(self.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "_scores" in state:
            self._pending_errors = None
        if prefix + "S" in state:
            table = state.pop(prefix + "_verdict", None)
            self._verdict = None if table is None else Verdict.of_table(table)
        super()._load_from_state_dict(state, prefix, *args)
