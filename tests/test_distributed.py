import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchdmd
from tests.helpers import ROOT, python, relative, torchrun, waves


def test_two_processes_give_the_results_of_one_and_fail_together(tmp_path):
    def worker(rank):
        return python("-m", "tests.distributed_worker", rank, tmp_path, cwd=ROOT)

    with ThreadPoolExecutor() as pool:
        first, second = pool.map(worker, range(2))
    passed = ["space", "time", "offsets_and_units", "bad_input", "layer", "layer_options"]
    assert (first.stdout.split(), second.stdout.split()) == ([*passed, "death"], passed), (
        first.stderr + second.stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "files"), [((30, 1001), 1), ((200, 6), 3)])
def test_fit_under_torchrun(tmp_path, shape, files):
    data = [waves(*shape, noise=0.1)[0] * (index + 1) for index in range(files)]
    for index, rows in enumerate(data):
        np.save(tmp_path / f"{index}.npy", rows)
    result = torchrun(
        "-m", "torchdmd", "fit", *sorted(tmp_path.iterdir()), "--out", tmp_path / "out"
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Fitted") == 1
    one = torchdmd.LowRankDMD("auto", "auto").fit(data)
    assert (
        relative(torchdmd.load(tmp_path / "out/model.pt")(data[0][0], 5), one(data[0][0], 5)) < 1e-8
    )
    assert json.loads((tmp_path / "out/summary.json").read_text())["features"] == shape[1]


def test_a_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        torchdmd.LowRankDMD().fit(np.ones((4, 2)), shard="time")
