"""The record: what history says of builds, incidents and time."""

import csv
import json
import shutil
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blast_agent import events
from blast_agent.store.history import History
from blast_agent.store.rows import build_row, gap_rows, incident_row
from blast_agent.store.settings import StoreSettings
from blast_agent.store.writer import Store
from tests.support.clocks import EPOCH, Clocks
from tests.support.commands import run
from tests.support.events import commit_incidents, drain, incidents


def builds(folder, *keys, build=None):
    with History(folder) as history:
        return [tuple(build_row(each)[key] for key in keys) for each in history.builds(build)]


def spans(folder):
    with History(folder) as history:
        return [(s.start - EPOCH, s.end - EPOCH, s.state, s.cause) for s in history.spans() if s.length_s]


def crash(store, to):
    """The files as `kill -9` would leave them now."""
    shutil.copytree(store.path.parent, to)
    store.close()
    return to


def test_a_build_that_is_in_alarm_throughout_has_that_alarm(tmp_path, clocks):
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 5)
        event = clocks.raise_(store, build="A")
        for build in "ABC":
            clocks.spend(store, 3, "alarm", build)
        clocks.clear(store, event, build="D")  # by the message that names the next build
        clocks.spend(store, 2, build="D")
    assert builds(tmp_path, "build", "alarms", "alarm_s", "watched_s") == [
        ("A", 1, 3, 8),
        ("B", 1, 3, 3),
        ("C", 1, 3, 3),
        ("D", 0, 0, 2),
    ]
    with History(tmp_path) as history:
        assert [(i.raised, i.builds) for i in history.incidents("B")] == [(event, ["A", "B", "C"])]
        assert not history.incidents("D")


def test_idle_time_is_counted_and_only_a_long_pause_takes_a_span(tmp_path, clocks):
    with closing(Store(tmp_path)) as store:
        for _ in range(10):
            clocks.spend(store, 2)
            clocks.spend(store, 1, "idle")
        clocks.spend(store, 30, "idle")
        clocks.spend(store, 1)
    assert builds(tmp_path, "watched_s", "idle_s", "alarm_s", "not_watched_s") == [(61, 40, 0, 0)]
    assert spans(tmp_path) == [(0, 29, "watching", ""), (29, 60, "idle", ""), (60, 61, "watching", "")]


def test_time_not_watched_covers_blindness_stalls_and_absence(tmp_path, clocks):
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 10)
        clocks.spend(store, 4, "blind", cause="dark")
        clocks.spend(store, 6)
    clocks.wait(30)
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 2, build="B")
        clocks.wait(18)
        clocks.spend(store, 2, build="B", missed_s=17)
    clocks.wait(28)
    assert spans(tmp_path) == [
        (0, 10, "watching", ""),
        (10, 14, "blind", "dark"),
        (14, 20, "watching", ""),
        (20, 50, "blind", "agent not running"),
        (50, 52, "watching", ""),
        (52, 70, "blind", "agent not responding"),
        (70, 72, "watching", ""),
        (72, 100, "blind", "agent not running"),
    ]
    assert builds(tmp_path, "build", "watched_s", "not_watched_s") == [("A", 16, 34), ("B", 4, 46)]


def test_blindness_counts_from_the_last_frame_across_builds_and_keeps_each_cause(tmp_path, clocks):
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 7)
        clocks.spend(store, 1, build="B")
        clocks.spend(store, 2, "blind", "B", "no frames", late_s=3.5)
        clocks.spend(store, 1, "blind", "B", "frozen")
        clocks.spend(store, 3, build="B")
        clocks.spend(store, 1, build="B", cause="a shutter", late_s=2)
    with History(tmp_path) as history:
        assert [(gap["build"], gap["duration_s"], gap["cause"]) for gap in gap_rows(history.spans())] == [
            ("A", 2.5, "no frames"),
            ("B", 3, "no frames"),
            ("B", 1, "frozen"),
            ("B", 2, "a shutter"),
        ]


def test_missed_frames_are_counted_once_and_where_they_fell(tmp_path, clocks):
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 20)
        clocks.spend(store, 2, missed_s=0.25)
        clocks.spend(store, 2, "alarm")
        clocks.spend(store, 26, missed_s=0.5)
    with History(tmp_path) as history:
        (gap,) = gap_rows(history.spans())
    assert (gap["start"][14:], gap["end"][14:], gap["duration_s"]) == ("13:39.750Z", "13:54.000Z", 0.75)
    assert builds(tmp_path, "watched_s", "not_watched_s") == [(49.25, 0.75)]


@pytest.mark.parametrize("step_s", [-3600, 7200, 3])
def test_a_step_of_the_wall_clock_changes_no_duration(tmp_path, clocks, step_s):
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 2)
        event = clocks.raise_(store, build="A")
        clocks.spend(store, 4, "alarm")
        clocks.wall += step_s
        clocks.spend(store, 6, "alarm")
        clocks.clear(store, event)
        clocks.spend(store, 1)
    clocks.wall += step_s  # and once more, while the agent is away
    clocks.wait(20)
    assert builds(tmp_path, "watched_s", "not_watched_s") == [(13, 20)]
    with closing(Store(tmp_path)) as store:
        clocks.spend(store, 1)
    assert builds(tmp_path, "watched_s", "not_watched_s", "alarm_s") == [(14, 20, 10)]
    assert [incident.duration_s for incident in incidents(store)] == [10]
    assert spans(tmp_path)[-1][:2] == (33 + 2 * step_s, 34 + 2 * step_s)


@pytest.mark.parametrize(("away_s", "not_watched_s"), [(300, 300), (-3600, 0)])
def test_across_a_reboot_the_wall_clock_tells_the_downtime_and_the_order_holds(tmp_path, clocks, away_s, not_watched_s):
    for build in "AB":
        with closing(Store(tmp_path)) as store:
            clocks.spend(store, 5, build=build)
        clocks.reboot(away_s if build == "A" else 0)
    assert builds(tmp_path, "build", "watched_s", "not_watched_s") == [("A", 5, not_watched_s), ("B", 5, 0)]


def test_an_alarm_that_was_open_at_a_crash_ends_there(tmp_path, clocks):
    store = Store(tmp_path / "live")
    clocks.spend(store, 1)
    clocks.raise_(store, build="A")
    clocks.spend(store, 10, "alarm")
    folder = crash(store, tmp_path / "crashed")
    clocks.wait(600)
    with History(folder) as history:
        assert not history.running
    with closing(Store(folder)) as store:
        clocks.spend(store, 1, build="B")
        (end,) = store.leftovers()
        store.commit(end)
        assert not store.leftovers()
    (row,) = map(incident_row, incidents(store))
    assert 9.5 <= row["duration_s"] <= 10
    assert row["cleared"] == end["time"] and end["time"].startswith("2023-11-14T22:13:3")
    assert builds(folder, "build", "alarms") == [("A", 1), ("B", 0)]


@pytest.mark.slow
def test_pruning_keeps_a_builds_totals_and_says_that_its_lists_are_incomplete(tmp_path, clocks):
    with closing(Store(tmp_path / "state", StoreSettings(max_mb=0.1))) as store:
        for build, count in (("bad", 62), ("later", 120), ("clean", 0)):
            clocks.spend(store, 1, build=build)
            for _ in range(count):
                event = clocks.raise_(store, build=build)
                clocks.spend(store, 0.25, "alarm", build)
                clocks.clear(store, event)
                drain(store)
                clocks.spend(store, 0.25, "blind", build, "no frames")
    assert store.path.stat().st_size <= 100_000
    (config := tmp_path / "cell.yaml").write_text("{device_id: cell, source: {uri: x.npy}}")
    assert builds(store.path.parent, "build", "alarms", "alarm_s", "not_watched_s", "complete") == [
        ("bad", 62, 15.5, 15.5, False),
        ("later", 120, 30, 30, False),
        ("clean", 0, 0, 0, True),
    ]
    told = run("blast-agent", "history", "--config", config, "--build", "bad").stdout
    assert "Incidents: none" not in told and "incomplete" in told


def test_a_build_whose_totals_went_too_is_not_called_complete(tmp_path, clocks):
    with closing(Store(tmp_path, StoreSettings(max_mb=0.1))) as store:
        for number in range(150):
            store.note("watching", str(number))
            commit_incidents(store, 1, send=False, build=str(number))
            clocks.spend(store, 0.25, build=str(number))
    assert store.path.stat().st_size <= 100_000
    assert set(builds(tmp_path, "alarms", "complete")) == {(0, False), (1, False), (1, True)}


def test_incidents_are_paged_and_filtered_while_the_agent_runs_and_after(tmp_path, clocks):
    store, raised = Store(folder := tmp_path / "a ?#% b"), []
    for number in range(12):
        raised.append(clocks.raise_(store, "blind" if number % 3 else "process", build="A'; --" if number < 6 else "B"))
        clocks.wait(5)
        clocks.clear(store, raised[-1])
        clocks.wait(5)
    for running in (True, False):
        with History(folder) as history:

            def found(*build, history=history, **filters):
                return [raised.index(incident.raised) for incident in history.incidents(*build, **filters)]

            assert history.running == running
            assert found(limit=3, offset=2) == [9, 8, 7]
            assert found("A'; --", kind="process") == [3, 0]
            assert found(since=EPOCH + 22, until=EPOCH + 41) == [4, 3, 2]
            assert found(ids=[raised[1]["id"], raised[7]["id"]], without=[raised[7]["id"]]) == [1]
            assert found(ids=[]) == []
            assert (history.count(), history.count("B", kind="blind")) == (12, 4)
            assert (history.incident(raised[4]["id"]).duration_s, history.incident("other")) == (5, None)
        store.close()


def test_a_reader_sees_one_instant_and_holds_up_no_commit(store):
    commit_incidents(store, 1)
    with History(store.path.parent) as history:
        commit_incidents(store, 1)
        assert (history.count(), store.problem) == (1, None)


def test_the_command_prints_all_tables_and_keeps_a_formula_as_text(tmp_path, clocks):
    formula = '=HYPERLINK("x")'
    with closing(Store(tmp_path / "state")) as store:
        clocks.spend(store, 4, "blind", cause="no frames")
        for build in ("A", formula):
            clocks.spend(store, 3, build=build)
            clocks.raise_(store, build=build)
        store.commit_notice(notice := events.notice("idle", "idle for an hour", 5) | {"context": {"build": "A"}})
    (config := tmp_path / "cell.yaml").write_text("{device_id: cell, source: {uri: x.npy}}")

    def history(*flags, status=0):
        return run("blast-agent", "history", "--config", config, *flags, status=status)

    tables = json.loads(history("--json", "--build", "A").stdout)
    assert [(b["watched_s"], b["not_watched_s"], b["alarms"]) for b in tables["builds"]] == [(3, 4, 1)]
    assert [(gap["start"], gap["cause"]) for gap in tables["gaps"]] == [("2023-11-14T22:13:20.000Z", "no frames")]
    assert [row["text"] for row in tables["notices"]] == [notice["text"]]
    rows = list(csv.DictReader(history("--csv", "incidents").stdout.splitlines()))
    assert rows[0].keys() == tables["incidents"][0].keys()
    assert [row["build"] for row in rows] == ["A", f"'{formula}"]
    assert "agent not running" in history().stdout
    assert '"Z"' in history("--build", "Z", status=2).stderr


STEP = st.tuples(
    st.sampled_from(["watching", "idle", "alarm", "blind"]),
    st.sampled_from("AB"),
    st.sampled_from([0.25, 1, 12]),
    st.sampled_from([0, 0, 0, -3600, 60]),
    st.sampled_from([0, 0, 0.5, 3.5]),
)


@given(st.lists(STEP, min_size=1, max_size=12))
def test_the_totals_match_a_plain_list_of_quarter_seconds(tmp_path_factory, steps):
    quarters = []
    with pytest.MonkeyPatch.context() as patch:
        clocks, store = Clocks(patch), Store(folder := tmp_path_factory.mktemp("state"))
        for state, build, seconds, step_s, late_s in steps:
            clocks.wall += step_s
            clocks.spend(store, seconds, state, build, "why", late_s=late_s)
            for quarter in quarters[max(0, len(quarters) - round(4 * late_s)) :]:
                quarter[1] = "blind"
            quarters += [[build, state] for _ in range(round(4 * seconds))]
        store.close()
        for build, watched_s, alarm_s, lost_s, idle_s in builds(
            folder, "build", "watched_s", "alarm_s", "not_watched_s", "idle_s"
        ):
            time_in = {state: quarters.count([build, state]) / 4 for state in ("watching", "idle", "alarm", "blind")}
            assert (alarm_s, lost_s) == (time_in["alarm"], time_in["blind"])
            assert watched_s == sum(time_in.values()) - lost_s
            # Where in a span its short pauses lay is not kept, so blindness dated back may leave some counted.
            assert time_in["idle"] <= idle_s <= time_in["idle"] + sum(step[4] for step in steps)
