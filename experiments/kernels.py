"""`KernelDMD` beside kooplearn's `KernelRidge`, with the same data, kernel, ridge and rank."""

import warnings

import numpy as np
import torch
from kooplearn.kernel import KernelRidge
from scipy.integrate import solve_ivp

from experiments import common
from torchdmd import KernelDMD

RANK, RIDGE, STEPS, POINTS = 20, 1e-6, 10, 500
SOLVERS = ("arpack", "randomized")


def lorenz63(t, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96(t, s):
    return (np.roll(s, -1) - np.roll(s, 2)) * np.roll(s, 1) - s + 8


def row(name: str, system, size: int, pairs: int, kernel: str, width: float = 0) -> list:
    times = 10 + 0.02 * np.arange(pairs + 1001)
    data = solve_ivp(system, (0, times[-1]), np.arange(1.0, size + 1), t_eval=times, rtol=1e-8).y.T
    train, test = np.ascontiguousarray(data[: pairs + 1]), np.ascontiguousarray(data[pairs + 1 :])
    width = width or float(
        KernelDMD(kernel, RANK, RIDGE).fit(train[:: pairs // 200]).dictionary.width
    )
    gamma = 1 / (2 * width**2) if kernel == "rbf" else 1 / width

    def fit(nystrom):
        return KernelDMD(kernel, RANK, RIDGE, bandwidth=width, nystrom=nystrom).fit(train)

    jobs = {"ours": lambda: fit(None), "nystrom": lambda: fit(POINTS)}
    for solver in SOLVERS:  # "dense" is far slower
        options = {"kernel": kernel, "gamma": gamma, "alpha": RIDGE, "eigen_solver": solver}
        jobs[solver] = lambda o=options: KernelRidge(RANK, random_state=0, **o).fit(train)
    seconds, models = common.best_times(jobs)

    def error(forecast) -> float:
        return float(np.linalg.norm(forecast - test[STEPS:]) / np.linalg.norm(test[STEPS:]))

    peer = min(seconds[solver] for solver in SOLVERS)
    cells = [f"{name}, {kernel}, {pairs:,} pairs"]
    for job in ("ours", "nystrom"):
        forecast = models[job].at(torch.from_numpy(test[:-STEPS]), STEPS).numpy()
        cells += [peer / seconds[job], f"{error(forecast):.4f}"]
    return cells + [f"{error(models[s].predict(test[:-STEPS], STEPS)):.4f}" for s in SOLVERS]


def main() -> None:
    common.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    cases = [
        ("Lorenz 63", lorenz63, 3, 1000, "rbf"),
        ("Lorenz 63", lorenz63, 3, 4000, "rbf"),
        ("Lorenz 96", lorenz96, 12, 2200, "rbf", 20.0),
        ("Lorenz 96", lorenz96, 12, 2200, "laplacian", 20.0),
    ]
    header = ["data", "× kooplearn", "error", f"nystrom={POINTS}: × kooplearn", "error", *SOLVERS]
    common.show(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
