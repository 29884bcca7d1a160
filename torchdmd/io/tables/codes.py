"""Numbers that stand for a missing value."""

import numpy as np

NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 999.25, 9999, 9999.9, 9999.99, 99999, 99999.9]
NINES += [99999.99, 999999, 9999999, 99999999, 999999999]
_CODES = np.array([*NINES, 32767, 32768, 9.99e9, 2**31, 2**31 - 1])
_HUGE, _APART = 1e20, 3.0


def without_codes(
    columns: dict[int, np.ndarray],
) -> tuple[dict[int, np.ndarray], dict[int, list[float]]]:
    """NaN for each usual code that lies far from its column's other values; and those codes.

    A column of nothing but nines is missing too, if nines mark gaps elsewhere in the table.
    """
    codes = {index: _codes_in(column) for index, column in columns.items()}
    if any(code in NINES for found in codes.values() for code in found):
        for index, column in columns.items():
            if len(column) and column[0] in NINES and (column == column[0]).all():
                codes[index] = [float(column[0])]
    cleared = {
        index: np.where(np.isin(column, codes[index]), np.nan, column) if codes[index] else column
        for index, column in columns.items()
    }
    return cleared, codes


def _codes_in(column: np.ndarray) -> list[float]:
    sizes = np.abs(column)
    suspect = np.isin(sizes, _CODES) | ((sizes >= _HUGE) & np.isfinite(sizes))
    if column.dtype.kind != "f" or not suspect.any():
        return []
    codes, rest = np.unique(column[suspect]), column[~suspect & np.isfinite(column)]
    if len(codes) > 4:
        return []
    if len(rest):
        reach = _APART * (np.ptp(rest) or abs(rest[0]) or 1)
        # Among values that are never negative, a negative code need not be far away.
        far = (codes < rest.min() - reach) | (codes > rest.max() + reach)
        codes = codes[far | ((codes <= -999) & (rest.min() >= 0))]
    else:
        codes = codes[(codes <= -999) | (codes >= _HUGE)]
    return codes.tolist()
