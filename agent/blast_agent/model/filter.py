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

from blast_agent.model.evidence import TESTS, Evidence, whitener
from blast_agent.model.features import BACKGROUND, BRIGHTNESS, CHANGES, COUNT, SLOW, TESTED, UNREST, X
from blast_agent.model.looks import LOOKS, SIGNALS
from blast_agent.model.machine import SLOPES
from blast_agent.model.rules import Rules
from blast_agent.model.runs import (
    PARTS,
    Sums,
    Tails,
    add,
    date,
    delay_rounds,
    ladder,
    part_weights,
    windows,
    youth_of,
)

_RIDGE, _PRIOR_RUNS, _BROAD = 1e-4, 4, 0.01
"""The prior: a term's variance below which it has no slope, runs' worth of C from one step's, a feature's variance."""
_MOST_LEARNT = 4
"""In units of `outlier`."""
_RECALLED = 2
"""A change is dated within this many times `level_s`."""
_PLAINLY, _ALONG = 2 * math.sqrt(TESTED), 4
"""The standard deviations from which an error is plain: in all, and along the shift of a known fault."""
Learnt = tuple[Sums, float]


class Expectation(NamedTuple):
    """The features that are expected of given terms."""

    mean: np.ndarray
    """x̄, then ȳ."""
    slopes: np.ndarray

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """For rows of terms, then features."""
        off = rows - self.mean
        return off[..., -COUNT:] - off[..., :-COUNT] @ self.slopes

    def shifted(self, shift: np.ndarray) -> "Expectation":
        return Expectation(self.mean + np.pad(shift, (len(self.slopes), 0)), self.slopes)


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


class ChangeFilter:
    """Call `weigh` with up to `room` rows of terms and features, then `keep` with how many of them count.

    `prior` has the `Sums` of the references, their `mean` row, the `doubt` about a new build's level, and the
    `looks` of faults. Any may be missing.
    """

    def __init__(self, rules: Rules, terms: int, prior: Mapping[str, np.ndarray]) -> None:
        self._rules, self._terms, tuning = rules, terms, rules.tuning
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
        self._evidence = Evidence(rules, self.lengths)
        self._tested = np.append(self.lengths.repeat(len(TESTS)), 1)
        self._tests = np.zeros((self._round, len(self._tested)))
        self._least = np.full(COUNT, tuning.least_change)
        if rules.gate:
            self._least[np.r_[:X, BACKGROUND, TESTED:COUNT]] = tuning.least_run
        self._waiting: deque[tuple[np.ndarray, Sums]] = deque()
        self.lessons: Sums | None = None
        """If it is a dict, all that is learnt is also added up in it, with no forgetting."""
        self.restart(prior.get("mean", np.zeros(terms + COUNT)))

    def restart(self, mean: np.ndarray, known: float = 0.0) -> None:
        """Begin a build, whose level is taken to be `mean` with the weight of `known` steps."""
        self._mean, self._known, self._sure = np.array(mean, float), known, known  # Of the level, and of the part.
        self._rows[:], self._seen, self._guess = self._mean, 0, np.zeros((COUNT, COUNT))
        self._forget_runs()

    def forget(self, times: float) -> None:
        """Doubt the level again, after so many of the `times` in which it can change unseen."""
        self._sure *= math.exp(-times)
        self._known = min(self._known, self._sure)
        self._solve()

    def rebase(self, shift: np.ndarray, steps: int) -> None:
        """Take a change as the new level, so that the next one can be seen. It is known as well as `steps` show it."""
        self._mean[self._terms :] += shift
        self._rows[:], self._known, self._seen = self._mean, 0, 0
        self._guess = self._usual(steps)
        self._forget_runs()

    def _usual(self, steps: int) -> np.ndarray:
        """How the mean of about so many steps varies."""
        return np.asarray(self._runs[max(self.lengths.searchsorted(steps, "right") - 1, 0)])

    @property
    def learnt(self) -> Learnt:
        """All that has been learnt but the level. Setting it undoes what has been learnt since it was got."""
        return dict(self._sums), self._sure

    @learnt.setter
    def learnt(self, earlier: Learnt) -> None:
        self._sums, self._sure = dict(earlier[0]), min(earlier[1], self._sure)
        self._solve()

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
        # The unrest has a bound of its own, and its large values are its point. But a start or a corner has it too.
        unlike = (rows[:, : self._terms] - self._mean[: self._terms]) @ self._term_whitener
        errors[:, UNREST] /= weights * np.maximum(np.vecdot(unlike, unlike), 1)
        np.multiply(errors, weights[:, None], out=self._errors[new])

        parts = (self._parts @ windows(self._errors, at, steps, self._window)).reshape(steps, -1, PARTS, COUNT)
        np.add.reduce(parts, axis=2, out=self._means[slot])
        shown, nats = self._evidence.weigh(parts, self._means[slot])
        tests = self._tests[slot]
        tests[:, :-1] = shown.reshape(steps, -1)
        np.log(size, out=tests[:, -1])
        return nats, (tests[:, -1] - self._tails.mean[-1]) * self._oddness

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

    def _tame(self, errors: np.ndarray) -> np.ndarray:
        """The weights at which a passing fault, however large, teaches no more than a few usual steps would."""
        white = errors[..., :TESTED] @ self._step_whitener
        return np.minimum(_MOST_LEARNT / np.sqrt(np.vecdot(white, white) + 1e-12), 1)

    def _lesson(self, steps: int) -> tuple[np.ndarray, Sums]:
        new, weights = slice(self._start, self._at), self._weights[:steps]
        tame = self._tame(self._errors[new])
        off, errors, weights = self._rows[new] - self._mean, self._errors[new] * tame[:, None], weights * tame
        terms = off[:, : self._terms].T * weights
        whole = self._seen - np.arange(steps)[::-1] >= self.lengths[:, None]
        means = self._means[:steps].swapaxes(0, 1) * whole[..., None] / PARTS
        means *= self._tame(means)[..., None]
        # A scene's light changes as it does in passing, which its quick changes show.
        lag = self._rules.steps(1.5 * self._rules.tuning.dip_s)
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
        slopes = root.T @ root @ moments[:, terms:]
        # With nothing known, all terms are unlike: errors that counted for nothing would teach a variance of 0.
        self._term_whitener = root.T * bool(steps) / math.sqrt(terms)
        self.expectation = Expectation(self._mean.copy(), slopes)
        one = (sums.get("errors", 0.0) + eye * _BROAD / (steps + 1) ** 2) / (steps + _BROAD)
        one = one * (steps + COUNT * eye) / (steps + COUNT) + eye * self._least**2
        self._step_whitener = whitener(one) / (tuning.outlier * math.sqrt(TESTED))
        lengths = self.lengths[:, None, None]
        runs = sums.get("runs", np.zeros(len(lengths)))[:, None, None]
        self._runs = (sums.get("means", 0.0) + _PRIOR_RUNS * np.sqrt(lengths) * one) / (runs + _PRIOR_RUNS * lengths)
        self._runs += tuning.step_share * one + eye * self._least**2
        youth = youth_of(rules, self._sure)
        doubt = sums.get("doubt", 0.0) / (1 + self._sure / self._round) ** 2
        doubt += self._guess / (1 + self._known / self._round) ** 2
        self.covariance = self._runs + (tuning.young * youth * one + doubt)
        self.looks = dict(zip(LOOKS, sums.get("looks", np.zeros((len(LOOKS), COUNT))), strict=True))
        """How the features change with each of `LOOKS`, and with each of the log's signals."""
        self.looks |= {name: SIGNALS[name] * slopes[which].sum(axis=0) for name, which in SLOPES.items()}
        light = -self.looks["dirt"] if rules.scene.pool else sums.get("flicker", np.zeros(COUNT))
        self._evidence.aim(self.covariance, self.looks, light)
        self._tails = tails = Tails(sums, self._tested)
        self._evidence.scale(tails.mean[:-1], tails.unit[:-1], youth, not self._sure)
        self._oddness = 1 / tails.unit[-1] / (1 + youth)

    def whiten(self, shift: np.ndarray) -> np.ndarray:
        """In standard deviations of a middling run's mean."""
        return np.asarray(shift[..., :TESTED] @ self._evidence.columns[len(self.lengths) // 2, :, :TESTED])

    def scaled(self, shift: np.ndarray) -> np.ndarray:
        """Each feature in its own standard deviations. That keeps a rough look, which `whiten` would lose."""
        return np.asarray(shift[..., :TESTED] / np.sqrt(self.covariance[len(self.lengths) // 2].diagonal()[:TESTED]))

    def recent(self, steps: int) -> np.ndarray:
        """The mean error of the latest steps."""
        return self.expectation.errors(self._rows[self._at - steps : self._at].mean(axis=0))

    def plain_axis(self, error: np.ndarray, steps: int, faults: np.ndarray, placed: bool = True) -> np.ndarray | None:
        """If the mean error of some steps from an earlier level is more than good builds drift: its weights.

        `faults` are shifts that are open. What is left of one must also be worth speaking of. The pool's place is left
        out unless it was `placed` on good footage.
        """
        place = np.diag(np.isin(np.arange(COUNT), range(X, BACKGROUND)) * (not placed))
        white = whitener(self._usual(steps) + self._sums.get("doubt", 0.0) + place)
        seen, faults = error[:TESTED] @ white, faults[:, :TESTED] @ white
        size, sizes = np.linalg.norm(seen), np.linalg.norm(faults, axis=1) + 1e-12
        least = self._rules.tuning.back_share**2 * sizes
        if size < max(_PLAINLY, least.min()) and (np.abs(faults @ seen) / sizes < np.maximum(_ALONG, least)).all():
            return None
        return np.pad(white @ seen / size**2, (0, COUNT - TESTED))

    def change(self, run: int, test: int) -> Change:
        """Date and measure the change that a test has just shown."""
        weights = self._parts[run * PARTS : (run + 1) * PARTS].mean(axis=0)
        mean = weights @ self._errors[self._at - self._window : self._at]
        return self.along(self._evidence.axis(run, test, mean), int(self.lengths[run]))

    def along(self, axis: np.ndarray, length: int) -> Change:
        """Date and measure a change that the latest `length` steps show, with these weights of the features."""
        rules, errors = self._rules, self.expectation.errors(self._rows[: self._at])
        # What is wildly off counts for no more in the dating than the change itself.
        series = errors @ axis
        size = abs(np.median(series[-length:]) - np.median(series))
        age, gradual = date(np.clip(series, np.median(series) - 3 * size, np.median(series) + 3 * size))
        gradual &= age > self.lengths[-1]
        before = errors[max(len(errors) - age - rules.steps(rules.tuning.level_s), 0) : -age].mean(axis=0)
        since = errors[-max(age // 4 if gradual else age, 1) :] - before
        shift = since.mean(axis=0)
        # The first two steps of any change are unrest that does not last, and its measures are still on their way.
        for settled in (CHANGES, UNREST, slice(TESTED, SLOW)):
            shift[settled] = since[min(2, len(since) // 2) :, settled].mean(axis=0)
        lasting = series[-1] - before @ axis > rules.tuning.back_share * (shift @ axis) > 0
        lasting &= size > rules.tuning.back_share * abs(series[-length:].mean() - np.median(series))  # Not by one step.
        return Change(age, gradual, shift, before, axis, bool(lasting))
