"""Results are written whole, under any name, or not at all."""

import errno
import shutil

import numpy as np
import openpyxl
import pytest
import pyvista
import scipy.io

import torchdmd
from torchdmd._support.atomic import replacing
from torchdmd.io.layout import Layout
from torchdmd.io.writer import Forecast, write_forecast


def written(path, layout):
    values = np.arange(2.0 * np.prod(layout.shape)).reshape(2, *layout.shape)
    write_forecast(Forecast(values, layout, None, 0, False), path)
    return values


def test_any_name_in_any_format(tmp_path):
    name = 'a<b & "c">\x07'
    values = written(tmp_path / "a&b.pvd", Layout((2, 3), variable=name))
    grid = pyvista.read(next(tmp_path.glob("*/000001.vtu")))
    assert grid['a<b & "c">\\x07'].tolist() == values[0].ravel().tolist()
    assert torchdmd.read(tmp_path / "a&b.pvd").trajectories[0].shape == (2, 6)
    written(tmp_path / "a.xlsx", Layout((1,), names=[name]))
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A1"].value == 'a<b & "c">\\x07'
    values = written(tmp_path / "a.mat", Layout((3,), variable="_u"))
    assert np.array_equal(scipy.io.loadmat(tmp_path / "a.mat")["x_u"], values)


def test_more_columns_than_excel_opens(tmp_path):
    with pytest.raises(ValueError, match="at most 16,384 columns"):
        written(tmp_path / "a.xlsx", Layout((16_385,)))


def test_a_full_disk_is_named_whatever_the_library_says(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="No space") as caught, replacing(tmp_path / "a.nc"):
        raise RuntimeError("NetCDF: HDF error")
    assert caught.value.errno == errno.ENOSPC


def test_select_refuses_at_once_what_cannot_fit():
    with pytest.raises(ValueError, match="Choosing a model for 500,000 steps"):
        torchdmd.select(np.broadcast_to(np.ones(13), (2_000_000, 13)), 500_000)
