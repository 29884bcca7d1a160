"""Each example at a small size, judged against its own truth."""

import runpy
import shutil
import sys

import numpy as np
import pytest

from tests.helpers import ROOT, slow, waves
from tests.io import writers
from tests.learning.test_local import smooth_noise

CASES = {  # its arguments, and what must hold of its results
    "first_fit": ([], lambda found: found["error"] < 0.05),
    "real_table": (["table.csv", 6], lambda found: found["covered"] > 0.7),
    "flow": ([0.1, 20], lambda found: found["error"] < 0.8 * found["unchanged"]),
    "basins": ([0.08, 56], lambda found: found["error"] < 0.3 and found["floor_error"] < 0.4),
    "cylinder": ([0.03, 5, 16], lambda found: found["error"] < 0.7 * found["unchanged"]),
    "jet": (["jet.npz", 0.05], lambda found: found["error"] < 0.5 and found["covered"] > 0.7),
    "tracking": ([0.02, 12, 150], lambda found: found["errors"][-1] < 0.7 * found["errors"][0]),
    "rain": (["rain.npz", 0.02], lambda found: found["crps"] < found["missed"]),
    "real_video": (["video.mp4", 0.005, 3], lambda found: found["error"] < 0.01),
    "deep_forecaster": ([150], lambda found: found["error"] < 0.4),
    "own_encoder": ([0.03], lambda found: found["error"] < 0.008),
    "own_trainer": ([40], lambda found: found["error"] < 0.05),
    "parameters_and_sensors": ([0.2], lambda found: abs(found["path"][-1] - 0.09) < 0.025),
    "spectrum": ([0.03], lambda found: len(found["confirmed"]) >= 4 and found["worst"] < 0.005),
    "control": (
        [0.04, 2000],
        lambda found: found["distance"] < 0.03 and found["difference"] < 1e-3,
    ),
}
QUICK = ("first_fit", "real_table", "deep_forecaster")


def test_every_example_has_a_case_and_a_picture():
    programs = sorted(ROOT.glob("examples/*.py"))
    assert {path.stem for path in programs} == set(CASES)
    for path in programs:
        assert f"images/{path.stem}." in (ROOT / "docs/examples.md").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:static field 0 goes far")  # as a brief law's floor may
@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_it_runs_and_is_right(name, tmp_path, monkeypatch):
    arguments, holds = CASES[name]
    if name == "control" and not shutil.which("c++"):
        pytest.skip("it needs a C++ compiler")
    monkeypatch.chdir(tmp_path)
    np.savetxt("table.csv", waves(60, 2, noise=0.1)[0], delimiter=",", header="a,b", comments="")
    if name == "real_video":
        writers.video(tmp_path / "video.mp4", writers.frames(190))
    if name == "jet":  # eddies that drift through the window
        eddies = smooth_noise(2, (76, 12), [False, False], seed=0)
        np.savez("jet.npz", x=[[eddies[:, row : row + 16] for row in range(60)]])
    if name == "rain":  # showers that drift, and come and go by chance
        clouds = smooth_noise(1, (120, 136, 12), [False] * 3, seed=0)
        np.savez("rain.npz", x=[[clouds[:, t, t : t + 16].clip(0) for t in range(120)]])
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    assert holds(runpy.run_path(str(ROOT / f"examples/{name}.py")))
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
