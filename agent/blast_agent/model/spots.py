"""Did one place just change? A matched filter on what is left of the picture once its usual variation is fitted.

    r = the view − μ − its fit by the leading components          z = r / each cell's spread
    w = Q·z,   Q = P·diag(D)·Pᵀ                                    the DGMRF's precision for z

The log likelihood ratio of a spot s is linear in sᵀ·w, so w blurred by a spot's shape tests every place at once.
μ, the components and the spread follow the build; P and D stay as they were trained.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.model.projection import Projection
from blast_agent.model.rules import Rules
from blast_agent.model.runs import PARTS, Sums, Tails, add, date, delay_rounds, ladder, part_weights, windows

_LEAST_SPREAD, _SAMPLES = 1e-4, 8
"""Of the picture's range; how many of a round's pictures the components learn from."""
_EDGE = 0.3
"""A place ends where its change has fallen to this share of the peak."""


class Spot(NamedTuple):
    """A local change that has been found."""

    age: int
    place: np.ndarray
    """True for its cells."""
    residual: np.ndarray
    """The mean since it began."""
    share: float
    """Of all the residual's energy, that lies in the place."""
    lasting: bool


def components(rows: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows S whose Sᵀ·S is nearest to rowsᵀ·rows: the leading components, each times its deviation."""
    return np.linalg.eigh((rows @ rows.T).astype(float))[1][:, -count:].T.astype(np.float32) @ rows


class SpotFilter:
    """Used as `ChangeFilter` is. `prior` has the references' `mean`, `components` and `spread`, and their tails' sums.

    `precision` gives Q·z for rows z.
    """

    def __init__(self, rules: Rules, prior: Mapping[str, np.ndarray], precision: Projection) -> None:
        self._rules, self._precision, cells = rules, precision, math.prod(rules.shape)
        self.mean, self._spread = np.array(prior["mean"], np.float32), np.array(prior["spread"], np.float32)
        self._components = prior["components"]
        self._sums = {name: np.asarray(each, float) for name, each in prior.items() if name == "tails"}
        lengths = ladder(rules)
        first = np.searchsorted(lengths * rules.step_s, rules.tuning.spatter_s)
        self.runs = np.unique(np.minimum(first + np.arange(3), len(lengths) - 1))
        """Its run lengths, as places on the ladder."""
        self._lengths = lengths[self.runs]
        self._window = self._at = int(self._lengths[-1]) + 1
        self._parts = part_weights(self._lengths, self._window).reshape(-1, self._window).astype(np.float32)
        self._scales = [0, cells]
        rows = self._window + rules.steps(rules.tuning.round_s)
        self._maps = np.zeros((rows, cells + math.prod((side + 1) // 2 for side in rules.shape)), np.float32)
        self._pictures, self._residuals = np.tile(self.mean, (rows, 1)), np.zeros((rows, cells), np.float32)
        self._tested = np.append(self._lengths.repeat(2), 1)
        self._tests = np.zeros((rows - self._window, len(self._tested)))
        self._waiting: deque[tuple[int, np.ndarray, np.ndarray, Sums]] = deque()
        self.lessons: Sums | None = None
        self.learning = True
        self._open = np.ones(cells, np.float32)
        self.restart()

    def restart(self, known: float = 0.0) -> None:
        """Begin again with a picture that may differ from the one that was learnt."""
        self._known, self._seen = known, 0
        self._waiting.clear()
        self._maps[:] = 0
        self._solve()

    def set_aside(self, places: np.ndarray) -> None:
        """Neither test nor learn the cells of open incidents, so that what is there never becomes normal."""
        self._open = (~places).astype(np.float32)
        self.restart(self._known)

    @property
    def room(self) -> int:
        return len(self._maps) - self._at

    def residual(self, pictures: np.ndarray) -> np.ndarray:
        off = pictures - self.mean
        off -= off @ self._fit @ self._components
        return off

    def standard(self, residuals: np.ndarray) -> np.ndarray:
        """z, whose mean size on a good build is 1."""
        return residuals * self._weight

    def weigh(self, pictures: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In units of the tails: steps × runs × scales, and each step's oddness. Then its misfit's logarithm."""
        steps, at, shape = len(pictures), self._at, self._rules.shape
        new, cells = slice(at, at + steps), self._scales[1]
        self._pictures[new] = pictures
        self._residuals[new] = residuals = self.residual(pictures)
        z = self.standard(residuals)
        misfit = np.add.reduce(np.abs(z), axis=1) / cells
        z /= np.maximum(misfit, 1)[:, None]  # A residual that is large all over, as in a gust, is no spot.
        for matched, maps in zip(self._precision(z), self._maps[new], strict=True):
            small = cv2.sepFilter2D(matched.reshape(shape), -1, self._blur, self._blur, maps[:cells].reshape(shape))
            maps[cells:] = cv2.sepFilter2D(cv2.pyrDown(small), -1, self._blur, self._blur).reshape(-1)
        parts = (self._parts @ windows(self._maps, at, steps, self._window)).reshape(steps, len(self.runs), PARTS, -1)
        lasting = np.maximum(parts.min(axis=2), -parts.max(axis=2))
        tests = self._tests[at - self._window :][:steps]
        tests[:, :-1] = np.maximum.reduceat(lasting, self._scales, axis=2).reshape(steps, -1)
        tests[:, -1] = np.log(np.abs(self._maps[new, :cells]).max(axis=1) * np.maximum(misfit, 1) + 1e-6)
        units = tests * self._gain - self._zero
        return units[:, :-1].reshape(steps, -1, 2), units[:, -1], np.log(misfit + 1e-3)

    def latest(self, steps: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The mean picture and the mean residual of the latest steps."""
        rows = slice(max(self._at - steps, 0), self._at)
        return self._pictures[rows].mean(axis=0), self._residuals[rows].mean(axis=0)

    def pending(self, step: int) -> np.ndarray:
        """The residual of one of the steps that were weighed but not yet kept."""
        return self._residuals[self._at + step]

    def keep(self, steps: int) -> None:
        self._at += steps
        self._seen += steps
        if not self.room:
            self.end_round(delay_rounds(self._rules))

    def end_round(self, delay: int) -> None:
        rules, tuning, new = self._rules, self._rules.tuning, slice(self._window, self._at)
        if (steps := self._at - self._window) and self.learning:
            residuals, every = self._residuals[new], max(steps // _SAMPLES, 1)
            pictures = self._pictures[new][::every] - residuals[::every] * (1 - self._open)
            tails = self._tails.lesson(self._tests[:steps], self._seen, rules.threshold / tuning.nats)
            self._waiting.append((steps, pictures, np.abs(residuals).mean(axis=0), tails))
        for history in (self._maps, self._pictures, self._residuals):
            history[: self._window] = history[steps : self._at]
        self._at = self._window
        while len(self._waiting) > delay:
            steps, pictures, spread, tails = self._waiting.popleft()
            self._known += steps
            share = steps / min(self._known + rules.steps(tuning.young_s), rules.steps(tuning.memory_s))
            self.mean = self.mean + share * (pictures.mean(axis=0) - self.mean)
            rows = math.sqrt(1 - share) * self._components, math.sqrt(share / len(pictures)) * (pictures - self.mean)
            self._components = components(np.concatenate(rows), tuning.components)
            self._spread += share * self._open * (spread - self._spread)
            add(self._sums, tails, 1 - steps / rules.steps(tuning.tail_memory_s))
            if self.lessons is not None:
                add(self.lessons, tails)
        self._solve()

    def _solve(self) -> None:
        rules, tuning = self._rules, self._rules.tuning
        seen = self._components * self._open
        gram = (seen @ seen.T).astype(float)
        self._fit = seen.T @ np.linalg.inv(gram + (1e-6 * gram.trace() + 1e-12) * np.eye(len(gram))).astype(np.float32)
        self._blur = cv2.getGaussianKernel(2 * math.ceil(2 * tuning.spot_cells) + 1, tuning.spot_cells, cv2.CV_32F)
        spread = cv2.blur(self._spread.reshape(rules.shape), (3, 3)).reshape(-1) + _LEAST_SPREAD
        weight = 1 / (spread + tuning.even_spread * spread.mean())
        self.spread = float((weight * spread).mean()) / weight
        """What each cell's residual is divided by."""
        self._weight = self._open / self.spread
        self._tails = Tails(self._sums, self._tested)
        self._gain = 1 / self._tails.unit
        self._gain[:-1] *= tuning.open_share
        self._zero = self._tails.mean * self._gain
        self._gain[:-1] /= 1 + tuning.young_spots / (1 + self._known / rules.steps(tuning.young_s))

    def spot(self, run: int, scale: int) -> Spot:
        """Date and place the change that a test has just shown."""
        shape, cells, past = self._rules.shape, self._scales[1], slice(self._at - self._window, self._at)
        maps = self._maps[past, cells:] if scale else self._maps[past, :cells]
        parts = self._parts[run * PARTS : (run + 1) * PARTS] @ maps
        peak = int(np.maximum(parts.min(axis=0), -parts.max(axis=0)).argmax())
        sign = np.sign(parts[:, peak].sum())
        series = np.concatenate([np.zeros(self._window), sign * maps[:, peak]])
        age = min(date(np.minimum(series, 2 * np.abs(parts[:, peak]).min()))[0], self._window)
        residual = self.latest(age)[1]
        z = self.standard(residual).reshape(shape)
        row, column = np.multiply(divmod(peak, (shape[1] + scale) // (1 + scale)), 1 + scale)
        smooth = sign * cv2.sepFilter2D(z, -1, self._blur, self._blur)
        inside = smooth >= min(_EDGE * smooth[row, column], smooth[row, column])
        labels = cv2.connectedComponents(inside.astype(np.uint8))[1]
        place = cv2.dilate((labels == labels[row, column]).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
        share = float((smooth[place] ** 2).sum() / ((smooth**2).sum() + 1e-12))
        lasting = series[-1] > self._rules.tuning.back_share * series[-age:].mean()
        return Spot(age, place.reshape(-1), residual, share, bool(lasting))
