"""Chains of any stages, ours and a user's, have the whole common interface."""

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

import torchdmd
from tests.helpers import distance, python, randn, relative, waves
from tests.models.test_offsets_units_inputs import driven
from torchdmd import Chain, DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD, stages
from torchdmd.dictionaries import Polynomial, RadialBasis
from torchdmd.evaluation.assessment import assess
from torchdmd.linalg import pod

some = st.sampled_from


class Logarithm(stages.Stage):
    def encode(self, x):
        return x.log()

    def decode(self, z):
        return z.exp()


class Squash(stages.Stage):
    """It has an argument, keeps a tensor and a number, and leaves decoding to the readout."""

    def __init__(self, width):
        super().__init__()
        self.width = width

    def fit(self, trajectories):
        rows = torch.cat(trajectories)
        self.middle, self.size = rows.mean(0), float(rows.std())

    def encode(self, x):
        return torch.cat([x, torch.tanh((x - self.middle) / (self.width * self.size))], -1)


class WithChange(stages.Stage):
    context = 2

    def encode(self, x):
        return torch.cat([x.diff(dim=-2), x[..., 1:, :]], -1)


STAGES = {
    "scale": stages.Scale,
    "centre": lambda: stages.Scale(center=True),
    "pod": lambda: stages.POD(3),
    "share": lambda: stages.POD(0.999),
    "delays": lambda: stages.Delays(2),
    "polynomial": lambda: stages.Lift(Polynomial(1)),
    "radial": lambda: stages.Lift(RadialBasis(4)),
    "squash": lambda: Squash(2.0),
    "change": WithChange,
}
OPERATORS = {
    "plain": lambda: LowRankDMD(4, 1e-4),
    "automatic": lambda: LowRankDMD("auto", "auto"),
    "centred": lambda: LowRankDMD(None, 1e-4, center=True, scale="std"),
    "horizon": lambda: DelayDMD(2, 4, 1e-4, horizon=3, center=True),
    "delays": lambda: DelayDMD(2, 4, 1e-4),
}


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    names=st.lists(some(list(STAGES)), max_size=3),
    operator=some(list(OPERATORS)),
    relift=st.booleans(),
    controls=some([0, 1]),
    dtype=some([torch.float64, torch.float32]),
)
@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
def test_any_chain_has_the_common_interface(names, operator, relift, controls, dtype, tmp_path):
    def build():
        return Chain(*(STAGES[n]() for n in names), operator=OPERATORS[operator](), relift=relift)

    runs = [torch.tensor(waves(T, 4, noise=0.05, seed=T)[0] + 1).to(dtype) for T in (70, 31)]
    inputs = [torch.randn(len(x), 1, dtype=dtype) for x in runs] if controls else None
    model, x, u = build().fit(runs, inputs=inputs), runs[0], inputs and inputs[0]
    forecast = model.forecast(x[:20], 4, u)
    assert (forecast.shape, forecast.dtype) == ((4, 4), dtype)
    assert model.decode(model.encode(x)).shape[1] == 4
    spectrum = model.spectrum()
    assert spectrum.modes.shape == (4, len(model.amplitudes(x)))
    result = torchdmd.backtest(model, x[:24], 4, start=20, inputs=u if u is None else u[:24])
    assert relative(result.rmse, (forecast - x[20:24]).abs()) < 1e-2

    torchdmd.save(model, tmp_path / "model.pt")
    fresh = build()
    fresh.load_state_dict(model.state_dict())
    for copy in (torchdmd.load(tmp_path / "model.pt"), fresh):
        assert torch.equal(copy.forecast(x[:20], 4, u), forecast)
    if dtype == torch.float32:
        assert relative(fresh.double().forecast(x[:20].double(), 4, u), forecast) < 1e-2
    else:
        given = [x[: model.context], *([u[: model.context + 1]] if controls else [])]
        assert torch.autograd.gradcheck(
            lambda history, *rest: model.forecast(history, 2, *rest),
            [part.clone().requires_grad_() for part in given],
            fast_mode=True,
        )


def test_a_users_stage_gives_the_exact_model_and_a_report(tmp_path):
    logs, values = waves(80, 4)
    stage, x = Logarithm(), np.exp(logs)
    model = Chain(stage, operator=LowRankDMD(4)).fit(x[:60])
    assert model.stages[0] is stage
    assert relative(model.forecast(x[:60], 20), x[60:]) < 1e-9
    assert relative(model.at(x[0], 70), x[70]) < 1e-9
    assert distance(model.spectrum().eigenvalues, values) < 1e-9
    assert len(assess(model, [x], None).modes) == 2
    torchdmd.save(model, tmp_path / "model.pt")
    elsewhere = python("-c", f"import torchdmd; torchdmd.load({str(tmp_path / 'model.pt')!r})")
    assert "'Logarithm'" in elsewhere.stderr
    assert "import or define that subclass" in elsewhere.stderr


def test_a_stage_that_no_file_could_rebuild_is_refused_at_saving(tmp_path):
    class Late(Logarithm):
        def fit(self, trajectories):
            self.network = torch.nn.Linear(2, 2)

    with pytest.raises(ValueError, match="in __init__"):
        torchdmd.save(Chain(Late()).fit(torch.rand(20, 2)), tmp_path / "model.pt")


@pytest.mark.parametrize("operator", [lambda: LowRankDMD(4), lambda: DelayDMD(1, horizon=3)])
def test_linear_stages_keep_a_linear_system_exact(operator):
    x, values = waves(90, 300)
    parts = stages.Scale(), stages.POD(9), stages.Delays(2)
    model = Chain(*parts, operator=operator()).fit([x[:60], x[5:20]])
    spectrum = model.spectrum()
    assert model.stages[1].basis.shape == (300, 4)
    assert relative(model.forecast(x[:60], 30), x[60:]) < 1e-7
    assert distance(spectrum.eigenvalues, values) < 1e-7
    modal = spectrum.modes @ (spectrum.eigenvalues**3 * model.amplitudes(x[:10]))
    assert relative(modal, x[12]) < 1e-6
    assert relative(model.decode(model.encode(x)), x[1:]) < 1e-10


@pytest.mark.parametrize("relift", [False, True])
@pytest.mark.parametrize("horizon", [1, 4])
def test_inputs_pass_through_the_stages(relift, horizon):
    x, u = driven(300, offset=1.0)
    operator = (
        LowRankDMD(None, center=True) if horizon == 1 else DelayDMD(1, None, horizon=4, center=True)
    )
    model = Chain(stages.Delays(2), stages.Scale(center=True), operator=operator, relift=relift)
    model.fit(x[:250, :1], inputs=u[:250])
    assert relative(model.forecast(x[:250, :1], 30, u), x[250:280, :1]) < 1e-6


@pytest.mark.parametrize("shape", [(200, 12), (12, 200)])
@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("route", ["gram", "qr", "sketch", "disk"])
def test_pod_is_the_svd_of_the_centred_data(shape, complex, route, tmp_path, monkeypatch):
    rng, sizes = np.random.default_rng(0), [1, 0.3, 1e-7 if route == "qr" else 0.1, 1e-9]
    x = 5 + randn(rng, shape[0], 4, complex=complex) * sizes @ randn(
        rng, 4, shape[1], complex=complex
    )
    if route == "sketch":
        x = np.tile(x, (2, 2))
        monkeypatch.setattr(pod, "_SKETCHED", 0)
    np.save(tmp_path / "x.npy", x)
    stage = stages.POD(3).fit(np.load(tmp_path / "x.npy", mmap_mode="r") if route == "disk" else x)
    _, sigma, vh = np.linalg.svd(x - x.mean(0), full_matrices=False)
    np.testing.assert_allclose(stage.variances, sigma[:3] ** 2 / len(x), rtol=1e-5)
    projected = x.mean(0) + (x - x.mean(0)) @ vh[:3].conj().T @ vh[:3]
    assert relative(stage.decode(stage.encode(torch.tensor(x))), projected) < 1e-10
    share = (sigma[0] ** 2 + 0.5 * sigma[1] ** 2) / (sigma**2).sum()
    assert stages.POD(share).fit(x).basis.shape[1] == 2


def test_delays_that_are_scaled_apart_leave_the_hankel_shortcut():
    x = torch.tensor(waves(900, 8, noise=0.1)[0])
    ours = Chain(stages.Delays(20), operator=LowRankDMD(4, scale="std")).fit(x)
    stacked = LowRankDMD(4, scale="std").fit(ours.encode(x).contiguous())
    assert relative(ours.operator.matrix(), stacked.matrix()) < 1e-8


@pytest.mark.parametrize("dictionary", [Polynomial(2), lambda x: torch.cat([x.sin(), 2 * x], -1)])
def test_a_lift_decodes_what_it_encodes(dictionary):
    x = torch.tensor(waves(50, 3, noise=0.1)[0])
    model = Chain(stages.Delays(2), stages.Lift(dictionary), operator=LowRankDMD(2)).fit(x)
    for each in (model, KernelDMD("laplacian", 3, delays=2).fit(x)):
        assert relative(each.decode(each.encode(x)), x[1:]) < 1e-8


def test_a_failed_fit_leaves_every_stage_as_it_was():
    x = torch.tensor(waves(50, 3, noise=0.1)[0])
    model = Chain(stages.Scale(), Squash(1.0), stages.Delays(4)).fit(x)
    before = model.forecast(x, 3)
    with pytest.raises(ValueError, match="more than delays=4"):
        model.fit(7 * x[:4])
    assert torch.equal(model.forecast(x, 3), before)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Chain(Polynomial(2)), "Wrap a function"),
        (lambda: Chain(operator=torch.nn.Identity()), "expected operator"),
        (lambda: Chain(operator=LowRankDMD(max_radius=1), relift=True), "max_radius"),
        (lambda: Chain(Logarithm()).fit(-torch.rand(9, 2)), "finite"),
        (lambda: Chain(stages.POD(2)).fit(torch.ones(9, 3)), "constant"),
        (lambda: stages.POD(1.5), "modes"),
        (lambda: stages.POD(2).encode(torch.ones(3)), "not fitted"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "model",
    [
        LowRankDMD(3, center=True),
        DelayDMD(2, 3, center=True),
        DelayDMD(3, 3, horizon=3, center=True),
        ExtendedDMD(RadialBasis(4), 3, scale="std"),
        Chain(Squash(1.0), stages.POD(3)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_spectrum_stays_as_it_is_when_its_model_is_fitted_again(model):
    x = torch.tensor(waves(50, 4, noise=0.1)[0]) + 3
    first, second = model.fit(x).spectrum(), model.spectrum()
    x0 = model.x0_of(x[: model.context])
    expected = first.amplitudes(x0), first.modes
    model.fit(2 * x[:, :3] - 9)
    assert torch.equal(second.amplitudes(x0), expected[0])
    assert torch.equal(second.modes, expected[1])


def test_a_setting_that_is_changed_waits_for_the_next_fit(tmp_path):
    x, model = waves(60, 2, noise=0.1)[0], DelayDMD(4)
    for name, value in (("horizon", 5), ("delays", 6), ("center", "last"), ("shared", True)):
        model.fit(x)
        before = model.forecast(x, 3)
        setattr(model, name, value)
        torchdmd.save(model, tmp_path / "model.pt")
        assert torch.equal(torchdmd.load(tmp_path / "model.pt").forecast(x, 3), before)
    torchdmd.save(model.fit(x), tmp_path / "model.pt")
    expected = DelayDMD(6, horizon=5, center="last", shared=True).fit(x).forecast(x, 3)
    assert torch.equal(torchdmd.load(tmp_path / "model.pt").forecast(x, 3), expected)


def test_the_layer_recomputes_from_a_data_loader():
    x, u = torch.randn(6, 9, 3), torch.randn(6, 9, 1)
    for parts in ((x,), (x, u)):
        layers = [torchdmd.DMDLayer(3, inputs=len(parts) - 1) for _ in range(2)]
        layers[0].recompute(DataLoader(TensorDataset(*parts), batch_size=4))
        layers[1].recompute([parts])
        assert relative(*(layer.R @ layer.L.mT for layer in layers)) < 1e-5
