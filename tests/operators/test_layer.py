import copy
import shutil

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import ONE_GRAPH, iterate, oracle, pairs_of, relative, waves
from torchdmd import DMDLayer


def batch(N=6, T=9, d=4, dtype=torch.float64):
    return torch.randn(N, T, d, dtype=dtype)


def operator(layer):
    return layer.R @ layer.L.mT


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_training_fits_the_batch_and_one_step_is_enough_for_evaluation(dtype):
    history, layer = batch(dtype=dtype), DMDLayer(4, rank=2, ridge=1e-4)
    expected = iterate(oracle(*pairs_of(history.numpy()), 2, 1e-4), history[:, -1], 3)[:, 1:]
    assert relative(layer(history, 3), expected) < 1e-10
    assert relative(layer.eval()(history[:, -1:], 3), expected) < 1e-10
    assert relative(layer(batch(dtype=dtype), 3, x0=history[:, -1]), expected) < 1e-10


@pytest.mark.parametrize(("momentum", "weights"), [(0.25, [9 / 16, 3 / 4, 1]), (None, [2, 5, 3])])
def test_running_statistics(momentum, weights):
    batches, layer = [batch(N) for N in (2, 5, 3)], DMDLayer(4, 2, 1e-3, momentum)
    for history in batches:
        layer(history, 1)
    scaled = [
        s.numpy() for h, w in zip(batches, weights, strict=True) for s in h * (w / len(h)) ** 0.5
    ]
    assert relative(operator(layer), oracle(*pairs_of(scaled), 2, 1e-3)) < 1e-10


def test_recompute_is_exact_and_training_goes_on_after_inference_mode():
    data, layer = batch(20), DMDLayer(4, 2)
    layer(batch(), 1)
    with torch.inference_mode():
        layer.recompute(iter(data.split(7)))
    assert relative(operator(layer), oracle(*pairs_of(data.numpy()), 2, 1e-8)) < 1e-10
    data.requires_grad_()
    # The buffers change between this forward and its backward.
    (layer.eval()(data, 2).sum() + layer.train()(data, 2).sum()).backward()
    assert data.grad.isfinite().all()


def test_an_untrained_layer_repeats_the_last_state():
    history = batch()
    assert torch.equal(DMDLayer(4).eval()(history, 2), history[:, -1:].expand(-1, 2, -1))


@pytest.mark.parametrize("training", [False, True])
def test_per_sample(training):
    history = batch()
    forecast = DMDLayer(4, 2, per_sample=True).train(training)(history, 3)
    for states, ours in zip(history.numpy(), forecast, strict=True):
        A = oracle(states[:-1], states[1:], 2, 1e-8)
        assert relative(ours, iterate(A, states[-1], 3)[1:]) < 1e-9


@pytest.mark.parametrize("per_sample", [False, True])
class TestInsideNetworks:
    def test_gradients_pass_through_the_fit(self, per_sample):
        layer = DMDLayer(4, 2, per_sample=per_sample)
        assert torch.autograd.gradcheck(lambda h: layer(h, 2), batch(2, 7).requires_grad_())

    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
    def test_half_precision_and_autocast(self, per_sample, dtype):
        history = batch(T=20).to(dtype).requires_grad_()
        layer = DMDLayer(4, 2, per_sample=per_sample)
        expected = copy.deepcopy(layer)(history.double(), 3).detach()
        with torch.autocast("cpu", dtype=torch.bfloat16):
            forecast = layer(history, 3)
        forecast.float().sum().backward()
        assert forecast.dtype == dtype
        assert relative(forecast.detach().double(), expected) < 10 * torch.finfo(dtype).eps
        assert history.grad.isfinite().all()

    @pytest.mark.slow
    def test_compiles_to_one_graph(self, per_sample):
        torch.compiler.reset()
        eager = DMDLayer(4, 2, per_sample=per_sample)
        twin = copy.deepcopy(eager)
        backend = "inductor" if shutil.which("g++") and not per_sample else "aot_eager"
        compiled = torch.compile(twin, fullgraph=ONE_GRAPH, backend=backend)
        for _ in range(2):
            history = batch(dtype=torch.float32).requires_grad_()
            ours, theirs = (
                torch.autograd.grad(f(history, 2).sum(), history)[0] for f in (compiled, eager)
            )
            assert relative(ours, theirs) < 1e-4
        assert torch.allclose(operator(twin), operator(eager), atol=1e-5)

    def test_vmap_and_grad(self, per_sample):
        layer, groups = DMDLayer(4, 2, per_sample=per_sample), batch().view(2, 3, 9, 4)
        mapped = torch.func.vmap(torch.func.grad(lambda h: layer(h, 2).sum()))(groups)
        group = groups[1].clone().requires_grad_()
        assert torch.allclose(mapped[1], torch.autograd.grad(layer(group, 2).sum(), group)[0])

    def test_a_step_reads_no_value_outside_the_decomposition(self, per_sample):
        class Record(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                seen.append(function.name())
                return function(*args, **(kwargs or {}))

        seen, layer = [], DMDLayer(4, 2, per_sample=per_sample)
        with Record():
            layer(batch().requires_grad_(), 3).sum().backward()
        assert "torchdmd::solve" in seen
        assert not {"aten::_local_scalar_dense", "aten::nonzero", "aten::equal"} & set(seen)


def test_deepcopy_checkpoint_and_export():
    history, layer = batch(dtype=torch.float32).requires_grad_(), DMDLayer(4, 2)
    layer(history, 2)
    restored = DMDLayer(4, 2)
    restored.load_state_dict(copy.deepcopy(layer).state_dict())
    for each in (layer, restored):
        each(history.flip(1), 1)
    assert torch.equal(operator(restored), operator(layer))
    shapes = ({0: torch.export.Dim("batch")}, None)
    exported = torch.export.export(
        layer.eval(), (history.detach(), 5), dynamic_shapes=shapes, strict=False
    )
    assert torch.allclose(exported.module()(history[:3], 5), layer(history[:3], 5))
    with pytest.raises(RuntimeError, match="size mismatch"):
        DMDLayer(5, 2).load_state_dict(layer.state_dict())


def test_a_bad_batch_leaves_the_statistics_alone():
    layer = DMDLayer(4, 2)
    layer(batch(), 1)
    before = copy.deepcopy(layer.state_dict())
    for bad, message in (
        (batch() * torch.nan, "NaN"),
        (batch(d=3), "shape"),
        (batch(T=1), "at least 2"),
    ):
        with pytest.raises(ValueError, match=message):
            layer(bad, 1)
    assert all(torch.equal(value, before[name]) for name, value in layer.state_dict().items())


@pytest.mark.parametrize("kind", ["noise", "exact", "dependent", "zero", "padded"])
def test_the_plain_route_of_single_precision_agrees_with_the_theorem(kind):
    x = torch.randn(6, 12, 4)
    if kind == "exact":
        x = torch.tensor(waves(72, 4)[0]).view(6, 12, 4).float()
    x = {"dependent": x[..., [0, 1, 1, 0]], "zero": 0 * x}.get(kind, x)
    lengths, found = torch.tensor([12, 3, 9, 12, 7, 2]) if kind == "padded" else None, []
    for data in (x.clone().requires_grad_(), x.double().requires_grad_()):
        layer = DMDLayer(4)
        layer(data.flip(0), 1)
        (forecast := layer(data, 5, lengths=lengths)).square().sum().backward()
        found.append(
            [forecast, data.grad, layer.eval()(data, 5), layer.running_root.mT @ layer.running_root]
        )
    for ours, theirs in zip(*found, strict=True):
        assert (ours - theirs).norm() <= 1e-4 * theirs.norm() + 1e-100
