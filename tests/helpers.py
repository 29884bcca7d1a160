"""Independent oracles in NumPy, and data with known answers. Snapshots are rows."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

ROOT = Path(__file__).parents[1]


def randn(rng, *shape, complex=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex else values


def oracle(x, y, rank, ridge=0.0):
    """Algorithm 1 of the paper with dense matrices; a ridge augments the data."""
    X, Y = np.asarray(x).T, np.asarray(y).T
    if ridge:
        eye = np.eye(len(X))
        X, Y = (
            np.hstack([X, np.sqrt(ridge) * np.linalg.norm(X) * eye]),
            np.pad(Y, ((0, 0), (0, len(X)))),
        )
    inverse = np.linalg.pinv(X, rcond=1e-11)
    U = np.linalg.svd(Y @ inverse @ X, full_matrices=False)[0][:, :rank]
    return U @ U.conj().T @ Y @ inverse


def pairs_of(trajectories):
    return np.vstack([t[:-1] for t in trajectories]), np.vstack([t[1:] for t in trajectories])


def waves(T, n, angles=(0.3, 0.8), decay=0.99, strengths=None, noise=0.0, seed=0, times=None):
    """A sum of damped rotations, and its eigenvalues."""
    rng = np.random.default_rng(seed)
    values = decay * np.exp(1j * np.array(angles))
    times = np.arange(T) if times is None else times
    modes = randn(rng, len(angles), n, complex=True) * np.array(strengths or 1.0).reshape(-1, 1)
    data = (np.exp(np.log(values) * times[:, None]) @ modes).real
    return data + noise * randn(rng, T, n), np.concatenate([values, values.conj()])


def iterate(A, x0, steps, offset=0):
    states = [np.asarray(x0)]
    for _ in range(steps):
        states.append(states[-1] @ np.asarray(A).T + offset)
    return np.stack(states, -2)


def distance(a, b):
    """The largest gap between two sets of eigenvalues of the same size, best matched."""
    a, b = np.asarray(a), np.asarray(b)
    assert len(a) == len(b)
    gaps = np.abs(a[:, None] - b)
    return gaps[linear_sum_assignment(gaps)].max()


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - np.asarray(b)) / np.linalg.norm(np.asarray(b))


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def torchrun(*arguments, **options):
    """Two processes, which meet on loopback."""
    flags = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return python(
        "-m", "torch.distributed.run", *flags, "--local-addr=127.0.0.1", *arguments, **options
    )


ONE_GRAPH = torch.__version__ >= "2.13"  # Older compilers may break the graph.


def slow(*values):
    """A case that `make test` leaves to `make slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def logged_settings(events):
    """A run's row in TensorBoard's table."""
    from tensorboard.plugins.hparams import metadata

    content = events.PluginTagToContent(metadata.PLUGIN_NAME)[metadata.SESSION_START_INFO_TAG]
    row = metadata.parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in row.items()}
