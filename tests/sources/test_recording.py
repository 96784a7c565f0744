"""The .blast format, and the `record` and `probe` commands."""

import json
import os
import signal
import subprocess
import zlib

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image

from blast_agent.cli import record
from blast_agent.errors import InputError
from blast_agent.sources import Frame, open_source
from blast_agent.sources.recording import RecordingWriter
from tests.sources.samples import blast, pool, read, seq
from tests.support.broker import Subscriber, any_broker, wait_for
from tests.support.bundles import scene
from tests.support.commands import BIN, run

FRAMES = pool()
PICTURES = arrays.arrays(
    st.sampled_from(["u1", ">u2", "i2", "i8", "f2", "f4", ">f8"]), st.sampled_from([(2, 3), (1, 4, 3)])
)
CONTEXTS = st.fixed_dictionaries({}, optional={"laser_on": st.booleans(), "build": st.text(max_size=9)})


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "whole.blast"
    blast(path, FRAMES)
    return path


@given(st.lists(st.tuples(st.integers(1, 9), PICTURES, CONTEXTS), min_size=1, max_size=6))
def test_what_is_written_comes_back(whole, items):
    path = whole.with_name("any.blast")
    path.unlink(missing_ok=True)
    numbers = np.cumsum([step for step, _, _ in items]).tolist()
    with RecordingWriter(path, fps=10, unit="°C") as writer:
        for number, (_, pixels, context) in zip(numbers, items, strict=True):
            writer.write(Frame(number, number / 10, pixels), context)
    with open_source(path) as source:
        for frame, number, (_, pixels, context) in zip(source, numbers, items, strict=True):
            assert (frame.number, frame.time_s, frame.context) == (number, number / 10, context)
            np.testing.assert_array_equal(frame.pixels, pixels.astype(pixels.dtype.newbyteorder("=")), strict=True)
    assert (source.unit, source.length) == ("°C", len(items))
    assert source.dropped == numbers[-1] - numbers[0] + 1 - len(items)


@given(st.integers(600, 4000))
def test_a_cut_anywhere_leaves_every_whole_frame(whole, cut):
    data = whole.read_bytes()[:cut]
    whole.with_name("cut.blast").write_bytes(data)
    kept = sum(pixels.tobytes() in data for pixels in FRAMES)
    np.testing.assert_array_equal(read(whole.with_name("cut.blast")), FRAMES[:kept])


@given(st.integers(12, 4200), st.integers(0, 7))
def test_a_flipped_bit_costs_at_most_its_frame(whole, at, bit):
    data = bytearray(whole.read_bytes())
    data[at] ^= 1 << bit
    whole.with_name("flipped.blast").write_bytes(data)
    frames = list(open_source(whole.with_name("flipped.blast")))
    assert len(frames) >= 11
    np.testing.assert_array_equal([f.pixels for f in frames], FRAMES[[f.number for f in frames]])


def test_version_1_as_documented_stays_readable(tmp_path):
    def packet(fields, body):
        head = b"\xb1PKT" + bytes.fromhex(fields) + len(body).to_bytes(4, "little")
        head += zlib.crc32(body).to_bytes(4, "little")
        return head + zlib.crc32(head).to_bytes(4, "little") + body

    about = packet("41" + "00" * 27, b'{"fps": 4, "unit": ""}')
    frame = packet("46 7532 01 0300000000000000 000000000000e83f 01000000 02000000", b"\1\0\0\1")
    (tmp_path / "a").write_bytes(b"\x89BLAST\r\n\1\0\0\0" + about + frame)
    ((number, time_s, pixels, _),) = open_source(tmp_path / "a")
    assert (number, time_s, pixels.tolist()) == (3, 0.75, [[1, 256]])
    (tmp_path / "a").write_bytes(b"\x89BLAST\r\n\3\0\0\0" + about + frame)
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        open_source(tmp_path / "a")


def test_record_keeps_a_file_s_values_unit_and_times_up_to_the_cap(tmp_path):
    seq(tmp_path / "a.seq", FRAMES)
    done = run("blast-agent", "record", tmp_path / "a.seq", "-o", tmp_path / "a.blast", "--max-mb", 0.004)
    assert "6 frames" in done.stdout and "cap" in done.stdout
    assert (tmp_path / "a.blast").stat().st_size <= 4000
    np.testing.assert_array_equal(read(tmp_path / "a.blast"), read(tmp_path / "a.seq")[:6], strict=True)
    with open_source(tmp_path / "a.blast") as source:
        assert (source.unit, source.fps) == ("°C", pytest.approx(50))


def test_record_refuses_before_it_loses_anything(tmp_path, whole, monkeypatch):
    np.save(tmp_path / "a.npy", FRAMES)
    before = whole.read_bytes()
    for output, source, cause in (
        (whole, str(whole), "exists already"),
        (tmp_path / "b.blast", None, "Give a SOURCE"),
        (tmp_path / "b.blast", f"{tmp_path}/a.npy", "#fps="),
        (tmp_path / "b.blast", f"{tmp_path}/none.npy", "does not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            record.record(output, source)
    assert whole.read_bytes() == before and not (tmp_path / "b.blast").exists()


def test_record_stops_before_the_disk_is_full(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "a.npy", np.zeros((30, 1000, 1000), np.uint8))
    output = tmp_path / "a.blast"
    monkeypatch.setattr(record, "_free", lambda _: 210 * record.MB - (output.exists() and output.stat().st_size))
    record.record(output, f"{tmp_path}/a.npy#fps=5")
    assert "of the disk free" in capsys.readouterr().out
    assert len(read(output)) == 16


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_recorder_that_is_stopped_or_killed_leaves_every_frame(tmp_path, how):
    output = tmp_path / "a.blast"
    command = [BIN / "blast-agent", "record", "pipe:#shape=10x14&dtype=uint16", "-o", output]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as recorder:
        recorder.stdin.write(FRAMES.tobytes() + b"half")
        wait_for(lambda: output.exists() and FRAMES[-1].tobytes() in output.read_bytes())
        recorder.send_signal(how)
        assert recorder.wait(60) == (0 if how == signal.SIGINT else -9)
    np.testing.assert_array_equal(read(output), FRAMES, strict=True)


def test_record_takes_context_from_the_broker(tmp_path):
    os.mkfifo(tmp_path / "camera")
    output, frames = tmp_path / "good.blast", scene(20)
    with any_broker(tmp_path) as broker, Subscriber(broker.port, "blast/#") as machine:
        broker.publish("blast/cell/context", '{"recipe": "wall", "laser_on": false}', retain=True)
        source = {"uri": "camera", "shape": "24x32", "dtype": "uint16", "fps": 50}
        settings = {"device_id": "cell", "source": source, "mqtt": {"host": "127.0.0.1", "port": broker.port}}
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings | {"context_timeout_s": 600}))
        command = [BIN / "blast-agent", "record", "--config", tmp_path / "a.yaml", "-o", output]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as recorder:

            def tell(context, awaited):
                """A second, faulty message is logged, which shows that the first has been taken."""
                for payload in (context, awaited):
                    machine.publish("blast/cell/context", json.dumps(payload))
                next(line for line in recorder.stderr if next(iter(awaited)) + " must be" in line)

            with (tmp_path / "camera").open("wb", buffering=0) as camera:
                next(line for line in recorder.stderr if "Taking context" in line)
                tell({"build": "B7"}, {"layer": "x"})
                camera.write(frames[0].tobytes())
                wait_for(lambda: output.exists() and frames[0].tobytes() in output.read_bytes())
                tell({"laser_on": True, "layer": 3}, {"power": "x"})
                for pixels in frames[1:]:
                    camera.write(pixels.tobytes())
            assert recorder.wait(60) == 0
        assert not machine.payloads("blast/cell/status")
    with open_source(output) as recording:
        contexts = [frame.context for frame in recording]
    labels = {"recipe": "wall", "build": "B7"}
    assert contexts == [labels] + [labels | {"laser_on": True, "layer": 3}] * 19
    np.testing.assert_array_equal(read(output), frames)


def probe(*args, **how):
    return json.loads(run("blast-agent", "probe", *args, "--json", **how).stdout, parse_constant=pytest.fail)


def test_probe_counts_what_is_wrong_with_a_recording(tmp_path):
    frames = np.minimum(FRAMES, 40_000).astype(np.float32)
    frames[3:6], frames[8, 0, :2] = frames[2], (np.nan, np.inf)
    with RecordingWriter(tmp_path / "a.blast", fps=50) as writer:
        for number, pixels in zip([*range(11), 22], frames, strict=True):
            writer.write(Frame(number, number / 50, pixels))
    finite = frames[np.isfinite(frames)].astype(float)
    report = probe(tmp_path / "a.blast", "--preview", tmp_path / "a.png")
    expected = {"frames": 12, "height": 10, "width": 14, "min": finite.min(), "max": 40_000, "mean": finite.mean()}
    expected |= {"saturated": np.mean(frames >= 40_000), "repeated": 3, "longest_repeat": 3, "non_finite": 1}
    expected |= {"fps": 50, "measured_fps": 25, "dropped": 11}
    assert {key: report[key] for key in expected} == pytest.approx(expected)
    preview = np.asarray(Image.open(tmp_path / "a.png"))
    assert (preview.shape, preview[4 * 36, 8 * 36], preview.min()) == ((360, 504), 255, 0)
    assert "3 frames, at most 3 in a row" in run("blast-agent", "probe", tmp_path / "a.blast").stdout


def test_probe_gives_luma_for_colour_and_null_for_no_finite_value(tmp_path):
    np.save(tmp_path / "red.npy", np.full((2, 6, 8, 3), (200, 0, 0), np.uint8))
    np.save(tmp_path / "nan.npy", np.full((2, 6, 8), np.nan))
    assert probe(tmp_path / "red.npy").items() >= {"dtype": "uint8", "max": 59.8, "colour": True}.items()
    assert probe(tmp_path / "nan.npy").items() >= {"min": None, "mean": None, "fps": None}.items()


def test_probe_reads_standard_input_to_its_end(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"head" + FRAMES.tobytes() + b"cut")
    with (tmp_path / "a.raw").open("rb") as file:
        report = probe("pipe:#shape=10x14&dtype=uint16&header=4", stdin=file)
    assert (report["frames"], report["skipped"], report["max"]) == (12, 1, FRAMES.max())


def test_probe_will_not_replace_its_source(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    assert (
        "part of the source" in run("blast-agent", "probe", tmp_path, "--preview", tmp_path / "a.png", status=2).stderr
    )
