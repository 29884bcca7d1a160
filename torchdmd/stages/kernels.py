"""A kernel as a dictionary."""

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.tensors import as_tensor, require_finite, times, to_double
from torchdmd.linalg import kernels
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.stages.dictionaries import BANDWIDTH_SAMPLE, Dictionary
from torchdmd.stages.features import features_of

_FEW_POINTS = 400


class KernelCoordinates(Dictionary, name="KernelCoordinates"):
    """Orthonormal coordinates of the span of the snapshots in the kernel's space.

    The theorem sees only inner products, so in these coordinates it is the kernel form exactly.
    """

    width: Tensor
    points: Tensor
    lower: Tensor
    _arguments = ("kernel", "bandwidth", "degree", "most")
    _exact = ("width", "points", "lower")
    comparable = True

    def __init__(
        self, kernel: str | kernels.Kernel, bandwidth: float | None, degree: int, most: int | None
    ) -> None:
        super().__init__()
        self.kernel, self.bandwidth, self.degree, self.most = kernel, bandwidth, degree, most
        self._declare(*self._exact)

    def data_rows(self) -> int:
        return len(self.points)

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1]).to(torch.promote_types(x.dtype, self.points.dtype))
        values = self._matrix(flat, self.points.to(flat.dtype))
        upper = self.lower.mH.to(values.dtype)
        features = torch.linalg.solve_triangular(upper, values, upper=True, left=False)
        return features.reshape(*x.shape[:-1], len(upper))

    def invert(self, features: Tensor, n: int) -> Tensor:
        """Interpolate the spanning points."""
        dtype = torch.promote_types(self.lower.dtype, self.points.dtype)
        lower, points = self.lower.to(dtype), self.points.to(dtype)
        return times(features, torch.linalg.solve_triangular(lower, points, upper=False))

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
        return values.to(torch.promote_types(values.dtype, a.dtype))

    def _finite_matrix(self, a: Tensor, b: Tensor) -> Tensor:
        values = self._matrix(a, b)
        require_finite(values, "the kernel's output")
        return values

    def fit_lift(self, states: Snapshots) -> Snapshots:
        count = states.rows if self.most is None else min(4 * self.most, states.rows)
        memory.ensure(
            8.0 * count * (4 * min(count, self.most or count) + states.features),
            f"The kernel matrix of {count:,} snapshots",
            "Use the Nyström approximation with fewer points, as in nystrom=1000 (--nystrom).",
            states.device,
        )
        factor = self._span(states.sample(count), states)
        return states.like(factor) if count == states.rows else features_of(self, states)

    def _span(self, points: Tensor, states: Snapshots) -> Tensor:
        """Span the given points, and return their coordinates."""
        points = to_double(points)
        width = points.real.new_tensor(self.bandwidth or 1.0)
        if self.bandwidth is None and isinstance(self.kernel, str):
            sample = to_double(states.sample(BANDWIDTH_SAMPLE))
            width = kernels.default_bandwidth(self.kernel, sample)
        self._store(width=width)
        most = self.most or len(points)
        if most >= len(points) > _FEW_POINTS:
            lower = kernels.full_cholesky(self._finite_matrix, points)
            if lower is not None:
                self._store(points=points.clone(), lower=lower)
                return lower
        factor, pivots = kernels.pivoted_cholesky(self._finite_matrix, points, most)
        self._store(points=points[pivots], lower=factor[pivots].tril())
        return factor
