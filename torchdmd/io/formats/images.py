"""Images, stacks of them, and video."""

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
VIDEOS = (".mp4", ".m4v", ".avi", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv")
_CHANNELS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def _require_room(shape: Iterable[int]) -> None:
    size = " x ".join(map(str, shape := tuple(shape)))
    memory.ensure(
        64 * math.prod(shape), f"A frame of {size}", "Shrink it, unless its header is damaged."
    )


def _frames(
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
    with require("tifffile", "Reading TIFF files", extra=True).TiffFile(path) as file:
        series = file.series[0]
        pages = (
            list(file.pages) if len(file.series) > 1 and len(series.pages) == 1 else series.pages
        )
        page, axes = series.keyframe, dict(zip(series.axes, series.shape, strict=True))
        _require_room(page.shape)
        _require_room(size for axis, size in axes.items() if axis != series.axes[0])
        samples = page.axes.index("S") if "S" in page.axes else None
        coloured = samples is not None and page.photometric == 2  # RGB
        # With a time axis in front, the pages of its depths and channels form one snapshot.
        inner = [n for axis, n in axes.items() if axis not in "TYXS"] if "T" in axes else []
        if inner and series.axes[0] != "T":
            raise ValueError(f"its axes are {series.axes}: expected the time first")

        def frames() -> Iterator[np.ndarray]:
            count = math.prod(inner)
            if math.prod(page.shape) * len(pages) < math.prod(series.shape):  # ImageJ's large files
                planes: Any = series.asarray(out="memmap").reshape(-1, *page.shape)
            else:
                planes = (each.asarray() for each in pages)
            group = []
            for plane in progress(planes, "Reading"):
                if samples is not None and not coloured:
                    yield from np.moveaxis(plane, samples, 0)
                    continue
                group.append(plane if samples is None else np.moveaxis(plane, samples, -1))
                if len(group) == count:
                    yield np.stack(group).reshape(*inner, *group[0].shape)
                    group = []

        return _frames(frames(), coloured, options, _tiff_step(file))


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
        _require_room((*image.size, 3))
        coloured = image.mode not in ("1", "L", "LA", "I", "F") and not image.mode.startswith("I;")
        duration = image.info.get("duration")

        def frames() -> Iterator[np.ndarray]:
            for index in progress(range(getattr(image, "n_frames", 1)), "Reading"):
                image.seek(index)
                mode = "RGB" if coloured else "L" if image.mode in ("1", "LA") else None
                yield np.asarray(image.convert(mode) if mode else image)

        return _frames(
            frames(), coloured, options, (duration / 1000, "second") if duration else None
        )


def from_video(path: Path, options: Options) -> Raw:
    ffmpeg = require("imageio_ffmpeg", "Reading video", extra=True)
    # A container may name other sources, of which none is opened.
    reader = ffmpeg.read_frames(str(path.resolve()), input_params=["-protocol_whitelist", "file"])
    try:
        about = next(reader)
        width, height = about["size"]
        _require_room((width, height, 3))
        frames = (
            np.frombuffer(data, np.uint8).reshape(height, width, 3)
            for data in progress(reader, "Reading")
        )
        rate = about["fps"]
        # ffmpeg prints two decimals, and television's rates are a thousandth below whole ones.
        rate = round(rate) / 1.001 if rate % 1 and abs(rate - round(rate) / 1.001) < 0.006 else rate
        return _frames(frames, True, options, (1 / rate, "second") if rate else None)
    finally:
        reader.close()
