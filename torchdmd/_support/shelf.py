"""Keep tuples of tensors for later, in a temporary file where memory must not grow."""

import tempfile
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_IN_MEMORY = 2**24  # bytes


class Shelf:
    def __init__(self, on_disk: bool) -> None:
        self._room = _IN_MEMORY if on_disk else float("inf")
        self._file: Any = None

    def put(self, parts: Any) -> Callable[[], Any]:
        """Take a named tuple, and give the function that fetches it."""
        self._room -= sum(part.nbytes for part in parts if isinstance(part, Tensor))
        if self._room >= 0:
            return lambda: parts
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        kind, fetchers = type(parts), [self._write(part) for part in parts]
        return lambda: kind(*(fetch() for fetch in fetchers))

    def _write(self, part: Tensor | None) -> Callable[[], Tensor | None]:
        if part is None:
            return lambda: None
        position, shape, dtype, device = self._file.seek(0, 2), part.shape, part.dtype, part.device
        self._file.write(part.resolve_conj().contiguous().cpu().numpy().data)

        def fetch() -> Tensor:
            tensor = torch.empty(shape, dtype=dtype, device="cpu")
            self._file.seek(position)
            self._file.readinto(tensor.numpy().data)
            return tensor.to(device)

        return fetch
