"""Users' names, made harmless."""

import re

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


def spelled_out(text: object) -> str:
    """With escapes for control characters, which drive terminals and which XML cannot hold."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))
