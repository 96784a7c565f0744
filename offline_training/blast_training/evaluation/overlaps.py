"""Counting footage once, however often and under whatever names it was given."""

import filecmp
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from blast_agent.sources.address import split_options
from blast_agent.sources.options import parse_uri
from blast_training.evaluation.trials import Trial

_SAMPLE_BYTES = 1 << 16
Span = tuple[float, float]
"""A half-open range of frame numbers. Its end may be infinite."""


class _Originals:
    """Maps a file to the first one seen with the same bytes, so that links and copies are recognised."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, int], list[Path]] = defaultdict(list)

    def of(self, address: str) -> Path:
        path = Path(address).resolve()
        if not path.is_file():
            return path
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(size - _SAMPLE_BYTES, 0))
            alike = self._seen[size, zlib.crc32(file.read())]
        for other in alike:
            if path.samefile(other) or filecmp.cmp(path, other, shallow=False):
                return other
        alike.append(path)
        return path


def _span(trial: Trial) -> Span:
    start, stop = parse_uri(trial.uri)[1].frames or (0, None)
    return start, math.inf if stop is None else stop


def _good_spans(trial: Trial) -> list[Span]:
    start, stop = _span(trial)
    if not trial.faulty:
        return [(start, stop)]
    spans = [(start, min(trial.change_frame or 0, stop)), (max(trial.end_frame or math.inf, start), stop)]
    return [(first, last) for first, last in spans if first < last]


def _overlap(a: Span, b: Span) -> bool:
    return max(a[0], b[0]) < min(a[1], b[1])


def _repeats(trial: Trial, other: Trial) -> bool:
    """Whether `trial` shows the same fault as `other`, or only good frames that `other` shows too."""
    (start, stop), (first, last) = _span(trial), _span(other)
    if trial.faulty != other.faulty or trial.change_frame != other.change_frame:
        return False
    return _overlap((start, stop), (first, last)) if trial.faulty else first <= start and stop <= last


def _full_name(trial: Trial) -> str:
    return trial.recording.name + trial.recording.options


def _ranged_name(trial: Trial) -> str:
    frames = split_options(trial.uri)[1].get("frames")
    return trial.recording.name + (f"#frames={frames}" if frames else "")


def _named_apart(trials: Sequence[Trial]) -> list[Trial]:
    """Give each trial a unique label: its name and any range, with other options and `@FRAME` where needed."""
    names, cuts = Counter(map(_ranged_name, trials)), Counter(map(_full_name, trials))
    named = []
    for trial in trials:
        name = _full_name(trial) if names[_ranged_name(trial)] > 1 else _ranged_name(trial)
        if cuts[_full_name(trial)] > 1 and trial.faulty:
            name += " (faulty)" if trial.change_frame is None else f"@{trial.change_frame}"
        named.append(replace(trial, label=name))
    return named


def count_once(trials: Sequence[Trial]) -> tuple[list[Trial], list[str]]:
    """Drop the trials that repeat an earlier one. Returns the rest, and warnings.

    Each that is kept gets a unique `label`, and in `counted` the ranges of good frames that earlier ones cover.
    """
    originals, kept, warnings = _Originals(), [], []
    by_footage: dict[tuple[Path, str | None, str | None], list[Trial]] = defaultdict(list)
    for trial in trials:
        address, options = parse_uri(trial.uri)
        earlier = by_footage[originals.of(address), options.dataset, options.pattern]
        if twin := next((other for other in earlier if _repeats(trial, other)), None):
            warnings.append(f"{_full_name(trial)} repeats {_full_name(twin)}, and is left out.")
            continue
        spans = [span for other in earlier for span in _good_spans(other)]
        if counted := tuple(span for span in spans if any(_overlap(span, own) for own in _good_spans(trial))):
            warnings.append(f"{_full_name(trial)} overlaps footage given before it. Good frames are counted once.")
        earlier.append(trial)
        kept.append(replace(trial, counted=counted))
    return _named_apart(kept), warnings
