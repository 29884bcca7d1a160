"""Checks of scalar arguments. Each returns a plain Python value, which model files can hold."""

import math
import operator
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def integer(name: str, value: Any, least: int = 1) -> int:
    try:
        number = value if isinstance(value, int) else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"expected {name} to be an integer of at least {least}, got {value!r}")
    return number


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(name: str, value: Any) -> float:
    if not _is_finite_number(value) or value <= 0:
        raise ValueError(f"expected {name} to be a positive, finite number, got {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if not _is_finite_number(value) or value < 0:
        raise ValueError(f"expected {name} to be a finite, non-negative number, got {value!r}")
    return float(value)


class _Default(str):
    """It equals the string, and `is` tells whether a user has given it."""


DEFAULT_RIDGE = _Default("auto")


def ridge(value: Any) -> float | str:
    if not isinstance(value, str):
        return non_negative("ridge", value)
    if value != "auto":
        raise ValueError(f"expected ridge to be a non-negative number or 'auto', got {value!r}")
    return "auto"


def rank(value: Any) -> int | float | str | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    return count_or_share("rank", value)


def count_or_share(name: str, value: Any) -> int | float:
    if _is_finite_number(value):
        if isinstance(value, Integral) and int(value) >= 1:
            return int(value)
        if 0 < value < 1:
            return float(value)
    expected = "an integer of at least 1, or an energy fraction in (0, 1)"
    if name == "rank":
        expected += ", 'auto' or None"
    raise ValueError(f"expected {name} to be {expected}, got {value!r}")


def shape(sizes: int | Sequence[int]) -> tuple[int, ...]:
    listed = sizes if isinstance(sizes, Sequence) else [sizes]
    return tuple(integer("a size in shape", size) for size in listed)
