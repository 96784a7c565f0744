"""The newest status, picture and trend, for the page. The loop only leaves references; viewers' threads do the work."""

import base64
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from blast_agent import Monitor, Reading
from blast_agent.status import Status
from blast_agent.support import pictures
from blast_agent.support.numbers import finite

TICK_S = 0.2
TREND_S = 60
PICTURE_SIDE = 400
CHANGE_SIDE = 96
CHANGE_SIGMAS = 8.0
ROWS_PER_OCTAVE = 2
STALLED_S = 5.0


class LiveView:
    def __init__(self, status: Status) -> None:
        self.status = status
        self.run = uuid.uuid4().hex
        self._posted = time.monotonic()
        self._viewed = -math.inf
        self._tick = 0
        self._trend: deque[dict[str, Any]] = deque(maxlen=round(TREND_S / TICK_S))
        self._pixels: np.ndarray | None = None
        self._change: np.ndarray | None = None
        self._extents: deque[tuple[float, float]] = deque(maxlen=50)
        self._drawn: tuple[int, dict[str, Any]] = (-1, {})
        self._drawing = threading.Lock()

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._posted > STALLED_S

    @property
    def current(self) -> Status:
        """The last status, which says `blind` if the main loop has stalled since."""
        return self.status.stalled() if self.stalled else self.status

    def post(
        self,
        status: Status,
        pixels: np.ndarray | None,
        readings: Sequence[Reading] = (),
        monitor: Monitor | None = None,
    ) -> None:
        """Call every `TICK_S`, with the newest frame and the readings since the last call."""
        self._posted = time.monotonic()
        column: dict[str, Any] = {"tick": self._tick + 1, "state": status.state}
        self._change = None
        if readings and monitor and status.state != "blind":
            # The median, since an alarm needs a score that lasts: a spark's spike would only look like one.
            scores = [reading.score for reading in readings if reading.state != "idle"]
            column["score"] = finite(median(scores)) if scores else None
            column["rows"] = posterior_rows(readings[-1])
            column["longest"] = int(readings[-1].run_lengths[-1])
            if scores and self._posted - self._viewed < STALLED_S:
                self._change = pictures.grey(monitor.change_map(), CHANGE_SIDE)
        self._trend.append(column)
        self.status, self._pixels = status, pixels
        self._tick += 1

    def latest(self, since: int) -> dict[str, Any]:
        """The status, the pictures, and the trend's columns after tick `since`."""
        self._viewed = time.monotonic()
        with self._drawing:
            if self._drawn[0] != self._tick:
                self._drawn = (self._tick, self._draw(self._pixels, self._change))
            drawn = self._drawn[1]
        trend = [column for column in self._trend.copy() if column["tick"] > since]
        about = {"run": self.run, "time": time.time(), "stalled": self.stalled}
        return {**vars(self.status), **drawn, **about, "trend": trend}

    def _draw(self, pixels: np.ndarray | None, change: np.ndarray | None) -> dict[str, Any]:
        if pixels is None:
            return {"picture": None, "change": None}
        plane = pictures.grey(pixels, PICTURE_SIDE)
        darkest, brightest = pictures.extent(plane)
        # The scale spans the last seconds, so that the laser going off looks dark rather than noisy.
        self._extents.append((darkest, brightest))
        low, high = min(e[0] for e in self._extents), max(e[1] for e in self._extents)
        levels = np.minimum(pictures.levels(plane, low, high), 254)
        # A clipping sensor leaves a plateau at its top value, whatever its bit depth or unit.
        clipped = plane == brightest
        full_scale = pixels.dtype.kind in "iu" and brightest == np.iinfo(pixels.dtype).max
        if not full_scale and (np.count_nonzero(clipped) < 4 or brightest <= (low + high) / 2):
            clipped[:] = False
        levels[clipped] = 255
        picture = {
            "shape": pixels.shape[:2],
            "dtype": str(pixels.dtype),
            "low": low,
            "high": high,
            "brightest": brightest,
            "saturated": float(clipped.mean()),
        }
        return {
            "picture": picture | _encode(levels),
            "change": None if change is None else _encode(pictures.levels(change, -CHANGE_SIGMAS, CHANGE_SIGMAS)),
        }


def posterior_rows(reading: Reading) -> list[int]:
    """The posterior in per cent, in rows of run length r: row = ROWS_PER_OCTAVE·log₂(1 + r), rounded.

    A row that no run length falls in repeats the row below it, so that a coarse ladder shows no stripes.
    """
    rows = np.rint(ROWS_PER_OCTAVE * np.log2(1.0 + np.asarray(reading.run_lengths))).astype(int)
    mass = np.bincount(rows, np.nan_to_num(reading.posterior))
    held = np.zeros(len(mass), int)
    held[rows] = rows
    return np.rint(100 * mass[np.maximum.accumulate(held)]).astype(int).tolist()


def _encode(levels: np.ndarray) -> dict[str, Any]:
    height, width = levels.shape
    return {"height": height, "width": width, "levels": base64.b64encode(levels.tobytes()).decode()}


def constants() -> dict[str, Any]:
    """What the page needs to know to draw the live view."""
    return {
        "tick_s": TICK_S,
        "trend_s": TREND_S,
        "rows_per_octave": ROWS_PER_OCTAVE,
        "change_sigmas": CHANGE_SIGMAS,
        "thermal": pictures.lookup(pictures.THERMAL).tolist(),
    }
