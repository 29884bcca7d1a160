"""A command replaces only its own files."""

import shutil

import numpy as np
import pandas as pd
import pytest

import torchdmd
from tests.helpers import ROOT, waves
from tests.io import writers
from torchdmd.cli import results
from torchdmd.io.outputs import UNFINISHED, Outputs

RELEASED = ROOT / "tests/compatibility/v4/results"
TRAIN = ["train", "--config", "duffing", "--data.count", 100, "--trainer.max_epochs", 1]
LEARN = ["train", "--config", "pulses", "--data.count", 4]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RELEASED / "table.csv", "table.csv")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def forecast(cli, out, source="table.csv", model=RELEASED / "model.pt", status=0):
    return cli("forecast", model, "--from", source, "--steps", 3, "--out", out, status=status)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((["fit", "table.csv"], name) for name in ("model.pt", "report.html", "summary.json")),
        *((["fit", "table.csv"], name) for name in ("latent.png", "modes.vtu", "mode.gif")),
        (["compare", "table.csv"], "compare.png"),
        (["demo"], "wake.npz"),
        *((TRAIN, name) for name in ("config.yaml", "metrics.json", "checkpoints/best.ckpt")),
        *((LEARN, name) for name in ("config.yaml", "data/pulses.npy")),
    ],
)
def test_a_strangers_file_is_refused(cli, tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert name in cli(*command, "--out", ".", status=2)
    assert contents(tmp_path) == before


def test_a_releases_results_are_replaced_but_nothing_that_came_later(cli, tmp_path):
    out = shutil.copytree(RELEASED, tmp_path / "out")
    shutil.copy(out / "compare.png", out / "latent.png")
    assert "latent.png" in cli("fit", "table.csv", "--out", out, status=2)
    (out / "latent.png").unlink()
    torchdmd.save(torchdmd.load(out / "model.pt"), out / "model.pt")
    assert "model.pt" in cli("fit", "table.csv", "--out", out, status=2)
    shutil.copy(RELEASED / "model.pt", out)
    cli("fit", "table.csv", "--out", out)
    cli("compare", "table.csv", "--methods", "exact", "--out", out)
    assert isinstance(torchdmd.load(out / "model.pt"), torchdmd.LowRankDMD)
    with (out / "report.html").open("a") as page:
        page.write("<p>My remarks</p>")
    assert "report.html" in cli("fit", "table.csv", "--out", out, status=2)


def test_a_fit_replaces_all_of_its_results_or_none(cli, tmp_path, monkeypatch):
    np.save("a.npy", waves(40, 4)[0])
    out = shutil.copytree(RELEASED, tmp_path / "out")
    (out / "tensorboard/events.mine").write_text("mine")
    before = contents(out)
    with monkeypatch.context() as patch:
        patch.setattr(results, "report", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        cli("fit", "a.npy", "--out", out, status=130)
    assert contents(out).items() >= before.items()
    cli("fit", "a.npy", "--out", out)
    same = {name for name, _ in contents(out).items() & before.items()}
    others = {name for name in before if name.startswith(("next", "compare", "table"))}
    assert same == others | {"tensorboard/events.mine"}
    assert torchdmd.load(out / UNFINISHED / "model.pt").features == 4
    assert [path.name for path in out.glob(f"{UNFINISHED}*")] == [UNFINISHED]


def test_a_second_command_cannot_enter_the_folder(cli, tmp_path):
    with Outputs(tmp_path / "out", results.NAMES).claimed():
        assert "another torchdmd command" in cli("fit", "table.csv", "--out", "out", status=2)
        forecast(cli, "out/next.csv")
    cli("fit", "table.csv", "--out", "out")


def test_a_refused_command_leaves_no_folder(cli, tmp_path):
    cli("fit", "absent.csv", "--out", "out", status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("source", ["data", "data/*.csv", "link.csv"])
def test_a_forecast_never_replaces_what_it_reads(cli, tmp_path, source):
    (tmp_path / "data").mkdir()
    shutil.copy("table.csv", "data/a.csv")
    (tmp_path / "link.csv").hardlink_to("data/a.csv")
    before = contents(tmp_path)
    assert "overwrite an input" in forecast(cli, "data/a.csv", source, status=2)
    assert contents(tmp_path) == before


def test_nor_its_inputs_nor_the_parts_of_an_index(cli, tmp_path):
    flags = ["--from", "table.csv", "--steps", 3, "--inputs", "u.csv", "--out", "u.csv"]
    (tmp_path / "u.csv").write_text("u\n1\n2\n3\n")
    assert "overwrite an input" in cli("forecast", RELEASED / "model.pt", *flags, status=2)
    writers.mesh_series(tmp_path / "run")
    assert "overwrite an input" in forecast(cli, "run/flow_3.vtu", "flow.pvd", status=2)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".npy", ".npz", ".pt", ".mat", ".h5", ".nc"])
def test_bounds_are_replaced_or_removed_with_or_without_a_ledger(cli, tmp_path, suffix):
    plain = torchdmd.LowRankDMD().fit(pd.read_csv("table.csv", index_col=0))
    torchdmd.save(plain, "plain.pt")
    for keeps_its_ledger in (True, False):
        forecast(cli, f"next{suffix}")
        assert len(list(tmp_path.glob("next.*"))) == 3
        if not keeps_its_ledger:
            (tmp_path / f".next{suffix}.sha256").unlink()
        forecast(cli, f"next{suffix}", model="plain.pt")
        assert [path.name for path in tmp_path.glob("*next*")] == [f"next{suffix}"]


def test_a_strangers_bounds_stay(cli, tmp_path):
    for path in RELEASED.glob("next*"):
        shutil.copy(path, tmp_path)
    forecast(cli, "next.csv")
    for name in ("next.lower.csv", "other.lower.csv"):
        shutil.copy("table.csv", name)
        before = contents(tmp_path)
        assert name in forecast(cli, name.replace(".lower", ""), status=2)
        assert contents(tmp_path) == before
