"""How often 90% intervals hold on simulated data that is unlike the training data."""

import copy
import warnings

import numpy as np
import torch

import torchdmd
from experiments import common

STEPS, HISTORY, NOISE = 8, 48, 0.003


def bumps(count, seed, height=1.0, noise=NOISE):
    """On a ring, at speeds that follow their heights."""
    random = np.random.default_rng(seed)
    heights = height * random.uniform(0.7, 1.3, (count, 1, 1))
    centres = random.uniform(0, 1, (count, 1, 1)) + heights * np.arange(60)[:, None] / 60
    runs = heights * np.exp(-6 * np.sin(np.pi * (np.arange(48) / 48 - centres)) ** 2)
    return torch.tensor(runs + noise * random.standard_normal(runs.shape))


def coverage(model, runs, rows):
    low, high = model.interval(runs[:, HISTORY - rows : HISTORY], STEPS)
    truth = runs[:, HISTORY : HISTORY + STEPS]
    return f"{((low <= truth) & (truth <= high)).double().mean():.0%}"


def main():
    common.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    model = torchdmd.learn(bumps(40, 10), STEPS, fallback=False, quiet=True)
    noisy = bumps(200, 11, noise=10 * NOISE)
    refitted = copy.deepcopy(model).fit(bumps(40, 12, noise=10 * NOISE))
    cases = {
        "like the training data": (model, bumps(200, 11)),
        "1.3 times its amplitude": (model, bumps(200, 11, height=1.3)),
        "ten times its noise": (model, noisy),
        "that noise, after `fit` on such data": (refitted, noisy),
    }
    common.show(
        ["runs", "from a history of the model's context", f"from {HISTORY} rows"],
        (
            [name, coverage(each, runs, each.context), coverage(each, runs, HISTORY)]
            for name, (each, runs) in cases.items()
        ),
    )


if __name__ == "__main__":
    main()
