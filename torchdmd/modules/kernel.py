"""`KernelDMD`: the optimal fit in a reproducing-kernel space."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.tensors import as_tensor, require_finite, to_double
from torchdmd.linalg import kernels
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.modules.dictionaries import BANDWIDTH_SAMPLE, Dictionary
from torchdmd.modules.extended import ExtendedDMD, Map


class KernelCoordinates(Dictionary):
    """Orthonormal coordinates of the span of the snapshots in the kernel's space.

    The theorem sees only inner products, so in these coordinates it is the kernel form exactly.
    """

    width: Tensor
    points: Tensor
    lower: Tensor
    _exact = ("width", "points", "lower")

    def __init__(
        self, kernel: str | kernels.Kernel, bandwidth: float | None, degree: int, most: int | None
    ) -> None:
        super().__init__()
        self.kernel, self.bandwidth, self.degree, self.most = kernel, bandwidth, degree, most
        self._declare(*self._exact)

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1]).to(torch.promote_types(x.dtype, self.points.dtype))
        values = self._matrix(flat, self.points.to(flat.dtype))
        upper = self.lower.mH.to(values.dtype)
        features = torch.linalg.solve_triangular(upper, values, upper=True, left=False)
        return features.reshape(*x.shape[:-1], len(upper))

    def _matrix(self, a: Tensor, b: Tensor) -> Tensor:
        if isinstance(self.kernel, str):
            values = kernels.evaluate(self.kernel, a, b, self.width, self.degree)
        else:
            values = as_tensor(self.kernel(a, b), "the kernel's output", a.device)
        if values.shape != (len(a), len(b)):
            raise ValueError(
                "expected the kernel to map (p, n) and (q, n) to (p, q), but it mapped "
                f"{tuple(a.shape)} and {tuple(b.shape)} to {tuple(values.shape)}"
            )
        require_finite(values, "the kernel's output")
        return values.to(torch.promote_types(values.dtype, a.dtype))

    def _span(self, points: Tensor, states: Snapshots) -> Tensor:
        """Span the given points, and return their coordinates."""
        points = to_double(points)
        width = points.real.new_tensor(self.bandwidth or 1.0)
        if self.bandwidth is None and isinstance(self.kernel, str):
            sample = to_double(states.sample(BANDWIDTH_SAMPLE))
            width = kernels.default_bandwidth(self.kernel, sample)
        self._store(width=width)
        factor, pivots = kernels.pivoted_cholesky(self._matrix, points, self.most or len(points))
        self._store(points=points[pivots], lower=factor[pivots].tril())
        return factor


class KernelDMD(ExtendedDMD):
    """Theorem 1 in a reproducing-kernel space, from kernel evaluations alone.

    Args:
        kernel: "rbf", "laplacian", "polynomial", "linear", or a positive semi-definite function
            from (p, n) and (q, n) to (p, q).
        rank: As in `LowRankDMD`, like `ridge` and `dt`.
        bandwidth: σ in exp(−‖a − b‖² / 2σ²), exp(−‖a − b‖₁ / σ) and (1 + a·b / σ²)^degree. By
            default it is twice the median distance between snapshots, or their typical norm.
        degree: The degree of the polynomial kernel.
        nystrom: Work in the span of at most this many snapshots, so that memory does not grow
            with the square of the data.

    >>> x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
    >>> dmd = KernelDMD("rbf", rank=10).fit_pairs(x, torch.sin(x))
    >>> torch.allclose(dmd(x, steps=2)[:, 1], torch.sin(torch.sin(x)), atol=1e-3)
    True
    """

    dictionary: KernelCoordinates
    _arguments = ("kernel", "rank", "ridge", "dt", "bandwidth", "degree", "nystrom")

    def __init__(
        self,
        kernel: str | kernels.Kernel = "rbf",
        rank: int | float | str | None = "auto",
        ridge: float | str = 1e-8,
        dt: float = 1.0,
        *,
        bandwidth: float | None = None,
        degree: int = 2,
        nystrom: int | None = None,
    ) -> None:
        if not callable(kernel) and kernel not in kernels.NAMES:
            raise ValueError(
                f"expected kernel to be a callable or in {kernels.NAMES}, got {kernel!r}"
            )
        if bandwidth is not None and (callable(kernel) or kernel == "linear"):
            raise ValueError("a linear or callable kernel takes no bandwidth")
        coordinates = KernelCoordinates(
            kernel,
            None if bandwidth is None else checks.positive("bandwidth", bandwidth),
            checks.integer("degree", degree),
            None if nystrom is None else checks.integer("nystrom", nystrom),
        )
        super().__init__(coordinates, rank, ridge, dt)

    kernel: Any = property(lambda self: self.dictionary.kernel)
    bandwidth: Any = property(lambda self: self.dictionary.bandwidth)
    degree: Any = property(lambda self: self.dictionary.degree)
    nystrom: Any = property(lambda self: self.dictionary.most)

    def _featurize(self, states: Snapshots) -> tuple[Map, Snapshots]:
        coordinates = copy.deepcopy(self.dictionary).to(states.device)
        count = states.rows if self.nystrom is None else min(4 * self.nystrom, states.rows)
        memory.ensure(
            8.0 * count * (4 * min(count, self.nystrom or count) + states.features),
            f"The kernel matrix of {count:,} snapshots",
            "Use the Nyström approximation with fewer points, as in nystrom=1000 (--nystrom).",
            states.device,
        )
        factor = coordinates._span(states.sample(count), states)
        if count == states.rows:
            return coordinates, states.like(factor)
        return coordinates, self._features(coordinates, states)
