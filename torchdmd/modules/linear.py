"""What a linear fit holds, whether of one step or over a horizon."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd.modules.predictor import Predictor


class Linear(Predictor):
    L: Tensor
    B: Tensor
    mean: Tensor
    offset: Tensor
    fitted_scale: Tensor
    _scores: Tensor  # the ridge used, the squared error, then the optimum's by rank

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = checks.positive("dt", dt)

    @property
    def fitted_ridge(self) -> float:
        """The ridge that the fit used."""
        self._require_fit()
        return float(self._scores[0])

    @property
    def squared_error(self) -> Tensor:
        """‖Y − AX‖² on the training pairs, in double precision."""
        self._require_fit()
        return self._scores[1]

    @property
    def squared_error_by_rank(self) -> Tensor:
        """Entry k is `squared_error` of the optimal fit of rank k, at the same ridge."""
        self._require_fit()
        return self._scores[2:]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "dt"] = self.R.new_tensor(self.dt, dtype=torch.float64)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "dt" in state:
            self.dt = checks.positive("dt", float(state.pop(prefix + "dt")))
        super()._load_from_state_dict(state, prefix, *args)
