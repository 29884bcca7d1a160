"""Tensors saved by PyTorch. Nothing else is unpickled."""

from pathlib import Path
from typing import Any

import torch

from torchdmd._support import memory
from torchdmd.io.formats.archives import CONVERT, leaves, unpacked_size


def open_pt(path: Path) -> dict[str, Any]:
    memory.ensure(2 * unpacked_size(path), "Reading it", CONVERT)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise OSError("it is cut short, or holds more than tensors and plain values") from error
    return {
        name: _array(
            torch.as_tensor(value, dtype=torch.float64) if isinstance(value, float) else value
        )
        for name, value in leaves("", content)
        if isinstance(value, torch.Tensor | float)
    }


def _array(tensor: torch.Tensor) -> Any:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
