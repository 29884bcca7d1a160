"""The kinds of learned model, and their checkpoints, that releases have had since format 4."""

import numpy as np
import torch
from lightning import Trainer

import torchdmd
from tests.compatibility.learned import STEPS, machine, own_encoder, rotations, travelling_bumps
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.lightning.run import hushed
from torchdmd.models.mixture import Mixture

HISTORY = 24
LOCAL = {"kind": "local", "delays": 2, "fine_width": 4, "coarse_width": 4, "refitted_pairs": 2048}
GLOBAL = {"kind": "global", "encoder_width": 8, "dictionary_width": 8, "decoder_width": 8}
RECIPES = {
    "local": LOCAL,
    "local_masked": LOCAL,
    "members_and_increments": GLOBAL | {"members": 3, "increments": [0], "delays": 3},
    "failed_sensor": GLOBAL | {"delays": 4},
    "blend": GLOBAL,
    "own_networks": {"kind": "global"},
}
CHECKPOINTS = ("local", "own_networks")


def networks(name):
    return {"encoder": own_encoder, "dictionary": own_encoder} if name == "own_networks" else {}


def data(name):
    """Runs, and any inputs."""
    if name in ("members_and_increments", "blend"):
        return machine()
    if name == "own_networks":
        return rotations(np.full(12, 0.3)), None
    runs = travelling_bumps(48)
    if name == "failed_sensor":
        return runs, None
    if name == "local_masked":
        runs[..., 7] = np.nan
    return runs.reshape(30, 30, 6, 8), None


def learned(name):
    runs, inputs = data(name)
    sensors = [3, 17, 30] if name == "failed_sensor" else None
    recipe = RECIPES[name] | {"training_steps": 3}
    options = {"sensors": sensors, "recipe": recipe, "fallback": False, "quiet": True}
    model = torchdmd.learn(runs, STEPS, inputs, **options)
    if name != "blend":
        return model
    closed_form = torchdmd.select(runs, STEPS, inputs, quiet=True)
    blend = Mixture([model.parts[0], closed_form], shape=model.shape)
    blend.weigh(torch.tensor([[0.6], [0.4]], dtype=torch.float64), torch.float64)
    blend.misses = model.misses
    return blend


def trained(name, checkpoint):
    """Under a Trainer of the user's."""
    runs = TrajectoryDataModule(data(name)[0], STEPS)
    recipe = Recipe.suggest(runs, **RECIPES[name], training_steps=3)
    module = LearnedDMD(recipe, **networks(name))
    with hushed():
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_steps=3, accelerator="cpu", enable_model_summary=False, **options)
        trainer.fit(module, runs)
        trainer.save_checkpoint(checkpoint)
    return module.to_model()


def results(name, model):
    runs, inputs = data(name)
    history = torch.tensor(runs[0, : max(HISTORY, model.context)])
    inputs = None if inputs is None else inputs[0]
    spectrum = model.spectrum()
    found = {
        "forecast": model.forecast(history, 7, inputs).nan_to_num(),
        "spectral radius": spectrum.eigenvalues.abs().max(),
        "confirmed": int(spectrum.confirmed.sum()),
        "described": model.describe(),
    }
    if model.misses.steps:
        found["interval"] = model.interval(history, STEPS, inputs)[0].nan_to_num()
    return found


def record_since_4(folder):
    folder.mkdir()
    expected = {}
    for name in RECIPES:
        model = trained(name, folder / f"{name}.ckpt") if name in CHECKPOINTS else learned(name)
        expected[name] = results(name, model)
        torchdmd.save(model, folder / f"{name}.pt")
    torch.save(expected, folder / "expected.pt")
