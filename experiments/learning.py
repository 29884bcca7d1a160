"""`learn` with its defaults, beside `select`, on simulated and real tasks.

Each result is appended to learning.jsonl, and one that is there already is not measured again.
"""

import functools
import json
import statistics
import time
import warnings

import numpy as np
from scipy.io import loadmat

import torchdmd
from experiments import common
from experiments import learning_tasks as tasks
from torchdmd.systems import fields

NOISE, WINDOW = 0.1, 16


def timed(job, *args, **options):
    start = time.perf_counter()
    return job(*args, **options), time.perf_counter() - start


def learned(*args, **options):
    model, seconds = timed(torchdmd.learn, *args, quiet=True, **options)
    made = model.describe()
    return model, {"seconds": seconds, "learned": made["learned"], "summary": model.summary()}


def forecasts(split, seed):
    """A seed of None stands for `select`, in the units of the score."""
    if seed is None:
        flat = split.given.reshape(*split.given.shape[:2], -1)
        model, seconds = timed(torchdmd.select, flat, split.steps, scale=None, quiet=True)
        return model, {"seconds": seconds, "error": split.error(model)}
    model, found = learned(split.given, split.steps, seed=seed)
    return model, found | {"error": split.error(model)}


def simulated(name, noise, folder, seed):
    split = tasks.split(tasks.simulated(name).states, noise)
    model, found = forecasts(split, seed)
    if not noise:
        found["coverage"] = split.coverage(model)
    if name == "kuramoto" and not noise:
        far = model.forecast(split.seen[:, : max(50, model.context)], 2000).numpy()
        found["spread of 2,000 steps"] = float(far.std() / split.truth.std())
    return found


def real(name, folder, seed):
    runs, steps = tasks.real(name, folder)
    return forecasts(tasks.split(runs, steps=steps), seed)[1]


def viscous(folder, seed):
    runs = tasks.simulated("viscous")
    split = tasks.split(runs.states)
    if seed is None:
        return forecasts(split, None)[1]
    given, new = np.split(runs.parameters, [len(split.given)])
    model, found = learned(split.given, split.steps, parameters=given, seed=seed)
    return found | {"error": split.error(model.model(new[:, None]))}


def lasdi(folder, seed):
    """The largest relative error of any snapshot of 441 runs."""
    runs, worst = fields.lasdi_burgers(25), 0.0
    model, found = learned(runs.states, 1000, parameters=runs.parameters, seed=seed)
    side = np.linspace(0, 0.2, 21)
    for height in 0.7 + side:
        points = np.column_stack([np.full(21, height), 0.9 + side])
        truth = fields.lasdi_flow(points)
        miss = model.model(points).forecast(truth[:, :1], 1000).numpy() - truth[:, 1:]
        norms = [np.linalg.norm(each, axis=-1) for each in (miss, truth[:, 1:])]
        worst = max(worst, float((norms[0] / norms[1]).max()))
    return found | {"error": worst}


def ball_data(noise):
    """The frames and forces for training, for validation and for the test, which has no noise."""
    parts = [fields.ball(count, seed) for seed, count in enumerate((30_000, 5_000, 5_000))]
    frames = [part.states[0].reshape(-1, 625).astype(np.float32) for part in parts]
    random, size = np.random.default_rng(0), noise * frames[2].std()
    for each in frames[:2]:
        each += size * random.standard_normal(each.shape, np.float32)
    return frames, [part.inputs[0].astype(np.float32) for part in parts]


def ball(noise, folder, seed):
    frames, forces = ball_data(noise)
    model, found = learned(frames[:2], tasks.STEPS, forces[:2], shape=(25, 25), seed=seed)
    test, back = frames[2], model.context
    miss = model.forecast(test[:back], len(test) - back, forces[2]).numpy() - test[back:]
    return found | {"error": tasks.rms(miss) / float(test.std())}


def tanks_data(folder):
    """u and y for training, then for the test."""
    table = np.genfromtxt(folder / "tanks/dataBenchmark.csv", delimiter=",", skip_header=1)
    return table[:, [0, 2, 1, 3]].T[..., None]


def silverbox_data(folder):
    """y and u for training, for the multisine, and for the arrow."""
    content = loadmat(folder / "silverbox/SNLS80mV.mat")
    u, y = (content[name].reshape(-1, 1) for name in ("V1", "V2"))
    u = np.roll(u, -1, 0)  # The output at t may use the input at t.
    parts = slice(40650, 105712), slice(105712, 127400), slice(100, 40575)
    return [(y[rows], u[rows]) for rows in parts]


def sensor_examples(runs, name):
    """Every window of the sensors, (count, WINDOW, 3), and the state at its end."""
    rows = np.arange(WINDOW, runs.shape[1] + 1)[:, None] + np.arange(-WINDOW, 0)
    seen = runs[..., tasks.SENSORS[name]][:, rows]
    return seen.reshape(-1, WINDOW, 3), runs[:, WINDOW - 1 :].reshape(-1, runs.shape[2])


def sensors(name, folder, seed):
    """A seed of None stands for the least-squares map from the same window."""
    split = tasks.split(tasks.simulated(name).states)
    seen, truth = sensor_examples(split.truth, name)
    if seed is None:
        x, y = sensor_examples(split.given, name)
        x, new = (np.column_stack([v.reshape(len(v), -1), np.ones(len(v))]) for v in (x, seen))
        return {"error": split.relative(new @ np.linalg.lstsq(x, y)[0] - truth)}
    model, found = learned(split.given, split.steps, sensors=tasks.SENSORS[name], seed=seed)
    return found | {"error": split.relative(model.estimate(seen).numpy() - truth)}


ROWS = {
    **{name: functools.partial(simulated, name, 0.0) for name in tasks.SIMULATED},
    **{f"noisy {name}": functools.partial(simulated, name, NOISE) for name in tasks.SIMULATED},
    **{name: functools.partial(real, name) for name in ("video", "wake", "ETTh1", "sea")},
    "viscous": viscous,
    **{f"{name} from sensors": functools.partial(sensors, name) for name in tasks.SENSORS},
    "lasdi": lasdi,
    "ball": functools.partial(ball, 0.0),
    "noisy ball": functools.partial(ball, 0.2),
}
WITH_A_BASELINE = list(ROWS)[:-3]


def recorded(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def record(path, key, measure):
    """Measure what the file does not have yet."""
    if not any(key.items() <= entry.items() for entry in recorded(path)):
        found = key | measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(json.dumps(found), file=file)


def table(entries):
    for row in ROWS:
        ours = [e for e in entries if e["row"] == row and e["seed"] is not None]
        rival = [e["error"] for e in entries if e["row"] == row and e["seed"] is None]
        if ours:
            errors = [each["error"] for each in ours]
            others = ours[0].keys() - {"row", "seed", "error", "seconds", "learned", "summary"}
            yield [
                row,
                rival[0] if rival else "",
                statistics.median(errors),
                max(errors),
                f"{sum(each['learned'] for each in ours)} of {len(ours)}",
                round(statistics.median(each["seconds"] for each in ours)),
                "; ".join(f"{k} {', '.join(f'{e[k]:.3g}' for e in ours)}" for k in sorted(others)),
            ]


def rows_and_seeds(description, rows):
    parser = common.parser(description, data=True)
    parser.add_argument("rows", nargs="*", help=f"all by default: {', '.join(rows)}")
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2])
    return parser.parse_args()


def main():
    arguments = rows_and_seeds(__doc__, ROWS)
    warnings.simplefilter("ignore")
    path = arguments.out / "learning.jsonl"
    for row in arguments.rows or ROWS:
        for seed in arguments.seeds + [None] * (row in WITH_A_BASELINE and 0 in arguments.seeds):
            measure = functools.partial(ROWS[row], arguments.data, seed)
            record(path, {"row": row, "seed": seed}, measure)
    header = ["task", "baseline", "median", "worst", "seeds that kept the networks", "seconds", ""]
    common.show(header, table(recorded(path)))


if __name__ == "__main__":
    main()
