"""Successive halving (Jamieson and Talwalkar). It knows nothing of what it searches."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

FEWEST_STEPS = 8  # Fewer tell too little to choose by.
_HOPELESS = 1.5  # times the best score. A candidate so far behind seldom catches up.


def affordable(first: T, others: Iterator[T], budget: int) -> list[T]:
    """`first`, and as many of the others as so many steps can compare."""
    chosen = [first]
    while _steps_for_each(budget, len(chosen) + 1, len(chosen) + 1) >= FEWEST_STEPS:
        candidate = next(others, None)
        if candidate is None:
            break
        chosen.append(candidate)
    return chosen


def halve(candidates: Sequence[T], score: Callable[[T, int], float], budget: int) -> T:
    """Go on with the better half until one is left. `score` gets a share of the steps."""
    left = list(candidates)
    while len(left) > 1:
        steps = _steps_for_each(budget, len(candidates), len(left))
        scores = [score(candidate, steps) for candidate in left]
        best, *others = sorted(range(len(left)), key=scores.__getitem__)[: math.ceil(len(left) / 2)]
        hopeful = [index for index in others if scores[index] < _HOPELESS * scores[best]]
        left = [left[index] for index in (best, *hopeful)]
    return left[0]


def _steps_for_each(budget: int, at_first: int, left: int) -> int:
    rounds = math.ceil(math.log2(at_first))
    return budget // (rounds * left)
