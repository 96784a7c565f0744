"""The filters' priors: each is its own filter run over the references, every fold from what the others taught."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from blast_agent.model.envelope import Range
from blast_agent.model.evidence import LOADING
from blast_agent.model.features import BACKGROUND, COUNT, SLOW, TESTED, X
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.looks import LOOK_LEVEL
from blast_agent.model.projection import Projection
from blast_agent.model.rules import Rules
from blast_agent.model.runs import Sums, add
from blast_agent.model.spots import SpotFilter, components

SWEEPS = 5
"""Slopes, a step's covariance, the runs' covariances, the tests' means and their tails each rest on the one before."""
PICTURES = 400
_STEP_SHARE = 0.1
Folded = Sequence[tuple[int, np.ndarray]]
"""Consecutive rows, each with their fold."""


def _remembered(lessons: Sequence[Sums], rules: Rules) -> Sums:
    """The sum of some lessons, with no more weight than a filter's memory holds."""
    total: Sums = {}
    for each in lessons:
        add(total, each)
    steps, tuning = float(max(total["tails"][0].max(), total.get("steps", 0))) if total else 0.0, rules.tuning
    spans = {name: rules.steps(tuning.tail_memory_s if name == "tails" else tuning.memory_s) for name in total}
    return {name: each * min(spans[name] / (steps + 1e-9), 1) for name, each in total.items()}


def _sweep(pieces: Folded, rules: Rules, sweeps: int, play: Callable[[int, Sums], Sums]) -> Sums:
    """`play(index, prior)` gives the lessons of a piece."""
    lessons: dict[int, Sums] = {}
    for _ in range(sweeps):
        for index, (fold, _) in enumerate(pieces):
            others = [each for other, each in lessons.items() if pieces[other][0] != fold]
            lessons[index] = play(index, _remembered(others or list(lessons.values()), rules))
    return _remembered(list(lessons.values()), rules)


def _play(watching: ChangeFilter | SpotFilter, rows: np.ndarray) -> tuple[Sums, np.ndarray]:
    """What a filter learns from some rows, and the last of what it said of each."""
    watching.lessons, said = {}, []
    while len(rows):
        block, rows = rows[: watching.room], rows[watching.room :]
        said.append(watching.weigh(block)[-1])
        watching.keep(len(block))
    watching.end_round(0)
    return watching.lessons, np.concatenate(said)


def _means(rows: np.ndarray, steps: int) -> np.ndarray:
    """Of each `steps` consecutive rows."""
    sums = np.cumsum(np.concatenate([0 * rows[:1], rows]), axis=0, dtype=float)
    return (sums[steps:] - sums[: max(len(sums) - steps, 0)]) / steps


def change_prior(pieces: Folded, rules: Rules, looks: Sums) -> tuple[Sums, ChangeFilter]:
    """For `ChangeFilter`, from rows of terms and features; and a filter with that prior."""
    terms, level = pieces[0][1].shape[1] - COUNT, rules.steps(rules.tuning.level_s)
    mean = np.concatenate([rows for _, rows in pieces]).mean(axis=0)

    def play(index: int, prior: Sums) -> Sums:
        rows, watching = pieces[index][1], ChangeFilter(rules, terms, prior | looks)
        first = rows[:level]  # What differs between builds is `doubt`, and no part of the runs' covariance.
        watching.restart(mean + (first - mean).sum(axis=0) / (len(first) + rules.steps(rules.tuning.round_s)), level)
        return _play(watching, rows)[0]

    prior = _sweep(pieces, rules, SWEEPS, play) | {"mean": mean}
    expectation = ChangeFilter(rules, terms, prior).expectation
    steps = min(rules.steps(rules.tuning.delay_s), max(len(rows) for _, rows in pieces))
    levels = np.concatenate([_means(expectation.errors(rows), steps) for _, rows in pieces])
    prior["doubt"] = levels.T @ levels / len(levels)
    return prior, ChangeFilter(rules, terms, prior | looks)


def ranges_of(pieces: Folded, rules: Rules, prior: Sums, by: ChangeFilter) -> dict[str, Range]:
    """For `Envelope`. The light is the best estimate of a loss of it, given how good builds differ anyway."""
    area, light, terms = np.eye(COUNT)[SLOW], np.zeros(COUNT), len(by.expectation.slopes)
    spread = (prior["doubt"] + _STEP_SHARE * prior["errors"] / prior["steps"])[:TESTED, :TESTED]
    spread += LOADING * np.diag(spread.diagonal()) + rules.tuning.least_run**2 * np.eye(TESTED)
    place = slice(X, BACKGROUND)  # It is measured from where a build began, which says nothing of its light.
    spread[place, place] += np.eye(BACKGROUND - X)
    light[:TESTED] = np.linalg.solve(spread, (by.looks["brighter"] - by.looks["dirt"])[:TESTED])
    light *= LOOK_LEVEL / (1e-12 - light @ by.looks["dirt"])
    weights = {name: np.r_[-by.expectation.slopes @ axis, axis] for name, axis in (("area", area), ("light", light))}
    return {
        name: _range_of(pieces, rules, each) for name, each in (weights | {"plain": np.pad(area, (terms, 0))}).items()
    }


def _range_of(pieces: Folded, rules: Rules, weights: np.ndarray) -> Range:
    """A mean over more steps than the references can show the range of gets that of the longest."""
    values = [rows @ weights for _, rows in pieces]
    most = rules.steps(rules.tuning.range_s)
    longest = max(min(most, max(map(len, values)), sum(map(len, values)) // 4), 1)
    counts = np.unique(np.geomspace(1, longest, 8).round().astype(int))
    means = [np.concatenate([_means(each, steps) for each in values]) for steps in counts.tolist()]
    edges = [np.interp(np.arange(1, most + 1), counts, [end(each) for each in means]) for end in (np.min, np.max)]
    return Range(weights, np.transpose(edges), np.array([min(each[: longest // 2 + 1].mean() for each in values)]))


def picture_prior(pieces: Folded, rules: Rules, without: int | None = None) -> Sums:
    """The `mean`, `components` and `spread` of the pictures, but for those of one fold."""
    chosen = [rows for fold, rows in pieces if fold != without] or [rows for _, rows in pieces]
    every = -(-sum(map(len, chosen)) // PICTURES)
    rows = np.concatenate([each[::every] for each in chosen])
    mean = rows.mean(axis=0)
    leading = components((rows - mean) / math.sqrt(len(rows)), min(rules.tuning.components, max(len(rows) // 4, 1)))
    prior = {"mean": mean, "components": leading, "spread": np.ones_like(mean)}
    return prior | {"spread": np.abs(SpotFilter(rules, prior, np.asarray).residual(rows)).mean(axis=0)}


def held_out_noise(pieces: Folded, rules: Rules, priors: dict[int, Sums]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's spread on footage that the components did not see, and some means of z over the shorter runs."""
    total, noise, spread = sum(len(rows) for _, rows in pieces), [], []
    for fold, rows in pieces:
        spots, steps = SpotFilter(rules, priors[fold], np.asarray), min(2 * rules.hold_steps, len(rows))
        starts = np.arange(0, len(rows) - steps + 1, max(total // PICTURES, 1))
        for start in starts.tolist():
            residuals = spots.residual(rows[start : start + steps])
            z = spots.standard(residuals)
            spread.append(np.abs(residuals).mean(axis=0))
            noise.append((z / np.maximum(np.abs(z).mean(axis=1, keepdims=True), 1)).mean(axis=0))
    return np.mean(spread, axis=0), np.array(noise)


def spot_tails(
    pieces: Folded, rules: Rules, priors: dict[int, Sums], precision: Projection
) -> tuple[Sums, list[np.ndarray]]:
    """The tails' sums for `SpotFilter`, and each piece's misfits."""
    misfits: dict[int, np.ndarray] = {}

    def play(index: int, tails: Sums) -> Sums:
        fold, rows = pieces[index]
        lessons, misfits[index] = _play(SpotFilter(rules, priors[fold] | tails, precision), rows)
        return lessons

    return _sweep(pieces, rules, 3, play), list(misfits.values())
