"""Placement without a GPU, and the same results on one where it is present."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.helpers import relative, waves
from torchdmd import Bootstrap, DelayDMD, DMDLayer, ExtendedDMD, KernelDMD, LowRankDMD, functional
from torchdmd.dictionaries import Polynomial, RadialBasis, RandomFourier
from torchdmd.solvers import METHODS

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
MODELS = {
    "long": (lambda: LowRankDMD(4, "auto", center=True), (90, 6), 0.01),
    "gram": (lambda: LowRankDMD(4, "auto", center=True), (30, 5000), 0.01),
    "qr": (lambda: LowRankDMD(), (30, 5000), 0.0),
    "sketch": (lambda: LowRankDMD(4, sketch=4), (90, 90), 0.0),
    "kernel": (lambda: KernelDMD("rbf", 6), (90, 2), 0.01),
    "polynomial": (lambda: ExtendedDMD(Polynomial(), 6), (90, 2), 0.01),
    "radial": (lambda: ExtendedDMD(RadialBasis(9), 6, 1e-6), (90, 2), 0.01),
    **{
        m: (lambda m=m: LowRankDMD(None if m == "tikhonov" else 4, method=m), (40, 5), 0.01)
        for m in METHODS
    },
}


@pytest.mark.parametrize("per_sample", [False, True])
def test_fake_tensors_find_no_stray_cpu_tensor_in_the_layer(per_sample):
    with FakeTensorMode():
        with torch.device("meta"):
            layer = DMDLayer(4, 2, per_sample=per_sample)
        history = torch.empty(3, 9, 4, device="meta", requires_grad=True)
        layer(history, 3).sum().backward()
        assert history.grad.device.type == layer.eval()(history, 3).device.type == "meta"


def test_fake_tensors_find_no_stray_cpu_tensor_in_a_rollout():
    dmd = LowRankDMD(2, center=True).fit(torch.randn(20, 4)).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(2, 3, 4, device="meta")
        results = [dmd(x, 5), dmd.at(x, 9), *functional.fit(x, x, 2, x[:, 0, 0])]
    assert {result.device.type for result in results} == {"meta"}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_makes_its_tensors_where_the_data_is(name):
    """A fit reads values, so it cannot run on fakes. Any tensor made without a device breaks it."""
    build, shape, noise = MODELS[name]
    data = torch.tensor(waves(*shape, noise=noise)[0])
    expected, model = build().fit(data)(data[0], 3), build()
    with torch.device("meta"):
        forecast = model.fit(data)(data[0], 3)
        assert model.spectrum().left_modes.device.type == "cpu"
    assert relative(forecast, expected) < 1e-9


def test_other_work_makes_its_tensors_where_the_data_is():
    data = torch.tensor(waves(60, 4, noise=0.01)[0])
    models = DelayDMD(3), ExtendedDMD(RandomFourier(9)), LowRankDMD(4, center=True)
    with torch.device("meta"):
        models[0].fit(data, inputs=data[:, :1].roll(7)), models[1].fit(data)
        models[2].partial_fit(data).partial_fit(data.view(3, 20, 4), forget=0.1)
        low, _ = Bootstrap(models[2], data, samples=3).forecast(data[0], 2)
    assert (
        {b.device.type for model in models for b in model.buffers()} == {low.device.type} == {"cpu"}
    )


@cuda
@pytest.mark.parametrize("name", MODELS)
def test_cuda_gives_the_cpu_model(name):
    build, shape, noise = MODELS[name]
    data = torch.tensor(waves(*shape, noise=noise)[0])
    expected = build().fit(data)(data[0], 3)
    for model in (
        build().fit(data.cuda()),
        build().fit(data, device="cuda"),
        build().fit(data).cuda(),
    ):
        assert model.spectrum().modes.is_cuda
        assert relative(model(data[0].cuda(), 3).cpu(), expected) < 1e-3


@cuda
@pytest.mark.parametrize("per_sample", [False, True])
def test_cuda_gives_the_cpu_gradients(per_sample):
    history = torch.randn(5, 12, 4, dtype=torch.float64, requires_grad=True)
    layer = DMDLayer(4, 2, per_sample=per_sample)
    (expected,) = torch.autograd.grad(layer(history, 3).sum(), history)
    (gradient,) = torch.autograd.grad(layer.cuda()(history.cuda(), 3).sum(), history)
    assert relative(gradient, expected) < 1e-8
