"""The methods that PyDMD has too: the time and the error of each, in one run."""

import warnings

import ezyrb
import numpy as np
import pydmd
from pydmd.dmd_modes_tuner import select_modes, stabilize_modes

from experiments import common
from experiments.peers import EIGENVALUES, RANK, eigenvalue_error, make_data
from torchdmd import LowRankDMD, MultiresolutionDMD, ParametricDMD


def relative(a, b) -> float:
    return float(np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b))


def by_method(method: str, peer, T: int, n: int):
    data = make_data(T, n, noise=0.1, weakest=0.5)
    return (
        lambda: LowRankDMD(RANK, 0.0, method).fit(data).spectrum().eigenvalues,
        lambda: peer().fit(data.T).eigs,
        eigenvalue_error,
    )


def stable():
    """The error of one step, on waves that grow."""
    data = make_data(151, 50_000, noise=0.02, weakest=0.5) * 1.004 ** np.arange(151)[:, None]

    def theirs():
        model = pydmd.DMD(svd_rank=RANK, exact=True).fit(data.T)
        stabilize_modes(model, 1.0)
        return lambda x: model.predict(x.T).T.real

    def ours():
        model = LowRankDMD(RANK, 0.0, max_radius=1.0).fit(data)
        return lambda x: model.at(x, 1)

    return ours, theirs, lambda step: relative(step(data[:-1]), data[1:])


def chosen():
    """The slowest wave alone."""
    data = make_data(151, 50_000)

    def theirs():
        model = pydmd.DMD(svd_rank=RANK).fit(data.T)
        return select_modes(model, lambda dmd: abs(np.angle(dmd.eigs)) < 0.2).eigs

    def ours():
        model = LowRankDMD(RANK, method="exact").fit(data)
        return model.keep(model.spectrum().eigenvalues.angle().abs() < 0.2).spectrum().eigenvalues

    return ours, theirs, lambda found: eigenvalue_error(found, EIGENVALUES[:: RANK // 2])


def parametric(noise: float):
    """An unseen run over 60 steps, from six. Speed, decay and wavelength vary."""
    t, x, known = np.arange(61.0)[:, None], np.linspace(0, 2 * np.pi, 20_000), np.linspace(0, 1, 6)

    def run(p):
        speed, decay, number = 0.1 + 0.1 * p, 0.002 + 0.01 * p**2, 1 + p
        first = np.exp(-decay * t) * np.cos(number * (x - speed * t))
        return first + 0.5 * np.exp(-2 * decay * t) * np.sin((2 * number + 1) * x + 2.5 * speed * t)

    runs, truth = np.stack([run(p) for p in known]), run(0.5)
    runs += noise * np.random.default_rng(0).standard_normal(runs.shape)

    def theirs():
        each = [pydmd.DMD(svd_rank=4, exact=True) for _ in known]
        model = pydmd.ParametricDMD(each, ezyrb.POD(rank=16), ezyrb.RBF())
        model.fit(runs.transpose(0, 2, 1), known[:, None])
        model.parameters = np.array([[0.5]])
        return model.reconstructed_data[0].T.real[1:]

    return (
        lambda: ParametricDMD(4, 0.0).fit(runs, known).model(0.5)(truth[0], 60),
        theirs,
        lambda forecast: relative(forecast, truth[1:]),
    )


def multiresolution():
    """The reconstruction of a slow wave and a burst under noise, with seven levels."""
    t, x = 0.01 * np.arange(1024)[:, None], np.linspace(0, 3, 500)
    burst = np.sin(2 * np.pi * 7 * t + 2 * x) * np.exp(-(((t - 6.3) / 0.5) ** 4))
    clean = 2 + np.cos(x - 2 * np.pi * 0.15 * t) + 1.5 * burst
    data = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    return (
        lambda: MultiresolutionDMD(6, 7).fit(data).reconstruct(),
        lambda: pydmd.MrDMD(pydmd.DMD(svd_rank=6), 6, 2).fit(data.T).reconstructed_data.T.real,
        lambda states: relative(states, clean),
    )


def unitary():
    return pydmd.PiDMD("unitary", svd_rank=RANK)


def two_way():
    return pydmd.FbDMD(svd_rank=RANK, exact=True)


CASES = {
    "`max_radius`, 151 × 50,000": stable,
    "`keep`, 151 × 50,000": chosen,
    "`ParametricDMD`, 6 × 61 × 20,000": lambda: parametric(0.0),
    "the same with 1% noise": lambda: parametric(0.01),
    "`MultiresolutionDMD`, 1,024 × 500": multiresolution,
    "unitary, 151 × 50,000": lambda: by_method("unitary", unitary, 151, 50_000),
    "unitary, 100,000 × 64": lambda: by_method("unitary", unitary, 100_000, 64),
    "forward-backward, 151 × 50,000": lambda: by_method("forward_backward", two_way, 151, 50_000),
    "forward-backward, 100,000 × 64": lambda: by_method("forward_backward", two_way, 100_000, 64),
}


def row(name: str) -> list:
    ours, theirs, error = CASES[name]()
    times, results = common.best_times({"ours": ours, "theirs": theirs}, budget=3.0)
    return [name, times["ours"], times["theirs"] / times["ours"], *map(error, results.values())]


if __name__ == "__main__":
    common.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    common.show(["work", "seconds", "× PyDMD", "our error", "PyDMD's"], map(row, CASES))
