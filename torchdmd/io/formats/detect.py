"""Recognise a file by its first bytes, and hand it to its reader."""

import re
from dataclasses import replace
from pathlib import Path

from torchdmd.io.contents import Options, Raw
from torchdmd.io.formats import (
    foam_samples,
    foam_tables,
    grib,
    images,
    labview,
    scopes,
    tecplot,
    text,
    video,
    vtk,
)
from torchdmd.io.formats.benchmarks import as_runs
from torchdmd.io.formats.davis import from_davis
from torchdmd.io.formats.excel import from_xlsx
from torchdmd.io.formats.foam_case import from_case
from torchdmd.io.formats.hdf5 import open_hdf5
from torchdmd.io.formats.matlab import open_mat
from torchdmd.io.formats.netcdf import from_netcdf, from_zarr, is_zarr
from torchdmd.io.formats.npy import open_npy, open_npz
from torchdmd.io.formats.parquet import from_parquet
from torchdmd.io.formats.pytorch import open_pt
from torchdmd.io.formats.sound import from_wav
from torchdmd.io.formats.variables import from_arrays
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.sheet import Sheet
from torchdmd.io.tables.table import from_sheet

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_BINARY: tuple[str, ...] = (
    ".npy",
    ".npz",
    ".pt",
    ".pth",
    ".mat",
    ".h5",
    ".hdf5",
    ".hdf",
    ".xlsx",
    *_NETCDF,
)
_BINARY += (".parquet", ".tdms", ".tif", ".tiff", ".wav")
_BY_SUFFIX = dict.fromkeys(vtk.SUFFIXES, vtk.from_vtk) | dict.fromkeys(vtk.INDEXES, vtk.from_index)
_BY_SUFFIX |= dict.fromkeys(images.STILLS, images.from_image)
_BY_SUFFIX |= dict.fromkeys(video.SUFFIXES, video.from_video)
_EXPORT = {
    ".xls": "the old Excel format is not read: save it as .xlsx or .csv",
    ".vc7": "DaVis's own format is not read: export the vectors as text or for Tecplot",
    ".plt": "Tecplot's binary format is not read: save it as text",
}
_EXPORT |= dict.fromkeys(
    (".dfs0", ".dfs1", ".dfs2", ".dfs3", ".dfsu"),
    "MIKE's formats are not read: convert it to NetCDF or an array, as mikeio can",
)
_EXPORT |= dict.fromkeys(
    (".cas", ".sim", ".res", ".odb", ".mph", ".rst"),
    "the solver's own format is not read: export the results as EnSight, VTK or text",
)
_UNREAD = {  # by their first bytes
    rb"\0*P\0*.{72}SERA(F|PH)IN": "TELEMAC's SELAFIN is not read: convert it to VTK or NetCDF",
    rb"#std \d": "it is one file of a Nek5000 run: give the .nek5000 file that visnek writes",
    rb"(C|Fortran) Binary|([^\n]*\n){2}node id ": "it is one of EnSight's: give the .case file",
}


def open_raw(path: Path, options: Options) -> Raw:
    """A file, or the folder of an OpenFOAM case or a Zarr store."""
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            if not (head := file.read(520)):
                raise ValueError(f"{path}: it is empty")
    try:
        if head:
            return _dispatch(path, head, options)
        return from_zarr(path, options) if is_zarr(path) else from_case(path, options)
    except ImportError:
        raise
    except Exception as error:
        # Our own errors come from this package; the libraries raise all kinds for damaged files.
        trace = error.__traceback__
        while trace is not None and trace.tb_next is not None:
            trace = trace.tb_next
        module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
        if isinstance(error, ValueError) and module.startswith("torchdmd."):
            raise ValueError(f"{path}: {error}") from None
        reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"{path}: it is damaged, cut short or not numeric ({reason})") from error


def _dispatch(path: Path, head: bytes, options: Options) -> Raw:
    suffix = path.suffix.lower()
    if suffix in vtk.SOLVER_INDEXES or (suffix in vtk.EXODUS and b"\0" in head):
        return vtk.from_solver(path, options)
    if head.startswith(b"\x93NUMPY"):
        return from_arrays(open_npy(path), options)
    if head.startswith(b"PK\x03\x04"):
        if suffix in (".xlsx", ".xlsm"):
            return _from_sheet(from_xlsx(path, options), options)
        opener = open_pt if suffix in (".pt", ".pth") else open_npz
        return from_arrays(opener(path), options)
    if head[512:516] == b"\x89HDF":
        matlab = head.startswith(b"MATLAB") or suffix == ".mat"
        return from_arrays(open_hdf5(path, matlab), options, spot_clock=matlab)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return from_netcdf(path, options, classic=head[3] < 5)
    if head.startswith(b"GRIB") or suffix in grib.SUFFIXES:
        return grib.from_grib(path, options)
    if head.startswith(b"\x89HDF"):
        if vtk.is_vtkhdf(path):
            return vtk.from_vtkhdf(path, options)
        if suffix in _NETCDF:
            return from_netcdf(path, options, classic=False)
        return from_arrays(*as_runs(open_hdf5(path, suffix == ".mat"), options))
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in head):
        return from_arrays(open_mat(path), options, spot_clock=True)
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return images.from_tiff(path, options)
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:12] == b"WAVE":
        return from_wav(path, options)
    if suffix in (".edf", ".bdf") and head.startswith((b"0       ", b"\xffBIOSEMI")):
        raise ValueError(
            "EDF and BDF recordings are not read: export the channels of one rate as a table or "
            "an array, as pyedflib or MNE can"
        )
    if head.startswith(b"TDSm"):
        return labview.from_tdms(path, options)
    if head.startswith(b"PAR1"):
        return from_table(from_parquet(path), options)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix](path, options)
    if suffix in _BINARY:
        raise ValueError(f"it is damaged: it does not start as a {suffix} file does")
    if suffix in _EXPORT and (suffix == ".xls" or b"\0" in head):
        raise ValueError(_EXPORT[suffix])
    for start, refusal in _UNREAD.items():
        if re.match(start, head, re.DOTALL):
            raise ValueError(refusal)
    if b"FoamFile" in head or b"OpenFOAM: The Open Source" in head:
        raise ValueError("it is one file of an OpenFOAM case: give the case's folder, and --var")
    if foam_samples.is_sample(path):
        return foam_samples.from_sample(path, options)
    with text.without_collections():
        return _from_text(path, options)


def _from_text(path: Path, options: Options) -> Raw:
    lines, notes = text.read_lines(path, options)
    if labview.is_lvm(lines):
        return labview.from_lvm(lines, options)
    if lines[0].startswith("#DaVis"):
        return from_davis(lines, options)
    if foam_tables.is_foam_table(lines):
        return foam_tables.from_foam_table(lines, path.name, options)
    if tecplot.is_tecplot(lines):
        return tecplot.from_tecplot(lines, options)
    return _from_sheet(text.to_sheet(lines, notes, options), options)


def _from_sheet(sheet: Sheet, options: Options) -> Raw:
    options = replace(options, var=None) if options.var == sheet.name else options
    if scopes.is_scope(sheet):
        return scopes.from_scope(sheet, options)
    return from_table(from_sheet(sheet, options), options)
