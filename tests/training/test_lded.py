"""The default model on simulated builds. The long run, with other seeds, is in benchmarks/detection.py."""

import numpy as np
import pytest
from scipy.ndimage import shift

from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_wall
from tests.support.training import alarms, at_most, events, outline, readings, train

pytestmark = pytest.mark.xdist_group("lded")


@pytest.fixture(scope="module")
def bundle():
    return train(*(simulate_wall(40, seed).array() for seed in (7001, 7002, 7003)), checked=True)


def test_fit_learns_the_gate_and_proves_that_it_can_alarm(bundle):
    found = bundle.manifest.provenance["findings"]
    assert 0.1 < found["idle_share"] < 0.3
    assert len(found["warnings"]) == found["reference_alarms"]
    assert all(0.01 < found["smallest"][kind] < 0.15 for kind in ("dimmer", "hot spot"))
    at_most(found["reference_alarms"], 0, reached=1)


def test_fit_proves_that_a_saturated_pool_can_be_seen_to_brighten(bundle):
    assert bundle.manifest.provenance["findings"]["smallest"]["brighter"] <= 0.15


def test_good_builds_are_quiet_and_idle_while_the_laser_is_off(bundle):
    for seed in (7010, 7011):
        build = simulate_wall(60, seed)
        seen = readings(bundle, build.array())
        assert not any(each.events for each in seen)
        frozen = {t for start, stop in build.truth.frozen for t in range(start, stop)}
        assert {seen[stop - 1].state for _, stop in build.truth.laser_off if stop - 1 not in frozen} == {"idle"}


def test_a_pool_that_flickers_more_is_a_fault_in_those_words(bundle):
    build = simulate_wall(8, 7012, Fault("stubbing", 0.08, 4), cell=WALL.but(gap_s=(0, 0)))
    (alarm,) = events(bundle, build.array())
    assert alarm["frame"] >= build.truth.change_frame and "flickers more" in alarm["cause"]
    assert alarm["frame"] - build.truth.change_frame <= 75


@pytest.mark.parametrize("start_s", [0, 3])
@pytest.mark.parametrize(
    ("kind", "size", "words"),
    [
        ("power", 0.2, " up "),
        ("power", -0.2, " down "),
        ("speed", 0.3, " down "),
        ("beam", 0.2, " down "),
        ("spot", 120, "patch"),
        ("base", 300, "up"),
    ],
)
def test_a_fault_is_one_incident_within_0_6_watched_seconds(bundle, kind, size, words, start_s):
    build = simulate_wall(start_s + 8, 7020, Fault(kind, size, start_s))
    seen, truth = readings(bundle, build.array()), build.truth
    (alarm,) = [event for each in seen for event in each.events]
    assert alarm["frame"] >= truth.change_frame
    assert words in alarm["cause"].replace("above", "up").replace("below", "down")
    assert "commanded" not in alarm["cause"], "there is no log"
    if kind == "spot":
        (x, y, width, height), (left, top, side, _) = alarm["region"], truth.region
        assert x <= left and y <= top and left + side <= x + width and top + side <= y + height
        assert width * height < 64 * 64 / 4
    watched = sum(each.state == "watching" for each in seen[truth.change_frame : alarm["frame"]])
    at_most(watched, 30, 90 if (kind, start_s) == ("spot", 0) else None)


def test_a_hot_spot_is_named_so_wherever_it_lies(bundle):
    found = [events(bundle, simulate_wall(6, seed, Fault("spot", 120, 3)).array()) for seed in range(7020, 7030)]
    assert all("patch" in each[0]["cause"] for each in found if each)
    at_most(found.count([]), 0, reached=1)


@pytest.mark.parametrize(("kind", "size"), [("power", 0.1), ("power", -0.1), ("drift", -0.01), ("stubbing", 0.08)])
def test_a_faint_fault_is_still_one_incident_and_never_the_new_normal(bundle, kind, size):
    build = simulate_wall(25, 7021, Fault(kind, size, 2))
    (alarm,) = events(bundle, build.array())
    assert 0 < alarm["frame"] - build.truth.change_frame < (15 if kind == "drift" else 3) * 50


def test_a_laser_too_weak_for_the_gate_is_a_fault_not_a_pause(bundle):
    frames = simulate_wall(8, 7022, Fault("power", -0.5, 1), cell=WALL.but(gap_s=(0, 0))).array()
    assert frames[-1].max() < 0.7 * frames[25].max()
    assert outline(events(bundle, frames)) == [("raised", "process")]


def test_a_long_pause_is_idle_unless_the_laser_is_commanded_on(bundle):
    frames = simulate_wall(14, 7023, cell=WALL.but(track_s=(2, 2), gap_s=(10, 10), shutter_every_s=None)).array()
    assert events(bundle, frames) == []
    (alarm,) = alarms(bundle, frames, [True] * len(frames))
    assert "dark while the laser is commanded on" in alarm["cause"]
    assert 100 < alarm["frame"] < 140


@pytest.mark.parametrize("lag", [-3, 0, 3])
def test_a_laser_signal_a_little_out_of_step_raises_nothing(bundle, lag):
    build = simulate_wall(20, 7024)
    laser_on = np.ones(1000, bool)
    for start, stop in build.truth.laser_off:
        laser_on[start + lag : stop + lag] = False
    assert events(bundle, build.array(), laser_on) == []


def test_shutters_with_large_offsets_raise_nothing(bundle):
    cell = WALL.but(shutter_every_s=8, shutter_offset_k=20)
    assert events(bundle, simulate_wall(50, 7025, cell=cell).array()) == []


def test_a_saturated_pool_that_sits_a_pixel_aside_or_dips_raises_nothing(bundle):
    cell = WALL.but(build_shift=0, dips_per_s=0.5)
    frames = simulate_wall(15, 7026, cell=cell).array()
    for axis in (1, 2):
        seen = readings(bundle, shift(frames, np.eye(3)[axis], order=0, mode="nearest"))
        assert not any(each.events for each in seen)
