"""How a run ends when it is told to: by SIGTERM, as from a scheduler, or by Ctrl-C."""

import signal
import threading
from pathlib import Path
from types import FrameType

from lightning import Callback, LightningModule, Trainer

from torchdmd._support.errors import Terminated


class Stopping(Callback):
    """After SIGTERM, save a checkpoint between two batches, and exit with status 143.

    Lightning's own handler saves nothing, may stop within a validation, and exits with status 0.
    """

    def __init__(self, checkpoint: Path | None) -> None:
        self.was_interrupted = False
        self._checkpoint = checkpoint
        self._was_terminated = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # When its fit ends, Lightning puts back the handler that it had found.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note_sigterm)

    def on_train_batch_start(self, trainer: Trainer, *ignored: object) -> None:
        ours = self._was_terminated or trainer.received_sigterm
        if trainer.strategy.reduce_boolean_decision(ours, all=False):
            if self._checkpoint is not None:
                trainer.save_checkpoint(self._checkpoint, weights_only=False)
            raise Terminated

    def on_exception(
        self, trainer: Trainer, module: LightningModule, exception: BaseException
    ) -> None:
        self.was_interrupted = isinstance(exception, KeyboardInterrupt)

    def exit_if_terminated(self, trainer: Trainer) -> None:
        """For a signal that came after the last batch had begun."""
        if self._was_terminated or trainer.received_sigterm:
            raise Terminated

    def _note_sigterm(self, number: int, frame: FrameType | None) -> None:
        self._was_terminated = True
