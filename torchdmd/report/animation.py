"""GIFs from figures."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from torchdmd.report.canvas import drawing


def gif(figure: Figure, count: int, draw: Callable[[int], list[Any]]) -> bytes:
    """`draw(frame)` gives the artists that belong to that frame alone."""
    frames = []
    for frame in range(count):
        artists = draw(frame)
        with drawing():
            figure.canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))  # type: ignore[attr-defined]
        for artist in artists:
            artist.set_visible(False)
    palette, buffer = frames[0].quantize(dither=Image.Dither.NONE), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=160, loop=0)
    return buffer.getvalue()
