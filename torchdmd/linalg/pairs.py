"""The small problem that every solver sees."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import pseudo_inverse, squared_norm
from torchdmd.linalg.gram import Panels, mirrored

_LARGE = 256
RESOLVED = 1e-11  # of ‖X‖²: the weakest direction that a Gram matrix tells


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
    blind: Tensor | None = None  # unit columns to which all those of x and y are orthogonal
    _regressions: dict[float, theorem.Regression] = field(default_factory=dict, init=False)

    @property
    def large(self) -> bool:
        """Whether full decompositions would take most of a fit's time."""
        return min(self.x.shape) > _LARGE

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The lower triangle of xᴴx, and xᴴy."""
        xx, xy = zip(*self.moments_by_fold, strict=True)
        return reduce(torch.add, xx), reduce(torch.add, xy)

    @cached_property
    def moments_by_fold(self) -> list[tuple[Tensor, Tensor]]:
        blocks = zip(self.x.split(self.folds), self.y.split(self.folds), strict=True)
        return [_moments(x, y, new=x.shape[1] // self.delays) for x, y in blocks]

    @cached_property
    def svd_of_x(self) -> tuple[Tensor, Tensor, Tensor]:
        """u, σ, v with x = u σ vᴴ, cut at the numerical rank."""
        u, sigma, vh = torch.linalg.svd(self.x, full_matrices=False)
        rank = int((sigma > self.x_floor).sum())
        return u[:, :rank], sigma[:rank], vh[:rank].mH

    def rough_svd_of_x(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same to a few digits. Large pairs take a Gram matrix, if it resolves all of x."""
        if not self.large:
            return self.svd_of_x
        is_wide = len(self.x) < self.x.shape[1]
        tall = self.x.mH if is_wide else self.x
        values, right = (part.flip(-1) for part in torch.linalg.eigh(tall.mH @ tall))
        rank = len(values) - (self.blind.shape[1] if is_wide and self.blind is not None else 0)
        if rank < 1 or values[rank - 1] <= max(RESOLVED * values.sum(), self.x_floor**2):
            return self.svd_of_x
        sigma, right = values[:rank].sqrt(), right[:, :rank]
        left = tall @ right / sigma
        return (right, sigma, left) if is_wide else (left, sigma, right)

    def leading(self, rank: int) -> tuple[Tensor, Tensor]:
        """Up to `rank` of the σ and v of `svd_of_x`, by a Gram matrix where that is accurate."""
        if rank < min(self.x.shape) and "svd_of_x" not in vars(self):
            values, vectors = torch.linalg.eigh(self.x.mH @ self.x)
            values, vectors = values.flip(0)[:rank], vectors.flip(1)[:, :rank]
            if values[-1] > max(1e-5 * values[0], self.x_floor**2):
                return values.sqrt(), vectors
        return self.svd_of_x[1][:rank], self.svd_of_x[2][:, :rank]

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
            return float(squared_norm(self.x))
        ones = self.sides[0]
        return float(
            squared_norm(torch.addmm(self.x, ones, pseudo_inverse(ones) @ self.x, alpha=-1))
        )

    @property
    def sides(self) -> tuple[Tensor, ...]:
        """The column of ones, the past inputs and the present ones. Each may be empty."""
        return self.u.tensor_split([int(self.centred), self.centred + self.past], 1)

    @cached_property
    def input_inverse(self) -> Tensor:
        return pseudo_inverse(self.u, 1e-10)

    @cached_property
    def on_inputs(self) -> tuple[Tensor, Tensor]:
        """The regressions of x and of y on u."""
        return self.input_inverse @ self.x, self.input_inverse @ self.y

    @cached_property
    def _projected(self) -> "Pairs":
        parts = zip((self.x, self.y), self.on_inputs, strict=True)
        x, y = (torch.addmm(side, self.u, weights, alpha=-1) for side, weights in parts)
        norms = torch.linalg.vector_norm(self.u, dim=0)
        return replace(
            self,
            x=x,
            y=y,
            u=self.u[:, :0],
            count=self.count - self.u.shape[1],
            centred=False,
            past=0,
            blind=self.u / (norms + (norms == 0)),
        )

    @property
    def unforced(self) -> "Pairs":
        """The pairs less all that the inputs explain. The best A for these is the best overall."""
        return self._projected if self.u.shape[1] else self

    def on_the_host(self) -> "Pairs":
        """Without the trajectories. A GPU is slower than a CPU at many small decompositions."""
        return replace(
            self,
            x=self.x.cpu(),
            y=self.y.cpu(),
            u=self.u.cpu(),
            windows=tuple(each.cpu() for each in self.windows),
            blind=None if self.blind is None else self.blind.cpu(),
            trajectories=None,
        )

    def block(self, fold: int) -> "Pairs":
        """One block of time."""
        x, y, u = (side.split(self.folds)[fold] for side in (self.x, self.y, self.u))
        return replace(self, x=x, y=y, u=u, folds=(len(x),), windows=self.windows[fold : fold + 1])

    def without(self, fold: int) -> "Pairs":
        """All other blocks of time."""
        parts = (side.split(self.folds) for side in (self.x, self.y, self.u))
        x, y, u = (torch.cat(blocks[:fold] + blocks[fold + 1 :]) for blocks in parts)
        return replace(self, x=x, y=y, u=u, folds=(len(x),))


def _moments(x: Tensor, y: Tensor, new: int) -> tuple[Tensor, Tensor]:
    """Where all but the `new` columns of y repeat columns of x, so do those of xᴴy."""
    panels = Panels(x)
    xx = panels.gram()
    if new < x.shape[1] and torch.equal(x[:, new:], y[:, :-new]):
        return xx, torch.cat([mirrored(xx)[:, new:], x.mH @ y[:, -new:]], 1)
    return xx, panels.product(Panels(y))
