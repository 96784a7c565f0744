"""The newest status, picture and trend, as the main loop leaves them for the page. No I/O, and no lock."""

import math
import time
import uuid
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blast_agent.status import Status
from blast_agent.support import pictures
from blast_agent.support.numbers import finite

if TYPE_CHECKING:  # The page's server reads the constants here, and does without the detector.
    from blast_agent import Monitor, Reading

TICK_S = 0.2
TREND_S = 60
TREND_TICKS = round(TREND_S / TICK_S)
CHANGE_SIDE = 96
ROWS_PER_OCTAVE = 2
STALLED_S = 5.0
VIEWED_S = 5.0
"""How long after a viewer's last request the change map is still worked out."""


class Posted(NamedTuple):
    """What the main loop posted at one tick: the status, the newest frame, and its change map (in sigmas)."""

    tick: int
    status: Status
    stalled_at: float
    """When the main loop counts as stalled if it posts no more; by `time.monotonic`, which all processes share."""
    pixels: np.ndarray | None = None
    change: np.ndarray | None = None
    expected_pool: tuple[float, float] | None = None


class LiveView:
    """The last `Posted`, and in `trend` a column of the page's charts for each tick of the last `TREND_S` seconds."""

    def __init__(self, status: Status) -> None:
        self.run = uuid.uuid4().hex
        self.posted = Posted(0, status, time.monotonic() + STALLED_S)
        self.trend: deque[dict[str, Any]] = deque(maxlen=TREND_TICKS)
        self.viewed = -math.inf

    def post(
        self,
        status: Status,
        pixels: np.ndarray | None,
        readings: Sequence["Reading"] = (),
        monitor: "Monitor | None" = None,
    ) -> None:
        """Post the newest frame and the readings since the last call. Call it every `TICK_S`."""
        now, tick, change = time.monotonic(), self.posted.tick + 1, None
        column: dict[str, Any] = {"tick": tick, "state": status.state}
        if readings and monitor and status.state != "blind":
            # The median, since an alarm needs a score that lasts: a spark's spike would only look like one.
            lit = [reading for reading in readings if reading.watched]
            column["score"] = finite(median(reading.score for reading in lit)) if lit else None
            column["rows"] = posterior_rows(readings[-1])
            column["longest"] = int(readings[-1].run_lengths[-1])
            column["drift"] = _drift(lit)
            if lit and now - self.viewed < VIEWED_S:
                change = pictures.grey(monitor.change_map(), CHANGE_SIDE)
        self.trend.append(column)
        expected_pool = monitor.expected_pool if monitor and status.roi else None
        self.posted = Posted(tick, status, now + STALLED_S, pixels, change, expected_pool)


def _drift(lit: Sequence["Reading"]) -> dict[str, float | None]:
    """The newest deviations and offset, and the medians of the pool's width and of the picture's mean."""
    if not lit:
        return {}
    few = lit[:: 1 + len(lit) // 16]
    drift = {name: finite(median(each.measures.get(name, math.nan) for each in few)) for name in ("width", "mean")}
    if lit[-1].offset:
        drift |= {"offset_x": finite(lit[-1].offset[0]), "offset_y": finite(lit[-1].offset[1])}
    return drift | {name: finite(share) for name, share in lit[-1].deviations.items()}


def posterior_rows(reading: "Reading") -> list[int]:
    """The posterior in per cent, in rows of run length r: row = ROWS_PER_OCTAVE·log₂(1 + r), rounded.

    A row that no run length falls in repeats the row below it, so that sparse run lengths show no stripes.
    """
    rows = np.rint(ROWS_PER_OCTAVE * np.log2(1.0 + np.asarray(reading.run_lengths))).astype(int)
    mass = np.bincount(rows, np.nan_to_num(reading.posterior))
    held = np.zeros(len(mass), int)
    held[rows] = rows
    return np.rint(100 * mass[np.maximum.accumulate(held)]).astype(int).tolist()
