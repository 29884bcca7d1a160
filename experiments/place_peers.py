"""A law at new places, small and large, beside an FNO that trains for as long.

The FNO gets the same frames, and the static field, the mask and the forcing as further channels.
Its setting is the best of three on the last 4 training runs. Results go to place_peers.jsonl.
It needs `neuraloperator`, which you install yourself.
"""

import warnings
from functools import partial

import numpy as np
import torch

import torchdmd
from experiments import common, fno
from experiments.grid_peers import FNO_SETTINGS, TUNING_SHARE
from experiments.suite import places

VALIDATED = 4  # runs


def tests(name):
    simulate = places.SIMULATORS[name]
    return {"new": [each[places.GIVEN :] for each in simulate()], "large": simulate(2, 1, 120)}


def ours(name, seed):
    task = places.new_places(name, None)
    law, seconds = common.timed(torchdmd.learn, **task.data, seed=seed, quiet=True)
    found = {"seconds": seconds, "delays": law.context, "summary": law.summary()}
    for label, runs in tests(name).items():
        found[label], found[f"{label} coverage"] = places.score(law, runs)
    history, static, inputs, truth = next(places.cases(tests(name)["large"]))
    there = law.on(static=static, mask=~np.isnan(truth[0]))
    drift = np.nansum(
        there.forecast(history, len(truth), inputs)[-1].numpy() - truth[-1], dtype=float
    )
    return found | {"drift": abs(drift) / float(np.nansum(abs(truth[-1])))}


class WithAnFno(torch.nn.Module):
    """Each field is in its own standard units."""

    def __init__(self, runs, delays, settings):
        super().__init__()
        self.delays = delays
        self.scales = [(np.nanmean(each), np.nanstd(each)) for each in runs]
        self.network = fno.network(settings, 2 * delays + 2, 1, is_periodic=False)

    def forward(self, history, static, inputs):
        """`inputs` start where the history does."""
        is_inside = torch.tensor(~np.isnan(history[:, 0]))
        history, static, inputs = (
            torch.tensor((values - mean) / unit).nan_to_num()
            for values, (mean, unit) in zip((history, static, inputs), self.scales, strict=True)
        )
        frames = list(history.unbind(1))
        for step in range(inputs.shape[1] - self.delays + 1):
            acting = inputs[:, step : step + self.delays].flatten(1, 2)
            seen = [fno.as_differences(frames[-self.delays :]), acting, static, is_inside]
            frames.append((frames[-1] + self.network(torch.cat(seen, 1))) * is_inside)
        mean, unit = self.scales[0]
        return torch.stack(frames[self.delays :], 1) * unit + mean

    @torch.no_grad()
    def error(self, runs):
        forecasts = [
            self(
                history[None, -self.delays :],
                static[None],
                inputs[None, len(history) - self.delays :],
            )[0]
            for history, static, inputs, _ in places.cases(runs)
        ]
        return places.error(forecasts, runs)


def trained_fno(name, delays, settings, seconds):
    torch.manual_seed(0)
    given = [each[: places.GIVEN] for each in places.SIMULATORS[name]()]
    states, static, inputs = training = [each[:-VALIDATED] for each in given]
    model = WithAnFno(training, delays, settings)

    def misses(which, rows):
        history, truth = np.split(states[which, rows], [delays], 1)
        forecast = model(history, static[which[:, 0]], inputs[which, rows[:, :-1]])
        is_inside = ~np.isnan(truth)
        return (forecast[is_inside] - torch.tensor(truth[is_inside])) / model.scales[0][1]

    error = partial(model.error, [each[-VALIDATED:] for each in given])
    return fno.optimised(model, misses, error, states.shape[:2], settings, seconds)


def of_an_fno(name, delays, seconds):
    train = partial(trained_fno, name, delays)
    tried = [train(settings, TUNING_SHARE * seconds)[1] for settings in FNO_SETTINGS]
    best = FNO_SETTINGS[tried.index(min(tried))]
    model, _, steps = train(best, seconds)
    errors = {label: model.error(runs) for label, runs in tests(name).items()}
    return errors | {"seconds": seconds, "steps": steps, "settings": best, "tried": tried}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("rows", nargs="*", default=list(places.SIMULATORS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--no-fno", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path = arguments.out / "place_peers.jsonl"
    for name in arguments.rows:
        for seed in arguments.seeds:
            key = {"row": name, "model": "learn", "seed": seed}
            found = common.record(path, key, partial(ours, name, seed))
        if not arguments.no_fno:
            job = partial(of_an_fno, name, found["delays"], found["seconds"])
            common.record(path, {"row": name, "model": "FNO", "seed": 0}, job)
    header = ["row", "model", "seed", "new", "large", "seconds"]
    common.show_recorded(header, path)


if __name__ == "__main__":
    main()
