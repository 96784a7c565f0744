"""Text matrices, as camera software and spreadsheets write them."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from blast_agent.errors import InputError
from blast_agent.sources import open_source
from tests.sources.samples import pool, read

FRAME = pool(1, (6, 8))[0] / 20 - 100
HEADS = [
    [],
    ["Build 7, wall", ""],
    ["File:{0}D:\\builds\\wall-07.seq", "", "Parameters:{0}Emissivity:{0}0{1}40", "{0}Refl. temp.:{0}20{1}0 °C", ""],
    ["Filename = wall-07.ats", "FrameNumber = 12", "Time = 2024-03-01 12:00:01.250"],
    ["# exported 01.03.2024"],
    ["{3}{0}{2}"],
]


def lines_of(frame, separator=",", decimal=".", form="{:.2f}"):
    swap = str.maketrans(".,", ",." if decimal == "," else ".,")
    return [separator.join(form.format(value).translate(swap) for value in row) for row in frame]


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "frame.csv"

    def write(lines, encoding="utf-8", end="\n", last=True):
        path.write_bytes((end.join(lines) + end * last).encode(encoding))
        return path

    return write


@settings(max_examples=300)
@given(
    shape=st.tuples(st.integers(4, 12), st.integers(6, 12)),
    scale=st.sampled_from([(0.001, 0), (0.03, 0), (0.03, -700), (1, 0)]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    form=st.sampled_from(["{:.1f}", "{:.2f}", "{:g}", "{:.0f}", "{:.5e}", '"{:,.2f}"', "{:9.2f}"]),
    head=st.sampled_from(HEADS),
    label=st.sampled_from(["", "first", "each"]),
    trailing=st.booleans(),
    gap=st.sampled_from([None, 1, 2, 3, "all"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    last=st.booleans(),
)
def test_any_layout_gives_its_values(text, shape, scale, marks, form, head, label, trailing, gap, encoding, end, last):
    separator, decimal = marks
    assume(not (label and separator == " "))
    frame = pool(1, shape)[0] * scale[0] + scale[1]
    expected = [[float(form.format(v).strip('"').replace(",", "")) for v in row] for row in frame]
    lines = [line + separator * trailing for line in lines_of(frame, separator, decimal, form)]
    if label:
        names = [f"Row {n}" if label == "each" else "Image 1" * (n == 0) for n in range(len(lines))]
        lines = [name + separator + line for name, line in zip(names, lines, strict=True)]
    if gap == "all":
        lines = [part for line in lines for part in (line, "")]
    elif gap:
        lines.insert(gap, separator * 3)
    head = [line.format(separator, decimal, *shape) for line in head]
    option = f"#encoding={encoding}" if encoding in ("utf-16-le", "utf-16-be") else ""
    np.testing.assert_array_equal(read(f"{text(head + lines, encoding, end, last)}{option}"), [expected])


@given(st.data(), st.sampled_from(["x", "", "#DIV/0!", "n/a", "1.2.3.4", "1_0", "12 34", "###"]))
def test_a_bad_cell_anywhere_is_refused_with_its_line(text, data, bad):
    cells = [line.split(",") for line in lines_of(FRAME)]
    row, column = data.draw(st.integers(0, 5)), data.draw(st.integers(0, 7))
    cells[row][column] = bad
    with pytest.raises(InputError, match=f"line {row + 1}:"):
        read(text([",".join(row) for row in cells]))


@given(st.integers(0, 5), st.integers(2, 7))
def test_a_short_row_anywhere_is_refused(text, row, kept):
    lines = lines_of(FRAME)
    lines[row] = ",".join(lines[row].split(",")[:kept])
    with pytest.raises(InputError, match=f"line {row + 1}:"):
        read(text(lines))


@given(st.integers(0, 50), st.sampled_from(["{:.1f}", "{:.2f}", "{:.3f}", "{:g}"]), st.sampled_from([0.0005, 0.03]))
def test_commas_for_both_are_read_right_or_refused(text, seed, form, scale):
    frame = pool(1, (6, 8), seed)[0] * scale + (20 if scale < 0.01 else 0)
    path = text(lines_of(frame, ",", ",", form))
    try:
        np.testing.assert_allclose(read(path), [frame], atol=0.051)
    except InputError as error:
        assert "comma" in str(error)
    if form != "{:g}":
        np.testing.assert_allclose(read(f"{path}#decimal=comma"), [frame], atol=0.051)


def test_zero_padded_whole_numbers_are_not_decimals(text):
    frame = np.full((6, 8), 1003) + np.arange(8)
    frame[2, 3] = 998
    np.testing.assert_array_equal(read(text(lines_of(frame, form="{:04}"))), [frame])


def test_commas_for_both_on_a_black_background_are_refused(text):
    frame = np.pad(FRAME, ((3, 9), (30, 2)))
    with pytest.raises(InputError, match="decimal=comma"):
        read(text(lines_of(frame, ",", ",", "{:.1f}")))


@given(st.integers(0, 200), st.sampled_from([2, 10, 256, 4096]), st.sampled_from([(6, 8), (4, 4), (20, 30)]))
def test_whole_numbers_are_not_taken_for_anything_else(text, seed, top, shape):
    frame = np.random.default_rng(seed).integers(0, top, shape)
    np.testing.assert_array_equal(read(text(lines_of(frame, form="{}"))), [frame])


@pytest.mark.parametrize(
    "frame",
    [np.zeros((6, 8)), np.arange(48).reshape(6, 8), np.indices((6, 8))[0], np.indices((6, 8))[1], np.eye(2) + 4],
)
def test_plain_patterns_lose_nothing(text, frame):
    np.testing.assert_array_equal(read(text(lines_of(frame, form="{:g}"))), [frame])


@pytest.mark.parametrize(
    ("top", "side", "bottom"),
    [
        (",0,1,2,3,4,5,6,7", "{},", ""),
        ("0,1,2,3,4,5,6,7", "", ""),
        ("0,1,2,3,4,5,6,7,8", "{},", ""),
        ("y/x,0.0,0.5,1.0,1.5,2.0,2.5,3.0,3.5", "{}.25,", ""),
        (",a,b,c,d,e,f,g,h", "{},", ""),
        ("Col1,Col2,Col3,Col4,Col5,Col6,Col7,Col8", "", "End of data"),
        ("sep=,", "12:00:0{},", ""),
        ("8,6,,,,,,", "", ",,,,,,,"),
        ("", ",", "Mean,1,2,3,4,5,6,7,8"),
    ],
)
def test_headings_and_footers_are_not_pixels(text, top, side, bottom):
    lines = [side.format(number) + line for number, line in enumerate(lines_of(FRAME))]
    np.testing.assert_allclose(read(text([top, *lines, bottom])), [FRAME], atol=0.006)


@pytest.mark.parametrize("between", ["", "Frame {}", "# New slice", "{}.5", "8,6"])
@pytest.mark.parametrize("count", [2, 5])
def test_frames_in_one_file(text, between, count):
    frames = pool(count, (6, 8))
    lines = [line for n, frame in enumerate(frames) for line in (between.format(n), *lines_of(frame))]
    np.testing.assert_array_equal(read(text(lines)), frames)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_over_range_pixel_does_not_join_two_frames(text, value):
    frames = pool(2, (6, 8)).astype(float)
    frames[0, 2, 4] = value
    np.testing.assert_array_equal(read(text([*lines_of(frames[0]), "", *lines_of(frames[1])])), frames)


def test_frames_with_nothing_between_are_parted_by_a_given_shape(text):
    frames = pool(3, (6, 8))
    np.testing.assert_array_equal(read(f"{text(lines_of(frames.reshape(18, 8)))}#shape=6x8"), frames)


@pytest.mark.parametrize("count", [1, 2, 12])
def test_frames_with_nothing_between_are_not_taken_for_one_in_silence(tmp_path, caplog, count):
    (path := tmp_path / "stack.csv").write_text("\n".join(lines_of(np.vstack(pool(count)))))
    assert read(path).shape == (1, 10 * count, 14)
    assert ("#shape=10x14" in caplog.text) if count > 1 else not caplog.text


def test_a_bad_frame_among_many_is_skipped_and_keeps_its_number(text):
    lines = [line for frame in pool(5, (6, 8)) for line in (*lines_of(frame), "")]
    lines[16] = lines[16].replace(",", ",x", 1)
    with open_source(text(lines[:-3])) as source:
        assert ([frame.number for frame in source], source.skipped) == ([0, 1, 3], 2)


def test_special_values_units_and_signs(text):
    lines = ["NaN;−1,5;inf", "1\xa0200,5 °C;+2,0E+01;-Inf"]
    np.testing.assert_array_equal(read(text(lines)), [[[np.nan, -1.5, np.inf], [1200.5, 20, -np.inf]]])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["828;1,131", "872;1,257"], "decimals or for thousands"),
        (["1.131;1.257", "1.337;1.544"], "decimals or for thousands"),
        (["8,6", *lines_of(FRAME)[:4]], "has 4 rows"),
        (["x,y,T", *(f"{n % 4},{n // 4},900.5" for n in range(16))], "not a frame"),
        (lines_of(FRAME)[:1], "not a frame"),
        ([*lines_of(FRAME)[:5], lines_of(FRAME)[5][:-5]], "cut short"),
        (["Dear all,", "the camera is aimed."], "without rows of numbers"),
        (["1," * 2**19 + "1"], "million characters"),
    ],
)
def test_refusals_name_their_cause(text, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(text(lines, last=False))


def test_the_decimal_mark_can_be_named(text):
    path = text(["828;1,131", "872;1,257"])
    assert read(f"{path}#decimal=point").tolist() == [[[828, 1131], [872, 1257]]]
    assert read(f"{path}#decimal=comma").tolist() == [[[828, 1.131], [872, 1.257]]]
