"""What the operators of both kinds of learned model share: the fit on a trained dictionary."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support.module import evaluating, frozen
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.ridge import NormalEquations, ridge_factor
from torchdmd.operators.operator import Operator


class LatentPairs(NamedTuple):
    """States in the operator's coordinates, and their successors."""

    before: Tensor  # z, (pairs, features); or windows of it, (pairs, delays, features)
    controls: Tensor  # u, for each row of `before`
    after: Tensor  # the next z, (pairs, features)


class LearnedOperator(Operator):
    """A = R Lᵀ advances features ψ = [1, z, …, g], of which g come from a trained network.

    The ridge draws the rows for the features before g towards "no change", and not towards zero.
    A is never trained.
    """

    ridge: float
    relift: bool  # whether a forecast takes only z from each step, and lifts it again
    method = "learned"
    center = True
    rank = None

    @property
    def size(self) -> int:
        """That of ψ."""
        raise NotImplementedError

    @property
    def fitted_scale(self) -> Tensor:  # type: ignore[override]
        return self.R.new_zeros(0)

    def anchor_pairs(self, held: Tensor | None = None) -> LatentPairs:
        """A sample of the training states, and the steps that a forecast takes from them.

        `held` replaces the values of the last controls.
        """
        raise NotImplementedError

    def linearised_on(self, pairs: LatentPairs) -> Self:
        """A copy whose A is fitted to these pairs, but which steps z as this one does."""
        other = frozen(self)
        other._fit(pairs, steps_of=self.L)  # noqa: SLF001
        return other

    def check_shapes(self) -> None:
        shapes = {self.R.shape, self.S.shape, self.L.shape}
        if self.fitted and shapes != {(self.size, self.size)}:
            raise ValueError("the shapes of R, S and L do not match the dictionary")

    @property
    def _given(self) -> int:
        """How many features precede g."""
        raise NotImplementedError

    def _change(self, count: int, dtype: torch.dtype) -> Tensor:
        """The fitted map from ψ to z′ − z, where z has `count` values."""
        return (self.L - self.R)[:, 1 : 1 + count].to(dtype)

    def _lifted(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        """Blocks of ψ and the next ψ, as rows. The controls are held."""
        raise NotImplementedError

    def _fit(self, pairs: LatentPairs, steps_of: Tensor | None = None) -> None:
        """`steps_of` is an L whose steps of z are to stay."""
        given = self._given
        with evaluating(self):
            equations = NormalEquations.of_blocks(self._lifted_changes(pairs))
        change = equations.solve(self.ridge)
        eye = identity(self.size, change)
        L = change + pad(eye[:, :given], (0, self.size - given))
        if steps_of is not None:
            L[:, :given] = steps_of[:, :given]
        self._store(R=eye, S=L.mT, L=L)

        error = equations.squared_error(change)
        explained = torch.linalg.svdvals(ridge_factor(equations.gram, self.ridge).mT @ L).square()
        left_out_by_rank = pad(explained.flip(0).cumsum(0).flip(0), (0, 1))
        self._score(self.ridge, error, error + left_out_by_rank, scale=1.0, lost=0.0)

    def _lifted_changes(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        """`_lifted`, with the change in place of the next value of each feature before g."""
        for before, after in self._lifted(pairs):
            x = before.double()
            y = after.double()
            y[:, : self._given] -= x[:, : self._given]
            yield x, y


def with_held_controls(u: Tensor, held: Tensor | None) -> Tensor:
    """`held` replaces the last columns of u, (..., c)."""
    if held is None:
        return u
    return torch.cat([u[..., : -len(held)], held.to(u).expand(*u.shape[:-1], -1)], -1)
