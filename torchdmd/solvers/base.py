"""What a solver is, and the normal form of its result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import warn
from torchdmd._support.progress import progress
from torchdmd.linalg.cutoffs import squared_norm
from torchdmd.linalg.long import shorten
from torchdmd.linalg.pairs import Pairs

_ROWS = 256  # of a temporary


class Factors(NamedTuple):
    """A = R Lᵀ with orthonormal R, in the coordinates of the pairs."""

    R: Tensor
    L: Tensor
    start: Tensor | None = None  # the fitted first state of each trajectory, if there is one
    rest: Tensor | None = None  # the fitted equilibrium, if there is one
    generator: Tensor | None = None  # log S, if the data tells which branch it is


@dataclass(frozen=True)
class Solver:
    """A method, with its options as fields."""

    name: ClassVar[str]
    takes_ridge: ClassVar[bool] = False
    takes_times: ClassVar[bool] = False
    takes_bound: ClassVar[bool] = True
    needs_trajectories: ClassVar[bool] = False

    @property
    def takes_rank(self) -> bool:
        return True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        raise NotImplementedError

    def _check(self, option: str, check: Callable[[str, Any], Any]) -> None:
        if getattr(self, option) is not None:
            object.__setattr__(self, option, check(option, getattr(self, option)))

    def trials(self, pairs: Pairs, rank: int) -> Callable[[float], Factors]:
        """A fit for any penalty, accurate enough to choose between them."""
        return partial(self, pairs, rank)


@dataclass(frozen=True, kw_only=True)
class Iterative(Solver):
    """A method that stops at a relative `tolerance`, and warns after `max_iterations`."""

    tolerance: float = 1e-6
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        self._check("tolerance", checks.positive)
        self._check("max_iterations", checks.integer)

    def iterations(self) -> Iterator[int]:
        """Count iterations with a progress bar. Running out of them warns."""
        yield from progress(range(self.max_iterations), f"Solving ({self.name})")
        warn(
            f"method {self.name!r} did not converge in {self.max_iterations} iterations: raise "
            f"max_iterations or tolerance in torchdmd.solvers.{type(self).__name__}"
        )


def from_product(pairs: Pairs, left: Tensor, right: Tensor) -> Factors:
    """The factors of Aᵀ = left @ right, without directions that hold only rounding noise."""
    _, sigma, vh = torch.linalg.svd(shorten(pairs.x @ left) @ right, full_matrices=False)
    kept = vh[: int((sigma > pairs.y_floor).sum())].mH
    return Factors(kept.conj_physical(), left @ (right @ kept))


def least_squares(pairs: Pairs, penalty: float, rank: int | None = None) -> tuple[Tensor, Tensor]:
    """Y X⁺, with a ridge and X cut to `rank`, as Aᵀ = left @ right. `left` is orthonormal."""
    u, sigma, v = (part[..., :rank] for part in pairs.svd_of_x)
    return v, (sigma / (sigma**2 + penalty))[:, None] * (u.mH @ pairs.y)


def input_matrix(pairs: Pairs, factors: Factors) -> Tensor:
    """The best B, (p, inputs), for the given A."""
    of_x, of_y = pairs.on_inputs
    return (of_y - of_x @ factors.L @ factors.R.mT).mT


def squared_error(pairs: Pairs, factors: Factors, B: Tensor) -> Tensor:
    causes, effects = torch.cat([pairs.x @ factors.L, pairs.u], 1), torch.cat([factors.R, B], 1)
    blocks = zip(pairs.y.split(_ROWS), causes.split(_ROWS), strict=True)
    errors = [squared_norm(torch.addmm(y, rows, effects.mT, alpha=-1)) for y, rows in blocks]
    return torch.stack(errors).sum()
