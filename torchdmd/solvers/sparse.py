"""Sparsity-promoting DMD (Jovanović, Schmid and Nichols)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd.linalg.cutoffs import reciprocal
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import modal
from torchdmd.solvers.admm import admm
from torchdmd.solvers.base import Factors, Iterative, least_squares

_BISECTIONS = 24


@dataclass(frozen=True)
class Sparse(Iterative):
    """Choose modes of projected DMD by minimising ‖X − Σᵢ bᵢ φᵢ λᵢᵗ‖² + gamma · Σᵢ |bᵢ|.

    The amplitudes b of the chosen modes are then polished by plain least squares, and give
    `fitted_start`. With several trajectories, |bᵢ| is the norm over all of them.

    Args:
        gamma: In units of the data. By default it is searched, to keep at most `rank` modes.
        candidates: The rank of the DMD that proposes the modes; by default, that of X.
    """

    name = "sparse"
    needs_trajectories = True
    gamma: float | None = None
    candidates: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("gamma", checks.non_negative)
        self._check("candidates", checks.integer)

    @property
    def takes_rank(self) -> bool:
        return self.gamma is None

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        v, right = least_squares(pairs, 0.0, self.candidates)
        values, modes, _ = modal.eigenpairs(v, right @ v @ v.mH)
        problem = _Amplitudes(values, modes, [x[:-1] for x in modal.trajectories_of(pairs)], pairs)
        if self.gamma is not None:
            keep = problem.support(self.gamma / pairs.scale, self)
        else:
            keep = self._search(problem, rank)
        factors = modal.from_modes(pairs, values[keep], modes[:, keep])
        return factors._replace(
            start=modal.in_kind(problem.polish(keep) @ modes[:, keep].mT, pairs)
        )

    def _search(self, problem: "_Amplitudes", rank: int) -> Tensor:
        """Bisect log gamma for the most modes within the bound."""
        best = problem.weights > 0
        if len(best) <= rank:
            return best
        best = ~best
        low, high = 1e-12 * float(problem.entry.median()), float(problem.entry.max())
        for _ in range(_BISECTIONS):
            gamma = low**0.5 * high**0.5
            keep = problem.support(gamma, self)
            if keep.sum() > rank:
                low = gamma
            else:
                high, best = gamma, keep if keep.sum() >= best.sum() else best
            if best.sum() == rank or high < 1.01 * low:
                break
        return best


class _Amplitudes:
    """The quadratic cᴴ P c − 2 Re qᴴ c of each trajectory, in amplitudes c scaled so that P has a
    unit diagonal. That scaling keeps ADMM quick and growing modes finite; `weights` undoes it."""

    def __init__(self, values: Tensor, modes: Tensor, data: list[Tensor], pairs: Pairs) -> None:
        size = 64 * len(data) * len(values) ** 2
        memory.ensure(size, "Method 'sparse'", "Give it fewer candidates.", modes.device)
        longest = max(modal.step_times(pairs, data), key=len)
        powers, anchors = modal.exponentials(values.log(), longest)
        norms = torch.linalg.vector_norm(powers, dim=0)
        powers = powers / norms
        self.to_start = torch.exp(-values.log() * anchors) / norms
        self.weights = self.to_start.abs().clamp(min=1e-150)
        overlap = modes.mH @ modes
        self.P = torch.stack([overlap * (powers[: len(x)].mH @ powers[: len(x)]) for x in data])
        self.q = torch.stack(
            [(powers[: len(x)].conj() * (x.to(modes.dtype) @ modes.conj())).sum(0) for x in data]
        )
        self.partner = modal.partners(values, not pairs.x.is_complex())
        self.entry = 2 * self.q.norm(dim=0) / self.weights  # the gamma at which each, alone, enters
        self._values, self._vectors = torch.linalg.eigh(self.P)

    def support(self, gamma: float, solver: Iterative) -> Tensor:
        amplitudes = self.solve(gamma, solver)
        keep = (amplitudes != 0).any(0)
        return keep | keep[self.partner]

    def solve(self, gamma: float, solver: Iterative) -> Tensor:
        def fit(target: Tensor, rho: float) -> Tensor:
            along = self._vectors.mH @ (2 * self.q + rho * target)[..., None]
            return (self._vectors @ (along / (2 * self._values[..., None] + rho)))[..., 0]

        def shrink(target: Tensor, rho: float) -> Tensor:
            sizes = torch.linalg.vector_norm(target, dim=0)
            rest = sizes - gamma * self.weights / rho
            return target * rest * reciprocal(sizes, rest > 0)

        start = torch.zeros_like(self.q)
        return admm(fit, shrink, start, 1.0, solver.tolerance, solver.iterations())

    def polish(self, keep: Tensor) -> Tensor:
        """The least-squares amplitudes of the kept modes at the first snapshot, (N, kept)."""
        inverse = torch.linalg.pinv(self.P[:, keep][:, :, keep], hermitian=True)
        return (inverse @ self.q[:, keep, None])[..., 0] * self.to_start[keep]
