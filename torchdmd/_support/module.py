"""Buffers that behave: they resize on loading, and survive `.to()`."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdmd._support.tensors import working_dtype


class Model(nn.Module):
    """A module that a model file can rebuild from `_arguments` and its state dict."""

    _arguments: ClassVar[tuple[str, ...]] = ()  # attributes that are the constructor's arguments
    _exact: ClassVar[tuple[str, ...]] = ()  # buffers that move between devices but are never cast
    _added: ClassVar[tuple[str, ...]] = ()  # buffers that format 1 lacks; they load as empty
    _resizes: ClassVar[bool] = True

    def _declare(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def _store(self, **buffers: Tensor) -> None:
        """Replace buffers. Writing into them would break a backward pass that is still to come."""
        for name, value in buffers.items():
            view = not torch.compiler.is_compiling() and value._is_view()
            value = value.detach().resolve_conj()
            if not torch.compiler.is_compiling() and (
                value.is_inference() or view or not value.is_contiguous()
            ):
                # A view would save its whole storage; an inference tensor breaks later training.
                with torch.inference_mode(False):
                    value = value.clone(memory_format=torch.contiguous_format)
            setattr(self, name, value)

    def _validate(self) -> None:
        """Raise ValueError if loaded buffers do not belong together."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        special = {
            name: buffer
            for name, buffer in self._buffers.items()
            if buffer is not None and (name in self._exact or buffer.is_complex())
        }
        moved = {}
        for name, buffer in special.items():
            # A real probe shows where `fn` sends tensors, without losing an imaginary part.
            probe = fn(buffer.real.new_empty(0))
            dtype = (
                buffer.dtype if name in self._exact else working_dtype(probe.dtype, torch.cfloat)
            )
            moved[name] = buffer.to(probe.device, dtype)
        self._buffers.update(dict.fromkeys(special))
        try:
            super()._apply(fn, recurse)
        except BaseException:
            self._buffers.update(special)
            raise
        self._buffers.update(moved)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        present = [name for name in self._buffers if prefix + name in state]
        if present and not set(present) & set(self._added):
            state.update(
                {prefix + name: state[prefix + present[0]].new_empty(0) for name in self._added}
            )
        for name, buffer in self._buffers.items():
            saved = state.get(prefix + name)
            if isinstance(saved, Tensor) and buffer is not None:
                shape = saved.shape if self._resizes else buffer.shape
                if self._resizes or shape == saved.shape:
                    self._buffers[name] = buffer.new_empty(shape, dtype=saved.dtype)
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._arguments}
        return ", ".join(f"{k}={v!r}" for k, v in values.items() if not isinstance(v, nn.Module))
