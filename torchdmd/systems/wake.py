"""The wake of a cylinder at Reynolds number 100, by a D2Q9 lattice-Boltzmann solver."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.progress import progress

_HEIGHT, _WIDTH, _DIAMETER = 96, 208, 14  # in cells
_SPEED, _REYNOLDS = 0.1, 100
_WARM_UP, _STRIDE = 600, 40  # in lattice steps
_MOVES = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)]
_WEIGHTS = [4 / 9] + [1 / 9] * 4 + [1 / 36] * 4


class Wake(NamedTuple):
    """Time is in units of diameter / speed, so a frequency is a Strouhal number."""

    vorticity: Tensor  # (T, 32, 64), from the growth of the instability to the limit cycle
    dt: float


def simulate_wake(snapshots: int = 300) -> Wake:
    """Simulate the flow, with a progress bar."""
    steps = _WARM_UP + _STRIDE * checks.integer("snapshots", snapshots)
    memory.ensure(2**16 * snapshots, f"Simulating {snapshots:,} snapshots", "Use fewer.")
    cx, cy = torch.tensor(_MOVES, dtype=torch.float32).T
    one = torch.ones_like(cx)
    to_moments = torch.stack([one, cx, cy])
    # The equilibrium is linear in ρ, ρu, ρv, ρu², ρv², ρuv.
    terms = [one, 3 * cx, 3 * cy, 4.5 * cx**2 - 1.5, 4.5 * cy**2 - 1.5, 9 * cx * cy]
    to_equilibrium = torch.tensor(_WEIGHTS, dtype=torch.float32)[:, None] * torch.stack(terms, 1)

    y, x = torch.meshgrid(torch.arange(_HEIGHT), torch.arange(_WIDTH), indexing="ij")
    # Slightly off the lattice's axis of symmetry, which seeds the instability.
    solid = (x - 3 * _DIAMETER) ** 2 + (y - _HEIGHT / 2 + 0.3) ** 2 <= (_DIAMETER / 2) ** 2
    source = _streaming(solid)
    # Viscosity rises towards the outlet, to absorb vortices before they reflect.
    sponge = ((x.flatten() / _WIDTH - 0.85) / 0.15).clamp(min=0).float() ** 2
    rate = 1 / (0.5 + 3 * _SPEED * _DIAMETER / _REYNOLDS + 0.5 * sponge)
    inflow = to_equilibrium @ one.new_tensor([1, _SPEED, 0, _SPEED**2, 0, 0])
    f = inflow[:, None].repeat(1, solid.numel())
    moments = f.new_empty(6, solid.numel())

    fields = []
    for step in progress(range(1, steps + 1), "Simulating the wake", at_once=True):
        torch.mm(to_moments, f, out=moments[:3])
        velocity = moments[1:3] / moments[0]
        torch.mul(moments[1:3], velocity, out=moments[3:5])
        torch.mul(moments[1], velocity[1], out=moments[5])
        f = f.lerp_(to_equilibrium @ moments, rate).view(-1).index_select(0, source).view(9, -1)
        grid = f.view(9, _HEIGHT, _WIDTH)
        grid[:, :, 0] = grid[:, :, -1] = inflow[:, None]
        if step > _WARM_UP and (step - _WARM_UP) % _STRIDE == 0:
            fields.append(_vorticity(velocity.view(2, _HEIGHT, _WIDTH) * ~solid))
    return Wake(torch.stack(fields), _STRIDE * _SPEED / _DIAMETER)


def _streaming(solid: Tensor) -> Tensor:
    """Where each population comes from: its upwind cell, or its own opposite at a wall."""
    cells = torch.arange(9 * solid.numel(), dtype=torch.int32).view(9, *solid.shape)
    sources = []
    for index, (dx, dy) in enumerate(_MOVES):
        blocked = solid.roll((dy, dx), (0, 1)) | solid
        opposite = cells[_MOVES.index((-dx, -dy))]
        sources.append(torch.where(blocked, opposite, cells[index].roll((dy, dx), (0, 1))))
    return torch.stack(sources).flatten()


def _vorticity(velocity: Tensor) -> Tensor:
    """Around and behind the cylinder, on a grid half as fine."""
    u, v = velocity * (_DIAMETER / _SPEED)
    curl = torch.gradient(v, dim=1)[0] - torch.gradient(u, dim=0)[0]
    window = curl[None, _HEIGHT // 2 - 32 : _HEIGHT // 2 + 32, 2 * _DIAMETER : 2 * _DIAMETER + 128]
    return torch.nn.functional.avg_pool2d(window, 2)[0]
