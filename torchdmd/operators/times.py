"""The times that `at` takes."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from torchdmd._support import memory


def parse(t: Any) -> tuple[list[Any], bool]:
    """The times as Python numbers, with whole ones as integers; and whether just one was given."""
    given: Any = t.tolist() if isinstance(t, Tensor | np.ndarray) else t
    single = not isinstance(given, list | tuple | range)
    memory.ensure(0 if single else 100 * len(given), "A list of so many times", "Ask for fewer.")
    times: Any = [given] if single else [v.item() if isinstance(v, Tensor) else v for v in given]
    for time in times or [given]:
        if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < math.inf:
            raise ValueError(
                f"expected t to be a number of steps of at least 0, or a list of them; got {time!r}"
            )
    return [int(v) if isinstance(v, Integral) or v % 1 == 0 else float(v) for v in times], single
