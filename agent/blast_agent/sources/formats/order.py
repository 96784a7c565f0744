"""The true order of one series of files, and what their names say of the frames' numbers and times."""

import logging
import re
from collections import Counter
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blast_agent.sources.clocks import rate_of, seconds_per, unix_scale
from blast_agent.sources.formats.dates import with_unix_times
from blast_agent.sources.formats.names import natural_key

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"(-*)(\d{1,40})")
_AFTER_POINT = re.compile(r"(?<=\d[.,])\d{1,40}(?![\d.,])")
_NESTED = re.compile(r"(?:layer|lage|schicht|track|spur|bead|pass|part|(?<![a-z])[ltz])[-_ ]?\d")
"""Labels beneath which a counter starts again within one recording."""
_LAYER = re.compile(r"(?:layer|lage|schicht)[-_ ]?(?=\d)")
_Row = tuple[int, ...]


class Order(NamedTuple):
    """The files of a series in their true order, with a frame number and perhaps a time for each."""

    names: list[str]
    numbers: list[int]
    """From 0, and with the gaps that the files' own counter has."""
    times: list[float] | None
    """In seconds from the first."""


def arrange(folder: Path, stems: dict[str, str], by_numbers: bool) -> Order:
    """Put files in order, and warn of gaps and of any doubt.

    `stems` has the plain stem of each name. With `by_numbers` only the numbers in them count, and else the words too.
    """
    names = list(stems)
    plain = dict(zip(names, _with_decimals_padded(with_unix_times(list(stems.values()))), strict=True))
    rows = dict(zip(names, _signed_numbers(list(plain.values())), strict=True))
    if layer := _LAYER.search(plain[names[0]]):  # It counts more slowly than the frames, wherever it stands.
        at = len(_NUMBER.findall(layer.string[: layer.start()]))
        if 1 < len({row[:at] for row in rows.values()}) < len(rows) and not unix_scale(max(rows[names[0]][:at] or [0])):
            rows = {name: row[at : at + 1] + row[:at] + row[at + 1 :] for name, row in rows.items()}
    names.sort(key=(lambda name: (rows[name], name)) if by_numbers else lambda name: (natural_key(plain[name]), name))
    ordered = [rows[name] for name in names]
    if len(ordered) > 1 and len(ordered[0]) < len(ordered[1]):  # A first part without a number.
        ordered[0] = (*ordered[1][:-1], ordered[1][-1] - 1)
    varying = [at for at in range(min(map(len, ordered))) if len({row[at] for row in ordered}) > 1]
    numbers = list(range(len(names)))
    if len(names) < 2:
        return Order(names, numbers, None)
    if by_numbers and len(varying) == 1 and (cut := _wrap([row[varying[0]] for row in ordered])):
        log.warning("%s: the counter seems to wrap round, so the order begins at %s.", folder, names[cut])
        return Order(names[cut:] + names[:cut], numbers, None)
    if times := _times(names, [plain[name] for name in names]):
        _mention_pauses(folder, names, times)
    elif by_numbers and varying:
        _mention_restart(folder, names, ordered, varying, plain[names[0]])
        numbers = _with_gaps(folder, names, ordered, varying[-1])
    elif not varying or any(a[varying[0]] >= b[varying[0]] for a, b in pairwise(ordered)):
        message = (
            "%s: the files share no counter, and are read as one in the order of their names; #pattern=... chooses."
        )
        log.warning(message, folder)
    if not times and (len(varying) != 1 or not by_numbers):
        _compare_with_dates(folder, names)
    return Order(names, numbers, times)


def _signed_numbers(stems: list[str]) -> list[_Row]:
    """The numbers in each stem. A dash is a minus sign after `_`, or where other names lack it."""
    found = [list(_NUMBER.finditer(stem)) for stem in stems]
    dashes = {(at, len(match[1])) for each in found for at, match in enumerate(each)}

    def value(at: int, match: re.Match[str]) -> int:
        before = match.string[: match.start()][-1:]
        minus = (at, len(match[1]) - 1) in dashes or (match[1] == "-" and before in ("", "_"))
        return -int(match[2]) if minus and not before.isdigit() else int(match[2])

    return [tuple(value(at, match) for at, match in enumerate(each)) for each in found]


def _with_decimals_padded(stems: list[str]) -> list[str]:
    """The stems with decimal fractions padded to one width, so that a time of `1.25` sorts before `1.5`.

    Pairs of counters, such as layer and frame, are left alone, so that `3.9` stays before `3.12`.
    """
    tails = {digits for stem in stems for digits in _AFTER_POINT.findall(stem)}
    longer = [tail for tail in tails if len(tail) > 1]
    if len(set(map(len, tails))) < 2 or any(tail.endswith("0") for tail in longer):
        return stems
    width = max(map(len, tails))
    counted, padded = sorted(map(int, tails)), sorted(int(tail.ljust(width, "0")) for tail in tails)
    steadier = len({b - a for a, b in pairwise(padded)}) < len({b - a for a, b in pairwise(counted)})
    if steadier or any(tail.startswith("0") for tail in longer):
        return [_AFTER_POINT.sub(lambda match: match[0].ljust(width, "0"), stem) for stem in stems]
    return stems


def _wrap(values: list[int]) -> int:
    """The index in the sorted `values` at which a counter that wrapped, as at 9999 or 65535, truly begins; else 0."""
    steps = [b - a for a, b in pairwise(values)]
    at_limit = values[-1] >= 99 and (set(str(values[-1])) == {"9"} or values[-1] in (2**8 - 1, 2**16 - 1, 2**32 - 1))
    wraps = at_limit and values[0] in (0, 1) and max(steps) > values[-1] / 2 and steps.count(1) >= 0.6 * len(steps)
    return steps.index(max(steps)) + 1 if wraps else 0


def _times(names: list[str], stems: list[str]) -> list[float] | None:
    for find in (_dmg_mori_times, _unix_times, _times_with_unit):
        times = find(names if find is _dmg_mori_times else stems)
        if times and times == sorted(times) and rate_of(times):
            return times
    return None


def _in_each(pattern: str, stems: list[str]) -> list[re.Match[str]]:
    matches = [match for stem in stems if (match := re.search(pattern, stem, re.IGNORECASE))]
    return matches if len(matches) == len(stems) else []


def _dmg_mori_times(names: list[str]) -> list[float] | None:
    """Seconds from the first, from DMG Mori's names: `*__<ms>.dat`."""
    stamps = [int(match[1]) for match in _in_each(r"__(\d{1,15})\.dat$", names)]
    if not stamps or stamps[-1] - stamps[0] < 2 * (len(stamps) - 1):  # A counter, not a clock.
        return None
    return [(stamp - stamps[0]) / 1000 for stamp in stamps]


def _unix_times(stems: list[str]) -> list[float] | None:
    """Unix seconds with their fraction, however that is joined on."""
    matches = _in_each(r"(?<!\d)(\d{10})(?:([.,])(\d{1,9})|([-_ ]?)(\d{1,9}))?(?!\d)", stems)
    if not matches or unix_scale(int(matches[0][1])) != 1:
        return None
    width = 3 * -(-max(len(match[5] or "") for match in matches) // 3)
    digits = [match[3] or (match[5] or "0").zfill(width) for match in matches]
    seconds = np.array([int(match[1]) for match in matches])
    times = seconds - seconds[0] + np.array([float(f"0.{each}") for each in digits]) - float(f"0.{digits[0]}")
    steps, ticks = np.diff(times), np.diff(seconds) > 0
    # What follows the seconds may be a counter: that rises by one, and takes no notice of the next second.
    counts = np.mean(np.diff(list(map(int, digits))) == 1) > 0.5 and len(digits[0]) > 2
    joined = any(match[2] or (match[4] == "" and len(match[5]) == width) for match in matches)
    fraction = joined or (ticks.any() and np.median(steps[ticks]) < 3 * np.median(steps))
    bare_count = not any(map(int, digits)) and np.median(steps) <= 1
    return times.round(9).tolist() if fraction and not (counts or bare_count) else None


def _times_with_unit(stems: list[str]) -> list[float] | None:
    """Seconds from the first, from names such as `t_0.04s` or `40ms`."""
    matches = _in_each(r"(?<![\d.,])(-?\d{1,15}(?:[.,]\d{1,9})?) ?([muµμ]?s)(?![a-z])", stems)
    values = [float(m[1].lstrip("-").replace(",", ".")) * (seconds_per(m[2]) or 1) for m in matches]
    return [value - values[0] for value in values] if len(set(values)) == len(stems) else None


def _mention_pauses(folder: Path, names: list[str], times: list[float]) -> None:
    steps = np.diff(times)
    if len(gaps := np.flatnonzero(steps > 1.75 * np.quantile(steps, 0.7, method="lower") + 0.001)):
        message = "%s: the times in the names have %d gaps, the first of %.3g s between %s and %s."
        log.warning(message, folder, len(gaps), steps[gaps[0]], names[gaps[0]], names[gaps[0] + 1])


def _with_gaps(folder: Path, names: list[str], rows: list[_Row], counter: int) -> list[int]:
    """The frames' numbers. Where the counter at the index `counter` of `rows` leaps, files are missing."""
    steps = [b[counter] - a[counter] if a[:counter] == b[:counter] else 0 for a, b in pairwise(rows)]
    usual, count = Counter(step for step in steps if step > 0).most_common(1)[0] if max(steps) > 0 else (1, 0)
    gaps = [at for at, step in enumerate(steps) if step > 1.75 * usual]
    if gaps and count >= 0.5 * sum(step > 0 for step in steps):
        missing = sum(round(steps[at] / usual) - 1 for at in gaps)
        message = "%s: the numbering has gaps. %d files are missing, the first between %s and %s."
        log.warning(message, folder, missing, names[gaps[0]], names[gaps[0] + 1])
        if usual == 1:
            return [0, *accumulate(max(step, 1) for step in steps)]
    return list(range(len(names)))


def _mention_restart(folder: Path, names: list[str], rows: list[_Row], varying: list[int], stem: str) -> None:
    """Warn if a few counters run side by side, as those of two cameras or two runs would."""
    if len(varying) != 2 or _NESTED.search(stem):
        return
    few, many = sorted(varying, key=lambda at: len({row[at] for row in rows}))
    labels = sorted({row[few] for row in rows})
    each_second = unix_scale(labels[0]) == 1 and labels[-1] - labels[0] < len(labels)
    if len(labels) <= 4 and len({row[many] for row in rows}) < 0.8 * len(rows) and not each_second:
        other = next(name for name, row in zip(names, rows, strict=True) if row[few] != rows[0][few])
        message = "%s: %s and %s may be of different series, but are read as one; #pattern=... chooses."
        log.warning(message, folder, names[0], other)


def _compare_with_dates(folder: Path, names: list[str]) -> None:
    """Warn if whole runs of files were written in another order, and no copying by name explains it."""
    written = {name: (folder / name).stat().st_mtime_ns for name in names}
    dates = list(written.values())
    back = [at for at in range(2, len(dates) - 1) if max(dates[at : at + 2]) < min(dates[at - 2 : at])]
    by_name = [written[name] for name in sorted(names)]
    copied = by_name == sorted(by_name) or sum(b < a for a, b in pairwise(dates)) > 3
    if back and not copied:
        message = "%s: the order of the names is followed, though %s was written before %s. Check that order."
        log.warning(message, folder, names[back[0]], names[back[0] - 1])
