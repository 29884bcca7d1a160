"""Refuse work that cannot fit in memory, before it starts."""

import math
from pathlib import Path

import numpy as np
import torch

_SHARE = 0.8
_NEGLIGIBLE = 2**24
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(device: torch.device | None = None) -> int:
    """Free bytes on the device, within any limit of the container or the process."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    free = [psutil.virtual_memory().available, *map(int, filter(str.isdigit, limits))]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(max(cap - taken, 0))
    return min(free)


def ensure(size: float, work: str, remedy: str, device: torch.device | None = None) -> None:
    if size < _NEGLIGIBLE:
        return
    limit = _SHARE * available(device)
    if size > limit:
        raise ValueError(
            f"{work} needs {size / 1e9:,.1f} GB of memory, over the limit of {limit / 1e9:,.1f} GB "
            f"({_SHARE:.0%} of what is free). {remedy}"
        )


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """For large outputs. NumPy asks the system for huge pages, which are far quicker to fill."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < 2**22:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def ensure_forecast(starts: torch.Tensor, steps: int, width: int) -> None:
    """For `steps` states of `width` numbers after each of the `starts`, (..., any)."""
    if not torch.compiler.is_compiling() and not starts.is_meta:
        size = starts.shape[:-1].numel() * steps * width * max(starts.element_size(), 4)
        remedy = "Forecast fewer steps, or from fewer states at once."
        ensure(size, f"A forecast of {steps:,} steps", remedy, starts.device)
