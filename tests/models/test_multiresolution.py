import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import relative
from torchdmd import MultiresolutionDMD
from torchdmd.report import time_frequency_figure


def recording(length, features, noise=0.0):
    t, x = 0.01 * np.arange(length)[:, None], np.linspace(0, 3, features)
    burst = np.sin(2 * np.pi * 7 * t + 2 * x) * np.exp(-(((t - 6.3) / 0.5) ** 4))
    clean = 2 + np.cos(x) * np.sin(2 * np.pi * 0.15 * t) + 1.5 * burst
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape), clean, burst


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("length", "features"), [(1024, 20), (1000, 1), (1531, 20)])
def test_a_burst_is_found_in_frequency_and_time(length, features, noise, tmp_path):
    data, clean, _ = recording(length, features, noise)
    torchdmd.save(MultiresolutionDMD(dt=0.01).fit(data), tmp_path / "a.pt")
    model = torchdmd.load(tmp_path / "a.pt")
    first = int((model.frequency > 2).nonzero()[0])
    assert model.frequency[first] == pytest.approx(7, rel=0.03)
    assert 5.7 < model.start[first] < model.stop[first] < 6.9
    assert model.amplitude[first] == pytest.approx(1.5 * (features / 2) ** 0.5, rel=0.15)
    assert relative(model.reconstruct(), clean) < 0.005 + 0.3 * noise
    assert model.modes.shape == (features, len(model.level))


def test_levels_part_the_slow_from_the_fast():
    data, _, burst = recording(1024, 20)
    model = MultiresolutionDMD(dt=0.01, scale="std").fit(data.astype(np.float32))
    assert model.reconstruct(0).dtype == torch.float32
    assert relative(model.reconstruct(0), data - 1.5 * burst) < 0.02
    assert relative(model.reconstruct(range(1, 7)), 1.5 * burst) < 0.1
    bars = time_frequency_figure(model, "s").axes[0].collections[0]
    assert len(bars.get_segments()) == len(model.frequency)


def test_complex_waves_keep_the_sign_of_their_frequency():
    model = MultiresolutionDMD().fit(np.exp(-0.2j * np.arange(256))[:, None])
    assert model.frequency[0] == pytest.approx(-0.1 / np.pi)


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="need at least"):
        MultiresolutionDMD(levels=40).fit(np.ones((100, 2)))
