"""Did it just change? The features against a regression on the machine's terms that is learnt as the build goes.

    e = y − ȳ − (x − x̄)·B                     a step's error
    m = mean of e over a run − ρ·(mean of e just before it)   ~   N(0, C)   on a good build

ȳ, x̄, B and each run length's C come from conjugate updates with forgetting, made `delay_s` late.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blast_agent.model.features import BACKGROUND, BRIGHTNESS, CHANGES, COUNT, SLOW, TESTED, UNREST, X, Y
from blast_agent.model.machine import MACHINE_TERMS, SLOPES
from blast_agent.model.rules import Rules
from blast_agent.model.runs import PARTS, Sums, Tails, add, date, delay_rounds, ladder, part_weights, windows, youth_of

_RIDGE, _PRIOR_RUNS, _BROAD = 1e-4, 4, 0.01
"""The prior: a term's variance below which it has no slope, runs' worth of C from one step's, a feature's variance."""
_PLAIN: tuple[int | slice, ...] = (BACKGROUND, UNREST, BRIGHTNESS)
_LOOKS = ("flicker", "zoom", "dirt", "power")
"""Plain measures are tested as they are, and looks against the whole covariance."""
_AXES = len(_PLAIN) + 1
"""The plain measures and the first look are each tested for a rise and for a fall."""
_SPACES = np.repeat(np.eye(4), [TESTED, 2, len(_LOOKS), 2], axis=0)
"""Before them come tests for a change in any direction, in the span of the first two looks, of all, and of place."""
_FOR_POWER = np.array([0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 1], bool)
_MOST_LEARNT = 4
"""In units of `outlier`."""
_RECALLED = 2
"""A change is dated within this many times `level_s`."""


class Expectation(NamedTuple):
    """The features that are expected of given terms."""

    mean: np.ndarray
    """x̄, then ȳ."""
    slopes: np.ndarray

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """For rows of terms, then features."""
        off = rows - self.mean
        return off[..., -COUNT:] - off[..., :-COUNT] @ self.slopes


class Change(NamedTuple):
    """A change that has been found."""

    age: int
    """In steps."""
    gradual: bool
    shift: np.ndarray
    """Of the features, from before it to now."""
    before: np.ndarray
    """The error before it."""
    axis: np.ndarray
    """The weights of the features that show it best."""
    lasting: bool
    """Whether the latest step still shows it."""


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """W with W·Wᵀ = C⁻¹, for no more than the tested features."""
    return np.linalg.inv(np.linalg.cholesky(covariance[..., :TESTED, :TESTED])).swapaxes(-1, -2)


class ChangeFilter:
    """Call `weigh` with up to `room` rows of terms and features, then `keep` with how many of them count.

    `prior` has the `Sums` of the references, their `mean` row, the `doubt` about a new build's level, and the
    looks of a `zoom` and of `dirt`. Any may be missing.
    """

    def __init__(self, rules: Rules, terms: int, prior: Mapping[str, np.ndarray]) -> None:
        self._rules, self._terms, self._prior, tuning = rules, terms, prior, rules.tuning
        self._sums = {name: np.asarray(each, float) for name, each in prior.items()}
        self.lengths, near = ladder(rules), rules.steps(tuning.near_s)
        self._window, self._round = int(self.lengths[-1]) + near, rules.steps(tuning.round_s)
        ages = np.arange(self._window)[::-1] - self.lengths[:, None]
        before = tuning.near_share / near * ((ages >= 0) & (ages < near))
        self._parts = (part_weights(self.lengths, self._window) - before[:, None]).reshape(-1, self._window)
        self._start = self._at = max(_RECALLED * self._window, rules.steps(_RECALLED * tuning.level_s))
        self._rows = np.zeros((self._start + self._round, terms + COUNT))
        self._errors, self._weights = np.zeros((len(self._rows), COUNT)), np.zeros(self._round)
        self._means = np.zeros((self._round, len(self.lengths), COUNT))
        passing = max(tuning.passing_s / rules.step_s, 1) * np.where(_FOR_POWER, 1, tuning.sparks)
        self._nats = tuning.nats * np.where(_FOR_POWER, 1, tuning.open_share) / (1 + passing / self.lengths[:, None])
        self._tested = np.append(self.lengths.repeat(len(_FOR_POWER)), 1)
        self._tests = np.zeros((self._round, len(self._tested)))
        self._waiting: deque[tuple[np.ndarray, Sums]] = deque()
        self.lessons: Sums | None = None
        """If it is a dict, all that is learnt is also added up in it, with no forgetting."""
        self.restart(prior.get("mean", np.zeros(terms + COUNT)))

    def restart(self, mean: np.ndarray, known: float = 0.0) -> None:
        """Begin a build, whose level is taken to be `mean` with the weight of `known` steps."""
        self._mean, self._known, self._sure = np.array(mean, float), known, known  # An alarm lowers only the first.
        self._rows[:], self._seen = self._mean, 0
        self._forget_runs()

    def pause(self, seconds: float) -> None:
        """Note a time in which no step came."""
        self._sure = self._known = self._known * math.exp(-seconds / self._rules.tuning.cooling_s)
        self._solve()

    def rebase(self, shift: np.ndarray) -> None:
        """Take a change as the new level, so that the next one can be seen. Nothing is learnt from its start."""
        self._mean[self._terms :] += shift
        self._rows[:] = self._mean
        self._known, self._seen = min(self._known, self._round), 0
        self._forget_runs()

    def _forget_runs(self) -> None:
        self._waiting.clear()
        self._errors[:], self._at = 0, self._start
        self._solve()

    @property
    def room(self) -> int:
        return len(self._rows) - self._at

    def weigh(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log Bayes factors, as steps × run lengths × tests; and how odd each step is, in units of that tail."""
        steps, at = len(rows), self._at
        new, slot = slice(at, at + steps), slice(at - self._start, at - self._start + steps)
        self._rows[new], errors = rows, self.expectation.errors(rows)
        white = errors[:, :TESTED] @ self._step_whitener
        size = np.sqrt(np.vecdot(white, white) + 1e-12)
        beyond = np.maximum(size, 1)
        self._weights[slot] = weights = (3 * np.cbrt(beyond) - 2) / beyond
        # The predictive is wide where the terms are unlike any that were learnt from.
        unlike = (rows[:, : self._terms] - self._mean[: self._terms]) @ self._term_whitener
        errors[:, UNREST] /= weights  # It has a bound of its own, and its large values are its point.
        np.multiply(errors, (weights / np.maximum(np.vecdot(unlike, unlike), 1))[:, None], out=self._errors[new])

        parts = (self._parts @ windows(self._errors, at, steps, self._window)).reshape(steps, -1, PARTS, COUNT)
        np.add.reduce(parts, axis=2, out=self._means[slot])
        # Within a space, a change is looked for along the run's own direction there.
        white, tests = parts[..., :TESTED] @ self._columns, self._tests[slot]
        white, along = white[..., :-_AXES], white[..., -_AXES:]
        whole = np.add.reduce(white, axis=2, keepdims=True)
        within = (white * whole) @ _SPACES
        within /= np.sqrt(np.add.reduce(within, axis=2, keepdims=True) + 1e-9)
        shown = np.concatenate([within, along, -along], axis=3)
        weakest = self._rules.tuning.weakest
        shown = weakest * shown.min(axis=2) + (1 - weakest) / PARTS * np.add.reduce(shown, axis=2)
        tests[:, :-1] = shown.reshape(steps, -1)
        np.log(size, out=tests[:, -1])
        gain, zero = np.where(self._means[slot, :, SLOW, None] < 0, self._for_smaller, self._for_larger)
        return shown * gain - zero, (tests[:, -1] - self._tails.mean[-1]) * self._oddness

    def keep(self, steps: int) -> None:
        self._at += steps
        self._seen += steps
        if not self.room:
            self.end_round(delay_rounds(self._rules))

    def end_round(self, delay: int) -> None:
        """Draw the lesson of the steps since the last call, and learn that of `delay` calls ago."""
        if steps := self._at - self._start:
            self._waiting.append(self._lesson(steps))
            for history in (self._rows, self._errors):
                history[: self._start] = history[steps : self._at]
            self._at = self._start
        rules, tuning = self._rules, self._rules.tuning
        while len(self._waiting) > delay:
            mean, lesson = self._waiting.popleft()
            steps = int(lesson["steps"])
            self._known, self._sure = self._known + steps, self._sure + steps
            self._mean += steps / min(self._known + self._round, rules.steps(tuning.level_s)) * (mean - self._mean)
            for name, each in lesson.items():
                span = rules.steps(tuning.tail_memory_s if name == "tails" else tuning.memory_s)
                add(self._sums, {name: each}, 1 - steps / span)
            if self.lessons is not None:
                add(self.lessons, lesson)
        self._solve()

    def _lesson(self, steps: int) -> tuple[np.ndarray, Sums]:
        new, weights = slice(self._start, self._at), self._weights[:steps]
        # However large a passing fault is, it teaches no more than a few usual steps would.
        errors, white = self._errors[new], self._errors[new, :TESTED] @ self._step_whitener
        tame = np.minimum(_MOST_LEARNT / np.sqrt(np.vecdot(white, white) + 1e-12), 1)
        off, errors, weights = self._rows[new] - self._mean, errors * tame[:, None], weights * tame
        terms = off[:, : self._terms].T * weights
        whole = self._seen - np.arange(steps)[::-1] >= self.lengths[:, None]
        means = self._means[:steps].swapaxes(0, 1) * whole[..., None] / PARTS
        white = means[..., :TESTED] @ self._step_whitener
        means *= np.minimum(_MOST_LEARNT / np.sqrt(np.vecdot(white, white) + 1e-12), 1)[..., None]
        # Flicker is a change of power, so the quick changes of the errors show what one looks like.
        lag = self._rules.steps(self._rules.tuning.flicker_s)
        quick = self._errors[new] - self._errors[new.start - lag : new.stop - lag]
        seen = self._seen * ("steps" in self._sums)  # Under the broad prior alone, every test is next to 0.
        return self._mean + weights @ off / weights.sum(), {
            "steps": np.array(float(steps)),
            "terms": terms @ off,
            "errors": errors.T @ errors,
            "runs": whole.sum(axis=1).astype(float),
            "means": means.swapaxes(1, 2) @ means,
            "flicker": quick[:, BRIGHTNESS].sum(axis=1) @ quick,
            **self._tails.lesson(self._tests[:steps], seen, self._rules.threshold / self._rules.tuning.nats),
        }

    def _solve(self) -> None:
        """Bring all that `weigh` uses up to date with the sums."""
        rules, tuning, sums, terms = self._rules, self._rules.tuning, self._sums, self._terms
        steps, eye = float(sums.get("steps", 0.0)), np.eye(COUNT)
        moments = sums.get("terms", np.zeros((terms, terms + COUNT))) / (steps + 1)
        root = np.linalg.inv(np.linalg.cholesky(moments[:, :terms] + _RIDGE * np.eye(terms)))
        self.expectation = Expectation(self._mean.copy(), root.T @ root @ moments[:, terms:])
        # With nothing known, all terms are unlike: errors that counted for nothing would teach a variance of 0.
        self._term_whitener = root.T * bool(steps) / math.sqrt(tuning.unlike * terms)
        one = (sums.get("errors", 0.0) + eye * _BROAD / (steps + 1) ** 2) / (steps + _BROAD)
        one = one * (steps + COUNT * eye) / (steps + COUNT) + eye * tuning.least_change**2
        self._step_whitener = _whitener(one) / (tuning.outlier * math.sqrt(TESTED))
        lengths = self.lengths[:, None, None]
        runs = sums.get("runs", np.zeros(len(lengths)))[:, None, None]
        self.covariance = (sums.get("means", 0.0) + _PRIOR_RUNS * np.sqrt(lengths) * one) / (
            runs + _PRIOR_RUNS * lengths
        )
        youth = youth_of(rules, self._known)
        young = tuning.young * youth**2 * one
        self.covariance += tuning.step_share * one + young + eye * tuning.least_change**2
        self.covariance += sums.get("doubt", 0.0) / (1 + self._sure / self._round) ** 2
        self.looks = {name: sums.get(name, np.zeros(COUNT)) for name in ("flicker", "zoom", "dirt")}
        """How the features change with the power's flicker, a larger picture, a dirty glass, and the log's signals."""
        if terms == MACHINE_TERMS:
            self.looks |= {name: self.expectation.slopes[which].sum(axis=0) for name, which in SLOPES.items()}
        self._aim()
        self._scale(youth, young[:TESTED, :TESTED])

    def _aim(self) -> None:
        """Set the tests' columns, which give values of variance 1."""
        tuning, tested = self._rules.tuning, self.covariance[:, :TESTED, :TESTED]
        eye = np.eye(TESTED)
        looks = [*(self.looks.get(name, np.zeros(COUNT))[:TESTED] for name in _LOOKS), eye[X], eye[Y]]
        axes = np.zeros((len(tested), TESTED, len(_PLAIN) + len(looks)))
        for column, features in enumerate(_PLAIN):
            axes[:, features, column] = 1
        # C⁻¹·look would trust a look in the quietest features, where it is known least. So C's diagonal is raised.
        axes[..., len(_PLAIN) :] = np.linalg.solve(tested * (1 + tuning.loading * eye), np.transpose(looks)[None])
        axes /= np.sqrt((axes * (tested @ axes)).sum(axis=1, keepdims=True)) + 1e-30
        span, place = (
            each @ _whitener(each.swapaxes(1, 2) @ tested @ each + _RIDGE * np.eye(each.shape[2]))
            for each in (axes[..., _AXES - 1 : -2], axes[..., -2:])
        )
        self._columns = np.concatenate([_whitener(tested), span[..., :2], span, place, axes[..., :_AXES]], axis=2)

    def _scale(self, youth: float, young: np.ndarray) -> None:
        """Set the gains and zeros that turn the tests into evidence. `young` is what C allows for a new part."""
        tuning, self._tails = self._rules.tuning, Tails(self._sums, self._tested)
        usual, unit = (each[:-1].reshape(self._nats.shape).copy() for each in (self._tails.mean, self._tails.unit))
        unit = np.maximum(unit, tuning.least_unit)
        if self._rules.gate:  # A part can bring a feature that none before it had.
            usual[:, 0] = np.maximum(usual[:, 0], math.sqrt(TESTED / 2))
            unit[:, 0] = np.maximum(unit[:, 0], tuning.least_unit * math.sqrt(2)) * (1 + youth)
        # A new shape keeps more heat, if anything. Only a larger pool is allowed for, and not along the axes.
        allowed = (self._columns * (young @ self._columns)).sum(axis=1)
        spaces, axes = allowed[:, :-_AXES] @ _SPACES / _SPACES.sum(axis=0) * (0, 1, 1, 0), allowed[:, -_AXES:]
        gain = self._nats / unit
        self._for_smaller = np.array([gain / np.sqrt(1 - np.c_[spaces, axes, axes]), usual * gain])[:, None]
        self._for_larger = self._for_smaller.copy()
        self._for_larger[:, 0, :, 1:3] = np.array([gain, usual * gain])[..., 1:3] / (1 + youth * tuning.young)
        self._oddness = 1 / self._tails.unit[-1] / (1 + youth)

    def whiten(self, shift: np.ndarray) -> np.ndarray:
        """In standard deviations of a middling run's mean."""
        return np.asarray(shift[:TESTED] @ self._columns[len(self.lengths) // 2, :, :TESTED])

    def scaled(self, shift: np.ndarray) -> np.ndarray:
        """Each feature in its own standard deviations. That keeps a rough look, which `whiten` would lose."""
        return np.asarray(shift[:TESTED] / np.sqrt(self.covariance[len(self.lengths) // 2].diagonal()[:TESTED]))

    def along_flicker(self, shift: np.ndarray) -> float:
        """The cosine between a shift and the flicker's look, within the span of that and the zoom's."""
        along, across = shift[:TESTED] @ self._columns[len(self.lengths) // 2, :, TESTED : TESTED + 2]
        return float(along / (math.hypot(along, across) + 1e-12))

    def recent(self, steps: int) -> np.ndarray:
        """The mean error of the latest steps."""
        return self.expectation.errors(self._rows[self._at - steps : self._at]).mean(axis=0)

    def change(self, run: int, test: int) -> Change:
        """Date and measure the change that a test has just shown."""
        rules, columns, length = self._rules, self._columns[run], int(self.lengths[run])
        errors = self.expectation.errors(self._rows[: self._at])
        mean = (
            self._parts[run * PARTS : (run + 1) * PARTS].mean(axis=0) @ self._errors[self._at - self._window : self._at]
        )
        axis = np.zeros(COUNT)
        spaces, axes = columns[:, :-_AXES], columns[:, -_AXES:]
        axis[:TESTED] = np.c_[spaces * (mean[:TESTED] @ spaces) @ _SPACES, axes, -axes][:, test]
        # What is wildly off counts for no more in the dating than the change itself.
        series = errors @ axis
        size = abs(np.median(series[-length:]) - np.median(series))
        age, gradual = date(np.clip(series, np.median(series) - 3 * size, np.median(series) + 3 * size))
        gradual &= age > self.lengths[-1] / 2
        before = errors[max(len(errors) - age - rules.steps(rules.tuning.level_s), 0) : -age].mean(axis=0)
        since = errors[-max(age // 4 if gradual else age, 1) :] - before
        shift = since.mean(axis=0)
        # The first two steps of any change are unrest that does not last, and its measures are still on their way.
        for settled in (CHANGES, UNREST, slice(TESTED, SLOW)):
            shift[settled] = since[min(2, len(since) // 2) :, settled].mean(axis=0)
        lasting = series[-1] - before @ axis > rules.tuning.back_share * (shift @ axis) > 0
        return Change(age, gradual, shift, before, axis, bool(lasting))
