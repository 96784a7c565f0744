"""The machine's side of a running agent, over MQTT: timed context, the hold and the heartbeat."""

import json
import signal
import time

import numpy as np
import pytest

from blast_agent import InputError
from blast_agent.events import cleared, raised
from blast_agent.hold import Acknowledgement, Hold
from blast_agent.links.mqtt.inbound import AcknowledgeBit, read_command
from blast_agent.store.writer import Store
from tests.service.rig import PICTURES
from tests.support.bundles import scene
from tests.support.commands import json_lines, run
from tests.support.plc import beats, pause_acknowledge_and_resume


class MqttPlc:
    """A gateway that only mirrors tags."""

    def __init__(self, client):
        self._client = client

    def read(self, name):
        last = b"".join(self._client.payloads(f"blast/cell/tags/{name}")[-1:]).decode()
        return int(last) if last.isdigit() else last

    def write(self, name, value):
        self._client.publish(f"blast/cell/{'command' if name == 'acknowledge' else 'context'}/{name}", b"%d" % value)


def test_a_plc_pauses_acknowledges_and_resumes(rig, scada):
    pause_acknowledge_and_resume(rig, MqttPlc(scada))


def test_a_test_alarm_and_shadow_mode_set_no_hold_and_a_blind_alarm_is_placed(rig, scada):
    plc = MqttPlc(scada)
    rig.start(shadow=True)
    beats(plc, 2)
    scada.publish("blast/cell/context", {"x": 1.5, "y": 2, "z": 0.25})
    scada.publish("blast/cell/command", "test")
    rig.event("test raised")
    rig.fault()
    beats(plc, 2)
    assert set(scada.payloads("blast/cell/tags/hold")) == {b"0"}
    scada.publish("blast/cell/context", {"x": 3, "y": 2, "z": 0.25})
    beats(plc, 3)
    rig.camera.showing = None
    rig.reload(blind_after_s=1, context_timeout_s=600)
    assert rig.event("blind raised")["position"] == [3, 2, 0.25]


def test_a_timed_laser_signal_gives_a_backlog_of_frames_the_events_of_a_replay(rig, scada):
    """The laser is off for a little longer than the picture is dark. Taken at its arrival, it would be on then."""
    frames = scene(230, faults=[(180, 200)])
    frames[100:125] = PICTURES["dark"][:25]
    laser_on = [not 90 <= number < 135 for number in range(230)]
    rig.camera.empty()
    rig.start(source=rig.camera.settings | {"fps": 50})
    scada.wait("blast/cell/telemetry")
    rig.camera.send(PICTURES["good"][0])
    rig.until(lambda: rig.live()["frames"])

    for number in range(1, 230):
        if number in (95, 140):
            rig.process.send_signal(signal.SIGSTOP if number == 95 else signal.SIGCONT)
        due = time.time() + 0.02
        scada.send("blast/cell/context", json.dumps({"laser_on": laser_on[number], "time": time.time()}))
        rig.camera.send(frames[number])
        time.sleep(max(due - time.time(), 0))
    rig.event("process cleared")

    np.save(rig.folder / "a.npy", frames)
    (rig.folder / "log").with_suffix(".jsonl").write_text(
        "\n".join(json.dumps({"frame": number, "laser_on": on}) for number, on in enumerate(laser_on))
    )
    replayed = run("blast-agent", "replay", "good.npz", "a.npy#context=log.jsonl", "--json", cwd=rig.folder).stdout
    live, again = ([(e["event"], e["change_frame"]) for e in events] for events in (rig.events, json_lines(replayed)))
    assert live == again == [("raised", 180), ("cleared", 180)]


@pytest.fixture
def hold(tmp_path):
    store = Store(tmp_path)
    yield Hold(store)
    store.close()


def test_an_acknowledgement_of_an_older_alarm_leaves_the_hold(hold):
    older, newer = raised("process", 1, "a"), raised("process", 9, "b")
    for event in (older, cleared(older, 5, "over"), newer):
        hold.note(event, shadow=False)
    hold.acknowledge(read_command(json.dumps({"command": "acknowledge", "id": older["id"]}).encode(), retained=False))
    assert hold.active
    hold.acknowledge(Acknowledgement("page", newer["id"]))
    assert not hold.active


def test_an_acknowledged_alarm_is_cleared_only_once_the_process_has_paused(hold):
    hold.note(alarm := raised("process", 1, "a"), shadow=False)
    hold.acknowledge(Acknowledgement("plc"))
    assert [hold.is_due_to_clear(paused) for paused in (False, True)] == [False, True]
    hold.note(cleared(alarm, 2, "acknowledged"), shadow=False)
    assert not hold.is_due_to_clear(True)


def test_an_older_alarm_that_outlasts_a_newer_one_is_still_due_to_clear(hold):
    older, newer = raised("process", 1, "a"), raised("process", 9, "b")
    for event in (older, newer, cleared(newer, 12, "over")):
        hold.note(event, shadow=False)
    hold.acknowledge(Acknowledgement("plc"))
    assert hold.is_due_to_clear(True)


def test_a_bit_that_is_repeated_while_stuck_acknowledges_nothing():
    bit = AcknowledgeBit()
    assert not any(bit.acknowledges(b"true", retained=False, hold=False) for _ in range(3))
    for _ in range(3):
        with pytest.raises(InputError, match="send 0 first"):
            bit.acknowledges(b"1", retained=False, hold=True)
    assert [bit.acknowledges(payload, retained=False, hold=True) for payload in (b"0", b"1", b"1")] == [
        False,
        True,
        True,
    ]
