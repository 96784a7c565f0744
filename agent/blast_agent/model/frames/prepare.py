"""Check a frame, then crop, mask and bin it to the model's grid."""

from enum import Enum, auto

import numpy as np
from numpy.typing import DTypeLike

from blast_agent.errors import FrameShapeError, InputError
from blast_agent.model.frames.binning import Binner
from blast_agent.model.frames.freezes import Freezes
from blast_agent.model.parameters import Preparation

LUMA = (0.299, 0.587, 0.114)
SUSPECT_RANGES = 20
"""A value this many times the reference's range outside it is believed only when it persists..."""
SUSPECT_FRAMES = 2
ABSURD_RANGES = 1e4
"""...and this far outside, never."""
STUCK_PIXELS = 8
FEW_PIXELS = 64
"""A picture that is clipped in all but this many can come round again by chance."""


class Quality(Enum):
    """Whether a frame can be used."""

    USABLE = auto()
    REPEATED = auto()
    """It shows an earlier frame again."""
    UNUSABLE = auto()


def picture_shape(pixels: np.ndarray) -> tuple[int, int]:
    """Height and width of a grey or colour frame."""
    if pixels.dtype.kind not in "buif":
        raise InputError(f"A frame must hold real numbers, but this one holds {pixels.dtype}.")
    if pixels.ndim != 2 and not (pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4)):
        raise FrameShapeError(f"A frame must be height × width or height × width × 3, not {pixels.shape}.")
    return pixels.shape[0], pixels.shape[1]


class Preparer:
    """Prepares frames. After `take`, `cells` holds the frame on the grid, row by row, until the next call."""

    def __init__(self, settings: Preparation, mask: np.ndarray | None, dtype: DTypeLike = np.float32) -> None:
        x, y, width, height = settings.roi
        self.settings = settings
        self._crop = (slice(y, y + height), slice(x, x + width))
        self._ignored = None if mask is None else ~mask
        self._grey = np.zeros((height, width), dtype)
        self._previous = np.full((height, width), np.nan, dtype)
        self._differs = np.empty((height, width), bool)
        self._colour: np.ndarray | None = None
        self._binner = Binner((height, width), settings.grid, dtype)
        self.grid, self.cells = settings.grid, self._binner.cells
        self.low = self.high = 0.0
        span = settings.high - settings.low
        self._plausible = (settings.low - SUSPECT_RANGES * span, settings.high + SUSPECT_RANGES * span)
        self._possible = (settings.low - ABSURD_RANGES * span, settings.high + ABSURD_RANGES * span)
        self._suspects = 0
        watched = height * width if mask is None else int(mask.sum())
        self._nearly_clipped = watched - min(FEW_PIXELS, watched // 2)
        self._freezes = Freezes(self.cells.size, dtype)
        self.unchanged = False
        """Whether the last frame equals the one before, as even live ones do when they are wholly clipped."""
        self._all_clipped = watched - min(STUCK_PIXELS, watched // 100)

    @property
    def picture(self) -> np.ndarray:
        """The last usable frame, cropped and masked but not binned."""
        return self._previous

    def check(self, pixels: np.ndarray) -> None:
        """Raise `InputError` unless the frame has the bundle's size."""
        if pixels.shape != self.settings.frame_shape or pixels.dtype.kind not in "buif":
            self._check(pixels)

    def _check(self, pixels: np.ndarray) -> None:
        if (shape := picture_shape(pixels)) != self.settings.frame_shape:
            height, width = self.settings.frame_shape
            raise FrameShapeError(
                f"The frame size is {shape[0]}×{shape[1]} (height × width), but the bundle was trained on "
                f"{height}×{width}. Set the camera to that size, or train on this camera's recordings."
            )

    def take(self, pixels: np.ndarray) -> Quality:
        """Prepare one frame, and say whether it can be used."""
        self.check(pixels)
        grey = self._grey
        if pixels.ndim == 2 and pixels.itemsize <= 4:
            grey[...] = pixels[self._crop]
        else:
            self._convert(pixels[self._crop])
        if self._ignored is not None:
            np.copyto(grey, self.settings.fill, where=self._ignored)
        # The arg-reductions are the quicker ones, and they too stop at a NaN.
        self.low, self.high = low, high = grey.item(grey.argmin()), grey.item(grey.argmax())
        if self._plausible[0] <= low and high <= self._plausible[1]:
            self._suspects = 0
        else:
            self._suspects += 1
            if self._suspects <= SUSPECT_FRAMES or not (self._possible[0] <= low and high <= self._possible[1]):
                return Quality.UNUSABLE
        np.not_equal(grey, self._previous, out=self._differs)
        self.unchanged = not self._differs.item(self._differs.argmax())
        if self.unchanged:
            # A picture clipped to one level has no noise, so it repeats although the camera is alive.
            return Quality.USABLE if self._clipped(grey) >= self._all_clipped else Quality.REPEATED
        self._grey, self._previous = self._previous, grey
        self._binner.bin(grey)
        if self._freezes.recycled(self.cells):
            return Quality.USABLE if self._clipped(grey) >= self._nearly_clipped else Quality.REPEATED
        return Quality.REPEATED if self._freezes.dithered(self.cells) else Quality.USABLE

    def watched(self) -> None:
        """Note that the last frame showed the process, so that its change from the one before is a usual one."""
        self._freezes.learn()

    def _clipped(self, grey: np.ndarray) -> int:
        return int(max(np.count_nonzero(grey == self.low), np.count_nonzero(grey == self.high)))

    def _convert(self, pixels: np.ndarray) -> None:
        """Colour to BT.601 luma, and wide types, whose overflow to infinity is caught afterwards."""
        with np.errstate(over="ignore", invalid="ignore"):
            if pixels.ndim == 2 or pixels.shape[2] == 1:
                self._grey[...] = pixels.reshape(self._grey.shape)
                return
            if self._colour is None:
                self._colour = np.empty((*self._grey.shape, 3), self._grey.dtype)
            self._colour[...] = pixels[..., :3]
            np.dot(self._colour.reshape(-1, 3), np.array(LUMA, self._grey.dtype), out=self._grey.reshape(-1))
