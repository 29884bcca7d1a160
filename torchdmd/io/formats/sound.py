"""WAV files, in which recorders keep sound and vibration."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd.io.contents import Options, Raw, at_steps
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.table import Table

_BYTES_PER_BYTE = 32


def from_wav(path: Path, options: Options) -> Raw:
    """Whole numbers are scaled so that full scale is 1."""
    wavfile = require("scipy.io.wavfile", "Reading WAV files")
    memory.ensure(_BYTES_PER_BYTE * path.stat().st_size, "Reading it", "Use a part of it.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # Most are about chunks of metadata, which it skips.
        rate, samples = wavfile.read(path)
    if any("EOF" in str(each.message) for each in caught):
        raise ValueError("it is cut short: it has fewer samples than its header promises")
    values = samples.reshape(len(samples), -1).astype(float)
    if samples.dtype.kind in "iu":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        values = values / full_scale - (samples.dtype.kind == "u")
    names = [f"channel {number + 1}" for number in range(values.shape[1])]
    stamps = at_steps("the sample rate", len(values), 1 / rate, "second")
    return from_table(
        Table.of(names, list(np.transpose(values))), replace(options, time_column=None), stamps
    )
