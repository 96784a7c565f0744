"""Learning when the laser is on, and which steps the gate then lets through."""

from types import SimpleNamespace

import numpy as np
import pytest

from blast_agent.learning.gate import Levels, learn_gate
from blast_agent.learning.pool import ring_of
from blast_agent.model.gate import Gate, Phase
from blast_agent.model.rules import GateRule, Tuning

STEP_S, COOLING = 0.04, 0.7 ** np.arange(1, 11)


def learnt(track, flicker=0.03, laser_on=np.nan):
    level = np.tile(track, 6) * np.random.default_rng(0).normal(1, flicker, 6 * len(track))
    return learn_gate([Levels(level, np.resize(laser_on, len(level)))], 10, STEP_S)


def phases(rule, levels, off_from=None):
    gate = Gate(SimpleNamespace(gate=rule, tuning=Tuning(), step_s=STEP_S))
    return [gate.update(each, off_from and n < off_from) for n, each in enumerate(levels)]


def test_a_gate_is_learnt_from_darkness_but_not_from_dips_drift_or_a_dimmer_build():
    lit = np.random.default_rng(0).normal(1000, 15, 2000)
    phase = np.arange(2000) % 100

    def gate(*levels, laser_on=np.nan):
        return learn_gate([Levels(each, np.broadcast_to(laser_on, 2000)) for each in levels], 4, 0.02)

    learnt = gate(np.where(phase < 20, lit * 0.85 ** (phase + 1), lit))
    assert 0 < learnt.dark < learnt.dark + learnt.cold < 300 and 0.6 < learnt.drop < 0.95
    assert learnt.longest_pause_s == pytest.approx(0.4, abs=0.1)
    assert gate(lit) is gate(np.where(phase < 2, lit - 600, lit)) is gate(lit + np.arange(2000)) is None
    assert gate(lit, lit - 600) is gate(glowing := np.where(phase < 20, lit - 550, lit)) is None
    assert gate(glowing, laser_on=phase >= 20).dark > 300


@pytest.mark.parametrize("contour", [0.5, 0.58, 0.6, 0.62, 0.7])
@pytest.mark.parametrize("gap", [np.zeros(10), np.zeros(4)])
def test_a_pool_whose_contour_is_far_dimmer_than_its_infill_still_gets_its_gate(contour, gap):
    assert learnt(np.r_[gap, np.full(150, contour), np.ones(250)])


@pytest.mark.parametrize("late", [-12, 0, 12])
def test_a_log_that_is_out_of_step_still_vouches_for_brief_gaps(late):
    dipping = np.where(np.arange(300) % 30 == 15, 0.5, 1)
    track = np.r_[COOLING[:3], dipping]
    assert learnt(track) is None
    assert learnt(track, laser_on=np.roll(np.arange(len(track)) >= 3, late))


def test_noise_in_a_pause_is_no_laser_where_other_light_stays():
    track = 0.5 + 0.5 * np.r_[COOLING, np.zeros(200), np.ones(300)]
    rule = learnt(track, flicker=0.003)
    noisy = np.r_[track, track] * np.random.default_rng(1).normal(1, 0.003, 2 * len(track))
    assert set(phases(rule, noisy)[len(track) + 5 : len(track) + 210]) == {Phase.OFF}
    assert rule.longest_pause_s == pytest.approx(210 * STEP_S, abs=0.2)


@pytest.mark.parametrize("rest", [0.76, 0.8])
def test_a_level_that_rests_as_the_pool_freezes_is_not_judged_once_the_machine_says_off(rest):
    rule, resting = GateRule(10, 0.0, 0.03, 0.75, 1.0, 0.3), rest + np.array([0.1, 0.02, 0, 0.03, 0.04])
    levels = np.r_[np.ones(50), resting, rest * COOLING]
    assert Phase.ON not in phases(rule, levels, off_from=50)[50:]
    assert phases(rule, levels, off_from=60)[53] is Phase.ON


@pytest.mark.parametrize("lit_share", [0.5, 1])
def test_a_ring_that_outshines_the_pool_is_left_out_also_where_the_laser_is_often_off(lit_share):
    radius = np.hypot(*np.indices((30, 30)) - 14.5)
    ring, pool = np.exp(-((radius - 13) ** 2)), 0.6 * np.exp(-(radius**2) / 8)
    found = ring_of(np.array([ring + pool * (n < 100 * lit_share) for n in range(100)]))
    assert found[ring > 0.1].all() and not found[pool > 0.01].any()
