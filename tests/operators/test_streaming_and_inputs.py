import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import iterate, oracle, pairs_of, randn, relative
from torchdmd import DelayDMD, LowRankDMD


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("rank", [3, "auto"])
def test_partial_fit_equals_one_fit(tmp_path, rank, center, first):
    rng = np.random.default_rng(0)
    data = [randn(rng, T, 6).cumsum(0) + 10 * i for i, T in enumerate((3, 200, 2, 90, 40))]
    dmd = getattr(LowRankDMD(rank, 1e-6, center=center), first)(data[0])
    for trajectory in data[1:]:
        torchdmd.save(dmd, tmp_path / "model.pt")
        dmd = torchdmd.load(tmp_path / "model.pt").partial_fit(trajectory)
    whole = LowRankDMD(rank, 1e-6, center=center).fit(data)
    assert relative(dmd(data[1][5], 3), whole(data[1][5], 3)) < 1e-9
    assert dmd.squared_error == pytest.approx(whole.squared_error.item())


def test_memory_stays_constant():
    dmd, sizes = LowRankDMD(2), set()
    for _ in range(5):
        dmd.partial_fit(torch.randn(100, 4))
        sizes.add(sum(buffer.numel() for buffer in dmd.buffers()))
    assert len(sizes) == 1


def test_partial_fit_on_wide_data():
    data = list(randn(np.random.default_rng(0), 2, 5, 400))
    dmd = LowRankDMD(3, 0).partial_fit(data[0]).partial_fit(data[1])
    assert relative(dmd.matrix(), oracle(*pairs_of(data), 3)) < 1e-10
    with pytest.raises(ValueError, match="from the first trajectory"):
        LowRankDMD(3, 0).fit(data[0]).partial_fit(data[1])


def test_forgetting_is_weighted_least_squares():
    data = list(randn(np.random.default_rng(0), 3, 60, 4))
    dmd = LowRankDMD(2, 0)
    for trajectory in data:
        dmd.partial_fit(trajectory, forget=0.02)
    x, y = pairs_of(data)
    root = np.sqrt(0.98 ** np.arange(len(x))[::-1])[:, None]
    assert relative(dmd.matrix(), oracle(root * x, root * y, 2)) < 1e-10


def test_a_bad_chunk_loses_nothing():
    data = torch.randn(2, 30, 3, dtype=torch.float64)
    dmd = LowRankDMD(2, 0).partial_fit(data[0])
    for bad, message in ((torch.ones(5, 4), "features"), (torch.full((5, 3), np.nan), "NaN")):
        with pytest.raises(ValueError, match=message):
            dmd.partial_fit(bad)
    assert relative(dmd.partial_fit(data[1]).matrix(), LowRankDMD(2, 0).fit(data).matrix()) < 1e-10


def forced(T, n, rank, seed=0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(randn(rng, n, rank))[0]
    A = basis @ (0.9 * np.linalg.qr(randn(rng, rank, rank))[0]) @ basis.T
    B, u = basis @ randn(rng, rank, 2), randn(rng, T - 1, 2)
    x = [basis @ randn(rng, rank)]
    for push in u:
        x.append(A @ x[-1] + B @ push)
    return A, B, np.array(x), u


@pytest.mark.parametrize("ridge", [0.0, "auto"])
@pytest.mark.parametrize(("T", "n"), [(300, 3), (300, 8), (40, 500)])
def test_a_known_forced_system_is_recovered(T, n, ridge):
    A, B, x, u = forced(T, n, 3)
    dmd = LowRankDMD(3, ridge).fit(x, inputs=u)
    assert relative(dmd.matrix(), A) < 1e-8
    assert relative(dmd.B, B) < 1e-8
    assert relative(dmd(x[5], 20, inputs=u[5:25]), x[6:26]) < 1e-8
    batch = dmd(x[[0, 5]], 4, inputs=np.stack([u[:4], u[5:9]]))
    assert relative(batch, np.stack([x[1:5], x[6:10]])) < 1e-8
    assert relative(dmd(x[0], 3, inputs=np.zeros((3, 2))), iterate(A, x[0], 3)[1:]) < 1e-8


def test_the_forced_fit_is_optimal():
    rng = np.random.default_rng(0)
    x, y, u = randn(rng, 50, 5), randn(rng, 50, 5), randn(rng, 50, 2)
    dmd = LowRankDMD(2, 0).fit_pairs(x, y, inputs=u)
    x, y, u = map(torch.tensor, (x, y, u))
    factors = [part.clone().requires_grad_() for part in (dmd.R, dmd.L, dmd.B)]
    error = (y - x @ factors[1] @ factors[0].T - u @ factors[2].T).square().sum()
    assert error.item() == pytest.approx(dmd.squared_error.item())
    assert max(gradient.abs().max() for gradient in torch.autograd.grad(error, factors)) < 1e-9


def test_inputs_with_centring_streaming_and_delays():
    _, _, x, u = forced(400, 3, 3)
    x, u = x + 5, u + 2
    whole = LowRankDMD(3, center=True).fit([x[:200], x[200:]], inputs=[u[:199], u[200:]])
    parts = LowRankDMD(3, center=True).partial_fit(x[:200], inputs=u[:200])
    parts.partial_fit(x[200:], inputs=u[200:])
    assert relative(parts(x[0], 5, inputs=u[:5]), whole(x[0], 5, inputs=u[:5])) < 1e-10
    assert relative(whole(x[0], 5, inputs=u[:5]), x[1:6]) < 0.01
    _, _, x, u = forced(400, 3, 3)
    delayed = DelayDMD(2, None).fit(x, inputs=u)
    assert relative(delayed(x[8:10], 5, inputs=u[9:14]), x[10:15]) < 1e-8


def test_missing_or_misshapen_inputs_are_named():
    _, _, x, u = forced(30, 3, 3)
    dmd = LowRankDMD(3).fit(x, inputs=u)
    for call in (
        lambda: dmd(x[0], 3),
        lambda: dmd(x[0], 3, inputs=u[:2]),
        lambda: dmd.at(x[0], 3),
        lambda: dmd.fit(x, inputs=u[:5]),
        lambda: LowRankDMD(3).fit(x)(x[0], 3, inputs=u[:3]),
    ):
        with pytest.raises(ValueError, match="inputs"):
            call()
