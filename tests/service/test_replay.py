import csv
import os
import subprocess

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.sources import Frame
from blast_agent.sources.recording import RecordingWriter
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, json_lines, run

BUILD = scene(300, faults=[(50, 70), (150, 170), (250, 270)])


@pytest.fixture
def replay(tmp_path):
    small_bundle(tmp_path / "good.npz", clear_s=0.1)
    np.save(tmp_path / "build.npy", BUILD)
    return lambda *words, **more: run("blast-agent", "replay", "good.npz", *words, cwd=tmp_path, **more)


def raised(done):
    return [event for event in json_lines(done.stdout) if event["event"] == "raised"]


def trace(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_events_and_trace_are_those_of_the_monitor(replay, tmp_path):
    done = replay("build.npy", "--json", "--trace", "trace.csv")

    monitor = Monitor.load(tmp_path / "good.npz")
    readings = [monitor.update(pixels, number / 50) for number, pixels in enumerate(BUILD)]
    assert [e["frame"] for e in json_lines(done.stdout)] == [r.frame for r in readings if r.events]
    assert [event["change_frame"] for event in raised(done)] == [50, 150, 250]
    rows = trace(tmp_path / "trace.csv")
    assert list(rows[0])[:6] == ["frame", "time_s", "state", "map_run_length", "p_change", "score"]
    assert [(int(r["frame"]), float(r["time_s"]), r["state"]) for r in rows] == [
        (r.frame, r.time_s, r.state) for r in readings
    ]
    assert [float(row["score"]) for row in rows] == pytest.approx([r.score for r in readings], abs=0.01, rel=1e-4)


def test_plain_output_at_another_rate_with_the_trace_through_a_link(replay, tmp_path):
    (tmp_path / "link.csv").symlink_to("real.csv")
    done = replay("build.npy#frames=40:60", "--fps", "25", "--trace", "link.csv")
    assert [row["frame"] for row in trace(tmp_path / "real.csv")] == [str(n) for n in range(40, 60)]
    (line,) = done.stdout.splitlines()
    assert line.split()[:6] == ["frame", "55", "2.20", "s", "process", "raised:"]
    assert "trained at 50" in done.stderr and "still open" in done.stderr


def test_a_context_log_gates_labels_and_switches_bundles_on_the_very_frame(replay, tmp_path):
    flange = Monitor.load(small_bundle(tmp_path / "flange.npz", seed=1, clear_s=0.1)).bundle_id
    (tmp_path / "cell.yaml").write_text("{device_id: c, source: {uri: x}, recipes: {flange: flange.npz}}")
    (tmp_path / "log.csv").write_text(
        "time_s,laser_on,recipe,layer\n0.8,0,,1\n1.6,1,,\n2,,cone,\n2.4,,flange,2\n3.08,,,3\n4.8,0,,\n"
    )

    done = replay("build.npy", "--json", "--context", "log.csv", "--config", "cell.yaml", "--trace", "t.csv")

    (alarm,) = raised(done)
    assert alarm["device_id"] == "c" and 'no bundle for recipe "cone"' in done.stderr
    assert 'too short to learn recipe "cone" from' in done.stderr
    assert (alarm["bundle_id"], alarm["context"]) == (flange, {"recipe": "flange", "layer": 3})
    states = [row["state"] for row in trace(tmp_path / "t.csv")]
    assert len(states) == 300
    assert [number for number, state in enumerate(states) if state == "learning"] == list(range(100, 120))
    assert states[120] == "watching"
    assert set(states[40:80] + states[240:]) == {"idle"}


def test_a_recording_brings_its_own_context_which_does_not_go_stale(replay, tmp_path):
    with RecordingWriter(tmp_path / "build.blast") as writer:
        for number, pixels in enumerate(BUILD):
            context = {"laser_on": False, "build": "A"} if number < 200 else {"layer": 9}
            writer.write(Frame(number, number / 20, pixels // 3 if number < 200 else pixels), context)
    alarms = raised(replay("build.blast", "--json"))
    assert [(alarm["change_frame"], alarm["context"]) for alarm in alarms] == [(250, {"layer": 9})]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["wide.npy", "--trace", "old.csv"], "wide.npy does not fit good.npz"),
        (["build.npy", "--fps", "0"], "--fps"),
        (["build.npy", "--fps", "1e9"], "--fps"),
        (["build.npy#frames=0:9", "--trace", "build.npy"], "overwrite"),
    ],
)
def test_bad_input_exits_2_and_loses_nothing(replay, tmp_path, words, named):
    np.save(tmp_path / "wide.npy", scene(5, shape=(24, 40)))
    (tmp_path / "old.csv").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert named in replay(*words, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_short_recording_with_no_usable_frame_is_not_passed_as_good(replay, tmp_path):
    np.save(tmp_path / "void.npy", BUILD[:20] * np.nan)
    assert "No frame was watched" in replay("void.npy").stderr


def test_the_trace_is_written_although_the_reader_of_the_events_has_left(replay, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as gone:
        words = [BIN / "blast-agent", "replay", "good.npz", "build.npy", "--trace", "trace.csv"]
        subprocess.run(words, cwd=tmp_path, stdout=gone, check=True)
    assert len(trace(tmp_path / "trace.csv")) == len(BUILD)
