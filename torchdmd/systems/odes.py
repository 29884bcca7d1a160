"""Small nonlinear systems from the Koopman literature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdmd._support import checks, memory

_LONGEST_SUBSTEP = 0.005


@dataclass(frozen=True)
class System:
    """An ODE with its range of initial states, its sampling, and any rates known exactly.

    >>> SYSTEMS["pendulum"].simulate(8).shape
    torch.Size([8, 31, 2])
    """

    velocity: Callable[..., tuple[Tensor, ...]]
    initial: Callable[[Tensor], Tensor]  # from points uniform in [−1, 1]²; it may reject some
    dt: float
    steps: int
    rates: tuple[complex, ...] = ()
    force: float = 0.0  # If not zero, a last column holds random inputs up to this size.

    def simulate(self, count: int, seed: int = 0) -> Tensor:
        """`count` trajectories, (count, steps + 1, n), in double precision by Runge–Kutta."""
        size = 100 * checks.integer("count", count) * (self.steps + 1)
        memory.ensure(size, f"Simulating {count:,} trajectories", "Use a lower count.")
        generator = torch.Generator().manual_seed(seed)
        square = 2 * torch.rand(2 * count + 64, 2, dtype=torch.float64, generator=generator) - 1
        x = self.initial(square)[:count].T
        substeps = math.ceil(self.dt / _LONGEST_SUBSTEP)
        h = self.dt / substeps

        shape = (self.steps + 1, int(self.force != 0), count)
        inputs = self.force * (2 * torch.rand(shape, dtype=x.dtype, generator=generator) - 1)

        def f(x: Tensor, u: Tensor) -> Tensor:
            return torch.stack(self.velocity(*x, *u))

        states = [x]
        for u in inputs[:-1]:
            for _ in range(substeps):
                k1 = f(x, u)
                k2 = f(x + h / 2 * k1, u)
                k3 = f(x + h / 2 * k2, u)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))
            states.append(x)
        return torch.cat([torch.stack(states), inputs], 1).permute(2, 0, 1).contiguous()


def _swinging(square: Tensor) -> Tensor:
    x = square * square.new_tensor([3.1, 2.0])
    return x[x[:, 1] ** 2 / 2 - x[:, 0].cos() <= 0.99]


def _on_paraboloid(square: Tensor) -> Tensor:
    radius, angle = 0.55 * (square[:, 0] + 1), math.pi * square[:, 1]
    return torch.stack([radius * angle.cos(), radius * angle.sin(), radius**2], 1)


def _mean_field(x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    return 0.1 * x - y - 0.1 * x * z, x + 0.1 * y - 0.1 * y * z, -10 * (z - x**2 - y**2)


SYSTEMS = {
    "slow_manifold": System(
        lambda a, b: (-0.05 * a, a**2 - b), lambda s: 0.5 * s, 0.02, 50, (-0.05, -0.1, -1.0)
    ),
    "pendulum": System(lambda x, v: (v, -x.sin()), _swinging, 0.02, 30),
    "mean_field": System(_mean_field, _on_paraboloid, 0.05, 30),
    "duffing": System(lambda x, v: (v, -0.5 * v + x - x**3), lambda s: 2 * s, 0.25, 10),
    "van_der_pol": System(lambda x, v: (v, (1 - x**2) * v - x), lambda s: 3 * s, 0.1, 50),
    "forced_pendulum": System(
        lambda x, v, u: (v, -0.2 * v - x.sin() + u), _swinging, 0.1, 60, force=1.0
    ),
}
