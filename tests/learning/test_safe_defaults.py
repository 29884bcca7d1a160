"""What `learn` gives by default holds outside its training data, or it refuses in words."""

import copy
import json
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK
from torchdmd._support import products
from torchdmd.systems import planes

pytestmark = pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
T = np.arange(200)[:, None]


def bumps(count, seed, height=1.0, noise=0.0, speed=1.0):
    random = np.random.default_rng(seed)
    heights = height * random.uniform(0.7, 1.3, (count, 1, 1))
    centres = random.uniform(0, 1, (count, 1, 1)) + speed * heights * T[:60] / 60
    runs = heights * np.exp(-6 * np.sin(np.pi * (np.arange(48) / 48 - centres)) ** 2)
    return torch.tensor(runs + noise * random.standard_normal(runs.shape))


@pytest.fixture(scope="module", params=["learn", "select"])
def model(request):
    if request.param == "select":
        return torchdmd.select(bumps(12, 0, noise=0.003), 8, quiet=True)
    return torchdmd.learn(bumps(30, 0, noise=0.003), 8, **QUICK | {"effort": 0.05})


def coverage(model, runs, history=48):
    low, high = model.interval(runs[:, 48 - history : 48], 8)
    return float(((low <= runs[:, 48:56]) & (runs[:, 48:56] <= high)).double().mean())


def error(model, runs):
    return relative(model.forecast(runs[:, :48], 8), runs[:, 48:56])


@pytest.mark.parametrize(("height", "noise"), [(1, 0.003), (1.3, 0.003), (1, 0.03)])
def test_intervals_hold_their_level_on_other_data(model, height, noise):
    assert 0.83 < coverage(model, bumps(60, 1, height, noise)) < 0.97


def test_a_fit_to_other_data_renews_the_intervals_and_the_summary(model, tmp_path):
    other = copy.deepcopy(model).fit(bumps(30, 2, noise=0.03))
    torchdmd.save(other, tmp_path / "a.pt")
    other = torchdmd.load(tmp_path / "a.pt")
    assert 0.83 < coverage(other, bumps(60, 1, noise=0.03), other.context) < 0.97
    assert "fitted again to 1,800 other snapshots" in other.summary()
    assert "last state" not in other.summary()


def test_a_few_rows_do_not_spoil_a_model(model, tmp_path):
    torchdmd.save(model, tmp_path / "a.pt")
    other, runs = torchdmd.load(tmp_path / "a.pt").fit(bumps(1, 3, noise=0.003)), bumps(20, 1)
    assert error(other, runs) < 1.05 * error(model, runs)
    assert "keeps its earlier fit" in other.summary()


def test_fewer_rows_of_another_system_are_followed(model):
    other = copy.deepcopy(model).fit(bumps(10, 4, noise=0.003, speed=-1))
    runs = bumps(20, 1, noise=0.003, speed=-1)
    assert error(other, runs) < 0.7 * error(model, runs)


@pytest.mark.parametrize("fallback", [False, True])
@pytest.mark.parametrize(
    "states",
    [1.03**T * np.sin(0.4 * T + [0, 1]), T * [0.5, 1] + 5 * np.sin(0.3 * T + [0, 1])],
    ids=["exponential", "trend"],
)
def test_growth_is_followed(states, fallback):
    model = torchdmd.learn(states[:100], 5, **QUICK | {"fallback": fallback})
    assert relative(model.forecast(states[:100], 100), states[100:]) < 0.02


@pytest.mark.parametrize("seed", [2, 17, 18, 22, 36])
def test_red_noise_has_no_resonance(seed):
    states = lfilter([1], [1, -0.85], np.random.default_rng(seed).standard_normal((400, 3)), axis=0)
    spectrum = torchdmd.select(states, 8, quiet=True).spectrum()
    assert ((spectrum.eigenvalues[spectrum.confirmed] - 0.85).abs() < 0.05).all()
    assert "unconfirmed" in repr(spectrum)


def test_the_terminal_lists_few_unconfirmed_modes(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).standard_normal((300, 60)))
    printed = cli("fit", tmp_path / "a.npy", "--rank", 50, "--out", tmp_path)
    assert printed.count("unconfirmed") == 3


def in_turn(states):
    return np.where(np.arange(len(states))[:, None] % 2 == np.arange(2), states, np.nan)


def test_sensors_that_are_read_in_turn():
    steps = np.arange(500)[:, None]
    states = np.sin(0.3 * steps + [0, 2]) + 0.5 * np.sin(0.11 * steps + [1, 5])
    model = torchdmd.learn(in_turn(states)[:400], 8, **QUICK | {"fallback": True})
    for end in (440, 461, 480):
        assert relative(model.forecast(in_turn(states)[:end], 8), states[end : end + 8]) < 0.01


@pytest.mark.parametrize("flags", [[], ["--auto", "--steps", 3], ["--learn", "--steps", 3]])
def test_filled_values_do_not_flatter_an_error(cli, tmp_path, flags):
    """Nothing forecasts white noise, but a smooth fill of it is easy to forecast."""
    random = np.random.default_rng(0)
    noise = random.standard_normal((600, 4))
    noise[:, 1:][random.random((600, 3)) < 0.7] = np.nan
    np.save(tmp_path / "a.npy", noise)
    quick = ["--effort", 0.02] if "--learn" in flags else []
    cli("fit", tmp_path / "a.npy", *flags, *quick, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    seen = noise[-150:][np.isfinite(noise[-150:])]
    assert summary["holdout_error"] > 0.9
    if "--auto" in flags:
        filled = torchdmd.load(tmp_path / "model.pt")
        by_feature = filled.misses.spread.mean(0)
        assert (by_feature > 0.8 * seen.std()).all()


def random_call(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    shape = one_of(
        (1,), (3,), (40,), (1, 40), (40, 1), (1, 1), (2, 9), (7, 6), (1, 9, 8), (2, 5, 12)
    )
    count, length, steps = one_of(1, 2, 6), one_of(4, 9, 17, 60), one_of(1, 3, 8)
    cells = np.arange(np.prod(shape)).reshape(shape)
    times = np.arange(length).reshape(-1, *[1] * len(shape))
    runs = np.stack([np.sin(0.4 * cells - 0.3 * times + run) for run in range(count)])
    runs += one_of(0, 0.1) * random.standard_normal(runs.shape)
    if one_of(False, False, True):
        runs[random.random(runs.shape) < 0.03] = np.nan
    options = {"fallback": one_of(False, True), "recipe": {"training_steps": 2}}
    options["recipe"] |= one_of({}, {}, {"kind": "local"}, {"kind": "global"}, {"delays": 3})
    extra = one_of(None, None, "inputs", "parameters", "sensors", "ragged")
    if extra == "inputs":
        options["inputs"] = random.standard_normal((count, length, 1))
    elif extra == "parameters":
        options["parameters"] = np.arange(count)
    elif extra == "sensors":
        options["sensors"] = [0]
    elif extra == "ragged":
        runs = [run[: max(length - 5 * number, 2)] for number, run in enumerate(runs)]
    return runs, steps, options


def gives_a_model_or_a_refusal(runs, steps, options):
    try:
        model = torchdmd.learn(runs, steps, quiet=True, **options)
    except ValueError as error:
        refusal = error
        model = None
    if model is None:
        assert deepest_line(refusal).startswith("raise"), refusal
        return
    history = np.nan_to_num(runs[0])
    inputs = None if "inputs" not in options else np.zeros((len(history) + steps, 1))
    if "parameters" in options:
        model = model.model(0.0)
    low, high = model.interval(history, steps, inputs)
    assert low.shape == (steps, *history.shape[1:])
    assert (low <= high).all()
    batch = torch.tensor(history).flatten(1).expand(2, -1, -1)
    assert model.amplitudes(batch).shape == (2, len(model.spectrum()))


def deepest_line(error):
    """That of a refusal is our own `raise`, and not a call that failed."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return frame.line if "torchdmd" in frame.filename else frame.filename


@pytest.mark.parametrize("seed", range(24))
def test_any_shapes_lengths_and_options_give_a_model_or_a_refusal(seed):
    gives_a_model_or_a_refusal(*random_call(seed))


def test_a_closed_form_that_looks_further_back_after_its_refit():
    runs = planes.ripples(8, seed=0, length=16)[..., :16, :12]
    model = torchdmd.learn(runs, 3, effort=0.02, quiet=True)
    assert model.interval(runs, 3)[0].shape == (8, 3, *runs.shape[2:])


def test_threads_leave_the_seed_and_the_flags_and_get_their_own_models():
    def forecast(seed):
        return torchdmd.learn(runs, 2, seed=seed, **QUICK).forecast(runs, 2)

    runs = bumps(5, 0)
    torch.set_float32_matmul_precision("high")
    try:
        state = torch.get_rng_state()
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(forecast, (1, 2)))
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.equal(torch.get_rng_state(), state)
        assert torch.equal(together[1], forecast(2))
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_guard_of_tf32_keeps_its_flags_readable_and_may_end_in_any_order():
    before = torch.backends.cudnn.allow_tf32
    first, second = products.uncoarsened("cuda"), products.uncoarsened("cuda")
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert not torch.backends.cudnn.allow_tf32
    second.__exit__(None, None, None)
    assert torch.backends.cudnn.allow_tf32 == before


@pytest.mark.parametrize("name", ["dictionary_width", "members", "decoder_sines", "pairs"])
def test_an_absurd_size_is_refused(name):
    with pytest.raises(ValueError, match="memory"):
        torchdmd.learn(bumps(5, 0), 2, recipe={name: 10**12}, **QUICK)


@pytest.mark.parametrize("name", ["last", "best"])
def test_a_truncated_checkpoint_is_named(tmp_path, name):
    options = QUICK | {"checkpoints": tmp_path}
    torchdmd.learn(bumps(5, 0), 2, **options)
    path = tmp_path / f"full/checkpoints/{name}.ckpt"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=f"{name}.ckpt is damaged"):
        torchdmd.learn(bumps(5, 0), 2, **options)


def test_short_runs_that_only_move_are_no_growth():
    phases = np.random.default_rng(0).uniform(0, 6.3, (40, 1, 1)) + 0.05 * T[:16] + [0, 1.5]
    for runs in (np.sin(phases), bumps(5, 0)[:, :12]):
        assert torchdmd.learn(runs, 3, **QUICK).describe()["weights"] == {"learned": 1}
