"""Whether one forecast is better than another by more than chance."""

import math

from torchdmd.evaluation.weights import evidence

_STANDARD_ERRORS = 2.0
_LEAST_VARIANCE = 0.16
_LEAST_GAIN = 0.01  # Less is of no use, however sure it is.


def is_clearly_better(ratio: float, forecasts: float, features: int) -> bool:
    """By the ratio of their RMSEs over so many forecasts that share no rows.

    If the better one is the other plus an independent correction, the logarithm of that ratio has
    a standard error of √((1 − ratio²) / count). Two that are as good may still differ, which
    sets a floor.
    """
    if not ratio < 1 - _LEAST_GAIN:
        return False
    variance = max(1 - ratio**2, _LEAST_VARIANCE)
    standard_error = math.sqrt(variance / evidence(max(forecasts, 1), features))
    return ratio < math.exp(-_STANDARD_ERRORS * standard_error)
