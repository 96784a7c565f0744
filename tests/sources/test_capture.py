"""The supervised capture process."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from blast_agent.sources import SourceSettings
from blast_agent.sources.capture import Capture, supervisor
from tests.sources.samples import RECORDINGS, blast, make, pool
from tests.support.broker import wait_for

FRAMES = pool()
PATIENT = {"max_lag_s": 600}


def take(camera, count):
    return [wait_for(lambda: camera.read(0.1)) for _ in range(count)]


def reader_of(process=None):
    (child,) = (c for c in (process or psutil.Process()).children() if supervisor.WORKER[-1] in c.cmdline())
    return child


def playing(tmp_path, recording=FRAMES, **settings):
    np.save(tmp_path / "a.npy", recording)
    return SourceSettings(uri=str(tmp_path / "a.npy"), **settings)


def test_a_loop_keeps_numbers_and_times_rising_at_the_recording_s_pace(tmp_path):
    began = time.monotonic()
    with Capture(playing(tmp_path, loop=True, frames=(2, 12)), 100, **PATIENT) as camera:
        frames = take(camera, 35)
        assert camera.captured - began > 0.3
    assert [frame.number for frame in frames] == list(range(2, 37))
    assert np.diff([frame.time_s for frame in frames]) == pytest.approx(0.01)
    np.testing.assert_array_equal([f.pixels for f in frames], FRAMES[2 + np.arange(35) % 10], strict=True)
    assert (camera.dropped, camera.restarts) == (0, 0)


def test_a_recording_ends_after_its_last_frame_is_read(tmp_path):
    blast(tmp_path / "a.blast", FRAMES)
    with Capture(SourceSettings(uri=f"{tmp_path}/a.blast#fps=500"), 1, **PATIENT) as camera:
        layers = []
        for _ in FRAMES:
            assert not camera.ended
            layers.append(take(camera, 1)[0].context["layer"])
        wait_for(lambda: camera.ended)
    assert layers == [number // 5 for number in range(12)]
    assert camera.problem is None


def test_large_colour_frames_cross_whole(tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (3, 1024, 1280, 3), np.uint8)
    with Capture(playing(tmp_path, frames), 100, **PATIENT) as camera:
        np.testing.assert_array_equal([frame.pixels for frame in take(camera, 3)], frames, strict=True)


def test_corrupt_frames_are_counted_apart_from_drops_and_the_unit_comes_along(tmp_path):
    uri = make(tmp_path, "optris", FRAMES)
    (tmp_path / "optris" / "4.tiff").write_bytes(b"II*\0")
    with Capture(SourceSettings(uri=uri, loop=True), 200, **PATIENT) as camera:
        frames = take(camera, 22)
    assert [frame.number for frame in frames] == [n for n in range(24) if n % 12 != 4]
    np.testing.assert_allclose(frames[0].pixels, RECORDINGS["optris"][1](FRAMES[0]), atol=1e-3)
    assert (camera.skipped >= 2, camera.dropped, camera.unit) == (True, 0, "°C")


@pytest.mark.parametrize("limit", [{"max_lag_s": 0.05}, {"max_lag_s": 600, "max_bytes": 20 * FRAMES[0].nbytes}])
def test_a_slow_detector_gets_new_frames_and_every_other_one_is_counted(tmp_path, limit):
    """ultralytics/ultralytics 4211."""
    with Capture(playing(tmp_path, pool(1000), fps=1000), 1, **limit) as camera:
        wait_for(lambda: camera.dropped >= 900 or camera._finished)
        wait_for(lambda: camera._finished)
        left = list(iter(lambda: camera.read(0), None))
    assert left[-1].number == 999
    assert len(left) + camera.dropped == 1000
    assert len(left) <= (20 if "max_bytes" in limit else 600)


@pytest.mark.parametrize(("how", "cause"), [(signal.SIGABRT, "crashed (Aborted)"), (signal.SIGSTOP, "not answered")])
def test_a_reader_that_aborts_or_hangs_is_replaced_and_plays_on(tmp_path, monkeypatch, caplog, how, cause):
    monkeypatch.setattr(supervisor, "STALL_S", 1.0)
    recording = pool(3000)
    with Capture(playing(tmp_path, recording), 50, **PATIENT) as camera:
        frames = take(camera, 3)
        first = reader_of()
        first.rlimit(psutil.RLIMIT_CORE, (0, 0))
        first.send_signal(how)
        wait_for(lambda: camera.restarts and camera.problem is None)
        frames += iter(lambda: camera.read(0), None)
        frames += take(camera, 3)
        assert not first.is_running()
    assert cause in caplog.text
    np.testing.assert_array_equal([frame.pixels for frame in frames], recording[: len(frames)])
    assert [frame.number for frame in frames] == list(range(len(frames)))


def test_a_file_that_crashes_the_decoder_is_passed_over(tmp_path, monkeypatch):
    poisoned = """
import os
from blast_agent.sources.capture import worker
from blast_agent.sources.formats import images
read = images.read_pgm
images.read_pgm = lambda path, options: os._exit(9) if path.name == "4.pgm" else read(path, options)
worker.main()
"""
    monkeypatch.setattr(supervisor, "WORKER", [sys.executable, "-c", poisoned])
    monkeypatch.setattr(supervisor, "BACK_OFF_S", (0.01, 0.01))
    with Capture(SourceSettings(uri=make(tmp_path, "pgm", FRAMES)), 200, **PATIENT) as camera:
        assert [frame.number for frame in take(camera, 11)] == [0, 1, 2, 3, *range(5, 12)]
    assert (camera.skipped, camera.dropped) == (1, 0)


def test_a_missing_source_is_retried_with_growing_pauses_until_it_appears(tmp_path, monkeypatch):
    camera = Capture(SourceSettings(uri=str(tmp_path / "late.npy")), 100)
    pauses, wait = [], camera._closing.wait
    monkeypatch.setattr(supervisor, "BACK_OFF_S", (0.01, 0.03))
    monkeypatch.setattr(camera._closing, "wait", lambda pause: pauses.append(pause) or wait(pause))
    with camera:
        wait_for(lambda: len(pauses) >= 3)
        assert "late.npy does not exist" in camera.problem
        np.save(tmp_path / "late.npy", FRAMES)
        take(camera, 1)
    assert pauses[:3] == [0.01, 0.02, 0.03]


def test_a_named_pipe_outlasts_silence_and_a_writer_that_dies_mid_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "STALL_S", 1.5)
    os.mkfifo(tmp_path / "pipe")
    settings = SourceSettings(uri=str(tmp_path / "pipe"), shape=(10, 14), dtype="uint16")
    with Capture(settings, 50, **PATIENT) as camera:
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            pipe.write(FRAMES.tobytes()[:400])
            frames = take(camera, 1)
            wait_for(lambda: camera.problem)
            assert camera.restarts == 0
            pipe.write(FRAMES.tobytes()[400:700])
        wait_for(lambda: camera.restarts)
        (tmp_path / "pipe").write_bytes(FRAMES[5].tobytes())
        frames += take(camera, 2)
    np.testing.assert_array_equal([frame.pixels for frame in frames], FRAMES[[0, 1, 5]])
    assert camera.skipped == 1


def test_the_reader_does_not_outlive_a_killed_agent(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    script = f"""
from blast_agent.sources import SourceSettings
from blast_agent.sources.capture import Capture, supervisor
camera = Capture(SourceSettings(uri="{tmp_path}/pipe#shape=2x2&dtype=uint8"), 1)
camera.start()
print(camera.read(60).number, flush=True)
camera.read(60)
"""
    with (
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as agent,
        (tmp_path / "pipe").open("wb", buffering=0) as pipe,
    ):
        pipe.write(b"1234")
        assert agent.stdout.readline() == b"0\n"
        reader = reader_of(psutil.Process(agent.pid))
        agent.kill()
        wait_for(lambda: not reader.is_running() or reader.status() == psutil.STATUS_ZOMBIE)


def test_a_pipe_that_is_made_after_the_start_or_made_anew_is_followed_like_any_other(tmp_path):
    pipe = tmp_path / "late"

    def send(frames):
        with pipe.open("wb") as writer:
            writer.write(frames.tobytes())
        np.testing.assert_array_equal([frame.pixels for frame in take(camera, len(frames))], frames)

    with Capture(SourceSettings(uri=f"{pipe}#shape=10x14&dtype=uint16"), 50, **PATIENT) as camera:
        wait_for(lambda: camera.problem)
        os.mkfifo(pipe)
        send(FRAMES[:4])
        wait_for(lambda: "stopped sending" in (camera.problem or "") or camera.ended)
        assert not camera.ended
        wait_for(lambda: holds(pipe))
        pipe.unlink()
        os.mkfifo(pipe)
        wait_for(lambda: holds(pipe))
        send(FRAMES[4:])


def holds(path):
    """Whether a capture process has this very file open."""
    with suppress(OSError):
        links = [link for child in psutil.Process().children() for link in Path(f"/proc/{child.pid}/fd").iterdir()]
        return any(link.samefile(path) for link in links)
