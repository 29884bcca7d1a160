"""Print text that may hold users' names."""

import sys
from typing import TextIO

from torchdmd._support.text import spelled_out


def say(text: object = "", stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    shown = spelled_out(text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
