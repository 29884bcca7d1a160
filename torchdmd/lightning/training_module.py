"""What our LightningModules share, and what a run and `SpectrumLogger` need of them."""

import contextlib
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from torch import Tensor

from torchdmd._support.seeds import derived_seed, seeded
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.models.chain import Chain


class TrainingModule(LightningModule):
    """Its networks are trained, and its operator is fitted to them in closed form."""

    monitored: ClassVar[str]  # the name under which it logs its validation error
    _format_version: ClassVar[int]  # of its checkpoints

    def __init__(self) -> None:
        super().__init__()
        self._seed = torch.initial_seed()

    def refit(self) -> None:
        """Fit the operator for the present weights. Every process must call it."""
        raise NotImplementedError

    def to_model(self) -> Chain | LearnedModel:
        """A copy for forecasting in the user's units, which `torchdmd.save` can write."""
        raise NotImplementedError

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchdmd"] = {"format_version": self._format_version, "seed": self._seed}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint["torchdmd"]
        if ours["format_version"] > self._format_version:
            raise ValueError("this checkpoint is from a newer release: upgrade torchdmd")
        if ours.get("seed") is not None:
            self._seed = ours["seed"]

    def _data(self) -> TrajectoryDataModule | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, TrajectoryDataModule) else None

    def _own_randomness(self, batch_index: int) -> contextlib.AbstractContextManager[None]:
        """For dropout: a resumed run draws alike, and the user's generator is left alone."""
        seed = derived_seed(self._seed, self.current_epoch, batch_index, self.global_rank)
        return seeded(seed, self.device)

    def _is_time_to_log(self) -> bool:
        if self._trainer is None:
            return False
        interval = getattr(self.trainer, "log_every_n_steps", 1) or 1
        return (self.global_step + 1) % interval == 0

    def _refuse_precisions(self, *precisions: str) -> None:
        if self._trainer is not None and self.trainer.precision in precisions:
            raise ValueError(
                f"precision {self.trainer.precision} would cut the data and the features to too "
                "few digits or too small a range: use 32-true, 64-true or bf16-mixed"
            )


def with_positive_value(logarithm: Tensor) -> Tensor:
    """A loss with the gradient of this logarithm, and the value of its exponential.

    Tools such as `lr_find` take a loss to be positive.
    """
    return logarithm.detach().exp() + (logarithm - logarithm.detach())
