"""Forced and nonlinear systems, by their public protocols. Training data chooses all settings."""

import itertools
import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.io import loadmat

from experiments.common import parser, show
from torchdmd import DelayDMD, ExtendedDMD, backtest
from torchdmd.dictionaries import Polynomial
from torchdmd.stages.dictionaries import RecentPolynomial

LYAPUNOV_STEPS = 44  # 1.104 time units


def narx(delays, degree, recent, ridge=0.0):
    """Monomials of the `recent` last outputs, and the earlier outputs as they are."""
    dictionary = RecentPolynomial(degree, recent)
    return ExtendedDMD(dictionary, None, ridge, delays=delays, relift=True, scale="std")


def free_run(model, y, u, warm):
    """The RMSE of one forecast from the first `warm` outputs to the end."""
    return float((model.forecast(y[:warm], len(y) - warm, u) - y[warm:]).square().mean().sqrt())


def validated(settings, score):
    """The model that scores lowest, and its description. One that overflows is out."""

    def guarded(setting):
        try:
            return score(narx(*setting))
        except ValueError:
            return math.inf

    best = min(settings, key=guarded)
    return narx(*best), "{} delays, degree {} in the last {}".format(*best)


def silverbox(folder):
    content = loadmat(folder / "silverbox/SNLS80mV.mat")
    u, y = (torch.tensor(content[name]).reshape(-1, 1) for name in ("V1", "V2"))
    u = u.roll(-1, 0)  # The output at t may use the input at t.
    fit, check, train = slice(40650, 95000), slice(95000, 105712), slice(40650, 105712)

    def score(model):
        model.fit(y[fit], inputs=u[fit])
        return float(backtest(model, y[check], 500, 50, 500, u[check]).rmse.square().mean())

    model, name = validated(itertools.product((20, 45), (3,), (3, 6, 9)), score)
    model.fit(y[train], inputs=u[train])
    tests = (slice(105712, 127400), slice(100, 40575))
    return name, [1e3 * free_run(model, y[rows], u[rows], 50) for rows in tests]


def tanks(folder):
    table = np.genfromtxt(folder / "tanks/dataBenchmark.csv", delimiter=",", skip_header=1)
    u, u_test, y, y_test = torch.tensor(table[:, :4]).mT[..., None]

    def score(model):
        """Each quarter runs free under the fit of the others."""
        errors = []
        for start in range(0, 1024, 256):
            rest = [s for s in (slice(0, start), slice(start + 256, 1024)) if s.stop > s.start]
            model.fit([y[s] for s in rest], inputs=[u[s] for s in rest])
            rows = slice(max(start - 50, 0), start + 256)
            errors.append(free_run(model, y[rows], u[rows], 50) ** 2)
        return sum(errors)

    settings = itertools.product((5, 10, 20, 30, 40), (1, 2, 3, 4), (1, 2), (0.0, 1e-8, 1e-6))
    model, name = validated(settings, score)
    return name, free_run(model.fit(y, inputs=u), y_test, u_test, 50)


def lorenz(seed):
    def slope(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    times = 20 + 0.025 * np.arange(400 + LYAPUNOV_STEPS)
    start = np.random.default_rng(seed).normal(size=3) + np.array([1, 1, 20])
    path = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11)
    x = torch.tensor(path.y.T)
    model = ExtendedDMD(Polynomial(4), ridge="auto", relift=True, scale="std").fit(x[:400])
    miss = model.forecast(x[:400], LYAPUNOV_STEPS) - x[400:]
    return float((miss.square().mean() / x[:400].var(0).mean()).sqrt())


def driven_sensor():
    u = torch.tensor(np.random.default_rng(0).standard_normal((400, 1)))
    A, B = u.new_tensor([[0.9, 0.3], [-0.3, 0.9]]), u.new_tensor([1.0, 0.5])
    states = itertools.accumulate(u, lambda x, push: A @ x + B * push, initial=0 * B)
    y = torch.stack(list(states))[:400, :1]
    model = DelayDMD(2, ridge=0.0).fit(y[:300], inputs=u[:300])
    return float((model.forecast(y[:300], 100, u) - y[300:]).abs().max())


def rows(folder):
    name, (multisine, arrow) = silverbox(folder)
    yield "Silverbox, RMSE in mV: multisine; arrow", f"{multisine:.3f}; {arrow:.3f}", name
    yield "cascaded tanks, RMSE", *tanks(folder)[::-1]
    errors = [lorenz(seed) for seed in range(11)]
    text = f"{np.median(errors):.2g}; {max(errors):.2g}"
    yield "Lorenz 63, NRMSE over one Lyapunov time: median of 11; worst", text, "degree 4"
    yield "one sensor of a driven system, largest error in 100 steps", driven_sensor(), "2 delays"


if __name__ == "__main__":
    show(["Work", "Error", "Model"], rows(parser(__doc__, data=True).parse_args().data))
