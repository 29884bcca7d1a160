"""`learn` on small tasks whose answers are known. Trainings are short."""

import copy
import os
import signal
import sys

import lightning
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchdmd
from tests.helpers import logged_settings, relative
from torchdmd import NumericalWarning
from torchdmd._support import progress

QUICK = {"effort": 0.01, "fallback": False, "quiet": True}


def pulses(count=30, rows=20, seed=0, sharpness=40):
    """A pulse on a ring, whose speed follows its height. No linear map can know that."""
    random = np.random.default_rng(seed)
    place, height = (random.uniform(*ends, (count, 1, 1)) for ends in ((0, 1), (0.6, 1.4)))
    centre = place + height * np.arange(rows)[:, None] / 30
    return height * np.exp(-sharpness * np.sin(np.pi * (np.arange(64) / 64 - centre)) ** 2)


def rotations(count=12, rows=30, speeds=0.3):
    phase = np.random.default_rng(0).uniform(0, 6, (count, 1)) + speeds * np.arange(rows)
    size = np.linspace(1, 2, count)[:, None] * 0.99 ** np.arange(rows)
    return np.stack([size * np.cos(phase), size * np.sin(phase)], -1)


def pendulums(count=40, seed=0):
    """Wide swings, whose period no linear model can follow."""
    state = np.random.default_rng(seed).uniform(-1, 1, (2, count)) * [[2.4], [0.6]]
    states = []
    for _ in range(30):
        states.append(state.T.copy())
        for _ in range(10):
            state[1] -= 0.04 * np.sin(state[0])
            state[0] += 0.04 * state[1]
    return np.stack(states, 1)


def with_and_without_training(*arguments, **options):
    """The closed-form fits do much even on random networks, so a fixed bound may prove nothing."""
    trained = torchdmd.learn(*arguments, **QUICK | options)
    return trained, untrained_like(trained, *arguments, **QUICK | options)


def untrained_like(model, *arguments, **options):
    """Its recipe and its closed-form fits, on networks with their first weights."""
    recipe = model.describe()["recipe"] | {"learning_rate": 0.0, "training_steps": 1, "members": 1}
    return torchdmd.learn(
        *arguments, **options | {"recipe": recipe, "fallback": False, "quiet": True}
    )


def miss(model, runs, steps=6, inputs=None):
    return relative(model.forecast(runs[:, :12], steps, inputs), runs[:, 12 : 12 + steps])


def test_small_steps_take_one_thread_and_one_bar_shows_the_whole_call(monkeypatch, capsys):
    class Threads(lightning.Callback):
        def on_train_batch_start(self, *ignored):
            used.add(torch.get_num_threads())

    used, before = set(), torch.get_num_threads()
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    torch.set_num_threads(2)
    try:
        torchdmd.learn(pulses(8), 4, effort=0.02, trainer={"callbacks": [Threads()]})
        assert (used, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(before)
    bars = [line for line in capsys.readouterr().err.split("\r") if "%|" in line]
    assert all(" left" in line for line in bars)
    assert "best error" in bars[-1]


def test_one_task_end_to_end(tmp_path):
    runs, new = pulses(), pulses(8, seed=1)
    options = {"recipe": {"kind": "global"}, "logdir": tmp_path, "dt": 0.5}
    model = torchdmd.learn(runs, 8, effort=0.05, quiet=True, **options)
    made = model.describe()
    assert made["learned"]
    assert made["scores"]["learned"] < 0.3 * made["scores"]["select"]
    assert miss(model, new, 8) < min(0.05, 0.5 * miss(untrained_like(model, runs, 8), new, 8))
    assert "re-lifted" in model.summary()
    assert torch.allclose(model.S, model.L.mT @ model.R)
    assert {"R", "S", "L"} <= dict(model.dynamics.operator.named_buffers()).keys()

    low, high = model.interval(new[:, :12], 8)
    truth = torch.tensor(new[:, 12:20])
    assert 0.7 < ((low <= truth) & (truth <= high)).double().mean() < 0.99
    assert model.forecast(new[:, :12], 1000).abs().max() < 3
    assert model.spectrum().modes.shape == (64, len(model.S))
    assert relative(model.decode(model.encode(new)), new[:, model.context - 1 :]) < 0.05

    events = EventAccumulator(str(tmp_path)).Reload()
    assert logged_settings(events)["latent"] == made["recipe"]["latent"]
    assert events.Scalars("scores/select")[0].value == pytest.approx(made["scores"]["select"])
    assert {"validation/learned", "validation/select"} <= set(events.Tags()["scalars"])
    pictures = " ".join(events.Tags()["images"])
    assert all(name in pictures for name in ("eigenvalues", "latent", "forecast"))


@pytest.fixture(scope="module")
def quick():
    return torchdmd.learn(rotations(), 4, **QUICK)


def test_files_and_state_dicts_give_the_same_forecast(quick, tmp_path):
    history = rotations()[:, :12]
    torchdmd.save(quick, tmp_path / "a.pt")
    loaded, other = torchdmd.load(tmp_path / "a.pt"), copy.deepcopy(quick)
    other.fit(2 * rotations()).load_state_dict(quick.state_dict())
    for model in (loaded, other):
        assert torch.equal(model.interval(history, 4)[0], quick.interval(history, 4)[0])
    assert loaded.summary() == quick.summary()


def test_a_seed_gives_one_model_and_leaves_the_users_generator(quick):
    before = torch.get_rng_state()
    with torch.inference_mode():
        again = torchdmd.learn(rotations(), 4, **QUICK)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(again.L, quick.L)


def test_quiet_prints_nothing(capfd):
    torchdmd.learn(rotations(), 4, **QUICK)
    torchdmd.select(rotations()[0], 4, quiet=True)
    assert capfd.readouterr() == ("", "")


def test_linear_data_falls_back_to_select_and_says_so():
    model = torchdmd.learn(rotations(), 4, effort=0.01, quiet=True)
    assert not model.describe()["learned"]
    assert "select" in model.summary()
    assert miss(model, rotations()) < 1e-6
    assert model.describe()["weights"] == {"learned": 0, "select": 1}
    assert relative(model.decode(model.encode(rotations()))[:, -1], rotations()[:, -1]) < 0.05
    assert sum(weight for _, weight in model.describe()["members"]) == pytest.approx(1)


def test_offsets_units_and_constant_channels_change_nothing():
    swings = pendulums()
    runs = np.concatenate([swings * [1e4, 1] + [1e9, 1e6], np.full((40, 30, 1), 101325.3)], -1)
    errors = []
    for model in with_and_without_training(runs, 6, effort=0.08):
        forecast = model.forecast(runs[:, :12], 6).numpy()
        errors.append(relative((forecast[..., :2] - [1e9, 1e6]) / [1e4, 1], swings[:, 12:18]))
        assert np.abs(forecast[..., 2] - 101325.3).max() < 1e-6
    assert errors[0] < min(0.002, 0.6 * errors[1])


@pytest.mark.parametrize("joined", [False, True])
def test_each_variable_of_a_field_has_its_own_scale(joined):
    velocity = pulses(20, sharpness=10)[..., ::2]
    pressure = 1e5 + 3e3 * np.sin(np.linspace(0.1, 3, 32)) * np.cos(2.1 * np.arange(20))[:, None]
    runs = np.stack(np.broadcast_arrays(velocity, pressure), 2)
    runs = runs.reshape(20, 20, 64) if joined else runs
    errors = []
    for model in with_and_without_training(runs, 4, effort=0.06):
        forecast = model.forecast(runs[:, :12], 4)
        assert forecast.shape == runs[:, 12:16].shape
        errors.append(relative(forecast.reshape(20, 4, 2, 32)[:, :, 0], velocity[:, 12:16]))
    assert errors[0] < min(0.05, 0.6 * errors[1])


def test_one_movie_is_the_same_from_memory_and_from_disk(tmp_path):
    movie = pulses(1, 200, sharpness=6)[0].reshape(200, 4, 16)
    np.save(tmp_path / "a.npy", movie)
    sources = movie, np.load(tmp_path / "a.npy", mmap_mode="r")
    first, second = (torchdmd.learn(each, 4, shape=(4, 16), **QUICK) for each in sources)
    assert first.forecast(movie, 3).shape == (3, 4, 16)
    assert relative(first.forecast(movie[:50], 3), movie[50:53]) < 0.001
    torch.testing.assert_close(second.state_dict(), first.state_dict(), rtol=0, atol=0)


def test_an_encoder_with_batch_statistics():
    def encoder(inputs, outputs):
        layers = nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, outputs)
        return nn.Sequential(*layers)

    runs = pendulums()
    model, untrained = with_and_without_training(runs, 6, encoder=encoder, effort=0.05)
    assert miss(model, runs) < min(0.002, 0.6 * miss(untrained, runs))
    together = model.train().forecast(runs[:, :12], 2)
    assert torch.allclose(model.forecast(runs[0, :12], 2), together[0], atol=1e-4)


def test_ctrl_c_keeps_the_best_model_so_far():
    class Interrupt(lightning.Callback):
        def on_after_backward(self, trainer, module):
            if trainer.global_step == 50:
                os.kill(os.getpid(), signal.SIGINT)

    runs, options = pulses(12), {"fallback": False, "quiet": True, "recipe": {"kind": "global"}}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(NumericalWarning, match="interrupted at step 50"):
        model = torchdmd.learn(runs, 4, trainer={"callbacks": [Interrupt()]}, **options)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert miss(model, runs) < 0.6 * miss(untrained_like(model, runs, 4), runs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 40}, "needs a run of at least 82"),
        ({"effort": 0}, "effort"),
        ({"recipe": 3}, "expected recipe to be a dict"),
        ({"trainer": "ddp"}, "expected trainer to be a dict"),
        ({"trainer": {"barebones": True}}, "barebones forbids"),
        ({"shape": (3, 5)}, r"of shape \(T, 3, 5\)"),
        ({"parameters": np.arange(5)}, "12"),
        ({"sensors": [0, 2]}, "sensor 2 is out of range"),
        ({"sensors": [0, 0]}, "each sensor once"),
        ({"inputs": np.ones((12, 7, 1))}, "inputs"),
        ({"trajectories": np.ones((12, 30, 2))}, "constant"),
        ({"trajectories": rotations() * [1, np.nan]}, "NaN"),
        ({"trajectories": rotations() * 1j}, "real data"),
        ({"encoder": lambda inputs, outputs: nn.Linear(inputs, 30)}, "expected the encoder to map"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        torchdmd.learn(**{"trajectories": rotations(), "steps": 4, **QUICK, **options})


def simulate(speeds, pushes):
    """A rotation at each run's speed, pushed by the square of its input."""
    z = [np.exp(1j * np.arange(len(speeds)))]
    for push in pushes[..., 0].T:
        z.append(0.9 * np.exp(1j * speeds) * z[-1] + 0.3 * (push - 300) ** 2)
    z = np.stack(z, 1)
    return np.stack([z.real, z.imag, z.real * z.imag], -1)


def test_inputs_parameters_and_sensors_together(tmp_path):
    random = np.random.default_rng(0)
    speeds, pushes = np.linspace(0.4, 0.8, 40), 300 + random.uniform(-1, 1, (40, 59, 1))
    runs, options = simulate(speeds, pushes), QUICK | {"effort": 0.1}
    family = torchdmd.learn(runs, 6, pushes, parameters=speeds, sensors=[0], **options)
    torchdmd.save(family, tmp_path / "a.pt")
    family = torchdmd.load(tmp_path / "a.pt")

    u = 300 + random.uniform(-1, 1, (4, 29, 1))
    truth, model = simulate(np.full(4, 0.53), u), family.model(0.53)
    seen = truth[:, :20, :1]
    assert relative(model.estimate(seen, u), truth[:, 19]) < 0.15
    control = untrained_like(family, runs, 6, pushes, parameters=speeds, sensors=[0]).model(0.53)
    ours, theirs = (
        relative(each.forecast(seen, 6, u), truth[:, 20:26]) for each in (model, control)
    )
    assert ours < min(0.2, 0.7 * theirs)
    assert torch.equal(model.forecast(truth[:, :20], 6, u), model.forecast(seen, 6, u))
    assert not torch.equal(model.S, family.model(0.7).S)

    def forecast(history, inputs, speed):
        return precise.model(speed).forecast(history, 2, inputs).sum()

    precise = copy.deepcopy(family).double()
    leaves = [torch.tensor(v, requires_grad=True) for v in (seen[0], u[0], np.array([0.53]))]
    assert torch.autograd.gradcheck(forecast, leaves, atol=1e-4, fast_mode=True)

    with pytest.warns(NumericalWarning, match="outside the training range"):
        family.model(0.9)
    for call, message in [
        (lambda: family.forecast(seen, 6, u), r"model\.model\(parameter\)"),
        (lambda: model.forecast(seen[:, :3], 6, u), "last 16 snapshot"),
        (lambda: model.forecast(seen, 6, u[:, :21]), "inputs"),
        (lambda: model.forecast(seen, 6), "inputs"),
        (lambda: family.model([0.5, 0.6]), "1 real number"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_exported_step_needs_no_operator_of_ours(quick, tmp_path):
    history = torch.tensor(rotations()[:, : quick.context])
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(quick, (history,), dynamic_shapes=(batch,))
    torch.export.save(program, tmp_path / "step.pt2")
    assert all("torchdmd" not in str(node.target) for node in program.graph.nodes)
    step = torch.export.load(tmp_path / "step.pt2").module()
    for some in (history, history[:1], history[:3]):
        assert torch.allclose(step(some), quick.forecast(some, 1), atol=1e-5)


def test_sensors_are_the_pivots_of_a_qr_factorisation():
    from scipy.linalg import qr

    runs = pulses()
    rows = runs.reshape(-1, 64) - runs.mean((0, 1))
    pivots = qr(np.linalg.svd(rows, full_matrices=False)[2][:5], pivoting=True)[2]
    assert torchdmd.place_sensors(runs, 5) == pivots[:5].tolist()
    with pytest.raises(ValueError, match="at most 64"):
        torchdmd.place_sensors(runs, 65)


def test_a_polynomial_machine_falls_back_to_its_exact_autoregression(tmp_path):
    u, y = 300 + np.random.default_rng(0).uniform(-1, 1, (700, 1)), [0.0, 0.0]
    for push in u[1:-1, 0] - 300:
        y.append(0.9 * y[-1] - 0.5 * y[-2] - 0.2 * y[-1] ** 3 + 0.4 * push)
    y = 50 + np.array(y)[:, None]
    model = torchdmd.learn(y[:600], 4, u[:600], effort=0.01, quiet=True)
    torchdmd.save(model, tmp_path / "a.pt")
    model = torchdmd.load(tmp_path / "a.pt")
    assert "a polynomial of degree 3" in model.summary()
    assert np.abs(model.forecast(y[:600], 100, u).numpy() - y[600:]).max() < 1e-6
    assert model.spectrum().modes.shape[0] == 1
