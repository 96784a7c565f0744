"""The real agent with no bundle, from its first frame to the next part, on the page and on the broker."""

import json
import signal

from playwright.sync_api import expect

from blast_agent.fleet.cells import Fleet
from tests.support.broker import wait_for
from tests.support.schema import validate

STATE, TELEMETRY = "blast/cell/state", "blast/cell/telemetry"


def test_it_learns_then_alarms_and_a_restart_loses_neither(rig, scada, page):
    def fleet_card():
        fleet = Fleet({}, 5)
        fleet.connected(0)
        for topic in (STATE, TELEMETRY):
            fleet.take(topic, scada.wait(topic)[-1], False, 0)
        return fleet.view(0)["cells"][0]

    # The pipe's frames count as 0.2 s each, however fast they come.
    rig.camera.period_s = 0.2
    page.goto(rig.start(bundle=None, source=rig.camera.settings | {"fps": 5}).url)
    expect(page.locator("#state")).to_have_text("Learning")
    expect(page.locator("#cause")).to_contain_text("% learnt")
    wait_for(lambda: fleet_card()["condition"] == "learning" and "% learnt" in (fleet_card()["reason"] or ""))
    health, metrics = rig.get("healthz"), rig.get("metrics")[1]
    assert (health[0], json.loads(health[1])["state"]) == (200, "learning")
    assert 0 <= json.loads(health[1])["progress"] < 1
    assert b'blast_state{state="learning"} 1' in metrics and b"blast_learning_progress_ratio 0." in metrics
    before = rig.live()["progress"]
    rig.reload(blind_after_s=1)
    rig.until(lambda: "Reloaded" in rig.log)
    assert rig.live()["progress"] >= before > 0 and not rig.events
    rig.camera.showing = None
    rig.event("blind raised")
    rig.reload(blind_after_s=60)
    rig.camera.showing, rig.camera.period_s = "good", 0.01

    expect(page.locator("#since")).to_have_text("It cannot know whether that start was good.")
    learnt = rig.reaches(state="watching", progress=None)["bundle_id"]
    rig.camera.showing = "faulty"
    expect(page.locator("#state")).to_have_text("Alarm")
    assert rig.event("process raised")["bundle_id"] == learnt
    rig.until(lambda: list((rig.state / "learnt").glob("*.npz")) and learnt in (rig.state / "recent.json").read_text())
    (build,) = json.loads(rig.get("api/builds")[1])["rows"]
    assert b"cannot know whether that start was good" in rig.get(f"api/build/report?id={build['id']}")[1]
    page.goto(f"{rig.url}#build/{build['id']}")
    expect(page.locator("#build-facts")).to_contain_text("cannot know whether the start")
    causes = [gap["cause"].split(" from ")[0] for gap in json.loads(rig.get(f"api/build?id={build['id']}")[1])["gaps"]]
    assert [cause for cause in causes if cause != "no frame yet"][:2] == ["learning", "no frames"]
    rig.stop(signal.SIGKILL)

    assert rig.start().event("process raised")["bundle_id"] == learnt
    scada.publish("blast/cell/command", {"command": "reset"})
    rig.until(lambda: rig.live()["bundle_id"] not in (learnt, None) and "is normal as it is now" in rig.log)
    rig.until(lambda: list((rig.state / "learnt").glob("*.npz")))
    rig.camera.period_s = 0.2
    rig.reload(source=rig.camera.settings | {"fps": 6})
    rig.reaches(state="learning", bundle_id=None)
    rig.until(lambda: not list((rig.state / "learnt").glob("*.npz")))
    for name in ("state", "telemetry"):
        for message in scada.json(f"blast/cell/{name}"):
            validate(name, message)
