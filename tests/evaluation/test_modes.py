import numpy as np
import pytest

from experiments import spurious
from tests.helpers import waves
from torchdmd import LowRankDMD
from torchdmd.evaluation.assessment import assess


def test_driven_modes_are_confirmed_and_noise_is_not():
    true, false, true_by_residual, _ = spurious.rates(20, 1000, lambda: LowRankDMD(12, "auto"), 5)
    assert true == 0
    assert false > 0.9
    assert true_by_residual > 0.5


def test_shares_are_those_of_the_variance():
    parts = [
        waves(2001, 30, [angle], 1.0, [size], seed=s)[0]
        for s, (angle, size) in enumerate([(0.3, 1), (0.8, 2)])
    ]
    data = sum(parts) + np.random.default_rng(5).standard_normal((2001, 30)) + 7
    modes = assess(LowRankDMD(4, center=True).fit(data), [data], None).modes
    expected = [part.var(0).sum() / data.var(0).sum() for part in parts[::-1]]
    assert [mode.share for mode in modes] == pytest.approx(expected, abs=0.03)
