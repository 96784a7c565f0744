"""The filters of the default model against slow, plain twins."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.ndimage import median_filter

from blast_agent.model import features
from blast_agent.model.features import COUNT, TESTED, Features
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.machine import PICTURE_TERMS
from blast_agent.model.parameters import Preparation, Scene
from blast_agent.model.projection import numpy_projection, precision_of
from blast_agent.model.rules import Rules
from blast_agent.model.runs import Tails, date
from blast_training.prior.dgmrf import cosine_waves
from blast_training.prior.elbo import fit_noise
from blast_training.settings import PriorSettings
from tests.support.bundles import scene

SHAPE = (24, 32)
RULES = Rules(
    fps=25,
    preparation=Preparation(SHAPE, (0, 0, 32, 24), SHAPE, 0, 1),
    scene=Scene(0, 1, True),
    stride=1,
    step_s=0.04,
    threshold=13,
    hold_steps=3,
    clear_s=2,
)


def fed(watching, rows):
    units = []
    for row in rows:
        units.append(watching.weigh(row[None])[0][0])
        watching.keep(1)
    return np.array(units)


def noise(rng, steps):
    terms = rng.normal(size=(steps, PICTURE_TERMS)).clip(-1, 1)
    return np.c_[terms, 0.3 * terms[:, :1] + 0.05 * rng.normal(size=(steps, COUNT))]


def test_with_no_prior_a_filter_learns_the_slopes_and_is_quiet_and_sees_a_shift():
    rng, watching = np.random.default_rng(0), ChangeFilter(RULES, PICTURE_TERMS, {})
    assert fed(watching, noise(rng, 6000)).max() < RULES.threshold + 3
    np.testing.assert_allclose(watching.expectation.slopes, np.outer([0.3, 0, 0], np.ones(COUNT)), atol=0.02)
    shifted = noise(rng, 25) + 0.1 * np.r_[np.zeros(PICTURE_TERMS), np.ones(COUNT)]
    assert fed(watching, shifted).max() > RULES.threshold + 3


def test_the_test_for_any_change_is_that_of_its_formula():
    rng, watching, tuning = np.random.default_rng(1), ChangeFilter(RULES, PICTURE_TERMS, {}), RULES.tuning
    fed(watching, noise(rng, 510))
    errors, tests = (
        watching._errors[: watching._at, :TESTED],
        watching._tests[9, :-1].reshape(len(watching.lengths), -1),
    )
    for length, covariance, test in zip(watching.lengths, watching.covariance, tests[:, 0], strict=True):
        newest_first = errors[::-1]
        before = tuning.near_share * newest_first[length : length + RULES.steps(tuning.near_s)].mean(axis=0)
        parts = [
            newest_first[round(n * length / 3) : round((n + 1) * length / 3)].mean(axis=0) - before for n in range(3)
        ]
        mean = np.mean(parts, axis=0)
        axis = np.linalg.solve(covariance[:TESTED, :TESTED], mean)
        shown = [part @ axis / math.sqrt(mean @ axis) for part in parts]
        assert test == pytest.approx(tuning.weakest * min(shown) + (1 - tuning.weakest) * np.mean(shown))


def test_the_features_are_those_of_their_definitions_and_do_not_turn_with_the_pool():
    view = (scene(1)[0].astype(np.float32) - 500) / 1000
    found, mirrored = (
        Features(RULES, np.arange(view.size))(v.reshape(1, -1), [False])[0][0] for v in (view, view[::-1])
    )
    smooth = median_filter(view, 3, mode="nearest")
    ranked, dark = np.sort(smooth, axis=None)[::-1], RULES.tuning.dark_share
    toned = np.log(np.maximum(ranked - ranked[-1 - view.size // 20], 0) + dark)
    starts = (features.RANKS * view.size).astype(int)
    plain = [toned[start:stop].mean() for start, stop in pairwise(starts)]
    np.testing.assert_allclose(found[features.LEVELS], plain, atol=1e-5)
    np.testing.assert_allclose(found[: features.TAILS.stop], mirrored[: features.TAILS.stop], atol=1e-3)
    measured = Features(RULES, np.arange(view.size)).measures(found)
    assert measured["area"] == pytest.approx(((smooth - 0.5) / 0.2).clip(0, 1).sum(), rel=1e-3)


def test_the_dgmrf_of_smooth_noise_whitens_it_and_its_two_forms_agree():
    rng = np.random.default_rng(2)
    down, across = (cosine_waves(n, n) for n in (8, 10))
    variances = 1 / (1.05 - (np.cos(np.pi * np.arange(8) / 8)[:, None] + np.cos(np.pi * np.arange(10) / 10)) / 2) ** 2
    dgmrf = fit_noise(
        down.T @ (rng.normal(size=(400, 8, 10)) * np.sqrt(variances)) @ across, "mirrored", PriorSettings()
    )
    assert np.abs(np.log(dgmrf.cosine_spectrum() * variances)).mean() < 0.3 < np.log(variances).std()
    cosine = {"cosine_rows": down, "cosine_columns": across.T, "D": dgmrf.cosine_spectrum().ravel()}
    dense, z = dict(zip("DP", dgmrf.eigenpairs(), strict=True)), rng.normal(size=(3, 80))
    np.testing.assert_allclose(*(precision_of(each, numpy_projection(each))(z) for each in (cosine, dense)), atol=1e-6)


def test_a_step_and_a_ramp_are_dated_and_told_apart():
    ages = np.arange(200)[::-1]
    assert date(5.0 + (ages < 30)) == (30, False) and date(5.0 + np.maximum(60 - ages, 0)) == (60, True)


def test_a_tail_that_was_never_seen_is_broad_and_one_fault_does_not_dull_a_known_one():
    lengths, values = np.ones(1), np.random.default_rng(3).normal(size=(3000, 1))
    unseen = Tails({}, lengths)
    known = Tails(sums := unseen.lesson(values, 3000, 5), lengths)
    after = Tails({"tails": sums["tails"] + known.lesson(np.array([[1e6]]), 3001, 5)["tails"]}, lengths)
    assert unseen.unit > 5 and known.unit == pytest.approx(1.5**0.25, rel=0.1) and after.unit < 1.1 * known.unit
