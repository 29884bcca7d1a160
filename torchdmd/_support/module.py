"""Modules that a file can rebuild, whose buffers resize on loading and survive `.to()`."""

import contextlib
import hashlib
import importlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchdmd._support.tensors import working_dtype

M = TypeVar("M", bound=nn.Module)
REGISTRY: dict[str, Any] = {}  # classes, by the names that files know them by


class NetworkSize(NamedTuple):
    """What a network maps each row from and to."""

    inputs: int
    outputs: int


class Model(nn.Module):
    """`class X(Model, name="X")` lets a file rebuild it from its arguments and its state dict."""

    registered_name: ClassVar[str | None] = None
    _arguments: ClassVar[tuple[str, ...]] = ()  # attributes that are the constructor's arguments
    _settings: ClassVar[tuple[str, ...]] = ()  # those of them that a state dict holds too
    _exact: ClassVar[tuple[str, ...]] = ()  # buffers that move between devices but are never cast
    _resizes: ClassVar[bool] = True

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if name is not None:
            cls.registered_name, REGISTRY[name] = name, cls

    def arguments(self) -> dict[str, Any]:
        """What builds this model again. Any positional ones are listed under "*"."""
        return {name: getattr(self, name) for name in self._arguments}

    def users_networks(self) -> dict[str, NetworkSize]:
        """The arguments that may be a user's own network. A file then holds only its weights."""
        return {}

    def data_rows(self) -> int:
        """How many rows of the training data its own buffers hold, as a kernel's points."""
        return 0

    def check_shapes(self) -> None:
        """Raise ValueError if loaded buffers do not belong together."""

    def _declare(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def _store(self, **buffers: Tensor) -> None:
        """Replace buffers. Writing into them would break a backward pass that is still to come."""
        for name, value in buffers.items():
            view = not torch.compiler.is_compiling() and value._is_view()  # noqa: SLF001
            value = value.detach().resolve_conj()
            if not torch.compiler.is_compiling() and (
                value.is_inference() or view or not value.is_contiguous()
            ):
                # A view would save its whole storage; an inference tensor breaks later training.
                with torch.inference_mode(False):
                    value = value.clone(memory_format=torch.contiguous_format)
            setattr(self, name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        special = {
            name: buffer
            for name, buffer in self._buffers.items()
            if buffer is not None and (name in self._exact or buffer.is_complex())
        }
        moved = {}
        for name, buffer in special.items():
            # A real probe shows where `fn` sends tensors, without losing an imaginary part.
            probe = fn(buffer.real.new_empty(0))
            dtype = (
                buffer.dtype if name in self._exact else working_dtype(probe.dtype, torch.cfloat)
            )
            moved[name] = buffer.to(probe.device, dtype)
        self._buffers.update(dict.fromkeys(special))
        try:
            super()._apply(fn, recurse)
        except BaseException:
            self._buffers.update(special)
            raise
        self._buffers.update(moved)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._settings:
            value = math.inf if getattr(self, name) is None else getattr(self, name)
            dtype = torch.bool if isinstance(value, bool) else torch.float64
            destination[prefix + name] = next(self.buffers()).new_tensor(value, dtype=dtype)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # That module alone knows the released layouts. It imports none of our models.
        importlib.import_module("torchdmd.io.legacy.state_dicts").upgrade(self, state, prefix)
        for name in self._settings:
            if prefix + name in state:
                value = state.pop(prefix + name).item()
                setattr(self, name, None if value == math.inf else value)
        for name, buffer in self._buffers.items():
            saved = state.get(prefix + name)
            if isinstance(saved, Tensor) and buffer is not None:
                shape = saved.shape if self._resizes else buffer.shape
                if self._resizes or shape == saved.shape:
                    self._buffers[name] = buffer.new_empty(shape, dtype=saved.dtype)
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._arguments}
        return ", ".join(f"{k}={v!r}" for k, v in values.items() if not isinstance(v, nn.Module))


def rows_held_by(model: nn.Module) -> dict[str, int]:
    """For `describe()`, which has "data_rows" only if a file of the model would hold some."""
    count = sum(part.data_rows() for part in model.modules() if isinstance(part, Model))
    return {"data_rows": count} if count else {}


def weights_digest(weights: Iterable[Tensor]) -> bytes:
    """It tells whether weights have changed. Their device and double precision do not count."""
    digest = hashlib.sha256()
    for weight in weights:
        single = weight.detach().to("cpu", torch.cfloat if weight.is_complex() else torch.float)
        digest.update(single.resolve_conj().contiguous().numpy().tobytes())
    return digest.digest()


def _attributes(module: nn.Module, keep: Callable[[Any], Any]) -> dict[str, Any]:
    """Its members, with `keep` applied to each buffer, parameter and submodule."""
    found: Any = {k: v.copy() if isinstance(v, dict | set) else v for k, v in vars(module).items()}
    for name in ("_buffers", "_parameters", "_modules"):
        found[name].update({key: keep(value) for key, value in found[name].items()})
    return found


def _is_ours(module: nn.Module) -> bool:
    """Our modules replace their buffers, so those can be shared. Others may write into theirs."""
    return type(module).__module__.startswith("torchdmd.")


def frozen(module: M) -> M:
    """A cheap copy that later fits and training leave as it is."""

    def keep(value: Any) -> Any:
        if isinstance(value, nn.Parameter):
            return nn.Parameter(value.detach().clone(), value.requires_grad)
        if isinstance(value, nn.Module):
            return frozen(value)
        return value if value is None or _is_ours(module) else value.clone()

    other = object.__new__(type(module))
    with torch.inference_mode(False):
        vars(other).update(_attributes(module, keep))
    return other


def with_parts(module: M, **parts: nn.Module) -> M:
    """A copy with these submodules, which shares all the others."""
    other = object.__new__(type(module))
    vars(other).update(_attributes(module, lambda value: value))
    for name, part in parts.items():
        setattr(other, name, part)
    return other


@contextlib.contextmanager
def restored_on_failure(root: nn.Module) -> Iterator[None]:
    """Put back the attributes and buffers of a module and of all its parts, if the work raises."""

    def copied(value: Any) -> Any:
        return value.clone() if type(value) is Tensor else value

    saved = [(m, _attributes(m, (lambda v: v) if _is_ours(m) else copied)) for m in root.modules()]
    try:
        yield
    except BaseException:
        for module, attributes in saved:
            vars(module).clear()
            vars(module).update(attributes)
        raise


def evaluating(network: object) -> contextlib.AbstractContextManager[None]:
    """Switch off dropout and batch statistics for a while."""
    training = _parts_in_training(network) if isinstance(network, nn.Module) else []
    return _evaluating(training) if training else contextlib.nullcontext()


def _parts_in_training(module: nn.Module) -> list[nn.Module]:
    """`modules()` builds each part's name too, which a single step of a forecast would feel."""
    found = [module] if module.training else []
    for part in vars(module)["_modules"].values():
        if part is not None:
            found += _parts_in_training(part)
    return found


@contextlib.contextmanager
def _evaluating(training: list[nn.Module]) -> Iterator[None]:
    try:
        for module in training:
            vars(module)["training"] = False
        yield
    finally:
        for module in training:
            vars(module)["training"] = True
