"""What solvers and benchmarks write. Each holds the wave sin(3x + 2y − k / 2) at snapshot k."""

import h5py
import numpy as np
import pytest
import pyvista
import xarray

import torchdmd

AT_THE_ORIGIN = np.sin(-1)  # at k = 2


@pytest.fixture
def cases(shared):
    if not (shared.parent / "cases/solvers").is_dir():
        pytest.skip("the solvers' files are absent")
    return shared.parent / "cases/solvers"


def wave(x, y, count=6):
    return np.sin(3 * x + 2 * y - np.arange(count).reshape(-1, *[1] * np.ndim(x)) / 2)


def states(recording, run=0):
    return recording.layout.restore(recording.trajectories[run][:, :])


@pytest.mark.parametrize(
    ("name", "var", "runs", "shape", "dt"),
    [
        ("su2_csv", "Pressure", 1, (6, 30, 1), 1),
        ("well_layout.hdf5", "t0_fields/pressure,t1_fields/velocity", 3, (12, 8, 6, 3), 0.25),
        ("pdebench_1d.hdf5", None, 3, (12, 8), 0.01),
        ("pdebench_2d.hdf5", "Vx,density", 3, (12, 8, 6, 2), 0.05),
        ("pdebench_groups.h5", "*/data", 3, (12, 8, 6, 1), 0.05),
        ("other_time_name.nc", None, 1, (12, 30), 0.25),
        ("one_step_each", None, 1, (6, 5, 6), 1),
        ("plate.exo", "heat", 1, (12, 30), 0.1),
        ("ugrid.nc", None, 1, (12, 30), 10),
        ("ensight/plate.case", None, 1, (4, 30), 0.5),
        ("nek/box.nek5000", "Pressure", 1, (6, 64), 0.01),
        ("fenics_checkpoint/u.xdmf", None, 1, (6, 30), 0.5),
    ],
)
def test_look_alikes_of_real_files(cases, name, var, runs, shape, dt):
    recording = torchdmd.read(cases / name, var=var)
    values, mesh = states(recording), recording.layout.mesh
    assert (len(recording.trajectories), values.shape) == (runs, shape)
    assert (values[2].flat[0], recording.dt) == pytest.approx((AT_THE_ORIGIN, dt), rel=1e-4)
    if mesh is not None:
        assert np.allclose(values.squeeze(), wave(*mesh.points.T[:2], len(values)), atol=1e-4)


def test_joined_vectors_and_a_mesh_that_moves(cases):
    sums = states(torchdmd.read(cases / "joined_vector/u.xdmf"))[0].sum(0)
    assert sums == pytest.approx([12.38463, 24.76926, 0])
    moving = torchdmd.read(cases / "moving_foam", var="p")
    assert "moves" in " ".join(moving.notes)
    with pytest.raises(ValueError, match="mesh moves"):
        moving.mesh_graph(on_cells=True)


@pytest.mark.parametrize(
    ("name", "start", "cause"),
    [
        ("a.slf", b"\0\0\0P" + b" " * 72 + b"SERAFIN \0\0\0P", "SELAFIN"),
        ("a.dfsu", b"DHI_DFS_\0\1", "MIKE"),
        ("a0.f00001", b"#std 4 4 4 1\0", "Nek5000"),
        ("a.geo", b"C Binary\0", "EnSight"),
        ("a.bin", bytes(range(256)), "known binary format"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, start, cause, tmp_path):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(ValueError, match=cause):
        torchdmd.read(tmp_path / name)


def test_ugrid_with_mixed_faces_and_times_as_text(tmp_path):
    y, x = np.indices((4, 5)).reshape(2, -1) / 4
    firsts = [5 * row + column for row in range(3) for column in range(4)]
    faces = [[n, n + 1, n + 6, n + 5] for n in firsts[1:]] + [[0, 1, 6, -9], [0, 6, 5, -9]]
    topology = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
    xarray.Dataset(
        {
            "topology": ((), 0, topology),
            "faces": (("face", "corner"), faces, {"_FillValue": -9, "cf_role": "connectivity"}),
            "Times": ("Time", [f"2021-03-01_{3 * k:02}:00:00".encode() for k in range(6)]),
            "level": (("Time", "node"), wave(x, y), {"mesh": "topology", "location": "node"}),
        },
        {"x": ("node", x), "y": ("node", y)},
    ).to_netcdf(tmp_path / "a.nc")
    recording = torchdmd.read(tmp_path / "a.nc")
    assert (recording.dt, recording.unit) == (3, "hour")
    assert recording.mesh_graph(on_cells=False).sizes.sum() == pytest.approx(0.75)
    torchdmd.write(tmp_path / "a.vtu", states(recording)[:1], like=recording)
    assert pyvista.read(tmp_path / "a.vtu").n_cells == 13


def test_an_instrument_has_its_own_times(tmp_path):
    minutes = (30 * np.arange(6)[:, None] + [0, 2]).ravel()
    height = np.stack([wave(0, 0), np.full(6, np.nan)], 1).ravel()
    time = ("time", minutes, {"units": "minutes since 2020-01-01"})
    xarray.Dataset({"height": ("time", height)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    recording = torchdmd.read(tmp_path / "a.nc")
    assert recording.dt == 30
    assert np.allclose(states(recording).ravel(), wave(0, 0))


def test_numbered_groups_are_runs_only_with_a_clock(tmp_path):
    values = wave(*np.indices((5, 7)))
    for name, clocks in (("a.h5", 3), ("b.h5", 0)):
        with h5py.File(tmp_path / name, "w") as file:
            file.update({f"{run:04}/data": (1 + run) * values for run in range(3)})
            file.update({f"{run:04}/grid/t": np.arange(6) / 20 for run in range(clocks)})
    with pytest.raises(ValueError, match="--var"):
        torchdmd.read(tmp_path / "b.h5")
    assert np.allclose(states(torchdmd.read(tmp_path / "a.h5"), 2), 3 * values)
    assert np.allclose(states(torchdmd.read(tmp_path / "a.h5", var="0001/data")), 2 * values)


@pytest.mark.parametrize("on_cells", [False, True])
def test_the_names_of_boundaries_become_kinds(on_cells, tmp_path):
    box = pyvista.ImageData(dimensions=(6, 5, 2)).cast_to_unstructured_grid()
    patches = {
        "inlet": box.slice("x", origin=(1e-9, 0, 0)),
        "walls": box.slice("y", origin=(0, 1e-9, 0)),
        "frontAndBack": pyvista.PolyData(box.points),
    }
    points = box.cell_centers().points if on_cells else box.points
    for k, values in enumerate(wave(*points.T[:2])):
        (box.cell_data if on_cells else box.point_data)["p"] = values
        blocks = {"internal": box, "boundary": pyvista.MultiBlock(patches)}
        pyvista.MultiBlock(blocks).save(tmp_path / f"a{k}.vtm")
    expected = np.select([points[:, 0] < 1, points[:, 1] < 1], ["inlet", "walls"], "inside")
    assert (torchdmd.read(tmp_path / "a*.vtm").layout.mesh.kinds == expected).all()
