"""Programs and files of every release keep working."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchdmd
from tests.compatibility.record import BUILDERS, STATES, TRAINING, surface, use
from tests.helpers import relative
from torchdmd.lightning import KoopmanAutoencoder
from torchdmd.lightning.soap import soap

RELEASES = sorted(Path(__file__).parent.glob("v*"))
pytestmark = [
    pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec"),
]


def test_names_arguments_and_flags_remain(release):
    now = surface(inherited=True)
    for name, before in json.loads((release / "surface.json").read_text()).items():
        assert name in now
        if before is None:
            continue
        assert all(argument in now[name] for argument in before), name
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(new[2] is not None for new in now[name] if new not in before), name


@pytest.mark.parametrize("name", BUILDERS)
def test_files_and_state_dicts_give_the_same_forecasts(release, name, tmp_path):
    expected = torch.load(release / "expected.pt")
    fresh, loaded = BUILDERS[name](), torchdmd.load(release / f"{name}.pt")
    fresh.load_state_dict(expected["state_dicts"][name])
    torchdmd.save(loaded, tmp_path / "again.pt")
    for model in (fresh, loaded, torchdmd.load(tmp_path / "again.pt")):
        assert relative(use(name, model), expected["forecasts"][name]) < 1e-12
        assert len(model.spectrum()) == len(model.S)


def test_a_stream_goes_on(release):
    model = torchdmd.load(release / "streamed.pt").partial_fit(STATES[20:])
    whole = BUILDERS["streamed"]().fit([STATES[:20], STATES[20:]])
    assert relative(model(STATES[0], 4), whole(STATES[0], 4)) < 1e-10


def test_a_run_opens_and_resumes(release, tmp_path, cli):
    expected = torch.load(release / "expected.pt")["forecasts"]["run"]
    module = KoopmanAutoencoder.load_from_checkpoint(release / "run/checkpoints/best.ckpt")
    for model in (module.to_model(), torchdmd.load(release / "run/model.pt")):
        assert relative(model(STATES[0, :2], 4), expected) < 1e-5
    out = shutil.copytree(release / "run", tmp_path / "run")
    assert "Resuming" in cli(*TRAINING, "--trainer.max_epochs", 4, "--out", out)
    assert torch.load(out / "checkpoints/last.ckpt")["epoch"] == 3


def test_the_optimizer_keeps_its_moments(release):
    path = release / "run/checkpoints/last.ckpt"
    checkpoint, module = torch.load(path), KoopmanAutoencoder.load_from_checkpoint(path)
    before = checkpoint["optimizer_states"][0]["state"][0]
    module.on_load_checkpoint(checkpoint)
    weight, optimizer = next(module.parameters()), soap(module.parameters(), 1.0)
    optimizer.load_state_dict(checkpoint["optimizer_states"][0])
    state = optimizer.state[weight]
    assert torch.equal(state["exp_avg"], before["mean"])
    assert torch.equal(state["exp_avg_sq"], before["square"])
    assert torch.equal(state["Q"][0], before["basis0"])
