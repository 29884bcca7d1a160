"""A local model as a process: its pushes have the texture of its misses, where the field moves."""

import math
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchdmd.learned import textures
from torchdmd.learned.dynamics import Dynamics
from torchdmd.learned.field_estimator import FieldEstimator
from torchdmd.linalg.gaps import filled_smoothly
from torchdmd.models.misses import FieldPushes, persistence_of
from torchdmd.places.domain import Domain
from torchdmd.places.scene import Scene
from torchdmd.tracking import path_fit
from torchdmd.tracking.filtering import reading_error
from torchdmd.tracking.process import MEMBERS, Belief, Process, acting

_CLASSES = 8  # of activity
_SMOOTHINGS = 4  # of the activity
_TEXTURE_VALUES = 2**19  # show a texture
_AFFORDABLE = 2**17  # features times rows. A filter takes further rows only where few were read.
_MOST_ROWS = 16
_NOISY_ROWS = 4


class FieldProcess(Process):
    def __init__(
        self, estimator: FieldEstimator, dynamics: Dynamics, record: FieldPushes, scene: Scene
    ) -> None:
        self._estimator, self._dynamics, self._record = estimator, dynamics, record
        self._patches, self._place = estimator.stages[1], cast(Domain, dynamics.place)
        self._textures = textures.Textures(self._place)
        self.origin, self.unit = estimator.scale.mean.double(), estimator.scale.unit.double()
        self.rest = torch.zeros_like(self.unit)
        self.rows = self.lags = dynamics.delays
        self.points = torch.as_tensor(_points_of(scene, self._place)).to(self.unit)
        self.starts_by_a_fit = estimator.own_runs.is_taken
        self.is_measured = record.is_taken
        self.persistence = float(record.persistence) if self.is_measured else 0.0

    def record(self, rows: Tensor, seen: Tensor, u: Tensor | None) -> None:
        """From stretches of the delays and two more rows."""
        dynamics, delays, cells_of = self._dynamics, self.rows, self._textures.cells_of
        z = self._estimator.coordinates(rows).to(dynamics.dtype)
        controls = self.controls(u, delays + 1)
        forecasts = [
            dynamics.relifted(z[:, first:][:, :delays], controls[..., first:, :][..., :delays, :])
            for first in (0, 1)
        ]
        misses, later = (z[:, delays:] - torch.cat(forecasts, 1)).unbind(1)
        activity = self._activity(forecasts[0][:, 0] - z[:, delays - 1])
        is_free = cells_of(self._place.free().flatten()).expand_as(activity)
        by_variable = (each.flatten(0, -2).mT for each in (activity, cells_of(misses), is_free))
        edges, sizes = map(torch.stack, zip(*map(_by_class, *by_variable), strict=True))
        self._record.adopt(edges=edges, sizes=sizes, persistence=persistence_of(misses, later))
        count = min(max(_TEXTURE_VALUES // dynamics.features, 1), len(z))
        largest = cells_of(misses[misses.norm(dim=1).topk(count).indices]) * is_free[:1]
        size = (
            largest.square().flatten(0, -2).sum(0) / is_free[:count].flatten(0, -2).sum(0)
        ).sqrt()
        self._record.adopt(
            texture=self._textures.sizes_like((largest / size).nan_to_num(), textures.OF_PUSHES),
            state_texture=self._textures.sizes_like(cells_of(z[:count, 0]), textures.OF_STATES),
        )

    def controls(self, u: Tensor | None, rows: int) -> Tensor:
        return self._estimator.forcing.scaled(u, rows)

    def state_of(self, window: Tensor, controls: Tensor) -> Tensor:
        return self.standard(window[..., -self.rows :, :]).flatten(-2)

    def paths(self, x: Tensor, controls: Tensor) -> Tensor:
        z = self._patches.encode(self.window(x).to(self._dynamics.dtype))
        return self._patches.decode(self._dynamics.relifted(z, controls)).double()

    def step(self, x: Tensor, controls: Tensor, push: Tensor | None) -> Tensor:
        snapshot = self.paths(x, controls)[..., 0, :]
        if push is not None:
            change = (snapshot - x[..., -self.features :]).detach().to(self._dynamics.dtype)
            sizes = self._sizes_at(self._activity(self._patches.encode(change)))
            z = self._textures.z_of(sizes * push.flatten(0, 1)) * self._place.free().flatten()
            snapshot = snapshot + self._patches.decode(z).view(snapshot.shape)
        return self.followed_by(x, x[..., :0], snapshot)

    def pushes(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Of size 1, on the cells. A step gives them their sizes."""
        sizes = self._record.texture if self.is_measured else self._plain(textures.OF_PUSHES)
        cells = self._textures.drawn(x.shape[:2].numel(), sizes, textures.OF_PUSHES, generator)
        return cells.unflatten(0, x.shape[:2])

    def start(
        self, readings: Tensor, noise: Tensor, controls: Tensor, generator: torch.Generator
    ) -> tuple[Belief, Tensor]:
        """A small field starts from the model's own runs, and a large one from random fields."""
        anything, known = self._any_fields(generator), self._estimator.own_runs.windows
        if self.starts_by_a_fit:
            paths = partial(self._paths_from_now, controls)
            error, known = reading_error(self, noise), known.flatten(1).double()
            states, excess = path_fit.members(paths, known, readings, error, generator)
            missed = excess.clamp(max=1)[:, None, None] * anything.repeat(1, self.rows)
            return Belief.of(states + missed), readings[:, :0]

        first = max(readings.shape[1] - self._rows_to_filter(readings, noise), 0)
        neighbours = self._estimator.neighbours
        filled = torch.stack([filled_smoothly(run[: first + 1], neighbours) for run in readings])
        window = acting(filled, first, self.rows).flatten(1)[:, None]
        if noise.any():  # That start holds the noise, so the filter must not lean on it.
            window = window * (noise == 0).all(-1, keepdim=True)
            doubt = anything.expand(len(readings), -1, -1)
        else:
            doubt = torch.stack([self._misses_of_a_fill(run[first], anything) for run in readings])
        deviations = Belief.of(doubt.repeat(1, 1, self.rows)).deviations
        return Belief(window, deviations), filled[:, :first]

    def _rows_to_filter(self, readings: Tensor, noise: Tensor) -> int:
        share = float((~readings[:, -_MOST_ROWS:].isnan()).double().mean((1, 2)).min())
        needed = max(round(1 / max(share, 1 / _MOST_ROWS)), _NOISY_ROWS * bool(noise.any()))
        if noise.any():
            needed += self.rows - 1
        return max(needed, min(_AFFORDABLE // self.features, _MOST_ROWS))

    def _misses_of_a_fill(self, reading: Tensor, fields: Tensor) -> Tensor:
        """Where such fields have the holes of this reading."""
        holed = fields.masked_fill(reading.isnan(), math.nan).float()
        return fields - filled_smoothly(holed, self._estimator.neighbours, are_apart=True)

    def _any_fields(self, generator: torch.Generator) -> Tensor:
        """As smooth as the training data, (MEMBERS, n)."""
        sizes = self._record.state_texture if self.is_measured else self._plain(textures.OF_STATES)
        cells = self._textures.drawn(MEMBERS, sizes, textures.OF_STATES, generator)
        fields = self._patches.decode(self._textures.z_of(cells)).double()
        return fields - fields.mean(0)

    def _plain(self, smoothings: tuple[int, ...]) -> Tensor:
        """A texture for a model without a record, in which all scales have a part."""
        return self.unit.new_tensor(smoothings).add(1).pow(self._place.dimensions / 4)[:, None]

    def _paths_from_now(
        self, controls: Tensor, x: Tensor, rows: int, columns: Tensor, numbers: Any = ...
    ) -> Tensor:
        path = x[..., None, -self.features :][..., columns]
        if rows == 1:
            return path
        length = self.lags + rows - 2
        later = self.paths(
            x, acting(path_fit.first_rows(controls[numbers], rows - 1), rows - 2, length)
        )
        return torch.cat([path.expand(*later.shape[:2], -1, -1), later[..., columns]], -2)

    def _activity(self, change: Tensor) -> Tensor:
        """How far a step moves the field around each cell, from that change of z."""
        squares = self._textures.cells_of(change).square()
        return self._textures.smoothed(squares, _SMOOTHINGS).sqrt()

    def _sizes_at(self, activity: Tensor) -> Tensor:
        if not self.is_measured:
            return self._dynamics.noise.expand_as(activity)
        classes = zip(activity.unbind(-1), self._record.edges, self._record.sizes, strict=True)
        by_variable = []
        for values, edges, sizes in classes:
            of_the_class = sizes[
                torch.bucketize(values.contiguous(), edges).clamp(max=_CLASSES - 2)
            ]
            beyond = (sizes[-1] * values).maximum(of_the_class)
            by_variable.append(torch.where(values > edges[-1], beyond, of_the_class))
        return torch.stack(by_variable, -1)


def _by_class(activity: Tensor, misses: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The edges between classes of one variable's activity, and the size of the misses in each.

    That of the last is over its activity, since a storm may be far stronger than any held out.
    """
    if int(counts.sum()) < _CLASSES:
        return activity.new_zeros(_CLASSES - 1), activity.new_zeros(_CLASSES)
    activity, order = activity[counts].sort()
    edges = [part[-1] for part in activity.tensor_split(_CLASSES)[:-1]]
    sizes = [part.square().mean().sqrt() for part in misses[counts][order].tensor_split(_CLASSES)]
    highest = activity.tensor_split(_CLASSES)[-1].square().mean().sqrt()
    sizes[-1] = (sizes[-1] / highest).nan_to_num(0, 0)
    return torch.stack(edges), torch.stack(sizes)


def _points_of(scene: Scene, place: Domain) -> np.ndarray:
    """A periodic axis is a circle."""
    coordinates = scene.of_features().coordinates
    if scene.graph is not None:
        centred = scene.graph.points - scene.graph.points.mean(0)
        return centred[coordinates[0]] / scene.graph.usual_spacing
    axes = []
    for along, size, wraps in zip(coordinates, scene.grid, place.wraps, strict=True):
        angles, radius = math.tau * along / size, size / math.tau
        axes += [radius * np.cos(angles), radius * np.sin(angles)] if wraps else [along - size / 2]
    return np.stack(axes, 1)
