"""A GPU for machines without one. Its tensors hold real values, and it is as strict as CUDA.

Storage is marked as being on "cuda:0". Mixing devices raises, as do `.numpy()` and a generator of
the wrong device. Waits on the host are counted, and float32 products honour TF32. A graph
repeats the operators that it recorded, on the very same tensors.
"""

import contextlib
from collections import Counter
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdmd._support import memory
from torchdmd._support.tensors import lazy_conjugates

CUDA = torch.device("cuda", 0)
_READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
_READS |= {"linalg_eig", "linalg_eigvals", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "bincount"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
_GENERATOR = torch.Generator


class PretendAccelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == CUDA


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def _mark(tensor, gpu=True):
    tensor.untyped_storage().on_gpu = gpu
    return tensor


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class _AnyGenerator(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _GENERATOR)


def _tf32(tensor):
    if tensor.dtype != torch.float32:
        return tensor
    return (tensor.contiguous().view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)


def _choose_other_signs(name, result):
    """Those of eigenvectors and singular vectors are each library's own."""
    if name in ("_linalg_eigh", "linalg_eig") and result[1].ndim > 1:
        result[1][..., ::2].neg_()
    if name == "_linalg_svd" and result[0].ndim > 1:
        result[0][..., ::2].neg_()
        result[2][..., ::2, :].neg_()


class _Operators(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits, self.inside, self.recorded = waits, False, None

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result = self._run(function, args, kwargs or {})
        if self.recorded is not None and not function.is_view:
            self.recorded.append((function, args, kwargs or {}, _tensors(result)))
        return result

    def _run(self, function, args, kwargs):
        name = function.overloadpacket.__name__
        given = _tensors(args, kwargs)
        # What PyTorch makes for itself, inside a call on the GPU, is there too.
        gpu = any(map(on_gpu, given)) if given else self.inside
        if name == "copy_":
            self.waits[name] += on_gpu(args[1]) and not on_gpu(args[0])
            return function(*args, **kwargs)
        if name == "set_":
            return function(*args, **kwargs)
        if gpu:
            if name in _INDEXING and on_gpu(args[0]):  # Indices may come from the host.
                self.waits["mask"] += any(i.dtype == torch.bool for i in _tensors(args[1]))
                given = _tensors(args[0], args[2:])
            if any(not on_gpu(tensor) and tensor.ndim for tensor in given):
                raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")
            self.waits[name] += name in _READS
            if name in _PRODUCTS and torch.get_float32_matmul_precision() != "highest":
                args = (*args[:-2], *map(_tf32, args[-2:]))
        with lazy_conjugates():
            result = function(*args, **kwargs)
            if gpu:
                _choose_other_signs(name, result)
            if gpu and name in ("linalg_eig", "linalg_eigvals") and not args[0].is_contiguous():
                args[0].mul_(2)  # as torch 2.11 spoils a matrix that is stored by columns
        return tree_map_only(torch.Tensor, _mark, result) if gpu else result


class _Functions(TorchFunctionMode):
    def __init__(self, operators):
        super().__init__()
        self.operators, self.waits, self.generators = operators, operators.waits, {}

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            name = getattr(function.__self__, "__name__", "")
        gpu = bool(args) and isinstance(args[0], torch.Tensor) and on_gpu(args[0])
        if gpu and name in ("device", "is_cuda", "is_cpu"):
            return {"device": CUDA, "is_cuda": True, "is_cpu": False}[name]
        if gpu and name in ("numpy", "__array__", "tolist"):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            self.waits[name] += 1
            with torch.utils._python_dispatch._disable_current_modes():
                return function(*args, **kwargs)
        if name == "__deepcopy__":
            return _mark(function(*args, **kwargs), gpu)
        if name in ("to", "cpu", "cuda"):
            return self._to(name, args[0], args[1:], kwargs)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        where = kwargs.get("device")
        if where is not None:
            gpu, kwargs["device"] = torch.device(where).type == "cuda", "cpu"
        if (generator := kwargs.get("generator")) and self.generators.get(generator, False) != gpu:
            raise RuntimeError(f"Expected a generator of the tensor's device, in {name}")
        if generator and gpu:  # CUDA draws other numbers from the same seed.
            torch.rand(1, generator=generator)
        before = self.operators.inside
        self.operators.inside = where is None and any(map(on_gpu, _tensors(args)))
        try:
            result = function(*args, **kwargs)
        finally:
            self.operators.inside = before
        if where is not None or name == "new_tensor":
            return result if on_gpu(result) == gpu else _mark(result.clone(), gpu)
        return result

    def _to(self, name, tensor, args, kwargs):
        kwargs, gpu = kwargs | {"copy": kwargs.get("copy", False)}, name == "cuda"
        copy, dtype = kwargs.pop("copy"), None
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            gpu = on_gpu(tensor) if device is None else device.type == "cuda"
            gpu = on_gpu(args[0]) if args and isinstance(args[0], torch.Tensor) else gpu
        if gpu == on_gpu(tensor):
            return tensor.to(dtype or tensor.dtype, copy=copy)
        self.waits["to the host"] += not gpu
        result = _mark(tensor.to(dtype or tensor.dtype, copy=True), gpu)
        if result.requires_grad:
            there = on_gpu(tensor)
            result.register_hook(lambda gradient: _mark(gradient.clone(), there))
        return result


class _Graph:
    """A real one does no work while it records. So the first replay here does none."""

    def __init__(self):
        self.recorded, self.is_done = [], True

    def replay(self):
        with torch.no_grad(), torch.utils._python_dispatch._disable_current_modes():
            for function, args, kwargs, outputs in [] if self.is_done else self.recorded:
                for output, value in zip(outputs, _tensors(function(*args, **kwargs)), strict=True):
                    if output.data_ptr() != value.data_ptr():
                        output.copy_(value)
        self.is_done = False


@contextlib.contextmanager
def pretend_gpu():
    """Gives a counter of the waits on the host."""
    operators = _Operators(Counter())
    functions, backward = _Functions(operators), torch.autograd._engine_run_backward

    class Generator(metaclass=_AnyGenerator):
        def __new__(cls, device="cpu"):
            made = _GENERATOR()
            functions.generators[made] = torch.device(device).type == "cuda"
            return made

    def backward_in_mode(*args, **kwargs):
        with functions:
            return backward(*args, **kwargs)

    @contextlib.contextmanager
    def recording(graph, **options):
        before, operators.recorded = operators.waits.total(), graph.recorded
        try:
            yield
        finally:
            operators.recorded = None
        if operators.waits.total() > before:
            raise RuntimeError("operation not permitted when stream is capturing")

    graphs = {"CUDAGraph": _Graph, "graph": recording, "Stream": str}
    card = mock.Mock(total_memory=2**33)
    with (
        mock.patch.multiple(torch.cuda, device=contextlib.nullcontext, **graphs),
        mock.patch.object(torch.cuda, "get_device_properties", return_value=card),
        mock.patch.object(torch, "Generator", Generator),
        mock.patch.object(torch, "autocast", return_value=contextlib.nullcontext()),
        mock.patch.object(torch.autograd, "_engine_run_backward", backward_in_mode),
        mock.patch.object(memory, "available", return_value=2**33),
        operators,
        functions,
    ):
        yield operators.waits
