"""Train in one process and in two, in double precision. Lightning starts the second."""

import os
import sys
from pathlib import Path

import lightning
import torch

import torchdmd
from tests.learning.test_learn import pendulums
from tests.learning.test_learned_dmd import SMALL, small_module
from tests.learning.test_local import fronts
from tests.lightning.test_training import trainer
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule

RECIPE = SMALL | {"pairs": 255, "training_steps": 6}  # Shares are uneven.


class FirstGradient(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == 0:
            self.gradient = torch.cat([each.grad.flatten() for each in module.parameters()])


def global_module(processes):
    data = TrajectoryDataModule(pendulums(), steps=6, batch_size=32 // processes)
    return small_module(data, **RECIPE), data


def local_module(processes):
    data = TrajectoryDataModule(fronts((45,), (False,)).astype(float), steps=3)
    recipe = Recipe.suggest(data, delays=2, crop=[16], crops=7, ridge=1e-5)
    torch.manual_seed(0)
    return LearnedDMD(recipe), data


def trained(build, processes):
    module, data = build(processes)
    first = FirstGradient()
    # SOAP's first bases are decided by rounding, which differs with the order of a sum.
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.01)
    trainer(max_steps=6, devices=processes, callbacks=[first]).fit(module, data)
    return {"gradient": first.gradient, "forecast": module.to_model().forecast(data.test[0], 6)}


def learned(processes):
    options = {"recipe": RECIPE, "trainer": {"devices": processes}, "quiet": True}
    return torchdmd.learn(pendulums(), 6, fallback=False, **options).forecast(pendulums(), 6)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    found = {
        "two": [trained(build, 2) for build in (global_module, local_module)],
        "learn": learned(2),
    }
    if os.environ["LOCAL_RANK"] == "0":
        found |= {
            "one": [trained(build, 1) for build in (global_module, local_module)],
            "learn alone": learned(1),
        }
        torch.save(found, Path(sys.argv[1]) / "found.pt")
