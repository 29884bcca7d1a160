"""Keep the operator that of the weights in use.

Callbacks that average weights swap them in and out without notice. So the operator is looked up by
the content of the networks, and fitted where it is not known.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.module import weights_digest
from torchdmd.lightning.training_module import TrainingModule

_OPERATOR = ("layer.", "_relifts")


def _key(state: dict[str, Tensor]) -> bytes:
    names = [name for name in sorted(state) if not name.startswith(_OPERATOR)]
    return weights_digest(state[name] for name in names)


class Refitting(TrainingModule):
    def __init__(self) -> None:
        super().__init__()
        self.last_batch: Tensor | None = None
        self._known: dict[bytes, dict[str, Tensor]] = {}  # for the live and the averaged weights

    def on_fit_start(self) -> None:
        self._known = {}

    def on_validation_epoch_start(self) -> None:
        self.refit()

    def on_test_epoch_start(self) -> None:
        self.refit()

    def on_train_end(self) -> None:
        self.refit()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        trainer, state = self.trainer, checkpoint["state_dict"]
        if self.last_batch is None:
            return
        saved, live = self._copy(state), self._copy(self.state_dict())
        try:
            self._take(saved)
            ending = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
            if ending or not trainer.training or _key(saved) in self._known:
                self.refit()
            else:  # Between validations, one batch is a cheap estimate.
                self._solve([self.last_batch], self.last_batch)
            saved |= self._operator()
        finally:
            self._take(live)
        checkpoint["state_dict"] = saved

    def _load_from_state_dict(self, *args: Any) -> None:
        self._known = {}
        super()._load_from_state_dict(*args)

    def refit(self) -> None:
        """During a fit, on all training data. Every process must call it."""
        trainer, data = self.trainer, self._data()
        known = self._known.get(_key(self.state_dict()))
        agreed = trainer.strategy.reduce_boolean_decision(known is not None)
        if known is not None and agreed:
            self._take(known)
        elif trainer.state.fn == "fit" and data is not None:
            self.fit_operator(data.training_pairs(trainer.global_rank, trainer.world_size))
        elif trainer.state.fn == "fit" and trainer.train_dataloader is not None:
            self.fit_operator(trainer.train_dataloader)

    def fit_operator(self, batches: Iterable[Tensor]) -> None:
        data = self._data()
        self._solve(batches, self.last_batch if data is None else data.sample())
        latest = [*self._known.items()][-1:]
        self._known = dict([*latest, (_key(self.state_dict()), self._operator())])

    def _solve(self, batches: Any, sample: Tensor | None) -> None:
        """Fit the operator. `sample` is a batch by which to choose how to roll it out."""
        raise NotImplementedError

    def _operator(self) -> dict[str, Tensor]:
        return self._copy({k: v for k, v in self.state_dict().items() if k.startswith(_OPERATOR)})

    @staticmethod
    def _copy(state: dict[str, Tensor]) -> dict[str, Tensor]:
        with torch.inference_mode(False):
            return {name: value.clone() for name, value in state.items()}

    def _take(self, state: dict[str, Tensor]) -> None:
        known = self._known
        with torch.inference_mode(False):
            self.load_state_dict(state, strict=False)
        self._known = known
