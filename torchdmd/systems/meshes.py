"""Fields on triangle meshes around a hole. With `vary`, each run has its own hole and mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from torchdmd._support.progress import progress
from torchdmd.places.mesh import Mesh
from torchdmd.systems.triangles import Elements, Plate

INSIDE, WALL, INLET, OUTLET = range(4)  # the kinds of node
_CHANNEL = np.array([1.6, 0.41])
_WAVES = 24  # in a random start

Random = np.random.Generator


class OnMeshes(NamedTuple):
    runs: list[np.ndarray]  # each (T, variables, nodes)
    meshes: list[Mesh]


def spirals(count: int = 20, length: int = 60, seed: int = 0, vary: bool = True) -> OnMeshes:
    """The complex Ginzburg–Landau equation within closed walls: its real and imaginary parts."""
    dt, diffusion, substeps, settling = 0.025, 1e-3, 20, 10

    def run(mesh: Mesh, random: Random) -> list[Any]:
        mass, stiffness, _ = Elements.of(mesh.points, *mesh.cells)
        diffused = _solver((sparse.diags_array(mass) + dt * diffusion * stiffness).astype(complex))
        z = _random_waves(mesh, 8, random) + 1j * _random_waves(mesh, 8, random)
        frames = []
        for step in range(substeps * (settling + length)):
            z = diffused(mass * (z + dt * z * (1 - (1 + 1j) * abs(z) ** 2)))
            if step % substeps == 0:
                frames.append([z.real, z.imag])
        return frames[settling:]

    return _simulated(_square, run, count, seed, vary)


def waves(count: int = 20, length: int = 60, seed: int = 0, vary: bool = True) -> OnMeshes:
    """A membrane with free edges, on cubic springs: its height and the rate of that."""
    dt, damping, springs, substeps = 0.002, 1e-3, 100, 10

    def run(mesh: Mesh, random: Random) -> list[Any]:
        mass, stiffness, _ = Elements.of(mesh.points, *mesh.cells)
        height, rate, frames = _random_waves(mesh, 9, random), np.zeros(len(mass)), []
        for _ in range(length):
            frames.append([height, rate])
            for _ in range(substeps):
                tension = stiffness @ (height + damping * rate) / mass
                rate = rate - dt * (tension + springs * height**3)
                height = height + dt * rate
        return frames

    return _simulated(_square, run, count, seed, vary)


def channel(count: int = 20, length: int = 120, seed: int = 0, vary: bool = True) -> OnMeshes:
    """Flow past a cylinder, by a projection method: both velocities. Each inflow differs."""
    dt, viscosity, substeps, settling = 1e-3, 1e-3, 20, 25

    def run(mesh: Mesh, random: Random) -> list[Any]:
        mass, stiffness, divergence = Elements.of(mesh.points, *mesh.cells)
        along, across = (sparse.diags_array(1 / mass) @ each for each in divergence)
        kinds = np.asarray(mesh.kinds)
        is_given, is_outlet = np.isin(kinds, [WALL, INLET]), kinds == OUTLET
        diffused = _solver(sparse.diags_array(mass) + dt * viscosity * stiffness, is_given)
        pressure_of = _solver(stiffness, is_outlet)
        height = mesh.points[:, 1] / _CHANNEL[1]
        u = np.outer(random.uniform(1, 2) * 4 * height * (1 - height), [1, 0])
        given = (u * (kinds == INLET)[:, None])[is_given]
        earlier, frames = 0 * u, []
        for step in range(substeps * (settling + length)):
            x, y = u[:, :1], u[:, 1:]
            advection = (
                x * (along @ u) + y * (across @ u) + along @ (x * u) + across @ (y * u)
            ) / 2
            loads = mass[:, None] * (u - dt * (3 * advection - earlier) / 2)
            loads[is_given] = given
            u, earlier = diffused(loads), advection
            sources = divergence[0] @ u[:, 0] + divergence[1] @ u[:, 1]
            pressure = pressure_of(np.where(is_outlet, 0, -sources))
            u -= np.c_[along @ pressure, across @ pressure]
            u[is_given] = given
            if step % substeps == 0:
                frames.append(u.T)
        return frames[settling:]

    return _simulated(_channel, run, count, seed, vary)


def _simulated(
    mesh_of: Callable[[Random], Mesh],
    run: Callable[[Mesh, Random], list[Any]],
    count: int,
    seed: int,
    vary: bool,
) -> OnMeshes:
    random, found = np.random.default_rng(seed), OnMeshes([], [])
    for number in progress(range(count), "Simulating"):
        found.meshes.append(mesh_of(random) if vary or not number else found.meshes[0])
        found.runs.append(np.array(run(found.meshes[-1], random), np.float32))
    return found


def _square(random: Random) -> Mesh:
    plate = Plate(
        np.ones(2), random.uniform(0.35, 0.65, 2), random.uniform(0.08, 0.2), 0.014, 0.028
    )
    points, triangles, is_wall = plate.meshed(random)
    return Mesh(points, triangles, np.where(is_wall, WALL, INSIDE))


def _channel(random: Random) -> Mesh:
    centre, radius = random.uniform((0.2, 0.15), (0.45, 0.26)), random.uniform(0.035, 0.07)
    points, triangles, is_wall = Plate(_CHANNEL, centre, radius, 0.008, 0.021).meshed(random)
    x, y = points.T
    is_open = (y > 0) & (y < _CHANNEL[1])
    ends = [is_open & (x == 0), is_open & (x == _CHANNEL[0]), is_wall]
    return Mesh(points, triangles, np.select(ends, [INLET, OUTLET, WALL], INSIDE))


def _random_waves(mesh: Mesh, wavenumber: float, random: Random) -> np.ndarray:
    """Of unit variance."""
    phases = mesh.points @ random.normal(0, wavenumber, (2, _WAVES))
    return np.cos(phases + random.uniform(0, 2 * np.pi, _WAVES)).sum(1) * np.sqrt(2 / _WAVES)


def _solver(matrix: Any, is_given: Any = None) -> Callable[[np.ndarray], np.ndarray]:
    """Where a value `is_given`, the solution takes it from the right-hand side."""
    if is_given is not None:
        given = sparse.diags_array(is_given.astype(float))
        matrix = matrix - given @ matrix + given
    return splu(matrix.tocsc()).solve
