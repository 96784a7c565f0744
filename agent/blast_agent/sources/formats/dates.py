"""Dates and times of day in the names of files, turned into Unix seconds so that they sort as numbers do."""

import re
from datetime import UTC, datetime

from blast_agent.sources.clocks import unix_scale

MONTH = (
    r"(?<![a-z])(jan(?:uary?)?|feb(?:ruary?)?|m[aä]r(?:ch|z)?|apr(?:il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(?:ust)?"
    r"|sep(?:t|tember)?|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?)(?![a-z])"
)
"""A pattern for a month's name, in English or German and in lower case."""
_MONTH_STARTS = ("jan", "feb", "m[aä]r", "apr", "ma", "jun", "jul", "aug", "sep", "o", "nov", "de")
_GAP = r"[-._ ]"
_HALF = r"(?:[-_ ]?([ap])\.?m(?![a-z])\.?)?"
_FRACTION = r"((?:\d{3}){1,3}|[-._, ]\d+(?=[-_ ]?[ap]\.?m)|)(?!\d)"
"""A fraction of a second, if it is joined on or stands before AM or PM. Any other stays in the name as it is."""
_TIME = rf"(\d\d?)(?:[-._:h ]|(?<=\d\d))(\d\d)[-._:m ]?(\d\d){_FRACTION}{_HALF}"
_THEN_TIME = rf"(?:[-._ t,]{{0,3}}(?:at )?{_TIME})"
_DAY_S = 86_400
# Each form, the orders in which its three numbers may stand, and whether a time must follow for it to be a date.
_DATES = [
    (rf"(\d{{4}})(?:{_GAP}|(?=\d{{4}}))(\d\d?){_GAP}?(\d\d?)", ["ymd"], False),
    (rf"(\d\d?){_GAP}(\d\d?),?{_GAP}(\d{{4}})", ["dmy", "mdy"], False),
    (r"(\d\d)(\d\d)(\d{4})", ["dmy", "mdy"], True),
    (rf"(\d\d?)(?:{_GAP}|(?=\d{{4}}\D))(\d\d?){_GAP}?(\d\d)(?!\d)", ["ymd", "dmy", "mdy"], True),
]


def with_unix_times(stems: list[str]) -> list[str]:
    """`stems`, which are in lower case, with their dates as Unix seconds; unchanged unless each has one.

    Of the orders of day and month that fit all of them, that which makes the recording shortest is taken.
    """
    spelt = [re.sub(rf"{_GAP}?{MONTH}{_GAP}?", _month_number, stem) for stem in stems]
    for with_time in (True, False):
        for form, orders, needs_time in _DATES:
            if needs_time and not with_time:
                continue
            pattern = re.compile(rf"(?<!\d){form}" + (_THEN_TIME if with_time else r"(?!\d)"))
            if matches := _in_all(pattern, spelt, needs_time):
                readings = [seconds for order in orders if (seconds := _seconds(matches, order))]
                if readings:
                    return _rewritten(
                        matches, min(readings, key=lambda each: (max(each) - min(each), not unix_scale(each[0])))
                    )
    return _times_of_day(spelt) or stems


def _month_number(match: re.Match[str]) -> str:
    return f"_{next(n for n, start in enumerate(_MONTH_STARTS, 1) if re.match(start, match[1])):02}_"


def _in_all(pattern: re.Pattern[str], stems: list[str], short: bool) -> list[re.Match[str]]:
    """The match in each stem, or none. Three `short` numbers belong together only if the same mark parts them."""
    matches = []
    for stem in stems:
        match = pattern.search(stem)
        while short and match and len(set(_marks(match))) > 1 and _marks(match) != ("h", "m"):
            match = pattern.search(stem, match.start() + 1)
        if not match:
            return []
        matches.append(match)
    return matches


def _marks(match: re.Match[str]) -> tuple[str, str]:
    return match.string[match.end(1) : match.start(2)], match.string[match.end(2) : match.start(3)]


def _seconds(matches: list[re.Match[str]], order: str) -> list[int]:
    """The matches as Unix seconds, read in `order`, such as "dmy". Empty if any of them is then no date."""
    seconds = []
    for match in matches:
        year, month, day = (int(match[order.index(letter) + 1]) for letter in "ymd")
        year += 2000 * (year < 100 and len(match[order.index("y") + 1]) == 2)
        of_day = _of_day(match) if match.re.groups > 3 else 0
        try:
            midnight = datetime(year, month, day, tzinfo=UTC)
        except ValueError:
            return []
        if of_day is None or not 1970 <= year < 2100:
            return []
        seconds.append(int(midnight.timestamp()) + of_day)
    return seconds


def _of_day(match: re.Match[str]) -> int | None:
    hour, minute, second, _, half = match.groups()[-5:]
    if int(hour) > (12 if half else 23) or int(minute) > 59 or int(second) > 60:
        return None
    return (int(hour) % 12 + 12 * (half == "p") if half else int(hour)) * 3600 + int(minute) * 60 + int(second)


def _times_of_day(stems: list[str]) -> list[str] | None:
    """Times without a date. Three counters look the same, so there must be a sign that they are times."""
    matches = _in_all(re.compile(rf"(?<!\d){_TIME}"), stems, True)
    seconds = [each for each in map(_of_day, matches) if each is not None]
    if len(seconds) < len(stems) or not seconds:
        return None
    hours = {each // 3600 for each in seconds}
    past_midnight = {23, 0} <= hours and 12 not in hours
    first = matches[0]
    if not (past_midnight or first[5] or re.match(r"\d\d?([-.:])\d\d\1\d\d[._]\d{3}", first.string[first.start() :])):
        return None
    start = 20_000 * _DAY_S
    return _rewritten(matches, [start + each + _DAY_S * (past_midnight and each < _DAY_S / 2) for each in seconds])


def _rewritten(matches: list[re.Match[str]], seconds: list[int]) -> list[str]:
    stems = []
    for match, whole in zip(matches, seconds, strict=True):
        fraction = match.groups()[-2] if match.re.groups > 3 else ""
        point = "." if fraction.isdigit() else ""
        stems.append(f"{match.string[: match.start()]}{whole}{point}{fraction}{match.string[match.end() :]}")
    return stems
