"""A deep forecaster on `DMDLayer`, for ETTh1 by the published protocol.

    python -m experiments.deep_forecaster fit --config configs/experiments/etth1.yaml

Each column is its own sequence. An encoder turns the weeks before each day into a latent state, the
layer steps it a day at a time, and a decoder gives that day's hours.
"""

from pathlib import Path

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from torch import Tensor, nn
from torch.nn.functional import mse_loss, smooth_l1_loss
from torch.utils.data import DataLoader

from experiments import common, series
from torchdmd import DMDLayer
from torchdmd.lightning.schedule import cosine
from torchdmd.lightning.windows import Windows

DAY, PAST, STEPS = 24, 720, 96
TRAINING_END, VALIDATION_END = 8640, 11520


class Forecaster(LightningModule):
    def __init__(
        self,
        days: int = 21,
        latent: int = 48,
        hidden: int = 64,
        dropout: float = 0.3,
        learning_rate: float = 1e-3,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.embed = nn.Sequential(nn.Dropout(dropout), nn.Linear(days * DAY, latent))
        self.mix = nn.Sequential(
            nn.Linear(latent, hidden), nn.GELU(), nn.Dropout(dropout), nn.Linear(hidden, latent)
        )
        self.dynamics = DMDLayer(latent, ridge=1e-4, max_radius=1.0, learn_ridge=True)
        self.decode = nn.Linear(latent, DAY)

    def forward(self, past: Tensor) -> Tensor:
        """(N, PAST) → (N, STEPS)."""
        level, spread = past.mean(1, keepdim=True), past.std(1, keepdim=True) + 1e-5
        latent = self.embed(((past - level) / spread).unfold(1, self.hparams.days * DAY, DAY))
        ahead = self.dynamics(latent + self.mix(latent), STEPS // DAY)
        return level + spread * self.decode(ahead).flatten(1)

    def training_step(self, batch: Tensor, _: int) -> Tensor:
        return smooth_l1_loss(self(batch[:, :PAST, 0]), batch[:, PAST:, 0])

    def validation_step(self, batch: Tensor, _: int, name: str = "val_mse") -> None:
        error = mse_loss(self(batch[:, :PAST, 0]), batch[:, PAST:, 0])
        self.log(name, error, batch_size=len(batch), prog_bar=True)

    def test_step(self, batch: Tensor, index: int) -> None:
        self.validation_step(batch, index, "test_mse")

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), self.hparams.learning_rate)
        return cosine(optimizer, self.trainer)


class Hours(LightningDataModule):
    def __init__(self, folder: Path = common.DATA, batch_size: int = 256) -> None:
        super().__init__()
        self.rows, self.batch_size = torch.tensor(series.ett(folder)).float(), batch_size

    def loader(self, start: int, end: int | None, **options: bool) -> DataLoader:
        windows = Windows(self.rows[start:end].split(1, 1), PAST + STEPS)
        return DataLoader(windows, self.batch_size, collate_fn=torch.as_tensor, **options)

    def train_dataloader(self) -> DataLoader:
        return self.loader(0, TRAINING_END, shuffle=True, drop_last=True)

    def val_dataloader(self) -> DataLoader:
        return self.loader(TRAINING_END - PAST, VALIDATION_END)

    def test_dataloader(self) -> DataLoader:
        return self.loader(VALIDATION_END - PAST, None)


class Command(LightningCLI):
    def after_fit(self) -> None:
        self.trainer.test(datamodule=self.datamodule, ckpt_path="best")


if __name__ == "__main__":
    Command(Forecaster, Hours, save_config_kwargs={"overwrite": True})
