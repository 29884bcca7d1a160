"""Everything gives the CPU's results on a pretend GPU, and on a real one where it is present."""

import contextlib
import copy
import json

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchdmd
from tests.compatibility import learned_since_4
from tests.helpers import ROOT, relative, slow, waves
from tests.learning.test_constraints import brief, pouring, showers
from tests.learning.test_dates import room
from tests.learning.test_directions import weather
from tests.learning.test_increments import cart
from tests.learning.test_learn import QUICK, miss, pulses, rotations
from tests.learning.test_local import fronts
from tests.learning.test_meshes import heat
from tests.learning.test_places import plates
from tests.pretend_gpu import PretendAccelerator, pretend_gpu
from torchdmd import DelayDMD, DMDLayer, ExtendedDMD, KernelDMD, LowRankDMD, functional
from torchdmd._support import graphs
from torchdmd._support.graphs import Replay
from torchdmd.cli.flags import parser
from torchdmd.cli.learning_config import flags_of_fit
from torchdmd.dictionaries import Polynomial, RadialBasis, RandomFourier
from torchdmd.lightning import KoopmanAutoencoder, LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.lightning.command_line import CommandLine
from torchdmd.solvers import METHODS
from torchdmd.solvers.soap import soap

MODELS = {
    "long": (lambda: LowRankDMD(4, "auto", center=True, scale="std"), (90, 6), 0.01),
    "gram": (lambda: LowRankDMD(4, "auto", center=True), (30, 5000), 0.01),
    "qr": (lambda: LowRankDMD(), (30, 5000), 0.0),
    "square": (lambda: LowRankDMD(4), (270, 270), 0.01),
    "tall": (lambda: LowRankDMD(4, "auto", center=True), (700, 260), 0.1),
    "sketch": (lambda: LowRankDMD(4, sketch=4), (90, 90), 0.0),
    "bounded": (lambda: LowRankDMD(4, max_radius=0.9, scale=np.arange(1.0, 7)), (90, 6), 0.01),
    "kernel": (lambda: KernelDMD("rbf", 6), (90, 2), 0.01),
    "full kernel": (lambda: KernelDMD("laplacian", 6, 1e-4), (420, 2), 0.01),
    "relifted": (lambda: KernelDMD(ridge="auto", delays=2, relift=True), (90, 2), 0.01),
    "polynomial": (lambda: ExtendedDMD(Polynomial(), 6), (90, 2), 0.01),
    "radial": (lambda: ExtendedDMD(RadialBasis(9), 6, 1e-6), (90, 2), 0.01),
    "fourier": (lambda: ExtendedDMD(RandomFourier(9), 6, 1e-6), (90, 2), 0.01),
    "delay": (lambda: DelayDMD(40, 4, center=True), (400, 4), 0.1),
    "horizon": (lambda: DelayDMD(20, 4, "auto", horizon=5, center=True), (200, 2), 0.01),
    "shared": (lambda: DelayDMD(8, 4, horizon=5, shared=True, center="last"), (90, 2), 0.01),
    **{
        m: (lambda m=m: LowRankDMD(None if m == "tikhonov" else 4, method=m), (40, 5), 0.01)
        for m in (*METHODS, "unitary", "skew")
    },
}
WHOLE_STEPS = ("relifted", "horizon", "shared")


@pytest.fixture(params=["pretend", pytest.param("cuda", marks=pytest.mark.cuda)])
def gpu(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    if request.param == "pretend" and request.node.get_closest_marker("cuda"):
        pytest.skip("too slow to pretend")
    return pretend_gpu if request.param == "pretend" else contextlib.nullcontext


def only_real(*values):
    return pytest.param(*values, marks=pytest.mark.cuda)


def same_on_both(gpu, work, tolerance=1e-6):
    """`work(device)` gives a list of tensors on that device."""
    expected = work("cpu")
    with gpu():
        results = work("cuda:0")
        assert all(result.is_cuda for result in results)
        results = [result.detach().cpu() for result in results]
    for result, truth in zip(results, expected, strict=True):
        assert relative(result, truth.detach()) < tolerance


def test_the_pretend_gpu_is_strict():
    with pretend_gpu() as waits:
        x = torch.ones(3, device="cuda")
        for fault in (
            lambda: x + torch.ones(3),
            lambda: torch.ones(3)[x.long()],
            lambda: torch.rand(3, device="cuda", generator=torch.Generator()),
            lambda: np.asarray(2 * x),
        ):
            with pytest.raises((RuntimeError, TypeError)):
                fault()
        assert (x.sum() + torch.tensor(1.0)).item() == x.cpu().sum() + 1
    assert waits.total() == 2


@pytest.mark.parametrize("name", MODELS)
def test_models(gpu, name, tmp_path):
    build, shape, noise = MODELS[name]

    def work(device):
        data = torch.tensor(waves(*shape, noise=noise)[0]).to(device)
        fitted = build().fit(data.cpu(), device=device)
        torchdmd.save(fitted, tmp_path / "a.pt")
        model = torchdmd.load(tmp_path / "a.pt", device)
        spectrum, history = model.spectrum(), data[: model.context + 1]
        modal = spectrum.modes @ model.amplitudes(history)
        results = [fitted.forecast(history, 3), model.forecast(history, 3), modal]
        rounding = 1e-9  # It is all of the error on clean data, and differs between devices.
        results += [torchdmd.backtest(model, data, 2).rmse + rounding]
        results += [model.squared_error_by_rank[:2]]
        if name not in WHOLE_STEPS:
            x0 = data[:40] if name == "delay" else data[0]
            results.append(model.keep([0]).at(x0, [0, 1.5, 6]))
        return results

    same_on_both(gpu, work, 1e-3)


def test_inputs_streams_uneven_times_and_intervals(gpu):
    def work(device):
        x = torch.tensor(waves(60, 4, noise=0.01)[0]).to(device)
        u = torch.tensor(np.random.default_rng(0).standard_normal((60, 1))).to(device)
        forced = LowRankDMD(4), DelayDMD(3, center=True), DelayDMD(3, horizon=2), KernelDMD(rank=9)
        results = [model.fit(x, inputs=u).forecast(x[:9], 3, u) for model in forced]
        stream = LowRankDMD(4, center=True, scale="std").partial_fit(x)
        stream.partial_fit(x.view(3, 20, 4), forget=0.1)
        uneven = LowRankDMD(4, method="optimized").fit(x, times=np.arange(60) ** 1.01)
        results += [*stream.propagate(x[0], x[:2].mT, 2), stream.matrix(), uneven.at(x[0], 0.5)]
        return [*results, *torchdmd.Bootstrap(LowRankDMD(4).fit(x), x, samples=9).forecast(x[0], 2)]

    same_on_both(gpu, work, 1e-5)


def test_select_parameters_and_scales(gpu):
    def work(device):
        x = torch.tensor(waves(24, 1, noise=0.3)[0]).to(device)
        runs = [torch.tensor(waves(30, 5, [0.3 + p])[0]).to(device) for p in (0, 0.1, 0.2)]
        return [
            *torchdmd.select(x, 2, quiet=True).interval(x, 2),
            torchdmd.ParametricDMD(2, center=True).fit(runs, [0, 1, 2]).model(0.5)(runs[0][0], 3),
            (scales := torchdmd.MultiresolutionDMD().fit(x.repeat(3, 1)[:61])).reconstruct(),
            scales.stop,
        ]

    same_on_both(gpu, work, 1e-4)


@pytest.mark.parametrize("per_sample", [False, True])
def test_gradients(gpu, per_sample):
    def work(device):
        torch.manual_seed(0)
        x = torch.randn(5, 12, 4, dtype=torch.float64).to(device).requires_grad_()
        options = {"inputs": 1, "horizon": 2, "max_radius": 0.3, "learn_ridge": True}
        layer = DMDLayer(4, 2, per_sample=per_sample, **options).to(device)
        u = torch.randn(5, 14, 1, dtype=torch.float64).to(device)
        loss = layer(x, 3, inputs=u, lengths=torch.tensor([12, 9, 12, 11, 10])).sum()
        loss = loss + functional.eigenvalues(layer.factors(x, u)[1]).abs().sum()
        (loss + functional.vamp_score(x[:, 1:], x[:, :-1]).sum()).backward()
        return [x.grad, layer.eval()(x, 3, inputs=u)]

    same_on_both(gpu, work)


@pytest.mark.parametrize("size", [5, 130])
def test_eigenvalues_leave_their_matrix_as_it_was(gpu, size):
    S = torch.randn(size, size, dtype=torch.float64)
    with gpu():
        there = S.cuda().mT
        values = functional.eigenvalues(there).cpu()
        assert there.cpu().equal(S.mT)
    assert relative(values.sum(), S.trace()) < 1e-9


def test_a_training_step(gpu):
    def work(device):
        torch.manual_seed(0)
        module = KoopmanAutoencoder(2, 3, hidden=[8], ridge=1e-4, delays=2).to(device)
        batch = torch.tensor(waves(60, 2)[0]).view(6, 10, 2).to(device)
        module.training_step(batch, 0).backward()
        return [next(module.parameters()).grad, module.fit(batch).forecast(batch[0], 2)]

    same_on_both(gpu, work, 1e-2)


@pytest.mark.parametrize(
    "flags",
    [
        ["fit"],
        only_real(["fit", "--auto", "--steps", 3]),
        ["fit", "--kernel", "rbf", "--delays", 2, "--inputs", "d"],
        slow(["compare", "--rank", 2, "--methods", "optimal,exact,optimized"]),
    ],
    ids=lambda flags: " ".join(map(str, flags[:2])),
)
def test_commands(gpu, flags, cli, tmp_path):
    data = waves(60, 4, noise=0.0 if "--auto" in flags else 0.3)[0]
    data, names = (data[:30, :1], "a") if "--auto" in flags else (data, "a,b,c,d")
    np.savetxt(tmp_path / "a.csv", data, delimiter=",", header=names, comments="")
    with gpu():
        cli(flags[0], tmp_path / "a.csv", *flags[1:], "--device", "cuda", "--out", tmp_path / "gpu")
    cli(flags[0], tmp_path / "a.csv", *flags[1:], "--out", tmp_path / "cpu")
    ours, theirs = (
        json.loads(next((tmp_path / d).glob("*.json")).read_text()) for d in ("gpu", "cpu")
    )
    errors = [[*errors_in(each)] for each in (ours, theirs)]
    assert len(errors[1]) > 2
    assert errors[0] == pytest.approx(errors[1], rel=1e-2, abs=1e-5)


def errors_in(content, wanted=False):
    if isinstance(content, dict | list):
        for key, value in content.items() if isinstance(content, dict) else enumerate(content):
            yield from errors_in(value, wanted or "error" in str(key))
    elif wanted and isinstance(content, float):
        yield content


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_costs_no_digits(gpu, tf32):
    exact = torch.tensor(waves(300, 600, decay=1.0)[0])
    with gpu():
        x = exact.float().cuda()
        models = LowRankDMD(4, precision="single"), DelayDMD(2, 4), ExtendedDMD(lambda v: v, 4)
        results = [model.fit(x[:60]).forecast(x[:60], 240) for model in models]
        R, S, L = functional.fit(x[:59], x[1:60], 4)
        results = [v.cpu() for v in (*results, functional.rollout(R, S, L, x[59], 240))]
    assert max(relative(result, exact[60:]) for result in results) < 5e-5


def waits_of(work):
    with pretend_gpu() as waits:
        work(torch.tensor(waves(4000, 6, noise=0.1)[0]).cuda())
    return waits.total()


@pytest.mark.parametrize(
    "work",
    [
        lambda x, size: LowRankDMD(4, center=True).fit(x.repeat(size, 1))(x[0], size),
        lambda x, size: LowRankDMD(4).fit(
            x[:20].repeat(1, 50 * size) + torch.randn(20, 300 * size, device=x.device)
        ),
        lambda x, size: (
            LowRankDMD(4).fit(x[:, 1:], inputs=x[:, :1]).forecast(x[:1, 1:], size, x[:, :1])
        ),
        lambda x, size: KernelDMD(delays=2, relift=True).fit(x[:50]).forecast(x[:9], size),
        lambda x, size: DelayDMD(4, horizon=2).fit(x).forecast(x[:9], size),
        lambda x, size: LowRankDMD(4).fit(list(x.view(2 * size, -1, 6))),
        lambda x, size: DMDLayer(6, per_sample=True).cuda()(x.view(size, -1, 6), size),
        lambda x, size: LowRankDMD(4).fit(x).at(x[0], [0.5 * t for t in range(size)]),
    ],
    ids=["long", "wide", "inputs", "relift", "horizon", "trajectories", "layer", "times"],
)
def test_waits_on_the_host_do_not_grow_with_the_work(work):
    """Most of them validate the ridge."""
    assert waits_of(lambda x: work(x, 100)) <= waits_of(lambda x: work(x, 20)) < 200


def trainer_options(gpu):
    if gpu is not pretend_gpu:
        return {"accelerator": "cuda", "devices": 1}
    strategy = SingleDeviceStrategy("cuda:0", PretendAccelerator())
    return {"strategy": strategy, "accelerator": "auto", "devices": 1}


def learned_on(gpu, runs):
    options = QUICK | {"effort": 0.002, "trainer": trainer_options(gpu)}
    return torchdmd.learn(runs, 3, device="cuda:0", **options)


@pytest.mark.slow
def test_learn_through_the_trainer_and_under_tf32(gpu, deterministic):
    runs = pulses(10, sharpness=6)
    with gpu():
        model = learned_on(gpu, runs)
        assert all(value.is_cuda for value in model.state_dict().values())
        assert model.interval(runs[:, :12], 3)[0].is_cuda
        torch.set_float32_matmul_precision("high")
        try:
            coarse = learned_on(gpu, runs)
            coarse_forecast = coarse.forecast(runs[:, :12], 3).cpu()
            assert torch.get_float32_matmul_precision() == "high"
        finally:
            torch.set_float32_matmul_precision("highest")
        model.cpu()
    assert miss(model, runs, 3) < 0.1
    assert relative(coarse_forecast, model.forecast(runs[:, :12], 3)) < 1e-4


@pytest.mark.cuda
def test_a_local_model_is_probed_trained_and_calibrated_on_the_device(gpu):
    runs = fronts((14, 12), (False, True))
    runs[..., 3, 4] = np.nan
    with gpu():
        model = learned_on(gpu, runs)
        assert model.describe()["recipe"]["kind"] == "local"
        assert all(value.is_cuda for value in model.state_dict().values())
        assert model.spectrum().modes.is_cuda
        upper = model.interval(runs, 3)[1].cpu()
        model.cpu()
    assert relative(upper.nan_to_num(), model.interval(runs, 3)[1].nan_to_num()) < 1e-3


@pytest.mark.slow
def test_a_machine_with_increments_members_holes_and_a_blend_on_the_device(gpu):
    runs, u = cart(0, rows=36, count=5)
    runs[0, 20, 1] = np.nan
    recipe = {"increments": [0], "additive_controls": True, "members": 2, "training_steps": 2}
    recipe |= {"delays": 2, "dictionary_width": 4, "free_run_steps": 6, "rank": 2}
    with gpu():
        options = {"recipe": recipe, "trainer": trainer_options(gpu), "quiet": True}
        model = torchdmd.learn(runs, 4, u, device="cuda:0", **options)
        assert [name for name, value in model.state_dict().items() if not value.is_cuda] == []
        assert model.spectrum().modes.is_cuda
        upper = model.interval(runs[1:, :30], 4, u[1:])[1].cpu()
        model.cpu()
    assert relative(upper, model.interval(runs[1:, :30], 4, u[1:])[1]) < 1e-3


def briefly_on(gpu, *data, recipe=None, **options):
    recipe = {"training_steps": 2, "delays": 2} | (recipe or {})
    options |= {"recipe": recipe, "effort": 0.1, "trainer": trainer_options(gpu), "quiet": True}
    return torchdmd.learn(*data, device="cuda:0", **options)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [only_real({}), {"mirror_axes": [0], "turn_axes": [0, 1]}])
def test_a_law_moves_to_a_new_place_on_the_device(gpu, recipe):
    runs, conductivity, heaters = plates(6, 0, (12, 12))
    with gpu():
        law = briefly_on(gpu, runs, 2, heaters, static=conductivity, recipe=recipe).cpu()

    def work(device):
        history, static, u = (torch.tensor(each[0]).to(device) for each in plates(1, 2, (9, 21)))
        there = copy.deepcopy(law).to(device)
        there = there.on(static=static.requires_grad_(), mask=~history[0].isnan())
        forecast = there.forecast(history[:2], 2, u).nan_to_num()
        forecast.square().sum().backward()
        return [forecast, static.grad, there.interval(history[:2], 2, u)[1].nan_to_num()]

    same_on_both(gpu, work, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [only_real({}), {"crop": [120]}], ids=["whole", "crops"])
def test_a_law_moves_to_a_new_mesh_on_the_device(gpu, recipe):
    (*runs, new), (*meshes, mesh) = heat(range(6))
    with gpu():
        law = briefly_on(gpu, runs, 2, mesh=meshes, recipe=recipe).cpu()

    def work(device):
        history = torch.tensor(new).to(device).requires_grad_()
        there = copy.deepcopy(law).to(device).on(mesh=mesh)
        forecast = there.forecast(history, 2)
        forecast.square().sum().backward()
        return [forecast, history.grad, there.interval(history, 2)[1]]

    same_on_both(gpu, work, 1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize(
    ("data", "found"),
    [
        only_real(lambda: showers(8, 0), "never goes below"),
        only_real(lambda: pouring(8, 0), "sum"),
        (weather, "wraps around"),
        only_real(room, "hour of the day"),
    ],
    ids=["bound", "sum", "direction", "calendar"],
)
def test_what_the_data_obeys_is_found_on_the_device(gpu, data, found):
    with gpu():
        model = briefly_on(gpu, data(), 4)
        assert found in model.summary()
        there = [each.cpu() for each in (model.forecast(data(), 4), *model.interval(data(), 4))]
        model.cpu()
    here = model.forecast(data(), 4), *model.interval(data(), 4)
    assert max(map(relative, there, here)) < 1e-3


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
class TestWhatCannotBePretended:
    @pytest.mark.parametrize(
        "flags",
        [["pendulum", "--trainer.max_epochs", 2], ["pulses", "--learn.effort", 0.02]],
        ids=["autoencoder", "learned"],
    )
    def test_a_config_trains_there_unasked(self, flags, cli, tmp_path):
        before = torch.cuda.memory_stats().get("allocation.all.allocated", 0)
        cli("train", "--config", *flags, "--out", tmp_path)
        assert torch.cuda.memory_stats()["allocation.all.allocated"] > before + 1000
        assert torchdmd.load(tmp_path / "model.pt").spectrum().eigenvalues.isfinite().all()

    @pytest.mark.parametrize("shard", ["space", "time"])
    def test_nccl_with_one_process(self, shard, tmp_path):
        x = torch.tensor(waves(40, 90, noise=0.01)[0])
        store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
        torch.distributed.init_process_group("nccl", store=store, rank=0, world_size=1)
        try:
            forecast = LowRankDMD(4).fit(x.cuda(), shard=shard).forecast(x.cuda(), 3).cpu()
        finally:
            torch.distributed.destroy_process_group()
        assert relative(forecast, LowRankDMD(4).fit(x).forecast(x, 3)) < 1e-3


@pytest.mark.parametrize("kind", [only_real("global"), "local"])
def test_a_graph_holds_a_folded_step(gpu, kind):
    model = brief(showers(8, 0), 4, recipe={"kind": kind})
    with gpu():
        runs = torch.tensor(showers(8, 1)).cuda()
        step, replay = model.cuda().folded(), Replay()
        for history in runs.split(2):
            assert relative(replay(step, history, state=[]).cpu(), model(history).cpu()) < 1e-3


@pytest.fixture
def deterministic(monkeypatch):
    """Otherwise, the order of a GPU's sums varies."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runs", "fixed"),
    [
        only_real(rotations(), {"rollout_steps": 3}),
        (fronts((45,), (True,), 12, 30), {"crop": [16], "levels": 1, "rollout_steps": 2}),
    ],
    ids=["global", "local"],
)
def test_graphs_train_as_plain_calls_do(gpu, runs, fixed, monkeypatch, deterministic):
    """Through longer rollouts, a validation, and a change of SOAP's eigenbases."""
    data = TrajectoryDataModule(runs, 4)
    recipe = Recipe.suggest(data, shortest_epoch=12, **fixed)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}

    def trained():
        torch.manual_seed(0)
        module = LearnedDMD(recipe)
        options = trainer_options(gpu) | quiet | {"precision": "64-true", "max_steps": 24}
        Trainer(inference_mode=False, **options).fit(module, copy.deepcopy(data))
        return torch.cat([each.detach().flatten().cpu() for each in module.parameters()])

    with gpu():
        replays, replay = [], torch.cuda.CUDAGraph.replay
        monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda g: replays.append(replay(g)))
        replayed = trained()
        monkeypatch.setattr(graphs, "_PLAIN_CALLS", 99)
        assert relative(replayed, trained()) < 1e-9
    assert len(replays) > 24


def test_replayed_soap_takes_the_steps_of_soap(gpu):
    def work(device):
        torch.manual_seed(0)
        weights = [torch.randn(size, dtype=torch.float64).to(device) for size in [(3, 3), (3,)]]
        optimizer = soap(weights, 0.1)
        for step in range(45):
            optimizer.param_groups[0]["lr"] = 0.1 / (1 + step)
            for weight in weights:
                weight.grad = weight + torch.randn(weight.shape).to(device)
            optimizer.step()
        return weights[:1]

    same_on_both(gpu, work, 1e-4)


class CountWaits(Callback):
    """From the making of one batch to the gradients of the next."""

    def __init__(self, waits):
        self.waits, self.counts = waits, []

    def on_train_batch_end(self, *arguments):
        self.before = self.waits.total()

    def on_after_backward(self, trainer, module):
        if trainer.global_step:
            self.counts.append(self.waits.total() - self.before)


@pytest.mark.parametrize(
    ("runs", "fixed"),
    [(rotations(), {}), (fronts((45,), (True,), 12, 30), {"crop": [16], "delays": 2, "levels": 1})],
    ids=["global", "local"],
)
def test_a_learned_models_training_step_never_waits(runs, fixed):
    with pretend_gpu() as waits:
        x, u = torch.tensor(runs), torch.randn(12, 29, 1)
        data = TrajectoryDataModule(x, 4, inputs=u)
        module, counter = LearnedDMD(Recipe.suggest(data, **fixed)), CountWaits(waits)
        options = trainer_options(pretend_gpu) | {"callbacks": [counter], "max_steps": 3}
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        Trainer(inference_mode=False, **options, **quiet).fit(module, data)
        assert counter.counts == [0, 0]
        model = module.to_model().cuda()
        x, u = x.cuda(), u.cuda()
        counts = []
        for steps in (2, 9):
            before = waits.total()
            assert model.forecast(x[:, :12], steps, u).is_cuda
            counts.append(waits.total() - before)
        assert counts[0] == counts[1]  # It looks at its history once, and never within its steps.


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("name", ["local", "failed_sensor", "blend", "own_networks"])
def test_holes_in_a_history_mean_the_same(gpu, name):
    runs, inputs = learned_since_4.data(name)
    path = ROOT / f"tests/compatibility/v4/learned_since_4/{name}.pt"

    def work(device):
        model = torchdmd.load(path, device, **learned_since_4.networks(name))
        history = torch.tensor(runs[0, : max(24, model.context)]).to(device)
        u = None if inputs is None else inputs[0]
        holed = history.clone()
        holed.view(len(holed), -1)[-2, -1] = torch.nan
        if name == "failed_sensor":
            holed[:, 17] = torch.nan
        return [model.forecast(holed, 3, u)]

    same_on_both(gpu, work, 0.05)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
def test_a_filter_and_a_refit_on_the_device(gpu):
    runs = pulses(10, sharpness=6)
    model = torchdmd.learn(runs, 3, **QUICK)

    def work(device):
        there, x = copy.deepcopy(model).to(device), torch.tensor(runs).to(device)
        holed = x[0].clone()
        holed[-4:, :9] = torch.nan
        return [there.interval(holed, 3)[1], there.fit(x).interval(x, 3)[1]]

    same_on_both(gpu, work, 1e-2)


def test_each_process_of_a_config_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)

    def device(*flags):
        path = str(ROOT / "configs/learned/jet.yaml")
        command = CommandLine(["--config", path, "--data.source", "a.npz", "--out", "a", *flags])
        return parser().parse_args(flags_of_fit(command)).device

    assert device() == "cuda:0"
    assert device("--trainer.accelerator", "cpu") == "cpu"
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert device("--trainer.devices", "2") == "cuda:1"
    assert device("--trainer.devices", "[2, 3]", "--learn.device", "cuda") == "cuda:3"
    with pytest.raises(ValueError, match="cpu, cuda or auto"):
        device("--trainer.accelerator", "mps")


def test_a_large_batch_is_decomposed_in_parts(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    x = torch.randn(32_001, 5, 2, dtype=torch.float64)
    R, _, L = functional.fit(x[:, :-1], x[:, 1:], 1)
    assert 0 < max(sizes) < 32_000
    last = functional.fit(x[-1, :-1], x[-1, 1:], 1)
    assert torch.allclose(R[-1] @ L[-1].mT, last[0] @ last[2].mT)
