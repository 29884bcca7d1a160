"""The trajectories of a recording of one place, as the whole fields that `learn` takes."""

from typing import Any, NamedTuple, cast

import numpy as np

from torchdmd.io.grid import of_the_grid
from torchdmd.io.inputs import undriven
from torchdmd.io.layout import Layout
from torchdmd.io.recording import Recording, Surroundings


class OnTheGrid(NamedTuple):
    states: np.ndarray  # (T, *shape), with NaN outside the place and in any holes
    inputs: np.ndarray | None  # as they were recorded
    static: np.ndarray
    grid: Layout
    input_fields: int

    def as_fields(self, rows: np.ndarray | None) -> np.ndarray | None:
        """(T, c, *grid), of such inputs. Those that are no fields stay as they are."""
        if rows is None or not self.input_fields:
            return rows
        return self.grid.restore(rows.reshape(len(rows), -1, self.input_fields).swapaxes(1, 2))


def on_the_grid(place: Recording) -> list[OnTheGrid]:
    if not place.trajectories:
        return []
    static, _, input_fields = cast(Surroundings, place.surroundings)
    states, inputs = undriven(place.trajectories)
    if place.filling is not None:
        by_run = zip(place.filling.holes, states, strict=True)
        states = [np.where(holes, np.nan, rows) for holes, rows in by_run]
    grid = of_the_grid(place.layout)
    acting: list[Any] = [None for _ in states] if inputs is None else inputs
    return [
        OnTheGrid(place.layout.restore(rows), u, static, grid, input_fields)
        for rows, u in zip(states, acting, strict=True)
    ]
