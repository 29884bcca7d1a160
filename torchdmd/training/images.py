"""Crops as they look in a mirror, or after a turn. A law with that symmetry holds for them too."""

import math
from typing import cast

import torch
from torch import Tensor

from torchdmd.learned.model import LearnedModel
from torchdmd.places.domain import Domain
from torchdmd.places.symmetries import Symmetry, generated
from torchdmd.training.batches import Share
from torchdmd.training.crops import Crops, CropSampler
from torchdmd.training.recipe import Recipe

_WITH_IMAGES = 0.8  # of a training. The rest learns any asymmetry that no probe could see.


class Images:
    """The recipe says how the variables turn. Static fields and inputs are scalars."""

    def __init__(self, model: LearnedModel, recipe: Recipe) -> None:
        self._recipe = recipe
        self._place = cast(Domain, model.dynamics.place)
        scale, zeros = model.estimator.scale, model.estimator.scale.unit.new_zeros(recipe.variables)
        self._unit = zeros.scatter(0, model.variables, scale.unit).cpu()
        self._mean = zeros.scatter(0, model.variables, scale.mean).cpu()

    def of(self, crops: Crops, symmetries: list[Symmetry]) -> Crops:
        """Each crop has its own."""
        images = [self._of_one(crops, number, each) for number, each in enumerate(symmetries)]
        names = images[0].keys()
        return crops._replace(
            **{name: torch.stack([image[name] for image in images]) for name in names}  # type: ignore[arg-type]
        )

    def _of_one(self, crops: Crops, number: int, symmetry: Symmetry) -> dict[str, Tensor]:
        patch, crop = self._place.patch, crops.patches.shape[1:]
        recipe = self._recipe
        matrix = symmetry.of_variables(recipe.variables, recipe.vector, recipe.odd_variables)
        slopes = matrix * self._unit / self._unit[:, None]
        offsets = (matrix @ self._mean - self._mean) / self._unit

        def moved(fields: Tensor, mixing: Tensor) -> Tensor:
            by_variable = symmetry.of_fields(fields[number], patch).unflatten(-1, (len(mixing), -1))
            return (mixing.to(fields, non_blocking=True) @ by_variable).flatten(-2)

        present = moved(crops.present, matrix.abs())
        offsets = offsets.repeat_interleave(math.prod(patch)).to(present, non_blocking=True)
        controls = crops.controls[number]
        if recipe.input_fields:
            controls = symmetry.of_fields(controls.unflatten(1, (*crop, -1)), patch).flatten(1)
        return {
            "frames": (moved(crops.frames, slopes) + offsets) * present,
            "controls": controls,
            "patches": symmetry.of_axes(crops.patches[number], 0),
            "facts": self._place.image_of_facts(crops.facts[number], symmetry),
            "present": present,
            "scored": moved(crops.scored, matrix.abs()),
            "noise": moved(crops.noise, matrix.abs()),
        }


class ImageSampler:
    """Draws crops, and gives a random image of each."""

    def __init__(self, sampler: CropSampler, model: LearnedModel, recipe: Recipe) -> None:
        self._sampler = sampler
        self._images = Images(model, recipe)
        self._place = cast(Domain, model.dynamics.place)
        self._symmetries = generated(len(recipe.grid), recipe.mirror_axes, recipe.turn_axes)

    def draw(
        self, batch_size: int, progress: float, generator: torch.Generator, share: Share
    ) -> Crops:
        crops = self._sampler.draw(batch_size, progress, generator, share)
        if progress > _WITH_IMAGES:
            return crops
        crop = crops.patches.shape[1:]
        allowed = [each for each in self._symmetries if self._place.allows(each, crop)]
        draws = torch.randint(len(allowed), (self._sampler.count(share),), generator=generator)
        return self._images.of(crops, [allowed[draw] for draw in share.of(draws).tolist()])
