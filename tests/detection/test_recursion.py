"""The calibrated model's fast paths against plain twins, and its posterior on data drawn from its own prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import norm

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.innovation import Innovator
from blast_agent.bundle.format2.recursion import Recursion, run_lengths
from blast_agent.bundle.format2.rules import SCALARS, IntakeRule, Model, RecursionRule
from tests.detection.plain import named_changes
from tests.support.bundles import blob

RULE = RecursionRule(((1, 2, 3, 4, 6, 8), (3, 4, 8), (3, 4)), block=4)
LAYOUT, PRECISION, STEP_S = Layout((3, 4), 5), np.arange(1.0, 6.0, dtype=np.float32), 0.02


def white_model(rule, build_variance):
    """Unit noise that is fresh at every step."""
    lengths, size = run_lengths(rule), LAYOUT.size
    unused = dict.fromkeys(Model.__dataclass_fields__, np.zeros(1))
    known = {
        "variance": np.ones((len(lengths), size)) / lengths[:, None],
        "build_variance": np.full(size, build_variance),
        "inflation": np.ones((len(lengths), 2 * len(SCALARS) + len(LAYOUT.groups))),
    }
    return Model(**{name: each.astype(np.float32) for name, each in (unused | known).items()})


def families(rule):
    """Each family's prior share, and the prior variance of its shift in every channel."""
    one = np.eye(LAYOUT.size) * rule.size**2
    found = [(share, one[index]) for index, share in enumerate(rule.scalar_shares)]
    for part in LAYOUT.patches:
        found += [(rule.patch_share / len(LAYOUT.patches) / (part.stop - part.start), row) for row in one[part]]
    for size in rule.image_sizes:
        prior = np.zeros(LAYOUT.size)
        prior[LAYOUT.modes] = size / PRECISION / (1 / PRECISION).sum()
        found.append((rule.image_share / len(rule.image_sizes), prior))
    for share, part in zip(rule.blend_shares, LAYOUT.blends, strict=True):
        found.append((share, np.eye(LAYOUT.size)[part].mean(axis=0) * rule.blend_size**2))
    return found


def plain_log_factor(run, prior):
    """The paper's conjugate update, a step at a time: the sum of log predictive ratios against a good process."""
    mean, variance, total = np.zeros(len(prior)), prior.copy(), 0.0
    for row in run:
        total += (norm.logpdf(row, mean, np.sqrt(1 + variance)) - norm.logpdf(row)).sum()
        mean, variance = mean + variance / (1 + variance) * (row - mean), variance / (1 + variance)
    return total


@pytest.mark.parametrize("steps", [4, 16, 64, 144])
def test_the_posterior_is_that_of_the_conjugate_update_step_by_step(steps):
    rows = np.random.default_rng(steps).normal(size=(steps, LAYOUT.size)).astype(np.float32)
    rows[-12:, [0, 20, LAYOUT.modes.start]] += (-1, 1.5, 1)
    recursion = Recursion(white_model(RULE, 1e-12), LAYOUT, PRECISION, RULE, STEP_S)
    for row in rows:
        recursion.update(row, np.inf)

    lengths, lasting = run_lengths(RULE), RULE.lasting_s / STEP_S
    starts = np.diff(lasting * np.log1p(lengths / lasting), prepend=0) + (lengths == steps) * RULE.start_s / STEP_S
    joint = np.full(len(lengths), -np.inf)
    for index in np.flatnonzero(lengths <= steps):
        factors = [np.log(share) + plain_log_factor(rows[-lengths[index] :], prior) for share, prior in families(RULE)]
        joint[index] = np.log(starts[index]) + logsumexp(factors)
    assert recursion.score == pytest.approx(logsumexp(joint), abs=2e-3)
    np.testing.assert_allclose(recursion.posterior(1)[:-1], np.exp(joint - logsumexp(joint)), atol=1e-3)


def test_a_builds_own_level_is_learnt_and_a_faint_fault_keeps_gaining():
    rule, rng = (
        replace(RULE, ladders=((1, 4, 16), (4, 16), (4, 16)), block=16, wander_s=1e9, local_wander_s=1e9),
        np.random.default_rng(0),
    )
    recursion, scores = Recursion(white_model(rule, 1.0), LAYOUT, PRECISION, rule, STEP_S), []
    level = rng.normal(size=LAYOUT.size)
    for t in range(2048):
        recursion.learning = t < 1024
        recursion.update(
            (level + rng.normal(size=LAYOUT.size) + 0.6 * (t >= 1024) * (np.arange(LAYOUT.size) == 0)).astype("f4"), 99
        )
        scores.append(recursion.score)
    assert max(scores[:1024]) < 12 and scores[1024 + 255] < scores[-1] and scores[-1] > 25
    assert recursion.lengths[recursion.likeliest] >= 256


@pytest.mark.slow
def test_p_change_is_calibrated_on_faults_drawn_from_the_prior():
    """Short builds, each with the prior's chance of a fault. The stated chances must add up to the faults there are."""
    rule, rng, hazard = (
        replace(RULE, ladders=((1, 2, 3, 4, 5, 6, 7, 8),), block=8, start_s=1e-9),
        np.random.default_rng(1),
        0.03,
    )
    model, stated, faulty = white_model(rule, 1e-12), [], []
    shares, priors = zip(*families(rule), strict=True)
    for _ in range(1500):
        rows, start = rng.normal(size=(8, LAYOUT.size)), rng.geometric(hazard) - 1
        rows[start:] += np.sqrt(priors[rng.choice(len(shares), p=np.array(shares) / sum(shares))]) * rng.normal(
            size=LAYOUT.size
        )
        recursion = Recursion(model, LAYOUT, PRECISION, rule, STEP_S)
        for t, row in enumerate(rows.astype(np.float32)):
            recursion.update(row, np.inf)
            stated.append(expit(recursion.score + np.log(hazard)))
            faulty.append(t >= start)
    stated, faulty = np.array(stated), np.array(faulty)
    for low, high in ((0, 0.05), (0.05, 0.5), (0.5, 1)):
        within = (stated > low) & (stated <= high)
        assert 1 / 1.5 < faulty[within].mean() / stated[within].mean() < 1.5


def test_the_named_changes_are_plain_weighted_least_squares_on_the_cells_that_can_be_seen():
    grid, rng = (12, 16), np.random.default_rng(0)
    picture, weight = blob(grid).astype("f4"), rng.uniform(0.1, 0.3, 192).astype("f4")
    speed = (picture * np.linspace(-1, 1, 16) ** 3).astype("f4")
    view = np.minimum(500 + 1.05 * (picture - 500) + 0.02 * speed + rng.normal(0, 2, grid), 1300).astype("f4").ravel()
    view[:7], view[-1], weight[-1] = np.nan, 1000, 0
    rule = IntakeRule(1, STEP_S, (None, 1300.0), 30.0)
    innovator = Innovator(picture.reshape(1, -1), speed.reshape(1, -1), np.ones(1, "f4"), weight, grid, 500.0, rule)

    sizes, residual = named_changes(view, picture, speed, 500, weight, rule.clipped, rule.clip_margin)
    found = innovator.update(view, np.ones(1, "f4"))
    np.testing.assert_allclose(found.named, sizes[:6], rtol=0.02, atol=1e-3)
    np.testing.assert_allclose(found.residual, residual, atol=0.05)
    assert found.named[:2] == pytest.approx([0.05, 0.02], abs=0.005)


@pytest.mark.parametrize("fault_steps", [17, 18, 19, 20])
def test_a_forgotten_fault_does_not_come_back_with_a_long_run_that_moves_in_blocks(fault_steps):
    rng, recursion = np.random.default_rng(0), Recursion(white_model(RULE, 1e-12), LAYOUT, PRECISION, RULE, STEP_S)
    scores = []
    for t in range(fault_steps + 100):
        recursion.update((rng.normal(size=LAYOUT.size) + 50 * (t < fault_steps)).astype("f4"), np.inf)
        if t == fault_steps:
            recursion.forget(1)
        scores.append(recursion.score)
    assert max(scores[fault_steps:]) < 12
