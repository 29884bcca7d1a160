import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import randn, relative, waves
from torchdmd import DelayDMD, backtest
from torchdmd.evaluation import backtesting
from torchdmd.evaluation.baselines import find_season


@given(
    lengths=st.lists(st.integers(6, 40), max_size=2),
    steps=st.integers(1, 9),
    start=st.sampled_from([None, 3, 11]),
    stride=st.integers(1, 7),
    forced=st.booleans(),
    block=st.sampled_from([1, 100, 2**22]),
)
def test_it_equals_the_plain_loop(lengths, steps, start, stride, forced, block):
    rng = np.random.default_rng(0)
    data = [waves(T, 2, noise=0.1, seed=T)[0] for T in (45, *lengths)]
    inputs = [randn(rng, len(x), 1) if forced else None for x in data]
    model = DelayDMD(3).fit(data, inputs=inputs if forced else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backtesting, "BLOCK_ELEMENTS", block)
        result = backtest(model, data, steps, start, stride, inputs if forced else None, season=5)
    misses = [
        [
            model.forecast(x[:o], steps, u).numpy() - x[o : o + steps],
            x[o - 1] - x[o : o + steps],
            x[:o].mean(0) - x[o : o + steps],
            (x[o - 5 + np.arange(steps) % 5] if o >= 5 else x[o - 1]) - x[o : o + steps],
        ]
        for x, u in zip(data, inputs, strict=True)
        for o in range(start or 3, len(x) - steps + 1, stride)
    ]
    assert result.origins == len(misses)
    assert list(result.baselines) == ["last state", "mean", "last season"]
    ours = torch.stack([result.rmse, *result.baselines.values()])
    assert relative(ours, np.sqrt(np.mean(np.square(misses), 0))) < 1e-12


@pytest.mark.parametrize("season", [2, 7, 12, 24])
@pytest.mark.parametrize("trend", [0.0, 1.0])
def test_the_season_is_found(season, trend):
    rng = np.random.default_rng(0)
    x = np.tile(randn(rng, season, 2), (8, 1)) + 0.1 * randn(rng, 8 * season, 2)
    assert find_season(torch.tensor(x + trend * np.arange(len(x))[:, None])) == season


def test_short_data_is_told_how_much_is_needed():
    x = waves(30, 2)[0]
    with pytest.raises(ValueError, match="at least start \\+ steps = 35"):
        backtest(DelayDMD(2).fit(x), x, 10, start=25)
