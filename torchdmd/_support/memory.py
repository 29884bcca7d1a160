"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import torch

_SHARE = 0.8
_NEGLIGIBLE = 2**24
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(device: torch.device | None = None) -> int:
    """Free bytes on the device, within a container's limit if there is one."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    return min([psutil.virtual_memory().available, *map(int, filter(str.isdigit, limits))])


def ensure(size: float, work: str, remedy: str, device: torch.device | None = None) -> None:
    if size < _NEGLIGIBLE:
        return
    limit = _SHARE * available(device)
    if size > limit:
        raise ValueError(
            f"{work} needs {size / 1e9:,.1f} GB of memory, over the limit of {limit / 1e9:,.1f} GB "
            f"({_SHARE:.0%} of what is free). {remedy}"
        )
