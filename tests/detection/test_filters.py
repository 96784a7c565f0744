"""The filters of the default model against slow, plain twins."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.ndimage import median_filter

from blast_agent.learning.noise import cosine_waves
from blast_agent.learning.priors import change_prior, picture_prior, spot_tails
from blast_agent.model import features
from blast_agent.model.features import COUNT, Features
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.filters import Filters
from blast_agent.model.lag import Lag
from blast_agent.model.looks import LOOKS, looks_of
from blast_agent.model.machine import PICTURE_TERMS, Machine, Setting
from blast_agent.model.parameters import Preparation, Scene
from blast_agent.model.projection import numpy_projection, precision_of
from blast_agent.model.rules import LogRule, Rules
from blast_agent.model.runs import Tails, date
from blast_agent.model.spots import SpotFilter
from blast_training.prior.elbo import fit_noise
from blast_training.settings import PriorSettings
from tests.detection.plain_filter import PlainFilter, matched_filter, thirds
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


def test_the_filter_in_blocks_learns_and_tests_as_its_plain_twin_does():
    rng = np.random.default_rng(1)
    looks = {"looks": rng.normal(size=(len(LOOKS), COUNT)) / 30}
    prior, watching = change_prior([(fold, noise(rng, 300)) for fold in range(2)], RULES, looks)
    plain, rows = PlainFilter(RULES, watching.lengths, prior | looks), noise(rng, 400)
    rows[120, PICTURE_TERMS:] += 3
    rows[200:203, 0] = 4
    rows[300:, -10:] += 0.2
    while len(rows):
        block, rows = np.split(rows, [min(rng.integers(1, 12), watching.room)])
        slot = watching._at - watching._start
        watching.weigh(block)
        tests = watching._tests[slot : slot + len(block), :-1].reshape(len(block), len(watching.lengths), -1)[..., :2]
        np.testing.assert_allclose(tests, [plain.update(each) for each in block], rtol=1e-3, atol=1e-3)
        watching.keep(len(block))
    np.testing.assert_allclose(watching.expectation.slopes, plain.slopes, atol=1e-4)


def test_the_tests_for_spots_are_those_of_the_plain_matched_filter():
    rng, cells = np.random.default_rng(4), math.prod(SHAPE)
    precision = np.eye(cells) - 0.3 * (np.eye(cells, k=1) + np.eye(cells, k=-1))
    pictures = (rng.normal(size=(220, 3)) @ rng.normal(size=(3, cells)) + rng.normal(size=(220, cells))) / 100
    pictures, project = pictures.astype(np.float32), lambda z: (z @ precision).astype(np.float32)
    prior, pieces = picture_prior([(0, pictures[:200])], RULES), [(0, pictures[:200])]
    spots = SpotFilter(RULES, prior | spot_tails(pieces, RULES, {0: prior}, project)[0], project)
    pictures[205:, 300:302] += 0.05
    evidence = spots.weigh(pictures[200:])[0]

    known = prior["mean"], prior["components"], spots.spread, precision, RULES.tuning.spot_cells
    maps = np.array([matched_filter(each, SHAPE, *known) for each in pictures[200:]]) * spots._trust
    usual = math.exp(spots._tails.mean[-1])
    maps = (maps / np.maximum(np.abs(maps[:, :cells]).mean(axis=1) / usual, 1)[:, None]).clip(-spots._most, spots._most)
    for run, length in enumerate(spots._lengths[:3]):
        parts = np.array(thirds(maps[::-1], length))
        lasting = np.maximum(parts.min(axis=0), -parts.max(axis=0))
        expected = [lasting[:cells].max(), lasting[cells:].max()]
        np.testing.assert_allclose(spots._tests[19, 2 * run : 2 * run + 2], expected, rtol=1e-3)
    assert evidence[:5].max() < RULES.threshold < evidence[-1].max()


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


def test_the_looks_are_what_their_changes_do_to_a_pool_and_a_saturated_core_gets_no_brighter():
    y, x = np.indices(SHAPE)
    pool = np.minimum(1.5 * np.exp(-((x - 16) ** 2) / 50 - (y - 12) ** 2 / 18), 1).astype(np.float32)
    looks = dict(zip(LOOKS, looks_of(np.tile(pool.ravel(), (3, 2, 1)), RULES, np.arange(pool.size)), strict=True))
    width, length = (features.TESTED + features.MEASURES.index(name) for name in ("width", "length"))
    assert looks["zoom"][[width, length]] == pytest.approx([0.05, 0.05], abs=0.015)
    assert looks["stretch"][[width, length]] == pytest.approx([-0.05, 0.05], abs=0.015)
    assert looks["dirt"][0] == pytest.approx(-0.1, abs=0.01)
    assert abs(looks["brighter"][0]) < 0.001 and looks["brighter"][8] > 0.05


@pytest.mark.parametrize("late", [-12, 0, 1, 13])
def test_the_lag_is_found_at_the_first_gap_and_kept_when_the_log_lacks_a_later_one(late):
    lit = np.ones(400, bool)
    for start in (50, 130, 200, 300):
        lit[start : start + 8] = False
    firing, lag, found = np.roll(lit, late), Lag(RULES.model_copy(update={"log": LogRule(None, None, 0, False)})), []
    firing[280:] = True
    for each in zip(lit.tolist(), firing.tolist(), strict=True):
        lag.update(*each)
        found.append(lag.seconds / RULES.step_s)
    assert found[75:] == pytest.approx([late] * 325, abs=1)


def test_a_step_and_a_ramp_are_dated_and_told_apart():
    ages = np.arange(200)[::-1]
    assert date(5.0 + (ages < 30)) == (30, False) and date(5.0 + np.maximum(60 - ages, 0)) == (60, True)


def test_a_tail_that_was_never_seen_is_broad_and_one_fault_does_not_dull_a_known_one():
    lengths, values = np.ones(1), np.random.default_rng(3).normal(size=(3000, 1))
    unseen = Tails({}, lengths)
    known = Tails(sums := unseen.lesson(values, 3000, 5), lengths)
    after = Tails({"tails": sums["tails"] + known.lesson(np.array([[1e6]]), 3001, 5)["tails"]}, lengths)
    assert unseen.unit > 5 and known.unit == pytest.approx(1.5**0.25, rel=0.1) and after.unit < 1.1 * known.unit


LOGGED = RULES.model_copy(update={"log": LogRule((400, 500, 600), None, 0, False)})


def test_a_sparse_log_gives_a_track_no_setting_until_it_has_a_row_from_that_track():
    machine, powers = Machine(LOGGED), []
    for step in range(50):  # A row comes each second, and a new track begins at 0.5 s.
        time_s = step * LOGGED.step_s
        machine.settings.append(Setting(time_s, 600 if step < 25 else 400, math.nan, True, step % 25 * LOGGED.step_s))
        terms = machine.terms(time_s, time_s + (5 if time_s < 0.5 else -0.5))
        powers.append(terms and round(500 * math.exp(terms[PICTURE_TERMS])))
        assert machine.known
    assert powers == [600] * 13 + [None] * 12 + [400] * 25


def test_what_one_filter_failed_to_predict_is_not_expected_by_the_other():
    filters = Filters(LOGGED, {"looks": np.zeros((len(LOOKS), COUNT))})
    expected = filters.expectations(np.full(COUNT, 0.1), np.full(COUNT, 0.3))
    assert filters.name == "picture"
    assert {name: each.mean[-1] for name, each in expected.items()} == pytest.approx({"picture": 0.4, "machine": 0.1})
