"""Keep float32 products accurate where the user has allowed TF32 or bfloat16 for them."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = ("matmul", "__matmul__", "addmm", "linear")
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def are_coarse(device_type: str) -> bool:
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        setting = "ieee" if torch.get_float32_matmul_precision() == "highest" else "tf32"
    return setting in ("tf32", "bf16")


# `torch.compiler.assume_constant_result` does just this, but takes seconds to import the compiler.
vars(are_coarse)["_dynamo_marked_constant"] = True


class _Shared:
    """A context for a setting of the whole process, which any number of threads may be in.

    The first to come makes the change, and the last to go takes it back.
    """

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._change())
            self._users += 1

    def __exit__(self, *ignored: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextlib.contextmanager
def _exact_products() -> Iterator[None]:
    if not are_coarse("cpu") and not are_coarse("cuda"):
        yield
        return
    backends = [
        getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # The user has set one backend alone.
        overall = "highest"
    with _precisions_kept(backends):
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(overall)


@contextlib.contextmanager
def _exact_convolutions() -> Iterator[None]:
    """Torch refuses to read its older flag while that disagrees with its newer ones."""
    cudnn = torch.backends.cudnn
    backends = [getattr(cudnn, name, None) for name in ("conv", "rnn")]
    try:
        overall = cudnn.allow_tf32
    except RuntimeError:  # The user has set the newer ones.
        overall = True
    with _precisions_kept(backends):
        cudnn.allow_tf32 = False
        for backend in filter(None, backends):
            backend.fp32_precision = "ieee"
        try:
            yield
        finally:
            cudnn.allow_tf32 = overall


@contextlib.contextmanager
def _precisions_kept(backends: list[Any]) -> Iterator[None]:
    """Before torch 2.9, they have none."""
    before = [(each, each.fp32_precision) for each in backends if hasattr(each, "fp32_precision")]
    try:
        yield
    finally:
        for backend, precision in before:
            backend.fp32_precision = precision


_PRODUCTS_GUARD, _CONVOLUTIONS_GUARD = _Shared(_exact_products), _Shared(_exact_convolutions)


@contextlib.contextmanager
def uncoarsened(device_type: str) -> Iterator[None]:
    """Switch TF32 and bfloat16 products and convolutions off for a while, in the whole process.

    Training needs this and not `in_double`, which is slow and does not reach a backward pass.
    """
    if torch.compiler.is_compiling():
        yield
        return
    of_cudnn = _CONVOLUTIONS_GUARD if device_type == "cuda" else contextlib.nullcontext()
    with _PRODUCTS_GUARD, of_cudnn:
        yield


class _InDouble(TorchFunctionMode):
    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in _PRODUCTS and args[0].dtype in _DOUBLE:
            wide = [
                a.to(_DOUBLE.get(a.dtype, a.dtype)) if isinstance(a, Tensor) else a for a in args
            ]
            return function(*wide, **kwargs or {}).to(args[0].dtype)
        return function(*args, **kwargs or {})


@contextlib.contextmanager
def in_double(other: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
    """In this thread alone: the user's global setting stays as it is."""
    with other, _InDouble():
        yield
