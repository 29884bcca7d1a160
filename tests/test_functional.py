import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

from tests.helpers import iterate, oracle, randn, relative
from torchdmd import LowRankDMD
from torchdmd.functional import fit, rollout

KINDS = [torch.float64, torch.complex128]


def operator(x, y, rank, ridge=0.0):
    R, _, L = fit(x, y, rank, ridge)
    return R @ L.mT


def with_singular_values(m, n, values, dtype):
    u, v = (torch.linalg.qr(torch.randn(size, len(values), dtype=dtype)).Q for size in (m, n))
    return (u * torch.tensor(values, dtype=dtype)) @ v.mH


@given(
    batch=st.sampled_from([(), (3,), (2, 2)]),
    m=st.integers(1, 12),
    n=st.integers(1, 12),
    rank=st.integers(1, 6) | st.none(),
    ridge=st.sampled_from([0.0, 1e-2]),
    complex=st.booleans(),
    seed=st.integers(0, 999),
)
def test_every_member_is_the_dense_theorem(batch, m, n, rank, ridge, complex, seed):
    x, y = randn(np.random.default_rng(seed), 2, *batch, m, n, complex=complex)
    R, S, L = fit(torch.tensor(x), torch.tensor(y), rank, ridge)
    states = rollout(R, S, L, torch.tensor(x[..., 0, :]), 5)
    for index in np.ndindex(batch):
        A = oracle(x[index], y[index], rank, ridge)
        assert relative(R[index] @ L[index].mT, A) < 1e-8
        assert relative(states[index], iterate(A, x[index][0], 5)[1:]) < 1e-6


def test_members_of_any_conditioning_match_the_module():
    spectra = [[1, 0.5, 0.2, 0.1], [1, 1e-2, 1e-4, 1e-7], [1, 0.5, 0, 0]]
    x = torch.stack([with_singular_values(20, 4, s, torch.float64) for s in spectra])
    y = x @ torch.randn(4, 4, dtype=torch.float64)
    for a, b, A in zip(x, y, operator(x, y, 3), strict=True):
        assert relative(A, LowRankDMD(3).fit_pairs(a, b).matrix()) < 1e-7


@pytest.mark.parametrize("dtype", KINDS)
@pytest.mark.parametrize("rank", [2, None])
@pytest.mark.parametrize(("m", "n"), [(7, 4), (3, 6), (4, 4)])
def test_gradients_reach_snapshots_state_and_ridge(m, n, rank, dtype):
    x, y = (torch.randn(2, m, n, dtype=dtype, requires_grad=True) for _ in "xy")
    x0 = torch.randn(2, n, dtype=dtype, requires_grad=True)
    ridge = torch.tensor([0.01, 0.1], dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x, y, x0, a: rollout(*fit(x, y, rank, a), x0, 3), (x, y, x0, ridge))
    assert gradcheck(lambda x, y: operator(x, y, rank), (x, y))


@pytest.mark.parametrize("dtype", KINDS)
@pytest.mark.parametrize(("m", "n"), [(5, 5), (8, 5), (5, 8)])
@pytest.mark.parametrize(
    ("values", "rank"), [([2, 2, 1, 0, 0], 3), ([2, 2, 1, 1, 0], 2), ([3, 1, 1, 1, 1], 1)]
)
def test_gradients_at_repeated_and_zero_singular_values(values, rank, m, n, dtype):
    x = with_singular_values(m, n, [1] * 5, dtype)
    y = torch.linalg.svd(x).U[:, :5] @ with_singular_values(5, n, values, dtype)
    assert gradcheck(lambda x, y: operator(x, y, rank), (x.requires_grad_(), y.requires_grad_()))


@pytest.mark.parametrize("dtype", KINDS)
@pytest.mark.parametrize(("m", "n"), [(7, 4), (4, 7)])
def test_gradients_when_x_is_rank_deficient(m, n, dtype):
    a, b = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((m, 3), (3, n)))
    y = torch.randn(m, n, dtype=dtype, requires_grad=True)
    # Without a ridge, the fit is smooth only along changes that keep the rank.
    assert gradcheck(lambda a, b, y: operator(a @ b, y, 2), (a, b, y))
    assert gradcheck(lambda x, y: operator(x, y, 2, 1e-3), ((a @ b).detach().requires_grad_(), y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ridge", [0.0, 1e-8])
@pytest.mark.parametrize(("m", "n"), [(6, 4), (4, 6)])
def test_degenerate_members_stay_finite_and_spoil_nothing(m, n, ridge, dtype):
    good, tie = torch.randn(2, m, n, dtype=dtype), torch.eye(m, n, dtype=dtype)
    x = torch.stack([good[0], tie, 0 * tie, 1 + 0 * tie, good[0]]).requires_grad_()
    y = torch.stack([good[1], tie, 0 * tie, 1 + 0 * tie, 0 * tie]).requires_grad_()

    def gradients(count):
        states = rollout(*fit(x[:count], y[:count], 2, ridge), good[0, 0], 3)
        return torch.stack(torch.autograd.grad(states.sum(), (x, y)))

    assert gradients(5).abs().max() < 1e6
    assert torch.allclose(gradients(5)[:, 0], gradients(1)[:, 0])


def test_vmap_and_grad():
    x, y = torch.randn(2, 3, 2, 8, 4, dtype=torch.float64)

    def loss(x, y):
        return rollout(*fit(x, y, 2, 1e-4), x[..., 0, :], 3).square().sum()

    mapped = torch.func.vmap(torch.func.grad(loss), in_dims=(0, None))(x, y[0])
    x.requires_grad_()
    assert torch.allclose(mapped, torch.autograd.grad(loss(x, y[0].expand_as(x)), x)[0])
    jacobian = torch.func.jacrev(lambda a: operator(a, y[0, 0], 2))(x[0, 0])
    expected = torch.autograd.functional.jacobian(lambda a: operator(a, y[0, 0], 2), x[0, 0])
    assert torch.allclose(jacobian, expected)


def test_second_derivatives_are_refused_rather_than_wrong():
    x = torch.randn(8, 4, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(operator(x, x.roll(1, 0), 2).sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.sum().backward()


def test_bad_input_is_named():
    x = torch.randn(3, 6, 4)
    spoiled = x.clone()
    spoiled[1, 0, 0] = torch.inf
    for arguments, message in (
        ((x, x[:, :5], 2), "same shape"),
        ((x, x, 0), "rank"),
        ((x, x, 2, -1.0), "ridge"),
        ((x, x, 2, torch.tensor(-1.0)), "ridge"),
        ((x, x, 2, torch.ones(2)), "broadcast"),
        ((x, spoiled, 2), "member 1"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(*arguments)
    with pytest.raises(ValueError, match="x0"):
        rollout(*fit(x, x, 2), torch.ones(5), 2)
