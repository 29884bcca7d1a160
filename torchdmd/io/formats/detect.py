"""Recognise a file by its first bytes, and hand it to its reader."""

from pathlib import Path

from torchdmd.io.contents import Options, Raw
from torchdmd.io.formats.excel import from_xlsx
from torchdmd.io.formats.hdf5 import open_hdf5
from torchdmd.io.formats.matlab import open_mat
from torchdmd.io.formats.netcdf import from_netcdf
from torchdmd.io.formats.npy import open_npy, open_npz
from torchdmd.io.formats.pytorch import open_pt
from torchdmd.io.formats.text import from_text
from torchdmd.io.formats.variables import from_arrays
from torchdmd.io.tables.columns import from_sheet

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_BINARY = (".npy", ".npz", ".pt", ".pth", ".mat", ".h5", ".hdf5", ".hdf", ".xlsx", *_NETCDF)


def open_raw(path: Path, options: Options) -> Raw:
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise ValueError(f"{path}: it is empty")
    try:
        return _dispatch(path, head, options)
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
    if head.startswith(b"\x93NUMPY"):
        return from_arrays(open_npy(path), options)
    if head.startswith(b"PK\x03\x04"):
        if suffix in (".xlsx", ".xlsm"):
            return from_sheet(from_xlsx(path, options), options)
        opener = open_pt if suffix in (".pt", ".pth") else open_npz
        return from_arrays(opener(path), options)
    if head[512:516] == b"\x89HDF":
        matlab = head.startswith(b"MATLAB") or suffix == ".mat"
        return from_arrays(open_hdf5(path, matlab), options, spot_clock=matlab)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return from_netcdf(path, options, classic=head[3] < 5)
    if head.startswith(b"\x89HDF"):
        if suffix in _NETCDF:
            return from_netcdf(path, options, classic=False)
        return from_arrays(open_hdf5(path, suffix == ".mat"), options)
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in head):
        return from_arrays(open_mat(path), options, spot_clock=True)
    if suffix in _BINARY:
        raise ValueError(f"it is damaged: it does not start as a {suffix} file does")
    if suffix == ".xls":
        raise ValueError("the old Excel format is not read: save it as .xlsx or .csv")
    return from_sheet(from_text(path, options), options)
