"""Statistics that a model has only once it has seen data, and that a file then holds."""

from typing import Any

from torch import Tensor

from torchdmd._support.module import Model


class Record(Model):
    """Its buffers are those of `_exact`. A state dict has all of them or none."""

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    @property
    def is_taken(self) -> bool:
        return any(buffer.numel() for buffer in self.buffers())

    def adopt(self, **buffers: Tensor) -> None:
        self._store(**buffers)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.is_taken:
            super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + self._exact[0] not in state:
            state.update({prefix + name: each.new_empty(0) for name, each in self.named_buffers()})
        super()._load_from_state_dict(state, prefix, *args)
