"""The interface of a baseline, and the parts that several are made of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Stream = Callable[[np.ndarray], np.ndarray]
"""Takes the next steps of one recording, a row each, and gives a row for each. It remembers earlier calls."""


@dataclass(frozen=True)
class Layout:
    """What stays the same whichever part of the reference is held out."""

    grid: tuple[int, int]
    windows: tuple[int, ...]
    """Lengths in steps to average over, rising."""
    components: int


class Statistic(ABC):
    """Learnt from contiguous pieces of good footage, each steps × cells."""

    cumulative = False
    """Whether a CUSUM gathers the evidence, or it is compared with the threshold as it is."""
    least_spread = 1e-12
    """Evidence that never moved in the reference is taken to vary this much."""

    @abstractmethod
    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None: ...

    @abstractmethod
    def start(self) -> Stream:
        """Gives steps × channels of evidence: larger is worse, and NaN is none yet."""


def sample(pieces: Sequence[np.ndarray], most: int) -> np.ndarray:
    """At most `most` steps, evenly spread over all pieces."""
    every = -(-sum(map(len, pieces)) // most)
    ends = np.cumsum([0, *map(len, pieces)])
    return np.concatenate([piece[-end % every :: every] for piece, end in zip(pieces, ends, strict=False)])


def principal_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Cells × count axes and the standard deviation along each, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], count + 10), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    _, lengths, turn = np.linalg.svd(centred @ basis, full_matrices=False)
    spreads = lengths[:count] / len(centred) ** 0.5
    return basis @ turn[:count].T, np.maximum(spreads, 1e-4 * spreads[0] + 1e-12)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * (a @ b.T), 0)


class Past:
    """Puts the rows that came before in front of each new block."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def join(self, block: np.ndarray) -> np.ndarray:
        joined = np.concatenate([self._rows, block])
        self._rows = joined[len(block) :].copy()
        return joined


def running_mean(window: int, width: int) -> Stream:
    """Of centred values. Zeros stand for the time before the start."""
    past = Past(np.zeros((window, width), np.float32))

    def update(block: np.ndarray) -> np.ndarray:
        sums = past.join(block).cumsum(axis=0, dtype=float)
        return ((sums[window:] - sums[:-window]) / window).astype(np.float32)

    return update
