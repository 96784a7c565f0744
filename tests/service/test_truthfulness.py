"""What a running agent tells the plant is true of the present."""

import numpy as np

from tests.service.rig import GOOD, PICTURES
from tests.support.broker import wait_for
from tests.support.schema import validate

CONTEXT, STATE, TELEMETRY, NOTICE = (f"blast/cell/{topic}" for topic in ("context", "state", "telemetry", "notice"))


def test_state_and_history_give_each_cause_of_one_blind_incident(rig, scada):
    def says(words):
        wait_for(lambda: words in str(scada.json(STATE)[-1:]) and words in str(scada.payloads("blast/cell/tags/cause")))
        rig.until(lambda: words.encode() in rig.get("healthz")[1])

    rig.camera.showing = None
    rig.start(blind_after_s=1)
    says("no frames")
    rig.camera.showing = "frozen"
    says("frozen")

    assert b"no frames" not in rig.get("healthz")[1]
    assert rig.edges == ["blind raised"]
    causes = [gap["cause"] for gap in rig.history()["gaps"]]
    assert any("no frames" in cause for cause in causes) and "frozen" in causes[-1]


def test_with_the_laser_off_the_measurements_are_null_and_a_contradiction_is_a_notice(rig, scada, monkeypatch):
    monkeypatch.setitem(PICTURES, "dark", (500 + np.random.default_rng(0).integers(0, 9, GOOD.shape)).astype(np.uint16))
    rig.start(context_timeout_s=600)
    wait_for(lambda: any(message["measures"] for message in scada.json(TELEMETRY)))
    scada.publish(CONTEXT, {"laser_on": False, "build": "B-7"})
    rig.reaches(state="idle")
    rig.camera.showing = "dark"
    count = len(scada.json(TELEMETRY))
    scada.wait(TELEMETRY, count + 2)
    last = scada.json(TELEMETRY)[-1]
    assert (last["score"], last["p_change"], last["run_length"], last["measures"]) == (None, None, None, {})

    rig.camera.showing = "good"

    scada.wait(NOTICE)
    (notice,) = scada.json(NOTICE)
    validate("notice", notice)
    assert (notice["subject"], notice["device_id"], notice["context"]) == ("laser", "cell", {"build": "B-7"})
    assert [row["id"] for row in rig.history()["notices"]] == [notice["id"]]
    assert rig.events == []
