"""A local model's training and forecast on a device, beside the same on the CPU."""

import functools
import warnings

import torch

import torchdmd
from experiments import common
from experiments.learning import timed
from torchdmd.systems import fields

STEPS = 8


def row(runs, new, device, training_steps):
    recipe = {"kind": "local", "delays": 1, "training_steps": training_steps}
    options = {"recipe": recipe, "fallback": False, "quiet": True, "device": device}
    model, seconds = timed(torchdmd.learn, runs, STEPS, **options)
    new = torch.as_tensor(new, device=device)
    job = functools.partial(model.forecast, new[:, :-STEPS], STEPS)
    times, results = common.best_times({"forecast": job}, device)
    error = float((results["forecast"] - new[:, -STEPS:]).std() / new.std())
    return device, training_steps, seconds, 1e3 * times["forecast"], error


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--training-steps", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    states = fields.spirals(10, length=24).states.astype("float32")
    devices = dict.fromkeys([arguments.device, "cpu"])
    common.show(
        ["device", "training steps", "seconds", f"ms for 2 forecasts of {STEPS} steps", "error"],
        (row(states[:8], states[8:], device, arguments.training_steps) for device in devices),
    )


if __name__ == "__main__":
    main()
