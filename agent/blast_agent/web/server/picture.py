"""The live picture as the page draws it: levels from 0 to 254, and 255 where the camera is saturated."""

import base64
import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from blast_agent.pool.gauge import pool_centre
from blast_agent.sources.saturation import Saturation, saturation
from blast_agent.support import pictures

PICTURE_SIDE = 480
CHANGE_SIGMAS = 8.0
CLIPPED = 255
POOL_S = 1.5


class LivePicture:
    """Prepares the newest frame for the page: at most once a frame, and only when a viewer asks."""

    def __init__(self) -> None:
        self._pixels: np.ndarray | None = None
        self._previous: np.ndarray | None = None
        self._shape: Sequence[int] = ()
        self._drawn: dict[str, Any] | None = None
        self._saturation = Saturation(*np.zeros((2, 1, 1), bool))
        self._extents: deque[tuple[float, float]] = deque(maxlen=50)
        self._centres: deque[tuple[float, np.ndarray]] = deque()

    def show(self, pixels: np.ndarray | None, shape: Sequence[int] | None) -> None:
        """Take the newest frame. `shape` is the source's, of which `pixels` may be a thinned copy."""
        if shape and shape != self._shape:
            self._shape = shape
            self._extents.clear()
            self._centres.clear()
        # A slow camera's frame comes several times.
        if pixels is None or self._pixels is None or not np.array_equal(pixels, self._pixels):
            self._previous = self._pixels
        self._pixels, self._drawn = pixels, None

    def describe(self, region: Sequence[int] | None) -> dict[str, Any] | None:
        """The picture and its figures, as JSON. `saturated` is a share of the frame, `saturated_in_pool` of the
        pool within `region`.
        """
        if self._pixels is None:
            return None
        self._drawn = self._drawn or self._draw(self._pixels)
        clipped, pool = self._saturation
        if region:
            x, y, width, height = region
            down, across = (have / whole for have, whole in zip(pool.shape, self._shape, strict=True))
            rows = slice(int(y * down), math.ceil((y + height) * down))
            columns = slice(int(x * across), math.ceil((x + width) * across))
            clipped, pool = clipped[rows, columns], pool[rows, columns]
        return self._drawn | {"saturated_in_pool": float(clipped[pool].mean()) if pool.any() else None}

    def _draw(self, pixels: np.ndarray) -> dict[str, Any]:
        plane = pictures.grey(pixels, PICTURE_SIDE)
        darkest, brightest = pictures.extent(plane)
        # The scale spans the last seconds, so that the laser going off looks dark rather than noisy.
        self._extents.append((darkest, brightest))
        low, high = min(e[0] for e in self._extents), max(e[1] for e in self._extents)
        levels = np.minimum(pictures.levels(plane, low, high), CLIPPED - 1)
        self._saturation = saturation(pixels, self._previous)
        levels[pictures.grey(self._saturation.mask, PICTURE_SIDE) > 0] = CLIPPED
        return {
            "shape": self._shape,
            "dtype": str(pixels.dtype),
            "low": low,
            "high": high,
            "brightest": brightest,
            "saturated": float(self._saturation.mask.mean()),
            "pool": self._pool(plane),
            **encode(levels),
        }

    def _pool(self, plane: np.ndarray) -> list[float] | None:
        """Where the pool has been in the last moments: x and y, in source pixels."""
        now, centres = time.monotonic(), self._centres
        if centre := pool_centre(plane):
            centres.append((now, np.array(centre) * self._shape[1] / plane.shape[1]))
        while centres and centres[0][0] < now - POOL_S:
            centres.popleft()
        return np.median([centre for _, centre in centres], axis=0).tolist() if centres else None


def encode(levels: np.ndarray) -> dict[str, Any]:
    height, width = levels.shape
    return {"height": height, "width": width, "levels": base64.b64encode(levels.tobytes()).decode()}


def encode_change(sigmas: np.ndarray) -> dict[str, Any]:
    return encode(pictures.levels(sigmas, -CHANGE_SIGMAS, CHANGE_SIGMAS))
