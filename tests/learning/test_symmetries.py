"""Mirror images and turns, beside those that NumPy makes of the data itself."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import torchdmd
from tests.learning.test_places import learned, miss, plates
from torchdmd.lightning import Recipe, TrajectoryDataModule
from torchdmd.places.symmetries import Symmetry, generated
from torchdmd.search.request import Candidate
from torchdmd.search.symmetric import with_images
from torchdmd.training.batches import Share
from torchdmd.training.images import Images
from torchdmd.training.local_kind import LocalKind


@pytest.mark.parametrize(
    ("dimensions", "mirrors", "turns", "order"),
    [
        (1, [0], [], 2),
        (2, [0, 1], [], 4),
        (2, [], [0, 1], 4),
        (2, [0], [0, 1], 8),
        (3, [], [0, 1, 2], 24),
        (3, [1], [0, 1, 2], 48),
    ],
)
def test_the_groups_have_their_textbook_orders(dimensions, mirrors, turns, order):
    group = generated(dimensions, mirrors, turns)
    cells = torch.arange(3**dimensions).view([3] * dimensions)
    assert len({tuple(each.of_axes(cells, 0).flatten().tolist()) for each in group}) == order
    first, second = group[-1], group[1]
    assert first.after(second).of_axes(cells, 0).equal(first.of_axes(second.of_axes(cells, 0), 0))


def flow(stream):
    """A scalar, its gradient, and a cross product, which changes its sign in a mirror."""

    def slope(values, axis):
        return np.roll(values, -1, axis) - np.roll(values, 1, axis)

    u, v = slope(stream, -2), slope(stream, -1)
    cross = slope(u**2 + v**2, -2) * v - slope(u**2 + v**2, -1) * u
    return np.stack([3 + stream, u, v, cross], 2)


def whole_crop(stream, static, pumps, patch):
    states = flow(np.nan_to_num(stream)) + 0 * stream[:, :, None]
    data = TrajectoryDataModule(states, 2, inputs=pumps, static=static, test_part=False)
    fixed = {"delays": 2, "periodic_axes": [], "patch": patch, "place_channels": 0}
    recipe = Recipe.suggest(data, vector=[1, 2], odd_variables=[3], grid=[12, 12], **fixed)
    kind = LocalKind(recipe)
    kind.fit_linear_stages(data)
    crops = kind.sampler(kind.prepared(data)).draw(
        0, 0.0, torch.Generator().manual_seed(0), Share()
    )
    return crops, kind


@pytest.mark.parametrize("patch", [[1, 1], [2, 2]])
@pytest.mark.parametrize(
    ("symmetry", "move"),
    [
        (Symmetry.mirror(2, 1), lambda values: values[..., ::-1]),
        (Symmetry.turn(2, 0, 1), lambda values: np.rot90(values, axes=(-2, -1))),
    ],
)
def test_the_image_of_a_crop_is_the_crop_of_the_image(symmetry, move, patch):
    random = np.random.default_rng(0)
    stream, static, pumps = (random.random((*axes, 12, 12)) for axes in [(1, 9), (2,), (1, 9, 2)])
    stream[..., 2:5, 7] = np.nan
    crops, kind = whole_crop(stream, static, pumps, patch)
    expected, other = whole_crop(move(stream), move(static), move(pumps), patch)
    found = Images(kind.model, kind.recipe).of(crops, [symmetry] * len(crops.frames))
    for name in ("controls", "facts", "present", "scored"):
        assert torch.allclose(getattr(found, name), getattr(expected, name), atol=1e-5), name
    theirs = other.estimator.states(expected.frames.flatten(2).double())
    by_cell = other.estimator.stages[1].decode(found.frames.flatten(2).double())
    unit, mean = (
        torch.zeros(4).double().scatter(0, kind.model.variables, each)[other.model.variables]
        for each in (kind.estimator.scale.unit, kind.estimator.scale.mean)
    )
    assert torch.allclose(by_cell * unit + mean, theirs, atol=1e-5)


def advected(speed, count=24, seed=0):
    """Burgers' equation on a ring, in a current of that speed. Its speed is a vector."""
    random = np.random.default_rng(seed)
    u = gaussian_filter1d(random.standard_normal((count, 48)), 2, mode="wrap")
    rows = []
    for _ in range(12):
        rows.append(u)
        before, after = np.roll(u, 1, 1), np.roll(u, -1, 1)
        u = u - (speed + 0.8 * u) * (after - before) / 2 + 0.2 * (before - 2 * u + after)
    return np.stack(rows, 1)


@pytest.mark.parametrize(("speed", "mirrors"), [(0.0, (0,)), (0.3, None)])
def test_the_probe_finds_what_holds_and_nothing_else(speed, mirrors):
    runs = advected(speed)
    fixed = {"kind": "local", "delays": 1, "periodic_axes": [0], "place_channels": 0}
    law = torchdmd.learn(runs, 3, recipe=fixed | {"training_steps": 40}, fallback=False, quiet=True)
    first = Candidate("local", Recipe.from_dict(law.describe()["recipe"]))
    found = with_images(first, law.lead, TrajectoryDataModule(runs, 3, test_part=False))
    assert (found and found.recipe.mirror_axes) == mirrors
    assert found is None or found.recipe.vector == (0,)


@pytest.mark.slow
def test_images_make_more_of_few_places():
    few, new = plates(2, 0, (12, 12)), plates(4, 1, (12, 12))
    plain = miss(learned(*few, steps=80, mirror_axes=[], crops=4), *new)
    assert (
        miss(learned(*few, steps=80, mirror_axes=[0, 1], turn_axes=[0, 1], crops=4), *new)
        < 0.8 * plain
    )


@pytest.mark.parametrize(
    "wrong", [{"mirror_axes": [2]}, {"turn_axes": [0]}, {"vector": [0]}, {"odd_variables": [1]}]
)
def test_a_wrong_symmetry_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        learned(*plates(2, 0), **wrong)
