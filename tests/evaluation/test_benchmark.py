"""benchmarks/detection.py: its scoring, its branches and its cache, and a whole run on one world."""

import math
import sys
from dataclasses import replace

import numpy as np
import pytest

from blast_agent.learning.recordings import Recording
from blast_training.evaluation.detectors import Alarm, BundleDetector
from blast_training.simulate.cell import Log
from blast_training.simulate.faults import Fault
from blast_training.simulate.log import contexts
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.truth import FaultTruth, Truth
from blast_training.simulate.worlds import draw_world
from tests.support.bundles import scene
from tests.support.commands import ROOT, run

sys.path.insert(0, str(ROOT / "benchmarks"))
from comparison import cache, overview, seeds, worlds
from comparison.playing import Player
from comparison.results import Catch, Result
from comparison.scoring import Watch, earned, score_fault, score_good, score_slow_loss
from comparison.self_taught import by_part


def truth(*faults, **fields):
    """100 s at 10 frames/s, with the laser off from 20 to 30 s. A fault is its kind, size, first frame and ramp."""
    told = [FaultTruth(fault=k, size=s, change_frame=f, ramp_s=r, end_frame=None, region=None) for k, s, f, r in faults]
    return Truth(scenario="part", seed=0, fps=10, frames=1000, laser_off=[(200, 300)], faults=told, **fields)


def watch(*spells, said=None, marks=()):
    """A spell is a state with its first and its last frame."""
    made = Watch()
    made.states, made.indications = ["watching"] * 1000, list(marks)
    for state, start, stop in spells:
        made.states[start:stop] = [state] * (stop - start)
        made.alarms += [Alarm(start, start / 10, deviation=said)] * (state == "alarm")
    return made


def test_a_good_build_counts_process_and_blind_alarms_over_the_time_with_the_laser_on():
    seen = watch(("alarm", 100, 250), ("blind", 400, 490), ("alarm", 900, 910), marks=[5, 250])
    result = score_good(seen, truth(pool_mm2=[2.0] * 20 + [None] * 10 + [2.0] * 30 + [3.0] * 40), (1.5, 2.5))
    assert result == Result(90, 70, 11, marked_s=0.1, false_alarms=3, blind_alarms=1, beyond_range=1)
    assert result.per_hour == 120


def test_with_no_bundle_each_part_has_its_wait_and_only_late_faults_count():
    first = score_good(watch(("learning", 0, 400), ("alarm", 900, 910)), truth(pool_mm2=[2.0] * 100), (1.5, 2.5))
    assert first.unready_s == 30  # The laser was off for ten of those seconds.
    first.catches = [Catch("", 1.0, late=True), Catch("", 3.0, late=True), Catch("", 0.1)]
    assert by_part([Result(builds=[first])]) == [
        ["First", "30.0 s, 30.0 s", "1 of 1", "90 s", "0, 1", "1%", 2, "50%", "100%"]
    ]


@pytest.mark.parametrize(
    ("kind", "quantity", "share", "named", "wrong_name", "wrong_size"),
    [
        ("power", "power", -0.14, True, False, False),
        ("power", "power", -0.16, True, False, True),
        ("power", "power", 0.1, True, False, True),
        ("power", "speed", -0.1, False, True, False),
        ("power", "local", None, False, True, False),
        ("power", "other", None, False, False, False),
        ("stand-off", "focus", None, True, False, False),
        ("glass", "power", -0.1, None, True, False),
        ("gas", "local", None, None, False, False),
    ],
)
def test_a_catch_is_timed_by_the_laser_and_its_name_and_size_are_judged(
    kind, quantity, share, named, wrong_name, wrong_size
):
    seen = watch(("alarm", 303, 400), said={"quantity": quantity, "share": share})
    expected = Catch("x", 0.8, False, True, named, wrong_name, wrong_size)
    assert score_fault(seen, truth((kind, -0.1, 195, 0)), "x", True) == expected


def test_an_alarm_that_was_open_catches_nothing_and_an_indication_catches_only_a_weak_start():
    seen = watch(("alarm", 400, 1000), marks=[502])
    assert score_fault(seen, truth(("power", 0.1, 500, 0)), "x")[1:3] == (math.inf, True)
    assert score_fault(seen, truth(("weak-start", 0.5, 500, 0)), "x").delay_s == 0.2
    assert score_fault(seen, truth(("weak-start", 0.5, 490, 0)), "x").delay_s == math.inf


def test_what_the_good_build_raises_too_is_no_catch():
    catch = Catch("x", 0.4, judged=True, named=True)
    assert [earned(catch, Catch("x", each)) for each in (0.1, 0.6, 3)] == [Catch("x", math.inf)] * 2 + [catch]


@pytest.mark.slow
def test_a_good_build_has_its_time_of_laser_and_each_branch_the_same_log_up_to_its_first_frame():
    cell = draw_world(9).but(shape=(8, 8), fps=10, dwell_s=20, dwell_every=1, log=Log(1, late_s=-0.5))
    good = simulate_part(worlds.lasting_s(cell, "hexagon", 3, 40), 3, "hexagon", cell=cell)
    assert cell.loop and (good.truth.frames - np.diff(good.truth.laser_off).sum()) / 10 == pytest.approx(40.5, abs=0.7)
    told = list(contexts(good.log, range(good.truth.frames), 10))
    for each in worlds.branches(cell, good.truth):
        faulty = simulate_part(each.seconds, 3, "hexagon", each.fault, cell=cell)
        assert faulty.truth.change_frame == round(each.fault.start_s * 10) >= each.first
        assert list(contexts(faulty.log, range(each.first), 10)) == told[: each.first]


@pytest.mark.parametrize(
    ("alarms", "met"),
    [
        ([(450, 1000)], True),
        ([(550, 1000)], False),
        ([(450, 600)], False),
        ([(300, 400), (450, 1000)], False),
        ([], False),
    ],
)
def test_a_slow_loss_must_be_one_incident_that_opens_before_a_tenth_is_lost_and_stays_open(alarms, met):
    seen = watch(*(("alarm", *each) for each in alarms))
    assert score_slow_loss(seen, truth(("power", -0.15, 100, 60), ("stand-off", 0.2, 900, 0))) == met


def test_the_table_splits_the_worlds_and_names_the_worst():
    def world(name, trait, false_alarms, delay_s):
        result = Result(1800, 900, false_alarms=false_alarms, catches=[Catch("x", delay_s), Catch("y", 0, main=False)])
        return overview.Entry(name, {"m": result}, [trait])

    _, rows = overview.one_table(
        [world("a", "Loop", 0, 0.5), world("b", "Loop", 3, 4), world("c", "Fixed", 0, math.inf)]
    )
    cells = {row[0]: row[3:9] for row in rows}
    assert cells["**All 3 worlds**"] == [3, "2", "50%", 3, "33%", "67%"]
    assert cells["Loop (2)"] == [3, "3", "50%", 2, "50%", "100%"]
    assert list(cells)[3:] == ["Noisiest: b", "Dullest: c", "Dullest: b", "Dullest: a"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_branch_gives_what_the_whole_faulty_build_would_and_leaves_the_run_as_it_was():
    from tests.support.training import train

    detectors = [BundleDetector("m", train(scene(300, seed=0)))]
    good = list(Recording.of("good", 50, scene(200)).play())
    faulty = good[:100] + list(Recording.of("faulty", 50, scene(200, faults=[(100, 200)])).play())[100:]
    whole, trunk = Player(detectors, ["m"]), Player(detectors, ["m", "untrained"])
    whole.play(faulty)
    trunk.play(good[:100])
    branched = trunk.branch(faulty[100:], lambda each: (each.states, each.alarms))
    trunk.play(good[100:])
    assert branched["m"] == (whole.watches["m"].states, whole.watches["m"].alarms) and len(branched["m"][1]) == 1
    assert trunk.watches["m"].states == ["watching"] * 200 and branched["untrained"] == (["idle"] * 200, [])


def test_cached_footage_is_what_the_simulator_gives_and_is_made_once_if_there_is_room(tmp_path, monkeypatch):
    cell, fault, made = draw_world(9).but(shape=(16, 16)), Fault("power", 0.2, 2), []
    monkeypatch.setattr(cache, "LEAST_FREE", 0)
    monkeypatch.setattr(cache, "simulate_part", lambda *a, **k: made.append(simulate_part(*a, **k)) or made[-1])
    (stale := tmp_path / f"footage-{'0' * 16}").mkdir()
    (other := tmp_path / "footage-of-mine").mkdir()
    for most_bytes, count in ((0, 1), (1e9, 2), (1e9, 2)):
        with cache.Cache(tmp_path, most_bytes).build(cell, 4, 0, "disc", fault, first=100) as (recording, told):
            for read, shot in zip(recording.play(), made[0].recording.play(), strict=True):
                assert np.array_equal(read.pixels, shot.pixels) and read[1:4] == shot[1:4]
                assert read.context == pytest.approx(shot.context, abs=1e-4)
        assert (len(made), told.faults) == (count, made[0].truth.faults)
    with cache.Cache(tmp_path, 1e9).build(replace(cell, loop=None), 4, 0, "disc", fault, first=100):
        assert (len(made), stale.exists(), other.exists()) == (3, False, True)


def test_reporting_seeds_are_apart_from_those_of_development_and_pass_over_the_spent(monkeypatch):
    first = seeds.reporting()
    assert [seeds.role(each) for each in (0, first + 39)] == ["development", "reporting"]
    monkeypatch.setitem(seeds.SPENT, first, "it prompted a change")
    assert seeds.reporting() == first + seeds.BLOCK and seeds.role(first + 39).startswith("spent")


def test_the_comparison_prints_its_tables_and_skips_absent_footage(tmp_path):
    options = ("--quick", "--seed", 6, "--worlds", 1, "--data", tmp_path, "--cache", tmp_path, "--cache-gb", 0)
    cases = ("--cases", "worlds", "welds", "drift", "--methods", "default", "patch-cusum")
    printed = run("python", ROOT / "benchmarks/detection.py", *options, *cases).stdout
    assert "Seeds from 6: development" in printed and "Skipped: `welds/labels.csv` was not found" in printed
    rows = [line.split(" | ") for line in printed.splitlines() if line.startswith("| **All 1 worlds**")]
    assert [(row[1], row[6]) for row in rows] == [("default", "8"), ("patch-cusum", "8")]
    assert "| Camera: radiance (1) |" in printed and "| Dullest: 6: Inconel 718" in printed
    assert "| A slow, large change alarms although the reference drifted | 1/1" in printed
    assert "| patch-cusum | 0 | 0% | 1/1 |" in printed
