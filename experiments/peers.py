"""Synthetic data with known eigenvalues, and the peer libraries at their best."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

RANK = 20
EIGENVALUES = np.exp(1j * np.linspace(0.15, 2.4, RANK // 2))
EIGENVALUES = np.concatenate([EIGENVALUES, EIGENVALUES.conj()])


def make_data(T: int, n: int, noise: float = 0.01, weakest: float = 0.1) -> np.ndarray:
    """Ten undamped waves, with strengths from 1 down to `weakest`, and sensor noise."""
    rng = np.random.default_rng(0)
    phases = np.angle(EIGENVALUES[: RANK // 2]) * np.arange(T)[:, None]
    strengths = np.tile(np.geomspace(1, weakest, RANK // 2), 2)
    data = (np.hstack([np.cos(phases), np.sin(phases)]) * strengths) @ rng.standard_normal(
        (RANK, n)
    )
    for rows in np.array_split(data, 20):
        rows += noise * rng.standard_normal(rows.shape)
    return data


def eigenvalue_error(found: np.ndarray, true: np.ndarray = EIGENVALUES) -> float:
    gaps = np.abs(np.asarray(found)[:, None] - true)
    return float(gaps[linear_sum_assignment(gaps)].max()) if len(found) >= len(true) else np.inf


def peers(data: np.ndarray, order: str) -> dict[str, Callable[[], np.ndarray]]:
    """Each peer fits the data and returns its eigenvalues. The layout is converted beforehand."""
    import pydmd
    from deeptime.decomposition import DMD
    from kooplearn.kernel import KernelRidge
    from kooplearn.linear_model import Ridge

    warnings.simplefilter("ignore")
    rows = np.asarray(data, order=order)
    jobs = {
        "PyDMD DMD": lambda: pydmd.DMD(svd_rank=RANK).fit(rows.T).eigs,
        "PyDMD RDMD": lambda: pydmd.RDMD(svd_rank=RANK, seed=0).fit(rows.T).eigs,
        "deeptime": lambda: DMD("exact", RANK).fit((rows[:-1], rows[1:])).fetch_model().eigenvalues,
    }
    T, n = data.shape
    if 2 * n >= T:  # These form T × T matrices.
        jobs["PyDMD OptDMD"] = lambda: pydmd.OptDMD(svd_rank=RANK).fit(rows.T).eigs
        jobs["kooplearn KernelRidge"] = lambda: (
            KernelRidge(RANK, kernel="linear", copy_X=False).fit(rows).eig()
        )
    if n <= 2 * T:
        jobs["kooplearn Ridge"] = lambda: Ridge(RANK, copy_X=False).fit(rows).eig()
    return jobs
