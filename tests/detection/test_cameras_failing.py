"""A camera that fails is reported within 6 s, with bundles of each format; one that merely differs is coped with."""

from pathlib import Path

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.bundle import read_bundle
from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_wall
from tests.support.training import train

pytestmark = [pytest.mark.xdist_group("failing cameras"), pytest.mark.slow]
CELL = WALL.but(shape=(16, 16), fps=25, shutter_every_s=None)
FPS, GOOD = 25, 50


def build(seconds, seed, *faults, **changes):
    """In the units of the stored bundle of format 1, and with the laser's true state."""
    made = simulate_wall(seconds, seed, *faults, cell=CELL.but(**changes))
    laser_on = np.ones(made.truth.frames, bool)
    for start, stop in made.truth.laser_off:
        laser_on[start:stop] = False
    return made.array() / 10, laser_on


@pytest.fixture(scope="module", params=["pool.npz", "v2-small-wall.npz", "default"])
def bundle(request):
    """The one of format 2 was fitted to the same builds as the default."""
    if request.param != "default":
        return read_bundle(Path(__file__).parents[1] / "released" / "bundles" / request.param)
    return train(*(build(40, seed)[0] for seed in (1, 2, 3)), fps=FPS)


def watch(bundle, frames, laser_on=None, times=None):
    monitor = Monitor(bundle)
    return [
        monitor.update(frame, None if times is None else times[t], laser_on=None if laser_on is None else laser_on[t])
        for t, frame in enumerate(frames)
    ]


def told(seen):
    """The first thing that the user hears: its frame, its kind or subject, and its words."""
    for each in seen:
        for event in each.events:
            return each.frame, event["kind"], event["cause"]
        for notice in each.notices:
            return each.frame, notice["subject"], notice["text"]
    return None


def held(frames, count):
    return frames[np.arange(len(frames)) // count * count]


FAILURES = {
    "each picture held for 0.2 s": (lambda f: held(f, 6), "blind", "repeats"),
    "24 of 25 frames NaN": (lambda f: np.where(np.arange(len(f))[:, None, None] % 25, np.nan, f), "blind", "NaN"),
    "4 recycled buffers": (lambda f: f[np.arange(len(f)) % 4], "blind", "earlier frames"),
    "16 recycled buffers": (lambda f: f[np.arange(len(f)) % 16], "blind", "earlier frames"),
    "a freeze with dither": (lambda f: f[0] + np.random.default_rng(0).normal(0, 0.1, f.shape), "blind", "frozen"),
    "all zero": (lambda f: 0 * f, "blind", "lens cap"),
    "too few bits": (lambda f: f // 16, "blind", "bit depth"),
    "a cap at the floor's level": (lambda f: 0 * f + 45, "idle", "no laser seen"),
}


@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_is_named_within_6_s_and_ends_when_the_camera_is_sound_again(bundle, name):
    spoil, kind, words = FAILURES[name]
    frames = build(16, 11, track_s=(3, 3.5))[0]
    frames[GOOD : GOOD + 8 * FPS] = spoil(frames[GOOD : GOOD + 8 * FPS])
    seen = watch(bundle, frames)
    frame, said, text = told(seen)
    assert (said, words in text) == (kind, True) and GOOD < frame <= GOOD + 6 * FPS
    assert [event["kind"] for each in seen for event in each.events] == ["blind", "blind"][: 2 * (kind == "blind")]
    assert "blind" not in {each.state for each in seen[-4 * FPS :]}


def test_a_freeze_does_not_end_because_its_dither_grows_a_little(bundle):
    frames = build(8, 12, track_s=(3, 3.5))[0]
    dither = np.linspace(0.08, 0.2, len(frames) - GOOD)[:, None, None]
    frames[GOOD:] = frames[GOOD] + dither * np.random.default_rng(0).normal(size=frames[GOOD:].shape)
    seen = watch(bundle, frames)
    assert [event["kind"] for each in seen for event in each.events] == ["blind"] and seen[-1].state == "blind"


def test_a_gateway_that_keeps_saying_off_does_not_hide_a_lit_fault(bundle):
    frames = build(6, 12, Fault("beam", 0.3))[0]
    seen = watch(bundle, frames, [False] * len(frames))
    first = "process" if bundle.manifest.format_version == 3 else "laser"  # Format 3 goes by the picture at once.
    assert told(seen)[1] == first and seen[-1].state == "alarm"
    assert "laser" in {notice["subject"] for each in seen for notice in each.notices}


def test_a_shutter_that_covers_a_laser_start_raises_nothing(bundle):
    frames, laser_on = build(9, 13, track_s=(2, 2), gap_s=(1, 1))
    start = int(np.flatnonzero(laser_on[1:] & ~laser_on[:-1])[0])
    frames[start - 2 : start + 40] = frames[start - 3]
    assert told(watch(bundle, frames, laser_on)) is None


def test_a_laser_that_never_lights_alarms_although_the_dark_picture_is_still(bundle):
    frames, laser_on = build(8, 13, track_s=(1, 1), gap_s=(20, 20))
    laser_on[2 * FPS :] = True
    frame, kind, text = told(watch(bundle, frames, laser_on))
    assert (kind, "dark while" in text) == ("process", True) and frame < 8 * FPS


def test_an_offset_that_settles_after_a_shutter_leaves_no_alarm_open(bundle):
    frames = build(22, 14)[0]
    frames[60:80] = frames[59]
    frames[80:] += 2 * np.exp(-np.arange(len(frames) - 80) / FPS)[:, None, None]
    assert watch(bundle, frames)[-1].state != "alarm"


@pytest.mark.parametrize("times", [0.5, 2])
def test_half_or_twice_the_trained_rate_is_quiet_and_still_finds_a_fault(bundle, times):
    frames = build(24, 15, Fault("beam", 0.3, 20), fps=FPS * times)[0]
    frame, kind, _ = told(watch(bundle, frames, times=np.arange(len(frames)) / FPS / times))
    assert kind == "process" and 20 <= frame / FPS / times < 22


@pytest.mark.parametrize("rate", [5, 500])
def test_a_rate_that_cannot_be_coped_with_is_blind_and_named(bundle, rate):
    frames = build(3, 16, fps=rate, gap_s=(0, 0))[0]
    causes = [each.cause for each in watch(bundle, frames, times=np.arange(len(frames)) / rate)]
    assert f"gives {rate} frames/s" in causes[-1]


def test_a_clock_that_steps_back_an_hour_changes_nothing(bundle):
    frames = build(8, 17, Fault("beam", 0.3, 6))[0]
    times = np.arange(len(frames)) / FPS - 3600 * (np.arange(len(frames)) >= GOOD)
    stepped, steady = watch(bundle, frames, times=times), watch(bundle, frames)
    assert [each.state for each in stepped] == [each.state for each in steady] and steady[-1].state == "alarm"
