"""The processes that share a fit. Only small matrices travel between them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchdmd._support.errors import NonFiniteError


def distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


class Team:
    """The default process group if `active`; else this process alone, where nothing is sent."""

    def __init__(self, active: bool = False, device: torch.device | None = None) -> None:
        if active and not distributed():
            raise ValueError(
                "a sharded fit needs a process group: start with torchrun, and call "
                "torch.distributed.init_process_group first"
            )
        self._device = device
        self.size = dist.get_world_size() if active else 1
        self.rank = dist.get_rank() if active else 0

    def poll(self, value: Any) -> list[Any]:
        """Every process's value of a small Python object."""
        values = [value] * self.size
        if self.size > 1:
            with self._on_our_device():
                dist.all_gather_object(values, value)
        return values

    def _on_our_device(self) -> contextlib.AbstractContextManager[Any]:
        """NCCL sends objects through the current GPU, which is the first unless the user set it."""
        on_gpu = self._device is not None and self._device.type == "cuda"
        return torch.cuda.device(self._device) if on_gpu else contextlib.nullcontext()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run local work. If it fails in one process it raises in all, so none is left waiting."""
        try:
            yield
        except Exception as error:
            self.poll((isinstance(error, NonFiniteError), str(error) or repr(error)))
            raise
        for rank, failure in enumerate(self.poll(None)):
            if failure is not None:
                kind = NonFiniteError if failure[0] else ValueError
                raise kind(f"process {rank} failed: {failure[1]}")

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over processes, with gradients."""
        if self.size == 1:
            return tensor
        if (
            tensor.device.type == "cpu" and dist.get_backend() == "nccl"
        ):  # It takes only CUDA tensors.
            return _Sum.apply(tensor.cuda()).cpu()
        return _Sum.apply(tensor)

    def mean(self, rows: Tensor) -> Tensor:
        """The mean of all processes' rows, with gradients. Their counts may differ."""
        if self.size == 1:
            return rows.mean(0)
        ours = rows.sum(0)
        sums = self.sum(torch.cat([ours.flatten(), rows.new_full((1,), len(rows))]))
        return (sums[:-1] / sums[-1]).view(ours.shape)

    def stack(self, rows: Tensor) -> tuple[Tensor, slice]:
        """All processes' rows in order of rank, and where ours lie. The counts may differ."""
        if self.size == 1:
            return rows, slice(0, len(rows))
        counts = self.poll(len(rows))
        start = sum(counts[: self.rank])
        whole = rows.new_zeros(sum(counts), *rows.shape[1:])
        whole[start : start + len(rows)] = rows
        return self.sum(whole), slice(start, start + len(rows))

    def gather(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Each process's tensor. Their lengths may differ."""
        return self.stack(rows)[0].split(self.poll(len(rows)))

    def first(self, tensor: Tensor) -> Tensor:
        """Process 0's tensor: signs, and even ranks, may differ between machines."""
        if self.size == 1:
            return tensor
        shape = self.poll(tensor.shape)[0]
        return self.sum(tensor if self.rank == 0 else tensor.new_zeros(shape))


class _Sum(torch.autograd.Function):
    """`all_reduce` whose backward sums too, since every process's loss depends on every term."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.resolve_conj().clone(memory_format=torch.contiguous_format)
        if total.numel():
            dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return _Sum.apply(gradients[0])
