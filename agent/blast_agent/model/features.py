"""The features of a block of views. But for the pool's place, none depends on where it is or which way it travels.

They are logarithms, so a camera's response changes only their slopes, and those are learnt.
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from blast_agent.model.rules import Rules

RANKS = np.array([0, 2, 5, 10, 18, 30, 50, 80, 120, 180, 270, 400, 600, 850]) / 1024
"""The cells are sorted, brightest first, and averaged between these shares of their number."""
DEPTHS = np.array([0.06, 0.18, 0.4, 0.7], np.float32)
"""Isotherms, as shares of the way down from the top to the background in logarithms."""
LEVELS, SIZES, SHAPES, TAILS, TEXTURES = slice(0, 13), slice(13, 17), slice(17, 21), slice(21, 24), slice(24, 36)
CHANGES = slice(25, 36, 3)
"""The `TEXTURES` that measure the change from the step before."""
BRIGHTNESS = slice(2, 10)
"""The `LEVELS` whose sum is a plain measure of the light: all but the very top and the surroundings."""
X, Y, TAIL_X, TAIL_Y, BACKGROUND, UNREST, MISFIT, TESTED = range(36, 44)
"""The tail shows the heading, which moves the core. `UNREST` is how much the light's change changes in a step."""
MEASURES = ("peak", "mean", "area", "width", "length", "activity")
"""These follow the tested features, as logarithms, to give an alarm its words. Last comes `SLOW`."""
SLOW = TESTED + len(MEASURES)
"""What is compared with the references' range: the area within `Rules.isotherm`, or a scene's mean level."""
COUNT = SLOW + 1
POOL_BAND, SLOW_BAND = (0.5, 0.7), 0.15
"""The measured pool ends within this band of the picture's range; the width of the other isotherm, as a share of it."""
MOST_CELLS = 5000
"""A finer view is binned first: it would add cost, and nothing to these features."""
_SMALL, _WILD = 1e-3, 0.3
_MEAN_LIGHT = np.eye(LEVELS.stop)[BRIGHTNESS].mean(axis=0)


class Features:
    """Call it with the views in their order. `pool_cells` are those that show the process."""

    def __init__(self, rules: Rules, pool_cells: np.ndarray) -> None:
        self._rules, self._dark = rules, np.float32(rules.tuning.dark_share)
        factor = math.ceil(math.sqrt(math.prod(rules.shape) / MOST_CELLS))
        rows, columns = self._shape = (max(rules.shape[0] // factor, 1), max(rules.shape[1] // factor, 1))
        shown: np.ndarray = np.zeros(rules.shape, np.float32)
        shown.flat[pool_cells] = 1
        shown = self._binned(shown).reshape(-1)
        self._cells = np.flatnonzero(shown >= shown.max() / 2)
        count = len(self._cells)
        width, height = (rules.view.side * rules.view.cell_px,) * 2 if rules.view else rules.preparation.roi[2:]
        self._side, self._cell_area = math.sqrt(width * height), width * height / (rows * columns)
        y, x = np.divmod(self._cells, columns)
        x, y = ((x + 0.5) / columns - 0.5) * width / self._side, ((y + 0.5) / rows - 0.5) * height / self._side
        self._powers = np.array([np.ones(count), x, y, x * x + y * y, x * x - y * y, 2 * x * y], np.float32).T
        self._cell_variance = 0.5 / (rows * columns)
        starts = (RANKS[:-1] * count).astype(int)
        stops = np.maximum((RANKS[1:] * count).astype(int), starts + 1)
        order = np.arange(count)[::-1, None]
        self._ranks = (((order >= starts) & (order < stops)) / (stops - starts)).astype(np.float32)
        bands = np.array([POOL_BAND, rules.isotherm * (1 + SLOW_BAND * np.array([-1, 1]))], np.float32)
        self._band_low, self._band_gain = bands[:, :1], 1 / np.diff(bands)
        self._before: np.ndarray | None = None
        self._background = 0.0
        self._past: dict[str, np.ndarray] = {}
        self._forgiven: tuple[float, float, float] | None = None
        self.restart()

    def restart(self, origin: Sequence[float] | None = None) -> None:
        """Begin a build. The nozzle may be new, so by default the pool's `origin` is its place in the first round."""
        self.origin = np.array(origin or np.zeros(4), float)
        self._placed = self._rules.steps(self._rules.tuning.round_s) if origin else 0

    def place(self, features: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Of the pool, whatever its heading: x and y, in pixels of the region of interest.

        `errors` is the features' covariance, to any scale.
        """
        places, tails = slice(X, TAIL_X), slice(TAIL_X, BACKGROUND)
        pull = errors[places, tails].trace() / (errors[tails, tails].trace() + 1e-12)
        place, tail = np.split(self.origin + features[X:BACKGROUND], 2)
        return np.asarray(np.array(self._rules.preparation.roi[2:]) / 2 - 0.5 + (place - pull * tail) * self._side)

    def _binned(self, picture: np.ndarray) -> np.ndarray:
        if picture.shape == self._shape:
            return picture
        return cv2.resize(picture, self._shape[::-1], interpolation=cv2.INTER_AREA)

    def __call__(self, views: np.ndarray, after_shutter: Sequence[bool]) -> tuple[np.ndarray, np.ndarray]:
        """Steps × `COUNT`, with `MISFIT` left at 0; and each step's background."""
        steps, cells = len(views), self._cells
        raw = np.empty((steps, 2, *self._shape), np.float32)
        for view, pair in zip(views, raw, strict=True):
            pair[1] = self._binned(view.reshape(self._rules.shape))
            cv2.medianBlur(pair[1], 3, pair[0])  # Takes out grains of powder and sparks.
        plain = raw.reshape(steps, 2, -1).take(cells, axis=2)
        ranked = np.sort(plain[:, 0])
        background = ranked[:, len(cells) // 20].copy()
        offsets = self._offsets(background.tolist(), after_shutter)
        below = background[:, None] - self._dark
        found = np.zeros((steps, COUNT))
        found[:, LEVELS] = levels = np.log(np.maximum(ranked - below, self._dark)) @ self._ranks
        found[:, BACKGROUND] = background - offsets
        light = self._with_past("light", levels @ _MEAN_LIGHT)
        found[:, UNREST] = np.minimum(np.abs(light[2:] - 2 * light[1:-1] + light[:-2]), _WILD)

        toned = np.log(np.maximum(raw - below[:, None, None], self._dark))
        maps = np.zeros((steps, 3, *self._shape), np.float32)  # Fine detail, change and slope.
        smooth = toned[:, 0]
        np.subtract(toned[:, 1], smooth, out=maps[:, 0])
        np.subtract(smooth[1:], smooth[:-1], out=maps[1:, 1])
        np.subtract(smooth[0], smooth[0] if self._before is None else self._before, out=maps[0, 1])
        corner = smooth[:, 1:, 1:]
        np.hypot(corner - smooth[:, :-1, 1:], corner - smooth[:, 1:, :-1], out=maps[:, 2, 1:, 1:])
        self._before = smooth[-1]
        maps = np.abs(maps.reshape(steps, 3, -1).take(cells, axis=2))

        weights = np.ones((steps, 8, len(cells)), np.float32)  # The isotherms, all, a band, the light, a band.
        cuts = levels[:, 2:3] * (1 - DEPTHS) + DEPTHS * math.log(self._dark)
        np.subtract(smooth.reshape(steps, 1, -1).take(cells, axis=2), cuts[..., None], out=weights[:, :4])
        bands = (plain[:, :1] - (self._band_low + offsets[:, None, None])) * self._band_gain
        np.minimum(bands, 1, out=weights[:, 5::2])
        np.subtract(plain[:, 0], below, out=weights[:, 6])
        np.maximum(weights, 0, out=weights)
        moments = (weights @ self._powers).astype(float)
        mass = moments[..., 0] + _SMALL
        moments /= mass[..., None]
        centre, second = moments[..., 1] + 1j * moments[..., 2], moments[..., 4] + 1j * moments[..., 5]
        spread = np.maximum(moments[..., 3] - np.abs(centre) ** 2, 0)
        long = np.abs(second - centre * centre)
        found[:, SIZES] = np.log(spread[:, :4] + self._cell_variance)
        found[:, SHAPES] = long[:, :4] / (spread[:, :4] + self._cell_variance)
        found[:, TAILS] = np.abs(centre[:, 1:4] - centre[:, :1]) / np.sqrt(spread[:, 1:4] + self._cell_variance)
        textures = weights[:, ::2] @ maps.transpose(0, 2, 1) / mass[:, ::2, None]
        found[:, TEXTURES] = np.log(textures + 2 * _SMALL).reshape(steps, -1)
        if not self._rules.view:
            places = np.concatenate([moments[:, 0, 1:3], moments[:, 2, 1:3] - moments[:, 0, 1:3]], axis=1)
            found[:, X:BACKGROUND] = self._from_origin(places) if self._rules.scene.pool else places

        mean = np.add.reduce(plain[:, 1], axis=1) / len(cells) - offsets
        axes = np.sqrt(8 * np.maximum(spread[:, 5] + np.multiply.outer((-1, 1), long[:, 5]), 0)) * self._side
        peak, slow = plain[:, 1].max(axis=1) - offsets, mass[:, 7] + 1 if self._rules.scene.pool else mean + self._dark
        measured = (peak + 1, mean + 1, mass[:, 5] * self._cell_area + 1, *axes + 1, textures[:, 3, 1] + _SMALL, slow)
        found[:, TESTED:] = np.log(np.maximum(measured, _SMALL)).T
        # The median of three steps leaves out a lone bad frame.
        slow = self._with_past("slow", found[:, SLOW]).tolist()
        found[:, SLOW] = [sorted(slow[at : at + 3])[1] for at in range(steps)]
        return found, background

    def _with_past(self, key: str, series: np.ndarray) -> np.ndarray:
        """A block's values, after the two that came before them."""
        self._past[key] = np.concatenate([self._past[key][-2:] if key in self._past else series[[0, 0]], series])
        return self._past[key]

    def measures(self, features: Sequence[float]) -> dict[str, float]:
        """One step's `MEASURES`: areas and lengths in source pixels, the others in the frames' own unit."""
        peak, mean, area, width, length, activity = map(math.exp, features[TESTED:SLOW])
        floor, span = self._rules.scene.floor, self._rules.scene.span
        change = (activity - _SMALL) * span * max(mean - 1, float(self._dark))
        values = (floor + (peak - 1) * span, floor + (mean - 1) * span, area - 1, width - 1, length - 1, change)
        return dict(zip(MEASURES, values, strict=True))

    def _from_origin(self, places: np.ndarray) -> np.ndarray:
        first = places[: self._rules.steps(self._rules.tuning.round_s) - self._placed]
        for place in first:
            self._placed += 1
            self.origin = self.origin + (place - self.origin) / self._placed
            place -= self.origin
        places[len(first) :] -= self.origin
        return places

    def _offsets(self, backgrounds: list[float], after_shutter: Sequence[bool]) -> np.ndarray:
        """Any offset between none and the one that a shutter correction left is taken out, since that may fade."""
        offsets: list[float] = []
        most = self._rules.tuning.shutter_offset
        for background, first in zip(backgrounds, after_shutter, strict=True):
            if first and (offsets or self._before is not None):
                left = min(max(1.2 * (background - self._background), -most), most)
                self._forgiven = (self._background, min(left, 0.0), max(left, 0.0))
            was, low, high = self._forgiven or (0.0, 0.0, 0.0)
            offsets.append(min(max(background - was, low), high))
            self._background = background - offsets[-1]
        return np.array(offsets, np.float32)
