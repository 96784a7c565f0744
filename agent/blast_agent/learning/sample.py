"""A sample of long recordings in bounded memory.

It keeps blocks of consecutive rows, so that their correlation in time can still be measured. A row is one frame's
cells, flattened.
"""

import heapq
from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """Consecutive rows from one recording."""

    recording: int
    rows: np.ndarray


def _spread_out(index: int) -> float:
    """A block's rank in [0, 1), from the van der Corput sequence.

    The indices whose rank is below any bound are evenly spaced. So dropping the highest ranks thins a recording evenly,
    without knowing its length in advance.
    """
    return int(f"{index:032b}"[::-1], 2) / 2**32


class Sample:
    """Keeps at most `max_rows` rows and `max_bytes`, in blocks spread evenly over each recording."""

    def __init__(self, width: int, max_rows: int, max_bytes: int, block_rows: int) -> None:
        rows = max(min(max_rows, max_bytes // (4 * width)), 64)
        self._shape = (min(block_rows, rows // 4), width)
        self._room = rows
        self._kept: list[tuple[float, float, int, int, np.ndarray]] = []
        self._rng = np.random.default_rng(0)
        self._block = np.empty(self._shape, np.float32)
        self._recording = self._index = self._filled = 0
        self.seen = 0

    def add(self, recording: int, row: np.ndarray) -> None:
        if recording != self._recording:
            self._close_block()
            self._recording, self._index = recording, 0
        self._block[self._filled] = row
        self._filled += 1
        self.seen += 1
        if self._filled == len(self._block):
            self._close_block()

    def _close_block(self) -> None:
        if not self._filled:
            return
        block = self._block[: self._filled].copy()
        heapq.heappush(self._kept, (-_spread_out(self._index), self._rng.random(), self._recording, self._index, block))
        self._room -= len(block)
        while self._room < 0:
            self._room += len(heapq.heappop(self._kept)[-1])
        self._index, self._filled = self._index + 1, 0

    def stretches(self) -> list[Stretch]:
        """Return the rows that were kept, with adjacent blocks joined, and empty the sample."""
        self._close_block()
        groups: list[tuple[int, list[np.ndarray]]] = []
        expected = None
        for recording, index, block in sorted((each[2:] for each in self._kept), key=lambda each: each[:2]):
            if (recording, index) != expected:
                groups.append((recording, []))
            groups[-1][1].append(block)
            expected = (recording, index + 1)
        self._kept = []
        return [Stretch(recording, np.concatenate(blocks)) for recording, blocks in groups]


def spaced_rows(stretches: list[Stretch], count: int) -> np.ndarray:
    """A copy of about `count` rows at even intervals."""
    every = -(-sum(len(each.rows) for each in stretches) // count)
    return np.concatenate([each.rows[::every] for each in stretches])
