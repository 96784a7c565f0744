"""What every source promises, whatever it reads."""

import os
import threading
from contextlib import suppress
from itertools import islice

import numpy as np
import psutil
import pytest

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions, open_source
from tests.sources.devices import MjpegServer, simulated_genicam
from tests.sources.samples import RECORDINGS, folder_of, make, png, pool

FRAMES = pool()


@pytest.fixture(scope="module", params=RECORDINGS)
def recording(request, tmp_path_factory):
    uri = make(tmp_path_factory.mktemp("recording"), request.param, FRAMES)
    return uri, RECORDINGS[request.param][1](FRAMES)


def keeps_the_contract(frames):
    assert np.all(np.diff([frame.number for frame in frames]) > 0)
    assert np.all(np.diff([frame.time_s for frame in frames]) >= 0)
    for frame, following in zip(frames, [*frames[1:], frames[0]], strict=True):
        assert (type(frame.number), type(frame.time_s)) == (int, float)
        assert frame.pixels.ndim == 2 or frame.pixels.shape[2] == 3
        assert frame.pixels.dtype.isnative and frame.pixels.flags.c_contiguous and frame.pixels.flags.writeable
        assert not np.shares_memory(frame.pixels, following.pixels)


def test_every_value_comes_back_each_time(recording):
    uri, expected = recording
    with open_source(uri) as source:
        for _ in range(2):
            frames = list(source)
            keeps_the_contract(frames)
            pixels = np.stack([frame.pixels for frame in frames])
            if source.unit == "°C":
                np.testing.assert_allclose(pixels, expected, atol=1e-3)
            else:
                np.testing.assert_array_equal(pixels, expected, strict=True)
            assert [frame.number for frame in frames] == list(range(12))
            assert [frame.time_s for frame in frames] == pytest.approx(np.arange(12) / (source.fps or 1))
        assert source.length in (12, None)
        assert source.fps in (50, None)
        assert (source.skipped, source.dropped, source.live) == (0, 0, False)


@pytest.mark.parametrize(("start", "stop"), [(0, 1), (3, 8), (7, None), (11, 99)])
def test_a_range_and_a_rate_can_be_given(recording, start, stop):
    uri, expected = recording
    with open_source(uri, SourceOptions(frames=(start, stop), fps=8)) as source:
        frames = list(source)
    numbers = list(range(12))[start:stop]
    assert [(frame.number, frame.time_s) for frame in frames] == [(n, n / 8) for n in numbers]
    np.testing.assert_allclose([frame.pixels for frame in frames], expected[start:stop], atol=1e-3)
    assert source.fps == 8
    assert source.length in (len(numbers), None)


def test_a_range_past_the_end_is_refused(recording):
    with pytest.raises(InputError, match="count from 0"):
        list(open_source(recording[0], SourceOptions(frames=(12, None))))


@pytest.mark.parametrize(("where", "kept"), [("bottom", np.s_[:-2]), ("top", np.s_[2:])])
def test_telemetry_rows_are_cut_off(recording, where, kept):
    uri, expected = recording
    with open_source(uri, SourceOptions(telemetry_rows=2, telemetry_at=where)) as source:
        np.testing.assert_allclose(next(iter(source)).pixels, expected[0][kept], atol=1e-3)


def test_closing_midway_leaves_no_file_open(recording):
    with open_source(recording[0]) as source:
        frames = iter(source)
        next(frames)
    folder = os.path.dirname(recording[0])  # noqa: PTH120
    assert not [file for file in psutil.Process().open_files() if file.path.startswith(folder)]


@pytest.fixture(params=["pipe", "watched", "http", "genicam"])
def live(request, tmp_path):
    """An open live source, and the frames that it must give, where those are known."""
    if request.param == "pipe":
        os.mkfifo(tmp_path / "pipe")

        def send():
            with suppress(BrokenPipeError):
                (tmp_path / "pipe").write_bytes(FRAMES.tobytes())

        threading.Thread(target=send, daemon=True).start()
        yield open_source(f"{tmp_path}/pipe#shape=10x14&dtype=uint16&frames=2:"), FRAMES
    elif request.param == "watched":
        source = open_source(f"{tmp_path}#watch=true&frames=2:")
        folder_of(png, "../{}.png")(tmp_path / "unused", FRAMES)
        yield source, FRAMES
    elif request.param == "http":
        with MjpegServer() as server:
            yield open_source(f"{server.url}#frames=2:"), None
    else:
        yield open_source(f"genicam:1#producer={simulated_genicam()}&frames=2:"), None


def test_live_sources_keep_the_same_contract(live):
    source, expected = live
    with source:
        frames = list(islice(source, 4))
    keeps_the_contract(frames)
    assert source.live and source.length is None
    assert frames[0].number >= 2
    if expected is not None:
        np.testing.assert_array_equal([frame.pixels for frame in frames], expected[2:6], strict=True)
