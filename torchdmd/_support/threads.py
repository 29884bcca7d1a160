"""Fewer threads for work that consists of small operations.

They gain nothing from a second thread. And each waits for all of its threads, so on a busy machine
they take ten times as long with two as with one.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import torch

_USERS_CHOICE = contextvars.ContextVar("threads", default=0)


@contextlib.contextmanager
def one_thread(is_small: bool = True) -> Iterator[None]:
    """Other work gets all of the user's threads, also where it lies within small work."""
    before = torch.get_num_threads()
    available = _USERS_CHOICE.get() or before
    token = _USERS_CHOICE.set(available)
    torch.set_num_threads(1 if is_small else available)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _USERS_CHOICE.reset(token)
