"""The spectrum of a learned model, against systems whose eigenvalues are known."""

import copy

import numpy as np
import pytest
import torch

import torchdmd
from experiments.known_spectra import known
from experiments.spectra import scored
from tests.helpers import relative, slow
from tests.learning.test_learn import QUICK, rotations
from tests.learning.test_local import waves
from torchdmd.systems import fields

BRIEF = QUICK | {"effort": 0.05}


def confirmed(model):
    spectrum = model.spectrum()
    return spectrum.eigenvalues[spectrum.confirmed].numpy()


def miss(model, eigenvalue):
    return np.abs(confirmed(model) - eigenvalue).min()


@pytest.fixture(scope="module")
def rotation():
    return torchdmd.learn(rotations(), 4, **QUICK)


@pytest.mark.parametrize(
    ("name", "noise", "error"),
    [slow("manifold", 0.05, 0.05), slow("cycle", 0, 0.01), ("tones", 0.05, 0.01)],
)
def test_the_main_rates_are_confirmed_and_nothing_false(name, noise, error):
    system = known(name, seed=7, noise=noise)
    model = torchdmd.learn(system.runs, 10, dt=system.dt, recipe={"delays": 1}, **BRIEF)
    found = scored(model.spectrum(), system)
    assert found["error"] < error
    assert found["false"] == 0


@pytest.mark.slow
def test_chaos_confirms_nothing_and_the_summary_says_so():
    model = torchdmd.learn(fields.kuramoto(6).states, 8, **QUICK | {"effort": 0.03})
    assert not model.spectrum().confirmed.any()
    assert "continuous" in model.summary()


@pytest.mark.parametrize("kind", ["global", "local"])
def test_a_given_rank_is_that_of_the_factors_even_in_a_blend(kind):
    recipe = {"kind": kind, "rank": 5, "delays": 2, "training_steps": 5}
    model = torchdmd.learn(waves(), 2, recipe=recipe, quiet=True)
    assert model.S.shape == (5, 5)
    assert torch.allclose(model.R.mT @ model.R, torch.eye(5, dtype=torch.float64))
    assert torch.allclose(model.S, model.L.mT @ model.R)
    assert len(model.spectrum().confirmed) == model.describe()["rank"] == 5


def test_a_linear_forecast_is_the_rollout_of_the_operator(rotation):
    model, runs = copy.deepcopy(rotation), rotations()
    model.relift = False
    assert miss(model, 0.99 * np.exp(0.3j)) < 1e-4
    assert relative(model.forecast(runs[:, :10], 20), runs[:, 10:]) < 2e-3
    model.dynamics.operator.S = 0.9 * model.S
    assert relative(model.forecast(runs[:, :10], 20), runs[:, 10:]) > 0.3


def test_modes_and_amplitudes_add_up_to_the_later_states(rotation):
    spectrum, runs = rotation.spectrum(), rotations()
    later = rotation.amplitudes(runs[:, :10]) * spectrum.eigenvalues**5 @ spectrum.modes.mT
    assert relative(later.real, runs[:, 14]) < 0.02


def test_the_verdict_is_saved_and_a_new_fit_renews_it(rotation, tmp_path):
    torchdmd.save(rotation, tmp_path / "model.pt")
    model = torchdmd.load(tmp_path / "model.pt")
    assert torch.equal(model.spectrum().confirmed, rotation.spectrum().confirmed)
    assert miss(model.fit(rotations(speeds=0.33)), 0.99 * np.exp(0.33j)) < 1e-3
    assert (
        "confirms no eigenvalue"
        in model.fit(np.random.default_rng(0).normal(size=(99, 2))).summary()
    )


@pytest.mark.slow
def test_with_inputs_it_has_the_poles_of_the_system_and_of_its_own_jacobian():
    system = known("forced", seed=7)
    recipe = {"delays": 2, "members": 1}  # The spectrum is that of the first member.
    model = torchdmd.learn(
        system.runs, 10, system.inputs, recipe=recipe, **QUICK | {"effort": 0.12}
    )
    found = scored(model.spectrum(), system)
    assert found["distance"] < 0.02
    assert found["unstable"] == found["false"] == 0

    def step(z):
        return model.dynamics.rollout(z[None], 1, torch.zeros(1, 1))[0]

    rest = torch.zeros(model.dynamics.features)
    for _ in range(300):
        rest = step(rest)
    poles = torch.linalg.eigvals(torch.autograd.functional.jacobian(step, rest)).numpy()
    assert np.abs(confirmed(model)[:, None] - poles).min(1).max() < 0.01


def test_with_a_parameter_it_is_that_of_the_value_and_survives_a_file(tmp_path):
    speeds = np.linspace(0.2, 0.4, 12)
    family = torchdmd.learn(
        rotations(speeds=speeds[:, None]), 4, parameters=speeds, **QUICK | {"effort": 0.05}
    )
    for speed in (0.23, 0.36):
        torchdmd.save(family.model(speed), tmp_path / "model.pt")
        assert miss(torchdmd.load(tmp_path / "model.pt"), 0.99 * np.exp(1j * speed)) < 0.015
