"""Finding a melt pool in the references, and the nozzle's ring round it."""

import math

import cv2
import numpy as np

from blast_agent.model.rules import ViewRule

POOL_LEVELS, LARGEST_POOL = (0.6, 0.7), 0.35
"""Shares of the peak at which a pool is looked for, and the most of the picture that it may cover."""
VIEW_SIDE, VIEW_RADII = 32, 10
"""A view that follows the pool has this many cells a side, and is about this many of its core's radii wide."""


def lone_region(height: np.ndarray, level: float) -> np.ndarray | None:
    """The cells of the region round the peak, if it is compact and holds most of what is above `level`."""
    if not (bright := height > level).any():
        return None
    _, labels = cv2.connectedComponents(bright.astype(np.uint8))
    hot = np.argwhere(labels == labels.flat[height.argmax()])
    if ((hot == 0) | (hot == np.array(height.shape) - 1)).sum() > math.sqrt(len(hot)):
        return None  # It leans on the picture's edge, as the sky does.
    ellipse = 4 * np.pi * math.sqrt(np.linalg.det(np.cov(hot.T, bias=True) + np.eye(2) / 12))
    return hot if 0.7 * max(bright.sum(), ellipse) < len(hot) < LARGEST_POOL * height.size else None


def find_pool(heights: np.ndarray) -> tuple[bool, bool]:
    """Whether lit pictures, above their floor, mostly show one compact bright region; and whether that travels."""
    smooth = np.array([cv2.GaussianBlur(each, (3, 3), 0.6) for each in heights[:: max(len(heights) // 200, 1)]])
    compact = [
        np.median(each) < each.max() / 2
        and any(lone_region(each, share * each.max()) is not None for share in POOL_LEVELS)
        for each in smooth
    ]
    found = bool(np.mean(compact) >= 0.6)
    # A pool that travels is lost in the median picture.
    return found, found and bool(np.median(smooth, axis=0).max() < POOL_LEVELS[1] * np.median(smooth.max(axis=(1, 2))))


def ring_of(heights: np.ndarray) -> np.ndarray:
    """True for the cells of a nozzle's ring.

    A pool falls away from its centre. Whatever rises again further out, in most frames, is no part of it.
    """
    (always, lit), square = np.quantile(heights, (0.2, 0.8), axis=0).astype(np.float32), np.ones((3, 3), np.uint8)
    broad = cv2.GaussianBlur(lit, (0, 0), min(lit.shape) / 10, borderType=cv2.BORDER_CONSTANT)
    broad *= np.sqrt(np.outer(*(np.hanning(side + 2)[1:-1] for side in lit.shape)))  # A ring can outshine the pool.
    seed, reached = np.unravel_index(broad.argmax(), broad.shape), np.full_like(always, always.min())
    reached[seed] = always[seed]
    for _ in range(2 * max(always.shape)):  # Each cell takes the level at which it is still joined to the centre.
        reached = np.minimum(cv2.dilate(reached, square), always)
    far = np.hypot(*(np.indices(always.shape) - np.array(seed)[:, None, None])) > min(always.shape) / 4
    ring = far & (always - reached > 0.04 * np.median(heights.max(axis=(1, 2))))
    return cv2.dilate(ring.astype(np.uint8), square) > 0


def view_of(heights: list[np.ndarray]) -> ViewRule:
    """The view that suits the pool in lit pictures of source pixels."""
    smooth = (cv2.GaussianBlur(each, (0, 0), 0.8) for each in heights)
    core_px = math.sqrt(np.median([np.count_nonzero(each > POOL_LEVELS[0] * each.max()) for each in smooth]) / math.pi)
    return ViewRule(VIEW_SIDE, max(VIEW_RADII * core_px / VIEW_SIDE, 0.75), max(core_px, 1.0))


def isotherm_of(views: np.ndarray) -> float:
    """A level that lies well below the top of a weak pool, and yet leaves a large one room to grow."""
    weak = POOL_LEVELS[0] * np.quantile(views.max(axis=1), 0.05)
    return float(np.clip(max(weak, np.median(np.quantile(views, 1 - LARGEST_POOL, axis=1))), 0.1, 0.85))
