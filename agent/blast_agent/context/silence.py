"""How long a value holds when nothing more is heard of it.

A value that is sent when it changes holds while its sender says anything. One that is streamed needs its own samples.
Either way, a sender that has kept a steady pace has a hole as soon as it misses a few beats.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

BEATS, LEAST_S = 2.5, 0.1
"""A silence of this many usual intervals, and at least this many seconds, is a hole."""
FEWEST, WINDOW = 8, 12
"""The pace is judged by up to `WINDOW` intervals, and not by fewer than `FEWEST`."""
RESTLESS_S = 2.0
"""A signal that has not stopped changing for this long is a measured one, and is not expected to."""


def lasts_s(times: Sequence[float], count: int, timeout_s: float) -> float:
    """For how long the last of a sender's first `count` words holds. Without a steady pace that is `timeout_s`."""
    first = max(count - WINDOW - 1, 0)
    if timeout_s == math.inf or (beat_s := _beat_s(times[first : first + WINDOW + 1])) is None:
        return timeout_s
    patience_s = max(BEATS * beat_s, LEAST_S)
    in_sight = 0 < count < len(times) and times[count] - times[count - 1] > patience_s  # A log shows a hole at once.
    return min(beat_s if in_sight else patience_s, timeout_s)


def hole_ends(rows: Sequence[float], timeout_s: float) -> list[float]:
    """The times of the rows that follow a hole in a log."""
    gaps = np.diff(rows)
    long = np.flatnonzero((gaps > timeout_s) | (gaps > np.maximum(np.r_[math.inf, gaps[:-1]], LEAST_S) * 1.2)).tolist()
    return [rows[at + 1] for at in long if gaps[at] > lasts_s(rows, at + 1, timeout_s)]


def is_restless(times: Sequence[float], count: int) -> bool:
    """Whether the first `count` samples of a signal end in a long and steady run."""
    first = min(bisect_right(times, times[count - 1] - RESTLESS_S) - 1, count - WINDOW - 1)
    run = times[first:count] if first >= 0 else ()
    beat_s = _beat_s(run)
    return beat_s is not None and all(b - a <= max(BEATS * beat_s, 2 * LEAST_S) for a, b in pairwise(run))


def _beat_s(times: Sequence[float]) -> float | None:
    """The longest usual interval, if they are steady. The longest of all may be an earlier hole."""
    if len(times) <= FEWEST:
        return None
    steps = sorted(later - earlier for earlier, later in pairwise(times))
    return steps[-2] if steps[-2] <= max(2 * steps[len(steps) // 2], LEAST_S) else None
