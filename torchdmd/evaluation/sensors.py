"""Where to measure a field."""

import torch

from torchdmd._support import checks
from torchdmd._support.tensors import Trajectories, as_tensor, fitting, to_double
from torchdmd.linalg import pod
from torchdmd.linalg.cutoffs import energy
from torchdmd.stages.trajectories import from_trajectories


def place_sensors(trajectories: Trajectories, count: int) -> list[int]:
    """The `count` columns that best determine the leading POD modes, most telling first.

    They are the pivots of a QR factorisation of those modes (Manohar, Brunton, Kutz and Brunton).
    Where there are more sensors than modes, the search starts again among the other columns.

    Args:
        trajectories: As in `LowRankDMD.fit`; (N, T, *shape); or a recording.
        count: How many.

    >>> x = torch.randn(50, 1) * torch.tensor([0.1, 0.2, 3.0, 0.4])
    >>> place_sensors(x, 1)
    [2]
    """
    data = getattr(trajectories, "trajectories", trajectories)
    if len(getattr(data, "shape", ())) > 3:
        data = as_tensor(data, "the snapshots").flatten(2)
    states = from_trajectories(data, torch.device("cpu"), by_stamps=False)
    if checks.integer("count", count) > states.features:
        raise ValueError(f"expected at most {states.features} sensors, one a feature; got {count}")
    chosen: list[int] = []
    with fitting(states.device):
        modes = to_double(pod.decompose(states, count).basis)
        for place in range(count):
            if place % modes.shape[1] == 0:
                rest = modes.clone()
            sizes = energy(rest, 1)
            sizes[chosen] = -1
            chosen.append(int(sizes.argmax()))
            pivot = rest[chosen[-1]] / sizes[chosen[-1]].clamp(min=1e-300).sqrt()
            rest = rest - (rest @ pivot.conj())[:, None] * pivot
    return chosen
