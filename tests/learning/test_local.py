"""The local kind of learned model, on small fields whose laws are known."""

import copy
from dataclasses import replace

import h5py
import lightning
import numpy as np
import pytest
import torch
from torch import nn

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import pulses, untrained_like
from torchdmd._support.module import Model
from torchdmd.io.grid import usual_grid
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.linalg import grids
from torchdmd.models.misses import Activity, Misses
from torchdmd.networks.unet import Stencil
from torchdmd.places.limiter import Limiter

QUIET = {"fallback": False, "quiet": True}


def laplacian(u, wraps):
    total = 0
    for axis, is_periodic in enumerate(wraps, -len(wraps)):
        ends = [u.take([end], axis) for end in ((-1, 0) if is_periodic else (0, -1))]
        total = total + np.diff(u, 2, axis, prepend=ends[0], append=ends[1])
    return total


def smooth_noise(count, grid, wraps, seed):
    u = np.random.default_rng(seed).standard_normal((count, *grid))
    for _ in range(4):
        u = u + laplacian(u, wraps) / (4 * len(grid))
    return u / u.std()


def fronts(grid, wraps, count=10, rows=10, seed=0, rate=0.3):
    """Allen and Cahn's equation: random islands sharpen and merge. No two runs are alike."""
    u = 0.5 * smooth_noise(count, grid, wraps, seed)
    frames = []
    for _ in range(rows):
        frames.append(u)
        u = u + 0.2 / len(grid) * laplacian(u, wraps) + rate * (u - u**3)
    return np.stack(frames, 1).astype(np.float32)


def waves(count=10, rows=24, seed=0):
    """On a ring. One frame does not show which way they go."""
    earlier, now = (
        smooth_noise(count, (64,), [True], seed),
        smooth_noise(count, (64,), [True], seed),
    )
    frames = []
    for _ in range(rows):
        earlier, now = now, 2 * now - earlier + 0.9 * laplacian(now, [True])
        frames.append(now)
    return np.stack(frames, 1)


def learned(runs, steps=60, *arguments, recipe=None, **options):
    recipe = {"training_steps": steps, "delays": 1, "refitted_pairs": 8192, **(recipe or {})}
    return torchdmd.learn(runs, 3, *arguments, recipe=recipe, **QUIET, **options)


def share_of_the_change_missed(model, runs, inputs=None):
    forecast = model.forecast(runs[:, :2], 3, inputs).numpy()
    return np.sqrt(
        np.nanmean((forecast - runs[:, 2:5]) ** 2) / np.nanmean((runs[:, 1:2] - runs[:, 2:5]) ** 2)
    )


def suggested(runs, **fixed):
    return Recipe.suggest(TrajectoryDataModule(runs, 3, test_part=False), **fixed)


CHANNEL = (14, 12), (False, True)


@pytest.fixture(scope="module")
def channel():
    return learned(fronts(*CHANNEL), 120)


def test_training_finds_the_law_of_runs_that_it_has_not_seen(channel):
    new = fronts(*CHANNEL, seed=1)
    untrained = learned(fronts(*CHANNEL), 1, recipe={"learning_rate": 0.0})
    errors = [share_of_the_change_missed(model, new) for model in (channel, untrained)]
    assert errors[0] < min(0.05, 0.3 * errors[1])
    assert "one local law for 1 variable on 14 × 12 cells (walls × periodic)" in channel.summary()
    low, high = (bound.numpy() for bound in channel.interval(new[:, :5], 3))
    assert 0.8 < np.mean((low <= new[:, 5:8]) & (new[:, 5:8] <= high)) < 0.99


def test_the_operator_is_the_ridge_fit_over_all_cells_and_no_parameter(channel):
    model, runs = copy.deepcopy(channel).double(), fronts(*CHANNEL, count=2).astype(float)
    model.dynamics.noise.zero_()
    model.fitted_rows = 0  # So few rows would otherwise leave its fit as it is.
    model.fit(runs.reshape(2, 10, -1))
    z = model.encode(runs)
    features = model.dynamics.features_of(z[:, :-1, None], torch.zeros(1, 0)).flatten(0, 2).numpy()
    changes = z.diff(dim=1).reshape(-1, 1).numpy()
    penalty = np.sqrt(model.fitted_ridge * np.sum(features**2)) * np.eye(features.shape[1])
    padded = np.vstack([changes, 0 * penalty[:, :1]])
    expected = np.linalg.lstsq(np.vstack([features, penalty]), padded)[0]
    assert relative(model.dynamics.change, expected) < 1e-5
    assert not {"R", "S", "L"} & dict(model.dynamics.named_parameters()).keys()


@pytest.mark.parametrize(
    ("grid", "wraps"),
    [
        ((45,), (False,)),
        ((45,), (True,)),
        ((9, 16), (True, False)),
        ((6, 8, 7), (False, True, True)),
    ],
)
def test_the_kind_the_edges_and_the_law_are_found_in_any_dimension(grid, wraps):
    model = learned(fronts(grid, wraps))
    recipe = model.describe()["recipe"]
    assert (recipe["kind"], recipe["grid"]) == ("local", list(grid))
    assert recipe["periodic_axes"] == np.flatnonzero(wraps).tolist()
    untrained = learned(fronts(grid, wraps), 1, recipe={"learning_rate": 0.0})
    new = fronts(grid, wraps, seed=1)
    assert share_of_the_change_missed(model, new) < 0.7 * share_of_the_change_missed(untrained, new)


@pytest.mark.parametrize(
    ("layout", "grid"),
    [
        (Layout((2, 30, 20)), (30, 20)),
        (Layout((30, 20, 3)), (30, 20)),
        (Layout((1, 30, 1, 20)), (30, 20)),
        (Layout((6, 30, 20)), (30, 20)),
        (Layout((8, 8, 8)), (8, 8, 8)),
        (Layout((12, 16, 16, 16)), (16, 16, 16)),
        (Layout((30, 20, 12), components=list("abcdefghijkl")), (30, 20)),
    ],
)
def test_short_outer_axes_number_variables(layout, grid):
    assert usual_grid(layout) == grid


def test_only_fields_without_a_small_state_get_the_local_kind():
    ring = fronts((45,), (True,))
    shuffled = ring[..., np.random.default_rng(0).permutation(45)]
    noisy = pulses(60) + 0.2 * np.random.default_rng(0).standard_normal((60, 20, 64))
    assert {suggested(runs, delays=1).kind for runs in (shuffled, noisy)} == {"global"}
    assert suggested(ring, delays=1, latent=4).kind == "global"
    assert suggested(noisy, delays=1, kind="local").kind == "local"


def test_a_flawed_mesh_stays_global_and_the_summary_says_so(tmp_path):
    np.save(tmp_path / "a.npy", fronts((45,), (True,)))
    on_a_mesh = Layout((45,), mesh=Locations(np.zeros((45, 3))))
    recording = replace(torchdmd.read(tmp_path / "a.npy", time_axis=1, runs=True), layout=on_a_mesh)
    model = learned(recording, 2)
    assert model.describe()["recipe"]["kind"] == "global"
    assert "No local law was tried: the points" in model.summary()
    with pytest.raises(ValueError, match="coincide"):
        learned(recording, 2, recipe={"kind": "local"})


def test_its_stages_serve_a_chain_and_further_tuning_is_noticed(channel):
    runs = fronts(*CHANNEL).reshape(10, 10, -1)
    chain = torchdmd.Chain(
        *copy.deepcopy(channel.stages), operator=torchdmd.LowRankDMD(center=True)
    )
    assert relative(chain.fit(runs).forecast(runs[:, :1], 1), runs[:, 1:2]) < 0.01
    tuned = copy.deepcopy(channel).requires_grad_().train()
    optimizer = torch.optim.SGD(tuned.parameters(), 1e-3)
    tuned.forecast(runs[:, :1], 2).square().mean().backward()
    optimizer.step()
    with pytest.warns(torchdmd.NumericalWarning, match="networks have changed"):
        tuned.spectrum()
    assert not tuned.fit(runs).is_stale


@pytest.mark.slow
def test_variables_in_any_units_masks_patches_and_crops_together():
    def runs(seed):
        u = fronts((21, 20), (False, True), seed=seed)
        both = np.stack([u, 1e5 + 1e3 * u.astype(float) ** 2], -1)
        both[:, :, 5:8, 9:12] = np.nan
        return both

    recipe = {"patch": [2, 2], "crop": [8, 8], "crops": 8}
    model = learned(runs(0), 200, recipe=recipe | {"learning_rate": 0.01, "memory": 0.3})
    control = untrained_like(model, runs(0), 3)
    new = runs(1)
    forecast = model.forecast(new[:, :2], 3).numpy()
    assert np.array_equal(np.isnan(forecast), np.isnan(new[:, 2:5]))
    misses, changes = forecast - new[:, 2:5], new[:, 1:2] - new[:, 2:5]
    by_variable = np.nanstd(misses, (0, 1, 2, 3)) / np.nanstd(changes, (0, 1, 2, 3))
    of_the_control = np.nanstd(control.forecast(new[:, :2], 3).numpy() - new[:, 2:5], (0, 1, 2, 3))
    assert by_variable.max() < 0.4
    assert (np.nanstd(misses, (0, 1, 2, 3)) < 0.7 * of_the_control).all()
    has_data = ~np.isnan(new[0, 0])
    assert relative(model.decode(model.encode(new)), new[..., has_data]) < 1e-7


def heated(rates, pushes, seed):
    """A rod that cools at each run's rate, and is heated at one place."""
    u, place = (
        smooth_noise(len(rates), (40,), [False], seed),
        np.exp(-((np.arange(40) - 12) ** 2) / 8),
    )
    frames = [u]
    for push in pushes.transpose(1, 0, 2):
        u = u + 0.2 * laplacian(u, [False]) - rates[:, None] * u + push * place
        frames.append(u)
    return np.stack(frames, 1)


def test_an_input_acts_at_its_place_and_a_parameter_everywhere(tmp_path):
    random = np.random.default_rng(0)
    rates, pushes = np.linspace(0, 0.3, 16), random.standard_normal((16, 11, 1))
    family = learned(
        heated(rates, pushes, 0),
        150,
        pushes,
        parameters=rates,
        recipe={"delays": 2, "kind": "local"},
    )
    torchdmd.save(family, tmp_path / "a.pt")
    family = torchdmd.load(tmp_path / "a.pt")
    new_rates, u = np.array([0.05, 0.25]), random.standard_normal((2, 11, 1))
    new = heated(new_rates, u, 1)
    right, swapped = (family.model(each[:, None]) for each in (new_rates, new_rates[::-1]))
    control = untrained_like(family, heated(rates, pushes, 0), 3, pushes, parameters=rates)
    untrained = share_of_the_change_missed(control.model(new_rates[:, None]), new, u)
    assert share_of_the_change_missed(right, new, u) < min(0.15, 0.5 * untrained)
    assert share_of_the_change_missed(swapped, new, u) > 0.3
    assert share_of_the_change_missed(right, new, 0 * u) > 0.3
    assert right.amplitudes(new[:, :2]).shape == (2, len(right.spectrum()))

    precise = copy.deepcopy(family).double()
    leaves = [torch.tensor(each, requires_grad=True) for each in (new[0, :2], u[0], new_rates[:1])]
    assert torch.autograd.gradcheck(
        lambda history, inputs, rate: precise.model(rate).forecast(history, 2, inputs),
        leaves,
        fast_mode=True,
    )


def test_crops_from_disk_are_small_and_give_the_model_of_the_same_data_in_memory(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("torchdmd.training.crops._IN_MEMORY", 0)
    runs = fronts((30, 24), (False, False), count=6)[:, :, None]
    runs[..., 3, 4] = np.nan
    recipe = {"crop": [8, 8], "crops": 2}
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        source = CountedReads(file.create_dataset("x", data=runs))
        on_disk = learned(source, 10, recipe=recipe)
    assert sum(shape[-2:] == (8, 8) for shape in source.shapes) == 10 * 2
    assert relative(on_disk.L, learned(runs, 10, recipe=recipe).L) < 1e-4


class CountedReads:
    def __init__(self, values):
        self.values, self.shape, self.shapes = values, values.shape, []

    def __getitem__(self, key):
        block = self.values[key]
        self.shapes.append(block.shape)
        return block


def test_a_forecast_stays_in_range_whatever_the_operator(channel):
    wild, runs = copy.deepcopy(channel), fronts(*CHANNEL)
    wild.dynamics.change = wild.dynamics.change + torch.randn(wild.dynamics.change.shape)
    assert wild.forecast(runs[:2, :1], 200).abs().max() < 3 * np.abs(runs).max()


def test_the_limiter_smooths_a_spike_and_leaves_a_coast_alone():
    present = torch.ones(20, 1)
    present[:4] = 0
    slope = torch.linspace(5, 6, 20)[None, :, None] * present
    limiter = Limiter(present, [1], lambda cells: grids.smoothed(cells, [False]))
    bounds = limiter.extremes(slope).with_room_for(limiter.extremes(slope))
    assert torch.equal(limiter.limited(slope, bounds), slope)
    spiked = slope.clone()
    spiked[0, 10] += 1
    assert limiter.limited(spiked, bounds)[0, 10] - slope[0, 10] < 0.4


def test_intervals_hold_their_level_in_quiet_and_in_busy_times():
    generator = torch.Generator().manual_seed(0)

    def backtest(busy_share):
        is_busy = torch.rand(200, 2, 100, generator=generator) < busy_share
        activity = torch.where(is_busy, 1, 1e-3) * (
            1 + torch.rand(200, 2, 100, generator=generator)
        )
        return activity, torch.where(is_busy, 1, 1e-5) * torch.randn(
            200, 2, 100, generator=generator
        )

    intervals = Misses()
    intervals.calibrate_by_activity(*backtest(0.25), margin=1)
    for busy_share in (0, 1):
        activity, misses = backtest(busy_share)
        covered = (
            (misses.abs() <= intervals.half_width_at(Activity(activity, 1), 0.9)).float().mean()
        )
        assert covered == pytest.approx(0.9, abs=0.02)


def test_files_state_dicts_and_an_exported_step_forecast_alike(channel, tmp_path):
    history = torch.tensor(fronts(*CHANNEL, count=2, seed=1)[:, :1])
    expected = channel.forecast(history, 1)
    torchdmd.save(channel, tmp_path / "a.pt")
    loaded = torchdmd.load(tmp_path / "a.pt")
    assert loaded.describe() == channel.describe()
    other = learned(fronts(*CHANNEL, seed=2), 1)
    other.load_state_dict(channel.state_dict())
    for forecast in (loaded, other, torch.export.export(channel, (history,)).module()):
        assert torch.allclose(forecast(history), expected, atol=1e-6)


def test_the_spectrum_of_a_wave_has_its_frequency_and_its_shape():
    x, t = np.arange(48) * 2 * np.pi / 48, np.arange(80)[:, None]
    run = np.sin(3 * x - 0.4 * t)
    spectrum = learned(run, 1, recipe={"kind": "local", "delays": 2}).spectrum()
    nearest = int((spectrum.eigenvalues - np.exp(0.4j)).abs().argmin())
    assert abs(spectrum.eigenvalues[nearest] - np.exp(0.4j)) < 1e-3
    assert spectrum.confirmed[nearest]
    mode = spectrum.modes[:, nearest].numpy()
    assert abs(np.vdot(np.exp(-3j * x), mode)) / np.linalg.norm(mode) / 48**0.5 > 0.99


def test_a_users_own_trainer_loader_and_checkpoint(tmp_path):
    runs = fronts((45,), (True,))
    module = LearnedDMD(suggested(runs, delays=1, training_steps=40, refitted_pairs=4096))
    loader = torch.utils.data.DataLoader(torch.tensor(runs), batch_size=5)
    trainer = lightning.Trainer(max_steps=40, barebones=True, check_val_every_n_epoch=20)
    trainer.fit(module, loader, loader)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    model = LearnedDMD.load_from_checkpoint(tmp_path / "a.ckpt").to_model()
    assert torch.equal(model.L, module.to_model().L)
    untrained = share_of_the_change_missed(untrained_like(model, runs, 3), runs)
    assert share_of_the_change_missed(model, runs) < min(0.2, 0.7 * untrained)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": [3]}, "sensors see only some"),
        ({"encoder": nn.Linear}, "has no encoder"),
        ({"recipe": {"latent": 3}}, "latent is for the global kind"),
        ({"recipe": {"relift": False}}, "relift must be True"),
        ({"recipe": {"grid": [9, 5]}}, "grid among the axes"),
        ({"recipe": {"periodic_axes": [0], "patch": [2]}}, "fill exactly"),
        ({"recipe": {"crop": [4]}}, "leave nothing"),
        ({"recipe": {"patch": [1, 1]}}, "one to three sizes"),
        ({"trajectories": fronts((45,), (True,))[..., :5]}, "no cells of a grid"),
    ],
)
def test_what_a_local_model_cannot_do_is_refused_with_the_reason(options, message):
    recipe = {"kind": "local", "delays": 1, **options.get("recipe", {})}
    arguments = {"trajectories": fronts((45,), (True,)), "steps": 3, **options, "recipe": recipe}
    with pytest.raises(ValueError, match=message):
        torchdmd.learn(**arguments, **QUIET)


class Stencils(Model, name="Stencils"):
    """A network from outside the package."""

    _arguments = ("dimensions", "inputs", "width", "coarse_width", "levels")

    def __init__(self, dimensions, inputs, width, coarse_width, levels):
        super().__init__()
        self.dimensions, self.inputs, self.width = dimensions, inputs, width
        self.coarse_width, self.levels, self.outputs = coarse_width, levels, width
        self.stencil = Stencil(dimensions, inputs, width)

    def forward(self, fields, wraps):
        return [self.stencil(fields, wraps).tanh()]


def test_a_further_network_needs_only_its_class(tmp_path):
    runs, new = (fronts((45,), (True,), seed=seed) for seed in (0, 1))
    model = learned(runs, recipe={"network": "Stencils"})
    torchdmd.save(model, tmp_path / "a.pt")
    loaded = torchdmd.load(tmp_path / "a.pt")
    assert isinstance(loaded.dynamics.network, Stencils)
    errors = [
        share_of_the_change_missed(each, new) for each in (loaded, untrained_like(model, runs, 3))
    ]
    assert errors[0] < 0.7 * errors[1]
