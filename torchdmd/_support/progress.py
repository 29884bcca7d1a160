"""Progress bars that appear only when work turns out to be slow."""

import os
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 1.0


def progress(items: Iterable[T], label: str, *, at_once: bool = False) -> Iterator[T]:
    if os.environ.get("RANK", "0") != "0":
        return iter(items)
    interval = 0.1 if sys.stderr.isatty() else 3.0  # keep log files short
    delay = 0 if at_once else PATIENCE
    return iter(tqdm(items, desc=label, delay=delay, mininterval=interval, leave=at_once))
