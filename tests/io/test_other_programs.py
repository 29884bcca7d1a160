"""Layouts of solvers, loggers and cameras, each holding the same known waves."""

import subprocess

import h5py
import imageio_ffmpeg
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image

import torchdmd
from tests.helpers import python
from tests.io.test_instruments import LVM, WAVES, A, B, T, rows
from tests.io.writers import annulus

BOTH, COUNT = WAVES[:, :2], np.arange(60)
DAYS = np.datetime64("2023-12-01") + COUNT
PARTS = np.array([str(day).split("-") for day in DAYS], int).T
SIGLENT = ["Record Length,Analog:60", "Sample Interval,CH1:0.05 CH2:0.05", "Vertical Units,CH1:V"]
TABLES = {  # text, names, dt
    "fluent": (
        '"a-rfile"\n"Time Step" "a etc.."\n("Time Step" "flow-time" "a" "b c")\n'
        + rows("{} {:.2f} {} {}", COUNT, T, A, B),
        ["a", "b c"],
        0.05,
    ),
    "star-ccm+": (
        '"Physical Time (s)","a","b"\n' + rows("{:.2f},{},{}", T, A, B),
        ["a", "b"],
        0.05,
    ),
    "comsol": (
        "% Model:  a.mph\n% Time (s)    u (m), Point: 1 u (m), Point: 2\n"
        + rows("{:.2f}   {}   {}", T, A, B),
        ["u (m), Point: 1", "u (m), Point: 2"],
        0.05,
    ),
    "start and increment": (
        "CH1,CH2,Start,Increment,\nVolt,Volt,-1.5e+00,5e-02\n" + rows("{},{},", A, B),
        ["CH1", "CH2"],
        0.05,
    ),
    "stated step": (
        "CH1,CH2,t0 = -1.5e0,tInc = 5e-2\n" + rows("{},{}", A, B),
        ["CH1", "CH2"],
        0.05,
    ),
    "siglent": (
        "\n".join([*SIGLENT, "Source,CH1,CH2", "Second,Volt,Volt\n"])
        + rows("{:.2f},{},{}", T - 1, A, B),
        ["CH1", "CH2"],
        0.05,
    ),
    "siglent, beside": (
        rows(
            "{},,{}",
            [*SIGLENT, *[","] * 59],
            ["Source,CH1,CH2", "Second,Volt,Volt", *rows("{:.2f},{},{}", T, A, B).split()],
        ),
        ["CH1", "CH2"],
        0.05,
    ),
    "extremes beside the samples": (
        "Model,MSO\nSample Interval,0.05\nTIME,CH1,CH1 Peak Detect,CH2\n"
        + rows("{:.2f},{},{},{}", T, A, (-1) ** COUNT, B),
        ["CH1", "CH2"],
        0.05,
    ),
    "an empty channel": (
        LVM.format(mark=".", columns="Multi")
        + "Channels\t3\nDelta_X\t1\t\t0.05\t\t0.05\n***End_of_Header***\n"
        + "X_Value\tidle\tX_Value\ta\tX_Value\tb\tComment\n"
        + rows("\t\t{0:.2f}\t{1}\t{0:.2f}\t{2}", T, A, B),
        ["a", "b"],
        0.05,
    ),
    "year, month, day": (rows("{} {} {} {} {}", *PARTS, A, B), None, 1),
    "day, month, year, hour": (rows("{} {} {} 12 {} {}", *PARTS[::-1], A, B), None, 1),
    "a summary below": (
        "time,a,b\n" + rows("{:.2f},{},{}", T, A, B) + "\nstat,a,b\nmin,-1,-1\nmax,1,1\n",
        ["a", "b"],
        0.05,
    ),
    "a buoy with an idle sensor": (
        "#YY MM DD hh mm a TIDE b\n#yr mo dy hr mn m/s ft m\n"
        + rows("{} {} {} 00 50 {} MM {}", *PARTS[:, ::-1], A[::-1], B[::-1]),
        ["a", "b"],
        1,
    ),
}


@pytest.fixture
def from_text(tmp_path):
    def read(text, **options):
        (tmp_path / "a.txt").write_text(text)
        return torchdmd.read(tmp_path / "a.txt", **options)

    return read


@pytest.mark.parametrize("name", TABLES)
def test_tables(from_text, name):
    text, names, dt = TABLES[name]
    recording = from_text(text)
    np.testing.assert_allclose(recording.trajectories[0], BOTH)
    assert (recording.layout.feature_names, recording.dt) == (names, pytest.approx(dt))
    assert recording.notes[-1].startswith("Time: ")
    assert "Features: 2 " in recording.notes[-1]
    assert not any("--drop" in note or "--missing" in note for note in recording.notes)


def test_interleaved_extremes(from_text):
    samples = np.column_stack([A - 0.1, A + 0.1]).ravel()
    head = "Point Format,ENV\nSample Interval,0.025\nTIME,CH1\n"
    recording = from_text(head + rows("{:.3f},{}", 0.025 * np.arange(120), samples))
    np.testing.assert_allclose(recording.trajectories[0], samples.reshape(60, 2))
    assert recording.dt == pytest.approx(0.05)


@pytest.mark.parametrize("mark", ["***", "MM", "#####", "-200"])
def test_marks_of_missing_values(from_text, mark):
    text = "t,a,b\n" + rows("{:.2f},{},{}", T, A, np.where(COUNT % 25 == 20, mark, B))
    if mark == "-200":
        assert any("--missing=-200" in note for note in from_text(text).notes)
    recording = from_text(text, missing=-200)
    np.testing.assert_allclose(np.vstack(recording.trajectories), BOTH[COUNT % 25 != 20])
    assert "Missing: 2 values" in recording.notes[-1]


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (7 + COUNT, "a counter"),
        (1.7e9 + COUNT**1.1, "a clock"),
        (COUNT % 24, "a part of a date"),
        (20240101 + COUNT // 3, "a date"),
        (0.25 * (COUNT // 6), "a coordinate"),
    ],
)
def test_a_column_that_is_no_measurement_is_named_with_its_flag(from_text, column, kind):
    text = "a,odd,b\n" + rows("{},{},{}", A, column, B)
    assert any(kind in note and "--drop 'odd'" in note for note in from_text(text).notes)
    recording = from_text(text, drop="odd")
    np.testing.assert_allclose(recording.trajectories[0], BOTH)
    assert recording.notes[-1].endswith("Left out: 'odd'.")


FIELD = np.random.default_rng(0).uniform(0, 1, (24, 6, 3)).round(6)
X, Y = np.arange(6) % 3, np.arange(6) // 3


def test_times_with_exponents_in_the_names_and_an_energy_called_k(tmp_path):
    for time, values in zip(T[1:], FIELD, strict=False):
        text = "Points:0,Points:1,i,p,T,k\n" + rows("{},{},{},{},{},{}", X, Y, X, *values.T)
        (tmp_path / f"table_{time:e}.csv").write_text(text)
    recording = torchdmd.read(tmp_path)
    np.testing.assert_allclose(recording.trajectories[0], FIELD.reshape(24, -1))
    assert recording.dt == pytest.approx(0.05)


@pytest.mark.parametrize("place", ["{0}", "{0} 1 {0}"])
@pytest.mark.parametrize("pattern", ["", "*/*.xy"])
def test_sampled_lines(tmp_path, place, pattern):
    for time, values in zip(T[1:], FIELD, strict=False):
        (folder := tmp_path / f"{time:g}").mkdir()
        (folder / "my_line_U.xy").write_text(rows(place + " {1} {2} {3}", COUNT[:6], *values.T))
    recording = torchdmd.read(tmp_path / pattern)
    np.testing.assert_allclose(recording.trajectories[0], FIELD.reshape(24, -1))
    assert (recording.layout.components, recording.dt) == (["U_x", "U_y", "U_z"], 0.05)


def test_a_column_for_each_time(from_text):
    head = "% x   y   " + "   ".join(f"T (K) @ t={time:g}" for time in T[:24]) + "\n"
    recording = from_text(head + rows(" ".join(["{}"] * 26), X, Y, *FIELD[..., 0]))
    np.testing.assert_allclose(recording.trajectories[0], FIELD[..., 0])
    assert recording.dt == pytest.approx(0.05)


FRAMES = np.random.default_rng(0).integers(0, 2**16, (10, 2, 16, 16)).astype(np.uint16)


@pytest.mark.parametrize("axes", ["ZCYX", "TCYX", "CTYX", "TYXS"])
def test_channels_of_a_stack_are_no_times(tmp_path, axes):
    stored = {"CTYX": FRAMES.swapaxes(0, 1), "TYXS": np.moveaxis(FRAMES, 1, -1)}.get(axes, FRAMES)
    options = {"planarconfig": "contig"} if "S" in axes else {}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stored, photometric="minisblack", metadata={"axes": axes}, **options)
    np.testing.assert_array_equal(torchdmd.read(path).trajectories[0], FRAMES.reshape(10, -1))


def test_a_compressed_stack(tmp_path):
    first, *rest = map(Image.fromarray, FRAMES[:, 0])
    first.save(tmp_path / "a.tif", compression="tiff_lzw", save_all=True, append_images=rest)
    read = torchdmd.read(tmp_path / "a.tif").trajectories[0]
    np.testing.assert_array_equal(read, FRAMES[:, 0].reshape(10, -1))


@pytest.mark.parametrize(("rate", "suffix"), [(1000, "mkv"), (2000, "mov")])
def test_fast_video_of_sixteen_bits(tmp_path, rate, suffix):
    path = tmp_path / f"a.{suffix}"
    flags = f"-f rawvideo -pix_fmt gray16le -s 16x16 -r {rate} -i - -c:v ffv1".split()
    command = [imageio_ffmpeg.get_ffmpeg_exe(), *flags, path]
    subprocess.run(command, input=FRAMES[:, 0].tobytes(), check=True, capture_output=True)
    recording = torchdmd.read(path)
    np.testing.assert_array_equal(recording.trajectories[0], FRAMES[:, 0].reshape(10, -1))
    assert recording.dt == pytest.approx(1 / rate)


@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [0, 100, 200]),
        ("i1", {"valid_range": np.int16([0, 250])}, [0, 100, 200]),
        ("u1", {"valid_range": np.int16([-5, 300])}, [0, 100, 200, 254]),
        ("u1", {"missing_value": np.int32(99940)}, [0, 100, 200, 254]),
        ("i2", {"missing_value": 1e20}, [0, 100, 200, 254]),
        ("i2", {"missing_value": "254"}, [0, 100, 200]),
    ],
)
def test_netcdf_attributes_of_another_type(tmp_path, kind, attributes, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 5), file.createDimension("x", 4)
        x, field = (
            file.createVariable("x", "i2", "x"),
            file.createVariable("v", kind, ("time", "x")),
        )
        x[:], field[:] = range(4), np.array([0, 100, 200, 254]).astype(kind)
        x.setncatts({"scale_factor": 0.5, "add_offset": 10.0}), field.setncatts(attributes)
    recording = torchdmd.read(tmp_path / "a.nc")
    assert recording.trajectories[0][0].tolist() == expected
    assert recording.layout.coords["x"].tolist() == [10, 10.5, 11, 11.5]


GRIB = """
import sys, eccodes, numpy as np, torchdmd
values = np.random.default_rng(0).uniform(250, 300, (8, 496))
clocks = {"dates": lambda k: (1 + k // 4, k % 4 * 6, 0), "steps": lambda k: (1, 0, 6 * k)}
clocks["both"] = lambda k: (1 + k // 4, 0, k % 4 * 6)
def write(file, k, clock):
    day, hour, step = clock(k)
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {"dataDate": 20240100 + day, "dataTime": 100 * hour, "step": step, "bitsPerValue": 24}
    eccodes.codes_set_key_vals(message, keys)
    eccodes.codes_set_values(message, values[k])
    eccodes.codes_write(message, file)
for name, clock in clocks.items():
    for k in range(8):
        for path in (f"{name}.grib", f"{name}_{k}.grb2"):
            with open(path, "ab") as file:
                write(file, k, clock)
for path in [*(f"{name}.grib" for name in clocks), "steps_*.grb2"]:
    recording = torchdmd.read(path)
    np.testing.assert_allclose(recording.trajectories[0], values, 1e-5)
    assert (recording.dt, recording.unit, recording.layout.shape) == (6, "hour", (31, 16)), path
"""


@pytest.mark.slow
def test_grib_by_analyses_by_steps_by_both_and_by_files(tmp_path):
    """In a process of its own, which must also end cleanly with ecCodes beside torch."""
    finished = python("-c", GRIB, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert not list(tmp_path.glob("*.idx"))


def test_vtkhdf_with_times(tmp_path):
    with h5py.File(tmp_path / "a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=(2, 0), Type=np.bytes_("ImageData"), Origin=(0.0, 0, 0))
        root.attrs.update(WholeExtent=(0, 2, 0, 1, 0, 2), Spacing=(1.0, 1, 1))
        root.attrs["Direction"] = np.eye(3).ravel()
        root["PointData/p"], root["Steps/Values"] = FIELD.reshape(24, 3, 2, 3), T[:24]
        root["Steps/PointDataOffsets/p"] = np.arange(24)
        root["Steps"].attrs["NSteps"] = 24
    recording = torchdmd.read(tmp_path / "a.vtkhdf")
    np.testing.assert_allclose(recording.trajectories[0], FIELD.reshape(24, -1))
    assert recording.dt == pytest.approx(0.05)


def test_the_work_on_a_table_grows_as_its_columns(from_text):
    """Counted in lines of Python that run, which no load on the machine changes."""
    import sys

    def lines(width):
        text = ",".join(f"c{i}" for i in range(width)) + "\n"
        text += rows(",".join(["{}"] * width), *np.tile(BOTH[:5].T, (width // 2, 1)))
        count, before = [0], sys.gettrace()

        def trace(*_):
            count[0] += 1
            return trace

        sys.settrace(trace)
        try:
            from_text(text)
        finally:
            sys.settrace(before)
        return count[0]

    from_text("a\n1\n2\n")
    assert lines(800) < 4.4 * lines(200)


def test_a_mesh_that_moves_gets_a_note(tmp_path):
    sets = []
    for step in range(3):
        grid = annulus().translate((0.1 * step, 0, 0))
        grid.point_data["p"] = np.sin(step + np.arange(grid.n_points))
        grid.save(tmp_path / f"{step}.vtu")
        sets.append(f'<DataSet timestep="{step}" file="{step}.vtu"/>')
    (tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{''.join(sets)}</Collection></VTKFile>")
    assert "Their points differ" in " ".join(torchdmd.read(tmp_path / "a.pvd").notes)


def test_xdmf_whose_arrays_are_gone_is_an_error(tmp_path):
    item = '<DataItem Format="HDF" Dimensions="{}">gone.h5:/{}</DataItem>'
    origin = '<DataItem Format="XML" Dimensions="2">{0} {0}</DataItem>'
    grid = (
        '<Grid><Time Value="{}"/><Topology TopologyType="2DCoRectMesh" Dimensions="3 4"/>'
        f'<Geometry GeometryType="ORIGIN_DXDY">{origin.format(0)}{origin.format(1)}</Geometry>'
        f'<Attribute Name="p" Center="Node">{item.format("3 4", "p")}</Attribute></Grid>'
    )
    (tmp_path / "a.xmf").write_text(
        '<Xdmf Version="2.0"><Domain><Grid GridType="Collection" CollectionType="Temporal">'
        f"{grid.format(0)}{grid.format(1)}</Grid></Domain></Xdmf>"
    )
    with pytest.raises(ValueError, match=r"'gone\.h5', which is missing"):
        torchdmd.read(tmp_path / "a.xmf")
    h5py.File(tmp_path / "gone.h5", "w").close()
    with pytest.raises(ValueError, match="names the array '/p'"):
        torchdmd.read(tmp_path / "a.xmf")
