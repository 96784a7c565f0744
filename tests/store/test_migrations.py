"""State folders that the releases wrote, each left by `kill -9` with alarms that no broker has had."""

import json
import lzma
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest

from blast_agent.bundle.registry import Registry
from blast_agent.cli.history import read_tables
from blast_agent.errors import InputError
from blast_agent.events import iso
from blast_agent.report import SUFFIXES, render
from blast_agent.report.document import document
from blast_agent.settings import read_settings
from blast_agent.sources import open_source
from blast_agent.store import database
from blast_agent.store.hold import open_hold
from blast_agent.store.released.events import FORMAT_1
from blast_agent.store.schema import VERSION
from blast_agent.store.state_dir import read_note
from blast_agent.store.verdicts import add_verdict
from blast_agent.store.writer import Store
from blast_agent.views.pack import open_pack, write_pack
from blast_agent.views.records import Records
from tests.links.test_full_disk import fill, on_a_small_disk
from tests.support.commands import ROOT
from tests.support.events import alarm, clear, drain
from tests.support.schema import validate

RELEASED = ROOT / "tests" / "released" / "store"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
SHADOW = {row["id"] for row in EXPECTED["history"]["incidents"] if row["shadow"]}
OWED = [event for event in EXPECTED["printed"] if event["id"] not in SHADOW][EXPECTED["heard"] :]
SECOND = json.loads((RELEASED.with_name("records") / "expected.json").read_text())
"""What release 883b21b said of its folder."""
ADDED = {"position": None, "deviation": None, "onset": None}
SECOND_OWED = [event | {"onset": None} for event in SECOND["printed"][SECOND["heard"] :]]


def unpack(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)
    (folder / "state/events.db-wal").write_bytes(lzma.decompress((RELEASED / "state/events.db-wal.xz").read_bytes()))
    return folder / "state"


def unpack_second(folder):
    with tarfile.open(RELEASED.with_name("records") / "state.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "state"


@pytest.fixture
def state(tmp_path):
    return unpack(tmp_path)


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], list(db.iterdump())


def tables(state):
    found = read_tables(state)
    return found | {"builds": {row["build"]: row for row in found["builds"]}}


@pytest.mark.parametrize("upgraded", [False, True])
def test_history_says_what_the_release_said_but_for_its_mistakes(state, clocks, upgraded):
    then = EXPECTED["history"]
    clocks.wall = datetime.fromisoformat(then["builds"][-1]["end"]).timestamp()
    if upgraded:
        Store(state).close()
    now = tables(state)

    assert dump(state / "events.db")[0] == (VERSION if upgraded else 1)
    assert now["gaps"] == then["gaps"]
    for old in then["builds"]:
        # One alarm began in B-1 and lasted through B-2 into B-3.
        alarms = old["alarms"] + (old["build"] in ("B-2", "B-3"))
        new = now["builds"][old["build"]]
        assert {key: new[key] for key in old} == pytest.approx(old | {"alarms": alarms}, abs=0.002)
        assert new["complete"]
    assert now["builds"]["B-2"]["alarm_s"] == now["builds"]["B-2"]["watched_s"] > 1
    assert now["builds"]["B-1"]["idle_s"] is None
    with Records(state) as records:
        assert all(render(records, "B-3", suffix) for suffix in SUFFIXES)
    (crash,) = (gap["start"] for gap in then["gaps"] if gap["cause"] == "agent not running")
    for old, new in zip(then["incidents"], now["incidents"], strict=True):
        if "restarted" in (old["cleared_because"] or ""):
            lasted = datetime.fromisoformat(crash) - datetime.fromisoformat(old["raised"])
            assert old["duration_s"] > 20 and new["duration_s"] == pytest.approx(lasted.total_seconds(), abs=0.002)
            old = old | {"cleared": crash, "duration_s": new["duration_s"]}
        assert {key: new[key] for key in old | ADDED} | {"evidence": old["evidence"]} == old | ADDED


def test_the_outbox_goes_on_where_it_was_and_the_old_file_is_kept(state, tmp_path):
    before = dump(unpack(tmp_path / "twin") / "events.db")
    with closing(Store(state)) as store:
        assert (store.problem, store.alarm_count, len(OWED)) == (None, 6, 5)
        assert [each.event["id"] for each in store.leftovers()] == [OWED[-1]["id"]]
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


@pytest.fixture
def second(tmp_path):
    return unpack_second(tmp_path)


def alike(new, old):
    """Whether `new` says all that `old` does, to the millisecond."""
    if isinstance(old, dict):
        return all(alike(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(alike, new, old))
    if isinstance(old, str) and old.endswith("Z"):
        return abs(datetime.fromisoformat(new) - datetime.fromisoformat(old)).total_seconds() < 0.03
    if isinstance(old, str) and old.endswith("camera"):  # Its folder was taken out of what is expected.
        return re.sub(r"/\S+/", "", new) == old
    assert new == pytest.approx(old, abs=0.03 if isinstance(old, float) else 0)
    return True


@pytest.mark.parametrize("upgraded", [False, True])
def test_reports_say_what_the_second_release_said_but_for_its_mistakes(second, upgraded):
    if upgraded:
        Store(second).close()
    assert sorted(path.name for path in second.glob("*.db")) == ["events.db", "records.db"][: 2 - upgraded]
    with Records(second) as records:
        assert [build["id"] for build in reversed(records.builds())] == list(SECOND["reports"])
        for id_, then in SECOND["reports"].items():
            now, samples = document(records, id_), records.samples(id_)
            assert samples["watching_s"].sum() == pytest.approx(then["build"]["watching_s"], abs=0.002)
            assert list(records.footage(id_).glob("*.blast")) and all(render(records, id_, each) for each in SUFFIXES)
            if id_ != "B-3":
                assert alike(now, {key: value for key, value in then.items() if not key.startswith("created")})
    # Its record left out a stop, and all that came once the disk was full. The event store had both.
    (told,) = (row for row in SECOND["history"]["builds"] if row["build"] == "B-3")
    assert (now["build"]["alarms"], now["build"]["status"]) == (2, "interrupted")
    assert (now["build"]["blind_s"], now["build"]["end_s"]) == pytest.approx((told["not_watched_s"], 13.3), abs=0.2)
    for old, new in zip(SECOND["history"]["incidents"], tables(second)["incidents"], strict=True):
        assert new["evidence"] == (old["evidence"] and str(second.parent / old["evidence"]))
        assert alike(new, old | {"evidence": new["evidence"]})


def test_its_outbox_hold_verdicts_and_footage_go_on(second):
    add_verdict(second, "real", build="B-3")
    assert (second / "records.db.v1").exists() and (second / "events.db.v2").exists()
    with closing(Store(second)) as store:
        hold = open_hold(store)
        assert (store.problem, drain(store), hold.active) == (None, SECOND_OWED, True)
        assert hold.alarm["id"] == store.leftovers()[0].event["id"] == SECOND_OWED[-1]["id"]
    write_pack(second / "pack.zip", second, "cell")
    with open_pack(second / "pack.zip") as pack:
        found = [(each.verdict, len(each.recordings)) for each in pack.reviewed]
    assert found == [("real", 1), ("false", 1), ("real", 2)]


def test_what_the_event_store_had_pruned_is_taken_from_the_records_and_a_torn_reserve_gives_the_rest(second):
    first = SECOND["history"]["incidents"][0]
    with closing(sqlite3.connect(second / "events.db")) as db, db:
        db.execute("DELETE FROM events WHERE id = ?", (first["id"],))
    raw = (reserve := second / "events.reserve").read_bytes()
    reserve.write_bytes(raw.rstrip(b"\0")[:-10].ljust(len(raw), b"\0"))
    with closing(Store(second)) as store:
        assert drain(store) == SECOND_OWED
    kept = ("id", "raised", "cleared", "cause", "cleared_because", "layer", "build", "verdict", "note", "position")
    assert alike(tables(second)["incidents"][0], {key: first[key] for key in kept})
    assert not reserve.read_bytes().strip(b"\0")


def upgrade_and_die(state, calls):
    """Open the store in a child that is killed just before its `calls`th call that may change a file."""
    connect, scratch = database.connect, set()

    def connecting(path, query=""):
        db = connect(path, query)
        (scratch.add if path is None or "mode=ro" in query else scratch.discard)(id(db))
        return db

    def count(_frame, event, function):
        nonlocal calls
        owner = getattr(function, "__self__", None)
        if event == "c_call" and (isinstance(owner, sqlite3.Connection) or getattr(owner, "__name__", "") == "posix"):
            calls -= id(owner) not in scratch and function.__name__ not in ("fspath", "stat", "lstat", "getcwd")
            if calls < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        database.connect = connecting
        sys.setprofile(count)
        Store(state)
        os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def outcome(state):
    """All that a folder holds, once an agent has opened it."""
    with closing(Store(state)) as store, Records(state) as records:
        builds = [row["id"] for row in records.builds()]
        samples = [records.samples(id_)["frame"].tolist() for id_ in builds]
        reports = [document(records, id_) | {"created": None} for id_ in builds]
        return drain(store), store.alarm_count, store.counter("hold"), records.search(), reports, samples


def kill_at_every_point(folder, _, what):
    def prepared(name):
        shutil.rmtree(state := folder / name / "state", ignore_errors=True)
        shutil.copytree(original, state, ignore=shutil.ignore_patterns("evidence", "footage", "bundles"))
        return state

    def kept(state):
        return [dump(path) for path in sorted(state.glob("*.db.v?"))], len(list(state.glob("*.corrupt-*[0-9]")))

    original = (unpack_second if what == "second" else unpack)(folder / "original")
    if what == "rescue":
        with closing(sqlite3.connect(original / "events.db")) as db, db:
            db.execute("UPDATE spans SET end = 'torn' WHERE seq = 1")
    expected, calls = (outcome(state := prepared("whole")), kept(state)), 0
    assert expected[0][0] == (SECOND_OWED if what == "second" else [event | ADDED for event in OWED])
    while upgrade_and_die(state := prepared("killed"), calls):
        assert [row["id"] for row in tables(state)["incidents"]] == [row["id"] for row in expected[0][3][::-1]], calls
        assert (outcome(state), kept(state)) == expected, calls
        calls += 1
    assert calls > 30


def full_at_every_point(disk, _, __):
    """The disk has ever more room, and says that it has plenty."""
    original = unpack_second(Path(tempfile.mkdtemp()))
    shutil.rmtree(original / "footage"), shutil.rmtree(original / "evidence")
    shutil.disk_usage = lambda path, real=shutil.disk_usage: real(path)._replace(free=10**7)
    expected, refusals = outcome(shutil.copytree(original, original.with_name("whole"))), 0
    for room in range(0, 300_000, 16_384):
        state = shutil.copytree(original, disk / "state")
        fill(disk)
        os.truncate(disk / "filler", max(0, (disk / "filler").stat().st_size - room))
        try:
            Store(state).close()
        except InputError:
            refusals += 1
        (disk / "filler").unlink()
        assert outcome(state) == expected, room
        shutil.rmtree(state)
    shutil.rmtree(original.parent)
    assert 3 < refusals < 18, refusals


def test_a_full_disk_at_any_point_loses_nothing(tmp_path):
    on_a_small_disk(tmp_path, "full_at_every_point", module="tests.store.test_migrations")


@pytest.mark.parametrize("what", ["first", "second", "rescue"])
def test_kill_9_at_any_point_loses_nothing(tmp_path, what):
    done = subprocess.run(
        [sys.executable, "-m", "tests.store.test_migrations", "kill_at_every_point", tmp_path, "0", what],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_no_room_for_the_copy_is_a_clear_error_that_changes_nothing(state, monkeypatch):
    before = dump(state / "events.db")
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=9000))
    with pytest.raises(InputError, match="Free 1 MB"):
        Store(state)
    assert dump(state / "events.db") == before


def format_1(folder, spans, events, counters):
    """`events` are the seq, the event and its Unix time."""
    with closing(sqlite3.connect(folder / "events.db")) as db, db:
        db.executescript(f"{FORMAT_1} PRAGMA user_version = 1")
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
    assert [(row["alarms"], row["complete"]) for row in found["builds"].values() if row["build"]] == [
        (0, False),
        (1, False),
        (0, True),
    ]


def test_an_old_store_without_its_counters_sends_only_its_last_day_again(tmp_path):
    opened = [alarm(build="A") for _ in range(3)]
    edges = [edge for event in opened for edge in (event, clear(event))]
    format_1(tmp_path, [], [(n + 1, edge, 1e9 + n // 2 * 50_000 + n) for n, edge in enumerate(edges)], {})
    with closing(Store(tmp_path)) as store:
        assert [event["id"] for event in drain(store)] == [event["id"] for event in edges[2:]]
        assert store.alarm_count == 3


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
