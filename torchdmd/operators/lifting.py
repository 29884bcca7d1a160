"""From the small solution to a model's buffers, in the coordinates and units of the data."""

import torch
from torch import Tensor

from torchdmd.linalg import wide
from torchdmd.linalg.compress import Compressed
from torchdmd.solvers.solution import Solution
from torchdmd.stages.observed import Observed


def lifted(observed: Observed, compressed: Compressed, solution: Solution) -> dict[str, Tensor]:
    factors, mean, past = solution.factors, compressed.mean, observed.past
    R, L, S = factors.R, factors.L, factors.L.mT @ factors.R
    start = R[:, :0] if factors.start is None else factors.start.mT
    offset, lagged, B = solution.B.tensor_split([int(len(mean) > 0), (len(mean) > 0) + past], 1)
    recall, recall_rest = solution.recall.tensor_split([len(R)])
    input_mean = compressed.summary.input_mean
    if len(mean) and past:  # Measure the past inputs from the mean of the present ones.
        moved = input_mean[past:].repeat(past // observed.controls) - input_mean[:past]
        offset, input_mean = offset + lagged @ moved[:, None], input_mean[past:]
        recall_rest = torch.cat([recall_rest[:-1], recall_rest[-1:] - moved])

    # Vectors are states; covectors multiply states.
    vectors, covectors = [R, offset, lagged, B, start], [L, recall]
    if compressed.basis is not None:
        smalls = (*vectors, *(part.conj() for part in covectors))
        *vectors, L, recall = wide.lift(compressed.basis, observed.snapshots, *smalls)
        covectors = [L.conj_physical_(), recall.conj_physical_()]
    if len(mean):
        vectors[-1] = vectors[-1] + mean[:, None]
    if observed.unit is not None:
        unit = observed.unit[:, None]
        vectors, covectors = [v * unit for v in vectors], [v / unit for v in covectors]
        mean = mean * observed.unit if len(mean) else mean
    (R, offset, lagged, B, start), (L, recall) = vectors, covectors

    nothing = S.new_zeros(0)
    buffers = {"R": R, "S": S, "L": L, "B": B, "fitted_start": start.mT, "mean": mean}
    buffers |= {"offset": offset.flatten(), "input_mean": input_mean}
    buffers["_lagged"] = lagged if past else nothing
    buffers["_recall"] = torch.cat([recall, recall_rest]) if past else nothing
    buffers["_generator"] = nothing if factors.generator is None else factors.generator
    return {name: value.to(observed.snapshots.dtype) for name, value in buffers.items()}
