"""Train `LearnedDMD` under your own Lightning Trainer, with your own callbacks.

python own_trainer.py [STEPS]; then: tensorboard --logdir runs/own_trainer
"""

import dataclasses
import sys

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchdmd
from torchdmd.lightning import LearnedDMD, Recipe, SpectrumLogger, TrajectoryDataModule
from torchdmd.systems import fields

lightning.seed_everything(0)
runs = fields.pulses().states  # (80 runs, 60 snapshots, 256 places), simulated
data = TrajectoryDataModule(runs, steps=24)

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600
recipe = dataclasses.replace(Recipe.suggest(data), latent=12, training_steps=steps)

best = ModelCheckpoint(monitor="val_error")
trainer = lightning.Trainer(
    accelerator="cuda" if torch.cuda.is_available() else "cpu",  # Apple's MPS has no float64.
    max_steps=recipe.training_steps,
    callbacks=[best, SpectrumLogger()],
    default_root_dir="runs/own_trainer",
)
trainer.fit(LearnedDMD(recipe), data)

model = LearnedDMD.load_from_checkpoint(best.best_model_path, map_location="cpu").to_model()
torchdmd.save(model, "runs/own_trainer/model.pt")

new = data.test[0]
forecast, truth = model.forecast(new[:36], 24), new[36:]
error = float((forecast - truth).std() / truth.std())
print(f"Relative error over 24 steps of a test run: {error:.4f}")

figure, (training, last_step) = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
training.semilogy(*zip(*model.describe()["curve"], strict=True), ".-")
training.set(xlabel="training step", ylabel="validation error")
last_step.plot(new[35], color="0.75", label="start")
last_step.plot(truth[-1], color="black", label="truth, 24 steps on")
last_step.plot(forecast[-1], "--", color="tab:orange", label="forecast")
last_step.set(xlabel="place", ylabel="height")
figure.legend(loc="outside right center")
figure.savefig("own_trainer.png")
