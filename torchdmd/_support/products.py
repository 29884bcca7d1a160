"""Keep float32 products accurate where the user has allowed TF32 or bfloat16 for them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = ("matmul", "__matmul__", "addmm", "linear")
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


@torch.compiler.assume_constant_result
def are_coarse(device_type: str) -> bool:
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        setting = "ieee" if torch.get_float32_matmul_precision() == "highest" else "tf32"
    return setting in ("tf32", "bf16")


@contextlib.contextmanager
def uncoarsened(device_type: str) -> Iterator[None]:
    """Switch TF32 and bfloat16 products off for a while, in the whole process.

    Training needs this and not `in_double`, which is slow and does not reach a backward pass.
    """
    if not are_coarse(device_type):
        yield
        return
    backends = [
        getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    by_backend = [(each, getattr(each, "fp32_precision", None)) for each in backends]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # The user has set one backend alone.
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in by_backend:
            if setting is not None:
                backend.fp32_precision = setting  # type: ignore[union-attr]


@contextlib.contextmanager
def exact_convolutions(device_type: str) -> Iterator[None]:
    """The same for convolutions, which cuDNN computes in TF32 unless it is told otherwise."""
    if device_type != "cuda" or torch.compiler.is_compiling():
        yield
        return
    owner: object = getattr(torch.backends.cudnn, "conv", None)
    name, exact = "fp32_precision", "ieee"
    if owner is None:  # before torch 2.9
        owner, name, exact = torch.backends.cudnn, "allow_tf32", False  # type: ignore[assignment]
    before = getattr(owner, name)
    setattr(owner, name, exact)
    try:
        yield
    finally:
        setattr(owner, name, before)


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
