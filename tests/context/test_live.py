"""Live frames get the context of their capture, as a replay's get it from a log."""

import json
import random
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from blast_agent import InputError, open_source
from blast_agent.context import live
from blast_agent.context.live import LiveContext
from blast_agent.context.messages import Message, Translator
from blast_agent.context.settings import ContextSettings
from blast_agent.links.mqtt.inbound import read_context
from blast_agent.sources import Frame, SourceSettings
from blast_agent.sources.capture import Capture
from blast_agent.sources.recording import RecordingWriter

PIXELS = np.zeros((4, 4), np.uint8)


def machine(time_s):
    """A zigzag at 8 mm/s, with the laser off at each turn."""
    return {"x": 8 * abs(time_s % 2 - 1), "y": 0.0, "laser_on": 0.2 < time_s % 1 < 0.9, "layer": int(time_s)}


class Network:
    """A simulated clock, on which messages arrive while a frame waits."""

    def __init__(self, monkeypatch, messages):
        self.now, self.context, self._messages = 0.0, LiveContext(), sorted(messages, key=lambda each: -each.arrived)
        monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(threading.Event, "wait", lambda _, seconds: self.go_to(min(self.now + seconds, self._next)))

    @property
    def _next(self):
        return self._messages[-1].arrived if self._messages else np.inf

    def go_to(self, now):
        self.now = max(now, self.now + 1e-9)
        while self._next <= self.now:
            self.context.hear(self._messages.pop())

    def frames(self, backlog_s, slack_s=1):
        """The context of each of 50 frames a second, and how long after its capture it was ready."""
        for number in range(250):
            self.go_to(number / 50 + backlog_s)
            if backlog_s:
                self.context.without_frame()  # The loop may look round before a late frame is handed to it.
            yield self.context.align(Frame(number, 0, PIXELS), number / 50, slack_s).context, self.now - number / 50


def sent(rate, delays, timed=True):
    rng = random.Random(rate)
    for time_s in np.arange(0.003, 6, 1 / rate).tolist():
        delay = rng.uniform(*delays)
        yield Message(machine(time_s), time_s + delay, delay if timed else None)


@pytest.mark.parametrize(("rate", "backlog_s"), [(10, 0), (30, 0), (10, 1), (100, 1)])
def test_frames_get_what_a_replay_of_the_same_samples_gives(tmp_path, monkeypatch, rate, backlog_s):
    messages = list(sent(rate, (0.01, 0.02)))
    rows = [json.dumps({"time_s": each.arrived - each.age_s, **each.values}) for each in messages]
    (tmp_path / "log").write_text("\n".join(rows))
    np.save(tmp_path / "a.npy", [PIXELS] * 250)
    replayed = [frame.context for frame in open_source(tmp_path / "a.npy", fps=50, context="log")]

    contexts, lags = zip(*Network(monkeypatch, messages).frames(backlog_s), strict=True)

    assert list(contexts[15:]) == [pytest.approx(context) for context in replayed[15:]]
    assert [each.age_s for each in contexts[15:]] == pytest.approx([each.age_s for each in replayed[15:]])
    assert max(lags) <= max(backlog_s + 1e-6, 1 / rate + 0.021)


@pytest.mark.parametrize("timed", [True, False])
def test_at_100_hz_a_frame_hardly_waits_and_the_position_is_no_staircase(monkeypatch, timed):
    contexts, lags = zip(*Network(monkeypatch, sent(100, (0.0005, 0.0015), timed)).frames(0), strict=True)
    errors = [abs(contexts[number]["x"] - machine(number / 50)["x"]) for number in range(15, 250)]
    assert max(lags) < 0.005
    assert np.quantile(errors, 0.9) < 0.015 and max(errors) < 0.15  # One step is 0.08, and it turns at once.


@pytest.mark.parametrize(("rate", "slack_s"), [(10, 0.02), (4, 1)])
def test_a_slow_position_that_cannot_be_waited_for_is_extrapolated(monkeypatch, rate, slack_s):
    contexts, lags = zip(*Network(monkeypatch, sent(rate, (0.001, 0.002))).frames(0, slack_s), strict=True)
    assert max(lags) < 0.021
    assert np.diff([context["x"] for context in contexts[170:200]]) == pytest.approx(0.16)


def test_frames_stop_waiting_for_a_machine_that_has_fallen_silent(monkeypatch):
    network = Network(monkeypatch, [each for each in sent(10, (0.01, 0.02)) if each.arrived < 2])
    network.context.configure(1.0, 0.0)
    contexts, lags = zip(*network.frames(0), strict=True)
    assert max(lags) <= live.LONGEST_WAIT_S and max(lags[125:]) < 0.04 and max(lags[150:]) < 1e-6
    assert contexts[-1] == {"layer": 1}


def test_the_machine_s_word_lies_over_a_recording_s_and_that_over_the_last_run_s():
    context = LiveContext()
    context.remember({"recipe": "old", "build": "old", "layer": None})
    context.hear(Message({"build": None, "layer": 2}, time.monotonic() - 2))
    assert context.without_frame() == {"recipe": "old", "layer": 2}
    assert context.align(Frame(0, 0, PIXELS, {"x": 1, "layer": 1}), time.monotonic()).context == {"x": 1, "layer": 2}


def test_a_message_is_read_in_the_machine_s_names_units_and_time():
    settings = ContextSettings(columns={"x": "Pos X", "time": "ts"}, units={"position": "inch"}, timezone="UTC")
    for stated in ("2025-06-15T15:06:40", "2025-06-15T17:06:40+02:00", 1_750_000_000, "1750000000000"):
        payload = json.dumps({"POS_X": "2", "x": 9, "ts": stated, "power": "high"}).encode()
        message, faults = read_context(payload, Translator(settings), retained=False)
        assert message.values == {"x": 50.8, "power": None} and "power must be a number" in faults[0]
        assert time.time() - message.age_s == pytest.approx(1_750_000_000, abs=30)
    assert read_context(b'{"x": 1, "recipe": "a", "time": 5}', Translator(), retained=True)[0][:3:2] == (
        {"recipe": "a"},
        None,
    )


@pytest.mark.parametrize(
    ("name", "payload", "value"),
    [
        ("power", b"480.5", 480.5),
        ("laser_on", b"TRUE", True),
        ("recipe", b"007", "007"),
        ("recipe", b"7.0", "7"),
        ("recipe", b'"wall 2"', "wall 2"),
        ("build", b"null", None),
        ("layer", b'{"Value": 3, "quality": 192}', 3),
    ],
)
def test_a_plain_value_on_a_topic_of_its_own(name, payload, value):
    message, faults = read_context(payload, Translator(), name, retained=False)
    assert (message.values, faults) == ({name: value}, [])
    with pytest.raises(InputError, match="none of the keys"):
        read_context(payload, Translator(), "colour", retained=False)


@pytest.mark.parametrize("compress", [False, True])
def test_signals_cost_a_recording_40_bytes_a_frame_and_come_back_through_the_capture_process(tmp_path, compress):
    pictures = np.random.default_rng(0).normal(1000, 4, (100, 32, 32)).astype(np.uint16)
    contexts = [machine(number / 50) | {"build": "B"} if number < 90 else {} for number in range(100)]
    for name, kept in (("with", contexts), ("without", [{}] * 100)):
        with RecordingWriter(tmp_path / name, compress=compress) as writer:
            for number, pixels in enumerate(pictures):
                writer.write(Frame(number, number / 1000, pixels, kept[number]))
    with_signals, without = ((tmp_path / name).stat().st_size for name in ("with", "without"))
    assert with_signals - without < 90 * 40 + 800 and (without < pictures.nbytes / 2) == compress
    frames = []
    with Capture(SourceSettings(uri=str(tmp_path / "with")), 50, max_lag_s=600) as camera:
        while not camera.ended:
            frames += filter(None, [camera.read(1)])
    assert [frame.context for frame in frames] == contexts
    np.testing.assert_array_equal([frame.pixels for frame in frames], pictures, strict=True)
