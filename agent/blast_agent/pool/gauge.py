"""Measuring the pool in a raw frame, with nothing learnt."""

import math

import numpy as np

from blast_agent.support.pictures import grey

LONGEST = 128
"""A larger picture is thinned to this many pixels a side."""
STUCK_PIXELS = 3
"""How many of the brightest pixels the peak ignores, in case they are stuck."""
LEAST_PIXELS = 4
EDGE_SHARE = 0.6
"""The pool's edge, as a share of the way from the background to the peak. A bundle's measures use the same."""
LEAST_CONTRAST = 15.0
"""Without a level, a pool's peak stands this many times the pixel noise above the background."""


def gauge(pixels: np.ndarray, level: float | None, lit: bool | None) -> dict[str, float] | None:
    """The pool's `peak`, `area`, `width` and `length`, and the picture's `mean`. Sizes are in pixels.

    The pool is what lies above `level`, or without one above `EDGE_SHARE` of its height. Width and length are
    those of the ellipse with its second moments. `lit` says whether the laser is on; if None, the picture tells.
    Returns None if it is off, or if the frame holds values that are not finite.
    """
    if lit is False or pixels.size <= STUCK_PIXELS:
        return None
    plane, step = grey(pixels, LONGEST), -(-max(pixels.shape[:2]) // LONGEST)
    if not np.isfinite(plane).all():
        return None
    peak = _peak(plane)
    if level is None:
        level = _edge(plane, peak, pixels.dtype)
    rows, columns = np.nonzero(_without_specks(plane > level))
    measures = {"peak": peak, "mean": float(plane.mean(dtype=float)), "area": 0.0, "width": 0.0, "length": 0.0}
    if len(rows) < LEAST_PIXELS:
        return measures if lit else None
    y, x = rows - rows.mean(), columns - columns.mean()
    xx, xy, yy = (float(a @ b) / len(x) for a, b in ((x, x), (x, y), (y, y)))
    middle, spread = (xx + yy) / 2 + 1 / 12, math.hypot((xx - yy) / 2, xy)  # A pixel has a variance of its own.
    width, length = (4 * step * math.sqrt(variance) for variance in (middle - spread, middle + spread))
    return measures | {"area": float(len(x) * step**2), "width": width, "length": length}


def pool_centre(pixels: np.ndarray) -> tuple[float, float] | None:
    """The x and y, in pixels, of what stands above the pool's edge, weighted by how far. None with no pool."""
    plane, step = grey(pixels, LONGEST), -(-max(pixels.shape[:2]) // LONGEST)
    if plane.size <= STUCK_PIXELS or not np.isfinite(plane).all():
        return None
    peak = _peak(plane)
    level = _edge(plane, peak, pixels.dtype)
    rows, columns = np.nonzero(_without_specks(plane > level))
    if len(rows) < LEAST_PIXELS:
        return None
    weights = np.minimum(plane[rows, columns], peak).astype(float) - level
    return step * float(columns @ weights / weights.sum()), step * float(rows @ weights / weights.sum())


def pool_mask(pixels: np.ndarray) -> np.ndarray:
    """Height × width: True above the pool's edge. A value that is not finite is outside it."""
    plane = grey(pixels, max(pixels.shape))
    known = np.isfinite(plane)
    if np.count_nonzero(known) <= STUCK_PIXELS:
        return np.zeros(plane.shape, bool)
    plane = np.where(known, plane, _middle(plane[known]))
    return known & (plane > _edge(plane, _peak(plane), pixels.dtype))


def _peak(plane: np.ndarray) -> float:
    return float(np.partition(plane, -1 - STUCK_PIXELS, axis=None)[-1 - STUCK_PIXELS])


def _edge(plane: np.ndarray, peak: float, dtype: np.dtype) -> float:
    """The level of the pool's edge, or infinity if nothing stands out of the noise."""
    sparse = plane[::4].ravel()
    background = _middle(sparse)
    noise = max(_middle(np.abs(np.diff(sparse))), 0.5 if dtype.kind in "ui" else 0.0)
    return background + EDGE_SHARE * (peak - background) if peak - background > LEAST_CONTRAST * noise else math.inf


def _middle(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def _without_specks(mask: np.ndarray) -> np.ndarray:
    """The pixels that are part of a 2×2 block, since one stray pixel far away would stretch the moments."""
    blocks = mask[1:, 1:] & mask[1:, :-1] & mask[:-1, 1:] & mask[:-1, :-1]
    kept = np.zeros_like(mask)
    for part in (kept[1:, 1:], kept[1:, :-1], kept[:-1, 1:], kept[:-1, :-1]):
        part |= blocks
    return kept
