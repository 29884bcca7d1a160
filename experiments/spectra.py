"""How true the confirmed eigenvalues are: of `learn`, of `select`, and of DelayDMD on the states.

Each result is appended to spectra.jsonl, and one that is there already is not measured again.
"""

import itertools
import warnings
from functools import partial

import numpy as np

import torchdmd
from experiments import common
from experiments.common import record, recorded
from experiments.known_spectra import SYSTEMS, Known, known
from torchdmd.evaluation.assessment import assess, hold_out
from torchdmd.evaluation.splits import split_tail
from torchdmd.io.inputs import Driven, undriven

STEPS = 10
NOISES = (0.0, 0.05)
FALSE = 0.005  # An eigenvalue is false if it lies further from every true one.
FALSE_POLE = 0.02  # the same, with inputs
UNSTABLE = 1.001
WAKES = ("wake, settled", "wake, whole", "second wake, settled", "second wake, whole")


def learned(system, seed):
    """The spectrum is the first member's, so the others are not trained."""
    options = {"dt": system.dt, "seed": seed, "quiet": True, "recipe": {"members": 1}}
    return torchdmd.learn(system.runs, STEPS, system.inputs, **options).spectrum()


def selected(system, seed):
    return torchdmd.select(system.runs, STEPS, system.inputs, system.dt, quiet=True).spectrum()


def with_delays(system, seed):
    """As `torchdmd fit --delays 30 --rank 30` fits and judges it. Short runs get fewer delays."""
    runs = list(system.runs)
    if system.inputs is not None:
        runs = [Driven(*run) for run in zip(runs, system.inputs, strict=True)]
    model = torchdmd.DelayDMD(min(30, len(runs[0]) // 3), 30, "auto", dt=system.dt)

    def fitted(part):
        states, inputs = undriven(part)
        return model.fit(states, inputs=inputs)

    head = split_tail(runs, 0.2, model.context)[0]
    held_out = hold_out(fitted(head), head, runs, 2)
    return assess(fitted(runs), runs, held_out).spectrum


MODELS = {"learn": learned, "select": selected, "DelayDMD": with_delays}


def wake(name, folder):
    """The true rates are those of the limit cycle. A whole record begins with its transient."""
    if name.startswith("wake"):
        run, dt = np.loadtxt(folder / "cylinder/vonKarman_a.dat")[:, 1:], 0.1
        settled, main = 2000, 1j * np.array([1.12502, 2.25004, 3.37504, 4.50015])
    else:
        run, dt = np.load(folder / "cylinder-pod20/297_trainData.npz")["Xtrain"], 0.6
        settled, main = 200, 1j * np.array([0.1694 * np.pi])
    rates = main[0] * np.arange(-20, 21)
    return Known(run[None, settled if name.endswith("settled") else 0 :], dt, main, rates)


def scored(spectrum, system):
    """A main rate that no confirmed eigenvalue is near has an infinite error."""
    values = spectrum.eigenvalues.numpy().astype(complex)
    confirmed = values[spectrum.confirmed.numpy()]
    distances = np.abs(confirmed[:, None] - np.exp(system.dt * system.rates)).min(1)
    misses = np.abs(np.log(confirmed)[:, None] / system.dt - system.main)
    misses = misses.min(0, initial=np.inf)
    return {
        "rank": len(values),
        "confirmed": len(confirmed),
        "false": int((distances > (FALSE if system.inputs is None else FALSE_POLE)).sum()),
        "unstable": int((np.abs(confirmed) > UNSTABLE).sum()),
        "error": float((misses / np.abs(system.main)).max()),
        "distance": float(system.dt * misses.max()),
    }


def measured(model, system, seed):
    return scored(MODELS[model](system, seed), system)


def table(entries):
    for row, noise, model in itertools.product([*SYSTEMS, *WAKES], NOISES, MODELS):
        key = {"row": row, "noise": noise, "model": model}
        found = [entry for entry in entries if key.items() <= entry.items()]
        if found:
            errors = [each["error"] for each in found]
            yield [
                *key.values(),
                len(found),
                *(sum(each[name] for each in found) for name in ("confirmed", "false", "unstable")),
                f"{np.median(errors):.3%}",
                f"{max(errors):.3%}",
                max(each["distance"] for each in found),
            ]


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("rows", nargs="*", default=[*SYSTEMS, *WAKES])
    parser.add_argument("--seeds", type=int, nargs="*", default=range(3))
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=MODELS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path = arguments.out / "spectra.jsonl"
    for row in arguments.rows:
        cases = [(0, 0.0)] if row in WAKES else itertools.product(arguments.seeds, NOISES)
        for (seed, noise), model in itertools.product(cases, arguments.models):
            system = wake(row, arguments.data) if row in WAKES else known(row, seed, noise)
            key = {"row": row, "noise": noise, "model": model, "seed": seed}
            record(path, key, partial(measured, model, system, seed))
    header = ["system", "noise", "model", "seeds", "confirmed", "false", "unstable"]
    header += ["main rates: median error", "worst", "worst, as a distance"]
    common.show(header, table(recorded(path)))


if __name__ == "__main__":
    main()
