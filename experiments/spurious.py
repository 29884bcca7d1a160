"""How well `confirmed` tells true modes from spurious ones, on randomly driven systems.

Two damped waves are driven by noise and seen with sensor noise. The rank is three times too high.
A mode is true if it is the nearest to a true eigenvalue, and within 0.1 of it.
"""

import numpy as np

from experiments import common
from torchdmd import DelayDMD, LowRankDMD
from torchdmd.evaluation import splits
from torchdmd.evaluation.assessment import assess, hold_out

TRUE = np.array([0.95 * np.exp(0.3j), 0.85 * np.exp(1.1j)])
CASES = {
    "20 sensors, 200 snapshots": (20, 200, lambda: LowRankDMD(12, "auto")),
    "20 sensors, 2,000 snapshots": (20, 2000, lambda: LowRankDMD(12, "auto")),
    "500 sensors, 200 snapshots": (500, 200, lambda: LowRankDMD(12, "auto")),
    "2 sensors, 12 delays, 2,000 snapshots": (2, 2000, lambda: DelayDMD(12, 12, "auto")),
    "the same, over a horizon of 12": (2, 2000, lambda: DelayDMD(12, 12, 0.0, horizon=12)),
}


def driven(sensors: int, length: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    pushes = rng.standard_normal((length + 100, 2, 2)) @ [1, 1j] * np.sqrt(1 - abs(TRUE) ** 2)
    for t in range(1, len(pushes)):
        pushes[t] += TRUE * pushes[t - 1]
    clean = pushes[100:].view(float) @ rng.standard_normal((4, sensors))
    return clean + 0.2 * clean.std() * rng.standard_normal(clean.shape)


def rates(sensors: int, length: int, build, seeds: int = 30) -> list[float]:
    """The shares of true and of spurious modes that are marked: by the report, then by a residual
    above 0.3."""
    marks: dict[bool, list[tuple[bool, bool]]] = {True: [], False: []}
    for seed in range(seeds):
        data = [driven(sensors, length, seed)]
        model = build()
        head = splits.split_tail(data, 0.25, model.context)[0]
        held_out = hold_out(model.fit(head), head, data, 2)
        modes = assess(model.fit(data), data, held_out).modes
        gaps = np.abs(np.array([mode.eigenvalue for mode in modes])[:, None] - TRUE)
        true = set(gaps.argmin(0)[gaps.min(0) < 0.1])
        for index, mode in enumerate(modes):
            marks[index in true].append((not mode.confirmed, mode.residual > 0.3))
    return np.array([np.mean(marks[kind], 0) for kind in (True, False)]).T.ravel().tolist()


if __name__ == "__main__":
    common.parser(__doc__).parse_args()
    header = [
        "data",
        "true, marked",
        "spurious, marked",
        "true, by residual",
        "spurious, by residual",
    ]
    common.show(
        header, ([name, *(f"{v:.0%}" for v in rates(*case))] for name, case in CASES.items())
    )
