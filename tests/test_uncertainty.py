import numpy as np
import pytest

from tests.helpers import waves
from torchdmd import Bootstrap, LowRankDMD


def autoregression(T, seed):
    rng, x = np.random.default_rng(seed), [0.0]
    for push in rng.standard_normal(T):
        x.append(0.7 * x[-1] + push)
    return np.array(x)[:, None]


def test_intervals_have_the_textbook_widths():
    data = autoregression(4000, 0)
    bootstrap = Bootstrap(LowRankDMD(1).fit(data), data, samples=400)
    low, high = bootstrap.modulus
    assert low < 0.7 < high
    assert (high - low).item() == pytest.approx(2 * 1.645 * np.sqrt((1 - 0.7**2) / 4000), rel=0.3)
    low, high = bootstrap.forecast([2.0], 6)
    spread = np.sqrt(np.cumsum(0.7 ** (2 * np.arange(6))))
    np.testing.assert_allclose((high - low)[:, 0], 2 * 1.645 * spread, rtol=0.15)
    low, high = bootstrap.forecast([2.0], 1, noise=False)
    assert low < 1.4 < high < low + 0.15


def test_wide_centred_data():
    data = waves(100, 400, decay=1.0, noise=0.1)[0] + 50
    model = LowRankDMD(5, "auto", center=True).fit(data[:80])
    bootstrap = Bootstrap(model, data[:80], samples=100)
    low, high = (bound.numpy() for bound in bootstrap.forecast(data[79], 5))
    assert 0.75 < ((low < data[80:85]) & (data[80:85] < high)).mean() < 0.99
    assert (bootstrap.frequency.high - bootstrap.frequency.low)[:4].max() < 0.01


def test_what_it_cannot_take_is_named():
    data = autoregression(50, 0)
    with pytest.raises(ValueError, match="not fitted"):
        Bootstrap(LowRankDMD(), data)
    with pytest.raises(ValueError, match="whole trajectories"):
        Bootstrap(LowRankDMD(1, method="optimized").fit(data), data)
