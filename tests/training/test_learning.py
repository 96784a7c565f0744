"""What the default model does about incidents, and how it learns as it watches."""

import json
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle import read_bundle
from blast_agent.bundle.describe import describe
from blast_agent.context.fields import Context
from blast_agent.model.features import BACKGROUND, COUNT, X
from blast_agent.model.rules import Tuning
from blast_agent.sources.base import Frame
from blast_agent.watch.supervisor import Supervisor
from blast_training.export import write_bundle
from blast_training.simulate.cell import PLAIN, WALL, Log
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part, simulate_wall
from tests.support.bundles import scene
from tests.support.training import events, outline, played, raised, readings, train

pytestmark = pytest.mark.xdist_group("learning")
WALLS, PARTS = WALL.but(shape=(32, 32)), PLAIN.but(shape=(32, 32))


def held(recording):
    return replace(recording, play=list(recording.play()).__iter__)


def wall(seconds, seed, *faults, **changes):
    return simulate_wall(seconds, seed, *faults, cell=WALLS.but(**changes))


def edges(seen):
    return [event for each in seen for event in each.events]


@pytest.fixture(scope="module")
def walls():
    return train(*(wall(40, seed).array() for seed in (1, 2, 3)))


@pytest.fixture(scope="module")
def parts():
    shapes = ("disc", "square", "disc")
    return train(*(held(simulate_part(30, n, each, cell=PARTS).recording) for n, each in enumerate(shapes)))


@pytest.fixture(scope="module")
def still():
    return train(scene(600, seed=0), checked=True)


def test_a_second_fault_is_a_second_incident_and_each_clears_by_itself(walls):
    build = wall(30, 10, Fault("spot", 200, 8), Fault("power", -0.25, 15, 21))
    speck, loss, back = edges(played(walls, build.recording))
    assert (speck["deviation"]["quantity"], speck["onset"], loss["onset"]) == ("local", "sudden", "sudden")
    assert 0 <= loss["frame"] - build.truth.faults[1].change_frame <= 50 and loss["id"] != speck["id"]
    assert (back["event"], back["id"]) == ("cleared", loss["id"]) and back["frame"] > build.truth.faults[1].end_frame
    assert "commanded" not in loss["cause"] and loss["deviation"]["share"] is None, "there is no log"


@pytest.mark.parametrize(("ramp_s", "seconds"), [(300, 230), (100, 130)])
def test_a_slow_loss_is_one_gradual_incident_that_stays_open(walls, ramp_s, seconds):
    seen = played(walls, wall(seconds, 11, Fault("power", -0.15, 1, ramp_s=ramp_s)).recording)
    (alarm,) = edges(seen)
    assert alarm["onset"] == "gradual" and alarm["frame"] < ramp_s * 50 * 2 / 3 and seen[-1].state == "alarm"
    assert "below the good builds, falling since" in alarm["cause"]


def test_on_a_part_with_dwells_a_slow_loss_is_told_before_10_percent_and_a_second_fault_within_a_second(parts):
    faults = Fault("power", -0.15, 1, ramp_s=300), Fault("stand-off", 0.2, 250)
    made = simulate_part(295, 25, "hexagon", *faults, cell=PARTS.but(dwell_s=35, dwell_every=1, shutter_every_s=None))
    loss, second = edges(played(parts, made.recording))
    assert loss["onset"] == "gradual" and loss["frame"] < 200 * 50 and "below the good builds" in loss["cause"]
    assert second["event"] == "raised" and 0 <= second["frame"] - made.truth.faults[1].change_frame <= 50


def test_a_fault_that_keeps_coming_back_does_not_chatter(walls):
    spells = [Fault("beam", 0.2, start_s, start_s + 2) for start_s in range(8, 60, 9)]
    assert [each["event"] for each in edges(played(walls, wall(62, 16, *spells).recording))] == [
        "raised",
        "cleared",
        "raised",
    ]


def test_a_brief_gross_fault_that_keeps_coming_back_never_becomes_normal(walls):
    spells = [Fault("power", -0.5, start_s, start_s + 0.7) for start_s in range(8, 150, 6)]
    made, monitor, states = wall(225, 16, *spells, gap_s=(0, 0), shutter_every_s=None), Monitor(walls), []
    for number, shot in enumerate(made.recording.play()):
        states.append(monitor.update(shot.pixels).state)
        if number % 900 == 0:
            monitor.release("acknowledged")
    assert [each.change_frame for each in made.truth.faults if states[each.end_frame] != "alarm"] == []
    assert "alarm" not in states[-500:]


@pytest.mark.parametrize("lasts", [False, True])
def test_a_fault_in_a_hot_part_clears_in_the_next_build_only_if_it_is_gone(walls, lasts):
    loss = Fault("power", -0.15, 38)
    hot = wall(42, 18, Fault("base", 120, 1, ramp_s=35), loss).recording.play()
    cold = wall(12, 19, *[loss._replace(start_s=0)] * lasts).recording.play()
    shots = [
        (each.pixels, None, None, None, {"build": name})
        for name, part in zip("AB", (hot, cold), strict=True)
        for each in part
    ]
    seen = list(Monitor(walls).update_many(shots))
    (fault,) = (each for each in raised(seen) if each["frame"] > 38 * 50)
    assert seen[42 * 50 - 1].state == "alarm" and (seen[-1].state == "alarm") == lasts
    assert [each["id"] for each in edges(seen)].count(fault["id"]) == 2 - lasts


def test_the_pools_light_does_not_depend_on_where_it_began(walls):
    weights = np.abs(walls.arrays["range_picture_light_weights"][-COUNT:])
    assert weights[X:BACKGROUND].max() < 1e-3 * weights.max()


def test_at_an_idle_machine_not_even_the_first_frame_counts_as_watched(parts):
    for bundle in (parts, read_bundle(Path(__file__).parents[1] / "released" / "bundles" / "v2-parts.npz")):
        dark = np.full((10, *bundle.manifest.frame_shape), PARTS.camera.range_c[0])
        assert {(each.state, each.watched) for each in readings(bundle, dark)} == {("idle", False)}


def test_a_fault_from_the_first_frame_says_so(walls):
    (alarm,) = edges(played(walls, wall(8, 12, Fault("power", -0.2)).recording))
    assert alarm["onset"] == "from_start" and alarm["frame"] <= 50


@pytest.mark.parametrize(("stop_s", "again"), [(np.inf, 1), (16, 0)])
def test_an_acknowledged_fault_is_raised_anew_only_if_it_is_still_there(walls, stop_s, again):
    monitor, shots = Monitor(walls), list(wall(24, 13, Fault("power", -0.15, 6, stop_s)).recording.play())
    (first,) = edges(monitor.update_many(shots[:825]))
    assert [each["id"] for each in monitor.release("acknowledged")] == [first["id"]]
    later = edges(monitor.update_many(shots[825:]))
    assert outline(later) == [("raised", "process")] * again and all(each["id"] != first["id"] for each in later)


@pytest.mark.parametrize(("stop_s", "again"), [(np.inf, 1), (16, 0)])
@pytest.mark.parametrize("fault", [("beam", 0.1), ("spot", 200)])
def test_a_fault_is_raised_anew_after_a_restart_only_if_it_is_still_there(walls, fault, stop_s, again):
    monitor, shots = Monitor(walls), list(wall(30, 17, Fault(*fault, 10, stop_s)).recording.play())
    (first,) = edges(monitor.update_many(shots[:750]))
    restarted = Monitor(walls)
    restarted.recall(json.loads(json.dumps(monitor.remember())))
    later = edges(restarted.update_many(each._replace(number=n) for n, each in enumerate(shots[900:])))
    assert outline(later) == [("raised", "process")] * again and bool(restarted.remember()) == again
    assert all(each["frame"] < 50 and each["region"] == first["region"] for each in later)


@pytest.mark.parametrize("memory", [{"faults": []}, {"origin": [0, 0, 0, 0], "faults": [{"shift": "x"}]}, [1]])
def test_a_damaged_memory_is_refused_and_the_monitor_still_watches(still, memory):
    monitor = Monitor(still)
    with pytest.raises(InputError, match="damaged"):
        monitor.recall(memory)
    assert [monitor.update(each).state for each in scene(10)][-1] == "watching"


def test_a_weak_start_is_an_indication_and_a_weak_laser_is_no_pause(walls):
    build = wall(8, 14, Fault("weak-start", 0.5, 1), shutter_every_s=None)
    start = build.truth.change_frame
    assert any(each.indication for each in played(walls, build.recording)[start : start + 25])
    weak = wall(6, 15, Fault("power", -0.5, 2), gap_s=(0, 0), shutter_every_s=None)
    assert outline(edges(played(walls, weak.recording))) == [("raised", "process")]


@pytest.mark.parametrize(("weak_s", "alarms"), [(0.36, 0), (2, 1)])
def test_a_track_that_is_slow_to_form_raises_an_alarm_only_if_it_stays_weak(walls, weak_s, alarms):
    build = wall(16, 16, shutter_every_s=None)
    frames, start = build.array(), next(stop for _, stop in build.truth.laser_off if stop > 400)
    weak = frames[start : start + round(50 * weak_s)]
    weak[:] = frames.min() + 0.7 * (weak - frames.min())
    assert len(raised(readings(walls, frames))) == alarms


def test_a_good_part_of_another_shape_is_quiet_also_through_a_hole_in_its_log(parts):
    assert 0.03 < parts.manifest.log.lag_s < 0.12 and not parts.manifest.log.closed_loop
    shots = list(simulate_part(40, 20, "hexagon", cell=PARTS).recording.play())
    for number in range(1000, 1250):
        stale = Context(shots[999].context)
        stale.age_s = (number - 999) / 50
        shots[number] = shots[number]._replace(context=stale, laser_on=shots[999].laser_on)
    seen = list(Monitor(parts).update_many(shots))
    assert edges(seen) == [] and np.mean([each.watched for each in seen[1000:1250]]) > 0.7


@pytest.mark.parametrize("log", [Log(25, 0.56), Log(25, -0.44), Log(4), Log(1), Log(holes_per_minute=6, hole_s=(2, 6))])
def test_a_log_that_is_worse_than_in_training_raises_nothing_and_a_fault_is_still_caught(parts, log):
    made = simulate_part(27, 22, "hexagon", Fault("stand-off", 0.2, 24), cell=PARTS.but(log=log))
    (alarm,) = edges(played(parts, made.recording))
    assert 0 <= alarm["frame"] - made.truth.change_frame <= 75


@pytest.mark.parametrize(("rows_per_s", "missing"), [(25, ()), (1, ("power", "speed"))])
def test_the_state_says_when_a_log_is_too_sparse_to_be_used(parts, rows_per_s, missing):
    supervisor = Supervisor({None: Monitor(parts)})
    for shot in simulate_part(4, 22, "hexagon", cell=PARTS.but(log=Log(rows_per_s))).recording.play():
        supervisor.see(Frame(shot.number, shot.time_s, shot.pixels, shot.context), shot.time_s)
    assert supervisor.remarks.missing == missing


def test_an_early_log_gives_the_new_setting_after_a_dwell_whose_picture_is_wholly_dark(parts):
    made = simulate_part(36, 26, "hexagon", cell=PARTS.but(log=Log(25, -0.44), dwell_s=3, dwell_every=1))
    shots, floor = list(made.recording.play()), PARTS.camera.range_c[0]
    for start, stop in made.truth.laser_off:
        for number in range(start + 50, stop):
            shots[number] = shots[number]._replace(pixels=np.full_like(shots[0].pixels, floor))
    assert edges(Monitor(parts).update_many(shots)) == []


def test_a_shutter_that_freezes_a_dark_picture_while_the_log_is_away_is_no_fault(parts):
    made = simulate_part(12, 23, "hexagon", cell=PARTS.but(shutter_every_s=None))
    shots, end = list(made.recording.play()), made.truth.laser_off[0][1]
    dark = np.full_like(shots[0].pixels, PARTS.camera.range_c[0])
    for number in range(end - 60, end + 100):
        shots[number] = shots[number]._replace(pixels=dark) if number >= end - 4 else shots[number]
        shots[number] = shots[number]._replace(laser_on=None, context=None) if number < end + 20 else shots[number]
    assert edges(Monitor(parts).update_many(shots)) == []


@pytest.mark.parametrize("gap", [3, 4, 5])
def test_a_new_setting_that_begins_while_the_shutter_freezes_the_picture_is_watched_and_no_fault(parts, gap):
    made = simulate_part(45, 24, "hexagon", cell=PARTS.but(shutter_every_s=None))
    start, end = made.truth.laser_off[gap]
    shots = list(islice(made.recording.play(), end + 200))
    for number in range(start - 20, end + 60):
        shots[number] = shots[number]._replace(pixels=shots[start - 21].pixels)
    seen = list(Monitor(parts).update_many(shots))
    assert edges(seen) == [] and all(each.state == "watching" for each in seen[end + 70 : end + 120])


def test_with_no_gate_darkness_is_blindness_once_the_machine_stops_saying_whether_the_laser_is_on(still):
    frames = np.concatenate([scene(100), scene(300, seed=2) // 50 + 490])
    (event,) = events(still, frames, [True] * 50 + [None] * 350)
    assert event["kind"] == "blind" and "no longer says" in event["cause"]


def test_the_size_of_the_blocks_changes_no_reading(parts):
    """Across a hole in the log, a frozen camera, a fault, and the start of another build."""
    shots = list(simulate_part(30, 21, "hexagon", Fault("beam", 0.3, 12, 17), cell=PARTS).recording.play())
    shots[300:400] = (each._replace(context={}) for each in shots[300:400])
    shots[1000:1250] = (each._replace(pixels=shots[1000].pixels) for each in shots[1000:1250])
    shots[1400:] = (each._replace(context={**each.context, "build": "next"}) for each in shots[1400:])

    def watch(size):
        monitor, told, figures = Monitor(parts), [], []
        blocks = (monitor.update_many(shots[at : at + size]) for at in range(0, len(shots), size))
        for each in (reading for block in blocks for reading in block):
            events = [(e["kind"], e["event"], e["change_frame"], e["cause"], e["position"]) for e in each.events]
            told.append((each.state, events, each.watched, each.indication, each.picture_only, each.cause))
            figures.append((each.score, each.p_change, each.measures.get("area", 0)))
            figures += [(change.min(), change.mean(), change.max()) for change in [monitor.change_map()] if events]
        return told, figures

    single = watch(1)
    assert len({event[:2] for each in single[0] for event in each[1]}) == 4, "both kinds are raised and cleared"
    for told, figures in map(watch, (7, len(shots))):
        assert told == single[0]
        np.testing.assert_allclose(figures, single[1], rtol=0.01, atol=0.01)


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
def test_a_scene_with_no_gate_is_watched_alike_from_either_file(still, suffix, tmp_path):
    write_bundle(still, tmp_path / f"b{suffix}")
    stored = read_bundle(tmp_path / f"b{suffix}")
    assert stored.header() == still.header() and stored.manifest.format_version == 3
    alarm, back = events(stored, scene(500, faults=[(200, 300)]))
    x, y, width, height = alarm["region"]
    assert x <= 3 and y <= 2 and 9 <= x + width < 16 and 8 <= y + height < 16 and alarm["change_frame"] == 200
    assert alarm["frame"] <= 215 and 395 <= back["frame"] <= 415


def test_each_reading_is_well_formed_and_an_open_incident_holds_the_posterior(still):
    seen = readings(still, scene(400, faults=[(100, 400)]))
    assert all(each.posterior.sum() == pytest.approx(1) and np.isfinite(each.score) for each in seen)
    assert seen[90].p_change < 0.01 and seen[-1].p_change > 0.99 and 200 < seen[-1].map_run_length < 600
    assert seen[90].measures["peak"] == pytest.approx(1500, rel=0.02) and len(raised(seen)) == 1


def test_an_offset_is_forgiven_after_a_shutter_only_and_only_so_far(still):
    def outcome(offset, frozen):
        frames = scene(500) + offset * (np.arange(500) >= 300)[:, None, None]
        frames[300 - frozen : 300] = frames[299 - frozen]
        return outline(events(still, frames))

    assert outcome(40, 100) == []
    assert outcome(40, 0) == outcome(200, 100) == [("raised", "process")]


def test_an_on_delay_that_is_longer_than_the_delay_of_learning_still_alarms():
    (alarm,) = events(train(scene(1500, seed=0), on_delay_s=5), scene(700, faults=[(100, 200), (400, 700)]))
    assert 640 <= alarm["frame"] <= 670, "the burst before it is too brief, and is not learnt"


def test_the_summary_claims_no_bound_and_the_bundle_gives_each_number_its_reason(still):
    told = " ".join(describe(still).split())
    assert "format version 3" in told and "which supports no bound" in told and "hot spot" in told
    assert still.manifest.provenance["reasons"].keys() == {each.name for each in fields(Tuning)}
