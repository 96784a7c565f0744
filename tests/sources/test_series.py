"""A folder is one series in its true order, however it is named; anything else is named in a message."""

import os
import re
from datetime import datetime, timedelta

import numpy as np
import pytest
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from blast_agent.errors import InputError
from blast_agent.sources import open_source
from tests.sources.samples import png, pool, read, video

FRAMES = pool(24)
same = np.testing.assert_array_equal
WRITERS = {
    ".png": png,
    ".TIF": tifffile.imwrite,
    ".csv": lambda path, pixels: np.savetxt(path, pixels, "%d", ";", encoding="utf-16"),
    "": png,
}
STARTS = [
    datetime(2024, 12, 31, 23, 59, 59, 600_000),
    datetime(2025, 1, 31, 23, 59, 59, 600_000),
    datetime(2025, 3, 4, 23, 59, 59, 600_000),
    datetime(2025, 3, 4, 12, 59, 59, 600_000),
    datetime(2025, 10, 9, 11, 59, 59, 600_000),
]
CLOCKS = [
    "%Y-%m-%dT%H-%M-%S.{ms}",
    "%Y%m%d_%H%M%S{ms}",
    "%Y%m%d%H%M%S%f",
    "%d.%m.%Y %H.%M.%S,{ms}",
    "%m-%d-%Y_%I-%M-%S.{ms} %p",
    "%d%m%Y_%H%M%S_{ms}",
    "%d-%m-%y_%H-%M-%S-{ms}",
    "%y%m%d_%H%M%S.{ms}",
    "%a %d %b %Y %Hh%Mm%S.{ms}",
    "%B %d, %Y at %I.%M.%S.{ms}%p",
    "%H-%M-%S.{ms}",
    "%s{ms}",
]
COUNTERS = [
    lambda n: f"{n}",
    lambda n: f"{n + 95:02}",
    lambda n: f"({n + 1})",
    lambda n: f"{n - 7}",
    lambda n: f"{n + 245:04x}",
    lambda n: f"{(n + 9990) % 10_000:04}",
    lambda n: f"{n * 0.125:g}s",
    lambda n: f"{n * 5:06}",
    lambda n: f"layer{n // 10 + 9}_{n % 10}",
    lambda n: f"{n % 10}_layer{n // 10}",
    lambda n: f"{n}_{'on' if n % 7 else 'off'}",
    lambda n: f"{n:03}_{hash((n, 1)) % 16**8:08x}",
]
STRAYS = {
    "Thumbs.db": lambda path: path.write_bytes(bytes(9)),
    "notes.csv": lambda path: path.write_text("run,frames\nwall,24\n"),
    "background.png": lambda path: png(path, FRAMES[0] * 0),
    "dark_1.png": lambda path: [png(path.with_name(f"dark_{n}.png"), FRAMES[0] * 0) for n in (1, 2)],
    "overview.png": lambda path: png(path, pool(1, (30, 30))[0]),
}


def dated(form, start):
    moments = (start + timedelta(milliseconds=40 * n) for n in range(24))
    return [each.strftime(form.format(ms=f"{each.microsecond // 1000:03}")) for each in moments]


def fill(folder, names, frames=FRAMES):
    for name, pixels in zip(names, frames, strict=False):
        png(folder / name, pixels)


@settings(max_examples=100, phases=[Phase.generate])
@given(
    labels=st.builds(dated, st.sampled_from(CLOCKS), st.sampled_from(STARTS))
    | st.sampled_from(COUNTERS).map(lambda counter: list(map(counter, range(24)))),
    prefix=st.sampled_from(["", "Bild_", "IR cam2 ", "熔池_", "316L_600W_"]),
    suffix=st.sampled_from(list(WRITERS)),
    strays=st.sets(st.sampled_from(list(STRAYS))),
    order=st.permutations(range(24)),
)
def test_one_recording_in_many_forms(tmp_path_factory, labels, prefix, suffix, strays, order):
    folder = tmp_path_factory.mktemp("frames")
    for index in order:
        WRITERS[suffix](folder / f"{prefix}{labels[index]}{suffix}", FRAMES[index])
    for name in strays:
        STRAYS[name](folder / name)
    same(read(folder), FRAMES)


@pytest.mark.parametrize("form", CLOCKS)
def test_times_in_the_names_give_the_rate(tmp_path, form, caplog):
    fill(tmp_path, [f"{label}.png" for label in dated(form, STARTS[1])])
    with open_source(tmp_path) as source:
        assert [frame.time_s for frame in source] == pytest.approx(np.arange(24) / 25)
    assert source.fps == pytest.approx(25) and not caplog.text


@pytest.mark.parametrize(
    "name", [lambda n: f"20250304_101500_{5 * n:06}", lambda n: f"20250304_1015{n // 8:02}_{n % 8:03}", "{}".format]
)
def test_a_counter_is_no_time(tmp_path, name, caplog):
    fill(tmp_path, [f"{name(n)}.png" for n in range(24)])
    assert open_source(tmp_path).fps is None and not caplog.text


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("ir_{}.png", "vis_{}.png"),
        ("cam1_{:03}.png", "cam2_{:03}.png"),
        ("{:03}_ch0.png", "{:03}_ch1.png"),
        ("Run 1 frame {}.png", "Run 2 frame {}.png"),
        ("f{:02}.png", "f{:04}.png"),
        ("f{}.png", "f{} - Copy.png"),
        ("a{}.png", "b{}.png"),
    ],
)
@pytest.mark.parametrize("count", [24, 9])
def test_two_series_are_refused_with_a_pattern_that_works(tmp_path, one, other, count):
    fill(tmp_path, map(one.format, range(24)))
    fill(tmp_path, map(other.format, range(count)), FRAMES // 2)
    with pytest.raises(InputError, match="different recordings") as refusal:
        open_source(tmp_path)
    chosen = read(re.search(r"as in '(.*?)'", str(refusal.value))[1])
    same(chosen, FRAMES if chosen[0, 0, 0] == FRAMES[0, 0, 0] else FRAMES[:count] // 2)
    assert len(read(f"{tmp_path}#pattern=*")) == 24 + count


@pytest.mark.parametrize(
    ("names", "said"),
    [
        ([f"{n // 2}_{n % 2}.png" for n in range(24)], "different series"),
        ([f"20250304_{10 + n // 12}0000_{n % 12:04}.png" for n in range(24)], "different series"),
        (
            [f"{n * 5}.png" for n in range(26) if n not in (7, 8)],
            "2 files are missing, the first between 30.png and 45",
        ),
        ([f"{1700000000000 + 20 * n + 900 * (n > 9)}.png" for n in range(24)], "gaps, the first of 0.92 s"),
        (["good.png", "poor.png"], "no counter"),
    ],
)
def test_doubts_and_gaps_are_named(tmp_path, names, said, caplog):
    fill(tmp_path, names)
    same(read(tmp_path), FRAMES[: len(names)])
    assert said in caplog.text


def test_missing_files_are_dropped_frames(tmp_path):
    numbers = [n for n in range(27) if n not in (4, 5, 20)]
    fill(tmp_path, [f"f{n + 100}.png" for n in numbers])
    with open_source(f"{tmp_path}#fps=10") as source:
        assert [(frame.number, frame.time_s) for frame in source] == [(n, n / 10) for n in numbers]
    assert source.dropped == 3
    same(read(f"{tmp_path}#frames=25:"), FRAMES[-2:])


def test_a_copy_of_one_frame_is_left_out_and_named(tmp_path, caplog):
    fill(tmp_path, [f"f{n}.png" for n in range(24)])
    png(tmp_path / "f3 (1).png", FRAMES[3])
    same(read(tmp_path), FRAMES)
    assert "left out f3 (1).png" in caplog.text


def test_an_order_that_the_files_dates_contradict_is_named(tmp_path, caplog):
    fill(tmp_path, names := [f"{day}_{n}.png" for day in ("31.1", "1.2") for n in range(12)])
    for second, name in enumerate(names):
        os.utime(tmp_path / name, (1.7e9 + second,) * 2)
    read(tmp_path)
    assert "1.2_11.png. Check that order" in caplog.text


@pytest.mark.parametrize("parts", [["", "_1", "_2", "_10"], ["", " (2)", " (3)", " (4)"], ["", "-1"], ["_0", "_0_1"]])
def test_the_first_part_may_lack_its_number(tmp_path, parts, caplog):
    for part, frames in zip(parts, np.split(FRAMES, len(parts)), strict=True):
        video(tmp_path / f"wall{part}.mkv", frames)
    same(read(tmp_path), FRAMES)
    assert "counter" not in caplog.text


def test_milliseconds_need_no_leading_zeros(tmp_path):
    fill(tmp_path, [f"2025-03-04_10-15-{ms // 1000:02}_{ms % 1000}.png" for ms in range(800, 1760, 40)])
    assert [frame.time_s for frame in open_source(tmp_path)] == pytest.approx(np.arange(24) / 25)


def test_parts_keep_their_pauses_and_must_share_a_rate(tmp_path):
    video(tmp_path / "1.mkv", FRAMES[:5], times=[0, 1, 2, 3, 53])
    video(tmp_path / "2.mkv", FRAMES[:2])
    assert [frame.time_s for frame in open_source(tmp_path)] == pytest.approx(np.array([0, 1, 2, 3, 53, 54, 55]) / 50)
    video(tmp_path / "3.mkv", FRAMES, fps=10)
    with pytest.raises(InputError, match="different recordings"):
        open_source(tmp_path)
