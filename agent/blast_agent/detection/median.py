"""A running median in time, for every cell at once."""

import numpy as np

# Exchanges after which the middle place holds the median (Knuth, TAOCP vol. 3, section 5.3.4).
_NETWORKS = {
    3: "01 12 01",
    5: "01 34 03 14 12 23 12",
    7: "05 03 16 24 01 35 26 23 36 45 14 13 34",
}


class RunningMedian:
    """Removes whatever lasts under half of `length` steps, and passes a step unblurred, that much later."""

    def __init__(self, length: int, size: int) -> None:
        self._length = length
        self._count = 0
        self._recent = list(np.zeros((length, size), np.float32))
        exchanges = [(int(a), int(b)) for a, b in _NETWORKS[length].split()]

        # Going backwards, keep only the halves of each exchange that the middle place depends on.
        needed, halves = {length // 2}, []
        for a, b in reversed(exchanges):
            halves.append((a in needed, b in needed))
            if any(halves[-1]):
                needed |= {a, b}

        places, spare = list(self._recent), list(np.zeros((length + 2, size), np.float32))
        self._program = []
        for (a, b), wanted in zip(exchanges, reversed(halves), strict=True):
            left, right = places[a], places[b]
            for place, operation, used in zip((a, b), (np.minimum, np.maximum), wanted, strict=True):
                if used:
                    places[place] = spare.pop()
                    self._program.append((operation, left, right, places[place]))
            spare += [each for each in (left, right) if not any(each is row for row in self._recent)]
        self._median = places[length // 2]

    def update(self, values: np.ndarray) -> np.ndarray | None:
        """The median of the last `length` inputs, valid until the next call.

        The first inputs count twice, as if mirrored, and give None until half of `length` have come.
        """
        self._recent[self._count % self._length][...] = values
        if self._count <= self._length // 2:
            self._recent[-self._count][...] = values
        self._count += 1
        if self._count <= self._length // 2:
            return None
        for operation, left, right, out in self._program:
            operation(left, right, out=out)
        return self._median

    def retract(self, steps: int) -> None:
        """Disown the last `steps` inputs, at most half of `length`: the one before them stands in."""
        if self._count <= self._length // 2:
            self._count = 0
            return
        good = self._recent[(self._count - steps - 1) % self._length]
        for back in range(1, steps + 1):
            self._recent[(self._count - back) % self._length][...] = good
