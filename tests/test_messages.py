"""One mistake gets one message, whichever model or call it reaches."""

import numpy as np
import pandas as pd
import pytest

import torchdmd

WAVE = np.sin(np.linspace(0, 6, 6) - 0.3 * np.arange(120.0)[:, None])
FITS = {
    "plain": lambda x, **given: torchdmd.LowRankDMD(2).fit(x, **given),
    "delays": lambda x, **given: torchdmd.DelayDMD(3, 2).fit(x, **given),
    "select": lambda x, **given: torchdmd.select(x, 2, quiet=True, **given),
    "learn": lambda x, **given: torchdmd.learn(
        x, 2, effort=0.001, fallback=False, quiet=True, **given
    ),
}


def message(call, *arguments, **options):
    with pytest.raises(ValueError, match="expected") as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("name", FITS)
def test_a_history_of_the_wrong_shape(name):
    model, wide = FITS[name](WAVE), np.zeros((99, 7))
    found = {
        message(model.forecast, wide, 2),
        message(model.estimate, wide),
        message(model.sample, wide, 2, 3),
    }
    assert found == {"expected history of shape (..., T, 6), got (99, 7)"}
    assert "history[None]" in message(model.forecast, WAVE[0], 2)
    assert "Time must be the first axis" in message(model.forecast, WAVE.T, 2)


def test_a_field_is_asked_for_in_its_own_shape():
    model, wide = FITS["learn"](WAVE.reshape(2, 60, 2, 3)), np.zeros((40, 2, 4))
    found = [message(model.forecast, wide, 2), message(model.interval, wide, 2)]
    found += [message(model.fit, wide), message(model.partial_fit, wide)]
    assert all("(..., T, 2, 3) or (..., T, 6), got (40, 2, 4)" in each for each in found)


@pytest.mark.parametrize("name", FITS)
def test_data_that_no_fit_takes(name):
    fit = FITS[name]
    assert "['site']" in message(fit, pd.DataFrame({"a": WAVE[:, 0], "site": "north"}))
    assert "got a dict" in message(fit, {"a": WAVE})
    assert "(T, 1)" in message(fit, WAVE[:, 0])
    assert "Time must be the first axis" in message(fit, WAVE, inputs=WAVE[:, :2].T)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_select_continues_a_constant(level):
    still = np.full((60, 3), level)
    assert np.allclose(torchdmd.select(still, 4, quiet=True).forecast(still, 4), level)
