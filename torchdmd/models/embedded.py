"""What models in other coordinates share: a `LowRankDMD` in those coordinates."""

import copy
from typing import Any, Self

from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import as_tensor
from torchdmd.operators.forecaster import Predictor
from torchdmd.operators.low_rank import LowRankDMD


def delegated(name: str) -> Any:
    def set_value(self: "Embedded", value: Any) -> None:
        setattr(self.latent, name, value)

    return property(lambda self: getattr(self.latent, name), set_value, doc=f"`latent.{name}`.")


class Embedded(Predictor):
    """The linear model is `latent`. Its factors and errors are in its own coordinates."""

    R: Tensor = delegated("R")
    S: Tensor = delegated("S")
    L: Tensor = delegated("L")
    rank: int | float | str | None = delegated("rank")
    ridge: float | str = delegated("ridge")
    dt: float = delegated("dt")
    method: Any = delegated("method")
    center: Any = delegated("center")
    max_radius: float | None = delegated("max_radius")
    fitted_ridge: float = delegated("fitted_ridge")
    squared_error: Tensor = delegated("squared_error")
    squared_error_by_rank: Tensor = delegated("squared_error_by_rank")

    def __init__(self, latent: LowRankDMD, delays: int) -> None:
        super().__init__()
        self.latent, self.delays = latent, checks.integer("delays", delays)

    @property
    def context(self) -> int:
        """How many past states a forecast needs."""
        return self.delays

    def forward(self, x0: Any, steps: int = 1, *, inputs: Any = None) -> Tensor:
        """The states 1 to `steps` after `x0`, (..., steps, n).

        With delays, `x0` is the last states, (..., delays, n). `inputs` are (..., steps, c), and
        the earlier ones are estimated from `x0`: use `forecast` to give them.
        """
        window, steps = self._initial(x0), checks.integer("steps", steps)
        return self._continue(window, steps, self._rows_of_inputs(inputs, steps, window))

    def at(self, x0: Any, t: Any) -> Tensor:
        """The state `t` steps after `x0`, (..., n). See `LowRankDMD.at`."""
        return self._at_times(self._initial(x0), t)

    def _with(self, latent: LowRankDMD) -> Self:
        """A copy around another linear model."""
        return copy.deepcopy(self, {id(self.latent): latent})

    def _initial(self, x0: Any) -> Tensor:
        """`x0` as a window, (..., delays, n)."""
        self._require_fit()
        x0, n = as_tensor(x0, "x0", self.R.device), self._sizes[0]
        shape = (*self._origin(self.R.new_empty(self.delays, 0)).shape[:-1], n)
        if x0.shape[-len(shape) :] != shape:
            what = f"to be the last {self.delays} states, " * (len(shape) > 1)
            raise ValueError(
                f"expected x0 {what}of shape (..., {', '.join(map(str, shape))}), "
                f"got {tuple(x0.shape)}"
            )
        return self._usable(x0 if len(shape) > 1 else x0[..., None, :], "x0")
