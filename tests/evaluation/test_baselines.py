"""One contract for every baseline, and plain twins of the vectorised parts."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from blast_agent.bundle import read_bundle
from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_training.baselines import BASELINES
from blast_training.baselines.base import Layout, principal_axes, running_mean
from blast_training.baselines.calibration import SOFT_GAIN, calibrate, gatherer, tail_threshold
from blast_training.baselines.detector import BaselineDetector
from blast_training.baselines.steps import spatter_filter
from tests.support.bundles import blob

GRID = (12, 16)


def steps(count, seed, gain=1.0):
    rng = np.random.default_rng(seed)
    flicker = gain + rng.normal(0, 0.005, (count, 1))
    return (blob(GRID).ravel() * flicker + rng.normal(0, 4, (count, math.prod(GRID)))).astype(np.float32)


@pytest.fixture(scope="module", params=BASELINES)
def kind(request):
    return BASELINES[request.param]


@pytest.fixture(scope="module")
def baseline(kind):
    return calibrate(kind, [steps(400, seed) for seed in range(3)], GRID, 0.02, 8)


def test_is_quiet_on_good_footage_and_quick_on_a_fault(baseline):
    above = baseline.start()(np.concatenate([steps(600, 10), steps(25, 11, gain=1.1)])) > baseline.threshold
    assert not above[:600].any()
    assert above[600:].any()


def test_scores_do_not_depend_on_the_blocks_or_on_later_steps(baseline):
    rows, score = np.concatenate([steps(60, 12), steps(20, 13, gain=1.02)]), baseline.start()
    in_blocks = np.concatenate([score(block) for block in np.split(rows, [1, 2, 40, 65])])
    assert in_blocks == pytest.approx(baseline.start()(rows), rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("lengths", [[20], [30], [1, 40], [2, 3, 25], [3] * 12, [25, 25]])
def test_learns_from_few_or_ragged_references(kind, lengths):
    found = calibrate(kind, [steps(n, seed) for seed, n in enumerate(lengths)], GRID, 1.0, 8)
    scores = found.start()(np.concatenate([steps(15, 20), steps(40, 21, gain=1.5)]))
    assert np.isfinite(scores).all()
    assert scores[15:].max() > found.threshold


def test_references_with_no_frame_that_can_be_watched_are_refused():
    bundle = read_bundle(Path(__file__).parents[1] / "released" / "bundles" / "v2.npz")
    with pytest.raises(InputError, match="blank: no frame can be watched"):
        BaselineDetector(bundle, [Recording.of("blank", 50, np.full((30, *GRID), np.nan))])


def test_too_few_steps_are_refused():
    with pytest.raises(InputError, match="19 watched frames"):
        calibrate(BASELINES["mmd"], [steps(19, 0)], GRID, 1.0, 8)


@pytest.mark.parametrize("steps_per_alarm", [200, 1e4, 1e7])
def test_the_threshold_gives_the_asked_rate_on_an_exponential_tail(steps_per_alarm):
    scores = np.random.default_rng(0).exponential(size=50_000)
    assert tail_threshold([scores], 10, steps_per_alarm) == pytest.approx(math.log(steps_per_alarm), rel=0.1)


def test_the_cusum_equals_its_recursion():
    z, gather = np.random.default_rng(0).normal(-0.5, 3, (90, 4)), gatherer(True)
    level, expected = np.zeros(4), []
    for row in z:
        level = np.maximum(level, 0) + [x if x < 0 else SOFT_GAIN * math.log1p(x / SOFT_GAIN) for x in row]
        expected.append(level.max())
    assert np.concatenate([gather(block) for block in np.split(z, [1, 30])]) == pytest.approx(expected)


def test_mmd_equals_its_definition():
    reference, stream = steps(40, 0), steps(20, 1, gain=1.01)
    found = BASELINES["mmd"]([reference], Layout(GRID, (5,), 3)).start()(stream)[-1, 0]
    pairs, window = pdist(reference, "sqeuclidean"), stream[-5:]

    def kernel(distances):
        return np.exp(-distances / np.median(pairs)).mean()

    own, across = (kernel(cdist(window, other, "sqeuclidean")) for other in (window, reference))
    assert found == pytest.approx(own - 2 * across + kernel(pairs), rel=1e-3)


def test_principal_axes_equal_the_svd():
    rows = (np.random.default_rng(0).normal(size=(200, 60)) * 0.7 ** np.arange(60)).astype(np.float32)
    axes, spreads = principal_axes(rows, 4)
    _, lengths, exact = np.linalg.svd(rows, full_matrices=False)
    assert spreads == pytest.approx(lengths[:4] / 200**0.5, rel=1e-3)
    assert np.abs(exact[:4] @ axes) == pytest.approx(np.eye(4), abs=1e-2)


def test_spatter_is_removed_and_a_lasting_change_passes():
    rows, remove = np.zeros((30, 2), np.float32), spatter_filter(3, np.zeros(2))
    rows[:3, 0] = rows[10:13, 0] = rows[20:, 1] = 9
    passed = np.concatenate([remove(block) for block in np.split(rows, [1, 12])])
    assert passed.T.tolist() == [[0] * 30, [0] * 23 + [9] * 7]


def test_running_mean():
    assert running_mean(2, 1)(np.array([[2.0], [4.0], [8.0]])).ravel().tolist() == [1, 3, 6]
