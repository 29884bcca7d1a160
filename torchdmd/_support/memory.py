"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

_SHARE = 0.8
_NEGLIGIBLE = 2**24
_LITTLE_OF_A_GPU = 0.05
_TOO_MUCH = re.compile(r"can't allocate|calculation overflowed|Overflow when unpacking")
_CONTAINERS = (  # the files of the limit and of the usage, and the key of what can be given back
    ("/sys/fs/cgroup/memory.max", "memory.current", "inactive_file"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def available(device: torch.device | None = None) -> int:
    """Free bytes on the device, within any limit of the container or the process."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free = [psutil.virtual_memory().available, *_left_in_containers()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(max(cap - taken, 0))
    return min(free)


def _left_in_containers() -> Iterator[int]:
    for name, usage, cached in _CONTAINERS:
        with contextlib.suppress(OSError, ValueError):  # There is no such file, or no limit.
            limit = Path(name)
            left = int(limit.read_text()) - int(limit.with_name(usage).read_text())
            words = limit.with_name("memory.stat").read_text().split()
            keys = (cached, cached.replace("inactive", "active"))
            yield max(left + sum(int(words[words.index(key) + 1]) for key in keys), 0)


def _is_little_for_a_gpu(size: float, device: torch.device | None) -> bool:
    """Asking what is free takes longer than it needs to fill so much."""
    if device is None or device.type != "cuda":
        return False
    return size < _LITTLE_OF_A_GPU * torch.cuda.get_device_properties(device).total_memory


def ensure(size: float, work: str, remedy: str, device: torch.device | None = None) -> None:
    if size < _NEGLIGIBLE or _is_little_for_a_gpu(size, device):
        return
    limit = _SHARE * available(device)
    if size > limit:
        raise ValueError(
            f"{work} needs {size / 1e9:,.1f} GB of memory, over the limit of {limit / 1e9:,.1f} GB "
            f"({_SHARE:.0%} of what is free). {remedy}"
        )


@contextlib.contextmanager
def refusing_too_much() -> Iterator[None]:
    """Turn the failure of an allocation that no estimate foresaw into our error."""
    try:
        yield
    except (RuntimeError, TypeError, OverflowError, MemoryError) as error:
        is_of_memory = isinstance(error, MemoryError | OverflowError | torch.OutOfMemoryError)
        if not is_of_memory and not _TOO_MUCH.search(str(error)):
            raise
        reason = str(error).partition("\n")[0].rpartition(": ")[2][:100]
        raise ValueError(
            f"a size is too large for the memory ({reason}). Use smaller sizes or less data"
        ) from error


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """For large outputs. NumPy asks the system for huge pages, which are far quicker to fill."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < 2**22:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def joined(matrices: Sequence[torch.Tensor], dim: int = 0) -> torch.Tensor:
    """`torch.cat` into such memory. They must have one type, and need no gradients."""
    first = matrices[0]
    shape = list(first.shape)
    shape[dim] = sum(matrix.shape[dim] for matrix in matrices)
    return torch.cat(list(matrices), dim, out=empty(tuple(shape), first.dtype, first.device))


class Collector:
    """`torch.cat` of the results of a loop over large blocks, which have so many `rows` in all.

    A list would leave each small result where a block has just been freed. The C library then
    takes new memory for the next block, so that the process grows by several times its data.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._filled = 0
        self._whole = torch.empty(0)

    def append(self, block: torch.Tensor) -> None:
        if not self._filled:
            self._whole = block.new_empty(self._rows, *block.shape[1:])
        self._whole[self._filled : self._filled + len(block)] = block
        self._filled += len(block)

    def joined(self) -> torch.Tensor:
        return self._whole[: self._filled]


def stacked(blocks: Iterator[torch.Tensor], count: int) -> torch.Tensor:
    """`torch.stack`, which holds each only until it is copied; unless a graph holds them anyway."""
    first = next(blocks)
    if first.requires_grad or torch.compiler.is_compiling():
        return torch.stack([first, *blocks])
    whole = Collector(count)
    for block in itertools.chain([first], blocks):
        whole.append(block[None])
    return whole.joined()


def ensure_forecast(windows: torch.Tensor, steps: int, width: int) -> None:
    """For `steps` states of `width` numbers after each of the `windows`, (..., T, n)."""
    if not torch.compiler.is_compiling() and not windows.is_meta:
        size = windows.shape[:-2].numel() * steps * width * max(windows.element_size(), 4)
        if size >= _NEGLIGIBLE:
            remedy = "Forecast fewer steps, or from fewer states at once."
            ensure(size, f"A forecast of {steps:,} steps", remedy, windows.device)
