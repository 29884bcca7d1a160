"""1,024 fits of 65 × 16 at once, beside a PyDMD loop, and the cost of the backward pass."""

import numpy as np
import pydmd
import torch

from experiments import common
from experiments.peers import eigenvalue_error
from torchdmd.functional import fit


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    data = np.random.default_rng(0).standard_normal((1024, 65, 16))
    columns = np.ascontiguousarray(data.transpose(0, 2, 1))
    batch = torch.from_numpy(data).to(device).requires_grad_()

    def row(rank: int) -> list:
        def forward() -> tuple:
            return fit(batch[:, :-1], batch[:, 1:], rank)

        def both() -> tuple:
            return torch.autograd.grad(forward(), batch, upstream)

        upstream = [torch.randn_like(factor) for factor in forward()]

        jobs = {
            "pydmd": lambda: [pydmd.DMD(svd_rank=rank).fit(each) for each in columns],
            "forward": forward,
            "both": both,
        }
        times, results = common.best_times(jobs, device, rounds=15)
        theirs = pydmd.OptDMD(svd_rank=rank).fit(columns[7]).eigs
        ours = torch.linalg.eigvals(results["forward"][1][7]).numpy(force=True)
        if eigenvalue_error(ours, theirs) > 1e-9:
            raise AssertionError("the batched fit differs from PyDMD's OptDMD")
        return [
            rank,
            times["forward"],
            times["pydmd"] / times["forward"],
            times["both"] / times["forward"],
        ]

    common.show(
        ["rank", "seconds", "× PyDMD loop", "forward and backward, × forward"], map(row, (4, 8, 16))
    )


if __name__ == "__main__":
    main()
