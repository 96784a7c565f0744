"""How a view departs from the picture that is expected: in the named directions, and in what they leave.

    view = clip(μ(terms) + Σ cⱼ·Jⱼ(terms)) + residual

The Jⱼ are the ways in which μ itself would change. The cⱼ come from weighted least squares on the cells that are
not clipped. Both μ and J are linear in the terms, so one product gives them all.
"""

import math
from operator import mul
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2.rules import NAMED, OFFSET, IntakeRule

RIDGE = 1e-5
"""Of a direction's usual squared length: it settles the fit when few cells can be seen."""


TURN_TERMS = 2
"""Every model's last terms: the pose's `turn`, and its size."""


def constant_terms(count: int, by_log: bool) -> np.ndarray:
    """The weights with which the terms add up to 1: the log's first term, or all the modes' chances."""
    return (np.arange(count) < (1 if by_log else count - TURN_TERMS)).astype(np.float32)


class Innovation(NamedTuple):
    """What one view shows that was not expected."""

    expected: np.ndarray
    named: list[float]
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
    """Fits each view. The expected picture is terms·pictures, with μ₀ included, and terms·ones is 1."""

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
        # A cell that the references hardly showed has no weight and no expectation. It counts as missing.
        self._weight, self._spread = weight, 1 / np.where(weight > 0, weight, np.nan)
        scaled = np.concatenate([weighted / self.lengths[:, None], pictures[:, None]], axis=1)
        self._by_term = np.ascontiguousarray(scaled.reshape(len(pictures), -1), np.float32)
        # Scratch rows: the directions, and then a last one for the expected picture or the departure from it.
        self._rows = np.empty(scaled.shape[1:], np.float32)
        self._flat, self._ways, self._last = self._rows.reshape(-1), self._rows[:-1], self._rows[-1]
        self._visible = np.empty_like(self._ways)
        self._ridge = RIDGE * np.eye(len(self._ways), len(self._rows), dtype=np.float32)
        self._unscale = (1 / self.lengths[: len(NAMED)]).tolist()
        low, high = (
            -math.inf if rule.clipped[0] is None else rule.clipped[0],
            math.inf if rule.clipped[1] is None else rule.clipped[1],
        )
        self._low, self._high, self._inner_low, self._inner_high = (
            np.array(each, np.float32) for each in (low, high, low + rule.clip_margin, high - rule.clip_margin)
        )

    def update(self, view: np.ndarray, terms: np.ndarray) -> Innovation:
        terms.dot(self._by_term, self._flat)
        expected = self._last.copy()
        # A comparison with NaN is false, so missing cells drop out too.
        seen = np.minimum(view, expected) > self._inner_low
        seen &= np.maximum(view, expected) < self._inner_high
        departure = np.subtract(view, expected, self._last)
        departure *= self._weight
        cv2.patchNaNs(departure, 0)
        # The normal equations, with their right-hand side as a last column. NumPy's solver is slower to call.
        normal = np.multiply(self._ways, seen, self._visible).dot(self._rows.T)
        normal += self._ridge
        sizes = cv2.solve(normal[:, :-1], normal[:, -1:])[1].ravel()
        fitted = sizes.dot(self._ways)
        fitted *= self._spread
        fitted += expected
        np.minimum(np.maximum(fitted, self._low, out=fitted), self._high, out=fitted)
        residual = np.subtract(view, fitted, fitted)
        cv2.patchNaNs(residual, 0)
        return Innovation(expected, list(map(mul, sizes.tolist(), self._unscale)), residual, seen)
