"""The hand-written gradients, against finite differences and dense formulas."""

import torch

from torchdmd.linalg.lifted_dynamics import Rollout
from torchdmd.linalg.ridge import ridge_fit


def leaves(*shapes):
    torch.manual_seed(0)
    return [torch.randn(shape, dtype=torch.float64).mul(0.5).requires_grad_() for shape in shapes]


def test_the_gradients_of_a_rollout_that_meets_its_bound():
    z, *step = leaves((3, 2), (2, 4), (5, 3, 4), (4, 4), (4,), (2, 2), (4, 2), (5, 1, 2))
    assert 0 < (Rollout.apply(z, 0.7, *step).abs() == 0.7).double().mean() < 0.8
    assert torch.autograd.gradcheck(lambda z, *rest: Rollout.apply(z, 0.7, *rest), (z, *step))


def test_a_ridge_fit_that_recalls_moments_is_the_fit_on_those_rows_too():
    x, y = torch.randn(20, 4, dtype=torch.float64), torch.randn(20, 2, dtype=torch.float64)
    earlier = x[12:].mT @ torch.cat([x[12:], y[12:]], 1)

    def fit(some_x, some_y):
        return ridge_fit(some_x, some_y, 0.1, recall=lambda moments: moments + earlier)

    assert torch.allclose(fit(x[:12], y[:12]), ridge_fit(x, y, 0.1))
    assert torch.autograd.gradcheck(fit, [each[:12].clone().requires_grad_() for each in (x, y)])


def test_the_ridge_fit_and_its_gradients():
    x, y = leaves((9, 4), (9, 2))
    dense = torch.linalg.solve(x.mT @ x + 0.1 * x.square().sum() * torch.eye(4), x.mT @ y)
    assert torch.allclose(ridge_fit(x, y, 0.1), dense)
    assert torch.autograd.gradcheck(lambda x, y: ridge_fit(x, y, 0.1), (x, y))
