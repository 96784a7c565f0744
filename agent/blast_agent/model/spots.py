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
from blast_agent.model.runs import (
    HEAT,
    PARTS,
    Sums,
    Tails,
    add,
    date,
    delay_rounds,
    ladder,
    part_weights,
    passing_steps,
    windows,
    youth_of,
)

_LEAST_SPREAD, _SAMPLES = 1e-4, 8
"""Of the picture's range; how many of a round's pictures the components learn from."""
_RUNS = 4
"""The shortest run lengths are enough: a spot in a pool's view keeps its look only as long as the heading."""
_ROOM = 1.75
"""A step's matched filter counts up to this many times what a run needs for an alarm."""
_MOSTLY = 0.6
"""More than one of the two lobes that a moved pool leaves."""
_EDGE, _CORE = 0.3, 0.75
"""A place ends where its change has fallen to the first share of the peak, and a pool's core at the second."""


class Spot(NamedTuple):
    """A local change that has been found."""

    age: int
    place: np.ndarray
    """True for its cells."""
    residual: np.ndarray
    """The mean since it began."""
    share: float
    """Of all that the matched filter shows above its noise, that lies in the place."""
    plain: bool
    """Whether it stands out from good footage, however briefly."""
    core: bool
    """Whether any change of the pool would make it: it lies in the core, or is as large as a turn of the tail."""
    broad: bool
    """Whether most of the picture's change lies elsewhere."""
    lasting: bool
    swayed: bool
    """Whether a scene has only moved there, by less than a cell, as a branch does."""


def _grown(cells: np.ndarray, by: int) -> np.ndarray:
    return cv2.dilate(cells.astype(np.uint8), np.ones((2 * by + 1, 2 * by + 1), np.uint8)) > 0


def components(rows: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows S whose Sᵀ·S is nearest to rowsᵀ·rows: the leading components, each times its deviation."""
    return np.linalg.eigh((rows @ rows.T).astype(float))[1][:, -count:].T.astype(np.float32) @ rows


class SpotFilter:
    """Used as `ChangeFilter` is. `prior` has the references' `mean`, `components` and `spread`, and their tails' sums.

    `precision` gives Q·z for rows z.
    """

    def __init__(self, rules: Rules, prior: Mapping[str, np.ndarray], precision: Projection) -> None:
        self._rules, self._precision, cells = rules, precision, math.prod(rules.shape)
        # A spark lights one place for some steps, so a run must be longer than that.
        tuning = rules.tuning
        spark_steps = int(passing_steps(rules) * tuning.sparks * rules.scene.pool)
        self._lengths = np.unique(np.maximum(ladder(rules), spark_steps + 1))[:_RUNS]
        self._nats = tuning.nats * tuning.spot_share ** np.array([1, 2] if rules.scene.pool else [0.5, 0.5])
        self._window = self._at = int(self._lengths[-1]) + 1
        self._parts = part_weights(self._lengths, self._window).reshape(-1, self._window).astype(np.float32)
        self._scales, self._shapes = [0, cells], [rules.shape, tuple((side + 1) // 2 for side in rules.shape)]
        rows = self._window + rules.steps(rules.tuning.round_s)
        self._maps = np.zeros((rows, cells + math.prod(self._shapes[1])), np.float32)
        self._pictures, self._residuals = np.zeros((2, rows, cells), np.float32)
        self._pictures[:] = prior["mean"]
        self._tested = np.append(self._lengths.repeat(2), [1, 1])
        self._tests = np.zeros((rows - self._window, len(self._tested)))
        self.lessons: Sums | None = None
        self.learning = True
        self._open, self._searched = np.ones(cells, np.float32), np.ones(self._maps.shape[1], np.float32)
        self._waiting: deque[tuple[int, np.ndarray, np.ndarray, Sums]] = deque()
        self.begin(prior)

    def begin(self, prior: Mapping[str, np.ndarray]) -> None:
        """Go on from the references, or from what had been `learnt` at an earlier time."""
        self.mean, self._spread = np.array(prior["mean"], np.float32), np.array(prior["spread"], np.float32)
        self._components = prior["components"]
        self._sums = {name: np.asarray(each, float) for name, each in prior.items() if name in ("tails", "maps")}
        self._waiting.clear()
        self.restart(float(prior.get("known", 0)))

    def learnt(self) -> Sums:
        picture = {"mean": self.mean, "spread": self._spread.copy(), "components": self._components}
        return self._sums | picture | {"known": np.array(self._known)}

    def restart(self, known: float = 0.0) -> None:
        """Begin again with a picture that may differ from the one that was learnt."""
        self._known, self._seen = known, 0
        for *_, lesson in self._waiting:  # No fault can raise the tails by much, and a near miss should.
            add(self._sums, {"tails": lesson["tails"]})
        self._waiting.clear()
        self._maps[:] = 0
        self._solve()

    def set_aside(self, places: np.ndarray) -> None:
        """Neither test nor learn the cells of open incidents, so that what is there never becomes normal."""
        near = _grown(places.reshape(self._rules.shape), 2)  # The filter rings at the edge of a hole.
        self._open = (~places).astype(np.float32)
        self._searched = 1 - np.concatenate([near, _grown(near, 1)[::2, ::2]], axis=None, dtype=np.float32)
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
        """The log Bayes factors, as steps × runs × scales; each step's oddness; and the logarithm of its misfit."""
        steps, at, shape = len(pictures), self._at, self._rules.shape
        new, cells = slice(at, at + steps), self._scales[1]
        self._pictures[new] = pictures
        self._residuals[new] = residuals = self.residual(pictures)
        for matched, maps in zip(self._precision(self.standard(residuals)), self._maps[new], strict=True):
            small = cv2.sepFilter2D(matched.reshape(shape), -1, self._blur, self._blur, maps[:cells].reshape(shape))
            maps[cells:] = cv2.sepFilter2D(cv2.pyrDown(small), -1, self._blur, self._blur).reshape(-1)
        self._maps[new] *= self._trust
        tests, sizes = self._tests[at - self._window :][:steps], np.abs(self._maps[new, :cells]) + 1e-6
        tests[:, -2], tests[:, -1] = np.log(sizes.max(axis=1)), np.log(np.add.reduce(sizes, axis=1) / self._counted)
        # What is large all over, as a gust is, is no spot.
        self._maps[new] *= np.exp(np.minimum(self._tails.mean[-1] - tests[:, -1:], 0))
        np.maximum(np.minimum(self._maps[new], self._most), -self._most, out=self._maps[new])
        parts = (self._parts @ windows(self._maps, at, steps, self._window)).reshape(
            steps, len(self._lengths), PARTS, -1
        )
        lasting = np.maximum(parts.min(axis=2), -parts.max(axis=2))
        tests[:, :-2] = np.maximum.reduceat(lasting, self._scales, axis=2).reshape(steps, -1)
        units = tests * self._gain - self._zero
        self._units = units[:, :-2].reshape(steps, -1, 2)
        return self._units * self._nats, units[:, -2:].max(axis=1), tests[:, -1].copy()

    def latest(self, steps: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The mean picture and the mean residual of the latest steps."""
        rows = slice(max(self._at - steps, 0), self._at)
        return self._pictures[rows].mean(axis=0), self._residuals[rows].mean(axis=0)

    @property
    def pending(self) -> np.ndarray:
        """The residual of the first step that was weighed but not yet kept."""
        return self._residuals[self._at]

    def keep(self, steps: int = 1) -> None:
        self._latest_units, self._units = self._units[steps - 1], self._units[steps:]
        self._at += steps
        self._seen += steps
        if not self.room:
            self.end_round(delay_rounds(self._rules))

    def end_round(self, delay: int) -> None:
        rules, tuning, new = self._rules, self._rules.tuning, slice(self._window, self._at)
        if 0 < (steps := self._at - self._window) <= self._seen and self.learning:
            residuals, every = self._residuals[new], max(steps // _SAMPLES, 1)
            # Neither a spark nor an open incident enters the components.
            steady = np.median(residuals[(np.arange(0, steps, every) + np.c_[[-2, 0, 2]]) % steps], axis=0)
            pictures = (self._pictures[new] - residuals)[::every] + steady * self._open
            tails = self._tails.lesson(self._tests[:steps], self._seen, rules.threshold / tuning.nats)
            lasting = np.median([each.mean(axis=0) for each in np.array_split(self._maps[new], min(PARTS, steps))], 0)
            tails["maps"] = steps * np.append((lasting / (self._trust + 1e-6)) ** 2, 1)
            self._waiting.append((steps, pictures, np.abs(residuals).mean(axis=0), tails))
        for history in (self._maps, self._pictures, self._residuals):
            history[: self._window] = history[steps : self._at]
        self._at = self._window
        while len(self._waiting) > delay:
            steps, pictures, spread, tails = self._waiting.popleft()
            self._known += steps
            share = steps / min(self._known + rules.steps(tuning.level_s / 2), rules.steps(tuning.memory_s))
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
        squares = self._sums.get("maps", np.ones(len(self._searched) + 1))[:-1].astype(np.float32)
        trust = []  # Some places misfit in a way that lasts, as the edge of a saturated core does.
        for each, shape in zip(np.split(squares, self._scales[1:]), self._shapes, strict=True):
            usual = np.sqrt(cv2.dilate(each.reshape(shape), np.ones((3, 3), np.uint8))) + 1e-12
            trust.append(1 / (1 + usual / (tuning.even_spread * usual.mean())))
        self._trust = self._searched * np.concatenate(trust, axis=None)
        self._tails, self._counted = Tails(self._sums, self._tested), max(self._searched[: self._scales[1]].sum(), 1)
        usual, unit, needed = self._tails.mean.copy(), self._tails.unit.copy(), rules.threshold / self._nats
        for at in range(2, len(usual) - 2):  # A longer run shows no more by chance, however few of them were seen.
            if usual[at] + needed[at % 2] * unit[at] > usual[at - 2] + needed[at % 2] * unit[at - 2]:
                usual[at], unit[at] = usual[at - 2], unit[at - 2]
        unit[-2:] *= 1 + youth_of(rules, self._known)
        if rules.view:  # It moves over a part whose other tracks may glow where none did before.
            unit[:-2] *= 1 + HEAT * tuning.new_shape * youth_of(rules, self._known)
        self._gain, self._zero = 1 / unit, usual / unit
        # A spark must not make up by its brightness for being brief. This leaves a lasting spot room enough.
        most = usual[:2] + _ROOM * needed * unit[:2]
        self._most = most.astype(np.float32).repeat([math.prod(each) for each in self._shapes])

    def _matched_at(self, row: int, column: int, scale: int) -> np.ndarray:
        """The matched filter at one place, over the window. Unlike the maps it is not clipped, so it dates well."""
        point = np.zeros(self._rules.shape, np.float32)
        point[row, column] = 1
        look = cv2.GaussianBlur(point, (0, 0), self._rules.tuning.spot_cells * math.sqrt(1 + 4 * scale))
        series = (
            self.standard(self._residuals[self._at - self._window : self._at]) @ self._precision(look.reshape(1, -1))[0]
        )
        return np.where(np.arange(self._window)[::-1] < self._seen, series, 0)

    def spot(self, age: int | None) -> Spot:
        """Date and place what the latest step's strongest test shows; of the runs, only up to about `age` count."""
        shape, cells, past = self._rules.shape, self._scales[1], slice(self._at - self._window, self._at)
        units = self._latest_units[: len(self._lengths) if age is None else max(self._lengths.searchsorted(age + 2), 1)]
        run, scale = map(int, np.unravel_index(units.argmax(), units.shape))
        maps = self._maps[past, cells:] if scale else self._maps[past, :cells]
        parts = self._parts[run * PARTS : (run + 1) * PARTS] @ maps
        peak = int(np.maximum(parts.min(axis=0), -parts.max(axis=0)).argmax())
        sign = np.sign(parts[:, peak].sum())
        row, column = np.multiply(divmod(peak, (shape[1] + scale) // (1 + scale)), 1 + scale)
        series = np.concatenate([np.zeros(self._window), sign * self._matched_at(row, column, scale)])
        age = min(date(np.minimum(series, np.median(series[-self._lengths[run] :])))[0], self._window)
        picture, residual = self.latest(age)
        smooth = sign * cv2.sepFilter2D(self.standard(residual).reshape(shape), -1, self._blur, self._blur)
        inside = smooth >= min(_EDGE * smooth[row, column], smooth[row, column])
        labels = cv2.connectedComponents(inside.astype(np.uint8))[1]
        place = _grown(labels == labels[row, column], 1)
        matched = self._precision(self.standard(residual)[None]).reshape(shape)
        power = (cv2.sepFilter2D(matched, -1, self._blur, self._blur) * self._trust[:cells].reshape(shape)) ** 2
        power = np.maximum(power - 4 * np.median(power), 0)
        share = float(power[_grown(place, 1)].sum() / (power.sum() + 1e-12))
        lasting = series[-1] > self._rules.tuning.back_share * series[-age:].mean()
        plain = units.max() > self._rules.threshold / self._rules.tuning.nats
        raw = cv2.blur(((picture - self.mean) * self._open).reshape(shape), (3, 3))
        broad = (raw[place & (sign * raw > 0)] ** 2).sum() < _MOSTLY * (raw**2).sum()
        bright = self.mean.reshape(shape)[row, column] > _CORE * self.mean.max()
        core = self._rules.scene.pool and (bright or (scale and self._rules.gate))
        share *= place.mean() < 0.5
        swayed = (
            not self._rules.scene.pool
            and min(shape) > 1
            and self._has_swayed(picture - self.mean, _grown(place, 2).reshape(-1))
        )
        return Spot(
            age, place.reshape(-1), residual, share, bool(plain), bool(core), bool(broad), bool(lasting), swayed
        )

    def _has_swayed(self, change: np.ndarray, cells: np.ndarray) -> bool:
        """Whether the mean picture's slopes explain most of a change in some cells, and more than an offset does."""
        slopes, weights = (
            np.reshape(np.gradient(self.mean.reshape(self._rules.shape)), (2, -1)).T,
            np.abs(change[cells]),
        )
        slopes, change = slopes[cells] * weights[:, None], change[cells] * weights
        moved, by_offset = np.linalg.lstsq(slopes, change)[0], (change @ weights) ** 2 / (weights @ weights + 1e-30)
        return bool(moved @ moved < 1 and np.sum((slopes @ moved) ** 2) > max(change @ change / 2, by_offset))
