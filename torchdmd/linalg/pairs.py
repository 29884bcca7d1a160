"""The small problem that every solver sees."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import energy, pseudo_inverse


@dataclass(frozen=True, eq=False)
class Pairs:
    """Rows x and y, in double precision and of size near 1, that stand for the training pairs.

    For every operator, ‖y − x Aᵀ‖ · scale is its error on the data. A row is not a snapshot:
    methods that need time use `trajectories`.
    """

    x: Tensor
    y: Tensor
    u: Tensor  # a column of ones if centred, then past inputs, then the present ones
    count: float  # pairs in the data
    features: int  # state dimension of the data
    scale: float
    x_floor: float  # smaller singular values are rounding noise
    y_floor: float
    folds: tuple[int, ...]  # rows that stand for each block of time
    windows: tuple[Tensor, ...] = ()  # short stretches (count, steps + 1, p) from each block
    trajectories: Callable[[], list[Tensor]] | None = None
    times: list[Tensor] | None = None  # stamps of each trajectory, in steps from its start
    centred: bool = False
    offset: bool = False  # The trajectories may hold a constant besides their modes.
    past: int = 0  # how many columns of u are past inputs
    delays: int = 1  # All but one in so many columns of y repeat columns of x.
    _regressions: dict[float, theorem.Regression] = field(default_factory=dict, init=False)

    @cached_property
    def svd_of_x(self) -> tuple[Tensor, Tensor, Tensor]:
        """u, σ, v with x = u σ vᴴ, cut at the numerical rank."""
        u, sigma, vh = torch.linalg.svd(self.x, full_matrices=False)
        rank = int((sigma > self.x_floor).sum())
        return u[:, :rank], sigma[:rank], vh[:rank].mH

    def regression(self, penalty: float) -> theorem.Regression:
        """The unconstrained fit, as a batch of one."""
        if penalty not in self._regressions:
            numbers = self.x.real.new_tensor([[penalty], [self.x_floor]])
            self._regressions[penalty] = theorem.regress(self.x[None], self.y[None], *numbers)
        return self._regressions[penalty]

    def penalty(self, ridge: float) -> float:
        return ridge * self._energy

    @cached_property
    def _energy(self) -> float:
        """‖X‖², about X's own mean if centred."""
        if not self.centred:
            return float(energy(self.x))
        ones = self.sides[0]
        return float(energy(self.x - ones @ (pseudo_inverse(ones) @ self.x)))

    @property
    def sides(self) -> tuple[Tensor, ...]:
        """The column of ones, the past inputs and the present ones. Each may be empty."""
        return self.u.tensor_split([int(self.centred), self.centred + self.past], 1)

    @cached_property
    def input_inverse(self) -> Tensor:
        return pseudo_inverse(self.u, 1e-10)

    @cached_property
    def _projected(self) -> "Pairs":
        x, y = (side - self.u @ (self.input_inverse @ side) for side in (self.x, self.y))
        return replace(
            self,
            x=x,
            y=y,
            u=self.u[:, :0],
            count=self.count - self.u.shape[1],
            centred=False,
            past=0,
        )

    @property
    def unforced(self) -> "Pairs":
        """The pairs less all that the inputs explain. The best A for these is the best overall."""
        return self._projected if self.u.shape[1] else self

    def split(self, fold: int) -> tuple["Pairs", "Pairs"]:
        """All blocks of time but one, and that one."""
        start = sum(self.folds[:fold])
        stop = start + self.folds[fold]
        sides = {"x": self.x, "y": self.y, "u": self.u}
        x, y, u = (torch.cat([side[:start], side[stop:]]) for side in sides.values())
        rest = replace(self, x=x, y=y, u=u)
        x, y, u = (side[start:stop] for side in sides.values())
        return rest, replace(self, x=x, y=y, u=u)
