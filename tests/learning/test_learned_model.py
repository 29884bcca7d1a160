"""A learned model after its training: its stages, its files, and further tuning."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, pulses, rotations
from torchdmd import Chain, LowRankDMD, NumericalWarning, stages


@pytest.fixture(scope="module")
def learned_field():
    return torchdmd.learn(pulses(12, sharpness=6), 4, **QUICK)


@pytest.fixture(scope="module")
def learned_rotation():
    model = torchdmd.learn(rotations(), 4, **QUICK)
    model.relift = True
    return model


def test_its_stages_work_in_a_users_chain_and_stay_as_they_were(learned_field, tmp_path):
    runs, new = pulses(12, seed=1, sharpness=6), pulses(4, seed=2, sharpness=6)
    before = learned_field.forecast(new[:, :12], 4)
    chain = Chain(*learned_field.stages, stages.Delays(2), operator=LowRankDMD(center=True))
    chain.fit(runs)
    torchdmd.save(chain, tmp_path / "chain.pt")
    for model in (chain, torchdmd.load(tmp_path / "chain.pt").fit(runs)):
        assert relative(model.forecast(new[:, :12], 2), new[:, 12:14]) < 0.1
        assert model.spectrum().modes.shape[0] == 64
    assert torch.equal(learned_field.forecast(new[:, :12], 4), before)


def test_a_chain_of_its_stages_and_its_operator_is_the_same_model(learned_rotation):
    runs, model = rotations(), copy.deepcopy(learned_rotation)
    chain = Chain(*model.stages, operator=model.operator).fit(runs)
    assert relative(chain.forecast(runs[:, :12], 6), runs[:, 12:18]) < 0.01
    assert chain.spectrum().modes.shape == (2, len(model.S))
    assert chain.amplitudes(runs[0]).shape == (len(model.S),)


def test_stages_that_cannot_work_in_a_chain_say_why(learned_field):
    runs = pulses(12, sharpness=6)
    with pytest.raises(ValueError, match="earlier stages before it"):
        Chain(learned_field.stages[-1]).fit(runs)
    with pytest.raises(ValueError, match="fixed to 64 features, got 2"):
        Chain(*learned_field.stages).fit(rotations())
    from_sensors = torchdmd.learn(runs, 4, sensors=[1, 30], **QUICK)
    with pytest.raises(ValueError, match="trained to encode sensors"):
        Chain(*from_sensors.stages).fit(runs)


def test_a_state_dict_says_whether_to_lift_again(learned_field):
    history = pulses(2, sharpness=6)
    linear, other = copy.deepcopy(learned_field), copy.deepcopy(learned_field)
    linear.relift, other.relift = False, True
    assert not torch.equal(other.forecast(history, 4), linear.forecast(history, 4))
    other.load_state_dict(linear.state_dict())
    assert torch.equal(other.forecast(history, 4), linear.forecast(history, 4))


def test_the_spectrum_follows_a_model_that_was_tuned_further(tmp_path):
    def noisy(speed):
        return torch.tensor(rotations(40, speeds=speed)) + 0.02 * torch.randn(40, 30, 2)

    model = torchdmd.learn(noisy(0.3), 4, **QUICK)
    model.relift = True
    old = model.spectrum().eigenvalues
    faster = noisy(0.4)
    optimizer = torch.optim.Adam(model.requires_grad_().parameters(), 1e-3)
    for _ in range(3):
        optimizer.zero_grad()
        (model.forecast(faster[:, :12], 2) - faster[:, 12:14]).square().mean().backward()
        optimizer.step()
    torchdmd.save(model, tmp_path / "tuned.pt")
    for tuned in (model, torchdmd.load(tmp_path / "tuned.pt")):
        with pytest.warns(NumericalWarning, match="networks have changed"):
            assert not torch.equal(tuned.spectrum().eigenvalues, old)
    assert not model.fit(faster).is_stale
    assert not model.double().is_stale


def test_any_chain_says_when_its_networks_have_changed():
    network = nn.Linear(2, 4).double()
    model = torchdmd.ExtendedDMD(network).fit(rotations())
    model.spectrum()
    with torch.no_grad():
        network.weight[0, 0] += 0.01
    with pytest.warns(NumericalWarning, match="earlier weights"):
        model.spectrum()
    model.fit(rotations()).spectrum()


class Encoder(nn.Sequential):
    def __init__(self, inputs, outputs, hidden=8):
        layers = nn.Linear(inputs, hidden), nn.BatchNorm1d(hidden), nn.Tanh()
        super().__init__(*layers, nn.Linear(hidden, outputs))


@pytest.mark.parametrize("relift", [False, True])
def test_a_file_opens_with_the_users_encoder_and_no_data(tmp_path, relift):
    model, history = torchdmd.learn(rotations(), 4, encoder=Encoder, **QUICK), rotations()[:, :12]
    model.relift = relift
    torchdmd.save(model, path := tmp_path / "a.pt")
    same_shape = Encoder(model.estimator.autoencoder.seen, model.estimator.autoencoder.latent)
    for encoder in (Encoder, same_shape):
        loaded = torchdmd.load(path, encoder=encoder)
        assert torch.equal(loaded.interval(history, 4)[0], model.interval(history, 4)[0])
        assert loaded.describe() == model.describe()

    with pytest.raises(ValueError, match=r"torchdmd.load\(path, encoder=...\)"):
        torchdmd.load(path)
    with pytest.raises(ValueError, match="do not fit this encoder"):
        torchdmd.load(path, encoder=lambda inputs, outputs: Encoder(inputs, outputs, 9))
    with pytest.raises(ValueError, match="needs no dictionary"):
        torchdmd.load(path, encoder=Encoder, dictionary=Encoder)


def test_cells_that_are_always_nan_are_left_out_and_come_back_as_nan(tmp_path):
    runs = pulses(12, sharpness=6).reshape(12, 20, 8, 8)
    runs[..., 2, 3:6] = np.nan
    torchdmd.save(torchdmd.learn(runs, 3, **QUICK), tmp_path / "model.pt")
    model = torchdmd.load(tmp_path / "model.pt")
    history, truth, is_land = runs[:, :12], runs[:, 12:15], np.isnan(runs[0, 0])
    forecast = model.forecast(history, 3).numpy()
    for states in (forecast, *model.interval(history, 3), model.estimate(history)):
        assert (np.isnan(np.asarray(states)) == is_land).all()
    assert relative(forecast[..., ~is_land], truth[..., ~is_land]) < 0.05
    assert np.array_equal(model.forecast(history[..., ~is_land], 3), forecast[..., ~is_land])
    runs[3, 7] = np.nan
    with pytest.raises(ValueError, match=r"trajectory 3 .* snapshot 7"):
        torchdmd.learn(runs, 3, **QUICK)
