import h5py
import netCDF4
import numpy as np
import pytest
import torch

from tests.helpers import distance, oracle, pairs_of, randn, relative, waves
from torchdmd import LowRankDMD
from torchdmd._support import memory
from torchdmd.linalg import snapshots, tsqr
from torchdmd.linalg.compress import compress
from torchdmd.linalg.plan import Plan
from torchdmd.stages.trajectories import from_trajectories


def route(data, **plan):
    return compress(from_trajectories(data, torch.device("cpu")), Plan(**plan)).basis.route


@pytest.mark.parametrize("center", [False, True])
def test_the_gram_route_is_taken_only_where_it_is_accurate(center):
    assert route(waves(40, 9000, noise=1e-2)[0] + 5, rank=4, center=center) == "gram"
    assert route(waves(40, 9000, noise=1e-7)[0], rank=4, center=center) == "qr"
    assert route(waves(40, 900)[0], rank=4, center=center) == "qr"


@pytest.mark.parametrize("ridge", [0.0, "auto"])
@pytest.mark.parametrize("weak", [1e-2, 1e-3, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize(("T", "n"), [(60, 10_000), (5, 3000), (30_000, 4), (3000, 12)])
def test_a_weak_mode_keeps_its_digits(T, n, weak, ridge):
    if T == 5 and ridge:
        T = 12  # Every fold needs enough pairs to find four eigenvalues.
    data, values = waves(T, n, decay=1.0, strengths=[1, weak])
    dmd = LowRankDMD(4, ridge).fit(data)
    assert distance(dmd.spectrum().eigenvalues, values) < max(1e-13 / weak, 1e-8)
    assert relative(dmd.R.T @ dmd.R, np.eye(4)) < 1e-8


@pytest.mark.parametrize("complex", [False, True])
def test_blocked_qr_is_backward_stable_whichever_steps_it_takes(complex):
    rng = np.random.default_rng(0)
    mix = np.geomspace(1, 1e-14, 8)[:, None] * randn(rng, 8, 8, complex=complex)
    blocks = torch.tensor(randn(rng, 7, 200, 8, complex=complex) @ mix)
    blocks[0], blocks[:3, :, 2], blocks[5] = 0, 0, 1e6 * blocks[5]
    triangle, steps = None, []
    for block in blocks:
        triangle, step = tsqr.absorb(triangle, block)
        steps.append(step._replace(reflections=None))
    assert [step.upper is not None for step in steps] == [
        False,
        False,
        True,
        False,
        True,
        False,
        True,
    ]
    small, parts = torch.eye(8, dtype=blocks.dtype), []
    for step, block in zip(steps[::-1], blocks.flip(0), strict=True):
        small, rows = tsqr.unfold(step, block, small)
        parts.insert(0, rows)
    Q = torch.cat(parts)
    assert relative(Q @ triangle, blocks.flatten(0, 1)) < 1e-14
    strong = Q @ torch.linalg.svd(triangle).U[:, :5]
    assert relative(strong.mH @ strong, np.eye(5)) < 1e-12


def test_a_tiny_training_error_keeps_its_digits():
    data, _ = waves(5000, 4, decay=1.0, noise=1e-10)
    x, y = data[:-1], data[1:]
    expected = np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0]) ** 2
    assert float(LowRankDMD(4).fit(data).squared_error) / expected == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("deficient", [False, True])
@pytest.mark.parametrize("complex", [False, True])
def test_blocks_may_end_anywhere(monkeypatch, complex, deficient):
    monkeypatch.setattr(snapshots, "_BLOCK_ELEMENTS", 200)
    rng = np.random.default_rng(0)
    data = [randn(rng, T, 4, complex=complex) for T in (2, 26, 25, 3, 131, 2, 50)]
    data = [t[:, [0, 1, 2, 2]] for t in data] if deficient else data
    assert relative(LowRankDMD(2, 0).fit(data).matrix(), oracle(*pairs_of(data), 2)) < 1e-10


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("shape", [(20, 9001), (3000, 6), (3, 30, 5)])
@pytest.mark.parametrize("kind", ["memmap", "hdf5", "netcdf"])
def test_sources_on_disk_give_the_same_model(tmp_path, kind, shape, noise):
    data = waves(np.prod(shape[:-1]), shape[-1], decay=1.0, noise=noise)[0].reshape(shape)
    if kind == "memmap":
        np.save(tmp_path / "data.npy", data)
        source = np.load(tmp_path / "data.npy", mmap_mode="r")
    elif kind == "hdf5":
        source = h5py.File(tmp_path / "data.h5", "w").create_dataset("u", data=data)
    else:
        file = netCDF4.Dataset(tmp_path / "data.nc", "w")
        dims = [file.createDimension(f"d{i}", size) for i, size in enumerate(shape)]
        source = file.createVariable("u", "f8", dims)
        source[:] = data
    ours, theirs = (LowRankDMD(4, "auto", center=True).fit(each) for each in (source, data))
    x0 = data.reshape(-1, shape[-1])[0]
    assert relative(ours(x0, 5), theirs(x0, 5)) < 1e-9


@pytest.mark.parametrize("noise", [0.0, 0.5, 1e-3])
@pytest.mark.parametrize(("T", "n"), [(60, 9000), (20_000, 8)])
def test_single_precision_keeps_four_digits(T, n, noise):
    data = waves(T, n, decay=1.0, noise=noise)[0].astype(np.float32)
    single, double = (LowRankDMD(4, precision=p).fit(data) for p in ("single", "double"))
    assert distance(single.spectrum().eigenvalues, double.spectrum().eigenvalues) < 1e-4


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketch_finds_the_dynamics_and_reports_its_true_error(dtype):
    data, values = waves(300, 300, decay=1.0, noise=1e-3)
    data = data * np.exp(1j * np.arange(300)) if dtype is complex else data
    dmd = LowRankDMD(4, sketch=12).fit(data)
    assert distance(dmd.spectrum().eigenvalues, values) < 1e-5
    error = np.linalg.norm(dmd(data[:-1])[:, 0].numpy() - data[1:]) ** 2
    assert float(dmd.squared_error) == pytest.approx(error, rel=1e-6)


def test_work_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 1e9)
    with pytest.raises(ValueError, match=r"over the limit of 0\.8 GB"):
        LowRankDMD().fit(torch.ones(1, 1).expand(50_000, 50_000))
