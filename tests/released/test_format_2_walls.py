"""A stored bundle of format 2 still watches simulated walls as it did. It was fitted to 40 s of seeds 7001 to 7003."""

from pathlib import Path

import pytest

from blast_agent.bundle import read_bundle
from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_wall
from tests.support.training import events, outline, readings


@pytest.fixture(scope="module")
def bundle():
    return read_bundle(Path(__file__).parent / "bundles" / "v2-wall.npz")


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
    assert 0 <= alarm["frame"] - build.truth.change_frame <= 75 and "flickers more" in alarm["cause"]


@pytest.mark.parametrize("start_s", [0, 3])
@pytest.mark.parametrize(
    ("kind", "size", "words"),
    [
        ("power", 0.2, "more power"),
        ("power", -0.2, "less power"),
        ("speed", 0.3, "speed"),
        ("beam", 0.2, "wider"),
        ("spot", 120, "patch"),
        ("base", 300, "up"),
    ],
)
def test_a_fault_is_one_incident_within_0_6_watched_seconds(bundle, kind, size, words, start_s):
    build = simulate_wall(start_s + 8, 7020, Fault(kind, size, start_s))
    seen, truth = readings(bundle, build.array()), build.truth
    (alarm,) = [event for each in seen for event in each.events]
    assert 0 <= sum(each.state == "watching" for each in seen[truth.change_frame : alarm["frame"]]) <= 30
    assert words in alarm["cause"]
    if kind == "spot":
        (x, y, width, height), (left, top, side, _) = alarm["region"], truth.region
        assert x <= left and y <= top and left + side <= x + width and top + side <= y + height
        assert width * height < 64 * 64 / 4


def test_a_laser_too_weak_for_the_gate_is_a_fault_not_a_pause(bundle):
    frames = simulate_wall(8, 7022, Fault("power", -0.5, 1), cell=WALL.but(gap_s=(0, 0))).array()
    assert frames[-1].max() < bundle.manifest.gate.lit
    assert outline(events(bundle, frames)) == [("raised", "process")]
