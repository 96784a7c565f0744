"""What a source's frames are like: the figures that `probe` prints."""

import math
from pathlib import Path

import numpy as np

from blast_agent.files import atomic_write
from blast_agent.sources.base import Frame
from blast_agent.sources.saturation import saturation

_LUMA = np.array([299.0, 587.0, 114.0])

PREVIEW_MARK = "blast-agent probe"
"""What tells a preview from any other picture."""


def grey(pixels: np.ndarray) -> np.ndarray:
    """BT.601 luma of a colour frame. Whole-number weights keep a grey that is stored as RGB exact."""
    if pixels.ndim == 3:
        return pixels @ _LUMA / 1000
    return pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels  # Far quicker to sum.


class Survey:
    """Running figures, in constant memory. Values that are not finite are counted and left out."""

    def __init__(self, first: Frame) -> None:
        self.first = self.last = first
        self.frames = self.repeated = self.longest_repeat = self.resized = self.non_finite = 0
        self.low, self.high = math.inf, -math.inf
        self.brightest = first.pixels
        self._brightest_mean = -math.inf
        self._pixels = self._at_low = self._run = 0
        self._area = self._clipped = self._pool = 0
        self._in_last = 0, 0
        self._mean = 0.0
        self.add(first)

    def add(self, frame: Frame) -> None:
        pixels = frame.pixels
        self.resized += pixels.shape != self.first.pixels.shape
        same = self.frames > 0 and pixels.tobytes() == self.last.pixels.tobytes()
        self._run = self._run + 1 if same else 0
        self.repeated += same
        self.longest_repeat = max(self.longest_repeat, self._run)
        if not same:
            found = saturation(pixels, self.last.pixels)
            self._in_last = int(np.count_nonzero(found.mask)), int(np.count_nonzero(found.pool))
        self._clipped += self._in_last[0]
        self._pool += self._in_last[1]
        self._area += pixels.shape[0] * pixels.shape[1]
        self.frames, self.last = self.frames + 1, frame
        with np.errstate(all="ignore"):
            values = grey(pixels)
            if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
                self.non_finite += 1
                values = values[finite]
            if values.size:
                self._add_values(values, pixels)

    def _add_values(self, values: np.ndarray, pixels: np.ndarray) -> None:
        low, high = values.min().item(), values.max().item()
        if low <= self.low:
            self._at_low = int(np.count_nonzero(values == low)) + (self._at_low if low == self.low else 0)
            self.low = low
        self.high = max(self.high, high)
        mean = float(values.mean(dtype=np.float64))
        if not math.isfinite(mean):  # The sum overflowed.
            mean = float((values / values.size).sum())
        self._pixels += values.size
        share = values.size / self._pixels
        self._mean = min(max(self._mean * (1 - share) + mean * share, self.low), self.high)
        if mean > self._brightest_mean:
            self.brightest, self._brightest_mean = pixels, mean

    def figures(self) -> dict[str, object]:
        pixels, seen = self.first.pixels, self._pixels
        return {
            "frames": self.frames,
            "height": pixels.shape[0],
            "width": pixels.shape[1],
            "dtype": pixels.dtype.name,
            "min": self.low if seen else None,
            "max": self.high if seen else None,
            "mean": self._mean if seen else None,
            "colour": pixels.ndim == 3,
            "saturated": self._clipped / self._area if seen else None,
            "saturated_in_pool": self._clipped / self._pool if self._pool else None,
            "floored": self._at_low / seen if seen else None,
            "repeated": self.repeated,
            "longest_repeat": self.longest_repeat,
            "non_finite": self.non_finite,
            "resized": self.resized,
        }

    def save_preview(self, path: Path) -> None:
        """The brightest frame, stretched to 8 bits and enlarged by a whole factor if it is small."""
        from PIL import Image
        from PIL.PngImagePlugin import PngInfo

        with np.errstate(all="ignore"):
            values = grey(self.brightest).astype(float)
            finite = values[np.isfinite(values)]
            low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
            shades = np.nan_to_num((values - low) / (high - low) * 255).clip(0, 255).round().astype(np.uint8)
        factor = max(1, 512 // max(shades.shape))
        image = Image.fromarray(shades.repeat(factor, 0).repeat(factor, 1))
        (words := PngInfo()).add_text("Software", PREVIEW_MARK)
        with atomic_write(path) as file:
            if path.suffix.lower() in (".jpg", ".jpeg"):
                image.save(file, "JPEG", comment=PREVIEW_MARK)
            else:
                image.save(file, "PNG", pnginfo=words)
