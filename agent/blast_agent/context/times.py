"""A machine's time stamps as seconds: numbers, Unix times, ISO 8601, local dates, and times of day."""

import math
import re
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple

UNIX_FROM = 1e9
"""The least count of seconds that is taken for a Unix time (2001). No elapsed time gets that large."""

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,5}) days?,? )?(?:(?P<hours>\d{1,6}):)?(?P<minutes>\d{1,6}):(?P<seconds>[0-5]?\d(?:[.,]\d+)?)"
    r"(?:\s?(?P<half>[AP])M)?",
    re.I,
)
_DATED = re.compile(
    r"(?:L?DT#)?(?P<a>\d{1,4})(?P<mark>[-./])(?P<b>\d{1,2})[-./](?P<c>\d{1,4})[-T_, ]+"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?"
    r"(?:\s?(?P<half>[AP])M)?\s?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.I,
)


class AmbiguousDate(ValueError):
    """A date such as 01/02/2025."""


class Stamp(NamedTuple):
    """A time in seconds, and the period of its clock if that wraps."""

    seconds: float
    wraps_s: float = 0.0
    """An hour for mm:ss and a day for hh:mm:ss, after which such a clock starts again; else 0."""


def clock_of(count: float) -> tuple[float, float]:
    """The seconds in one step of a clock that reads `count`, and the Unix time of its 0.

    Unix times also come in ms, µs and ns. Windows counts 100 ns from 1601, and .NET from the year 1.
    """
    for epoch in (-11_644_473_600.0, -62_135_596_800.0):
        if UNIX_FROM <= count * 1e-7 + epoch < 4 * UNIX_FROM:
            return 1e-7, epoch
    return next((1 / steps for steps in (1e9, 1e6, 1e3) if count >= UNIX_FROM * steps), 1.0), 0.0


def read_stamp(text: str, zone: tzinfo | None = None, dates: str | None = None) -> Stamp:
    """A date and time as Unix seconds, or a time without a date as seconds. Raises `ValueError` for anything else.

    `zone` applies where the text states none, and `dates` is "day_first" or "month_first".
    """
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = int(clock["hours"] or 0), int(clock["minutes"]), clock["seconds"].replace(",", ".")
        total = 86_400 * int(clock["days"] or 0) + 3600 * _hour(hours, clock["half"]) + 60 * minutes + float(seconds)
        return Stamp(total, 0 if clock["days"] else 86_400 if clock["hours"] else 3600)
    try:
        if ":" not in text and "T" not in text:  # A bare number or date must not pass for midnight.
            raise ValueError
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _local_date(text, dates)
    try:
        return Stamp((moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp())
    except (OverflowError, OSError):
        raise ValueError from None


def read_time(value: Any, zone: tzinfo | None = None, dates: str | None = None, scale: float | None = None) -> Stamp:
    """As `read_stamp`, but also for a number. `scale` is its unit in seconds, if that is known."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError
    try:
        count = float(value)
    except OverflowError:
        raise ValueError from None
    except ValueError:
        return read_stamp(str(value).strip(), zone, dates)
    if not math.isfinite(count):
        raise ValueError
    found, epoch = clock_of(count)
    return Stamp(count * found + epoch if scale in (None, found) else count * (scale or 1.0))


def show_time(seconds: float) -> str:
    if UNIX_FROM <= seconds < 100 * UNIX_FROM:
        return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return f"{round(seconds, 3):.12g} s"


def _hour(hour: int, half: str | None) -> int:
    return hour if half is None else hour % 12 + 12 * (half in "pP")


def _local_date(text: str, dates: str | None) -> datetime:
    if not (match := _DATED.fullmatch(text)):
        raise ValueError
    first, second, third = int(match["a"]), int(match["b"]), int(match["c"])
    if len(match["a"]) == 4:
        year, month, day = first, second, third
    else:
        if dates is None and (match["mark"] == "." or first > 12 or first == second):
            dates = "day_first"
        elif dates is None and second <= 12:
            raise AmbiguousDate
        year = third + 2000 * (third < 100)
        day, month = (first, second) if dates == "day_first" else (second, first)
    hour, part = _hour(int(match["hour"]), match["half"]), (match["part"] or "0")[:6]
    zone = match["zone"] or ""
    return datetime.fromisoformat(
        f"{year:04}-{month:02}-{day:02}T{hour:02}:{match['minute']}:{match['second'] or '00'}.{part}"
        + ("Z" if zone.isalpha() else zone)
    )
