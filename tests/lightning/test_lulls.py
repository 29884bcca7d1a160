"""What is held out of a record whose activity comes and goes."""

import numpy as np
import pytest

from torchdmd.evaluation.splits import Span
from torchdmd.lightning import TrajectoryDataModule

TIME = np.arange(1000)


def split_of(envelope):
    noise = np.random.default_rng(0).standard_normal((1000, 3)) * [1, 1e3, 0]
    return TrajectoryDataModule(envelope[:, None] * noise, 5, test_part=False).split


def test_a_record_that_ends_in_a_lull_is_validated_all_along():
    is_raining = (TIME % 500 > 150) & (TIME < 830)
    split = split_of(is_raining)
    held_out = np.concatenate([TIME[span.start : span.stop] for span in split.validation])
    trained = np.concatenate([TIME[span.start : span.stop] for span in split.training])
    assert sorted([*held_out, *trained]) == list(TIME)
    assert len(held_out) == pytest.approx(150, abs=8)
    assert is_raining[held_out].mean() == pytest.approx(is_raining.mean(), abs=0.15)


@pytest.mark.parametrize("envelope", [TIME >= 0, 0.99**TIME, TIME % 500 > 150])
def test_a_steady_a_dying_or_a_waking_record_is_validated_on_its_end(envelope):
    assert split_of(envelope).validation == [Span(0, 850, 1000)]
