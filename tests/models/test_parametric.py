import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import iterate, relative, waves
from torchdmd import NumericalWarning, ParametricDMD

T, X = np.arange(61.0)[:, None], np.linspace(0, 2 * np.pi, 128)


def travelling(speed, decay, number):
    first = np.exp(-decay * T) * np.cos(number * (X - speed * T))
    return first + 0.5 * np.exp(-2 * decay * T) * np.sin((2 * number + 1) * X + 2.5 * speed * T)


def along(p, stretch=1.0):
    return travelling(0.1 + 0.1 * p, 0.002 + 0.01 * p**2, 1 + stretch * p)


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("stretch", [0.3, 1.0, 2.0])
def test_an_unseen_run_of_travelling_waves(stretch, noise, tmp_path):
    known, rng = [0.6, 0.0, 0.2, 1.0, 0.4, 0.8], np.random.default_rng(0)
    runs = [along(p, stretch) + noise * rng.standard_normal((61, 128)) for p in known]
    torchdmd.save(ParametricDMD(4, method="exact").fit(runs, known), tmp_path / "a.pt")
    family = torchdmd.load(tmp_path / "a.pt")
    for p in (0.1, 0.53, 0.8):
        truth, model = along(p, stretch), family.model(p)
        assert type(model) is torchdmd.LowRankDMD
        assert relative(model(truth[0], 60), truth[1:]) < 0.02


def test_several_parameters_with_offsets_and_units():
    units = np.geomspace(1, 1e4, 128)
    known = [(a, b) for a in (0.1, 0.15, 0.2) for b in (1.0, 1.2, 1.4)]
    runs = np.stack([(travelling(a, 0.01, b) + 3 * b) * units for a, b in known])
    family = ParametricDMD(4, center=True, scale="std").fit(runs.astype(np.float32), known)
    truth = travelling(0.17, 0.01, 1.1)
    forecast = family.model((0.17, 1.1))(((truth[0] + 3.3) * units).astype(np.float32), 60)
    assert forecast.dtype == torch.float32
    assert relative(forecast.numpy() / units - 3.3, truth[1:]) < 0.01


def test_an_oscillation_that_becomes_overdamped():
    def run(p):
        return iterate([[0.9, 0.1], [p, 0.9]], [1.0, 0.5], 30)

    known = np.linspace(-0.1, 0.08, 4)
    family = ParametricDMD(2).fit([run(p) for p in known], known)
    assert relative(family.model(0.0).matrix(), [[0.9, 0.1], [0.0, 0.9]]) < 1e-8


def test_the_leave_one_out_error_is_that_of_the_wave_between_the_others():
    runs = [travelling(speed, 0.01, 2.0)[:T] for speed, T in ((0.1, 61), (0.152, 40), (0.2, 50))]
    errors = ParametricDMD(4).fit(runs, [0, 1, 2]).leave_one_out_error
    assert errors[1] == pytest.approx(relative(travelling(0.15, 0.01, 2.0)[1:40], runs[1][1:]))


def test_warnings_refusals_and_the_bound():
    runs = [along(p) for p in (0.0, 0.5, 1.0)]
    family = ParametricDMD(4, max_radius=0.995).fit(runs, [0.0, 0.5, 1.0])
    with pytest.warns(NumericalWarning, match="outside the known range"):
        assert family.model(-0.5).spectrum().eigenvalues.abs().max() <= 0.995
    for parameters, reason in (([0, 1], "3 run"), ([0, 1, 1], "same"), ([0, 1, np.nan], "finite")):
        with pytest.raises(ValueError, match=reason):
            family.fit(runs, parameters)
    with pytest.raises(ValueError, match="1 real number"):
        family.model([0.1, 0.2])


def test_tikhonov_on_runs_of_unequal_rank():
    runs = [waves(T, 9, [0.3 + 0.1 * p], noise=1e-3)[0] for p, T in enumerate((6, 30, 30))]
    model = ParametricDMD(None, 1e-6, "tikhonov").fit(runs, [0, 1, 2])
    assert relative(model.model(1)(runs[1][0], 9), runs[1][1:10]) < 0.05


def test_hundreds_of_runs():
    values = np.linspace(0, 1, 300)
    runs = [waves(8, 3, [0.3 + p])[0] for p in values]
    assert ParametricDMD(2).fit(runs, values).leave_one_out_error.max() < 1e-4


def test_a_state_dict_holds_the_time_step_and_the_centre():
    runs = [waves(30, 5, [0.3 + p])[0] + 2 for p in (0, 0.1, 0.2)]
    model, fresh = ParametricDMD(2, dt=0.5, center=True).fit(runs, [0, 1, 2]), ParametricDMD()
    fresh.load_state_dict(model.state_dict())
    assert relative(fresh.model(1)(runs[1][0], 9), runs[1][1:10]) < 1e-8
    assert fresh.model(1).dt == 0.5
    scales, fresh = torchdmd.MultiresolutionDMD(dt=0.5).fit(runs[0]), torchdmd.MultiresolutionDMD()
    fresh.load_state_dict(scales.state_dict())
    assert torch.equal(fresh.frequency, scales.frequency)
