"""A state folder that release 0.1.0 wrote: two runs ended by `kill -9`, with no broker for the later alarms."""

import json
import lzma
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest

from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.settings import read_settings
from blast_agent.sources import open_source
from blast_agent.store import migrations
from blast_agent.store.history import History
from blast_agent.store.layout import STEPS
from blast_agent.store.rows import build_row, gap_rows, incident_row, iso
from blast_agent.store.state_dir import read_note
from blast_agent.store.writer import Store
from tests.support.commands import ROOT
from tests.support.events import alarm, clear, drain
from tests.support.schema import validate

RELEASED = ROOT / "tests" / "released" / "store"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
SHADOW = {row["id"] for row in EXPECTED["history"]["incidents"] if row["shadow"]}
OWED = [event for event in EXPECTED["printed"] if event["id"] not in SHADOW][EXPECTED["heard"] :]
ADDED = {"position": None, "deviation": None, "onset": None}


def unpack(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)
    (folder / "state/events.db-wal").write_bytes(lzma.decompress((RELEASED / "state/events.db-wal.xz").read_bytes()))
    return folder / "state"


@pytest.fixture
def state(tmp_path):
    return unpack(tmp_path)


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], list(db.iterdump())


def tables(state):
    with History(state) as history:
        spans = history.spans()
        return {
            "builds": {row["build"]: row for row in map(build_row, history.builds())},
            "incidents": [incident_row(incident) for incident in reversed(history.incidents())],
            "gaps": gap_rows(spans),
        }


@pytest.mark.parametrize("upgraded", [False, True])
def test_history_says_what_the_release_said_but_for_its_mistakes(state, clocks, upgraded):
    then = EXPECTED["history"]
    clocks.wall = datetime.fromisoformat(then["builds"][-1]["end"]).timestamp()
    if upgraded:
        Store(state).close()
    now = tables(state)

    assert dump(state / "events.db")[0] == (len(STEPS) if upgraded else 1)
    assert now["gaps"] == then["gaps"]
    for old in then["builds"]:
        # One alarm began in B-1 and lasted through B-2 into B-3.
        alarms = old["alarms"] + (old["build"] in ("B-2", "B-3"))
        new = now["builds"][old["build"]]
        assert {key: new[key] for key in old} == pytest.approx(old | {"alarms": alarms}, abs=0.002)
        assert new["complete"]
    assert now["builds"]["B-2"]["alarm_s"] == now["builds"]["B-2"]["watched_s"] > 1
    assert now["builds"]["B-1"]["idle_s"] is None
    (crash,) = (gap["start"] for gap in then["gaps"] if gap["cause"] == "agent not running")
    for old, new in zip(then["incidents"], now["incidents"], strict=True):
        if "restarted" in (old["cleared_because"] or ""):
            lasted = datetime.fromisoformat(crash) - datetime.fromisoformat(old["raised"])
            assert old["duration_s"] > 20 and new["duration_s"] == pytest.approx(lasted.total_seconds(), abs=0.002)
            old = old | {"cleared": crash, "duration_s": new["duration_s"]}
        assert new | {"evidence": old["evidence"]} == old | ADDED


def test_the_outbox_goes_on_where_it_was_and_the_old_file_is_kept(state, tmp_path):
    before = dump(unpack(tmp_path / "twin") / "events.db")
    with closing(Store(state)) as store:
        assert (store.problem, store.alarm_count, len(OWED)) == (None, 6, 5)
        assert [event["id"] for event in store.leftovers()] == [OWED[-1]["id"]]
        owed = drain(store)
    assert owed == [event | ADDED for event in OWED]
    validate("alarm", owed[0])
    assert dump(state / "events.db.v1") == before


def test_its_notes_bundles_and_clips_open(state):
    (config := state.parent / "cell.yaml").write_text("{device_id: cell, bundle: good.npz, source: {uri: x.npy}}")
    assert Registry(read_settings(config)).load()[None].bundle_id == EXPECTED["active"]
    assert read_note(state / "recent.json")["context"]["build"] == "B-3"
    (row,) = (row for row in EXPECTED["history"]["incidents"] if row["evidence"])
    with open_source(state.parent / row["evidence"] / "clip.blast") as clip:
        assert row["frame"] in [frame.number for frame in clip]


def upgrade_and_die(state, calls):
    """Open the store in a child that is killed just before its `calls`th call into SQLite or the file system."""

    def count(_frame, event, function):
        nonlocal calls
        owner = getattr(function, "__self__", None)
        if event == "c_call" and (isinstance(owner, sqlite3.Connection) or getattr(owner, "__name__", "") == "posix"):
            calls -= function.__name__ not in ("fspath", "stat", "lstat", "getcwd")
            if calls < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        sys.setprofile(count)
        Store(state)
        os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def kill_at_every_point(folder, damaged):
    def prepared(name):
        shutil.rmtree(folder / name, ignore_errors=True)
        state = unpack(folder / name)
        if damaged:
            with closing(sqlite3.connect(state / "events.db")) as db, db:
                db.execute("UPDATE spans SET end = 'torn' WHERE seq = 1")
        return state

    def outcome(state):
        with closing(Store(state)) as store:
            found = store.alarm_count, drain(store), tables(state)["incidents"]
        return found, len(list(state.glob("events.db.corrupt-*[0-9]"))) if damaged else dump(state / "events.db.v1")

    expected, calls = outcome(prepared("whole")), 0
    assert expected[0][1] == [event | ADDED for event in OWED]
    while upgrade_and_die(state := prepared("killed"), calls):
        assert outcome(state) == expected, calls
        calls += 1 + 6 * (damaged and calls < 190)  # Most of a rescue only reads.
    assert calls > 50


@pytest.mark.parametrize("what", ["migration", "rescue"])
def test_kill_9_at_any_point_loses_nothing(tmp_path, what):
    done = subprocess.run(
        [sys.executable, "-m", "tests.store.test_migrations", tmp_path, what], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_step_that_fails_leaves_the_old_format_whole(tmp_path):
    steps = ["CREATE TABLE a (x TEXT DEFAULT ';'); INSERT INTO a VALUES (1);", "DROP TABLE a;", "SELECT * FROM absent;"]
    with closing(sqlite3.connect(path := tmp_path / "other.db")) as db:
        migrations.upgrade(db, path, steps[:1])
        before = dump(path)
        with pytest.raises(sqlite3.OperationalError):
            migrations.upgrade(db, path, steps)
    assert dump(path) == dump(tmp_path / "other.db.v1") == before


def test_no_room_for_the_copy_is_a_clear_error_that_changes_nothing(state, monkeypatch):
    before = dump(state / "events.db")
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=9000))
    with pytest.raises(InputError, match="Free 1 MB"):
        Store(state)
    assert dump(state / "events.db") == before


def format_1(folder, spans, events, counters):
    """`events` are the seq, the event and its Unix time."""
    with closing(sqlite3.connect(path := folder / "events.db")) as db, db:
        migrations.upgrade(db, path, STEPS[:1])
        db.executemany("INSERT INTO spans VALUES (NULL, ?, ?, 1, ?, '', 0)", spans)
        db.executemany("INSERT INTO counters VALUES (?, ?)", counters.items())
        for seq, event, time in events:
            row = (seq, json.dumps(event | {"time": iso(time)}), event["id"], event["event"], event["context"]["build"])
            db.execute("INSERT INTO events VALUES (?, 1, 0, ?, ?, ?, ?)", row)


def test_an_old_record_with_a_step_back_and_pruned_alarms_is_told_truly(tmp_path, clocks):
    t, event = clocks.wall, alarm(build="B")
    spans = [(t + 3500, t + 3590, "A"), (t + 3590, t + 3604, "B"), (t + 4, t + 20, "B"), (t + 20, t + 30, "C")]
    format_1(tmp_path, spans, [(125, event, t + 3600), (126, clear(event), t + 10)], {"alarms": 63})
    found = tables(tmp_path)
    assert [row["duration_s"] for row in found["incidents"]] == [10]
    assert [(row["alarms"], row["complete"]) for row in found["builds"].values()] == [(0, False), (1, False), (0, True)]


def test_an_old_store_without_its_counters_sends_only_its_last_day_again(tmp_path):
    opened = [alarm(build="A") for _ in range(3)]
    edges = [edge for event in opened for edge in (event, clear(event))]
    format_1(tmp_path, [], [(n + 1, edge, 1e9 + n // 2 * 50_000 + n) for n, edge in enumerate(edges)], {})
    with closing(Store(tmp_path)) as store:
        assert [event["id"] for event in drain(store)] == [event["id"] for event in edges[2:]]
        assert store.alarm_count == 3


if __name__ == "__main__":
    kill_at_every_point(Path(sys.argv[1]), sys.argv[2] == "rescue")
