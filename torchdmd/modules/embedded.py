"""What models in other coordinates share: a `LowRankDMD` in those coordinates."""

from typing import Any

from torch import Tensor

from torchdmd.modules.base import Model
from torchdmd.modules.low_rank import LowRankDMD


def delegated(name: str) -> Any:
    def set_value(self: "Embedded", value: Any) -> None:
        setattr(self.latent, name, value)

    return property(lambda self: getattr(self.latent, name), set_value, doc=f"`latent.{name}`.")


class Embedded(Model):
    """The linear model is `latent`. Its factors and errors are in its own coordinates."""

    R: Tensor = delegated("R")
    S: Tensor = delegated("S")
    L: Tensor = delegated("L")
    rank: int | float | str | None = delegated("rank")
    ridge: float | str = delegated("ridge")
    dt: float = delegated("dt")
    fitted: bool = delegated("fitted")
    fitted_ridge: float = delegated("fitted_ridge")
    squared_error: Tensor = delegated("squared_error")
    squared_error_by_rank: Tensor = delegated("squared_error_by_rank")

    def __init__(self, latent: LowRankDMD) -> None:
        super().__init__()
        self.latent = latent
