"""One law for any place: static fields, fields of inputs, masks and sizes."""

import copy

import lightning
import numpy as np
import pandas
import pytest
import torch
import xarray
from scipy.ndimage import convolve1d
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, rotations, untrained_like
from tests.learning.test_local import fronts, smooth_noise
from torchdmd.lightning import KoopmanAutoencoder, LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.networks.unet import UNet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
GRID = (14, 12)


def plates(count, seed, grid=GRID, rows=10, has_holes=True):
    """Heat in plates whose conductivity varies, under random heaters. A hole takes no heat."""
    random = np.random.default_rng(seed)
    walls = [False] * len(grid)
    conductivity = 0.13 + 0.11 * np.tanh(2 * smooth_noise(count, grid, walls, seed + 100))
    inside = np.ones((count, *grid), bool)
    for plate in inside if has_holes else ():
        plate[tuple(slice(first, first + 3) for first in random.integers(np.array(grid) - 2))] = 0
    heaters = 0.1 * smooth_noise(count * rows, grid, walls, seed + 200).reshape(count, rows, *grid)
    heat, frames = random.standard_normal((count, *grid)), []
    for row in range(rows):
        frames.append(np.where(inside, heat, np.nan))
        gain = heaters[:, row].copy()
        for axis in range(1, heat.ndim):
            first, second = np.arange(heat.shape[axis] - 1), np.arange(1, heat.shape[axis])
            is_open = inside.take(first, axis) & inside.take(second, axis)
            between = (conductivity.take(first, axis) + conductivity.take(second, axis)) / 2
            flux = is_open * between * np.diff(heat, axis=axis)
            gain += np.diff(flux, axis=axis, prepend=0, append=0)
        heat = heat + gain
    return np.stack(frames, 1)[:, :, None], conductivity[:, None], heaters[:, :, None]


def learned(heat, conductivity, heaters, steps=1, **recipe):
    recipe = {"training_steps": steps, "delays": 1, "periodic_axes": [], **recipe}
    recipe.setdefault("refitted_pairs", 4096)
    return torchdmd.learn(heat, 2, heaters, static=conductivity, recipe=recipe, quiet=True)


def miss(law, heat, conductivity, heaters):
    """Of the change over two steps."""
    misses = []
    for run, static, u in zip(heat, conductivity, heaters, strict=True):
        forecast = law.on(static=static, mask=~np.isnan(run[0])).forecast(run[:1], 2, u).numpy()
        assert np.array_equal(np.isnan(forecast), np.isnan(run[1:3]))
        misses.append(np.nanstd(forecast - run[1:3]) / np.nanstd(run[:1] - run[1:3]))
    return np.mean(misses)


@pytest.fixture(scope="module")
def law():
    return learned(*plates(12, 0), steps=200)


@pytest.fixture(scope="module")
def new():
    heat, conductivity, heaters = (each[0] for each in plates(1, 1))
    return heat, {"static": conductivity, "mask": ~np.isnan(heat[0, 0])}, heaters


def test_the_law_holds_on_new_and_on_larger_plates(law):
    heat, conductivity, heaters = plates(12, 0)
    untrained = untrained_like(law, heat, 2, heaters, static=conductivity)
    alike, larger = plates(4, 1), plates(2, 2, (37, 30))
    assert miss(law, *alike) < min(0.1, 0.4 * miss(untrained, *alike))
    assert miss(law, *larger) < 1.2 * miss(law, *alike)
    assert "with 1 static field and 1 input field" in law.summary()


def test_it_needs_the_static_field_and_the_inputs(law):
    heat, conductivity, heaters = plates(4, 1)
    right = miss(law, heat, conductivity, heaters)
    assert miss(law, heat, conductivity[::-1], heaters) > 2 * right
    assert miss(law, heat, conductivity, heaters[::-1]) > 2 * right


def test_intervals_hold_at_new_places(law):
    held = []
    for run, static, u in zip(*plates(6, 3, (20, 25)), strict=True):
        there = law.on(static=static, mask=~np.isnan(run[0]))
        for row in (1, 4, 7):
            low, high = (each.numpy() for each in there.interval(run[:row], 2, u))
            truth = run[row : row + 2]
            held.append(((low <= truth) & (truth <= high))[~np.isnan(truth)].mean())
    assert 0.82 < np.mean(held) < 0.98


def test_what_lies_outside_changes_nothing(law, new):
    heat, place, heaters = new
    expected = law.on(**place).forecast(heat[:1], 3, heaters)
    spoilt = [np.where(place["mask"], each, np.nan) for each in (place["static"], heaters)]
    there = law.on(static=spoilt[0], mask=place["mask"])
    forecast = there.forecast(np.nan_to_num(heat[:1], nan=1e6), 3, spoilt[1])
    assert np.array_equal(forecast, expected, equal_nan=True)


def test_without_a_mask_each_history_shows_its_own(law):
    heat, conductivity, heaters = plates(3, 4)
    there = law.on(static=conductivity[0])
    together = [there.forecast(heat[:, :2], 2, heaters), there.interval(heat[:, :2], 2, heaters)[0]]
    for run, u, *found in zip(heat, heaters, *together, strict=True):
        masked = there.on(mask=~np.isnan(run[0]))
        expected = [masked.forecast(run[:2], 2, u), masked.interval(run[:2], 2, u)[0]]
        assert np.array_equal(found, expected, equal_nan=True)
    assert np.allclose(there.estimate(heat[:, :2]), heat[:, 1], equal_nan=True)


def test_gradients_reach_the_static_field_and_the_inputs(law, new):
    heat, place, heaters = new
    precise = copy.deepcopy(law).double()

    def forecast(static, u):
        there = precise.on(static=static, mask=place["mask"])
        return there.forecast(heat[:1], 2, u)[:, 0, place["mask"]]

    leaves = [torch.tensor(each, requires_grad=True) for each in (place["static"], heaters[:2])]
    assert torch.autograd.gradcheck(forecast, leaves, fast_mode=True)
    assert all(
        each.abs().max() > 0.01 for each in torch.autograd.grad(forecast(*leaves).norm(), leaves)
    )


def test_a_law_and_its_models_are_saved_and_exported(law, tmp_path):
    heat, conductivity, heaters = (torch.tensor(each[0]) for each in plates(1, 2, (9, 21)))
    place = {"static": conductivity, "mask": ~heat[0].isnan()}
    there = law.on(**place)
    torchdmd.save(law, tmp_path / "law.pt")
    torchdmd.save(there, tmp_path / "there.pt")
    expected = there.interval(heat[:1], 2, heaters)
    for model in (
        torchdmd.load(tmp_path / "law.pt").on(**place),
        torchdmd.load(tmp_path / "there.pt"),
    ):
        torch.testing.assert_close(model.interval(heat[:1], 2, heaters), expected, equal_nan=True)
        assert "9 × 21 cells, where nothing has validated it" in model.summary()
    step = torch.export.export(there, (heat[:1],), {"inputs": heaters[:1]}).module()
    found, one_step = (each(heat[:1], inputs=heaters[:1]) for each in (step, there))
    torch.testing.assert_close(found, one_step, equal_nan=True)


def test_a_fit_at_a_new_place_gives_it_modes(law):
    heat, conductivity, heaters = (each[0] for each in plates(1, 2, (9, 21), rows=40))
    there = law.on(static=conductivity, mask=~np.isnan(heat[0]))
    with pytest.raises(ValueError, match="no states on its own"):
        there.spectrum()
    there.fitted_rows = 0  # So few rows would otherwise leave its fit as it is.
    assert len(there.fit(heat, inputs=heaters).spectrum().modes) == 9 * 21 - 9
    assert len(law.spectrum().modes) == 14 * 12


def test_runs_of_several_sizes_train_together():
    sizes = [(14, 12), (11, 19), (20, 10)]
    runs = [[each[0] for each in plates(1, seed, sizes[seed % 3])] for seed in range(12)]
    heat, conductivity, heaters = map(list, zip(*runs, strict=True))
    law = learned(heat, conductivity, heaters, steps=150)
    untrained = untrained_like(law, heat, 2, heaters, static=conductivity)
    new = plates(3, 20, (16, 16))
    assert miss(law, *new) < min(0.15, 0.5 * miss(untrained, *new))


@pytest.mark.parametrize(
    ("grid", "recipe"),
    [((45,), {}), ((13, 12), {"patch": [2, 2]}), ((6, 8, 7), {"crop": [6, 6, 6]})],
)
def test_each_input_acts_at_its_own_cell_in_any_dimension(grid, recipe):
    """This law is linear, so the closed form alone must find it."""
    law = learned(*pushed(8, 0, grid), **recipe)
    assert miss(law, *pushed(2, 1, tuple(size + 3 for size in grid))) < 0.01


def pushed(count, seed, grid, rows=10):
    """Two variables, of which each follows one of two fields of inputs."""
    heat, static, _ = plates(count, seed, grid, rows)
    pushes = np.random.default_rng(seed).uniform(-1, 1, (count, rows, 2, *grid))
    states = np.roll(pushes[:, :, ::-1], 1, axis=1) + 0 * heat
    return states, static, pushes


def test_one_place_for_all_runs_gives_an_ordinary_model():
    states, static, pushes = pushed(1, 0, GRID, rows=80)
    levels = np.linspace(1, 2, 8)
    runs = states.reshape(8, 10, 2, *GRID) + levels[:, None, None, None, None]
    pushes = pushes.reshape(runs.shape)
    recipe = {"training_steps": 1, "delays": 1}
    options = {"static": static[0], "parameters": levels, "recipe": recipe, "quiet": True}
    model = torchdmd.learn(runs, 2, pushes, **options).model(levels[:, None])
    forecast = model.forecast(runs[:, :3], 2, pushes)
    assert np.allclose(forecast, runs[:, 3:5], atol=0.02, equal_nan=True)


def test_masks_alone_need_no_further_word_and_holes_are_still_filled(tmp_path):
    runs = fronts(GRID, (False, False))
    for number, run in enumerate(runs):
        run[:, number : number + 2, 3:6] = np.nan
    runs[0, 4, 12, 9] = np.nan
    recipe = {"training_steps": 2, "delays": 1}
    law = torchdmd.learn(runs, 2, recipe=recipe, quiet=True, logdir=tmp_path)
    assert "1 of 16,800 values" in law.summary()
    assert np.array_equal(law.forecast(runs[:, :2], 2).isnan(), np.isnan(runs[:, 2:4]))
    assert law.forecast(runs[0, :2, :9], 2).shape == (2, 9, 12)
    assert "spectrum/forecast" in EventAccumulator(str(tmp_path)).Reload().Tags()["images"]


def test_a_column_that_one_table_lacks_is_a_hole():
    tables = [pandas.DataFrame(run).add_prefix("gauge ") for run in fronts((45,), (True,))]
    tables[0]["gauge 3"] = np.nan
    data = TrajectoryDataModule(tables, 2)
    assert data.runs.places is None
    assert "10 of 4,500 values" in data.runs.filling.note


def test_a_periodic_law_on_a_tiled_grid_gives_the_tiled_forecast():
    runs = fronts((16, 16), (True, True))
    recipe = {"training_steps": 5, "delays": 1, "periodic_axes": [0, 1], "place_channels": 0}
    law = torchdmd.learn(runs, 2, recipe=recipe | {"members": 3}, quiet=True)
    forecast = law.on(shape=(32, 48)).forecast(np.tile(runs[0, :1], (2, 3)), 3)
    assert relative(forecast, law.lead.forecast(runs[0, :1], 3).tile(2, 3)) < 1e-5
    assert law.on(shape=(32, 48)).interval(np.tile(runs[0, :1], (2, 3)), 2)[0].shape == (2, 32, 48)


@pytest.mark.parametrize("periodic", [[], [1], [0, 1]])
def test_a_large_grid_goes_in_tiles_that_change_nothing(periodic, monkeypatch):
    law = learned(*plates(8, 0), periodic_axes=periodic, levels=1).double()
    heat, conductivity, heaters = (each[0] for each in plates(1, 1, (83, 126), rows=2))
    there = law.on(static=conductivity, mask=~np.isnan(heat[0]))
    whole = there.forecast(heat[:1], 2, heaters)
    monkeypatch.setattr("torchdmd.places.grid._MOST_AT_ONCE", 100)
    monkeypatch.setattr("torchdmd.places.grid._TILE", 100)
    assert len(there.dynamics.place.tiles(*there.dynamics.network.footprint)) >= 4
    assert np.allclose(there.forecast(heat[:1], 2, heaters), whole, 0, 1e-12, equal_nan=True)


@pytest.mark.parametrize("levels", [1, 2, 3, 4])
def test_no_feature_feels_a_site_beyond_the_footprint(levels):
    network = UNet(1, 1, 4, 4, levels).double()
    reach, block = network.footprint
    for site in range(128, 128 + block):
        fields = torch.randn(1, 256, 1, dtype=torch.float64, requires_grad=True)
        (slopes,) = torch.autograd.grad(network(fields, [False])[-1][0, site].sum(), fields)
        assert reach / 2 < (slopes[0, :, 0].nonzero() - site).abs().max() <= reach


def test_trained_values_tie_a_law_to_its_grid():
    runs = fronts(GRID, (False, False))
    recipe = {"training_steps": 1, "delays": 1, "place_channels": 2}
    model = torchdmd.learn(runs, 2, recipe=recipe, **QUICK)
    with pytest.raises(ValueError, match='"place_channels": 0'):
        model.on(shape=(20, 20))
    assert torch.equal(model.on().forecast(runs[:, :1], 2), model.forecast(runs[:, :1], 2))
    with pytest.raises(ValueError, match="only a local law"):
        torchdmd.learn(rotations(), 4, **QUICK).on(shape=(3,))


@pytest.mark.slow
@pytest.mark.parametrize("has_a_source", [False, True])
def test_trained_values_stay_only_where_the_data_needs_them(has_a_source, tmp_path):
    def runs(count, cells, seed):
        """Heat along a rod whose ends are cold."""
        rows = [np.random.default_rng(seed).standard_normal((count, cells))]
        for _ in range(5):
            rows.append(convolve1d(rows[-1], [0.2, 0.6, 0.2], mode="constant"))
            rows[-1][:, 18:23] += 0.3 * has_a_source
        return np.stack(rows, 1)

    recipe = {"kind": "local", "training_steps": 40, "delays": 1, "periodic_axes": []}
    law = torchdmd.learn(runs(20, 40, 0), 2, recipe=recipe, fallback=False, quiet=True)
    assert ("holds on no other" in law.summary()) == law.is_tied == has_a_source
    if not has_a_source:
        longer = runs(4, 70, 1)
        torchdmd.save(law.on(shape=70), tmp_path / "law.pt")
        forecast = torchdmd.load(tmp_path / "law.pt").forecast(longer[:, :1], 2)
        assert relative(forecast, longer[:, 1:3]) < 0.05


def test_a_large_forecast_goes_step_by_step_and_is_the_same(law, new, monkeypatch):
    heat, place, heaters = new
    there = law.on(**place)
    whole = there.forecast(heat[:2], 3, heaters)
    monkeypatch.setattr("torchdmd.learned.field_estimator._LARGE_FORECAST", 0)
    monkeypatch.delattr("torchdmd.learned.dynamics.Dynamics.relifted")
    assert np.allclose(there.forecast(heat[:2], 3, heaters), whole, atol=1e-6, equal_nan=True)


def labelled(states, static, inputs, spacing=2.0):
    """With two static fields, of which the second tells nothing."""
    coords = {dim: spacing * np.arange(n) for dim, n in zip("yx", static.shape[-2:], strict=True)}
    in_time = (
        xarray.DataArray(each, dims=("run", "time", "part", "y", "x"), coords=coords)
        for each in (states, inputs)
    )
    both = np.concatenate([static, static[..., ::-1]], 1)
    fields = xarray.DataArray(both, coords | {"field": ["k", "other"]}, ("run", "field", "y", "x"))
    return *in_time, fields


def shuffled(array):
    order = {dim: slice(None, None, -1) for dim in ("y", "field") if dim in array.dims}
    return array.isel(order).transpose("x", ...)


def test_labelled_fields_are_matched_by_their_names_and_coordinates(tmp_path):
    states, inputs, static = labelled(*pushed(8, 0, GRID))
    torchdmd.save(learned(states, static.transpose("x", ...), shuffled(inputs)), tmp_path / "a.pt")
    law = torchdmd.load(tmp_path / "a.pt")
    states, inputs, static = (each[0] for each in labelled(*pushed(1, 1, (17, 20))))
    mask = states[0, 0].notnull()
    plain = law.on(static=static.values, mask=mask.values)
    expected = plain.forecast(states.values[:1], 2, inputs.values)
    assert np.allclose(expected, states[1:3], atol=0.02, equal_nan=True)
    for place in ({"mask": shuffled(mask)}, {}):
        there = law.on(static=shuffled(static), **place)
        found = there.forecast(shuffled(states[:1]), 2, shuffled(inputs))
        assert np.array_equal(found, expected, equal_nan=True)
    with pytest.raises(ValueError, match="2 apart along 'y', but these lie 3"):
        law.on(static=labelled(*pushed(1, 1, GRID), spacing=3.0)[2][0])


def test_labelled_runs_may_differ_in_size():
    runs = [labelled(*pushed(1, seed, (12 + seed % 3, 14))) for seed in range(8)]
    states, inputs, static = ([each[0] for each in parts] for parts in zip(*runs, strict=True))
    there = learned(states, static, inputs).on(static=static[1])
    forecast = there.forecast(states[1][:1], 2, inputs[1])
    assert np.allclose(forecast, states[1][1:3], atol=0.02, equal_nan=True)


def test_a_users_trainer(tmp_path):
    heat, conductivity, heaters = plates(10, 0)
    data = TrajectoryDataModule(heat, 2, inputs=heaters, static=conductivity)
    module = LearnedDMD(Recipe.suggest(data, delays=1, training_steps=2))
    trainer = lightning.Trainer(max_steps=2, barebones=True)
    trainer.fit(module, data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    restored = LearnedDMD.load_from_checkpoint(tmp_path / "a.ckpt").to_model()
    assert miss(restored, *plates(1, 1)) == miss(module.to_model(), *plates(1, 1))
    assert restored.lacks == ["static", "mask"]
    with pytest.raises(ValueError, match="need the local kind"):
        lightning.Trainer(max_steps=1, barebones=True).fit(
            KoopmanAutoencoder(168, inputs=168), data
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law, x, s, m, u: law.forecast(x, 2, u), r"on\(static=\.\.\., mask=\.\.\.\)"),
        (lambda law, x, s, m, u: law.on(mask=m), "static is missing"),
        (lambda law, x, s, m, u: law.on(static=s, mask=m[1:]), r"static .* \(fields, 13, 12\)"),
        (lambda law, x, s, m, u: law.on(static=np.r_[s, s]), r"static of shape \(1, 14, 12\)"),
        (lambda law, x, s, m, u: law.on(static=np.stack([s, s])), r"got \(2, 1, 14, 12\)"),
        (lambda law, x, s, m, u: law.on(static=s * x[0]), "static field 0 is NaN"),
        (lambda law, x, s, m, u: law.on(static=s, mask=0.5 * m), "True inside"),
        (lambda law, x, s, m, u: law.on(static=s, mask=0 * m), "False everywhere"),
        (lambda law, x, s, m, u: law.on(static=s, mask=[m, m]), "mask to be of one place"),
        (lambda law, x, s, m, u: law.on(shape=(2, 14, 12), static=s), "only the sizes"),
        (lambda law, x, s, m, u: law.on(static=s).forecast(x, 2, u), r"\(\.\.\., 11, 1, 14, 12\)"),
        (lambda law, x, s, m, u: law.on(static=s).forecast(x[:1], 2), "inputs of shape"),
        (lambda law, x, s, m, u: law.on(static=s).forecast(x[:1], 2, u * np.nan), "inputs"),
        (lambda law, x, s, m, u: law.on(static=s).fit(x, inputs=u), r"on\(mask=\.\.\.\)"),
    ],
)
def test_a_wrong_place_is_named(law, new, call, message):
    heat, place, heaters = new
    with pytest.raises(ValueError, match=message):
        call(law, heat, place["static"], place["mask"], heaters)


def test_a_static_field_far_from_any_in_training_gets_a_warning(law, new):
    with pytest.warns(torchdmd.NumericalWarning, match="static field 0 goes far beyond"):
        law.on(static=100 * new[1]["static"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, s, u: {"static": s[..., 1:]}, r"static to be real, of shape \(fields, 14, 12\)"),
        (lambda x, s, u: {"static": s[1:]}, "static fields for each of 6 runs"),
        (lambda x, s, u: {"static": s[:, 0]}, "one field for each run"),
        (lambda x, s, u: {"static": s * x[::-1, 0]}, "static field 0 of run 0 is NaN"),
        (lambda x, s, u: {"inputs": u[:, :7]}, "one row for each step"),
        (lambda x, s, u: {"inputs": u[..., 1:]}, r"fields of shape \(T, inputs, 14, 12\)"),
        (lambda x, s, u: {"inputs": u * np.nan}, "inputs"),
        (lambda x, s, u: {"sensors": [1]}, "need the local kind"),
        (lambda x, s, u: {"recipe": {"place_channels": 2}}, "none can have trained values"),
        (lambda x, s, u: {"trajectories": rotations(6, 10)}, "this data has none"),
    ],
)
def test_wrong_places_in_training_are_named(change, message):
    heat, conductivity, heaters = plates(6, 0)
    arguments = {"trajectories": heat, "steps": 2, "inputs": heaters, "static": conductivity}
    with pytest.raises(ValueError, match=message):
        torchdmd.learn(**arguments | change(heat, conductivity, heaters), quiet=True)
