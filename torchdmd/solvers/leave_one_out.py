"""Choose how to interpolate a family of models."""

from itertools import product

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import interpolation
from torchdmd.linalg.cutoffs import energy, squared_norm
from torchdmd.linalg.recursion import unroll
from torchdmd.solvers import families

_ORDERS = (0, 1, 2, 5)


def _without_each(points: Tensor, order: int, strict: bool) -> Tensor:
    """Row i has the weights that give point i from the others.

    On a grid, other runs share each of its values, and so test no interpolation. If `strict`, those
    that share one are left out too.
    """
    (count, axes), rows = points.shape, points.tolist()
    weights = points.new_zeros(count, count)
    for out, row in enumerate(rows):
        others, axis = [run for run in range(count) if run != out], out % axes
        apart = [run for run in others if rows[run][axis] != row[axis]]
        others = apart if strict and len({rows[run][axis] for run in apart}) > 1 else others
        weights[out, others] = interpolation.weights(points[others], points[out, None], order)[0]
    return weights


def best(
    options: list[families.Family], points: Tensor, runs: list[Tensor], R: Tensor, rests: Tensor
) -> tuple[families.Family, int, Tensor]:
    """The family and the order that best forecast each run from its start and the other runs."""
    steps = max(map(len, runs)) - 1
    starts = to_double(torch.stack([run[0] for run in runs]))

    def forecast(family: families.Family, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Φ, the coefficients at each step, and the equilibrium, for each run."""
        shapes, operators = family.blend(weights)
        rest = weights.to(rests.dtype) @ rests
        seen = shapes.mH @ (starts - rest).to(shapes.dtype)[..., None]
        first = operators @ torch.linalg.pinv(shapes.mH @ shapes, hermitian=True) @ seen
        return shapes, unroll(operators, first[..., 0], steps), rest

    # Candidates are compared on each run's own coordinates, which are few.
    own = [
        (to_double(run[1:]) - rest) @ basis.conj()
        for run, rest, basis in zip(runs, rests, R, strict=True)
    ]
    truth = torch.nn.utils.rnn.pad_sequence(own, batch_first=True)
    truth = torch.nn.functional.pad(truth, (0, 1), value=1.0)
    valid = torch.tensor(
        [[step < len(rows) for step in range(steps)] for rows in own], device=R.device
    )
    candidates, scores = list(product(options, range(len(_ORDERS)))), []
    on_grid = any(len(set(column)) < len(column) for column in points.mT.tolist())
    kinds = (False, True) if on_grid else (False,)
    trials = [[_without_each(points, order, strict) for strict in kinds] for order in _ORDERS]
    for (family, index), kind in product(candidates, range(len(kinds))):
        shapes, latent, rest = forecast(family, trials[index][kind])
        both = torch.cat([shapes, R, (rests - rest)[..., None]], 2)
        mixed = torch.cat([latent, -truth], 2)
        misses = ((mixed.conj() @ (both.mH @ both)) * mixed).real.sum(2).abs()
        shares = torch.where(valid, misses, 0).sum(1) / energy(truth[..., :-1])
        scores.append((shares + 1e-12).log().nan_to_num(1e3, 1e3).mean())
    family, index = candidates[int(torch.stack(scores).view(-1, len(kinds)).sum(1).argmin())]
    errors, weights = [], trials[index][0]
    for run, shapes, latent, rest in zip(runs, *forecast(family, weights), strict=True):
        latent = latent[: len(run) - 1]
        if shapes.is_complex() and not run.is_complex():
            latent, shapes = (
                torch.cat([latent.real, -latent.imag], 1),
                torch.cat([shapes.real, shapes.imag], 1),
            )
        miss = (to_double(run[1:]) - rest).addmm_(latent, shapes.mT, alpha=-1)
        errors.append((squared_norm(miss) / squared_norm(to_double(run[1:]))).sqrt())
    return family, _ORDERS[index], torch.stack(errors).nan_to_num(torch.inf, torch.inf)
