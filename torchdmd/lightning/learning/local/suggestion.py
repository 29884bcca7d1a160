"""The choices of `Recipe.suggest` for the local kind, and whether to take that kind."""

import math
from collections.abc import Mapping

from torchdmd.io.grid import Cells, usual_grid, variable_count, why_no_grid
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.draft import Draft, longest_window
from torchdmd.lightning.learning.local import probes
from torchdmd.lightning.learning.local.crops import crop_within
from torchdmd.lightning.learning.recipe import Recipe, Setting, sizes_in
from torchdmd.stages.patches import patch_counts

_ADJACENT = 0.3  # Columns that correlate less with their neighbours are no grid.
_NOVEL = 0.45  # Held-out states that lie further from all training states have no small state.

# By the number of dimensions:
_MOST_SINGLE_CELLS = {1: 2048, 2: 4096, 3: 4096}  # A larger grid is cut into patches.
_CROP_SIDE = {1: 256, 2: 32, 3: 12}
_LONGEST_WHOLE_AXIS = {1: 512, 2: 40, 3: 16}
_LONGEST_WHOLE_RING = {1: 2048, 2: 64, 3: 16}  # A cut hides what comes round from afar.

_PATCHES_A_STEP = 4096
_WIDTH_FOR_PATCHES = 32
_COARSEST_SIDE = 4
_MOST_LEVELS = 4
_LONGEST_ROLLOUT = 6
_LONGEST_ROLLOUT_FROM_ONE_FRAME = 3  # It cannot feed its errors back through earlier frames.
_RIDGE = 1e-8
_ROLLOUT_GROWTH = 0.9
_LEARNING_RATE = 1e-2
_CAUTIOUS_LEARNING_RATE = 5e-3  # where gradients scatter more: on crops, or over many frames
_REFITTED_PATCHES = 2**16
_VALIDATED_PATCHES = 2**19
_CELLS_A_STEP = 1000  # Between the next two, there is a step for so many cells of training data.
_FEWEST_STEPS = 800
_MOST_STEPS = 2400

_USUAL_DELAYS = 3
_SHORT_WINDOW = 6
_MOST_DELAYS = 32
_RESOLVED = 0.35  # With a probe's error below this, its frames tell enough.
_MUCH_BETTER = 0.9  # A long window must bring the error down to this share.


def why_not_local(data: TrajectoryDataModule) -> str | None:
    """The reason, if the data allows only the global kind."""
    if data.sensors:
        return "sensors see only some of its cells"
    return why_no_grid(data.layout)


def needs_a_local_model(data: TrajectoryDataModule) -> bool:
    """Whether it is a field on a grid, whose held-out states are unlike all training states."""
    if why_not_local(data) is not None:
        return False
    found = probes.likeness(data, usual_grid(data.layout))
    return found.of_neighbours > _ADJACENT and found.novelty > _NOVEL


def suggested(data: TrajectoryDataModule, fixed: Mapping[str, Setting]) -> Recipe:
    obstacle = why_not_local(data)
    if obstacle is not None and not ("grid" in fixed and data.layout.mesh is None):
        raise ValueError(f"this data needs the global kind of model: {obstacle}")
    draft = Draft(data, fixed, kind="local", **_geometry(data, fixed))
    _choose_sizes(draft)
    if "delays" not in fixed:
        draft.choose(delays=_delays(data, draft.recipe))
    if draft.recipe.delays == 1:
        draft.choose(rollout_steps=min(data.steps, _LONGEST_ROLLOUT_FROM_ONE_FRAME))
    if draft.recipe.delays > _SHORT_WINDOW:  # So many frames overfit a batch, as crops do.
        draft.choose(learning_rate=_CAUTIOUS_LEARNING_RATE, memory=Recipe.memory)
    draft.require_room()
    return draft.recipe


def _geometry(data: TrajectoryDataModule, fixed: Mapping[str, Setting]) -> dict[str, Setting]:
    """The grid, its edges, its patches and its crops."""
    grid = sizes_in(fixed, "grid") or usual_grid(data.layout)
    dimensions = len(grid)
    if dimensions not in _CROP_SIDE:
        raise ValueError(f"expected the recipe's grid to have one to three sizes, got {grid}")
    Cells.of(data.layout, grid)  # It refuses a grid that the data does not have.
    periodic = sizes_in(fixed, "periodic_axes")
    if "periodic_axes" not in fixed:
        periodic = tuple(probes.periodic_axes(data, grid))

    is_large = math.prod(grid) > _MOST_SINGLE_CELLS[dimensions]
    patch = sizes_in(fixed, "patch") or tuple(
        2 if is_large and not (axis in periodic and size % 2) else 1
        for axis, size in enumerate(grid)
    )
    crop = []
    for axis, size in enumerate(patch_counts(grid, patch) if len(patch) == dimensions else grid):
        longest = _LONGEST_WHOLE_RING if axis in periodic else _LONGEST_WHOLE_AXIS
        is_whole = not is_large or size <= longest[dimensions]
        crop.append(size if is_whole else _CROP_SIDE[dimensions])
    return {
        "grid": grid,
        "variables": variable_count(data.layout, grid),
        "periodic_axes": periodic,
        "patch": patch,
        "crop": crop,
    }


def _choose_sizes(draft: Draft) -> None:
    recipe, data = draft.recipe, draft.data
    patches = patch_counts(recipe.grid, recipe.patch)
    crop = crop_within(recipe, patches)
    crops = min(max(round(_PATCHES_A_STEP / math.prod(crop)), 2), 32)
    levels = int(math.log2(max(crop) / _COARSEST_SIDE))
    cells = math.prod(recipe.grid) * sum(span.length for span in data.split.training)
    is_whole = crop == patches
    is_wide = recipe.variables * math.prod(recipe.patch) >= 4
    draft.choose(
        fine_width=_WIDTH_FOR_PATCHES if is_wide else Recipe.fine_width,
        levels=min(max(levels, 1), _MOST_LEVELS),
        crops=crops,
        rolled_out_crops=max(crops // 2, 2),
        first_rollout_steps=1,
        rollout_steps=min(data.steps, _LONGEST_ROLLOUT),
        ridge=_RIDGE,
        rollout_growth=_ROLLOUT_GROWTH,
        learning_rate=_LEARNING_RATE if is_whole else _CAUTIOUS_LEARNING_RATE,
        memory=0.0 if is_whole else Recipe.memory,
        training_steps=min(max(cells // _CELLS_A_STEP, _FEWEST_STEPS), _MOST_STEPS),
        refitted_pairs=_REFITTED_PATCHES,
        validated_states=min(
            math.ceil(_VALIDATED_PATCHES / math.prod(patches)), Recipe.validated_states
        ),
    )


def _delays(data: TrajectoryDataModule, recipe: Recipe) -> int:
    """One where a frame decides its future: more would only pass a forecast's errors on.

    Else a few, which show speeds; or many, where a cycle such as the day's makes that much better.
    """
    longest = min(longest_window(data), _MOST_DELAYS)
    if longest == 1:
        return 1
    probe = probes.DelayProbes(data, recipe, longest)
    if probe.from_one_frame() < _RESOLVED:
        return 1
    usual = min(_USUAL_DELAYS, longest)
    errors = probe.by_delays(lead=recipe.rollout_steps)
    least = min(errors.values())
    of_a_short_window = min(error for delays, error in errors.items() if delays <= _SHORT_WINDOW)
    if of_a_short_window < _RESOLVED or least > _MUCH_BETTER * of_a_short_window:
        return usual
    return max(errors)  # The probe shows that there is a cycle, but takes too short a part of it.
