"""What the state tells of the inputs."""

import torch
from torch import Tensor

from torchdmd._support.errors import warn
from torchdmd.linalg.cutoffs import energy, pseudo_inverse, reciprocal
from torchdmd.linalg.pairs import Pairs

_LEAST_SHARE = 1e-2


def recall(pairs: Pairs) -> Tensor:
    """The least-squares map from [x, the present inputs, 1] to the past inputs."""
    ones, past, present = pairs.sides
    if not pairs.past:
        return pairs.x.new_zeros(pairs.x.shape[1] + present.shape[1] + 1, 0)
    u, sigma, v = pairs.svd_of_x
    weights = pseudo_inverse(torch.cat([u, present, ones], 1), 1e-10) @ past
    weights = torch.cat([(v / sigma) @ weights[: len(sigma)], weights[len(sigma) :]])
    return torch.nn.functional.pad(weights, (0, 0, 0, 1 - pairs.centred))


def warn_of_feedback(pairs: Pairs, rank: int) -> None:
    """Warn if a combination of the inputs has no more variation of its own than the noise has."""
    ones, _, present = pairs.sides
    if not present.shape[1]:
        return
    norms = torch.linalg.vector_norm(present, dim=0)
    present, x = (v - ones @ (pseudo_inverse(ones) @ v) for v in (present, pairs.x))
    u, sigma, _ = torch.linalg.svd(present * reciprocal(norms, norms > 0), full_matrices=False)
    inputs = u[:, sigma > 1e-6]
    u, sigma, _ = torch.linalg.svd(x, full_matrices=False)
    q = int((sigma > pairs.x_floor).sum())
    # With about as many directions as pairs, the state explains anything.
    span = u[:, : q if pairs.count > 2 * q else min(q, rank, int(pairs.count) // 2)]
    if not inputs.shape[1]:
        return
    own = float(torch.linalg.svdvals(inputs - span @ (span.mH @ inputs))[-1]) ** 2
    free = pairs.unforced
    fit = free.regression(0.0)
    noise = pairs.delays * float(energy(free.y - fit.H[0] @ fit.Z[0]) / energy(x).clamp(min=1e-300))
    if own < min(_LEAST_SHARE, max(10 * noise, 1e4 * pairs.x_floor**2 / float(energy(pairs.x)))):
        warn(
            f"the inputs follow from the state (all but {own:.1g} of their energy), as under "
            "feedback, so A and B cannot be told apart. Add an independent excitation to the "
            "inputs, or fit without them to get the closed loop"
        )
