"""What is kept when the disk's share runs out, and what a failing disk costs."""

import shutil
from contextlib import closing

import numpy as np
import pytest

from blast_agent import Monitor, open_source
from blast_agent.events import raised
from blast_agent.sources import Frame
from blast_agent.store import footage
from blast_agent.store.clips import ClipWriter
from blast_agent.store.footage import FootageWriter
from blast_agent.store.verdicts import add_verdict
from blast_agent.views.records import Records
from tests.records.scripted import Script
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


@pytest.fixture
def small_default(monkeypatch):
    """Room for the first ten frames of four builds."""
    monkeypatch.setattr(footage, "RECENT_MB", 0.45)
    monkeypatch.setattr(footage, "FIRST_PART_MB", 0.11)


def test_by_default_a_long_build_keeps_its_first_part_and_spares_the_others(tmp_path, folders, small_default):
    writer = film(tmp_path, None, (folders[0], noise(5)), (folders[1], noise(100)), (folders[1], noise(5, 100)))

    kept = [[frame.number for path in each.glob("*.blast") for frame in open_source(path)] for each in folders[:2]]
    assert kept == [list(range(5)), list(range(10))] and writer.problem is None


def test_by_default_verdicts_do_not_crowd_out_the_newest_builds(tmp_path, small_default, caplog):
    script = Script(tmp_path)
    for name in "ABCDEFG":
        script.run(1, build=name)
    script.stop()
    for name in "ACD":
        add_verdict(tmp_path, "false", build=name)
    kept = []
    with Records(tmp_path) as records:
        for name in "ABCDEFG":
            assert film(tmp_path, None, (records.footage(name), noise(20))).problem is None
            kept.append("".join(each for each in "ABCDEFG" if records.footage(each).exists()))

    assert kept[3:] == ["ABCD", "ACDE", "CDEF", "DEFG"] and caplog.text.count("has a verdict") == 2


@pytest.mark.parametrize("afterwards", [None, 0])
def test_footage_that_was_asked_for_stays_when_the_cap_is_removed(tmp_path, folders, small_default, afterwards):
    film(tmp_path, None, (folders[0], noise(2)))
    film(tmp_path, 10, (folders[0], noise(50)), (folders[1], noise(50)))
    before = {path: path.read_bytes() for folder in folders[:2] for path in folder.iterdir()}

    film(tmp_path, afterwards, *((folder, noise(20)) for folder in folders[1:]))

    assert {path: path.read_bytes() for folder in folders[:2] for path in folder.iterdir()} == before
    assert bool(list(folders[3].glob("*.blast"))) == (afterwards is None)


def test_by_default_a_full_disk_is_logged_and_is_no_fault(tmp_path, folders, monkeypatch, caplog):
    monkeypatch.setattr(footage, "LEAST_FREE_BYTES", 1e18)

    assert film(tmp_path, None, (folders[0], noise(3))).problem is None and "nearly full" in caplog.text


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
            clips.collect(alarm, Monitor(fps=50), "", 0.0)

    assert [(tmp_path / "evidence" / alarm["id"]).exists() for alarm in alarms] == [True, False, True]


def test_footage_whose_folder_is_deleted_goes_on_in_a_new_one(tmp_path, folders):
    with closing(FootageWriter(tmp_path, 10)) as writer:
        writer.write(folders[0], noise(3))
        wait_for(lambda: list(folders[0].glob("*.blast")) and writer._released)
        shutil.rmtree(folders[0])
        writer.write(folders[0], noise(3, 3))

    assert [frame.number for frame in open_source(folders[0] / "0001.blast")] == [3, 4, 5]
