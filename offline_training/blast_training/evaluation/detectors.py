"""The interface through which bundles and baselines are evaluated, and its implementation for a bundle."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from blast_agent import Monitor, Reading
from blast_agent.bundle import Bundle
from blast_agent.events import Deviation, Event, Onset, State
from blast_agent.learning.recordings import Shot
from blast_training.settings import TrainSettings

THUMBNAIL = 256
"""The longest side, in pixels, of the frame that is kept with an alarm."""


@dataclass(frozen=True)
class Method:
    """One column of the comparison: a bundle or a baseline."""

    name: str
    model: str
    """A bundle's model, or "baseline"."""
    threshold: float
    step_s: float
    """The time from one score to the next."""
    target_hours: float | None
    """The watched hours per false alarm that it was calibrated for."""
    bundle_id: str | None = None


class Snapshot(NamedTuple):
    """The frame, reduced in size, and the change map at the moment when a bundle raised an alarm."""

    picture: np.ndarray
    frame_shape: tuple[int, int]
    change_map: np.ndarray
    roi: list[int]


class Alarm(NamedTuple):
    """A process alarm as it was raised. A baseline gives only `frame` and `time_s`."""

    frame: int
    time_s: float
    change_frame: int | None = None
    """The detector's estimate of the frame at which the change began."""
    probability: float | None = None
    region: list[int] | None = None
    cause: str | None = None
    snapshot: Snapshot | None = None
    deviation: Deviation | None = None
    onset: Onset | None = None


class Belief(NamedTuple):
    """A bundle's run-length posterior after one frame. The fields are those of `Reading`."""

    run_lengths: np.ndarray
    posterior: np.ndarray
    map_run_length: int
    p_change: float


class FrameResult(NamedTuple):
    """One method's output for one frame."""

    frame: int
    time_s: float
    state: State
    score: float | None
    """None if the frame was not scored, as when the laser was off or the picture frozen."""
    sustained: float
    """The score with the on-delay applied: the highest threshold at which the method would alarm at this frame."""
    alarm: Alarm | None = None
    belief: Belief | None = None
    indication: bool = False
    usable: bool = True
    """False for a frame that repeats an earlier one or holds absurd values."""
    cause: str | None = None
    """Why the state is `blind`."""


Run = Callable[[Sequence[Shot]], Sequence[Iterable[FrameResult]]]
"""Takes the next frames of one recording. Returns their results, for each of the detector's methods in turn."""


class Detector(Protocol):
    """One or more methods that run together. `start` begins a recording afresh."""

    methods: list[Method]

    def start(self) -> Run: ...


def trained_with(bundle: Bundle, key: str) -> Any:
    """The value that the setting `key` had in `fit`. A bundle stores only those that differ from the default."""
    return bundle.manifest.provenance.get("settings", {}).get(key, TrainSettings.model_fields[key].default)


class BundleDetector:
    """A bundle, run by the agent's own `Monitor`."""

    def __init__(self, name: str, bundle: Bundle) -> None:
        self._bundle = bundle
        monitor, model = Monitor(bundle), bundle.manifest.model
        threshold = monitor.update(np.zeros(monitor.frame_shape, np.float32)).threshold
        calibrated = model == "calibrated"
        hours = trained_with(bundle, "hours_per_false_alarm") if calibrated else None
        self._on_delay_frames = round(trained_with(bundle, "on_delay_s") * monitor.fps) if calibrated else 0
        self.methods = [Method(name, model, threshold, 1 / monitor.fps, hours, bundle.id)]

    def start(self) -> Run:
        return MonitorRun(Monitor(self._bundle), self._on_delay_frames)


class MonitorRun:
    """A `Run` of one monitor."""

    def __init__(self, monitor: Monitor, on_delay_frames: int) -> None:
        self._monitor, self._on_delay_frames = monitor, on_delay_frames
        self._scores = deque([-math.inf], maxlen=on_delay_frames + 1)
        """The scores of the latest watched frames, as far back as the on-delay."""

    def __call__(self, shots: Sequence[Shot]) -> list[Iterator[FrameResult]]:
        return [self._results(shots)]

    def _results(self, shots: Sequence[Shot]) -> Iterator[FrameResult]:
        for shot, reading in zip(shots, self._monitor.update_many(shots), strict=True):
            score, sustained, alarm = None, -math.inf, None
            if reading.watched:
                self._scores.append(score := reading.score)
                sustained = score if reading.map_run_length >= self._on_delay_frames else min(self._scores)
            for event in reading.events:
                if event["event"] == "raised" and event["kind"] == "process":
                    sustained, alarm = reading.score, self._alarm(shot, reading, event)
            belief = Belief(reading.run_lengths, reading.posterior, reading.map_run_length, reading.p_change)
            yield FrameResult(
                reading.frame,
                reading.time_s,
                reading.state,
                score,
                sustained,
                alarm,
                belief,
                reading.indication,
                reading.usable,
                reading.cause,
            )

    def _alarm(self, shot: Shot, reading: Reading, event: Event) -> Alarm:
        monitor = self._monitor
        every = -(-max(monitor.frame_shape) // THUMBNAIL)
        snapshot = Snapshot(
            shot.pixels[::every, ::every].copy(), monitor.frame_shape, monitor.change_map(), monitor.roi
        )
        details = event["change_frame"], event["probability"], event["region"], event["cause"]
        return Alarm(reading.frame, reading.time_s, *details, snapshot, event["deviation"], event["onset"])
