"""Each fast path of the calibrated model against a slow, plain twin."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.ndimage import laplace
from scipy.special import logsumexp
from scipy.stats import norm

from blast_agent.bundle import read_bundle
from blast_agent.bundle.format1 import evidence, measures
from blast_agent.bundle.format1.features import Features
from blast_agent.bundle.format1.flashes import FlashFilter
from blast_agent.bundle.format1.model import CalibratedModel
from blast_agent.bundle.format1.windows import WindowSums
from blast_agent.model.frames.binning import Binner
from blast_agent.model.parameters import Preparation, Scene
from tests.support.bundles import scene, small_bundle

sides = st.integers(2, 13)


@given(sides, sides, sides, sides)
@example(8, 9, 4, 3)
@example(90, 80, 9, 16)
def test_binning_is_the_mean_over_each_cells_area(height, width, rows, columns):
    rows, columns = min(rows, height), min(columns, width)
    picture = np.random.default_rng(0).random((height, width))
    binner = Binner((height, width), (rows, columns), float)
    binner.bin(picture)
    fine = np.kron(picture, np.ones((rows, columns))).reshape(rows, height, columns, width)
    np.testing.assert_allclose(binner.cells, fine.mean(axis=(1, 3)).ravel())


def test_window_sums_do_not_drift_or_remember_a_huge_value():
    ladder, values = (np.array([1, 4, 9]), np.random.default_rng(0).normal(3, 1, (30_000, 3)).astype(np.float32))
    values[100] = 1e9
    windows = WindowSums(ladder, 3)
    for row in values:
        sums = windows.add(row)
    expected = values[::-1].cumsum(axis=0, dtype=float)
    np.testing.assert_allclose(sums, expected[ladder - 1], atol=1e-4)
    np.testing.assert_allclose(windows.trail(9, slice(1, 3), np.array([1, 2])), expected[:9, 1:] @ [1, 2], atol=1e-3)


def test_the_measures_of_a_known_ellipse():
    y, x = np.indices((60, 80))
    along, across = (x - 30) * 0.8 + (y - 33) * 0.6, (y - 33) * 0.8 - (x - 30) * 0.6
    picture = 100 + 1000 * ((along / 20) ** 2 + (across / 10) ** 2 < 1).astype(np.float32)
    measurer = measures.Measurer(Preparation((120, 160), (0, 0, 160, 120), (60, 80), 0, 1), Scene(100, 1000, True))
    step = np.append(picture, [99, 3.9]).astype(np.float32)
    found = dict(zip(measures.NAMES, measurer.measure(step), strict=False))
    slopes = (np.diff(picture, axis=0) ** 2).sum() + (np.diff(picture, axis=1) ** 2).sum()
    expected = {"peak": 1100, "mean": picture.mean(), "area": np.pi * 40 * 20, "width": 40, "length": 80, "crest": 5}
    expected |= {"sharpness": np.sqrt(slopes / 4800), "detail": np.sqrt((laplace(picture, mode="nearest") ** 2).mean())}
    assert found == pytest.approx(expected | {"activity": 10, "noise": 2}, rel=0.01)


def test_the_score_is_the_mixture_of_gaussian_likelihood_ratios(tmp_path):
    arrays = read_bundle(small_bundle(tmp_path / "b.npz")).arrays
    model, layout = CalibratedModel(arrays, (24, 32), True, 1e-4), Features(arrays, (24, 32))
    centred = scene(40).reshape(40, -1) - arrays["mu0"]
    centred[25:, 100:104] += 6

    history = []
    for x in centred:
        verdict = model.update(x @ arrays["P"], x, [1.0] * measures.COUNT)
        weighted = x.astype(float) * arrays["cell_weight"]
        scores = arrays["components"] @ weighted
        residual = (weighted - scores @ arrays["components"]).reshape(24, 32)
        patches = [
            residual[top : top + side, left : left + side].sum()
            for side in (1, 2, 4, 8)
            for top in range(0, 24 - side + 1, max(side // 2, 1))
            for left in range(0, 32 - side + 1, max(side // 2, 1))
        ]
        history.append([0] * layout.physical.stop + [*scores, *patches, *(x @ arrays["P"])[1:]])

    def log_ratio(z, rho, temper):
        z = z / np.sqrt(temper)
        return norm.logpdf(z, scale=np.sqrt(1 + rho)) - norm.logpdf(z)

    terms, channels = [], layout.channels.stop
    for rung, (steps, starts) in enumerate(zip(arrays["ladder"], np.diff(arrays["ladder"], prepend=0), strict=True)):
        variance = arrays["variance"][rung]
        z = np.mean(history[-steps:], axis=0) / np.sqrt(variance)
        shares = [evidence.BRIGHTNESS_SHARE] + [evidence.CHANNEL_SHARE / len(measures.NAMES)] * len(measures.NAMES)
        others = layout.families[channels:]
        shares = 2 * shares + [evidence.PATCH_SHARE / len(others) / len(z[part]) for part in others]
        for share, part in zip(shares, layout.families, strict=True):
            terms.append(np.log(starts * share) + log_ratio(np.abs(z[part]).max(), evidence.SPARSE_RHO, 2))
        prior = 1 / arrays["D"] / (1 / arrays["D"] / arrays["variance"][0, layout.modes]).sum()
        for size in evidence.DIFFUSE_SIZES:
            ratios = log_ratio(z[layout.modes], size * prior / variance[layout.modes], 2)
            terms.append(np.log(starts * evidence.DIFFUSE_SHARE / 3) + ratios.sum())

    assert verdict.score == pytest.approx(logsumexp(terms), abs=1e-3)
    assert verdict.score > 3, "the comparison needs some evidence"
    assert verdict.p_change == pytest.approx(1 / (1 + np.exp(-logsumexp(terms)) / 1e-4), rel=1e-3)
    assert verdict.posterior.sum() == pytest.approx(1)


@given(st.lists(st.sampled_from([1.0, 8.0, 100.0]), min_size=1, max_size=12), st.integers(0, 8))
def test_no_repeating_pattern_of_flashes_hides_most_steps(pattern, patience):
    flashes = FlashFilter(6.0, patience)
    admitted = [flashes.admits(worst) for worst in pattern * 60]
    assert np.mean(admitted[-30 * len(pattern) :]) >= 1 / 3


def test_a_spark_is_set_aside_even_while_a_milder_departure_lasts():
    flashes = FlashFilter(6.0, 3)
    assert [flashes.admits(worst) for worst in [8] * 5 + [100, 100, 8]] == [0, 0, 0, 1, 1, 0, 0, 1]


def test_a_cluster_of_sparks_with_gaps_is_set_aside_but_an_unbroken_run_is_not():
    cluster, run = FlashFilter(6.0, 16), FlashFilter(6.0, 16)
    assert [cluster.admits(worst) for worst in [100, 100, 100, 3, 3] * 12] == [0, 0, 0, 1, 1] * 12
    assert [run.admits(100) for _ in range(18)] == [0] * 16 + [1, 1]
