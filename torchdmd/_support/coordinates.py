"""Match the places of new data with those of the training data, or say how they differ."""

import re
from collections.abc import Sequence

import numpy as np

LATITUDE = re.compile(r"(r|x|nav_|grid_)?lat(itude)?s?(_\w+)?", re.IGNORECASE)
LONGITUDE = re.compile(r"(r|x|nav_|grid_)?lon(g|gitude)?s?(_\w+)?", re.IGNORECASE)
_NEAR = 0.02  # of the smallest spacing
_ROUNDING = 1e-6  # of a coordinate's size, as in single precision or six written digits
SAME_SPACING = 0.01
_SPELLINGS = {
    "k": r"(deg(rees?)?_?)?k(elvins?)?",
    "°c": r"(deg(rees?)?_?|°)?c(elsius)?",
    "°f": r"(deg(rees?)?_?|°)?f(ahrenheit)?",
    "m": r"met(er|re)s?",
    "m/s": r"(m|met(er|re)s?)(s-1|/s|/sec|/second|_?per_?second)",
    "%": r"percent",
    "hpa": r"mb|mbar|millibars?",
}


class MismatchError(ValueError):
    """Data is of other places, in other units or at another step than the training data."""


def order_along(
    name: str, theirs: Sequence[str | float], ours: Sequence[str | float]
) -> np.ndarray | None:
    """For each of our coordinates, the place of that among theirs; or None if they are in order.

    Coordinates that one side lacks, and names of which none is shared, go by position.
    """
    if not theirs or not ours or theirs == ours:
        return None
    if isinstance(theirs[0], str) or isinstance(ours[0], str):
        return _order_of_names(name, theirs, ours)
    period = 360.0 if LONGITUDE.fullmatch(name) else None
    given, known = (np.array(each, float)[:, None] for each in (theirs, ours))
    try:
        return order_of_points(given, known, period)
    except MismatchError:
        raise MismatchError(
            f"expected {name!r} at the training data's {_extent(known[:, 0])}, got "
            f"{_extent(given[:, 0])}: select or interpolate the same places"
        ) from None


def order_of_points(
    theirs: np.ndarray, ours: np.ndarray, period: float | None = None
) -> np.ndarray | None:
    """The same for points (count, dimensions)."""
    if theirs.shape != ours.shape:
        raise MismatchError(f"expected a mesh of {len(ours):,} places, got {len(theirs):,}")
    rounding = _ROUNDING * np.abs(ours).max()
    if np.abs(theirs - ours).max() <= rounding:
        return None
    from scipy.spatial import KDTree  # It takes long to import.

    if period is not None:
        theirs, ours = (np.mod(each, period) % period for each in (theirs, ours))
    tree = KDTree(theirs, boxsize=period)
    spacing = tree.query(theirs, 2)[0][:, 1] if len(theirs) > 1 else np.zeros(1)
    distances, order = tree.query(ours)
    is_far = distances > np.maximum(_NEAR * spacing[order], rounding)
    if is_far.any() or len(np.unique(order)) < len(order):
        raise MismatchError(
            f"expected the training data's mesh, but {max(is_far.sum(), 1):,} of its "
            f"{len(ours):,} places are not in this one: interpolate onto that mesh"
        )
    return None if (order == np.arange(len(order))).all() else order


def spacing_of(line: Sequence[str | float]) -> float | None:
    """The step between even coordinates, with its sign."""
    if len(line) < 2 or isinstance(line[0], str):
        return None
    steps = np.diff(np.array(line, float))
    is_even = np.allclose(steps, steps.mean(), rtol=SAME_SPACING, atol=0)
    return float(steps.mean()) if is_even else None


def spaced_like(
    theirs: np.ndarray, ours: Sequence[str | float], spacing: float | None, name: str
) -> list[str | float]:
    """In the direction of ours, since a law tells left from right. Ours may be only a `spacing`."""
    steps = np.array([spacing])
    if spacing is None:
        steps = np.diff([each for each in ours if not isinstance(each, str)])
    if len(theirs) < 2 or not len(steps):
        return theirs.tolist()
    ordered = np.sort(theirs)[:: 1 if steps.mean() > 0 else -1]
    found = np.diff(ordered.astype(float))
    wanted = steps if len(steps) == len(found) else steps.mean()
    if not np.allclose(found, wanted, rtol=SAME_SPACING, atol=0):
        raise MismatchError(
            f"a law holds for one spacing: the training's cells lie {abs(steps.mean()):g} apart "
            f"along {name!r}, but these lie {abs(found).min():g} to {abs(found).max():g} apart. "
            "Interpolate them"
        )
    return ordered.tolist()


def require_same_units(theirs: dict[str, str], ours: dict[str, str]) -> None:
    """By the names of variables, where both sides state a unit. A lone field has no name."""
    for name in theirs.keys() & ours.keys():
        if _usual_spelling(theirs[name]) != _usual_spelling(ours[name]):
            raise MismatchError(
                f"expected {repr(name) if name else 'the data'} in the training data's unit "
                f"{ours[name]!r}, got {theirs[name]!r}: convert it"
            )


def _order_of_names(
    name: str, theirs: Sequence[str | float], ours: Sequence[str | float]
) -> np.ndarray | None:
    places = {label: place for place, label in enumerate(theirs)}
    absent = [label for label in ours if label not in places]
    if len(absent) == len(ours):
        return None
    if absent:
        raise MismatchError(f"expected {absent[0]!r} along {name!r}, as in the training data")
    return np.array([places[label] for label in ours])


def _extent(values: np.ndarray) -> str:
    return f"{len(values):,} value(s) from {values.min():g} to {values.max():g}"


def _usual_spelling(unit: str) -> str:
    """Case tells only a prefix, as in mW and MW."""
    plain = re.sub(r"[\s*^.]", "", unit)
    known = (usual for usual, forms in _SPELLINGS.items() if re.fullmatch(forms, plain.lower()))
    plain = re.sub(r"/([A-Za-z]+)(\d?)", lambda per: f"{per[1]}-{per[2] or 1}", plain)
    return next(known, None) or (plain if plain[:1] in "mM" and len(plain) == 2 else plain.lower())
