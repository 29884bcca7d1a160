"""All methods on the public data sets, and their eigenvalue bias under sensor noise."""

import warnings

import numpy as np

from experiments import common
from experiments.datasets import ALL_CASES
from experiments.peers import eigenvalue_error
from torchdmd import LowRankDMD
from torchdmd.report import comparison
from torchdmd.solvers import METHODS

STEPS = 8
TRUE = 0.99 * np.exp(1j * np.array([0.3, -0.3, 0.8, -0.8]))
VALIDATED = ("optimal", "tikhonov", "refined")
SETTINGS = {"optimal, ridge=0": ("optimal", 0.0)} | {
    name: (name, "auto" if name in VALIDATED else 0.0) for name in METHODS
}


def build(label: str, rank: int) -> LowRankDMD:
    method, ridge = SETTINGS[label]
    return LowRankDMD(None if method == "tikhonov" else rank, ridge, method)


def on_real_data(label: str, cases: dict) -> list:
    row = [f"`{label}`"]
    for data, rank in cases.values():
        head, tail = np.split(data, [len(data) * 3 // 4])
        result = comparison.evaluate(
            label, lambda rank=rank: build(label, rank), [head], [tail], STEPS
        )
        errors = (result.holdout_error, result.holdout_error_multistep)
        text = "failed" if result.rank is None else " / ".join(f"{error:.3g}" for error in errors)
        row.append(text + "†" * ("converge" in result.note))
    return row


def under_noise(label: str) -> list:
    row = [f"`{label}`"]
    for T, n in ((200, 8), (60, 400)):
        misses, moduli = [], []
        for seed in range(20):
            rng = np.random.default_rng(seed)
            modes = rng.standard_normal((4, n)) + 1j * rng.standard_normal((4, n))
            clean = (TRUE ** np.arange(T)[:, None] @ modes).real
            data = clean + 0.2 * clean.std() * rng.standard_normal((T, n))
            found = build(label, 4).fit(data).spectrum().eigenvalues.numpy()[:4]
            misses.append(eigenvalue_error(found, TRUE))
            moduli.append(np.abs(found).mean() - 0.99)
        row += [f"{np.median(misses):.1e}", f"{np.median(moduli):+.1e}"]
    return row


def main() -> None:
    folder = common.parser(__doc__, data=True).parse_args().data
    warnings.simplefilter("ignore")
    cases = {name: (load(folder), rank) for name, (load, rank) in ALL_CASES.items()}
    header = ["method", *(f"{name}, k = {rank}" for name, (_, rank) in cases.items())]
    last = ["the last state"]
    for data, _ in cases.values():
        tail = data[len(data) * 3 // 4 :]
        errors = (
            np.linalg.norm(tail[h:] - tail[:-h]) / np.linalg.norm(tail[h:]) for h in (1, STEPS)
        )
        last.append(" / ".join(f"{error:.3g}" for error in errors))
    common.show(header, [*(on_real_data(label, cases) for label in SETTINGS), last])
    header = ["method", "200 × 8: error", "bias of modulus", "60 × 400: error", "bias of modulus"]
    common.show(header, map(under_noise, SETTINGS))


if __name__ == "__main__":
    main()
