"""The machine's side of a running agent, over MQTT: timed context, the hold and the heartbeat."""

import json
import signal
import time

import numpy as np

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


def test_a_broker_that_stops_raises_no_alarm_and_what_is_missing_is_told(rig, broker, scada):
    def tell(**more):
        scada.send("blast/cell/context", json.dumps({"laser_on": True, "power": 480, "speed": 8} | more))
        return True

    rig.start(context={"signals": {"powder": "Feeder"}}, limits={"signals": {"powder": {"min": 2}}, "hold_s": 0.5})
    rig.until(lambda: tell(Feeder=8, layer=1) and rig.live()["context"])
    broker.kill()
    rig.reaches(state="watching", missing=["laser_on", "power", "speed"])
    problems = " ".join(json.loads(rig.get("healthz")[1])["problems"])
    assert "no longer gives laser_on, power, speed" in problems and "no value for powder" in problems
    broker.start()
    rig.until(
        lambda: (
            tell(Feeder=8)
            and [] in (state["missing"] for state in scada.json("blast/cell/state")[-1:])
            and not rig.live()["missing"]
        )
    )
    assert rig.edges == []
    rig.until(lambda: tell(Feeder=0.5) and rig.live()["hold"])
    assert rig.event("process raised")["cause"].startswith("powder 0.5, below")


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
