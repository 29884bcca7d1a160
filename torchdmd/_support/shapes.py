"""The one error for states of the wrong shape, whichever call they were given to."""

from collections.abc import Sequence


def wrong_states(
    name: str, given: Sequence[int], state_shapes: Sequence[Sequence[int]], over_time: bool = True
) -> ValueError:
    """A model takes a state in any of the `state_shapes`."""
    got = tuple(given)
    shapes = list(dict.fromkeys(map(tuple, state_shapes)))
    leading = "..., T" if over_time else "..."
    wanted = " or ".join(f"({leading}, {', '.join(map(str, shape))})" for shape in shapes)
    advice = ""
    if over_time and got in shapes:
        advice = f". That is one state: give it an axis of time, as in {name}[None]"
    elif got[:-1] in shapes:
        advice = ". Time must be the first axis, and not the last"
    return ValueError(f"expected {name} of shape {wanted}, got {got}{advice}")


def require_snapshots(name: str, count: int, least: int) -> None:
    if count < least:
        raise ValueError(
            f"this model forecasts from the last {least} snapshot(s), but {name} has {count}"
        )
