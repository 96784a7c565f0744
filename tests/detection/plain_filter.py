"""The default model's two filters as docs/method.md states them: a step at a time, from the whole history."""

import math
from itertools import pairwise

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from blast_agent.model.features import COUNT, TESTED, UNREST


def thirds(newest_first, length):
    edges = [round(n * length / 3) for n in range(4)]
    return [np.mean(newest_first[start:stop], axis=0) for start, stop in pairwise(edges)]


class PlainFilter:
    """`ChangeFilter` for a scene with no tracks, from the references' sums. It has the first two tests."""

    def __init__(self, rules, lengths, prior):
        self.rules, self.tuning, self.lengths, self.prior = rules, rules.tuning, lengths.tolist(), prior
        self.level, self.terms = prior["mean"].copy(), len(prior["mean"]) - COUNT
        self.sums = {name: prior[name].copy() for name in ("steps", "terms", "errors", "runs", "means")}
        self.round, self.known = rules.steps(self.tuning.round_s), 0
        self.errors, self.steps, self.lessons = [np.zeros(COUNT)] * 200, [], []
        self.solve()

    def solve(self):
        tuning, sums, eye, steps = self.tuning, self.sums, np.eye(COUNT), self.sums["steps"]
        self.design = sums["terms"][:, : self.terms] / (steps + 1) + 1e-4 * np.eye(self.terms)
        self.slopes = np.linalg.solve(self.design, sums["terms"][:, self.terms :] / (steps + 1))
        one = sums["errors"] / steps
        self.one = (steps * one + COUNT * np.diag(one.diagonal())) / (steps + COUNT) + tuning.least_change**2 * eye
        added = tuning.step_share * self.one + tuning.least_change**2 * eye
        added += self.prior["doubt"] / (1 + self.known / self.round) ** 2
        self.covariances = [
            (means + 4 * math.sqrt(length) * self.one) / (runs + 4 * length) + added
            for length, means, runs in zip(self.lengths, sums["means"], sums["runs"], strict=True)
        ]

    def size(self, error):
        """In units of `outlier`."""
        squared = error[:TESTED] @ np.linalg.solve(self.one[:TESTED, :TESTED], error[:TESTED])
        return math.sqrt(squared / TESTED) / self.tuning.outlier

    def tamed(self, error):
        return min(4 / self.size(error), 1)

    def tests(self, parts, covariance):
        """The size of any change; and the root of twice the log Bayes factor of the looks, less its constant."""
        tuning, mean, looks = self.tuning, parts.mean(axis=0), self.prior["looks"][:, :TESTED]
        good = np.linalg.inv(covariance)
        gained = good - np.linalg.inv(covariance + tuning.look_size**2 * looks.T @ looks)
        whole, looked = (parts @ each @ mean / math.sqrt(mean @ each @ mean) for each in (good, gained))
        stray = mean @ (good - gained) @ mean / (TESTED - len(looks) - 2)
        return (
            tuning.weakest * min(whole) + (1 - tuning.weakest) * np.mean(whole),
            min(looked) / math.sqrt(1 + tuning.stray * max(stray - 1, 0)),
        )

    def update(self, row):
        """The tests at each run length."""
        tuning, off = self.tuning, row - self.level
        terms = off[: self.terms]
        error = off[self.terms :] - terms @ self.slopes
        size = max(self.size(error), 1)
        weight = (3 * size ** (1 / 3) - 2) / size
        leverage = terms @ np.linalg.solve(self.design, terms) / self.terms
        error = error * np.where(np.arange(COUNT) == UNREST, 1 / max(leverage, 1), weight)
        self.errors.append(error)

        newest_first, tests, means = self.errors[::-1], [], []
        for length, covariance in zip(self.lengths, self.covariances, strict=True):
            before = np.mean(newest_first[length : length + self.rules.steps(tuning.near_s)], axis=0)
            parts = [each - tuning.near_share * before for each in thirds(newest_first, length)]
            mean = np.mean(parts, axis=0)
            tests.append(self.tests(np.array(parts)[:, :TESTED], covariance[:TESTED, :TESTED]))
            means.append(mean * self.tamed(mean) if len(self.steps) + 1 >= length else None)
        self.steps.append((row, off, weight * self.tamed(error), error * self.tamed(error), means))
        if len(self.steps) % self.round == 0:
            self.learn()
        return tests

    def learn(self):
        """The conjugate update, with the round that ended `delay_s` ago."""
        rules, tuning = self.rules, self.tuning
        stop = len(self.steps) - rules.steps(tuning.delay_s)
        if stop <= 0:
            return
        rows, offs, weights, errors, means = zip(*self.steps[stop - self.round : stop], strict=True)
        self.known += self.round
        share = self.round / min(self.known + self.round, rules.steps(tuning.level_s))
        self.level += share * (np.average(rows, axis=0, weights=weights) - self.level)
        whole = [[each for each in run if each is not None] for run in zip(*means, strict=True)]
        lesson = {
            "steps": self.round,
            "terms": sum(weight * np.outer(off[: self.terms], off) for off, weight in zip(offs, weights, strict=True)),
            "errors": sum(np.outer(each, each) for each in errors),
            "runs": [len(run) for run in whole],
            "means": [sum((np.outer(each, each) for each in run), np.zeros((COUNT, COUNT))) for run in whole],
        }
        keep = 1 - self.round / rules.steps(tuning.memory_s)
        self.sums = {name: keep * self.sums[name] + np.array(each) for name, each in lesson.items()}
        self.solve()


def matched_filter(picture, shape, mean, components, spread, precision, sigma):
    """`SpotFilter`'s two maps of one picture: at the spot's size, and for a larger one on half the grid."""
    off = picture - mean
    residual = off - np.linalg.lstsq(components.T, off)[0] @ components
    small = gaussian_filter((precision @ (residual / spread)).reshape(shape), sigma, mode="mirror", truncate=2)
    binomial = np.array([1, 4, 6, 4, 1]) / 16
    half = correlate1d(correlate1d(small, binomial, 0, mode="mirror"), binomial, 1, mode="mirror")[::2, ::2]
    return np.concatenate([small, gaussian_filter(half, sigma, mode="mirror", truncate=2)], axis=None)
