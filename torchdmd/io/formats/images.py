"""Images, and stacks of them."""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd.io.contents import Options, Raw, at_steps
from torchdmd.io.layout import Layout
from torchdmd.io.series import Spool

STILLS = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".gif", ".webp")
_CHANNELS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def require_room(shape: Iterable[int]) -> None:
    size = " x ".join(map(str, shape := tuple(shape)))
    memory.ensure(
        64 * math.prod(shape), f"A frame of {size}", "Shrink it, unless its header is damaged."
    )


def from_frames(
    frames: Iterable[np.ndarray], coloured: bool, options: Options, step: tuple[float, str] | None
) -> Raw:
    """Frames have their colours last. The first row of a picture is its top."""
    wanted = "r,g,b" if options.var == "rgb" else options.var
    names = [] if wanted is None else wanted.split(",")
    if names and not (coloured and set(names) <= set(_CHANNELS)):
        raise ValueError(
            f"--var chooses among the colours r,g,b of a colour picture; got {wanted!r}"
        )
    channels: Any = [_CHANNELS[name] for name in names]
    spool = Spool()
    for frame in frames:
        if coloured:
            frame = (
                frame[..., channels if len(names) > 1 else channels[0]]
                if names
                else frame[..., :3] @ _LUMA
            )
        spool.add(frame[None])
    values = spool.array()
    grid = values.shape[1 : values.ndim - (len(names) > 1)]
    dims = [*(f"axis {index}" for index in range(len(grid) - 2)), "row", "column"]
    coords = {"row": np.arange(grid[-2]), "column": np.arange(grid[-1])}
    layout = Layout(
        values.shape[1:],
        variable="brightness",
        dims=dims,
        coords=coords,
        components=names if len(names) > 1 else None,
    )
    notes = ["Colours were turned to grey (--var r,g,b keeps them)."] * (coloured and not names)
    if len(values) == 1:
        return Raw(values[0], None, layout, notes=notes)
    stamps = step and at_steps("the frame rate", len(values), *step)
    return Raw(
        values,
        0,
        layout,
        stamps,
        notes=[*notes, f"{len(values):,} frames of shape {layout.shape}."],
    )


def from_tiff(path: Path, options: Options) -> Raw:
    """Time runs along T, or else along the first axis that is not of channels."""
    with require("tifffile", "Reading TIFF files", extra=True).TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        outer = len(series.shape) - len(page.shape)
        axes, sizes, pages = series.axes[:outer], series.shape[:outer], series.pages
        if len(file.series) > 1 and len(pages) == 1:
            axes, sizes, pages = "I", (len(file.pages),), list(file.pages)
        time = axes.find("T") if "T" in axes else re.sub("[^C]", "T", axes).find("T")
        numbers = np.arange(math.prod(sizes)).reshape(sizes)
        numbers = np.moveaxis(numbers, time, 0) if time >= 0 else numbers[None]
        require_room((*numbers.shape[1:], *page.shape))
        samples = page.axes.find("S")
        coloured = samples >= 0 and page.photometric in (2, 6)  # RGB, or JPEG's YCbCr
        # ImageJ's large files have one page for all planes.
        mapped = series.asarray(out="memmap") if len(pages) < numbers.size else None

        def frame(planes: np.ndarray) -> np.ndarray:
            if mapped is None:
                values = np.stack([_decoded(path, pages[index]) for index in planes.flat])
            else:
                values = mapped.reshape(-1, *page.shape)[planes.ravel()]
            if samples >= 0:
                values = np.moveaxis(values, 1 + samples, -1 if coloured else 1)
            return values.reshape(*planes.shape, *values.shape[1:])

        frames: Any = (frame(np.asarray(planes)) for planes in progress(numbers, "Reading"))
        if not axes and samples == 0 and not coloured and not options.among_others:
            frames = next(frames)  # Libraries store a short stack as the planes of one page.
        raw = from_frames(frames, coloured, options, _tiff_step(file))
    if axes.replace("T", "").replace("I", ""):
        along = f"time runs along {axes[time]}" if time >= 0 else "none is the time"
        raw.notes.append(f"Its axes are {series.axes}, of which {along}.")
    return raw


def _decoded(path: Path, page: Any) -> np.ndarray:
    """tifffile needs a further package for LZW and JPEG, most of which Pillow decodes too."""
    try:
        return page.asarray()
    except (ValueError, KeyError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
    with contextlib.suppress(OSError), require("PIL.Image", "Reading images").open(path) as image:
        image.seek(page.index)
        values = np.asarray(image)
        if (values.shape, values.itemsize) == (page.keyframe.shape, page.keyframe.dtype.itemsize):
            return values
    raise ValueError("its compression needs a further package: pip install imagecodecs")


def _tiff_step(file: Any) -> tuple[float, str] | None:
    imagej = file.imagej_metadata or {}
    if imagej.get("finterval"):
        unit = imagej.get("tunit", "second")
        return float(imagej["finterval"]), "second" if unit in ("s", "sec") else str(unit)
    if imagej.get("fps"):
        return 1 / float(imagej["fps"]), "second"
    if step := re.search(r'TimeIncrement="([^"]+)"', file.ome_metadata or ""):
        unit = re.search(r'TimeIncrementUnit="([^"]+)"', file.ome_metadata)
        return float(step[1]), unit[1] if unit and unit[1] != "s" else "second"
    return None


def from_image(path: Path, options: Options) -> Raw:
    with require("PIL.Image", "Reading images").open(path) as image:
        require_room((*image.size, 3))
        coloured = image.mode not in ("1", "L", "LA", "I", "F") and not image.mode.startswith("I;")
        duration = image.info.get("duration")

        def frames() -> Iterator[np.ndarray]:
            for index in progress(range(getattr(image, "n_frames", 1)), "Reading"):
                image.seek(index)
                mode = "RGB" if coloured else "L" if image.mode in ("1", "LA") else None
                yield np.asarray(image.convert(mode) if mode else image)

        return from_frames(
            frames(), coloured, options, (duration / 1000, "second") if duration else None
        )
