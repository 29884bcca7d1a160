"""Print text that may hold users' names."""

import re
import sys
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: object = "", stream: TextIO | None = None) -> None:
    """Control characters are spelled out, so that a name cannot drive the terminal."""
    stream = stream or sys.stdout
    shown = _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
