"""Bundles and baselines behind one interface: shots in, and a tick for each shot and method out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from blast_agent import Monitor
from blast_agent.bundle import Bundle
from blast_agent.detection.intake import Sight
from blast_agent.events import State
from blast_training.baselines import BASELINES
from blast_training.baselines.calibration import Baseline, calibrate, in_blocks
from blast_training.baselines.steps import intake_of, reference_steps, spatter_filter, spatter_steps
from blast_training.recordings import Recording, Shot
from blast_training.settings import TrainSettings

THUMBNAIL = 256


@dataclass(frozen=True)
class Method:
    name: str
    model: str
    """A bundle's model, or "baseline"."""
    threshold: float
    step_s: float
    target_hours: float | None
    """The watched hours per false alarm that it was calibrated for."""
    bundle_id: str | None = None


class Scene(NamedTuple):
    """What a bundle saw when it raised an alarm."""

    picture: np.ndarray
    frame_shape: tuple[int, int]
    change_map: np.ndarray
    roi: list[int]


class Alarm(NamedTuple):
    frame: int
    time_s: float
    change_frame: int | None = None
    probability: float | None = None
    region: list[int] | None = None
    cause: str | None = None
    scene: Scene | None = None


class Belief(NamedTuple):
    run_lengths: np.ndarray
    posterior: np.ndarray
    map_run_length: int
    p_change: float


class Tick(NamedTuple):
    frame: int
    time_s: float
    state: State
    score: float | None
    """None if the frame was no evidence."""
    held: float
    """The highest threshold at which the method would alarm now, given its on-delay."""
    alarm: Alarm | None = None
    belief: Belief | None = None


Watch = Callable[[Sequence[Shot]], Sequence[Iterable[Tick]]]
"""Takes the next shots of one recording, and gives the ticks of each method."""


class Entrant(Protocol):
    methods: list[Method]

    def start(self) -> Watch: ...


def _target_hours(bundle: Bundle) -> float:
    """A bundle records only the settings that were changed."""
    key = "hours_per_false_alarm"
    return bundle.manifest.provenance.get("settings", {}).get(key, TrainSettings.model_fields[key].default)


def _step_s(bundle: Bundle) -> float:
    return bundle.manifest.sampling.stride / bundle.manifest.fps


class BundleEntrant:
    """A bundle, run by the agent's own `Monitor`."""

    def __init__(self, name: str, bundle: Bundle) -> None:
        self._bundle = bundle
        model, threshold = bundle.manifest.model, bundle.manifest.alarm.threshold
        hours = _target_hours(bundle) if model == "calibrated" else None
        self.methods = [Method(name, model, threshold, _step_s(bundle), hours, bundle.id)]

    def start(self) -> Watch:
        monitor, manifest = Monitor(self._bundle), self._bundle.manifest
        hold, stride = max(manifest.alarm.hold_steps, 1), manifest.sampling.stride
        recent = [-math.inf] * hold
        figures: tuple[float, dict[str, float]] = (0.0, {})

        def ticks(shots: Sequence[Shot]) -> Iterator[Tick]:
            nonlocal figures
            for shot, reading in zip(shots, monitor.update_many(shots), strict=True):
                score, held, alarm = None, -math.inf, None
                if figures != (figures := (reading.score, reading.measures)):
                    score = reading.score
                    recent[:] = *recent[1:], score
                    held = score if reading.map_run_length >= (hold - 1) * stride else min(recent)
                for event in reading.events:
                    if event["event"] == "raised" and event["kind"] == "process":
                        held = reading.score  # The monitor knows best when a change has lasted.
                        every = -(-max(monitor.frame_shape) // THUMBNAIL)
                        picture = shot.pixels[::every, ::every].copy()
                        alarm = Alarm(
                            reading.frame,
                            reading.time_s,
                            event["change_frame"],
                            event["probability"],
                            event["region"],
                            event["cause"],
                            Scene(picture, monitor.frame_shape, monitor.change_map(), monitor.roi),
                        )
                belief = Belief(reading.run_lengths, reading.posterior, reading.map_run_length, reading.p_change)
                yield Tick(reading.frame, reading.time_s, reading.state, score, held, alarm, belief)

        return lambda shots: [ticks(shots)]


class BaselineEntrant:
    """Baselines that share one bundle's intake and its false-alarm target."""

    def __init__(
        self, bundle: Bundle, references: Sequence[Recording], names: Iterable[str] = tuple(BASELINES)
    ) -> None:
        self._bundle = bundle
        builds, step_s = reference_steps(bundle, references), _step_s(bundle)
        self._spatter = partial(spatter_filter, spatter_steps(builds, step_s), bundle.arrays["typical"])
        builds = [in_blocks(self._spatter(), build) for build in builds]
        grid, hours = bundle.manifest.preparation.grid, _target_hours(bundle)
        self._baselines = {name: calibrate(BASELINES[name], builds, grid, step_s, hours) for name in names}
        self.methods = [
            Method(name, "baseline", each.threshold, step_s, hours) for name, each in self._baselines.items()
        ]

    def start(self) -> Watch:
        intake, cells = intake_of(self._bundle), self._bundle.arrays["mu0"].size
        clear_steps = max(math.ceil(self._bundle.manifest.alarm.clear_s / _step_s(self._bundle)), 5)
        runs = [_BaselineRun(each, clear_steps) for each in self._baselines.values()]
        remove_spatter = self._spatter()

        def watch(shots: Sequence[Shot]) -> list[Iterator[Tick]]:
            seen, steps = [], []
            for shot in shots:
                taken = intake.take(*shot)
                seen.append((shot, taken.sight, taken.step is not None))
                if taken.step is not None:
                    steps.append(taken.step[:cells].astype(np.float32))
            block = remove_spatter(np.array(steps)) if steps else np.empty((0, cells))
            return [run.ticks(seen, block) for run in runs]

        return watch


class _BaselineRun:
    """Raises at once, with no on-delay. Clears when the score has stayed half-way back to its usual level."""

    def __init__(self, baseline: Baseline, clear_steps: int) -> None:
        self._score = baseline.start()
        self._threshold, self._calm = baseline.threshold, (baseline.threshold + baseline.usual) / 2
        self._clear_steps = clear_steps
        self._until_clear = 0
        self._idle = False

    def ticks(self, seen: list[tuple[Shot, Sight, bool]], steps: np.ndarray) -> Iterator[Tick]:
        scores = iter(self._score(steps).tolist() if len(steps) else [])
        for shot, sight, stepped in seen:
            score, alarm = next(scores) if stepped else None, None
            if score is not None and self._until_clear:
                self._until_clear = self._clear_steps if score > self._calm else self._until_clear - 1
            elif score is not None and score > self._threshold:
                self._until_clear, alarm = self._clear_steps, Alarm(shot.number, shot.time_s)
            if sight is not Sight.REPEATED and sight is not Sight.UNUSABLE:
                self._idle = sight is Sight.IDLE
            state: State = "alarm" if self._until_clear else "idle" if self._idle else "watching"
            yield Tick(shot.number, shot.time_s, state, score, -math.inf if score is None else score, alarm)
