"""`KernelDMD`: the optimal fit in a reproducing-kernel space."""

from typing import Any

from torchdmd._support import checks
from torchdmd.linalg import kernels
from torchdmd.models.extended import SHARED, ExtendedDMD
from torchdmd.stages.kernels import KernelCoordinates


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
        delays: As in `ExtendedDMD`, like `relift`, `scale` and `max_radius`.

    >>> import torch
    >>> x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
    >>> dmd = KernelDMD("rbf", rank=10).fit_pairs(x, torch.sin(x))
    >>> torch.allclose(dmd(x, steps=2)[:, 1], torch.sin(torch.sin(x)), atol=1e-3)
    True
    """

    dictionary: KernelCoordinates
    _arguments = ("kernel", "rank", "ridge", "dt", "bandwidth", "degree", "nystrom", *SHARED)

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
        delays: int = 1,
        relift: bool = False,
        scale: Any = None,
        max_radius: float | None = None,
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
        shared: Any = dict(zip(SHARED, (delays, relift, scale, max_radius), strict=True))
        super().__init__(coordinates, rank, ridge, dt, **shared)

    kernel: Any = property(lambda self: self.dictionary.kernel)
    bandwidth: Any = property(lambda self: self.dictionary.bandwidth)
    degree: Any = property(lambda self: self.dictionary.degree)
    nystrom: Any = property(lambda self: self.dictionary.most)
