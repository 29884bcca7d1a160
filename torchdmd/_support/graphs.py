"""Work on a GPU, launched as one CUDA graph. Its many small kernels would else wait for Python."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

Result = TypeVar("Result")

_PLAIN_CALLS = 2  # They start the libraries, and spare shapes that do not last a recording.


class Replay(Generic[Result]):
    """It records a function once its arguments keep their shapes, and from then on replays it.

    The function must not wait on the host. Its Python runs only for a recording.
    """

    def __init__(self) -> None:
        self._signature: object = None
        self._calls = 0
        self._recording: _Recording[Result] | None = None

    def __call__(
        self, function: Callable[..., Result], *arguments: Any, state: Iterable[Tensor]
    ) -> Result:
        """`state` is all else that it reads or changes. The next call may overwrite the result."""
        leaves, structure = tree_flatten(arguments)
        shapes = [(each.shape, each.dtype) if isinstance(each, Tensor) else each for each in leaves]
        signature = structure, shapes, [(each.data_ptr(), each.requires_grad) for each in state]
        if signature != self._signature:
            self._signature, self._calls, self._recording = signature, 0, None
        self._calls += 1
        if self._calls <= _PLAIN_CALLS:
            return function(*arguments)
        if self._recording is None:
            self._recording = _Recording(function, arguments)
        return self._recording.replayed(arguments)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy records for itself."""
        return Replay, ()


class _Recording(Generic[Result]):
    def __init__(self, function: Callable[..., Result], arguments: tuple[Any, ...]) -> None:
        arguments = tree_map_only(Tensor, Tensor.clone, arguments)
        self._arguments = tensors_in(arguments)
        self._device = self._arguments[0].device
        self._graph = torch.cuda.CUDAGraph()
        stream = torch.cuda.Stream(self._device)
        with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
            self._result = function(*arguments)

    def replayed(self, arguments: tuple[Any, ...]) -> Result:
        for recorded, given in zip(self._arguments, tensors_in(arguments), strict=True):
            recorded.copy_(given)
        with torch.cuda.device(self._device):
            self._graph.replay()
        return self._result


def tensors_in(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
