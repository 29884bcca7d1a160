import copy

import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import ONE_GRAPH, relative
from torchdmd import DMDLayer, LowRankDMD, functional

OPTIONS = {
    "inputs": {"inputs": 2},
    "horizon": {"horizon": 3},
    "bound": {"max_radius": 0.2},
    "ridge": {"learn_ridge": True},
    "all": {"inputs": 2, "horizon": 2, "max_radius": 0.2, "learn_ridge": True},
}
LENGTHS = torch.tensor([16, 13, 11])


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
class TestEachOption:
    @pytest.fixture
    def case(self, name, per_sample):
        layer = DMDLayer(3, 2, 1e-2, per_sample=per_sample, **OPTIONS[name]).double()
        return layer, randn(3, 16, 3), randn(3, 20, 2) if layer.inputs else None

    @pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
    def test_gradcheck(self, case, dtype):
        layer, x, u = case

        def run(x, u, log_ridge):
            weights = {"log_ridge": log_ridge} if layer.learn_ridge else {}
            return torch.func.functional_call(layer, weights, (x, 5, None, u, LENGTHS))

        arguments = (torch.randn(x.shape, dtype=dtype), u, randn(()) - 4)
        leaves = [a if a is None else a.requires_grad_() for a in arguments]
        assert torch.autograd.gradcheck(run, leaves, fast_mode=True)

    @pytest.mark.slow
    def test_compile_vmap_and_autocast(self, case):
        layer, x, u = case
        torch.compiler.reset()

        def loss(x, layer=layer):
            return layer(x, 5, None, u, LENGTHS).square().sum()

        expected = torch.autograd.grad(loss(x.requires_grad_()), x)[0]
        compiled = torch.compile(copy.deepcopy(layer), fullgraph=ONE_GRAPH, backend="aot_eager")
        assert relative(torch.autograd.grad(loss(x, compiled), x)[0], expected) < 1e-9
        mapped = torch.func.vmap(torch.func.grad(loss))(torch.stack([2 * x, x]).detach())
        assert relative(mapped[1].detach(), expected) < 1e-9
        with torch.autocast("cpu", dtype=torch.bfloat16):
            single = loss(x.float())
        assert relative(torch.autograd.grad(single, x)[0], expected) < 1e-3

    def test_padding_changes_nothing(self, case, tmp_path):
        layer, x, u = case
        alone = layer(x[:1, :11], 5, inputs=None if u is None else u[:1, :15])
        x[:, 11:] = torch.nan
        padded = layer(x[:1], 5, inputs=None if u is None else u[:1], lengths=[11])
        assert relative(padded.detach(), alone.detach()) < 1e-9
        torchdmd.save(layer, tmp_path / "layer.pt")
        loaded = torchdmd.load(tmp_path / "layer.pt").eval()
        again = loaded(x[:1], 5, inputs=None if u is None else u[:1], lengths=[11])
        assert relative(again, alone.detach()) < 1e-9


def test_inputs_give_the_fit_of_the_model():
    x, u = randn(4, 20, 3), randn(4, 24, 2)
    model = LowRankDMD(2, 1e-2).fit(x, inputs=u[:, :19])
    layer = DMDLayer(3, 2, 1e-2, inputs=2)
    assert relative(layer(x, 5, inputs=u), model.forecast(x, 5, u)) < 1e-9
    layer.recompute([(x[:1], u[:1]), (x[1:], u[1:])])
    assert relative(layer.B, model.B) < 1e-9


def test_a_horizon_is_reduced_rank_regression_with_the_true_spectrum():
    x = randn(40, 3)
    X, Y = x[:-2].numpy(), np.hstack([x[1:-1], x[2:]])
    theta = np.linalg.pinv(X) @ Y
    V = np.linalg.svd(X @ theta)[2][:2]
    ours = DMDLayer(3, 2, 0.0, horizon=2)(x[None], 2)
    assert relative(ours.flatten(), x[-1].numpy() @ theta @ V.T @ V) < 1e-10

    A, u, states = torch.tensor([[0.9, 0.3], [-0.3, 0.9]]).double(), randn(40, 1), [randn(2)]
    for push in u:
        states.append(A @ states[-1] + push)
    x, layer = torch.stack(states), DMDLayer(2, ridge=0.0, horizon=4, inputs=1)
    assert relative(layer(x[:30], 11, inputs=u), x[30:]) < 1e-9
    assert abs(layer.spectrum().eigenvalues[0] - (0.9 + 0.3j)) < 1e-7


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_bound_tames_random_sequences_and_leaves_stable_fits_alone(horizon):
    x = torch.randn(300, 10, 9, requires_grad=True)
    free, bound = (
        DMDLayer(9, ridge=1e-4, per_sample=True, max_radius=r, horizon=horizon) for r in (None, 1.0)
    )
    forecast, wild = bound(x, 200), free(x, 200)
    forecast.mean((1, 2)).sum().backward()
    assert forecast.abs().max() < 300
    assert not wild.abs().max() < 1e20
    assert x.grad.abs().max() < 1e4
    assert functional.eigenvalues(bound.factors(x)[1]).abs().max() < 1 + 1e-4
    wave = 0.9 ** torch.arange(20.0)[None, :, None] * torch.ones(9)
    assert torch.equal(bound(wave, 5), free(wave, 5))


def test_factors_leave_the_statistics_alone_and_carry_gradients():
    layer = DMDLayer(3, 2)

    def moduli(x):
        return functional.eigenvalues(layer.factors(x)[1]).abs()

    assert torch.autograd.gradcheck(moduli, randn(2, 8, 3).requires_grad_())
    assert layer.running_weight == 0


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(("diagonal", "above"), [(0.5, 0.0), (0.5, 1.0), (0.0, 0.0), (0.0, 1.0)])
def test_gradients_at_repeated_eigenvalues(size, diagonal, above):
    S = (diagonal * torch.eye(size) + above * torch.ones(size - 1).diag(1)).double()
    values = functional.eigenvalues(S.requires_grad_())
    (trace,) = torch.autograd.grad(values.real.sum(), S, retain_graph=True)
    assert relative(trace, torch.eye(size)) < 1e-5
    assert torch.autograd.grad(values[0].abs(), S)[0].abs().max() < 2


def test_refusals():
    x = randn(2, 6, 3)
    for call, message in (
        (lambda: DMDLayer(3, inputs=1)(x, 2, inputs=randn(2, 6, 1)), r"\(N, 7, 1\)"),
        (lambda: DMDLayer(3)(x, 2, inputs=x), "built without"),
        (lambda: DMDLayer(3, per_sample=True)(x, 2, lengths=[6, 1]), "all above 1"),
        (lambda: DMDLayer(3)(x, 2, lengths=[7, 3]), "from 1 to 6"),
        (lambda: DMDLayer(3, ridge=0, learn_ridge=True), "ridge to learn"),
        (lambda: DMDLayer(200_000), "GB of memory"),
        (lambda: DMDLayer(3)(x, 10**11), "GB of memory"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_first_compiled_call_is_right_on_complex_data():
    torch.compiler.reset()
    x, layer = torch.randn(2, 9, 3, dtype=torch.cdouble), DMDLayer(3, 2, per_sample=True)
    assert relative(torch.compile(layer, backend="aot_eager")(x, 2), layer(x, 2)) < 1e-10


@pytest.mark.parametrize("options", [{}, {"inputs": 2, "horizon": 2}])
def test_a_mask_gives_the_fit_of_the_stretches_that_it_leaves(options):
    x, u = randn(1, 30, 3), randn(1, 34, 2) if options else None
    mask = torch.ones(1, 30, dtype=torch.bool)
    mask[0, [0, 1, 14, 27, 28, 29]] = False
    padded = x.masked_fill(~mask[..., None], torch.nan).requires_grad_()
    forecast = DMDLayer(3, **options)(padded, 4, inputs=u, mask=mask)
    apart = torch.cat([x[:, 2:14], x[:, 15:27]])
    inputs = None if u is None else torch.cat([u[:, 2:17], u[:, 15:30]])
    assert relative(forecast[0].detach(), DMDLayer(3, **options)(apart, 4, inputs=inputs)[1]) < 1e-9
    forecast.sum().backward()
    assert torch.equal(padded.grad.abs().sum(-1) > 0, mask)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mask": torch.ones(2, 5, dtype=torch.bool)}, r"mask of shape \(2, 6\)"),
        ({"mask": torch.arange(6) >= torch.tensor([[6], [4]])}, "true at the valid"),
        ({"mask": torch.arange(12).view(2, 6) % 2}, "2 snapshots in a row"),
        ({"mask": torch.ones(2, 6, dtype=torch.bool), "lengths": [6, 6]}, "got both"),
    ],
)
def test_a_bad_mask_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        DMDLayer(3)(randn(2, 6, 3), 2, **arguments)


def test_accumulated_batches_each_get_their_own_fit_and_add_to_the_statistics():
    x, layer = randn(4, 12, 3), DMDLayer(3, momentum=None)
    parts = [layer(half, 2) for half in x.split(2)]
    assert relative(parts[1], DMDLayer(3)(x[2:], 2)) < 1e-9
    assert relative(layer.eval()(x, 2), DMDLayer(3)(x, 2)) < 1e-7
