"""Meshes, OpenFOAM cases, PIV frames, images and video."""

import json
import sys

import h5py
import meshio
import numpy as np
import pytest
import pyvista
import tifffile
from PIL import Image

import torchdmd
from tests.helpers import relative
from tests.io import writers
from tests.io.writers import COUNT, DT, TIMES
from torchdmd.io import series

POINTS = np.array([(x, y, 0.0) for y in (4.0, 2.0, 0.0) for x in (0.0, 1.0, 2.0, 3.0)])
FLOW = np.array([writers.velocity(POINTS, t)[:, :2] + 2 for t in TIMES])
ON_GRID = FLOW.reshape(COUNT, 3, 4, 2)[:, ::-1]


def whole(recording):
    return recording.layout.restore(np.concatenate([rows[:] for rows in recording.trajectories]))


@pytest.mark.parametrize("binary", [False, True])
def test_an_openfoam_case(tmp_path, binary):
    values = writers.foam_case(tmp_path, binary)
    recording = torchdmd.read(tmp_path, var="U")
    np.testing.assert_allclose(whole(recording), values)
    np.testing.assert_allclose(recording.layout.mesh.points[:, 0], np.arange(5) + 0.5)
    assert recording.dt == DT
    assert torchdmd.read(tmp_path, var="U,p").layout.components == ["U_x", "U_y", "U_z", "p"]
    with pytest.raises(ValueError, match="--var: 'U', 'p'"):
        torchdmd.read(tmp_path)
    (tmp_path / "0.1/U").write_bytes((tmp_path / "0.1/U").read_bytes()[:-90])
    with pytest.raises(ValueError, match="cut short"):
        torchdmd.read(tmp_path, var="U")


@pytest.mark.parametrize(("suffix", "on_cells"), [(".vtu", False), (".vtk", True)])
def test_a_series_of_vtk_files(tmp_path, suffix, on_cells):
    values = writers.mesh_series(tmp_path / "run", suffix, on_cells=on_cells)
    (tmp_path / "run/README").write_text("A wave.")
    files = [{"name": f"run/flow_{i}{suffix}", "time": t} for i, t in enumerate(TIMES)]
    (tmp_path / "flow.vtk.series").write_text(json.dumps({"files": files}))
    for name, dt in (("run", 1), ("run/flow*", 1), ("flow.pvd", DT), ("flow.vtk.series", DT)):
        for flag in (False, True):
            recording = torchdmd.read(tmp_path / name, var="U", snapshot_files=flag)
            np.testing.assert_allclose(whole(recording), values)
            assert recording.dt == dt
    with pytest.raises(ValueError, match=r"--var: (?!.*cellID)"):
        torchdmd.read(tmp_path / "run")


def test_xdmf_with_a_shared_mesh_and_with_a_grid_for_each_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", np.array([[0, 1, 4], [1, 5, 4]]))])
        for t, values in zip(TIMES, FLOW, strict=True):
            writer.write_data(t, point_data={"u": values})
    with h5py.File("b.h5", "w") as file:
        file.update({f"p{i}": values[:, 0].reshape(1, 3, 4) for i, values in enumerate(FLOW)})
    item = '<DataItem Dimensions="{}" Format="{}" NumberType="Float" Precision="8">{}</DataItem>'
    grids = "".join(
        f'<Grid GridType="Uniform"><Time Value="{t}"/>'
        '<Topology TopologyType="3DCoRectMesh" Dimensions="1 3 4"/>'
        f'<Geometry GeometryType="ORIGIN_DXDYDZ">{item.format(3, "XML", "0 0 0")}'
        f'{item.format(3, "XML", "1 1 1")}</Geometry><Attribute Name="p" Center="Node">'
        f"{item.format('1 3 4', 'HDF', f'b.h5:/p{i}')}</Attribute></Grid>"
        for i, t in enumerate(TIMES)
    )
    collection = f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
    (tmp_path / "b.xmf").write_text(f'<Xdmf Version="2.0"><Domain>{collection}</Domain></Xdmf>')
    monkeypatch.chdir("/")
    for name, expected in (("a.xdmf", FLOW), ("b.xmf", FLOW[..., 0])):
        recording = torchdmd.read(tmp_path / name)
        np.testing.assert_allclose(whole(recording), expected)
        assert recording.dt == pytest.approx(DT)


def lines(*columns, mark=", "):
    return "\n".join(mark.join(f"{value:.9g}" for value in row) for row in np.column_stack(columns))


XY, ONES = POINTS[:, :2], np.ones(12)
PIV = {
    "insight.vec": lambda uv, ok: (
        'TITLE="C:\\run zone 1" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", '
        '"CHC", DATASETAUXDATA Application="PIV" DATASETAUXDATA LengthUnit="mm" '
        f"ZONE I=4, J=3, F=POINT\n{lines(XY, uv, 2 * ok - 1)}"
    ),
    "tecplot.dat": lambda uv, ok: (
        'TITLE = "B1"\nVARIABLES = "x"\n"y"\n"Vx"\n"Vy"\n"vorticity"\n"isValid"\n'
        f'ZONE T="Frame 0"\n I=4, J=3, K=1, DATAPACKING=BLOCK\n'
        f"{lines(np.c_[XY, uv, ONES, ok].T, mark=' ')}"
    ),
    "davis.txt": lambda uv, ok: (
        '#DaVis 8.1.6 2D-vector 16 4 3 "position" "mm" "position" "mm" '
        f'"velocity" "m/s"\n{lines(XY, uv * ok[:, None], mark=chr(9)).replace(".", ",")}'
    ),
    "davis.csv": lambda uv, ok: (
        "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s]\n"
        + lines(XY, np.where(ok[:, None], uv, np.nan), mark=";")
    ),
    "openpiv.txt": lambda uv, ok: (
        f"# x\ty\tu\tv\tflags\tmask\n{lines(XY, uv, 1 - ok, 0 * ok, mark=chr(9))}"
    ),
    "bare.txt": lambda uv, ok: lines(XY, uv, 1.5 * ONES, 1 - ok, mark=" "),
}


@pytest.mark.parametrize("name", PIV)
def test_piv_frames(tmp_path, name):
    for index, values in enumerate(FLOW):
        valid = 1.0 * ((np.arange(12) != 0) & ((np.arange(12) != 5) | (index != 6)))
        (tmp_path / f"{index}{name}").write_text(PIV[name](values, valid))
    recording, expected = torchdmd.read(tmp_path), np.delete(ON_GRID, 6, 0)
    expected[:, 2, 0] = np.nan
    assert [rows.shape for rows in recording.trajectories] == [(6, 22), (5, 22)]
    np.testing.assert_allclose(whole(recording), expected, 1e-7)


def test_vectors_that_are_missing_in_every_frame_are_filled_with_a_note(tmp_path):
    for index, values in enumerate(FLOW):
        valid = 1.0 * (np.arange(12) != index)
        (tmp_path / f"{index}.vec").write_text(PIV["insight.vec"](values, valid))
    recording = torchdmd.read(tmp_path)
    assert "24 of 288 values" in " ".join(recording.notes)
    assert 0 < relative(whole(recording), ON_GRID) < 0.02


def test_tecplot_zones_are_times_and_may_share_their_points(tmp_path):
    zones = [f"ZONE I=4 J=3 F=POINT SOLUTIONTIME=0\n{lines(XY, FLOW[0])}"]
    zones += [
        f"ZONE I=4 J=3 F=POINT SOLUTIONTIME={t} VARSHARELIST=([1-2]=1)\n{lines(values)}"
        for t, values in zip(TIMES[1:], FLOW[1:], strict=True)
    ]
    (tmp_path / "a.dat").write_text("VARIABLES = X, Y, U, V\n" + "\n".join(zones))
    recording = torchdmd.read(tmp_path / "a.dat")
    np.testing.assert_allclose(whole(recording), ON_GRID, 1e-7)
    assert recording.dt == DT


def test_paraview_tables_in_the_order_of_their_times(tmp_path):
    for index, (t, values) in enumerate(zip(TIMES, FLOW, strict=True)):
        header = (
            '"TimeStep","Time","U:0","U:1","p","vtkValidPointMask","Points:0","Points:1","Points:2"'
        )
        body = lines(index * ONES, t * ONES, values, ONES, ONES, POINTS, mark=",")
        (tmp_path / f"slice_{(5 * index) % 12}.csv").write_text(f"{header}\n{body}")
    recording = torchdmd.read(tmp_path, var="U")
    np.testing.assert_allclose(whole(recording), FLOW, 1e-7)
    np.testing.assert_allclose(recording.layout.mesh.points, POINTS)
    assert (recording.dt, torchdmd.read(tmp_path).layout.shape) == (DT, (12, 3))


def test_stacks_frames_and_video(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_IN_MEMORY", 20_000)
    frames, timed = writers.frames(), {"axes": "TYX", "finterval": DT}
    tifffile.imwrite(tmp_path / "imagej.tif", frames, imagej=True, metadata=timed)
    tifffile.imwrite(tmp_path / "colour.tif", np.stack([frames] * 3, -1), photometric="rgb")
    (tmp_path / "png").mkdir()
    for index, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / "pages.tif", frame, append=True)
        Image.fromarray(frame).save(tmp_path / f"png/{index}.png")
    writers.video(tmp_path / "a.mp4", frames)
    steps = {"imagej.tif": DT, "colour.tif": 1, "pages.tif": 1, "png": 1, "a.mp4": DT}
    for name, dt in steps.items():
        recording = torchdmd.read(tmp_path / name)
        assert relative(whole(recording), frames) < (0.01 if name == "a.mp4" else 1e-6)
        assert recording.dt == dt
    assert torchdmd.read(tmp_path / "a.mp4", var="r,g,b").layout.shape == (32, 48, 3)


def test_modes_and_forecasts_go_back_onto_the_mesh(tmp_path, cli):
    values = writers.mesh_series(tmp_path / "run", count=30, on_cells=True)
    printed = cli("fit", tmp_path / "flow.pvd", "--var", "U,p", "--vtk", "--out", tmp_path / "out")
    assert "variables differ in spread" in printed
    modes = pyvista.read(tmp_path / "out/modes.vtu")
    assert modes.cell_data["U mode 1 real"].shape == (writers.annulus().n_cells, 3)
    flags = ["--from", tmp_path / "flow.pvd", "--steps", 3, "--out", tmp_path / "next.pvd"]
    cli("forecast", tmp_path / "out/model.pt", *flags)
    reader = pyvista.PVDReader(tmp_path / "next.pvd")
    np.testing.assert_allclose(reader.time_values, [1.5, 1.55, 1.6])
    assert relative(reader.read()[0].cell_data["U"], values[10]) < 1e-5


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        (
            "a.vtk",
            b"# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\nPOINTS 99999999999 float\n",
            "memory",
        ),
        (
            "a.vti",
            b'<VTKFile type="ImageData"><ImageData WholeExtent="0 99999 0 99999 0 99">',
            "memory",
        ),
        ("a.vtu", b'<VTKFile type="UnstructuredGrid"><Unstruc', "damaged"),
        ("a.pvd", b'<VTKFile><DataSet timestep="0" file="gone.vtu"/></VTKFile>', "gone.vtu"),
        ("a.vec", b"VARIABLES=X,Y,U,V ZONE I=999999999, J=999999999\n1 2 3 4\n", "cut short"),
        ("a.pgm", b"P5\n999999 999999\n255\n", "damaged|memory"),
        ("a.mp4", b"no video", "damaged"),
        ("a.tif", b"II*\0\xff\xff\xff\x7f", "damaged"),
    ],
)
def test_damaged_headers_end_in_a_message(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=reason):
        torchdmd.read(tmp_path / name)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, cli):
    writers.mesh_series(tmp_path / "run")
    monkeypatch.setitem(sys.modules, "pyvista", None)
    assert 'pip install ".[formats]"' in cli("fit", tmp_path / "run", "--out", tmp_path, status=2)


@pytest.mark.parametrize(
    ("header", "features"),
    [
        ("x,y,X Velocity,Y Velocity,U rms", ["X Velocity", "Y Velocity"]),
        ("x,a,b,c,d", list("abcd")),
    ],
)
def test_coordinates_and_statistics_are_no_features(tmp_path, header, features):
    for index, values in enumerate(FLOW):
        (tmp_path / f"{index}.csv").write_text(f"{header}\n{lines(XY, values, ONES)}")
    assert torchdmd.read(tmp_path, snapshot_files=True).layout.components == features
