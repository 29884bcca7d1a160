"""Count wrong and non-finite gradients at near-ties, ours beside plain autograd through `svd`."""

from collections import Counter

import torch

from experiments import common
from torchdmd.functional import fit

GAPS = (0.0, 1e-15, 1e-13, 1e-10, 1e-6)
RANK, STEP = 3, 1e-6


def ours(x, y):
    R, _, L = fit(x, y, RANK)
    return R @ L.mT


def plain(x, y):
    """The paper's Algorithm 1."""
    u, sigma, vh = torch.linalg.svd(x.mT, full_matrices=False)
    kept = torch.linalg.svd(y.mT @ vh.mH @ vh, full_matrices=False).U[:, :RANK]
    return kept @ kept.mH @ y.mT @ vh.mH / sigma @ u.mH


def case(index: int) -> tuple[torch.Tensor, ...]:
    """Singular values of X and of Z that nearly tie, on both sides of a clear cut."""
    gap, (m, n) = GAPS[index % 5], [(5, 5), (9, 5), (5, 9)][index % 3]
    rotated = index % 11 > 0  # The rest are diagonal, where ties are exact.

    def frame(size: int) -> torch.Tensor:
        eye = torch.eye(size, 5, dtype=torch.float64)
        return torch.linalg.qr(torch.randn_like(eye)).Q if rotated else eye

    time = frame(m)
    x = time * time.new_tensor([2, 1.5, 1 + gap, 1, 0.5]) @ frame(n).T
    y = time @ frame(5) * time.new_tensor([2 + gap, 2, 1, 0.3 + gap, 0.3]) @ frame(n).T
    return x, y, torch.randn(n, n, dtype=torch.float64)


def verdicts(index: int) -> list[str]:
    x, y, weights = case(index)
    dx, dy = torch.randn_like(x), torch.randn_like(y)
    # The reference is a central difference of the plain formula, whose values are reliable.
    ahead, behind = ((plain(x + s * dx, y + s * dy) * weights).sum() for s in (STEP, -STEP))
    expected = (ahead - behind) / (2 * STEP)
    results = []
    for operator in (ours, plain):
        inputs = x.clone().requires_grad_(), y.clone().requires_grad_()
        gx, gy = torch.autograd.grad((operator(*inputs) * weights).sum(), inputs)
        slope = (gx * dx).sum() + (gy * dy).sum()
        right = (slope - expected).abs() < 1e-5 * (1 + expected.abs())
        results.append("right" if right else "wrong" if slope.isfinite() else "non-finite")
    return results


def main() -> None:
    common.parser(__doc__).parse_args()
    torch.manual_seed(0)
    counts = [Counter(column) for column in zip(*map(verdicts, range(1000)), strict=True)]
    kinds = ("right", "wrong", "non-finite")
    names = ("torchdmd", "autograd through `svd`")
    common.show(
        ["", *kinds], ([n, *(c[k] for k in kinds)] for n, c in zip(names, counts, strict=True))
    )


if __name__ == "__main__":
    main()
