"""The interface of a baseline's test statistic, and the numerical parts that several share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Stream = Callable[[np.ndarray], np.ndarray]
"""A stateful filter for one recording: it takes the next steps, a row each, and returns a row for each."""


@dataclass(frozen=True)
class Layout:
    """The sizes that a statistic is built with, fixed first so that all cross-validation folds share them."""

    grid: tuple[int, int]
    windows: tuple[int, ...]
    """The lengths of the moving averages, in steps, shortest first."""
    components: int
    """The number of principal components to keep."""


class Statistic(ABC):
    """A baseline's test statistic, learnt from contiguous `pieces` of good footage, each steps × cells.

    It gives one or more values a step, its *channels*. Their values are called *evidence*.
    """

    cumulative = False
    """Whether the evidence is summed by a CUSUM before it is compared with the threshold."""
    least_spread = 1e-12
    """The floor on a channel's standard deviation, for one that is constant in the references."""

    @abstractmethod
    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None: ...

    @abstractmethod
    def start(self) -> Stream:
        """Begin a recording. The stream returns steps × channels: larger is more abnormal, and NaN is no value yet."""


def sample(pieces: Sequence[np.ndarray], most: int) -> np.ndarray:
    """At most `most` steps, evenly spread over all pieces."""
    every = -(-sum(map(len, pieces)) // most)
    ends = np.cumsum([0, *map(len, pieces)])
    return np.concatenate([piece[-end % every :: every] for piece, end in zip(pieces, ends, strict=False)])


def principal_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal axes, cells × `count`, and the standard deviation along each, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], count + 10), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    _, lengths, turn = np.linalg.svd(centred @ basis, full_matrices=False)
    spreads = lengths[:count] / len(centred) ** 0.5
    return basis @ turn[:count].T, np.maximum(spreads, 1e-4 * spreads[0] + 1e-12)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The squared Euclidean distance from each row of `a` to each row of `b`."""
    return np.maximum(np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * (a @ b.T), 0)


class Past:
    """The last rows of a stream, kept so that a moving window can span blocks. `rows` precede the first block."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def join(self, block: np.ndarray) -> np.ndarray:
        """Return the kept rows followed by `block`, and keep as many of the newest for the next call."""
        joined = np.concatenate([self._rows, block])
        self._rows = joined[len(block) :].copy()
        return joined


def running_mean(window: int, width: int) -> Stream:
    """A moving average over `window` rows of `width` values. It starts from zeros, so the input should be centred."""
    past = Past(np.zeros((window, width), np.float32))

    def update(block: np.ndarray) -> np.ndarray:
        sums = past.join(block).cumsum(axis=0, dtype=float)
        return ((sums[window:] - sums[:-window]) / window).astype(np.float32)

    return update
