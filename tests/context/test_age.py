"""The age of a log's context survives every way to the monitor."""

import time

import numpy as np
import pytest

from blast_agent import open_source
from blast_agent.context.live import LiveContext
from blast_agent.context.messages import Message
from blast_agent.learning.recordings import Recording
from blast_agent.sources.capture.supervisor import Capture
from blast_agent.sources.options import SourceOptions, SourceSettings
from blast_agent.sources.recording import RecordingWriter
from blast_training.simulate.log import contexts

ROWS = [0, 1, 2, 6, 7]
AGES = pytest.approx([0, 0, 0, 0.1, 0.2, 0.3, 0, 0], abs=1e-6)


@pytest.fixture
def address(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).integers(0, 255, (8, 8, 8), np.uint8))
    (tmp_path / "log.csv").write_text("time_s,power\n" + "".join(f"{row / 10},400\n" for row in ROWS))
    return f"{tmp_path}/a.npy#fps=10&context={tmp_path}/log.csv"


def test_a_recording_of_a_log_with_a_hole_keeps_its_ages(address, tmp_path):
    with open_source(address) as source, RecordingWriter(tmp_path / "b.blast", fps=10) as writer:
        for frame in source:
            writer.write(frame)
    for each in (address, str(tmp_path / "b.blast")):
        told = [shot.context for shot in Recording.open(each, SourceOptions(), 10).play()]
        assert told == [{"power": 400}] * 8
        assert [context.age_s for context in told] == AGES


def test_the_live_service_keeps_them_beneath_a_link_that_gives_only_labels(address):
    live, told = LiveContext(), []
    live.hear(Message({"build": "B"}, time.monotonic()))
    with Capture(SourceSettings(uri=address), 10, max_lag_s=60) as capture:
        while not capture.ended:
            if frame := capture.read(1):
                told.append(live.align(frame, capture.captured).context)
    assert told == [{"power": 400, "build": "B"}] * 8
    assert [context.age_s for context in told] == AGES


def test_a_simulated_log_has_them():
    log = {"time_s": np.array(ROWS) / 10} | dict.fromkeys(("laser_on", "layer", "x", "power"), np.ones(5))
    assert [context.age_s for context in contexts(log, range(8), 10)] == AGES
