"""The peak memory of `learn` on one mesh of about 200,000 nodes in space, with its data.

Six runs of 16 rows hold three variables, which drift and fade as sums of waves.
"""

import resource
import warnings
from itertools import permutations

import numpy as np

import torchdmd
from experiments import common


def jittered_tetrahedra(side, random):
    """Six in each cube of a lattice."""
    lattice = np.indices([side] * 3).reshape(3, -1).T
    firsts = np.flatnonzero((lattice < side - 1).all(1))
    paths = [np.cumsum([0, *strides]) for strides in permutations([1, side, side**2])]
    points = (lattice + random.uniform(-0.2, 0.2, lattice.shape)) / side
    return torchdmd.Mesh(points, [firsts[:, None] + path for path in paths])


def run_on(points, random, rows=16):
    wavenumbers = random.normal(0, 12, (12, 3))
    rates = -1e-4 * np.square(wavenumbers).sum(1) - 0.01j * wavenumbers[:, 0]
    amplitudes = random.standard_normal((3, 12)) * np.exp(rates * np.arange(rows)[:, None, None])
    return (amplitudes @ np.exp(1j * wavenumbers @ points.T)).real.astype(np.float32)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--side", type=int, default=59)
    parser.add_argument("--effort", type=float, default=1.0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    mesh = jittered_tetrahedra(arguments.side, random)
    runs = [run_on(mesh.points, random) for _ in range(6)]
    law, seconds = common.timed(torchdmd.learn, runs, 4, mesh=mesh, effort=arguments.effort)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row = mesh, peak, seconds, law.describe()["scores"]["learned"]
    common.show(["mesh", "peak GB", "seconds", "validation error"], [row])


if __name__ == "__main__":
    main()
