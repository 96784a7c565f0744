import json
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from blast_agent.cli.history import read_tables
from blast_agent.errors import InputError
from blast_agent.store import ballast, database
from blast_agent.store.schema import SPARKPLUG
from blast_agent.store.state_dir import StateDir
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from tests.records.scripted import Script
from tests.support.commands import ROOT, json_lines
from tests.support.events import alarm, clear, commit_incidents, drain, incidents


def with_a_build(folder, incidents):
    """A store with one build, which has so many incidents."""
    script = Script(folder, build="A", fps=10).run(1)
    for _ in range(incidents):
        script.clear(script.raise_())
    script.run(1).stop()
    return Store(folder)


def alarms_of_builds(folder):
    return [(row["alarms"], row["complete"]) for row in read_tables(folder)["builds"] if row["build"]]


def test_outbox_counters_and_open_incidents_survive_a_restart(tmp_path):
    with closing(Store(tmp_path)) as store:
        commit_incidents(store, 1)
        drain(store)
        waiting = commit_incidents(store, 2)
        store.commit(still_open := alarm())
    with closing(Store(tmp_path)) as store:
        assert (store.outbox_depth, store.alarm_count) == (5, 4)
        assert store.alarms() == ([still_open], 4, still_open, 0)
        assert drain(store) == [*waiting, still_open]
        assert (store.outbox_depth, store.problem) == (0, None)


def test_whatever_was_committed_survives_kill_9(tmp_path):
    script = (
        "import json, pathlib, sys; from tests.support.events import *\n"
        "from blast_agent.store.writer import Store\n"
        "store = Store(pathlib.Path(sys.argv[1]))\n"
        "while True: store.commit(event := alarm()); print(json.dumps(event), flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=ROOT, stdout=subprocess.PIPE) as writer:
        printed = json_lines(b"".join(writer.stdout.readline() for _ in range(50)))
        writer.kill()
    with closing(Store(tmp_path)) as store:
        assert drain(store)[:50] == printed == store.alarms()[0][:50]
        assert store.problem is None


def test_cleared_goes_wherever_raised_went_even_after_a_restart(tmp_path):
    live, shadow, local = alarm(), alarm(), alarm()
    with closing(Store(tmp_path)) as store:
        store.commit(live)
        store.commit(shadow, shadow=True)
        store.commit(local, send=False)
    with closing(Store(tmp_path)) as store:
        store.commit(live_end := clear(live), shadow=True)
        store.commit(clear(shadow))
        store.commit(clear(local))
        assert drain(store) == [live, live_end]
        assert [(i["id"], i["shadow"], i["delivered"]) for i in incidents(store)] == [
            (local["id"], False, None),
            (shadow["id"], True, None),
            (live["id"], False, True),
        ]
        assert store.alarm_count == 2


def test_numpy_values_and_nan_become_plain_json(store):
    store.commit({**alarm(), "frame": np.int64(3), "region": np.arange(4), "probability": np.float32("nan")})
    (event,) = drain(store)
    assert (event["frame"], event["region"], event["probability"]) == (3, [0, 1, 2, 3], None)


@pytest.mark.parametrize("damage", ["garbage", "truncated", "zeroed", "no table", "bad row"])
def test_a_corrupt_store_is_set_aside_and_reported(tmp_path, caplog, damage):
    """influxdata/telegraf 18528"""
    with closing(Store(tmp_path)) as store:
        commit_incidents(store, 40)
        drain(store)
    good = store.path.read_bytes()
    if damage == "no table":
        with closing(sqlite3.connect(store.path)) as db:
            db.execute("DROP TABLE spans")
    else:
        store.path.write_bytes(
            {
                "garbage": random.Random(0).randbytes(9000),
                "truncated": good[: len(good) // 2],
                "zeroed": bytes(len(good)),
                "bad row": good.replace(b'{"event"', b'\xff"event"'),
            }[damage]
        )
    with closing(Store(tmp_path)) as store:
        fresh = commit_incidents(store, 1)
        assert drain(store)[-2:] == fresh
        (aside,) = (path for path in tmp_path.glob("*.corrupt-*") if path.name[-1].isdigit())
        assert aside.name in store.problem and aside.name in caplog.text
    with closing(Store(tmp_path)) as store:
        assert store.problem is None
        assert incidents(store)[0]["id"] == fresh[0]["id"]


def test_undelivered_alarms_on_both_sides_of_a_bad_page_are_rescued(tmp_path):
    with closing(Store(tmp_path)) as store:
        waiting = commit_incidents(store, 50)
    raw = bytearray(store.path.read_bytes())
    page = raw.index(b'"raised", "id": "' + waiting[50]["id"].encode()) // 4096 * 4096
    raw[page : page + 4096] = b"\xff" * 4096
    store.path.write_bytes(raw)
    with closing(Store(tmp_path)) as store:
        rescued = drain(store)
        assert store.alarm_count == 50
    assert rescued == [event for event in waiting if event in rescued]
    assert rescued[0] == waiting[0] and rescued[-1] == waiting[-1]
    assert 85 <= len(rescued) < 100


@pytest.mark.slow
def test_no_damage_anywhere_stops_new_alarms(tmp_path, monkeypatch):
    monkeypatch.setattr("blast_agent.store.ballast.SIZE", 20_000)
    with closing(with_a_build(tmp_path / "good", 1)) as store:
        commit_incidents(store, 5)
        drain(store)
        commit_incidents(store, 5)
    good, rng = store.path.read_bytes(), random.Random(0)
    # The layout's version is spared: a larger one is, rightly, taken for a newer format.
    used = [place for place, byte in enumerate(good) if byte and not 56 <= place < 64]
    for trial in range(60):
        raw = bytearray(good)
        for place in rng.sample(used, rng.choice([1, 3, 30])):
            raw[place] = rng.randrange(256)
        (folder := tmp_path / str(trial)).mkdir()
        (folder / "events.db").write_bytes(raw)
        with closing(Store(folder)) as store:
            fresh = commit_incidents(store, 1)
            store.upkeep(5000)
            incidents(store)
            assert (drain(store) + drain(store))[-2:] == fresh, trial
        assert read_tables(folder)["incidents"][-1]["id"] == fresh[0]["id"], trial


def test_a_cause_may_quote_a_file_name_that_is_not_unicode(tmp_path):
    script = Script(tmp_path).run(1, "blind", cause="cannot read \udcff.png")
    script.store.commit(alarm(cause="cannot read \udcff.png"))
    script.save()
    assert (script.store.problem, len(drain(script.store))) == (None, 1)
    script.stop()


def test_a_refined_deviation_outlasts_a_crash_and_leaves_the_raised_event_as_it_was(tmp_path):
    first, later = ({"quantity": "power", "share": share} for share in (-0.09, None))
    with closing(Store(tmp_path)) as store:
        store.commit(event := alarm() | {"deviation": first})
        store.revise(event | {"deviation": later})
    with closing(Store(tmp_path)) as store:
        assert [each.event["deviation"] for each in store.leftovers()] == [later]
        assert drain(store) == [event]


def test_damage_while_running_keeps_the_outbox_moving(store):
    waiting = commit_incidents(store, 2)
    with closing(sqlite3.connect(store.path)) as db, db:
        db.execute("UPDATE events SET body = '{}' WHERE seq = 2")
    store.commit(opened := alarm())
    assert drain(store) + drain(store) == [waiting[0], *waiting[2:], opened]
    assert "corrupt" in store.problem
    assert store.outbox_depth == 0
    assert opened in store.alarms()[0]


def test_a_store_deleted_while_running_is_begun_again_with_its_outbox(store):
    waiting = commit_incidents(store, 2)
    store.path.unlink()
    waiting += commit_incidents(store, 1)
    assert len(incidents(store)) == 3
    assert drain(store) == waiting
    assert "deleted" in store.problem


def zero_the_page_of(path, table):
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    with path.open("rb+") as file:
        file.seek(4096 * (page - 1))
        file.write(bytes(4096))


def test_a_zeroed_page_of_counters_repeats_no_alarm_and_keeps_count_and_history(tmp_path):
    with closing(with_a_build(tmp_path, 3)) as store:
        store.set_counter(SPARKPLUG, 0)
        commit_incidents(store, 57)
        drain(store)
        waiting = commit_incidents(store, 2, build="A")
    zero_the_page_of(store.path, "counters")
    with closing(Store(tmp_path)) as store:
        assert (store.alarm_count, store.outbox_depth, store.counter(SPARKPLUG)) == (62, 4, 120)
        assert drain(store) == waiting
        assert "corrupt" in store.problem
    assert alarms_of_builds(tmp_path) == [(3, True)] and len(incidents(store)) == 62


@pytest.mark.slow
def test_a_zeroed_page_costs_only_the_alarms_that_lie_on_or_behind_it_and_repeats_none(tmp_path, monkeypatch):
    monkeypatch.setattr("blast_agent.store.ballast.SIZE", 20_000)
    with closing(Store(tmp_path / "good")) as store:
        commit_incidents(store, 12)
        drain(store)
        waiting = commit_incidents(store, 8)
    good = store.path.read_bytes()
    with closing(sqlite3.connect(store.path)) as db:
        (root,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'events'").fetchone()
    layout = [start for start in range(0, len(good), 4096) if not start or b"CREATE" in good[start : start + 4096]]
    for start in range(0, len(good), 4096):
        (folder := tmp_path / str(start)).mkdir()
        (folder / "events.db").write_bytes(good[:start] + bytes(4096) + good[start + 4096 :])
        with closing(Store(folder)) as store:
            kept = [event for event in waiting if json.dumps(event).encode() not in good[start : start + 4096]]
            owed = drain(store)
            if start in (*layout, 4096 * (root - 1)):  # SQLite finds every event through these.
                assert "may be lost" in store.problem and owed == [event for event in waiting if event in owed]
                continue
            # A page may also hold a stale copy of an event that has moved on.
            assert [event for event in owed if event in kept] == kept, start
            assert (owed, store.alarm_count) == ([event for event in waiting if event in owed], 20), start


def test_a_build_that_lost_its_incidents_to_damage_is_not_called_clean(tmp_path):
    (store := with_a_build(tmp_path, 3)).close()
    zero_the_page_of(store.path, "events")
    Store(tmp_path).close()
    assert alarms_of_builds(tmp_path) == [(0, False)]


def test_a_deleted_state_folder_is_made_again_with_its_history_and_its_lock(store):
    commit_incidents(store, 1)
    drain(store)
    waiting = commit_incidents(store, 1)
    shutil.rmtree(store.path.parent)
    store.save()
    assert StateDir(store.path.parent).in_use()
    with pytest.raises(InputError, match="another agent"):
        Store(store.path.parent)
    store.close()
    with closing(Store(store.path.parent)) as again:
        assert (drain(again), again.alarm_count, len(incidents(again))) == (waiting, 2, 2)


def test_a_deleted_folder_that_another_agent_has_taken_is_left_to_it(store):
    shutil.rmtree(store.path.parent)
    with closing(Store(store.path.parent)) as other:
        theirs = commit_incidents(other, 1)
        ours = commit_incidents(store, 1)
        assert "another agent" in store.problem
        assert (drain(store), drain(other)) == (ours, theirs)
        store.close()
        assert ([incident["id"] for incident in incidents(other)], store.lost) == ([theirs[0]["id"]], 2)


@pytest.fixture
def refusing(monkeypatch):
    """Set `.broken`, and each write to the file fails; `.tries` has the number of rows in each."""
    disk = SimpleNamespace(broken=False, tries=[])

    def write(db, changes, *more, real=database.write):
        if db.execute("PRAGMA database_list").fetchone()[2]:
            disk.tries.append(len(changes))
            if disk.broken:
                raise sqlite3.OperationalError("attempt to write a readonly database")
        real(db, changes, *more)

    monkeypatch.setattr(database, "write", write)
    return disk


@pytest.mark.slow
def test_a_backlog_is_tried_only_now_and_then(store, refusing, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: now)
    now, refusing.broken = 1.0, True
    sent = commit_incidents(store, 200)
    assert len(refusing.tries) == 1
    now, refusing.broken = 2.0, False
    store.save()
    assert (store.problem, drain(store)) == (None, sent)


def test_a_disk_that_stays_broken_costs_the_oldest_samples_and_nothing_else(tmp_path, refusing, monkeypatch):
    monkeypatch.setattr("blast_agent.store.file.MOST_SAMPLES", 20)
    script, refusing.broken = Script(tmp_path, build="A", fps=10), True
    for layer in range(50):
        script.run(0.5, layer=layer).clear(script.raise_())
        script.run(0.5)
    refusing.broken = False
    script.stop()
    with Records(tmp_path) as records:
        build = records.build("A")
    assert (build["watching_s"], build["alarms"], build["thinned_s"], build["complete"]) == (50, 50, 30, True)


def test_a_reserve_made_on_a_tight_disk_grows_once_there_is_room(tmp_path, monkeypatch):
    def size():
        return sum(path.stat().st_size for path in tmp_path.glob("events.reserve"))

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000 - size()))
        store = Store(tmp_path)
    assert size() == 25_000
    with closing(store):
        store.upkeep(5000)
    assert size() == ballast.SIZE


def test_a_newer_format_is_refused_and_left_untouched(tmp_path):
    Store(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "events.db")) as db:
        db.execute("PRAGMA user_version = 99")
    before = (tmp_path / "events.db").read_bytes()
    for reader in (Store, Records):
        with pytest.raises(InputError, match="newer blast-agent"):
            reader(tmp_path)
    assert (tmp_path / "events.db").read_bytes() == before


def test_two_agents_cannot_share_a_store(store):
    with pytest.raises(InputError, match="another agent"):
        Store(store.path.parent)


def test_a_state_dir_that_is_a_file_is_bad_input(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="state_dir"):
        Store(tmp_path / "state")


def test_history_without_a_store_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="no event store"):
        read_tables(tmp_path)


def test_a_reader_sees_one_instant_and_holds_up_no_commit(store):
    commit_incidents(store, 1)
    with Records(store.path.parent) as records:
        commit_incidents(store, 1)
        assert (records.count(), store.problem) == (1, None)
