"""Frame rates and times: the frames' own times win, and a rate that nobody stated is none."""

import json
import struct
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from blast_agent.sources import clocks, open_source
from tests.sources.samples import fff, pool, video
from tests.support.needs import program

FRAMES = pool(30, (16, 16))
GREY = (FRAMES >> 8).astype(np.uint8)
PAUSED = np.arange(30) / 40 + 5 * (np.arange(30) >= 20)


def clock(uri):
    with open_source(uri) as source:
        return source.fps, [frame.time_s for frame in source]


def encode(path, *arguments):
    made = [program("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", "testsrc=s=64x48:r=100:d=0.3", *arguments, path]
    subprocess.run(made, check=True)
    return path


@pytest.mark.parametrize("name", ["a.mkv", "a.avi", "a.mov"])
def test_a_header_that_states_the_tick_of_the_clock(tmp_path, name, caplog):
    video(
        tmp_path / name,
        GREY,
        "png" if name == "a.mov" else "ffv1",
        "gray",
        fps=1000,
        times=(PAUSED * 1000).round().astype(int).tolist(),
    )
    fps, times = clock(tmp_path / name)
    assert fps == pytest.approx(40) and times == pytest.approx(PAUSED) and "cut short" not in caplog.text


def test_lost_frames_do_not_lower_the_rate_and_are_no_damage(tmp_path, caplog):
    video(tmp_path / "a.avi", FRAMES, times=[n for n in range(40) if n % 4 != 2])
    assert clock(tmp_path / "a.avi")[0] == 50 and not caplog.text


@pytest.mark.parametrize(
    ("name", "arguments", "fps"),
    [
        ("a.h264", [], 100),
        ("a.hevc", ["-x265-params", "log-level=0:vui-timing-info=0"], None),
        ("a.mjpeg", [], None),
        ("a.gif", [], 100),
        ("a.ts", ["-c:v", "libx264"], 100),
        ("a.avi", ["-c:v", "libx264", "-x264-params", "bframes=3:b-adapt=0"], 100),
        ("a.flv", [], 100),
    ],
)
def test_video_is_known_by_its_content_and_has_only_the_rate_that_it_states(tmp_path, name, arguments, fps, caplog):
    found, times = clock(encode(tmp_path / name, *arguments).rename(tmp_path / "take"))
    assert found == fps and times == pytest.approx(np.arange(30) / (fps or 1)) and not caplog.text


def test_a_trimmed_mp4_is_not_called_cut_short(tmp_path, caplog):
    whole = encode(tmp_path / "a.mp4")
    subprocess.run([program("ffmpeg"), "-v", "error", "-ss", "0.1", "-i", whole, "-c", "copy", tmp_path / "b.mp4"])
    assert len(clock(tmp_path / "b.mp4")[1]) == 20 and not caplog.text


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_an_animation_without_delays_has_no_rate(tmp_path, name):
    first, *rest = map(Image.fromarray, GREY)
    first.save(tmp_path / name, save_all=True, append_images=rest)
    assert clock(tmp_path / name)[0] is None


@pytest.mark.parametrize("wrong", [-1000, 1e6, None])
def test_one_bad_time_in_a_flir_file(tmp_path, wrong):
    parts = [bytearray(fff(pixels, time_s=time_s)) for pixels, time_s in zip(FRAMES, PAUSED, strict=True)]
    struct.pack_into("<I", parts[7], 128 + 0x384, int(1.7e9 + wrong) if wrong else 0)
    (tmp_path / "a.seq").write_bytes(b"".join(parts))
    fps, times = clock(tmp_path / "a.seq")
    assert fps == pytest.approx(40) and times == pytest.approx(PAUSED, abs=1e-3)


def test_a_clock_that_is_set_back_keeps_its_later_pauses(tmp_path):
    np.savez(tmp_path / "a.npz", frames=FRAMES, time_s=PAUSED - 3600 * (np.arange(30) >= 10))
    assert clock(tmp_path / "a.npz") == (pytest.approx(40), pytest.approx(PAUSED))


@pytest.mark.parametrize(
    "times", [np.arange(60).reshape(-1, 3)[:, ::-1].ravel() / 40, np.arange(60) / 40 + np.arange(60) // 5]
)
def test_the_rate_of_reordered_frames_and_of_short_tracks(times):
    assert clocks.rate_of(times) == pytest.approx(40)


@pytest.mark.parametrize(
    "beside",
    [
        {"time_s": PAUSED, "fps": 1000},
        {"timestamps_ms": (PAUSED * 1000).round().astype(int)},
        {"timestamp": (1_700_000_000 * 10**9 + (PAUSED * 1e9).astype(int))},
        {"t": PAUSED},
        {"t": PAUSED * 1000, "frame_rate": 30},
    ],
)
@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.mat"])
def test_times_beside_an_array(tmp_path, name, beside):
    content = {"ir": FRAMES, **beside}
    if name == "a.h5":
        with h5py.File(tmp_path / name, "w") as file:
            file.update(content)
    else:
        np.savez(tmp_path / name, **content) if name == "a.npz" else scipy.io.savemat(tmp_path / name, content)
    fps, times = clock(f"{tmp_path / name}#frame_axis=first")
    assert fps == pytest.approx(40, rel=1e-4) and times == pytest.approx(PAUSED, abs=1e-5)


def test_times_in_no_known_unit_give_no_rate(tmp_path):
    np.savez(tmp_path / "a.npz", frames=FRAMES, time=np.arange(30) * 25)
    assert clock(tmp_path / "a.npz")[0] is None


@pytest.mark.parametrize(
    "how",
    [
        {"imagej": True, "metadata": {"axes": "TYX", "finterval": 25_000, "tunit": "us", "fps": 7}},
        {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 25, "TimeIncrementUnit": "ms"}},
        {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 1, "Plane": {"DeltaT": PAUSED.tolist()}}},
        {"metadata": {"fps": 40}},
    ],
)
def test_the_rate_of_a_tiff(tmp_path, how):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **how)
    assert clock(tmp_path / "a.tif")[0] == pytest.approx(40)


def test_micro_manager_times_each_page(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for pixels, time_s in zip(FRAMES, PAUSED, strict=True):
            noted = json.dumps({"ElapsedTime-ms": 90 + 1000 * time_s})
            tiff.write(pixels, metadata=None, extratags=[(51123, "s", 0, noted)])
    assert clock(tmp_path / "a.tif") == (pytest.approx(40), pytest.approx(PAUSED))


def live_times(monkeypatch, fps, arrivals, stamps=None):
    live = clocks.LiveClock("camera", fps)
    times = []
    for number, arrival in enumerate(arrivals):
        monkeypatch.setattr(clocks, "time", type("Time", (), {"monotonic": lambda now=arrival: now}))
        times.append(live.time_of(number, None if stamps is None else stamps[number]))
    return np.array(times)


def test_a_live_clock_survives_a_wrap_and_names_another_rate(monkeypatch, caplog):
    true = np.arange(300) / 25
    np.testing.assert_allclose(live_times(monkeypatch, 50, true + 9, (true + 97) % 100), true, atol=1e-9)
    assert "sends 25 frames/s, not 50" in caplog.text


def test_a_pipe_follows_fps_but_not_through_a_silence_or_at_half_the_rate(monkeypatch):
    steady = np.arange(300) / 50
    jitter = np.random.default_rng(0).uniform(0, 0.019, 300)
    np.testing.assert_allclose(live_times(monkeypatch, 50, steady + jitter), steady)
    assert live_times(monkeypatch, 50, steady + 10 * (steady > 3))[-1] == pytest.approx(15.98, abs=0.51)
    np.testing.assert_allclose(np.diff(live_times(monkeypatch, 50, 2 * steady))[30:], 0.04)
