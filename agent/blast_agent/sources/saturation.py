"""Which pixels of a frame are clipped at the top of the camera's range.

The ceiling is seldom the largest value of the pixel type: 12-bit data comes in 16 bits, temperatures are floats, and
software subtracts a dark frame. So it is found in the frame itself, as a pile of pixels at the top of the histogram.
"""

from typing import NamedTuple

import numpy as np

from blast_agent.pool.gauge import pool_mask

_FULL_SCALES = (255, 1023, 4095, 16383, 65472, 65520, 65532, 65535)
"""The largest values of 8, 10, 12, 14 and 16 bits, also where they are shifted to the top of 16."""
_NEAR_FULL = 0.85
_FEWEST = 4
"""The fewest pixels at one value that count as clipping. Fewer are chance, or stuck pixels."""
_STUCK_SHARE = 0.005
_PILE = 4
"""How many times denser a pile is than the values just below it."""
_SMEARS = np.array([0.01, 0.02, 0.04, 0.08])
"""The widths that are tried for a smeared ceiling, as shares of the frame's range."""


class Saturation(NamedTuple):
    """The clipped pixels of one frame."""

    mask: np.ndarray
    """Height × width, over the whole frame: True where any channel is clipped."""
    pool: np.ndarray
    """The same for the pool, which takes in all that is clipped."""


def saturation(pixels: np.ndarray, previous: np.ndarray | None = None) -> Saturation:
    """The clipped pixels of a grey or colour frame.

    `previous` is an earlier frame of the same source. It helps where a dark frame was subtracted: clipped pixels
    then differ from one another, but have no noise.
    """
    planes = np.atleast_3d(pixels)
    earlier = None
    if previous is not None and previous.shape == pixels.shape and previous.tobytes() != pixels.tobytes():
        earlier = np.atleast_3d(previous)
    mask = np.zeros(pixels.shape[:2], bool)
    for channel in range(planes.shape[2]):
        plane = planes[..., channel]
        if (ceiling := _ceiling(plane, None if earlier is None else earlier[..., channel])) is not None:
            mask |= (plane >= ceiling) & np.isfinite(plane)
    pool = pool_mask(pixels)
    if pixels.dtype.kind == "f":
        mask |= np.isposinf(planes).any(axis=2) | _within(np.isnan(planes).any(axis=2), pool)
    return Saturation(mask, pool | mask)


def _within(unknown: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """The patches of `unknown` whose rim is mostly pool. Cameras store NaN for too hot, but also too cold or dead."""
    if not unknown.any():
        return unknown
    import cv2

    count, patches = cv2.connectedComponents(unknown.astype(np.uint8))
    nearest = cv2.dilate(patches.astype(np.float32), np.ones((3, 3), np.uint8)).astype(int)
    hot, rim = (np.bincount(nearest[part], minlength=count) for part in (pool, ~unknown))
    return unknown & (2 * hot > rim)[patches.astype(int)]


def _ceiling(plane: np.ndarray, earlier: np.ndarray | None) -> np.float64 | None:
    """The value from which on the pixels of one channel are clipped, if any are."""
    eight_bits = plane.dtype == np.uint8
    # Compression flattens the top of a dim frame too, so in 8 bits only a pile near white counts.
    if eight_bits and plane.max() < _NEAR_FULL * 255:
        return None
    values = np.sort(
        plane[np.isfinite(plane)] if plane.dtype.kind == "f" else plane,
        None,
        "stable" if plane.dtype.kind != "f" and plane.itemsize <= 2 else None,
    )
    if len(values) < _FEWEST:
        return None
    spare = min(max(8, int(_STUCK_SHARE * len(values))), len(values) // 8)
    low, high = np.float64(values[spare]), np.float64(values[-1 - spare])
    if low == high and (high in _FULL_SCALES or _is_type_limit(high, plane.dtype)):
        return high
    with np.errstate(all="ignore"):
        sharp = _sharp_ceiling(values, spare, low)
        smeared = _smeared_ceiling(values, low, high) if eight_bits or sharp is None or sharp > high else None
    if smeared is not None:
        if earlier is None or eight_bits:  # Lossy video ripples at its ceiling.
            clipped = any(_NEAR_FULL * full <= high <= full for full in _FULL_SCALES)
        else:
            bright = plane >= smeared
            clipped = bool(np.mean(plane[bright] == earlier[bright]) > 0.5)
        if clipped:
            return smeared if sharp is None else min(smeared, sharp)
    return None if sharp is None or (eight_bits and sharp < _NEAR_FULL * 255) else sharp


def _sharp_ceiling(values: np.ndarray, spare: int, low: np.float64) -> np.float64 | None:
    """The commonest of the highest `values`, which are sorted, if it is a pile. `spare` pixels may lie above it."""
    levels = np.unique(values[-1 - spare :])
    if not len(levels := levels[levels > low]):  # A small pool leaves the background among the highest.
        return None
    counts = np.searchsorted(values, levels, "right") - np.searchsorted(values, levels)
    level, count = levels[counts.argmax()], counts.max()
    if count < _FEWEST:
        return None
    if level in _FULL_SCALES[3:] or _is_type_limit(level, values.dtype):
        return np.float64(level)
    if values.dtype.kind in "iu" and level - low < 16:  # Noise that spans a few counts.
        return None
    end, beneath = np.searchsorted(values, level), 0
    for _ in range(3):
        if end:
            start = np.searchsorted(values, values[end - 1])
            # The floor of a clipped or blank background is a pile of its own.
            beneath, end = max(beneath, int(end - start) if values[start] > low else 0), start
    # Among many levels, one is several times as common as its neighbours by chance.
    chance = level not in _FULL_SCALES and count < 2 * _PILE and level < values[-1]
    return np.float64(level) if count >= _PILE * beneath and not chance else None


def _smeared_ceiling(values: np.ndarray, low: np.float64, high: np.float64) -> np.float64 | None:
    """The foot of a narrow pile just below `high` among the sorted `values`."""
    widths = _SMEARS * (high - low)
    feet = high - widths
    starts, further = np.searchsorted(values, feet), np.searchsorted(values, high - 3 * widths)
    ratios = (np.searchsorted(values, high, "right") - starts) / ((starts - further) / 2 + _FEWEST)
    return feet[ratios.argmax()] if high > low and ratios.max() >= _PILE else None


def _is_type_limit(value: np.number, dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and bool(value == np.iinfo(dtype).max)
