"""Memory of large fits, each in a process of its own (Linux). Run alone, it fits 4 GB files."""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import torch

import torchdmd
from experiments import common
from experiments.peers import RANK, eigenvalue_error, make_data
from torchdmd.systems import SYSTEMS


def _status(field: str, process: int | str = "self") -> int:
    match = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(match[1]) if match else 0


def _isolated(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _extra(T: int, n: int, options: dict) -> float:
    small = make_data(*((40, 9000) if n > T else (9000, 40)), **options)
    torchdmd.LowRankDMD(RANK, 0.0).fit(small)  # loads the libraries
    data = make_data(T, n, **options)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status("VmRSS")
    model = torchdmd.LowRankDMD(RANK, 0.0).fit(data)
    return (_status("VmHWM") - before - sum(b.nbytes for b in model.buffers())) / data.nbytes


def measure(T: int, n: int, options: dict) -> float:
    """The peak resident memory of a fit beyond its input and model, as a share of the input."""
    return _isolated(_extra, T, n, options)


def _watched(*arguments: object) -> tuple[float, float, str]:
    """Seconds, and the peak of the process's own memory in GB, which leaves out mapped files."""
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=log, stderr=log)
        while process.poll() is None:
            peak = max(peak, _status("RssAnon", process.pid))
            time.sleep(0.005)
        log.seek(0)
        text = log.read()
    if process.returncode:
        raise RuntimeError(text)
    return time.perf_counter() - start, peak / 1e9, text


def _fit_file(path: str) -> None:
    source = np.load(path, mmap_mode="r") if path.endswith(".npy") else h5py.File(path)["u"]
    torchdmd.save(torchdmd.LowRankDMD(RANK, 0.0).fit(source), Path(path).with_name("model.pt"))


def _nystrom() -> None:
    train, test = (SYSTEMS["van_der_pol"].simulate(count, count) for count in (2000, 100))
    model = torchdmd.KernelDMD("laplacian", 200, 1e-8, nystrom=1000).fit(train)
    torch.testing.assert_close(model(test[:, 5])[:, 0], test[:, 6], atol=0.5, rtol=0)


def main() -> None:
    common.parser(__doc__).parse_args()

    def rows(folder: Path):
        call = "from experiments import footprint; footprint."
        yield [
            "Nyström, 100,000 pairs, 1,000 points",
            *_watched("-c", call + "_nystrom()")[:2],
            "-",
        ]
        for label, name, shape, options in (
            ("wide .npy", "a.npy", (500, 10**6), {}),
            ("wide .npy, `torchdmd fit`", "a.npy", None, {}),
            ("wide HDF5, ill-conditioned", "a.h5", (500, 10**6), {"noise": 1e-12, "weakest": 1e-9}),
            ("long HDF5", "a.h5", (8 * 10**6, 64), {}),
        ):
            path = folder / name
            if shape is None:
                command = ["-m", "torchdmd", "fit", path, "--rank", RANK, "--out", folder]
            else:
                command = ["-c", f"{call}_fit_file({str(path)!r})"]
                if name == "a.npy":
                    np.save(path, make_data(*shape, **options))
                else:
                    with h5py.File(path, "w") as file:
                        file["u"] = make_data(*shape, **options)
            seconds, peak, _ = _watched(*command)
            found = torchdmd.load(folder / "model.pt").spectrum().eigenvalues
            yield [f"4 GB, {label}", seconds, peak, eigenvalue_error(found.numpy())]

    with tempfile.TemporaryDirectory() as folder:
        common.show(["work", "seconds", "own memory, GB", "eigenvalue error"], rows(Path(folder)))


if __name__ == "__main__":
    main()
