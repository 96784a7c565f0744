"""A machine's log beside a recording."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
import yaml

from blast_agent import InputError, open_source
from blast_agent.context import rows
from blast_agent.context.log import read_context_log
from blast_agent.context.settings import ContextSettings
from blast_agent.settings import read_settings
from blast_agent.sources import Frame
from blast_agent.sources.recording import RecordingWriter
from tests.context.forms import START, TRUTH, saved
from tests.context.fuzz import fuzz

PIXELS = np.zeros((50, 4, 4), np.uint8)


@pytest.fixture
def contexts(tmp_path):
    """Those of 50 frames at 10 a second, with this log and these `context` settings."""
    np.save(tmp_path / "a.npy", PIXELS)

    def contexts(text, options="fps=10", recording="a.npy", **settings):
        (tmp_path / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "map.yaml").write_text(yaml.safe_dump({"context": settings}))
        with open_source(f"{tmp_path}/{recording}#context=log.csv&context_map={tmp_path}/map.yaml&{options}") as source:
            return [frame.context for frame in source]

    return contexts


def column(contexts, key):
    return [context.get(key) for context in contexts]


@pytest.mark.parametrize("chunk_cells", [60, rows.CHUNK_CELLS])
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, chunk_cells):
    monkeypatch.setattr(rows, "CHUNK_CELLS", chunk_cells)
    np.save(tmp_path / "a.npy", PIXELS[: len(TRUTH)])
    for seed in range(chunk_cells, chunk_cells + 150):
        data, encoding = saved(random.Random(seed))
        (path := tmp_path / f"{seed}.csv").write_bytes(data)
        (tmp_path / "map.yaml").write_text(yaml.safe_dump({"timezone": "UTC", "encoding": encoding}))
        options = {"context": str(path), "context_start": "first", "context_map": str(tmp_path / "map.yaml")}
        for frame, row in zip(open_source(tmp_path / "a.npy", fps=1 / 60.25, **options), TRUTH, strict=True):
            found = {"time": frame.time_s} | {key: frame.context.get(key) for key in row.keys() - {"time"}}
            assert found == pytest.approx(row, abs=1e-4), seed


def test_settings_with_only_a_source_can_read_a_log(contexts, tmp_path):
    contexts("time_s,power\n0,500\n")
    (tmp_path / "cell.yaml").write_text("source: a.npy")
    with open_source(tmp_path / "a.npy", fps=10, context="log.csv", context_map=str(tmp_path / "cell.yaml")) as source:
        assert next(iter(source)).context["power"] == 500


def test_a_damaged_log_is_read_or_refused(tmp_path):
    read, _ = fuzz(tmp_path, range(200))
    assert 20 < read < 180


def test_a_machine_s_own_columns_units_and_clock_are_mapped(contexts):
    text = "Stamp,Pos X(inch),Feed,Laser %,x\n" + "".join(
        f"59:{58 + k / 5:.1f},{k / 10},600,50,no\n" for k in range(10)
    )
    text += "00:00.0,1,600,50,no\n00:04.0,1,0,0,no\n"
    columns = {"time": "Stamp", "x": "pos x", "speed": "Feed", "power": "Laser %"}
    settings = {"columns": columns, "units": {"speed": "mm/min", "power": "percent"}, "full_power_w": 2000}
    found = contexts(text, "fps=10&context_start=59:58.5", **settings)
    assert found[0] == pytest.approx({"x": 6.35, "speed": 10, "power": 1000})
    assert found[15]["x"] == pytest.approx(25.4)


@pytest.mark.parametrize(
    ("first", "second", "start", "settings"),
    [
        (START + 1, START + 2, START, {}),
        (START + 1, START + 2, "2025-06-15T15:06:40Z", {}),
        (START + 1, START + 2, "17:06:40", {"timezone": "Europe/Berlin"}),
        ("2025-06-15 17:06:41", "2025-06-15 17:06:42", START, {"timezone": "Europe/Berlin"}),
        ("2025-06-15T17:06:41+02:00", "2025-06-15T15:06:42Z", START, {}),
        ("DT#2025-06-15-15:06:41", "DT#2025-06-15-15:06:42", START, {"timezone": "UTC"}),
        ("6/15/2025 3:06:41 PM", "6/15/2025 3:06:42 PM", START, {"timezone": "UTC"}),
        ("01/02/2025 00:00:01", "01/02/2025 00:00:02", "2025-02-01T00:00", {"dates": "day_first"}),
        ("23:59:59.5", "00:00:00.5", "23:59:58.5", {}),
        ("0 days 00:00:01", "0 days 00:00:02", None, {}),
        (101, 102, None, {"offset_s": -100}),
        (1000, 2000, None, {"units": {"time": "ms"}}),
    ],
)
def test_any_usual_clock(contexts, first, second, start, settings):
    options = "fps=10" + (f"&context_start={start}" if start else "")
    found = contexts(f"time,layer\n{first},1\n{second},2\n", options, **settings)
    assert column(found, "layer") == [None] * 10 + [1] * 10 + [2] * 30


def test_a_recording_that_knows_its_start_needs_no_option_and_a_log_replaces_its_context(contexts, tmp_path):
    with RecordingWriter(tmp_path / "a.blast", started=float(START)) as writer:
        for number, pixels in enumerate(PIXELS):
            writer.write(Frame(number, number / 10, pixels, {"build": "recorded"}))
    found = contexts(f"time,layer\n{START - 500},1\n{START + 3},2\n", "", "a.blast")
    assert found == [{"layer": 1}] * 30 + [{"layer": 2}] * 20


def test_a_log_by_frame_needs_no_rate_but_for_the_speed(contexts):
    text = "frame,y,z\n" + "".join(f"{k},{2 * k},0.5\n" for k in range(0, 51, 2))
    assert contexts(text, "frames=7:8") == [{"y": 14, "z": 0.5}]
    assert contexts(text, "frames=7:8&fps=5") == [pytest.approx({"y": 14, "z": 0.5, "speed": 10})]
    with pytest.raises(InputError, match="add #fps=N"):
        contexts("time_s,layer\n0,1\n", "frames=0:")


@pytest.mark.parametrize(
    ("text", "ranges"),
    [
        (f"time_s,laser_on\n{START},1\n{START + 9},0\n", r"2025-06-15T15:06:40.000Z to .*49.000Z, and .* 0 s to 4.9 s"),
        ("time_s,laser_on\n60,1\n70,0\n", "60 s to 70 s, and .*a.npy from 0 s to 4.9 s"),
        ("time_s,laser_on\n-70,1\n-60,0\n", "-70 s to -60 s, and .*a.npy from 0 s to 4.9 s"),
        ("frame,layer\n500,1\n", "frame 500 to frame 500, and .*a.npy from frame 0 to frame 49"),
    ],
)
def test_a_log_that_does_not_overlap_is_refused_with_both_ranges(contexts, text, ranges):
    with pytest.raises(InputError, match=f"does not overlap.*{ranges}.*context_start"):
        contexts(text)


def test_a_log_that_covers_only_a_part_says_so(contexts, caplog):
    found = contexts("time_s,x\n0,1\n1,2\n", "fps=1")
    assert found[-1] == {} and "Outside the log the context is unknown" in caplog.text


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        ("frame;layer\n0;999\n1.200;1.000\n", "layer", ([0, 1200], [999, 1000])),
        ('frame,layer\n0,1\n"1,200",2\n', "layer", ([0, 1200], [1, 2])),
        ("time_s,layer\n0.000,1.000\n1.200,2.000\n", "layer", ([0, 1.2], [1, 2])),
        ("time_s;power\n0,5;1.200\n1;980\n", "power", ([0.5, 1], [1200, 980])),
        ("time_s,recipe\n0,7.0\n1,007\n2,1.10\n3,NA\n", "recipe", ([0, 1, 2], ["7", "007", "1.10"])),
        ('time_s,layer,note\n0,1,"6 inch\n1,2,x\n2,3,nozzle 6"\n', "layer", ([0, 1, 2], [1, 2, 3])),
        ('time_s,note,layer\n0,"open,1\n1,,2\n', "layer", ([0, 1], [1, 2])),
        ('"time_s,build"\n"0,""a,b"""\n', "build", ([0], ["a,b"])),
        ("# time_s layer\n0.0e+00 1.0e+00\n", "layer", ([0], [1])),
        ("build,time_s\n#7,0\n", "build", ([0], ["#7"])),
        ("time_s,layer\n" + "0,1\n" * 2000 + "1,2\nEnd of log\n", "layer", ([0, 1], [1, 2])),
        ("time_s,Layer (mm),build\n0,0.5,a\n", "build", ([0], ["a"])),
        ("Time;14:03\n2025-01-31 export\ntime_s;layer\n0;1\n", "layer", ([0], [1])),
        ("frame,time_s,layer\n,0.5,1\n", "layer", ([0.5], [1])),
    ],
    ids=range(14),
)
def test_cells_that_are_easily_misread(tmp_path, text, key, expected):
    (tmp_path / "log").write_bytes(text.encode())
    times, values = read_context_log(tmp_path / "log", ContextSettings()).samples[key]
    assert (list(times), list(values)) == expected


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "needs a header"),
        ("frame,laser\n1,1\n", {}, "holds no context.*laser; map them"),
        ("frame,layer\n5,1\n4,2\n", {}, "line 3.*rising"),
        ("frame,laser_on\n5,perhaps\n", {}, "line 2.*laser_on.*perhaps"),
        ("time_s,layer\nnoon,1\n", {}, "line 2.*number.*noon"),
        ("time_s,layer\n0,1\n,2\n", {}, "line 3"),
        ("time_s,layer\n0,5,1\n", {}, "line 2.*more cells"),
        ("time_s;layer\n0;1\n1.200;2\n", {}, "line 3.*1.200.*thousands.*context.decimal"),
        ("time,layer\n01/02/2025 10:00:00,1\n", {}, "line 2.*context.dates"),
        ('{"frame": 1, "layer": 1}\n[2]\n', {}, "line 2.*object"),
        ("time_s,PosX\n0,1\n", {"columns": {"x": "Pos Y"}}, "no column 'Pos Y'.*it has time_s, PosX"),
        ("time_s,P (%)\n0,1\n", {"columns": {"power": "P"}}, "full_power_w"),
        ("time_s,x\n0,1\n", {"units": {"x": "furlong"}}, "'furlong' is no unit of x"),
        ("time_s,x\n0,1\n", {"columns": {"Pos X": "x"}}, "our key: the machine's name"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(contexts, text, settings, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        contexts(text, **settings)


def test_a_signal_that_cannot_be_read_is_named_and_costs_nothing_else(contexts, caplog):
    found = contexts("time_s,layer,x,power (%)\n0,1,1,50\n1,1,ERR,50\n2,1,?,50\n3,1,4,50\n")
    assert column(found, "x")[5::10] == [1, None, None, 4, 4] and found[0].keys() <= {"layer", "x", "speed"}
    assert "line 3: x must be a number, not 'ERR'" in caplog.text and "1 more" in caplog.text
    assert "full_power_w" in caplog.text


@pytest.mark.parametrize(
    "source", [{"uri": "a.npy#fps=10&context=my%20log"}, {"uri": "a.npy#fps=10", "context": "my log"}]
)
def test_the_agent_s_source_reads_its_log_by_the_agent_s_settings(tmp_path, source):
    from blast_agent.sources import open_source

    np.save(tmp_path / "a.npy", PIXELS)
    (tmp_path / "my log").write_text("time_s,Schicht\n0,7\n")
    settings = {"device_id": "c", "source": source, "context": {"columns": {"layer": "Schicht"}}}
    (tmp_path / "cell.yaml").write_text(json.dumps(settings))
    given = read_settings(tmp_path / "cell.yaml").source
    assert next(iter(open_source(given.uri, given))).context == {"layer": 7}


def test_real_logs(data: Path, contexts):
    columns = {"x": "Pos X", "y": "Pos Y", "z": "Pos Z", "power": "Laser Setpoint"}
    text = (data / "machine-log" / "rpmi.csv").read_bytes()
    with pytest.raises(InputError, match=r"from 3541\.1 s to 4066\.1 s"):
        contexts(text, columns=columns)
    after_the_hour = contexts(text, "fps=10&context_start=07:40", columns=columns)[0]
    assert after_the_hour == pytest.approx({"x": -24.5872, "y": -20.066, "z": 0.3048, "power": 1010})
    wall = [frame.context for frame in open_source(data / "thin-wall" / "frames.npz", fps=6.56, context="log.csv")]
    assert (len(wall), wall[-1]["layer"], wall[2]["y"]) == (806, 30, 3.872)
    assert np.quantile(column(wall, "speed"), [0.05, 1]) == pytest.approx(12.7, abs=0.2)
