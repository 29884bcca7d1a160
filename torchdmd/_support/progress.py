"""Progress bars that appear only when work turns out to be slow."""

import contextlib
import contextvars
import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 1.0
_AFTERWARDS = 0.15  # The last fits and backtests take about this share of a training's time.
_SILENT = contextvars.ContextVar("silent", default=False)
_WITH_TIME_LEFT = "{percentage:3.0f}%|{bar:20}| {elapsed} gone, {remaining} left{postfix}; {desc}"


class Overall:
    """The one bar of a long call, which counts training steps. Its parts only name themselves."""

    def __init__(self, is_shown: bool) -> None:
        style = _style("starting", at_once=False)
        style |= {"bar_format": _WITH_TIME_LEFT, "smoothing": 0, "miniters": 0}
        self._bar = tqdm(total=1, disable=not is_shown, **style)
        self._least_error = math.inf

    def expect(self, steps: int) -> None:
        """So many are still to come."""
        self._bar.total = self._bar.n + math.ceil((1 + _AFTERWARDS) * steps)

    def advance(self) -> None:
        self._bar.total = max(self._bar.total or 0, self._bar.n + 1)
        self._bar.update()

    def doing(self, label: str) -> None:
        self._bar.set_description_str(label[:1].lower() + label[1:], refresh=False)
        self._bar.update(0)

    def reached(self, error: float) -> None:
        if error < self._least_error:
            self._least_error = error
            self._bar.set_postfix_str(f"best error {error:.3g}", refresh=False)

    def close(self) -> None:
        self._bar.close()


_OVERALL: contextvars.ContextVar[Overall | None] = contextvars.ContextVar("overall", default=None)


@contextlib.contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    token = _SILENT.set(silent or _SILENT.get())
    try:
        yield
    finally:
        _SILENT.reset(token)


@contextlib.contextmanager
def in_one_bar() -> Iterator[None]:
    if _OVERALL.get() is not None:
        yield
        return
    with contextlib.closing(Overall(is_shown=not _is_silent())) as bar:
        token = _OVERALL.set(bar)
        try:
            yield
        finally:
            _OVERALL.reset(token)


def overall() -> Overall:
    """Outside `in_one_bar`, it shows nothing."""
    return _OVERALL.get() or Overall(is_shown=False)


def progress(items: Iterable[T], label: str, *, at_once: bool = False) -> Iterator[T]:
    if _is_silent():
        return iter(items)
    if _OVERALL.get() is not None:
        return _named(items, label)
    return iter(tqdm(items, **_style(label, at_once)))


def _named(items: Iterable[T], label: str) -> Iterator[T]:
    for item in items:
        overall().doing(label)
        yield item


def _is_silent() -> bool:
    return _SILENT.get() or os.environ.get("RANK", "0") != "0"


def _style(label: str, at_once: bool) -> dict[str, Any]:
    interval = 0.1 if sys.stderr.isatty() else 3.0  # keep log files short
    delay = 0 if at_once else PATIENCE
    return {"desc": label, "delay": delay, "mininterval": interval, "leave": at_once}
