"""The candidates of the local kind on grids: each unsure edge both ways, with some delays."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

from torchdmd.data.training_data import TrainingData
from torchdmd.io.grid import usual_grid, variable_count, why_no_grid
from torchdmd.networks.masked_unet import MaskedUNet
from torchdmd.places.cells import grid_axes, patch_counts
from torchdmd.search import grid_probes
from torchdmd.search.draft import Draft
from torchdmd.search.request import Candidate
from torchdmd.search.summary import counted, edges_in_words
from torchdmd.training.recipe import Recipe, Setting, sizes_in

# By the number of dimensions:
_MOST_SINGLE_CELLS = {1: 2048, 2: 4096, 3: 4096}  # A larger grid is cut into patches.
_CROP_SIDE = {1: 256, 2: 32, 3: 12}
_LONGEST_WHOLE_AXIS = {1: 512, 2: 40, 3: 16}
_LONGEST_WHOLE_RING = {1: 2048, 2: 64, 3: 16}  # A cut hides what comes round from afar.

_FOR_ANY_PLACE: dict[str, Setting] = {
    "place_channels": 0,
    "shows_edges": True,
    "network": MaskedUNet.__name__,  # Walls look like obstacles, so each teaches about the other.
}

_PATCHES_A_STEP = 4096
_WIDTH_FOR_PATCHES = 32
_WIDTH_WITH_FIELDS = 24  # Static fields and fields of inputs are more to see, too.
_COARSEST_SIDE = 4
_MOST_LEVELS = 4
_LONGEST_ROLLOUT = 6
_LONGEST_ROLLOUT_FROM_ONE_FRAME = 3  # It cannot feed its errors back through earlier frames.
_LEARNING_RATE = 1e-2
_CAUTIOUS_LEARNING_RATE = 5e-3  # on crops, where gradients scatter more
_MEMORY = 0.95  # likewise
_REFITTED_PATCHES = 2**16
_CELLS_A_STEP = 1000  # Between the next two, there is a step for so many cells of training data.
_FEWEST_TRAINING_STEPS = 800
_MOST_TRAINING_STEPS = 2400
_USUAL_DELAYS = 3


def why_not_local(data: TrainingData) -> str | None:
    """The reason, if the data allows only the global kind."""
    if data.sensors:
        return "sensors see only some of its cells"
    return why_no_grid(data.layout)


def candidates(data: TrainingData, fixed: Mapping[str, Setting]) -> Iterator[Candidate]:
    """The best guess comes first."""
    grid = sizes_in(fixed, "grid") or usual_grid(data.layout)
    if len(grid) not in _CROP_SIDE:
        raise ValueError(f"expected the recipe's grid to have one to three sizes, got {grid}")
    grid_axes(data.layout.shape, grid)  # It refuses a grid that the data does not have.
    edges = [sizes_in(fixed, "periodic_axes")]
    if "periodic_axes" not in fixed:
        edges = _possible_edges(data, grid, sizes_in(fixed, "patch"))
    windows = [1] if "delays" in fixed else possible_delays(data)
    for delays, periodic in product(windows, edges):
        recipe = _suggested(data, fixed, grid, periodic, delays)
        name = f"local, {edges_in_words(recipe)}, {counted(recipe.delays, 'delay')}"
        against_the_probes = (delays != windows[0]) + len(set(periodic) ^ set(edges[0]))
        yield Candidate(name, recipe, handicap=against_the_probes)


def _suggested(
    data: TrainingData,
    fixed: Mapping[str, Setting],
    grid: tuple[int, ...],
    periodic: tuple[int, ...],
    delays: int,
) -> Recipe:
    geometry = _geometry(data, fixed, grid, periodic)
    places = data.runs.places
    if data.runs.cutouts is not None or (places is not None and len(places.shared.static)):
        geometry |= _FOR_ANY_PLACE
    return local_recipe(data, fixed, geometry, delays)


def local_recipe(
    data: TrainingData, fixed: Mapping[str, Setting], geometry: Mapping[str, Setting], delays: int
) -> Recipe:
    draft = Draft(data, fixed, kind="local", delays=delays, **geometry)
    _choose_sizes(draft)
    if draft.recipe.delays == 1:
        draft.choose(rollout_steps=min(data.steps, _LONGEST_ROLLOUT_FROM_ONE_FRAME))
    draft.require_room()
    return draft.recipe


def _possible_edges(
    data: TrainingData, grid: tuple[int, ...], patch: tuple[int, ...]
) -> list[tuple[int, ...]]:
    """Lists of periodic axes, the likeliest first. Such an axis must hold whole patches."""
    by_axis = grid_probes.possible_wraps(data, grid)
    for axis, (size, side) in enumerate(zip(grid, patch, strict=False)):
        if size % side:
            by_axis[axis] = [False]
    return [
        tuple(axis for axis, is_periodic in enumerate(wraps) if is_periodic)
        for wraps in product(*by_axis)
    ]


def _geometry(
    data: TrainingData,
    fixed: Mapping[str, Setting],
    grid: tuple[int, ...],
    periodic: tuple[int, ...],
) -> dict[str, Setting]:
    """The grid, its edges, its patches and its crops."""
    dimensions = len(grid)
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
    crop = [min(sides) for sides in zip(recipe.crop, patches, strict=True)]
    crops = min(max(round(_PATCHES_A_STEP / math.prod(crop)), 2), 32)
    side = crop[0] ** (1 / recipe.mesh_dimensions) if recipe.mesh_dimensions else max(crop)
    levels = int(math.log2(side / _COARSEST_SIDE))
    cells = math.prod(recipe.grid) * sum(span.length for span in data.split.training)
    is_whole = crop == patches
    is_wide = recipe.variables * math.prod(recipe.patch) >= 4
    least_width = (
        _WIDTH_WITH_FIELDS if recipe.static_fields + recipe.input_fields else Recipe.fine_width
    )
    draft.choose(
        fine_width=_WIDTH_FOR_PATCHES if is_wide else least_width,
        levels=min(max(levels, 1), _MOST_LEVELS),
        crops=crops,
        rollout_steps=min(data.steps, _LONGEST_ROLLOUT),
        learning_rate=_LEARNING_RATE if is_whole else _CAUTIOUS_LEARNING_RATE,
        memory=0.0 if is_whole else _MEMORY,
        training_steps=min(
            max(cells // _CELLS_A_STEP, _FEWEST_TRAINING_STEPS), _MOST_TRAINING_STEPS
        ),
        refitted_pairs=_REFITTED_PATCHES,
    )


def possible_delays(data: TrainingData) -> list[int]:
    """A few show speeds and their changes. Where one is enough, more only pass errors on."""
    return [min(_USUAL_DELAYS, data.longest_window), 1]
