"""Video, with the time of each frame as its file stamps it."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.clock import Stamps
from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd.io.contents import Options, Raw
from torchdmd.io.formats.images import from_frames, require_room

SUFFIXES = (".mp4", ".m4v", ".avi", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv")
_WOBBLE = 0.35  # of a step, by which a phone's stamps may miss it
_SAME_RATE = 1e-3


def from_video(path: Path, options: Options) -> Raw:
    av = require("av", "Reading video", extra=True)
    times: list[float | None] = []
    # A container may name other sources, of which none is opened.
    with av.open(str(path.resolve()), options={"protocol_whitelist": "file"}) as container:
        if not container.streams.video:
            raise ValueError("it holds no video")
        stream = container.streams.video[0]
        require_room((stream.width, stream.height, 3))
        stored = stream.format
        is_deep = stored is not None and max(part.bits for part in stored.components) > 8
        is_grey = is_deep and len(stored.components) == 1
        form = "gray16le" if is_grey else "rgb48le" if is_deep else "rgb24"

        def frames() -> Iterator[np.ndarray]:
            for frame in progress(container.decode(stream), "Reading"):
                times.append(frame.time)
                pixels = frame.to_ndarray(format=form)
                yield _as_shown(pixels, frame.side_data.get("DISPLAYMATRIX"))

        raw = from_frames(frames(), not is_grey, options, step=None)
        rates = [rate for rate in (stream.average_rate, stream.guessed_rate) if rate]
        tick = float(stream.time_base or 0)
    if raw.time_axis is not None:
        raw.stamps = _stamps(times, rates, tick, raw.notes)
    return raw


def _as_shown(pixels: np.ndarray, display_matrix: Any) -> np.ndarray:
    """Turned and mirrored. The matrix takes a stored (x, y) to (a x + c y, b x + d y)."""
    if display_matrix is None:
        return pixels
    (a, b), (c, d) = np.frombuffer(display_matrix, np.int32).reshape(3, 3)[:2, :2].tolist()
    across, down = a, d
    if abs(b) > abs(a):
        pixels, across, down = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


def _stamps(
    times: list[float | None], rates: list[Fraction], tick: float, notes: list[str]
) -> Stamps | None:
    """Stamps are rounded to a `tick`, so a stated rate that agrees with them is more exact."""
    counts = np.arange(len(times))
    stamped = np.array(times, float)
    if np.isnan(stamped).any():
        return Stamps("the frame rate", counts / float(rates[0]), "second") if rates else None
    stamped -= stamped[0]
    for rate in map(float, reversed(rates)):
        rounding = tick if tick * rate > 1.5 else min(tick, 0.5 / rate)
        if np.abs(stamped - counts / rate).max() <= 1.01 * rounding:
            return Stamps("the frame rate", counts / rate, "second")

    steps = np.diff(stamped)
    usual = np.median(steps)
    multiples = np.round(steps / usual) if usual > 0 else steps
    if (
        usual <= 0
        or multiples.min() < 1
        or np.quantile(np.abs(steps / usual - multiples), 0.9) > _WOBBLE
    ):
        return Stamps("the frames' stamps", stamped, "second")
    counts = np.concatenate([[0], multiples.cumsum()])
    if dropped := int(counts[-1]) + 1 - len(times):
        notes.append(f"Its stamps show that {dropped:,} frame(s) were dropped.")
    dt = float(np.polyfit(counts, stamped, 1)[0])
    dt = next((1 / float(rate) for rate in reversed(rates) if abs(dt * rate - 1) < _SAME_RATE), dt)
    return Stamps("the frames' stamps", dt * counts, "second")
