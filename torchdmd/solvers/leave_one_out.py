"""Choose how to interpolate a family of models."""

import random
from itertools import product

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import interpolation
from torchdmd.linalg.cutoffs import energy, squared_norm
from torchdmd.linalg.recursion import unroll
from torchdmd.solvers import families

_ORDERS = (0, 1, 2, 5)
_FEATURES = 1024
_NEIGHBOURS = (
    40  # A run is forecast from so many others, so that the cost grows only with the runs.
)


def _without_each(points: Tensor, order: int, strict: bool) -> Tensor:
    """Row i has the weights that give point i from the others.

    On a grid, other runs share each of its values, and so test no interpolation. If `strict`, those
    that share one are left out too.
    """
    (count, axes), rows = points.shape, points.tolist()
    weights, nearest = (
        points.new_zeros(count, count),
        torch.cdist(points, points).argsort().tolist(),
    )
    for out, row in enumerate(rows):
        others, axis = [run for run in nearest[out] if run != out], out % axes
        apart = [run for run in others if rows[run][axis] != row[axis]]
        others = apart if strict and len({rows[run][axis] for run in apart}) > 1 else others
        others = sorted(others[:_NEIGHBOURS])
        weights[out, others] = interpolation.weights(points[others], points[out, None], order)[0]
    return weights


def _forecast(
    family: families.Family, weights: Tensor, starts: Tensor, rests: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Φ, the coefficients at each step, and the equilibrium, for each run."""
    shapes, operators = family.blend(weights)
    rest = weights.to(rests.dtype) @ rests
    seen = shapes.mH @ (starts - rest).to(shapes.dtype)[..., None]
    first = operators @ torch.linalg.pinv(shapes.mH @ shapes, hermitian=True) @ seen
    return shapes, unroll(operators, first[..., 0], steps), rest


def best(
    options: list[families.Family], points: Tensor, runs: list[Tensor], R: Tensor, rests: Tensor
) -> tuple[families.Family, int]:
    """The family and the order that best forecast each run from its start and the other runs.

    They are compared on each run's own coordinates, which are few, and on a sample of the features.
    """
    steps, n = max(map(len, runs)) - 1, R.shape[1]
    own = [
        (basis.mH @ to_double(run[1:]).mT).mT - rest @ basis.conj()
        for run, rest, basis in zip(runs, rests, R, strict=True)
    ]
    truth = torch.nn.utils.rnn.pad_sequence(own, batch_first=True)
    truth = torch.nn.functional.pad(truth, (0, 1), value=1.0)
    valid = (
        torch.arange(steps, device=R.device)
        < torch.tensor([*map(len, own)], device=R.device)[:, None]
    )
    cells = torch.tensor(random.Random(0).sample(range(n), min(n, _FEATURES)), device=R.device)
    starts, R, rests = (
        to_double(torch.stack([run[0, cells] for run in runs])),
        R[:, cells],
        rests[:, cells],
    )
    on_grid = any(len(set(column)) < len(column) for column in points.mT.tolist())
    kinds = (False, True) if on_grid else (False,)
    trials = [_without_each(points, order, strict) for order in _ORDERS for strict in kinds]
    scores = []
    for family, weights in product(
        [f._replace(shapes=f.shapes[:, cells]) for f in options], trials
    ):
        shapes, latent, rest = _forecast(family, weights, starts, rests, steps)
        both = torch.cat([shapes, R, (rests - rest)[..., None]], 2)
        mixed = torch.cat([latent, -truth], 2)
        misses = ((mixed.conj() @ (both.mH @ both)) * mixed).real.sum(2).abs()
        shares = torch.where(valid, misses, 0).sum(1) / energy(truth[..., :-1])
        scores.append((shares + 1e-12).log().nan_to_num(1e3, 1e3).mean())
    choice = int(torch.stack(scores).view(-1, len(kinds)).sum(1).argmin())
    return options[choice // len(_ORDERS)], _ORDERS[choice % len(_ORDERS)]


def errors(
    family: families.Family, order: int, points: Tensor, runs: list[Tensor], rests: Tensor
) -> Tensor:
    """The relative error of each run's forecast from its start and the other runs."""
    starts, weights = (
        to_double(torch.stack([run[0] for run in runs])),
        _without_each(points, order, False),
    )
    found = []
    for run, shapes, latent, rest in zip(
        runs, *_forecast(family, weights, starts, rests, max(map(len, runs)) - 1), strict=True
    ):
        latent, truth = latent[: len(run) - 1], to_double(run[1:])
        if shapes.is_complex() and not run.is_complex():
            latent, shapes = (
                torch.cat([latent.real, -latent.imag], 1),
                torch.cat([shapes.real, shapes.imag], 1),
            )
        found.append(
            (
                squared_norm((truth - rest).addmm_(latent, shapes.mT, alpha=-1))
                / squared_norm(truth)
            ).sqrt()
        )
    return torch.stack(found).nan_to_num(torch.inf, torch.inf)
