"""How a view departs from the picture that is expected: in the named directions, and in what they leave.

    view = clip(μ(terms) + Σ cⱼ·Jⱼ(terms)) + residual

The Jⱼ are the ways in which μ itself would change. The cⱼ come from weighted least squares on the cells that are
not clipped. Both μ and J are linear in the terms, so one product gives them all.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.detection.calibrated.rules import NAMED, OFFSET, IntakeRule

RIDGE = 1e-5
"""Of a direction's usual squared length: it settles the fit when few cells can be seen."""


TURN_TERMS = 2
"""Every model's last terms: the pose's `turn`, and its size."""


def constant_terms(count: int, by_log: bool) -> np.ndarray:
    """The weights with which the terms add up to 1: the log's first term, or all the modes' chances."""
    return (np.arange(count) < (1 if by_log else count - TURN_TERMS)).astype(np.float32)


class Innovation(NamedTuple):
    """Each has a leading axis of steps if the input had one."""

    expected: np.ndarray
    named: np.ndarray
    """By `NAMED`. x and y are in cells, and the focus in cells squared."""
    residual: np.ndarray
    """In the frames' own unit."""
    seen: np.ndarray
    """The cells that are neither clipped nor missing."""


def directions(pictures: np.ndarray, speed: np.ndarray, ones: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """t × 7 × p: gain, speed, blur, offset, two shifts and a turn, for each term's picture above the floor.

    `ones` weights the terms to the constant 1.
    """
    images = pictures.reshape(-1, *grid)
    down, across = (np.asarray(np.gradient(images, axis=axis)) for axis in (1, 2))
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
    laplacian = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:] - 4 * images
    y, x = np.indices(grid) - (np.array(grid)[:, None, None] - 1) / 2
    offset = np.broadcast_to(ones[:, None, None], images.shape)
    found = [images, speed.reshape(images.shape), laplacian, offset, -across, -down, y * across - x * down]
    return np.stack(found, axis=1).reshape(len(images), len(found), -1)


class Innovator:
    """`pictures` hold μ₀ already: the expected picture is terms·pictures, and terms·ones is 1."""

    def __init__(
        self,
        pictures: np.ndarray,
        speed_pictures: np.ndarray,
        ones: np.ndarray,
        weight: np.ndarray,
        grid: tuple[int, int],
        floor: float,
        rule: IntakeRule,
    ) -> None:
        above = pictures - floor * ones[:, None]
        weighted = directions(above, speed_pictures, ones, grid) * weight
        usual = np.tensordot(ones / ones.sum(), weighted, 1)
        self.lengths = np.sqrt((usual**2).sum(axis=1)) + 1e-20
        """Of each direction in the usual picture, in standard deviations."""
        shown = (pictures[ones > 0].mean(axis=0) > (-math.inf if rule.clipped[0] is None else rule.clipped[0])) * usual
        offset = shown[OFFSET] / (np.linalg.norm(shown[OFFSET]) + 1e-20)
        self.distinct_lengths = np.linalg.norm(shown - np.outer(shown.dot(offset), offset), axis=1)
        """The same over the cells above the floor, and without what an offset can explain."""
        self.distinct_lengths[OFFSET] = np.linalg.norm(shown[OFFSET])
        self._count, self._weight = len(self.lengths), weight
        self._spread = 1 / np.maximum(weight, 1e-30)
        scaled = np.concatenate([pictures[:, None], weighted / self.lengths[:, None]], axis=1)
        self._by_term = np.ascontiguousarray(scaled.reshape(len(pictures), -1), np.float32)
        self._ridge = (RIDGE * np.eye(self._count)).astype(np.float32)
        self._unscale = (1 / self.lengths[: len(NAMED)]).astype(np.float32)
        low, high = rule.clipped
        self._low, self._high = -math.inf if low is None else low, math.inf if high is None else high
        self._inner = (self._low + rule.clip_margin, self._high - rule.clip_margin)

    def update(self, view: np.ndarray, terms: np.ndarray) -> Innovation:
        """One view with its terms, or a row of each for many."""
        rows = terms.dot(self._by_term).reshape(*view.shape[:-1], self._count + 1, -1)
        expected, ways = rows[..., 0, :], rows[..., 1:, :]
        # A comparison with NaN is false, so missing cells drop out too.
        seen = (np.minimum(view, expected) > self._inner[0]) & (np.maximum(view, expected) < self._inner[1])
        departure = np.where(seen, view - expected, 0) * self._weight
        visible = ways * seen[..., None, :]
        normal = visible @ ways.swapaxes(-1, -2) + self._ridge
        along = ways @ departure[..., None]
        # For one small system, NumPy spends most of its time on checking the arguments.
        sizes = cv2.solve(normal, along)[1] if view.ndim == 1 else np.linalg.solve(normal, along)
        fitted = (sizes.swapaxes(-1, -2) @ ways)[..., 0, :] * self._spread + expected
        residual = view - np.minimum(np.maximum(fitted, self._low), self._high)
        residual[residual != residual] = 0
        return Innovation(expected, sizes[..., : len(NAMED), 0] * self._unscale, residual, seen)
