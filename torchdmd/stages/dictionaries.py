"""Dictionaries for `ExtendedDMD`. Each starts with the constant 1 and the state itself."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import NotFittedError
from torchdmd._support.module import Model
from torchdmd._support.tensors import Array, as_tensor, to_double
from torchdmd.linalg import kernels
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.stages.features import features_of

BANDWIDTH_SAMPLE = 512


class Dictionary(Model):
    """A map (..., n) → (..., d) that may take centres and scales from the training data."""

    comparable: ClassVar[bool] = False  # whether the sizes of its features mean something

    def _adapt(self, states: Snapshots) -> Self:
        return self

    def fit_lift(self, states: Snapshots) -> Snapshots:
        """Adapt to the states, and give their features."""
        return features_of(self._adapt(states), states)

    def invert(self, features: Tensor, n: int) -> Tensor:
        """The states of these features, by a linear map."""
        return features[..., int(getattr(self, "constant", True)) :][..., :n]

    def fit(self, states: Array) -> Self:
        """Adapt to states (..., n). `ExtendedDMD` does this itself, on a copy."""
        rows = as_tensor(states, "states").detach().flatten(0, -2)
        return self._adapt(Snapshots([rows], [len(rows)], rows.dtype, rows.device))


class Polynomial(Dictionary, name="Polynomial"):
    """All monomials up to `degree`, by rising degree: 1, x₁, x₂, x₁², x₁x₂, x₂², ...

    >>> Polynomial(degree=2)(torch.tensor([2.0, 3.0]))
    tensor([1., 2., 3., 4., 6., 9.])
    """

    _arguments = ("degree", "constant")

    def __init__(self, degree: int = 2, constant: bool = True) -> None:
        super().__init__()
        self.degree, self.constant = checks.integer("degree", degree), bool(constant)

    def _adapt(self, states: Snapshots) -> Self:
        d = self._count(states.features)
        memory.ensure(
            32.0 * d * min(d, states.rows),
            f"A polynomial dictionary of {d:,} features",
            "Lower the degree, or use KernelDMD('polynomial').",
            states.device,
        )
        return self

    def _count(self, features: int) -> int:
        """Of the monomials; or a number that is just as hopeless."""
        return min(math.comb(features + self.degree, min(self.degree, features, 64)), 10**18)

    def forward(self, x: Tensor) -> Tensor:
        n = x.shape[-1]
        if self.degree > 8:
            size = 3 * x.element_size() * x.shape[:-1].numel() * self._count(n)
            memory.ensure(size, f"A polynomial of degree {self.degree:,}", "Lower it.", x.device)
        terms = [torch.ones_like(x[..., :1]), x] if self.constant else [x]
        starts = list(range(n))  # where the monomials free of x₁, ..., xᵢ begin in the last term
        for _ in range(self.degree - 1):
            groups = [x[..., i : i + 1] * terms[-1][..., start:] for i, start in enumerate(starts)]
            widths = [group.shape[-1] for group in groups]
            starts = [sum(widths[:i]) for i in range(n)]
            terms.append(torch.cat(groups, -1))
        return torch.cat(terms, -1)


class RecentPolynomial(Dictionary, name="RecentPolynomial"):
    """1, x, and the higher monomials of only its last `count` entries: the newest of its delays.

    With a `bound`, x is first clipped to ± that, so that a re-lifted forecast cannot overflow.
    """

    _arguments = ("degree", "count", "bound")

    def __init__(self, degree: int, count: int, bound: float | None = None) -> None:
        super().__init__()
        self.bound = bound
        self.degree, self.count, self.monomials = degree, count, Polynomial(degree)

    def forward(self, x: Tensor) -> Tensor:
        if self.bound is not None:
            x = x.clamp(-self.bound, self.bound)
        terms = self.monomials(x[..., -self.count :])
        return torch.cat([terms[..., :1], x, terms[..., 1 + self.count :]], -1)


class _Random(Dictionary):
    """1, x and `count` further features that are drawn for the data."""

    width: Tensor
    points: Tensor
    _arguments = ("count", "bandwidth", "seed")

    def __init__(self, count: int = 100, bandwidth: float | None = None, seed: int = 0) -> None:
        super().__init__()
        self.count, self.seed = checks.integer("count", count), checks.integer("seed", seed, 0)
        self.bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
        self._declare("width", "points")

    def _require_room(self, features: int, rows: int, device: torch.device | None) -> None:
        size = 8.0 * self._drawn(rows) * (2 * features + 4 * min(rows, self.count))
        memory.ensure(
            size, f"A dictionary of {self.count:,} features", "Use a lower count.", device
        )

    def _drawn(self, rows: int) -> int:
        return self.count

    def _adapt(self, states: Snapshots) -> Self:
        self._require_room(states.features, states.rows, states.device)
        sample = to_double(states.sample(BANDWIDTH_SAMPLE, self.seed))
        if self.bandwidth is None:
            width = kernels.default_bandwidth("rbf", sample)
        else:
            width = sample.real.new_tensor(self.bandwidth)
        self._store(width=width.to(states.dtype.to_real()), points=self._draw(states).clone())
        return self

    def forward(self, x: Tensor) -> Tensor:
        if not self.points.numel():
            raise NotFittedError("this dictionary has seen no data yet: call its fit() first")
        return torch.cat([torch.ones_like(x[..., :1]), x, self._further(x)], -1)

    def _draw(self, states: Snapshots) -> Tensor:
        raise NotImplementedError

    def _further(self, x: Tensor) -> Tensor:
        raise NotImplementedError


class RadialBasis(_Random, name="RadialBasis"):
    """Gaussians exp(−‖x − c‖² / 2σ²) at `count` centres c drawn from the snapshots.

    The bandwidth σ defaults to twice the median distance between snapshots.
    """

    def data_rows(self) -> int:
        return len(self.points)

    def _drawn(self, rows: int) -> int:
        return min(self.count, rows)

    def _draw(self, states: Snapshots) -> Tensor:
        return states.sample(self.count, self.seed)

    def _further(self, x: Tensor) -> Tensor:
        return kernels.evaluate("rbf", x, self.points.to(x.dtype), self.width, 0)


class RandomFourier(_Random, name="RandomFourier"):
    """`count` features cos(w·x + b), whose inner product estimates the RBF kernel of bandwidth σ.

    σ defaults to twice the median distance between snapshots. The states must be real.
    """

    def __init__(self, count: int = 100, bandwidth: float | None = None, seed: int = 0) -> None:
        super().__init__(count, bandwidth, seed)
        self._require_room(1, 2, None)

    def _draw(self, states: Snapshots) -> Tensor:
        if states.dtype.is_complex:
            raise ValueError("random Fourier features need real states: use RadialBasis")
        generator = torch.Generator().manual_seed(self.seed)  # the same on every device
        points = torch.empty(self.count, states.features + 1, dtype=states.dtype, device="cpu")
        points.normal_(generator=generator)
        points[:, 0].uniform_(0, 2 * math.pi, generator=generator)
        return points.to(states.device)

    def _further(self, x: Tensor) -> Tensor:
        points = self.points.to(x.dtype)
        return math.sqrt(2 / self.count) * torch.cos(
            x @ points[:, 1:].mT / self.width + points[:, 0]
        )
