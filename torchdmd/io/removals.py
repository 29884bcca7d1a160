"""What the user asks to leave out: values that mark gaps, and columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdmd.io.contents import Options, Raw, asked, listing
from torchdmd.io.layout import Layout


class WithGaps:
    """An array, perhaps on disk, that gives NaN for some values."""

    def __init__(self, values: Any, codes: Sequence[float]) -> None:
        self._values, self._codes, self.shape = values, codes, values.shape
        self.dtype = np.result_type(values.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        block = np.asarray(self._values[key])
        codes = np.asarray(self._codes, block.dtype if block.dtype.kind == "f" else float)
        return np.where(np.isin(block, codes), np.nan, block)


def with_gaps(raw: Raw, options: Options) -> Raw:
    """With NaN for any values of `--missing`."""
    if options.missing is None:
        return raw
    return replace(raw, values=WithGaps(raw.values, codes_in(options.missing)))


def codes_in(missing: Any) -> list[float]:
    try:
        given = missing.split(",") if isinstance(missing, str) else np.ravel(missing)
        return [float(code) for code in given]
    except (TypeError, ValueError):
        raise ValueError(f"expected --missing to be numbers, got {missing!r}") from None


def dropped(drop: str | int | None, layout: Layout, notes: list[str]) -> np.ndarray:
    """A flat mask of the cells, which are given by name or by number.

    A number counts the features. One beyond those can only mean a column of the file.
    """
    mask, names = np.zeros(int(np.prod(layout.shape)), bool), layout.labels or []
    for name in map(str, [] if drop is None else asked(str(drop), names)):
        if name in names:
            mask[names.index(name)] = True
        elif name.isdigit() and int(name) < len(mask):
            mask[int(name)] = True
            if layout.places and layout.places[int(name)] != int(name):
                notes.append(
                    f"--drop {name} counts the features, so it left out {names[int(name)]!r}."
                )
        elif f"column {name}" in names:
            mask[names.index(f"column {name}")] = True
        else:
            known = f", or names among {listing(names)}" if names else ""
            raise ValueError(
                f"expected --drop to be numbers below {len(mask)}{known}; got {name!r}"
            )
    if mask.all():
        raise ValueError("--drop leaves no feature")
    return mask
