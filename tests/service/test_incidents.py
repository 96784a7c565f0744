"""Several process incidents at once, their onsets, and a size that is refined."""

import csv
import json
import signal

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.cli.replay import replay
from blast_agent.pool.settings import LimitSettings
from blast_agent.watch.limits import LimitCheck
from tests.service import scripted
from tests.service.rig import PICTURES
from tests.service.scripted import BOTH, DRIFT, DROP, FINAL, GOOD, REFINED, TWO_DROPS, power
from tests.service.test_supervisor import Bench, bundles
from tests.support.broker import wait_for
from tests.support.schema import validate

__all__ = ["bundles"]


@pytest.fixture
def calls(monkeypatch):
    return scripted.install(monkeypatch.setattr)


@pytest.fixture
def bench(bundles, calls):
    bench = Bench({None: bundles[0], "a": bundles[0], "b": bundles[1]})
    play(bench, ("a", GOOD), ("b", GOOD), ("a", GOOD))
    calls.clear()
    return bench


def play(bench, *turns):
    """Each turn is a layer of the script, or a recipe and one. Returns the edge and the cause of each new event."""
    before = len(bench.events)
    for turn in turns:
        bench.tell(**dict(zip(("recipe", "layer"), turn, strict=True)) if isinstance(turn, tuple) else {"layer": turn})
        bench.show("good", 0.5)
    names = {event["id"]: event["cause"] for event in bench.events if event["event"] == "raised"}
    return [f"{event['event']} {names[event['id']]}" for event in bench.events[before:]]


def test_a_second_fault_is_a_second_incident_and_the_newest_open_one_is_shown(bench):
    supervisor = bench.supervisor
    assert play(bench, DRIFT, BOTH) == ["raised drift", "raised drop"]
    assert supervisor.open["process"]["onset"] == "sudden"
    assert play(bench, DRIFT) == ["cleared drop"]
    assert (supervisor.state, supervisor.open["process"]["onset"]) == ("alarm", "gradual")
    assert play(bench, DROP, GOOD) == ["raised drop", "cleared drift", "cleared drop"]
    assert (supervisor.state, supervisor.open) == ("watching", {})


def test_a_refined_size_is_no_event_and_the_cleared_event_has_the_last(bench):
    assert play(bench, BOTH, REFINED) == ["raised drift", "raised drop"]
    assert bench.supervisor.open["process"]["deviation"] == power(-0.15)
    play(bench, DRIFT)
    assert [event["deviation"] for event in bench.events[1:]] == [power(-0.09), power(FINAL)]


def test_recipes_that_alternate_share_each_fault_but_not_a_gradual_with_a_sudden_one(bench):
    assert play(bench, ("a", DRIFT), ("b", DROP)) == ["raised drift", "raised drop"]
    assert play(bench, ("a", BOTH), ("b", BOTH), ("a", GOOD)) == []
    assert play(bench, ("b", TWO_DROPS), ("a", TWO_DROPS)) == ["raised second drop", "cleared drift"]
    assert play(bench, ("b", GOOD), ("a", DROP), ("a", GOOD)) == ["cleared second drop", "cleared drop"]


def test_a_breach_of_a_limit_is_sudden_and_shares_one_incident_without_hiding_the_next(bench):
    bench.supervisor.use_limits(LimitCheck(limits=LimitSettings.model_validate({"peak": {"max": 1}, "hold_s": 0.1})))
    assert len(play(bench, GOOD, DRIFT)) == 1
    assert play(bench, BOTH, GOOD) == ["raised drop", "cleared drop"]
    (end,) = bench.supervisor.use_limits(LimitCheck())
    assert (end["id"], end["onset"], end["deviation"]) == (bench.events[0]["id"], "sudden", None)


@pytest.mark.parametrize(
    ("act", "expected"),
    [
        (lambda supervisor, _: supervisor.release("acknowledged"), {"release"}),
        (lambda supervisor, _: supervisor.tell({"layer": BOTH}), {"release"}),
        (lambda supervisor, _: supervisor.reset("reset"), {"finish"}),
        (lambda supervisor, paths: supervisor.use({"a": Monitor.load(paths[1])}), {"finish", "release"}),
        (lambda supervisor, paths: supervisor.use({"a": Monitor.load(paths[0])}, afresh=True), {"finish", "release"}),
    ],
    ids=["acknowledgement", "recipe", "reset", "bundle", "source"],
)
def test_only_a_reset_or_a_replacement_makes_a_monitor_forget(bundles, calls, act, expected):
    bench = Bench({"a": bundles[0], None: bundles[1]})
    play(bench, ("a", BOTH))
    bench.now += 60
    play(bench, BOTH)
    calls.clear()
    events = act(bench.supervisor, bundles)
    assert [(event["event"], event["deviation"]) for event in events] == [("cleared", power(FINAL))] * 2
    assert set(calls) == expected


def test_a_replay_reports_each_incident_with_its_onset_and_latest_size(bundles, calls, tmp_path, caplog):
    np.save(tmp_path / "a.npy", PICTURES["good"])
    (tmp_path / "log.csv").write_text(f"frame,layer\n0,{GOOD}\n50,{BOTH}\n100,{REFINED}\n")
    for name in ("r.json", "r.html"):
        with caplog.at_level("INFO"):
            replay(bundles[0], str(tmp_path / "a.npy"), context=tmp_path / "log.csv", report=tmp_path / name)
    rows = json.loads((tmp_path / "r.json").read_text())["incidents"]
    assert {row["onset"]: row["deviation"] for row in rows} == {"gradual": power(-0.05), "sudden": power(-0.15)}
    assert rows[0]["raised"] == rows[1]["raised"]
    html = (tmp_path / "r.html").read_text()
    assert "<dd>gradual</dd>" in html and "power −15%" in html and "No pictures" not in html
    assert "2 are still open" in caplog.text


def test_a_running_agent_holds_films_publishes_and_records_each(rig, scada):
    def tags(**expected):
        last = lambda name: b"".join(scada.payloads(f"blast/cell/tags/{name}")[-1:]).decode()  # noqa: E731
        wait_for(lambda: {name: last(name) for name in expected} == expected)

    def sizes(rows):
        return [(row["onset"], row["deviation"]["share"]) for row in rows]

    def reported():
        rig.command("report", "--build", "B", "-o", rig.folder / "r.json")
        return sizes(json.loads((rig.folder / "r.json").read_text())["incidents"])

    scada.publish("blast/cell/context", {"build": "B", "layer": DRIFT}, retain=True)
    rig.start(**scripted.AGENT, context_timeout_s=600)
    tags(hold="1", gradual="1", sudden="0", onset="gradual")
    scada.publish("blast/cell/command", "acknowledge")
    tags(hold="0")
    scada.publish("blast/cell/context", {"layer": BOTH})
    tags(hold="1", gradual="1", sudden="1", onset="sudden")

    scada.publish("blast/cell/context", {"layer": REFINED})
    wait_for(lambda: scada.json("blast/cell/state")[-1]["alarm"]["deviation"] == power(-0.15))
    rig.until(lambda: rig.live()["open"].get("process", {}).get("deviation") == power(-0.15))
    assert sizes(rig.history()["incidents"]) == [("gradual", -0.05), ("sudden", -0.15)]
    assert "power -15%" in rig.command("history").stdout
    rig.until(lambda: len(list(rig.state.glob("evidence/*/clip.blast"))) == 2)
    rig.until(lambda: reported() == [("gradual", -0.05), ("sudden", -0.15)])

    scada.publish("blast/cell/context", {"layer": DRIFT})
    tags(alarm="1", gradual="1", sudden="0")
    scada.publish("blast/cell/context", {"laser_on": False})
    rig.camera.showing = "dark"
    scada.publish("blast/cell/command", "acknowledge")
    assert rig.event("process cleared", 2)["cause"] == "acknowledged"
    tags(alarm="0", gradual="0", hold="0")
    assert rig.stop(signal.SIGTERM) == 0

    assert scada.json("blast/cell/alarm") == rig.events
    assert sizes(rig.events) == [("gradual", -0.05), ("sudden", -0.09), ("sudden", FINAL), ("gradual", FINAL)]
    for topic in ("alarm", "state"):
        for payload in scada.json(f"blast/cell/{topic}"):
            validate(topic, payload)
    assert reported() == sizes(rig.history()["incidents"]) == [("gradual", FINAL), ("sudden", FINAL)]
    rows = csv.DictReader(rig.command("history", "--csv", "incidents").stdout.splitlines())
    assert [row["onset"] for row in rows] == ["gradual", "sudden"]
