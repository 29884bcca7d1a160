"""Keep float32 products accurate where the user has allowed TF32 or bfloat16 for them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = ("matmul", "__matmul__", "addmm")
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


@torch.compiler.assume_constant_result
def are_coarse(device_type: str) -> bool:
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        setting = "ieee" if torch.get_float32_matmul_precision() == "highest" else "tf32"
    return setting in ("tf32", "bf16")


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
