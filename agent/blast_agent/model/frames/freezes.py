"""Frames that are no news although they differ from the one before: recycled buffers, and a freeze with dither."""

import math
import zlib

import cv2
import numpy as np
from numpy.typing import DTypeLike

BUFFERS = 32
"""How many frames back a repeat is recognised."""
STILL_SHARE, THAWED_SHARE = 0.25, 0.5
"""A freeze begins below the first share of a quiet live picture's change, and lasts until the second is passed."""
QUIET_QUANTILE, QUANTILE_STEP = 0.2, 0.1
FIRST_FRAMES = 5
"""The quantile starts from the least change among these."""


class Freezes:
    """Remembers the latest frames by their checksums, and how much a live picture changes from frame to frame."""

    def __init__(self, size: int, dtype: DTypeLike) -> None:
        self._checksums: dict[int, None] = {}
        self._live = np.zeros(size, dtype)
        self._change = self._quiet_change = math.inf
        self._watched, self._learnt, self._still = False, 0, 0

    def recycled(self, cells: np.ndarray) -> bool:
        """Whether the picture is one of the last `BUFFERS` different ones."""
        checksum = zlib.crc32(cells.data)
        if checksum in self._checksums:
            return True
        self._checksums[checksum] = None
        if len(self._checksums) > BUFFERS:
            del self._checksums[next(iter(self._checksums))]
        return False

    def dithered(self, cells: np.ndarray) -> bool:
        """Whether the picture is the last live one with a trace of noise.

        A process that dies also goes still. But it gets there through a large change or a gradual one, and
        what little changes afterwards is smooth, as cooling is. A freeze sets in between two ordinary frames.
        """
        change, quiet = cv2.norm(cells, self._live, cv2.NORM_L1), self._quiet_change
        ready = self._watched and self._learnt > FIRST_FRAMES
        share = THAWED_SHARE if self._still > 1 else STILL_SHARE
        if ready and change < share * min(quiet, self._change) and self._change < 10 * quiet:
            difference = (cells - self._live).astype(float)
            if difference[1:].dot(difference[:-1]) < 0.3 * difference.dot(difference):
                self._still += 1
                return self._still > 1  # Video codecs give a lone frame like this now and then.
        self._live[...] = cells
        self._change, self._watched, self._still = change, False, 0
        return False

    def learn(self) -> None:
        """Count the last live frame's change towards a running low quantile."""
        if not self._watched and self._change:
            self._learnt += 1
            quiet = min(self._quiet_change, self._change) if self._learnt <= FIRST_FRAMES else self._quiet_change
            self._quiet_change = quiet * (1 + QUANTILE_STEP * (QUIET_QUANTILE - (self._change < quiet)))
            self._watched = True
