"""Progress bars that appear only when work turns out to be slow."""

import contextlib
import contextvars
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 1.0
_SILENT = contextvars.ContextVar("silent", default=False)


@contextlib.contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    token = _SILENT.set(silent or _SILENT.get())
    try:
        yield
    finally:
        _SILENT.reset(token)


def progress(items: Iterable[T], label: str, *, at_once: bool = False) -> Iterator[T]:
    return iter(items if _is_silent() else tqdm(items, **_style(label, at_once)))


def bar(total: int, label: str) -> Any:
    """For a loop that is not ours. It has `update` and `close`."""
    return tqdm(total=total, disable=_is_silent(), **_style(label, False))


def _is_silent() -> bool:
    return _SILENT.get() or os.environ.get("RANK", "0") != "0"


def _style(label: str, at_once: bool) -> dict[str, Any]:
    interval = 0.1 if sys.stderr.isatty() else 3.0  # keep log files short
    delay = 0 if at_once else PATIENCE
    return {"desc": label, "delay": delay, "mininterval": interval, "leave": at_once}
