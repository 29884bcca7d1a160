"""Names and units of time, as the CF conventions and people spell them."""

import re

SECONDS = {"year": 31556925.9747, "month": 2629743.8312, "week": 604800.0, "day": 86400.0}
SECONDS |= {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
SECONDS |= {"microsecond": 1e-6, "nanosecond": 1e-9, "fortnight": 1209600.0}
SECONDS |= {"common_year": 31536000.0, "leap_year": 31622400.0, "julian_year": 31557600.0}
SECONDS |= {"gregorian_year": 31556952.0}
_SHORT = {"yr": "year", "a": "year", "mon": "month", "wk": "week", "d": "day", "h": "hour"}
_SHORT |= {"hr": "hour", "min": "minute", "s": "second", "sec": "second", "ms": "millisecond"}
_SHORT |= {"msec": "millisecond", "millisec": "millisecond", "us": "microsecond"}
_SHORT |= {
    "µs": "microsecond",
    "usec": "microsecond",
    "microsec": "microsecond",
    "ns": "nanosecond",
}
_EPOCH = re.compile(r"\s*(\S+)\s+(?:since|after|from|ref|@)\s+(\S.*)", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(t|tt|ts|tspan|tvec|times?|timestamps?|date|dates|datetime|zeit|datum|x-axis|x_value|temps|tiempo|fecha"
    r"|(physical time: )?(flow|physical|solution|sim|simulation)[-_ ]?time"
    r"|(valid|elapsed|date)[_ ]?time|time[_ ]?(stamp|s|sec|seconds|ms|min|h|hours|days|utc))"
    r"\s*([\[(](?P<unit>.*)[\])])?",
    re.IGNORECASE,
)


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name.rsplit("/", 1)[-1].strip()) is not None


def unit_in(name: str) -> str | None:
    match = _TIME_NAME.fullmatch(name.strip())
    return match["unit"] if match else None


def name_of(unit: str | None) -> str | None:
    """The key in `SECONDS`, if it is a unit of time."""
    word = (unit or "").strip().lower()
    names = (_SHORT.get(form, form) for form in (word, word.removesuffix("s")))
    return next((name for name in names if name in SECONDS), None)


def with_epoch(units: object) -> tuple[str, str] | None:
    """The two parts of "hours since 2000-01-01"."""
    match = _EPOCH.fullmatch(str(units))
    return (match[1], match[2].strip()) if match else None
