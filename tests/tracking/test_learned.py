"""Estimates, filters, samples and updates of learned models, on simulations with known truths."""

import copy

import numpy as np
import pytest
import torch

import torchdmd
from experiments.suite.tracking import double_well_runs, filtered, oscillator
from tests.helpers import relative
from tests.learning.test_directions import apart, weather
from tests.learning.test_learn import QUICK, pulses, with_and_without_training
from tests.learning.test_local import fronts
from tests.learning.test_meshes import heat, learned
from torchdmd.tracking.analysis import analysed
from torchdmd.tracking.process import Belief
from torchdmd.tracking.roughness import Roughness

SENSORS = [5, 27, 48]


def noisy(states, noise, share=1.0, seed=0):
    random = np.random.default_rng(seed)
    readings = states + random.normal(0, noise, states.shape)
    return np.where(random.random(states.shape) < share, readings, np.nan)


@pytest.fixture(scope="module")
def of_pulses():
    runs = pulses(40, 24, sharpness=6)
    return with_and_without_training(runs, 4, recipe={"kind": "global", "training_steps": 60})


NEW = pulses(6, 24, seed=1, sharpness=6)


def test_sensors_may_be_chosen_after_training(of_pulses):
    history = np.full((6, 16, 64), np.nan)
    history[..., SENSORS] = NEW[:, :16, SENSORS]
    history[:, [3, 15]] = np.nan
    trained, untrained = (relative(each.estimate(history), NEW[:, 15]) for each in of_pulses)
    assert trained < min(0.03, untrained / 2)
    assert relative(of_pulses[0].forecast(history, 4), NEW[:, 16:20]) < 0.04
    with pytest.raises(ValueError, match="all are NaN"):
        of_pulses[0].forecast(np.nan * history, 4)


def test_noise_is_found_and_taken_out_and_a_clean_history_is_left_alone(of_pulses):
    model, history = of_pulses[0], noisy(NEW[:, :12], 0.1)
    as_it_is, told, untold = (
        relative(model.forecast(history, 8, noise=noise), NEW[:, 12:20]) for noise in (0, 0.1, None)
    )
    assert max(told, untold) < 0.6 * as_it_is
    assert torch.equal(model.forecast(NEW, 2), model.forecast(NEW, 2, noise=0))


def test_a_global_filter_is_honest_and_goes_on_from_its_file(of_pulses, tmp_path):
    truth = pulses(1, 60, seed=2, sharpness=6)[0]
    readings = noisy(truth, 0.1, share=0.1)
    score = filtered(of_pulses[0], truth, readings, 0.1)
    assert score.error < 0.02
    assert 0.5 < score.spread < 2
    tracker = of_pulses[0].filter(noise=0.1)
    for reading in readings[:6]:
        tracker.update(reading)
    torchdmd.save(tracker, tmp_path / "filter.pt")
    opened = torchdmd.load(tmp_path / "filter.pt")
    for reading in readings[6:20]:
        assert torch.equal(opened.update(reading), tracker.update(reading))
    assert relative(tracker.forecast(5), truth[20:25]) < 0.1


@pytest.mark.filterwarnings("ignore:.*too far from")
@pytest.mark.parametrize("spike", [0.0, 2.0])
def test_a_new_filter_gives_up_a_wrong_state_but_not_for_a_spike(of_pulses, spike):
    history = np.full((2, 16, 64), np.nan)
    history[..., ::8] = NEW[:2, :16, ::8]
    history[0, 9, 8] += spike
    tracker, other = (of_pulses[0].filter(noise=0.0) for _ in range(2))
    for ours, theirs in zip(*history[:, :14], strict=True):
        tracker.update(ours)
        other.update(theirs)
    if not spike:
        wrong = other._followers[0].belief
        tracker._followers = [tracker._followers[0]._replace(belief=wrong)]
    tracker.update(history[0, 14])
    assert tracker.wild.any() != bool(spike)
    assert relative(tracker.update(history[0, 15]), NEW[0, 15]) < 0.05
    assert not tracker.wild.any()


def test_samples_of_a_double_well_leave_it_as_the_truth_does():
    runs = double_well_runs(np.resize([1, -1], 10), 600)
    model = torchdmd.learn(runs, 5, recipe={"delays": 1, "members": 1}, **QUICK)
    truth = double_well_runs(np.ones(4000), 41, seed=1)[:, -1]
    samples = model.sample([[1.0]], 40, 2000).numpy()[:, -1]
    assert samples.std() == pytest.approx(truth.std(), rel=0.1)
    assert (abs(samples) < 0.3).mean() == pytest.approx((abs(truth) < 0.3).mean(), abs=0.04)


@pytest.mark.filterwarnings("ignore:.*too far from")
def test_a_local_filter_finds_a_field_from_moving_sensors_on_a_larger_grid():
    recipe = {"kind": "local", "delays": 1, "training_steps": 10, "place_channels": 0}
    law = torchdmd.learn(fronts((14, 12), (False, True), rows=14), 3, recipe=recipe, **QUICK)
    truth = fronts((30, 24), (False, True), count=1, rows=16, seed=1)[0, 2:]
    there = law.on(shape=(30, 24))
    for share, bound in ((0.1, 0.2), (1.0, 0.04)):
        score = filtered(there, truth, noisy(truth, 0.05, share), 0.05)
        assert score.error < bound
        assert 0.5 < score.spread < 2


def test_a_filter_on_a_mesh_and_its_samples_keep_the_heat():
    runs, meshes = heat(range(9))
    sizes = [mesh.graph(False).sizes for mesh in meshes]
    runs = [
        run - (run @ each / each.sum())[..., None] for run, each in zip(runs, sizes, strict=True)
    ]
    run, mesh = runs.pop(), meshes.pop()
    model = learned(runs, meshes).on(mesh=mesh)
    assert filtered(model, run, noisy(run, 0.1, 0.3), 0.1).error < 0.15 * run.std()
    samples = model.sample(run[:3], 2, 5).numpy()
    heats = samples[:, :, 0] @ mesh.graph(False).sizes
    assert samples.std(0).mean() > 1e-4
    assert np.allclose(heats, run[2, 0] @ mesh.graph(False).sizes, atol=1e-5)


def test_a_local_analysis_without_a_taper_is_kalmans(of_pulses):
    process = copy.copy(of_pulses[0].process())
    process.points, process.unit = torch.rand(500, 2).double(), torch.ones(500)
    belief = Belief.of(torch.randn(1, 48, 500).double())
    reading = torch.randn(1, 1, 500).double()
    after = analysed(process, belief, reading, torch.ones_like(reading), radius=1e4)[0]
    P = belief.deviations[0].mT @ belief.deviations[0]
    gain = P @ torch.linalg.inv(P + torch.eye(500))
    assert relative(after.mean, belief.mean + (reading - belief.mean) @ gain.mT) < 1e-4
    assert relative(after.deviations[0].mT @ after.deviations[0], P - gain @ P) < 1e-4


def test_directions_wrap_in_a_filter_and_in_samples():
    table = weather()
    recipe = {"training_steps": 20, "delays": 6, "members": 1}
    model = torchdmd.learn(table[:300], 8, recipe=recipe, fallback=False, quiet=True)
    tracker, rows = model.filter(noise=[2, 0.02]), table.to_numpy()
    means = np.array([tracker.update(row) for row in rows[300:330]])
    assert apart(means[:, 0], rows[300:330, 0]).max() < 10
    assert 0.3 < tracker.std[0] < 6
    assert apart(model.sample(table[:330], 8, 9)[..., 0], rows[330:338, 0]).mean() < 8
    holed = table[:330].to_numpy(copy=True)
    holed[-3:, 0] = np.nan
    assert apart(model.estimate(holed)[0], rows[329, 0]) < 10


def test_k_follows_a_stiffer_spring_and_the_networks_stay():
    states, forces = oscillator(1.0, 1500, seed=0)
    recipe = {"delays": 4, "members": 1, "free_run_steps": 0, "training_steps": 30}
    model = torchdmd.learn(states, 10, forces, recipe=recipe, **QUICK)
    weights = [each.clone() for each in model.parameters()]
    states, forces = oscillator(1.3, 1200, seed=1)

    def error(model):
        return relative(model.forecast(states[:1000], 200, forces), states[1000:])

    stale, at_once = error(model), copy.deepcopy(model)
    for start in range(0, 900, 100):
        rows = slice(start, start + 104)
        model.partial_fit(states[rows], inputs=forces[rows], forget=0.01)
    at_once.partial_fit(states[:904], inputs=forces[:904], forget=0.01)
    assert error(model) < stale / 3
    assert error(at_once) == pytest.approx(error(model), rel=0.1)
    assert all(map(torch.equal, weights, model.parameters()))
    before = error(model)
    with pytest.raises(ValueError, match="finite"):
        model.partial_fit(np.r_[states[:50], [[np.inf]]], inputs=forces[:51])
    assert error(model) == before
    assert filtered_with_forces(model, states[1000:1100], forces[1000:1100]) < 0.6


def filtered_with_forces(model, states, forces):
    """Its error, over the noise."""
    tracker, readings = model.filter(noise=0.1), noisy(states, 0.1)
    means = [tracker.update(readings[0]), *map(tracker.update, readings[1:], forces)]
    return np.std(np.array(means)[20:] - states[20:]) / 0.1


def test_a_storm_after_dry_days_is_not_taken_for_noise():
    showers = torch.randn(20, 12, 100).abs() * (torch.rand(20, 12, 10) < 0.1).repeat_interleave(
        10, 2
    )
    smooth = torch.sin(torch.arange(100) / 9 + 9 * torch.rand(20, 12, 1))
    of_rain, of_waves = Roughness(), Roughness()
    of_rain.take(showers, torch.ones(100))
    of_waves.take(smooth, torch.ones(100))
    assert of_rain.noise_in(torch.randn(12, 100).abs()) is None
    assert of_waves.noise_in(3 * smooth.sign()) is None
    found = of_waves.noise_in(smooth + 0.3 * torch.randn_like(smooth))
    assert np.allclose(found, 0.3, rtol=0.2)
