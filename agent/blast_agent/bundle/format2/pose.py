"""The pool's centre and heading in a picture, and the view of it in its own frame."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2.rules import PoseRule

_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


class Pose(NamedTuple):
    """Where the pool is, and which way it travels."""

    x: float
    y: float
    """In source pixels of the region of interest."""
    heading: float
    """In radians. The tail points the other way."""
    turn: float = 0.0
    """By how much the heading has just changed. The picture then still holds some of the old tail."""


class Registrar:
    """Finds the pool's pose and cuts out the view.

    `ignored` marks the pixels that do not move with the pool: the user's mask, and a nozzle's ring.
    """

    def __init__(self, rule: PoseRule, shape: tuple[int, int], floor: float, ignored: np.ndarray | None) -> None:
        self._rule, self._floor = rule, np.array(floor, np.float32)
        self._holes = None if ignored is None else np.where(ignored, np.nan, 0).astype(np.float32)
        # The work is done on a copy that is binned to about the view's cells.
        self._bin = bin_ = max(1, int(rule.cell_px + 1e-6))
        self._whole = (shape[0] // bin_ * bin_, shape[1] // bin_ * bin_)
        self._size = (self._whole[1] // bin_, self._whole[0] // bin_)
        if self._holes is not None:
            self._holes = self._binned(self._holes)
        self._smoothing = (round(rule.core_px / bin_) | 1,) * 2
        self._reach = max(2, math.ceil(2 * rule.core_px / bin_))
        self._ramps = np.vander(np.arange(2 * self._reach + 1), 2, increasing=True).astype(np.float32)
        rows, columns = rule.view
        self._anchor = ((columns - 1) / 2, (rows - 1) / 2)
        if not rule.tail_px and not rule.travels:
            self._anchor = ((rule.centre[0] + 0.5) / rule.cell_px - 0.5, (rule.centre[1] + 0.5) / rule.cell_px - 0.5)
        # The heading is the phase of the first angular harmonic over a ring round the centre.
        side = 2 * math.ceil(rule.tail_px / bin_) + 1
        y, x = np.indices((side, side)) - side // 2
        radius = np.hypot(x, y) * bin_ / max(rule.tail_px, 1)
        ring = np.where(radius < 1, np.sin(np.pi * radius) ** 2, 0)
        self._harmonic, self._side = -np.array([ring * x, ring * y], np.float32).reshape(2, -1), side

    def _binned(self, picture: np.ndarray) -> np.ndarray:
        if self._bin == 1:
            return picture
        return cv2.resize(picture[: self._whole[0], : self._whole[1]], self._size, interpolation=cv2.INTER_AREA)

    def register(self, picture: np.ndarray) -> tuple[np.ndarray, Pose]:
        """The view, row by row, with NaN where it shows nothing, and the pose."""
        work = self._binned(picture)
        height = work - self._floor
        if self._holes is not None:
            work = work + self._holes
            height = np.fmax(height + self._holes, 0)
        _, top, _, (column, row) = cv2.minMaxLoc(cv2.blur(height, self._smoothing))
        left, upper = max(column - self._reach, 0), max(row - self._reach, 0)
        near = height[upper : row + self._reach + 1, left : column + self._reach + 1]
        core = cv2.threshold(near - self._rule.core_level * top, 0, 0, cv2.THRESH_TOZERO)[1]
        rows, columns = core.shape
        (mass, across), (down, _) = self._ramps[:rows].T.dot(core).dot(self._ramps[:columns]).tolist()
        x, y = (left + across / mass, upper + down / mass) if mass > 0 else (float(column), float(row))
        heading = 0.0
        if self._rule.tail_px:
            around = cv2.getRectSubPix(height, (self._side, self._side), (x, y))
            along_x, along_y = self._harmonic.dot(around.reshape(-1)).tolist()
            heading = math.atan2(along_y, along_x)
        return self._cut(work, x, y, heading), Pose((x + 0.5) * self._bin - 0.5, (y + 0.5) * self._bin - 0.5, heading)

    def unmoved(self, picture: np.ndarray) -> np.ndarray:
        """The view as it would be if the pool were taken to be in its usual place."""
        work = self._binned(picture) + (0 if self._holes is None else self._holes)
        x, y = ((each + 0.5) / self._bin - 0.5 for each in self._rule.centre)
        return self._cut(work, x, y, 0.0)

    def _cut(self, work: np.ndarray, x: float, y: float, heading: float) -> np.ndarray:
        matrix = self._matrix(x, y, heading, self._rule.cell_px / self._bin)
        view = cv2.warpAffine(work, matrix, self._rule.view[::-1], None, _WARP, cv2.BORDER_CONSTANT, (math.nan,))
        return view.reshape(-1)

    def _matrix(self, x: float, y: float, heading: float, scale: float) -> np.ndarray:
        """From the view's cells to a picture in which the pool is at x, y and a cell is `scale` wide."""
        cos, sin, (column, row) = scale * math.cos(heading), scale * math.sin(heading), self._anchor
        return np.array([[cos, -sin, x - cos * column + sin * row], [sin, cos, y - sin * column - cos * row]])

    def to_camera(self, view: np.ndarray, pose: Pose, shape: tuple[int, int], outside: float) -> np.ndarray:
        """A view laid back over the region of interest, whose height and width are `shape`."""
        matrix = self._matrix(*pose[:3], self._rule.cell_px)
        view = view.reshape(self._rule.view).astype(np.float32)
        return cv2.warpAffine(view, matrix, shape[::-1], borderValue=(outside,))
