"""Moving sums of a vector over the latest 1, 2, 4, ... steps, at O(size) per window and without rounding drift."""

import numpy as np


class WindowSums:
    """Keeps running totals in a ring; a window's sum is the difference of two of them."""

    def __init__(self, ladder: np.ndarray, size: int) -> None:
        self._slots = int(ladder[-1]) + 1
        self._totals = np.zeros((self._slots, size), np.float32)
        self._rows = list(self._totals)
        self._starts = [(newest - ladder) % self._slots for newest in range(self._slots)]
        self._newest = 0
        self.sums = np.zeros((len(ladder), size), np.float32)

    def add(self, values: np.ndarray) -> np.ndarray:
        """Add one step, and return `sums`, with a row for each window length. The caller may overwrite it."""
        last = self._rows[self._newest]
        self._newest = (self._newest + 1) % self._slots
        total = np.add(last, values, out=self._rows[self._newest])
        if not self._newest:
            # Once a lap the totals restart from zero, so float32 never holds more than two laps' worth.
            self._totals[1:] -= total
            total[...] = 0
        self._totals.take(self._starts[self._newest], axis=0, out=self.sums, mode="clip")
        return np.subtract(total, self.sums, out=self.sums)

    def latest(self, steps: int, part: slice = slice(None)) -> np.ndarray:
        """The sum of the latest `steps` values of `part`."""
        return self._rows[self._newest][part] - self._rows[(self._newest - steps) % self._slots][part]

    def trail(self, steps: int, part: slice, direction: np.ndarray) -> np.ndarray:
        """Sums of the latest 1, 2, ... `steps` values of `part`, along `direction`."""
        totals = self._totals[:, part].dot(direction)
        return totals[self._newest] - totals[np.arange(self._newest - 1, self._newest - steps - 1, -1)]
