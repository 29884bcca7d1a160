import os

import numpy as np
import pytest
import torch

import torchdmd
from torchdmd import DMDLayer, LowRankDMD
from torchdmd.solvers import Nuclear


@pytest.fixture
def saved(tmp_path):
    model = LowRankDMD(np.int64(3), np.float32(0.5), dt=np.float64(0.1), center=True)
    model.fit(torch.randn(40, 3000, dtype=torch.complex64))
    torchdmd.save(model, tmp_path / "model.pt")
    return model, tmp_path / "model.pt"


def test_round_trip(saved):
    model, path = saved
    loaded = torchdmd.load(path)
    assert repr(loaded) == repr(model)
    assert all(torch.equal(v, loaded.state_dict()[k]) for k, v in model.state_dict().items())
    assert path.stat().st_size < 3 * model.R.nbytes


def test_layers_solver_objects_and_unfitted_models(tmp_path):
    layer, history = DMDLayer(3, 2, momentum=None), torch.randn(4, 9, 3)
    layer(history, 1)
    torchdmd.save(layer, tmp_path / "layer.pt")
    assert torch.equal(
        torchdmd.load(tmp_path / "layer.pt").eval()(history, 2), layer.eval()(history, 2)
    )
    solver = Nuclear(np.float64(2), tolerance=1e-3)
    torchdmd.save(LowRankDMD(method=solver), tmp_path / "new.pt")
    assert torchdmd.load(tmp_path / "new.pt").method == solver


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    model, path = saved
    before = path.read_bytes()

    def full_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        torchdmd.save(model, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-300], lambda b: b[:9000] + b"\xff" * 4 + b[9004:]]
)
def test_damaged_bytes(saved, damage):
    saved[1].write_bytes(damage(saved[1].read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        torchdmd.load(saved[1])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c.update(format_version=99), "newer"),
        (lambda c: c.pop("format"), "not a torchdmd model"),
        (lambda c: c["state"].pop("L"), "damaged"),
        (lambda c: c["state"].update(S=torch.eye(7)), "do not match"),
        (lambda c: c["state"]["S"].fill_(torch.nan), "NaN"),
        (lambda c: c["model"].update({"class": "Path"}), "damaged"),
    ],
)
def test_wrong_content(saved, edit, message):
    content = torch.load(saved[1])
    edit(content)
    torch.save(content, saved[1])
    with pytest.raises(ValueError, match=message):
        torchdmd.load(saved[1])


def test_no_file_runs_code(tmp_path):
    class Code:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format": "torchdmd", "model": Code()}, tmp_path / "code.pt")
    np.save(tmp_path / "code.npy", np.array([Code()]), allow_pickle=True)
    np.savez(tmp_path / "code.npz", u=np.array([Code()]))
    for opener, suffix in (
        (torchdmd.load, "pt"),
        *((torchdmd.read, s) for s in ("pt", "npy", "npz")),
    ):
        with pytest.raises(ValueError, match=f"code.{suffix}"):
            opener(tmp_path / f"code.{suffix}")
    assert not (tmp_path / "ran").exists()
