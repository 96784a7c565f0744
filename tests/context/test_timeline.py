"""The one timeline: steps, ramps, staleness and derived speed."""

import math
import random

import numpy as np
import pytest

from blast_agent.context.clock import MachineClock
from blast_agent.context.timeline import Timeline


def told(*samples, timeout_s=5.0, sender=None):
    timeline = Timeline(timeout_s)
    for time_s, values in samples:
        timeline.tell(values, time_s, sender)
    return timeline


def test_labels_hold_for_good_and_all_else_goes_stale():
    timeline = told((1, {"build": "B", "laser_on": True, "power": 400.0, "x": 1.0, "speed": 8.0}), (3, {"layer": 2}))
    assert timeline.at(0.9) == {}
    assert timeline.at(6) == {"build": "B", "layer": 2, "laser_on": True, "power": 400, "x": 1, "speed": 8}
    assert timeline.at(6.01) == timeline.at(1e6) == {"build": "B", "layer": 2}


def test_none_forgets_and_nothing_ramps_towards_it():
    timeline = told((0, {"x": 1.0, "build": "B"}), (0.1, {"x": None, "build": None}), (0.2, {"x": 3.0}))
    assert [timeline.at(t).get("x") for t in (0.05, 0.15, 0.2)] == [1, None, 3]
    assert "build" not in timeline.at(0.1)


@pytest.mark.parametrize("rate", [10, 37, 100])
def test_signals_are_what_plain_interpolation_gives_in_any_order_of_asking(rate):
    rng = np.random.default_rng(rate)
    times = np.cumsum(rng.uniform(0.8, 1.2, 200) / rate)
    signals = {key: rng.uniform(1, 500, 200) for key in ("x", "y", "z", "power", "speed")}
    samples = [(t, {key: values[at] for key, values in signals.items()}) for at, t in enumerate(times)]
    random.Random(0).shuffle(samples)
    timeline = told(*samples)
    asked = rng.uniform(times[0], times[-1], 300)
    for time_s in [*asked, *sorted(asked)]:
        plain = {key: np.interp(time_s, times, values) for key, values in signals.items()}
        assert timeline.at(time_s) == pytest.approx(plain, abs=0.05)


def test_a_set_point_and_a_laser_that_switches_make_steps():
    timeline = told((0, {"power": 400.0}), (2, {"power": 600.0}), (2.1, {"power": 0.0}), (2.2, {"power": 500.0}))
    assert [timeline.at(t)["power"] for t in (1.99, 2.05, 2.15, 2.2)] == [400, 600, 0, 500]


@pytest.mark.parametrize("apart_s", [0, 0.001])
def test_an_axis_that_is_sent_only_when_it_changes_stands_still_and_stays_known(apart_s):
    samples = [(0, {"y": 0.0, "z": 0.5})] + [(k / 10, {"x": 0.8 * k}) for k in range(101)]
    timeline = told(*samples, (10 + apart_s, {"z": 1.0}))
    assert timeline.at(7.05) == pytest.approx({"x": 56.4, "y": 0, "z": 0.5, "speed": 8})
    assert timeline.at(9.95)["z"] == pytest.approx(0.75, abs=0.01)


def test_a_sender_of_changes_keeps_its_values_fresh_with_any_word():
    timeline = told((0, {"laser_on": True, "x": 2.0}), *((t, {}) for t in range(1, 21)), sender="plc")
    assert timeline.at(22) == {"laser_on": True, "x": 2}
    assert timeline.at(24) == {"x": 2}
    assert timeline.at(26) == {}


def test_speed_is_derived_only_for_a_machine_that_gives_none():
    circle = [(k / 10, {"x": 20 * math.cos(k / 25), "y": 20 * math.sin(k / 25)}) for k in range(100)]
    assert [told(*circle).at(t)["speed"] for t in (0, 0.03, 1.57, 4.44)] == pytest.approx([8] * 4, rel=0.001)
    timeline = told(*circle, (2, {"speed": 13.0}), (3, {"speed": None}))
    assert [timeline.at(t).get("speed") for t in (2.5, 4.44)] == [13, None]


def test_a_stream_that_breaks_off_is_not_a_machine_that_stands_still():
    timeline = told(*((k / 100, {"x": 0.08 * k}) for k in range(101)))
    assert timeline.at(1.02, reach_s=0.05) == pytest.approx({"x": 8.16, "speed": 8})
    assert timeline.at(1.5, reach_s=0.05) == {"x": 8}


def test_the_jump_to_the_next_layer_s_start_is_no_speed():
    timeline = told(*((k / 5, {"y": 2.0 * (k % 10), "layer": k // 10}) for k in range(30)))
    assert [timeline.at(k / 5)["speed"] for k in range(30)] == pytest.approx([10] * 30)


def test_forgetting_the_past_keeps_what_still_holds():
    timeline = told((0, {"build": "B"}), *((k / 10, {"x": float(k)}) for k in range(1000)))
    before = timeline.at(95.05)
    timeline.forget_before(90, most=500)
    assert timeline.at(95.05) == before
    assert timeline.at(50) == {"build": "B"}


def test_a_clock_that_is_right_is_believed_through_a_backlog():
    clock = MachineClock()
    assert clock.place(0, 0.01) == -0.01
    assert [clock.place(20 + k / 1000, 10 - k) for k in range(10)] == pytest.approx([10 + 1.001 * k for k in range(10)])
    assert clock.problem is None


@pytest.mark.parametrize(("behind_s", "word"), [(3600, "behind"), (4, "behind"), (-3600, "ahead"), (1.7e9, "behind")])
def test_a_clock_that_is_wrong_is_corrected_and_named_until_it_is_set(behind_s, word):
    clock, rng = MachineClock(), random.Random(1)
    delays = [rng.uniform(0, 0.05) for _ in range(100)]
    placed = [clock.place(k / 10 + delay, behind_s + delay) for k, delay in enumerate(delays)]
    assert placed[50:] == pytest.approx([k / 10 for k in range(50, 100)], abs=0.005)
    assert word in clock.problem
    placed = [clock.place(k / 10 + 0.01, 0.01) for k in range(100, 150)]
    assert (placed[-1], clock.problem) == (pytest.approx(14.9), None)


def test_a_time_that_never_changes_gives_way_to_the_arrival():
    clock = MachineClock()
    assert [clock.place(arrived, arrived + 500) for arrived in range(10)][3:] == list(range(3, 10))


def test_the_age_counts_from_the_last_word_of_any_signal():
    timeline = told((1, {"x": 1.0}), (2, {"power": 400.0}), (3, {"layer": 2}), (4, {"x": 2.0}))
    assert [timeline.at(t).age_s for t in (0.5, 1, 1.5, 3.5, 4, 20)] == [0, 0, 0.5, 1.5, 0, 16]
    assert told((0, {"x": 2.0}), (3, {}), sender="plc").at(3.25).age_s == 0.25
    assert told((0, {"laser_on": True})).at(3).age_s == 0
