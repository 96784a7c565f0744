"""Folders that are finished, and folders that are still being written."""

import os
import time
from itertools import islice

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions, open_source
from blast_agent.sources.formats.names import natural_key
from blast_agent.sources.live import inotify, watch
from blast_agent.sources.reader import IDLE
from tests.sources.samples import png, pool, read, video

FRAMES = pool()


def csv(path, pixels):
    np.savetxt(path, pixels, "%d", ",")


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected)


@given(st.lists(st.tuples(st.integers(0, 10**15), st.integers(0, 20), st.booleans()), unique_by=lambda n: n[0]))
def test_names_sort_by_their_numbers_whatever_the_padding_or_case(numbers):
    names = {f"{'BILD_Ä' if upper else 'bild_ä'}{n:0{width}}": n for n, width, upper in numbers}
    assert [names[name] for name in sorted(names, key=natural_key)] == sorted(names.values())


@pytest.mark.parametrize(
    "stems",
    [
        [f"t_{round(0.04 * n, 2)}s" for n in range(12)],
        [f"{1700000000 + n / 8}" for n in range(12)],
        [f"layer3.{n}" for n in range(12)],
        [f"layer3.{3 * n}" for n in range(8)],
    ],
)
def test_a_point_in_the_names_marks_decimals_or_parts_two_counters(tmp_path, stems):
    for stem, pixels in zip(stems, FRAMES, strict=False):
        png(tmp_path / f"{stem}.png", pixels)
    same(read(tmp_path), FRAMES[: len(stems)])


def test_strays_are_ignored_and_corrupt_frames_counted(tmp_path):
    for number, pixels in enumerate(FRAMES):
        csv(tmp_path / f"熔池 {number}.{'CSV' if number % 3 else 'csv'}", pixels)
        png(tmp_path / f"熔池 {number}.png", (pixels >> 8).astype(np.uint8))
    for name in ("Thumbs.db", "._熔池 1.csv", "notes.txt", "labels.csv", "README", "熔池 12.csv.part"):
        (tmp_path / name).write_text("run,frames\nwall,12\n")
    csv(tmp_path / "dark.csv", FRAMES[0] * 0)
    (tmp_path / "old").mkdir()
    csv(tmp_path / "熔池 0.csv", FRAMES[0, :7])
    (tmp_path / "熔池 5.CSV").write_bytes(b"")
    (tmp_path / "熔池 10.CSV").write_bytes(bytes(300))
    good = [1, 2, 3, 4, 6, 7, 8, 9, 11]
    with open_source(tmp_path) as source:
        frames = list(source)
    assert ([frame.number for frame in frames], source.skipped, source.length) == (good, 3, 12)
    same([frame.pixels for frame in frames], FRAMES[good])
    same(read(f"{tmp_path}#frames=6:9"), FRAMES[6:9])
    same(read(f"{tmp_path}#pattern=*.PNG"), FRAMES >> 8)


@pytest.mark.parametrize(
    "names",
    [
        ["a.png", "B.png", "c.png"],
        ["f.1", "f.2", "f.10"],
        ["é1.png", "ü2.png", "图3.png"],
        [os.fsdecode(b"\xe4%d" % n) for n in (8, 9, 10)],
    ],
)
def test_other_ways_to_name_frames(tmp_path, names):
    for name, pixels in zip(names, FRAMES, strict=False):
        png(tmp_path / name, pixels)
    same(read(tmp_path), FRAMES[:3])


def test_a_series_may_change_its_format(tmp_path):
    for number, pixels in enumerate(FRAMES):
        png(tmp_path / f"{number}.png", pixels) if number % 2 else tifffile.imwrite(tmp_path / f"{number}.tif", pixels)
    same(read(tmp_path), FRAMES)


def test_files_of_many_frames_follow_one_another(tmp_path):
    video(tmp_path / "part9.mkv", FRAMES[:5])
    video(tmp_path / "part10.mkv", FRAMES[5:])
    same(read(f"{tmp_path}#frames=3:8"), FRAMES[3:8])
    assert [frame.time_s for frame in open_source(tmp_path)] == pytest.approx(np.arange(12) / 50)


def test_times_come_from_dmg_mori_names(tmp_path):
    stamps = [900, 933, 967, 1000, 1033, 1067, 1100, 3000]
    for ms, pixels in zip(stamps, FRAMES, strict=False):
        np.savetxt(tmp_path / f"part__{ms}.dat", pixels, "%d")
    with open_source(tmp_path) as source:
        assert [frame.time_s for frame in source] == [(ms - 900) / 1000 for ms in stamps]
    assert source.fps == pytest.approx(30)
    same(read(tmp_path), FRAMES[:8])


def test_folders_without_one_recording_are_refused(tmp_path):
    (tmp_path / "left").mkdir()
    with pytest.raises(InputError, match="name one of its folders: left"):
        open_source(tmp_path)
    np.save(tmp_path / "a.npy", FRAMES)
    np.save(tmp_path / "b.npy", pool(3, (8, 8)))
    with pytest.raises(InputError, match="different recordings"):
        open_source(tmp_path)


class Watched:
    """Drives a watcher by hand, on a clock of its own, so that a slow machine changes nothing."""

    def __init__(self, folder, monkeypatch):
        self.now, self.taken = 0.0, []
        monkeypatch.setattr(watch, "time", self)
        self.reader = watch.read_watched(folder, SourceOptions())
        self.frames = self.reader.frames(0)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def after(self, seconds):
        until = self.now + seconds
        while self.now < until:
            if (frame := next(self.frames)) is not IDLE:
                self.taken.append(frame)
        return [frame.number for frame in self.taken if frame.pixels is not None]

    def holds(self, frames):
        same([frame.pixels for frame in self.taken if frame.pixels is not None], frames)


@pytest.fixture(params=["local", "remote"])
def watched(request, tmp_path, monkeypatch):
    if request.param == "remote":
        monkeypatch.setattr(inotify.Writers, "update", lambda self: set())
    csv(tmp_path / "old.csv", FRAMES[11])
    os.utime(tmp_path / "old.csv", (time.time() - 60,) * 2)
    watcher = Watched(tmp_path, monkeypatch)
    yield watcher
    watcher.reader.close()


def test_a_file_is_not_read_at_any_point_of_being_written(tmp_path, watched):
    for number, pixels in enumerate(FRAMES[:4]):
        rows = [",".join(map(str, row)) + "\n" for row in pixels]
        whole = "".join(rows)
        with (tmp_path / f"{number}.csv").open("w") as file:
            for part in ("", "".join(rows[:5]), whole[len("".join(rows[:5])) : -2]):
                file.write(part)
                file.flush()
                assert number not in watched.after(5)
            file.write(whole[-2:])
    assert watched.after(1) == [0, 1, 2, 3]
    watched.holds(FRAMES[:4])


def test_a_file_of_full_size_that_is_still_open_is_not_read(tmp_path, monkeypatch):
    watched = Watched(tmp_path, monkeypatch)
    for number in range(2):
        np.save(tmp_path / f"{number}.npy", FRAMES[number])
    with (tmp_path / "2.npy").open("wb", buffering=0) as file:
        np.save(file, FRAMES[2] * 0)
        assert watched.after(10) == [0, 1]
        file.seek(0)
        np.save(file, FRAMES[2])
    watched.after(1)
    watched.holds(FRAMES[:3])


def test_a_corrupt_file_is_counted_and_strays_and_previews_are_not(tmp_path, watched):
    for number, pixels in enumerate(FRAMES):
        png(tmp_path / f"{number}.png", (pixels >> 8).astype(np.uint8))
        csv(tmp_path / "draft.tmp", pixels[: 5 if number == 6 else None])
        (tmp_path / "draft.tmp").rename(tmp_path / f"{number}.csv")
        (tmp_path / "status.txt").write_text(f"frame {number}")
        (tmp_path / "log.csv").write_text(f"frame,{number}")
        watched.after(0.1)
    assert watched.after(3) == [n for n in range(12) if n != 6]
    assert len(watched.taken) == 12
    watched.holds(np.delete(FRAMES, 6, axis=0))


def test_the_next_build_may_reuse_the_names_or_change_the_size(tmp_path, watched):
    for build, frames in enumerate((FRAMES[:3], FRAMES[3:6], FRAMES[6:9, :8])):
        for number, pixels in enumerate(frames):
            csv(tmp_path / f"{number}.csv", pixels)
            os.utime(tmp_path / f"{number}.csv", (time.time() + 60 * build,) * 2)
        watched.taken.clear()
        watched.after(5)
        watched.holds(frames)


def test_a_backlog_is_dropped_and_leaves_a_gap_in_the_numbers(tmp_path, watched):
    for number, pixels in enumerate(FRAMES):
        csv(tmp_path / f"{number}.csv", pixels)
    next(frame for frame in islice(watched.frames, 1000) if frame is not IDLE)
    watched.now += 10
    assert watched.after(1) == [10, 11]


def test_a_folder_that_goes_away_is_an_error(tmp_path, watched):
    tmp_path.rename(tmp_path.with_name(tmp_path.name + "-gone"))
    with pytest.raises(InputError, match="Cannot watch"):
        watched.after(1)


def test_two_cameras_that_write_by_turns_are_refused(tmp_path, watched):
    for number, pixels in enumerate(FRAMES):
        csv(tmp_path / f"{number // 2}_cam{number % 2}.csv", pixels)
    with pytest.raises(InputError, match=r"pattern, as in '\*_cam0\.csv'"):
        watched.after(1)
    assert not watched.taken
