"""The answers that are known for the real recordings."""

import csv
import json

import numpy as np
import pytest

from blast_agent.errors import InputError
from blast_agent.sources import open_source
from tests.sources.samples import read
from tests.support.commands import run


@pytest.mark.parametrize(
    ("name", "shape", "fps"), [("video.avi", (374, 360, 640, 3), 30), ("demo.avi", (51, 48, 48, 3), 15)]
)
def test_road(data, name, shape, fps):
    with open_source(data / "road" / name) as source:
        shapes = [frame.pixels.shape for frame in source]
    assert (shapes, source.fps) == ([shape[1:]] * shape[0], fps)


def test_welds(data):
    with (data / "welds" / "labels.csv").open() as file:
        runs = list(csv.DictReader(file))
    assert len(runs) == 11
    for weld in runs:
        path = data / "welds" / f"{weld['run']}.npz"
        frames = read(path)
        assert frames.shape == (int(weld["frames"]), 30, 30)
        np.testing.assert_array_equal(frames, np.load(path)["frames"], strict=True)


def test_probe_on_the_track(data):
    report = json.loads(run("blast-agent", "probe", data / "lded-track" / "tiff", "--json").stdout)
    expected = {"frames": 89, "height": 288, "width": 382, "min": 500, "max": 1800, "unit": "°C"}
    assert report.items() >= expected.items()
    assert report["mean"] == pytest.approx(695.92, abs=0.005)
    assert report["saturated_in_pool"] == pytest.approx(0.5, abs=0.05)


def test_the_track_s_exports_equal_its_tiffs_in_natural_order(data):
    track = data / "lded-track"
    np.testing.assert_allclose(read(track / "csv"), read(f"{track}/tiff#frames=8:11"), atol=0.05)


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [  # The first frame's least, greatest and mean values by flirpy 0.6.2 and, for the JPEG, flyr 5.1.0.
        ("test.seq", (7, 512, 640), (9.556, 12.581, 11.487)),
        ("frame_000000_le.fff", (1, 240, 320), (22.942, 29.497, 23.576)),
        ("ax8.jpg", (1, 60, 80), (24.360, 25.469, 25.031)),
        ("example_radiometric.tiff", (1, 512, 640), (6743, 7077, 6983.252)),
    ],
)
def test_flir(data, name, shape, first):
    frames = read(data / "flir" / name)
    assert frames.shape == shape
    assert (frames[0].min(), frames[0].max(), frames[0].mean(dtype=float)) == pytest.approx(first, abs=0.005)


def test_exports(data):
    paths = [path for path in (data / "exports").iterdir() if path.suffix != ".npy"]
    assert len(paths) == 10
    for path in paths:
        np.testing.assert_array_equal(read(path), [np.load(data / "exports" / "expected.npy")], path.name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("road", "different recordings"),
        ("flir", "different recordings"),
        ("lded-track", "csv, tiff"),
        ("welds/labels.csv", "not a frame"),
    ],
)
def test_what_is_no_recording_is_refused(data, name, cause):
    with pytest.raises(InputError, match=cause):
        read(data / name)
