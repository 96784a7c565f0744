"""What is kept when the disk's share runs out, and what a failing disk costs."""

import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from blast_agent import open_source
from blast_agent.events import raised
from blast_agent.sources import Frame
from blast_agent.store.clips import ClipWriter
from blast_agent.store.records import database, footage, journal
from blast_agent.store.records.footage import FootageWriter
from blast_agent.store.records.reader import Records
from blast_agent.store.records.samples import Sample
from blast_agent.store.records.settings import RecordSettings
from blast_agent.store.records.verdicts import add_verdict
from blast_agent.store.settings import StoreSettings
from blast_agent.store.writer import Store
from tests.records.scripted import START, Script
from tests.support.broker import wait_for


def noise(count, first=0):
    """Frames of 10 kB that do not compress."""
    pixels = np.random.default_rng(first).integers(0, 256, (count, 100, 100), np.uint8)
    return [Frame(number, number / 50, each) for number, each in enumerate(pixels, first)]


def film(state, max_mb, *takes):
    writer = FootageWriter(state, max_mb)
    for folder, frames in takes:
        writer.write(folder, [frame for frame in frames if writer.admit(frame, behind=False)])
    writer.close()
    return writer


@pytest.fixture
def folders(tmp_path):
    script = Script(tmp_path)
    for name in "ABCD":
        script.run(1, build=name)
    script.stop()
    with Records(tmp_path) as records:
        return [records.footage(name) for name in "ABCD"]


def test_the_oldest_footage_without_a_verdict_goes_first(tmp_path, folders):
    add_verdict(tmp_path, "false", build="A")

    writer = film(tmp_path, 0.35, *((folder, noise(10)) for folder in folders))

    assert [folder.exists() for folder in folders] == [True, False, True, True] and writer.problem is None


def test_a_build_that_alone_passes_the_cap_keeps_its_start_and_says_so(tmp_path, folders):
    writer = film(tmp_path, 0.2, (folders[0], noise(50)))

    (path,) = folders[0].iterdir()
    with open_source(str(path)) as kept:
        assert [frame.number for frame in kept][:15] == list(range(15))
    assert path.stat().st_size <= 200_000 and "records.footage_mb" in writer.problem


def test_footage_gives_way_and_says_so(tmp_path, folders, monkeypatch):
    monkeypatch.setattr(footage, "BACKLOG_BYTES", 50_000)

    assert "too slow" in film(tmp_path, 10, (folders[0], noise(20))).problem
    with closing(FootageWriter(tmp_path, 10)) as writer:
        assert not writer.admit(noise(1)[0], behind=True)


def test_a_camera_that_starts_again_gets_a_new_file(tmp_path, folders):
    film(tmp_path, 10, (folders[0], noise(3, 100) + noise(3)))
    film(tmp_path, 10, (folders[0], noise(3)))

    assert sorted(path.name for path in folders[0].iterdir()) == ["0001.blast", "0002.blast", "0003.blast"]


def test_a_clip_that_has_a_verdict_is_kept(tmp_path):
    script = Script(tmp_path, build="A").run(1)
    alarms = [script.raise_(), raised("process", 0, "second"), raised("process", 0, "third")]
    script.stop()
    add_verdict(tmp_path, "false", incident=alarms[0]["id"])
    for alarm in alarms:
        with closing(ClipWriter(tmp_path / "evidence", 2.5)) as clips:
            for frame in noise(60):
                clips.keep(frame, None, {})
            clips.collect(alarm, None, "", 0.0)

    assert [(tmp_path / "evidence" / alarm["id"]).exists() for alarm in alarms] == [True, False, True]


def test_a_file_that_takes_no_writes_holds_nobody_up_and_loses_no_time(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "BUSY_MS", 10)
    monkeypatch.setattr(journal, "COMMIT_S", 0.01)
    writer = journal.Journal(tmp_path, RecordSettings())
    with closing(sqlite3.connect(tmp_path / database.FILE_NAME)) as other:
        other.execute("BEGIN EXCLUSIVE")
        monkeypatch.setattr(journal, "MAX_WAITING", 5)
        for second in range(500):
            writer.put(Sample(START + second, START + second + 1, second, "A", 1, {}, {"watching_s": 1.0}))
        wait_for(lambda: "locked" in (writer.problem or ""))
    wait_for(lambda: writer.problem is None)
    writer.close(ended=True)

    with Records(tmp_path) as records:
        build, gaps = records.build("A"), records.gaps("A")
    assert build["duration_s"] == 500 and build["blind_s"] > 0 and gaps[0]["cause"] == journal.OVERFLOW


def test_a_file_that_is_no_database_is_set_aside(tmp_path):
    (tmp_path / database.FILE_NAME).write_bytes(b"rubbish" * 1000)
    writer = journal.Journal(tmp_path, RecordSettings())
    writer.put(Sample(START, START + 1, 0, "A", 1, {}, {"watching_s": 1.0}))
    writer.close(ended=True)

    with Records(tmp_path) as records:
        assert records.build("A")["watching_s"] == 1 and len(list(tmp_path.glob("*.corrupt-*"))) == 1


def test_an_alarm_of_a_crashs_last_moment_is_recovered_from_the_event_store(tmp_path):
    Script(tmp_path, start=time.time(), build="A").run(1).kill()
    alarm = raised("process", 60, "too late for the record") | {"context": {"build": "A", "layer": 2}}
    with closing(Store(tmp_path, StoreSettings())) as store:
        store.commit(alarm, send=False, shadow=False)

    journal.Journal(tmp_path, RecordSettings()).close(ended=False)

    with Records(tmp_path) as records:
        assert [(each["id"], each["layer"]) for each in records.incidents("A")] == [(alarm["id"], 2)]
