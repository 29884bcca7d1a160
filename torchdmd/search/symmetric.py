"""The candidate that also trains on mirror images and turns of the data.

A law that has a symmetry forecasts those images as well as the data, without having seen them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, cast

import torch

from torchdmd._support.tensors import fitting, full_precision
from torchdmd.data.training_data import TrainingData
from torchdmd.learned.model import LearnedModel
from torchdmd.places.domain import Domain
from torchdmd.places.symmetries import Symmetry
from torchdmd.search.request import Candidate
from torchdmd.training.batches import Share
from torchdmd.training.crops import Crops, CropSampler, runs_to_crop
from torchdmd.training.images import Images
from torchdmd.training.recipe import Recipe, Setting

_CHOSEN = {"mirror_axes", "turn_axes", "vector", "odd_variables"}
_BATCHES = 4
_MOST_EXCESS = 1.0  # By this share, the misses of an image may exceed those of the data;
_OF_THE_EXPLAINED = 0.1  # but only by this share of what the law explains, since noise hides much.
_MOST_VARIABLES = 8  # More have too many readings.


class _Reading(NamedTuple):
    """What the variables may be."""

    vector: tuple[int, ...] = ()
    odd_variables: tuple[int, ...] = ()


def may_have_images(recipe: Recipe, fixed: Mapping[str, Setting]) -> bool:
    """Trained values for places would not turn."""
    is_on_a_grid = recipe.kind == "local" and not recipe.mesh_dimensions
    return is_on_a_grid and not recipe.place_channels and not _CHOSEN & set(fixed)


def with_images(candidate: Candidate, model: LearnedModel, data: TrainingData) -> Candidate | None:
    """If its trained `model` shows any symmetry."""
    recipe = candidate.recipe
    with torch.no_grad(), full_precision(data.runs.device), fitting(data.runs.device):
        probe = _Probe(model, recipe, data)
        found = max(map(probe.with_what_holds, _readings(recipe)), key=_symmetry_count)
    if not _symmetry_count(found):
        return None
    return Candidate(f"{candidate.name}, with images", found, candidate.handicap - 1)


def _symmetry_count(recipe: Recipe) -> int:
    return len(recipe.mirror_axes) + len(recipe.turn_axes)


def _readings(recipe: Recipe) -> Iterator[_Reading]:
    """Scalars; or one vorticity among them; or a vector of neighbouring ones, in either order."""
    count, dimensions = min(recipe.variables, _MOST_VARIABLES), len(recipe.grid)
    yield _Reading()
    for first in range(count - dimensions + 1):
        components = tuple(range(first, first + dimensions))
        yield from (_Reading(vector=each) for each in dict.fromkeys([components, components[::-1]]))
    if dimensions == 2:
        yield from (_Reading(odd_variables=(variable,)) for variable in range(count))


class _Probe:
    """Single steps on held-out crops. Misses are not squared, since a few cells would decide."""

    def __init__(self, model: LearnedModel, recipe: Recipe, data: TrainingData) -> None:
        self._model = model
        self._recipe = recipe
        spans = [span.with_earlier(recipe.delays) for span in data.split.validation]
        sampler = CropSampler(runs_to_crop(data.runs, spans, model), model, recipe)
        generator = torch.Generator().manual_seed(0)
        drawn = (sampler.draw(0, 0.0, generator, Share()) for _ in range(_BATCHES))
        self._batches = [crops.to(model.device) for crops in drawn]
        usual = sum(map(self._misses, self._batches))
        explained = sum(float(_changes(crops).abs().sum()) for crops in self._batches) - usual
        self._tolerated = usual + min(_MOST_EXCESS * usual, _OF_THE_EXPLAINED * explained)

    def with_what_holds(self, reading: _Reading) -> Recipe:
        recipe = replace(self._recipe, vector=reading.vector, odd_variables=reading.odd_variables)
        images, dimensions = Images(self._model, recipe), len(recipe.grid)
        axes = range(dimensions)
        mirrors = [axis for axis in axes if self._holds(images, Symmetry.mirror(dimensions, axis))]
        planes = [
            plane
            for plane in combinations(axes, 2)
            if self._holds(images, Symmetry.turn(dimensions, *plane))
        ]
        turns = sorted({axis for plane in planes for axis in plane})
        return replace(recipe, mirror_axes=tuple(mirrors), turn_axes=tuple(turns))

    def _holds(self, images: Images, symmetry: Symmetry) -> bool:
        misses, place = 0.0, cast(Domain, self._model.dynamics.place)
        for crops in self._batches:
            if misses > self._tolerated or not place.allows(symmetry, crops.patches.shape[1:]):
                return False
            misses += self._misses(images.of(crops, [symmetry] * len(crops.frames)))
        return misses <= self._tolerated

    def _misses(self, crops: Crops) -> float:
        dynamics = self._model.dynamics
        surroundings = dynamics.surroundings(crops.patches, crops.facts, crops.links)
        features = dynamics.lift(crops.frames[:, :-1].unbind(1), crops.controls, surroundings)
        steps = features @ dynamics.change.to(features) * crops.scored
        return float((steps - _changes(crops)).abs().sum())


def _changes(crops: Crops) -> torch.Tensor:
    return (crops.frames[:, -1] - crops.frames[:, -2]) * crops.scored
