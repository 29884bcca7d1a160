"""Conversion of users' arrays, and the floating-point contexts that we compute in."""

import cmath
import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from torchdmd._support import labelled, memory, products
from torchdmd._support.errors import NonFiniteError


class OnDisk(Protocol):
    """An array that is read by slices, such as a memory map or an HDF5 data set."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any) -> Any: ...


Array: TypeAlias = Tensor | npt.ArrayLike
Arrays: TypeAlias = Array | Sequence[Array]  # one, or one for each trajectory
Trajectories: TypeAlias = Array | OnDisk | Sequence[Array | OnDisk]

_NATIVE = ("float16", "float32", "float64", "complex64", "complex128")
_WORKING = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_IS_CHECKED = ContextVar("is_checked", default=True)


def _in_place_of_numbers(data: Any) -> str:
    if labelled.is_table(data):
        others = data.select_dtypes(exclude=["number", "bool"]).columns.tolist()
        return f"the columns {others}, which do not. Drop them, or make a time the index"
    array = np.asanyarray(data)
    return f"values of type {array.dtype}" if array.ndim else f"a {type(data).__name__}"


def as_tensor(data: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a floating tensor, sharing memory if possible. `device` is for data that has none."""
    if isinstance(data, Tensor):
        return data if data.is_floating_point() or data.is_complex() else data.double()
    if (axes := labelled.axes_of(data)) is not None:
        data = labelled.as_rows(data, axes)
    elif labelled.is_table(data) or labelled.is_row(data):
        data = labelled.numbers_of(data)
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(f"expected {name} to be a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"expected {name} to hold numbers, got {_in_place_of_numbers(data)}")
    if array.dtype.name not in _NATIVE:
        array = array.astype(complex if array.dtype.kind == "c" else float)
    array = np.ma.filled(array, np.nan)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # we only read
        return torch.from_numpy(array).to(device)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The common dtype, at least single precision: decompositions take no less."""
    if len(set(dtypes)) == 1 and dtypes[0] in _WORKING:
        return dtypes[0]
    return functools.reduce(torch.promote_types, dtypes, torch.float32)


def converted(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Even where `to` has nothing to do, it takes time, and leaves two calls in an export."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float64)


def to_double(tensor: Tensor) -> Tensor:
    return tensor.to(double_dtype(tensor.dtype))


def transformed() -> bool:
    """Whether we run inside `torch.func.vmap`, `grad` or their kin."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def in_backward() -> bool:
    """Whether autograd is running, as when activation checkpointing repeats a forward pass."""
    return torch._C._current_graph_task_id() != -1  # noqa: SLF001


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    if torch.compiler.is_compiling() or transformed() or tensor.is_meta:
        return False
    return type(tensor) is Tensor or not is_fake(tensor)


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it has values on the CPU, where products now keep all their digits."""
    if not has_values(tensor) or not tensor.is_cpu:
        return False
    return not (torch.is_autocast_enabled("cpu") or products.are_coarse("cpu"))


def allow_work_in_place(*tensors: Tensor) -> bool:
    """They are ordinary, and nothing records what is done with them."""
    if not is_ordinary(tensors[0]):
        return False
    if torch.jit.is_tracing() or forward_ad._current_level >= 0:  # noqa: SLF001
        return False
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def holds_nan_or_inf(tensor: Tensor) -> bool:
    if not has_values(tensor) or not _IS_CHECKED.get():
        return False
    # The sum is one cheap pass; only an overflow of it needs the second look.
    return not cmath.isfinite(tensor.sum().item()) and not tensor.isfinite().all()


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """`holds_nan_or_inf` looks at nothing, so a GPU is not waited for."""
    token = None if torch.compiler.is_compiling() else _IS_CHECKED.set(False)
    try:
        yield
    finally:
        if token is not None:
            _IS_CHECKED.reset(token)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix in their common dtype, with all of its digits."""
    dtype = working_dtype(rows.dtype, matrix.dtype)
    with no_autocast(rows.device):
        return converted(rows, dtype) @ converted(matrix, dtype)


def large_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows (..., r) @ matrix (r, n), where writing the result takes much of the time."""
    if not allow_work_in_place(rows, matrix) or rows.shape[:-1].numel() * matrix.shape[1] < 2**22:
        return rows @ matrix
    out = memory.empty((*rows.shape[:-1], matrix.shape[1]), rows.dtype, rows.device)
    torch.mm(torch.atleast_2d(rows).flatten(0, -2), matrix, out=out.view(-1, matrix.shape[1]))
    return out


def require_finite(tensor: Tensor, name: str) -> None:
    if holds_nan_or_inf(tensor):
        raise NonFiniteError(f"expected {name} to be finite, got NaN or inf")


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Products keep all digits of their dtype, whatever autocast or TF32 would allow."""
    kind = device.type
    plain: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
    if kind == "meta":
        return plain
    if torch.is_autocast_enabled(kind):
        plain = torch.autocast(kind, enabled=False)
    if torch.compiler.is_compiling() or not products.are_coarse(kind):
        return plain
    return products.in_double(plain)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """`no_autocast` for training: it is as fast as plain float32, and covers gradients too."""
    with (
        torch.autocast(device.type, enabled=False),
        products.uncoarsened(device.type),
    ):
        yield


@contextlib.contextmanager
def fitting(device: torch.device) -> Iterator[None]:
    """Compute plain tensors that can be kept as buffers, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad(), no_autocast(device):
        yield


def common_batch(first: torch.Size, second: torch.Size) -> torch.Size:
    """`torch.broadcast_shapes`, which takes as long as several small products."""
    if not second or (len(first) == len(second) and first == second):
        return first
    return torch.broadcast_shapes(first, second)


def require_broadcast(name: str, shape: torch.Size, batch: torch.Size, *, grow: bool) -> None:
    fits = grow or len(shape) <= len(batch)
    for ours, theirs in zip(reversed(shape), reversed(batch), strict=False):
        fits = fits and (ours == theirs or ours == 1 or (grow and theirs == 1))
    if not fits:
        raise ValueError(
            f"expected {name} to broadcast with the batch {tuple(batch)}, got {tuple(shape)}"
        )


@contextlib.contextmanager
def lazy_conjugates() -> Iterator[None]:
    """For the body of an operator. Under a dispatch mode, as in the first call of a compiled
    function, PyTorch would run it with `conj()` and `mH` switched off, and say nothing."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard  # noqa: SLF001
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        yield
