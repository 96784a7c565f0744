"""Which build this is, and whose an incident is."""

import csv
import json

import pytest

from blast_agent import Monitor
from blast_agent.errors import InputError
from blast_agent.events import notice
from blast_agent.report import render
from blast_agent.store.verdicts import add_verdict
from blast_agent.views.records import Records
from blast_agent.watch.supervisor import Supervisor
from blast_agent.web.server import builds, incidents
from blast_agent.web.server.asked import Query
from tests.records.scripted import Script
from tests.service.rig import PICTURES
from tests.support.bundles import scene
from tests.support.clocks import EPOCH
from tests.support.commands import run
from tests.support.training import train


def lengths(cell):
    return {id_: build["duration_s"] for id_, build in cell.builds().items()}


def test_a_name_that_returns_is_a_new_build_and_review_asks_which(cell):
    cell.show("good", 2, build="B").show("good", 3, build="C").show("good", 4, build="B")
    cell.show("dark", 1, build=None).show("good", 5, build="B").stop()

    assert lengths(cell) == {"B": 2, "C": 3, "B~2": 4, "B~3": 5}
    with pytest.raises(InputError, match=r"3 builds .* Which one\? .* B~1, begun .* B~2, .* B~3, "):
        add_verdict(cell.folder, "real", build="B")
    for name, verdict in (("B~1", "real"), ("C", "unsure"), ("B~3", "false")):
        add_verdict(cell.folder, verdict, build=name)
    assert [build["verdict"] for build in cell.builds().values()] == ["real", "unsure", None, "false"]
    assert [[row["build"] for row in cell.history(name)["builds"]] for name in ("B", "B~1")] == [
        ["B", "B~2", "B~3"],
        ["B"],
    ]


def test_an_early_null_a_late_name_and_a_remembered_one_make_no_phantom(cell):
    cell.show("good", 2, build="A").show("faulty", 0.375, build=None).show("dark", 3)
    cell.show("good", 1).show("good", 2, build="B").stop(5)
    cell.deaf = True
    cell.start().show("dark", 2, build=None).deaf = False
    cell.show("dark", 2).stop()

    assert lengths(cell) == pytest.approx({"A": 2.875, "B": 3})
    assert [event["event"] for event in cell.printed] == ["raised", "cleared"]


@pytest.mark.slow
def test_a_bundle_that_has_seen_no_pause_makes_no_build_of_the_darkness_after_a_null(make_cell):
    bundle = train(scene(600, seed=5), fps=8)
    cell = make_cell(watching=lambda: Supervisor({None: Monitor(bundle)}), pictures=PICTURES)
    cell.show("good", 3, build="A").show("dark", 6, build=None).stop()

    assert bundle.manifest.gate is None and list(cell.builds()) == ["A"]


def test_a_laser_that_stays_on_after_a_null_builds_something_else(cell):
    cell.show("good", 2, build="A").show("good", 6, build=None).stop()

    assert lengths(cell) == {"A": 2, "20231114-221324": 6}


def test_an_alarm_ends_with_its_build_and_a_lasting_fault_is_raised_anew_under_the_same_hold(cell):
    cell.show("faulty", 2, build="A").show("dark", 1).show("good", 2, build="good")
    assert cell.hold.active
    cell.show("faulty", 1, build="C").show("faulty", 1, build="D").stop()

    ends = [(row["build"], row["duration_s"], row["cleared_because"]) for row in cell.history()["incidents"]]
    assert ends == [("A", 3, "the build ended"), ("C", 1, "the build ended"), ("D", 1, "the agent stopped")]
    assert [(b["alarms"], b["alarm_s"]) for b in cell.builds().values()] == [(1, 3), (0, 0), (1, 1), (1, 1)]
    assert [event["context"]["build"] for event in cell.printed] == list("AACCDD")


def test_an_alarm_is_in_the_layer_where_it_began_wherever_it_is_shown(tmp_path):
    script = Script(tmp_path, build="B", layer=90).run(2).run(0.2, layer=91)
    alarm = script.raise_(frames_ago=25)
    live = script.watch.as_recorded(alarm)["context"]
    script.run(1, "alarm").stop()

    (config := tmp_path / "cell.yaml").write_text(f"{{device_id: cell, source: {{uri: x.npy}}, state_dir: {tmp_path}}}")
    with Records(tmp_path) as records:
        shown = [live, json.loads(render(records, "B", ".json"))["incidents"][0]]
    shown += [incidents.newest(tmp_path)[0], incidents.search(tmp_path, Query({}))["rows"][0]]
    shown += [incidents.one(tmp_path, alarm["id"], 0), builds.record(tmp_path, Query({"id": "B"}))["incidents"][0]]
    shown += json.loads(run("blast-agent", "history", "--json", "--config", config).stdout)["incidents"]
    assert [each["layer"] for each in shown] == [90] * 7


def test_an_acknowledgement_is_recorded_for_each_alarm_that_it_covers(cell):
    cell.show("faulty", 1, build="B").show("good", 1).show("faulty", 1).acknowledge("<Ada>").show("good", 1)
    cell.acknowledge("nobody, as nothing holds").show("faulty", 1).stop()

    when = "2023-11-14T22:13:25.000Z"
    keys = ("acknowledged", "acknowledged_by", "acknowledged_through")
    for found in (cell.history(), cell.report("B")):
        assert [tuple(map(row.get, keys)) for row in found["incidents"]] == [(when, "<Ada>", "the page")] * 2 + [
            (None,) * 3
        ]
        assert [(row["time"], row["by"], row["through"]) for row in found["acknowledgements"]] == [
            (when, "<Ada>", "the page")
        ]
    with Records(cell.folder) as records:
        assert b"by <bdi>&lt;Ada&gt;</bdi>, through the page" in render(records, "B", ".html")


def test_an_alarm_that_was_open_at_a_crash_ends_there(cell):
    cell.show("good", 1, build="A").show("faulty", 10.25).kill(600)
    cell.start().show("good", 1, build="B").stop()

    (row,) = cell.history()["incidents"]
    assert 9.5 <= row["duration_s"] <= 10.25 and row["cleared"] == cell.printed[-1]["time"] == cell.builds()["A"]["end"]
    assert [build["alarms"] for build in cell.builds().values()] == [1, 0]


def test_incidents_are_paged_and_filtered_while_the_agent_runs_and_after(tmp_path):
    script, raised = Script(folder := tmp_path / "a ?#% b", EPOCH, fps=1), []
    for number in range(12):
        script.run(1, build="A'; --" if number < 6 else "B")
        raised.append(script.raise_(kind="blind" if number % 3 else "process")["id"])
        script.run(5).clear(script.watch._open[raised[-1]].event)
        script.run(4).save()
    for running in (True, False):
        with Records(folder) as records:

            def found(*page, records=records, **filters):
                return [raised.index(incident["id"]) for incident in records.search(*page, **filters)]

            assert records.running == running
            assert found(3, 2) == [9, 8, 7]
            assert found(builds=["A'; --"], kind="process") == [3, 0]
            assert found(since=EPOCH + 23, until=EPOCH + 42) == [4, 3, 2]
            assert (found(ids=[raised[1], raised[7]]), found(ids=[])) == ([7, 1], [])
            assert (records.count(), records.count(builds=["B"], kind="blind")) == (12, 4)
            assert (records.incident(raised[4])["duration_s"], records.incident("other")) == (5, None)
        script.store.close()


def test_the_command_prints_all_tables_and_keeps_a_formula_as_text(cell):
    formula = '=HYPERLINK("x")'
    cell.show("good", 1, build="A").show(None, 2).show("faulty", 2).acknowledge(formula)
    cell.store.commit_notice(cell.supervisor.label(notice("idle", "idle for an hour", 5)))
    cell.show("good", 1).show("faulty", 3, build=formula).stop()
    (config := cell.folder.parent / "cell.yaml").write_text("{device_id: cell, source: {uri: x.npy}}")

    def history(*flags, status=0):
        return run("blast-agent", "history", "--config", config, *flags, status=status)

    tables = json.loads(history("--json", "--build", "A").stdout)
    assert [(b["watched_s"], b["not_watched_s"], b["alarms"]) for b in tables["builds"]] == [(4, 2, 1)]
    assert [(gap["start"], gap["cause"]) for gap in tables["gaps"]] == [("2023-11-14T22:13:23.000Z", "no frames came")]
    assert [row["text"] for row in tables["notices"]] == ["idle for an hour"]
    rows = list(csv.DictReader(history("--csv", "incidents").stdout.splitlines()))
    assert rows[0].keys() == tables["incidents"][0].keys()
    assert [row["build"] for row in rows] == ["A", f"'{formula}"] and rows[0]["acknowledged_by"] == f"'{formula}"
    assert "agent not running" in history().stdout
    assert '"Z"' in history("--build", "Z", status=2).stderr
