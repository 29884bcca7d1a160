"""Video, sound and Zarr stores."""

import subprocess
from fractions import Fraction

import av
import imageio_ffmpeg
import numpy as np
import pytest
import xarray
from scipy.io import wavfile

import torchdmd
from tests.helpers import relative
from tests.io import writers

FRAMES = np.random.default_rng(0).integers(0, 255, (30, 16, 24), np.uint8)


def video(path, rate, kept=range(30)):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", rate)
        stream.width, stream.height, stream.pix_fmt = 24, 16, "gray"
        for number in kept:
            frame = av.VideoFrame.from_ndarray(FRAMES[number], "gray")
            frame.pts, frame.time_base = number, 1 / Fraction(rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return torchdmd.read(path)


@pytest.mark.parametrize("rate", [Fraction(1, 60), Fraction(30000, 1001), 240])
@pytest.mark.parametrize("suffix", ["mkv", "avi"])
def test_the_rate_of_a_video_is_exact(tmp_path, rate, suffix):
    recording = video(tmp_path / f"a.{suffix}", rate)
    assert recording.dt == pytest.approx(float(1 / rate), rel=1e-6)
    np.testing.assert_allclose(recording.trajectories[0], FRAMES.reshape(30, -1), atol=1e-3)


def test_dropped_frames_are_gaps_and_not_copies(tmp_path):
    recording = video(tmp_path / "a.mkv", 25, [*range(12), *range(15, 30)])
    assert recording.dt == pytest.approx(0.04)
    assert [len(run) for run in recording.trajectories] == [12, 15]
    assert "3 frame(s) were dropped" in " ".join(recording.notes)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32])
def test_sound(tmp_path, dtype):
    waves = 0.5 * np.sin(np.arange(400)[:, None] * [0.1, 0.23])
    stored = {np.uint8: 128 + 128 * waves, np.int16: 32768 * waves, np.float32: waves}[dtype]
    wavfile.write(tmp_path / "a.wav", 8000, stored.astype(dtype))
    recording = torchdmd.read(tmp_path / "a.wav")
    assert recording.dt == pytest.approx(1 / 8000)
    np.testing.assert_allclose(recording.trajectories[0], waves, atol=0.01)


def test_edf_is_refused_by_name(tmp_path):
    (tmp_path / "a.edf").write_bytes(b"0       " + b" " * 300 + bytes(100))
    with pytest.raises(ValueError, match="EDF and BDF recordings are not read"):
        torchdmd.read(tmp_path / "a.edf")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_reads_as_its_netcdf_would(tmp_path, version):
    values = FRAMES.astype(float).transpose(1, 0, 2)
    values[0, :, 0] = np.nan
    times = np.datetime64("2021-01-01", "ns") + np.arange(30) * np.timedelta64(6, "h")
    data = xarray.Dataset({"sst": (("y", "time", "x"), values)}, {"time": times})
    packed = {"sst": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding=packed)
    recording = torchdmd.read(tmp_path / "a.zarr")
    assert (recording.dt, recording.unit) == (6, "hour")
    whole = recording.layout.restore(recording.trajectories[0])
    np.testing.assert_array_equal(whole, values.transpose(1, 0, 2))


def test_a_store_that_is_no_dataset_is_refused_by_name(shared):
    with pytest.raises(ValueError, match="Zarr store, but no dataset"):
        torchdmd.read(shared.parent / "cases/open/store.zarr")


@pytest.mark.parametrize("mirror", [[], ["-display_hflip"], ["-display_vflip"]])
@pytest.mark.parametrize("angle", ["0", "90", "180", "270"])
def test_a_video_is_turned_and_mirrored_as_a_player_shows_it(tmp_path, angle, mirror):
    def ffmpeg(*flags):
        subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *flags], check=True, capture_output=True)

    plain, flagged, shown = (tmp_path / f"{name}.mp4" for name in ("plain", "flagged", "shown"))
    frames = np.zeros((4, 32, 48), np.uint8)
    frames[:, :16, :16], frames[:, :16, 32:] = 250, 120
    writers.video(plain, frames)
    ffmpeg("-display_rotation", angle, *mirror, "-i", plain, "-c", "copy", flagged)
    ffmpeg("-i", flagged, shown)
    ours, theirs = torchdmd.read(flagged), torchdmd.read(shown)
    assert ours.layout.shape == theirs.layout.shape
    assert relative(ours.trajectories[0], theirs.trajectories[0]) < 0.05
