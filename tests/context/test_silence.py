"""Which values reach a frame when the machine falls silent, live and in a log."""

import json

import numpy as np
import pytest

from blast_agent import open_source
from blast_agent.context.fields import COMMANDED
from blast_agent.context.live import LiveContext
from blast_agent.context.messages import Feed, Message
from blast_agent.context.timeline import Timeline
from tests.context.test_timeline import told

STEADY = {"laser_on": True, "power": 480.0, "speed": 8.0}


def known(timeline, time_s):
    return {key for key in timeline.at(time_s) if key in COMMANDED}


@pytest.fixture(params=["live", "log"])
def contexts(request, tmp_path):
    """Those of 30 s of frames, ten a second, with these rows."""

    def contexts(rows):
        if request.param == "live":
            timeline, rows, found = Timeline(), list(rows), []
            for time_s in np.arange(300) / 10:
                while rows and rows[0][0] <= time_s + 1e-9:
                    timeline.tell(*rows.pop(0)[::-1])
                timeline.forget_before(time_s - 15, 30_000)
                found.append(timeline.at(time_s))
            return found
        np.save(tmp_path / "a.npy", np.zeros((300, 4, 4), np.uint8))
        (tmp_path / "log").write_text("\n".join(json.dumps({"time_s": at, **values}) for at, values in rows))
        (tmp_path / "map").write_text("signals: {powder: powder}")
        options = {"context": "log", "context_map": str(tmp_path / "map")}
        return [frame.context for frame in open_source(tmp_path / "a.npy", fps=10, **options)]

    return contexts


def lacking(contexts, key):
    return [number for number, context in enumerate(contexts) if key not in context]


@pytest.mark.parametrize("rate", [1, 4, 50])
def test_nothing_is_carried_across_a_hole(contexts, rate):
    found = contexts((k / rate, STEADY) for k in range(31 * rate) if not 12 < k / rate < 16)
    for key in STEADY:
        first, *_, last = unknown = lacking(found, key)
        assert 120 < first <= 122 + 25 / rate and last == 159 and len(unknown) == last + 1 - first


def test_no_speed_is_derived_across_a_hole(contexts):
    found = contexts((k / 50, {"x": 8 * abs(k / 50 - 13)}) for k in range(1501) if not 600 < k < 750)
    assert {round(context["speed"], 6) for context in found if "speed" in context} == {8}
    assert set(range(124, 151)) <= set(lacking(found, "speed")) <= {0, *range(121, 152)}


def test_a_constant_holds_while_the_link_lives(contexts):
    found = contexts([(0, STEADY), *((k / 50, {"x": k / 10}) for k in range(1, 1251))])
    assert all(found[number].items() >= STEADY.items() for number in range(251))
    assert lacking(found, "power")[0] <= 252


def test_a_constant_does_not_come_back_after_a_hole_that_may_hide_its_change(contexts):
    rows = [(k / 50, {"x": k / 10}) for k in range(1, 1501) if not 250 < k < 600]
    found = contexts(sorted([(0, STEADY), *rows, (20, {"power": 500.0})], key=lambda row: row[0]))
    assert (found[49].keys(), found[150].keys(), found[250].keys()) == ({"x", *STEADY}, {"x"}, {"x", "power"})


@pytest.mark.parametrize("ripple", [0, 0.1])
def test_a_streamed_signal_that_falls_silent_is_stale_although_the_link_lives(contexts, ripple):
    def row(k):
        return {"x": k / 10} | ({"power": 480 + ripple * (k % 7), "powder": 8 + ripple * (k % 5)} if k <= 250 else {})

    found = contexts((k / 50, row(k)) for k in range(1501))
    assert lacking(found, "power") in (list(range(51, 300)), list(range(52, 300)))
    assert lacking(found, "powder") == list(range(101, 300))


def test_a_ramp_that_ends_and_a_flow_that_stops_are_constants():
    ramp = [(k / 50, {"speed": 1.0 + k}) for k in range(15)]
    flow = [(k / 10, {"powder": 8.0 + k % 3}) for k in range(50)] + [(5, {"powder": 0.0})]
    timeline = told(*ramp, *flow, *((k / 10, {}) for k in range(200)), sender="topics")
    assert timeline.at(19) == {"speed": 15, "powder": 0}


def test_a_stale_off_outlasts_a_stale_on():
    off, on = (told(*((k / 50, {"laser_on": value}) for k in range(50))) for value in (False, True))
    assert (off.at(3), on.at(3), off.at(7)) == ({"laser_on": False}, {}, {})
    assert [off.at(time_s).age_s for time_s in (1.05, 3)] == [0, pytest.approx(2.02)]


def test_a_server_s_promise_keeps_a_signal_that_has_come_to_rest():
    timeline = Timeline()
    for k in range(400):
        timeline.tell({"power": 400.0 + k % 9} if k < 200 else {}, k / 50 if k < 200 else k / 5 - 36, "opcua", 0.2)
    assert (known(timeline, 40), known(timeline, 44.5)) == ({"power"}, set())


def test_a_lost_link_s_values_end_with_its_last_word_and_another_s_stay():
    context = LiveContext()
    lost, other = Feed(context.hear), Feed(context.hear)
    lost.hear(Message(STEADY | {"build": "B"}, 1.0))
    other.hear(Message({"x": 2.0}, 1.0, None, "opcua"))
    lost.hear(Message({"power": 500.0}, 1.5))
    lost.lose()
    context.without_frame()
    assert (known(context.timeline, 1.49), context.timeline.at(1.5)) == (set(STEADY), {"build": "B", "x": 2})


@pytest.mark.parametrize("rise", [0, 0.2])
def test_over_a_turning_table_the_speed_is_unknown(contexts, rise):
    found = contexts(
        (k / 50, {"x": 40 + 0.001 * (k % 2), "y": 0, "z": rise * k / 50, "power": 480}) for k in range(1501)
    )
    assert (len(lacking(found, "speed")), lacking(found, "power")) == (300, [])
