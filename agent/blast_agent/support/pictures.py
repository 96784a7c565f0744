"""Frames as pictures for people: the palettes, and the scale on which a frame is shown."""

import numpy as np

Palette = tuple[tuple[int, int, int], ...]

THERMAL: Palette = (
    (4, 4, 12),
    (38, 16, 78),
    (100, 24, 110),
    (160, 44, 96),
    (214, 78, 62),
    (244, 136, 24),
    (248, 200, 58),
    (254, 252, 200),
)
"""The palette of a frame. Its lightness rises all the way, so it reads the same without colour vision."""
CHANGE: Palette = ((86, 190, 255), (30, 90, 160), (16, 18, 22), (170, 84, 10), (255, 176, 64))
"""The palette of a change map: blue below the reference, orange above it."""


def grey(pixels: np.ndarray, longest: int | None = None) -> np.ndarray:
    """One float32 plane, thinned to at most `longest` pixels a side."""
    step = -(-max(pixels.shape[:2]) // longest) if longest else 1
    with np.errstate(over="ignore", invalid="ignore"):
        plane = pixels[::step, ::step].astype(np.float32)
        return plane.mean(axis=2) if plane.ndim == 3 else plane


def extent(*planes: np.ndarray) -> tuple[float, float]:
    """The lowest and highest finite value."""
    finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def levels(plane: np.ndarray, low: float, high: float) -> np.ndarray:
    """The plane as bytes, scaled so that `low` is 0 and `high` is 255."""
    scaled = (plane.astype(np.float64) - low) * (255 / (high - low or 1.0))
    return np.nan_to_num(scaled).clip(0, 255).round().astype(np.uint8)


def lookup(palette: Palette) -> np.ndarray:
    """The palette interpolated to 256 RGB colours, as 256×3 bytes."""
    stops = np.linspace(0, 255, len(palette))
    channels = [np.interp(np.arange(256), stops, channel) for channel in zip(*palette, strict=True)]
    return np.stack(channels, axis=1).round().astype(np.uint8)
