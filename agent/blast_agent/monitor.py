"""The detector as one object: frames in, readings and events out."""

import math
import os
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from blast_agent import events
from blast_agent.bundle import Bundle, read_bundle
from blast_agent.detection import measures
from blast_agent.detection.calibrated import CalibratedModel
from blast_agent.detection.explain import explain
from blast_agent.detection.hazard import Hazard, hazard_table
from blast_agent.detection.intake import Intake, Sight, Taken
from blast_agent.detection.paper import PaperModel
from blast_agent.detection.policy import AlarmPolicy, BlindPolicy
from blast_agent.detection.prepare import Preparer
from blast_agent.detection.projection import numpy_projection
from blast_agent.detection.verdict import Model, Verdict
from blast_agent.errors import InputError
from blast_agent.events import Event, State

_BATCH_FRAMES, _BATCH_CELLS = 128, 1 << 20
_BLIND_CAUSES = {
    Sight.REPEATED: "the picture is frozen: the camera repeats one frame",
    Sight.UNUSABLE: "frames are unusable: they hold NaN, infinite or absurd values",
}


@dataclass(slots=True)
class Reading:
    """What the monitor holds after one frame. A frame that is no evidence leaves the figures as they were."""

    frame: int
    time_s: float
    state: State
    events: list[Event]
    run_lengths: np.ndarray
    """Watched frames since the last change. The last entry means "this many or more"."""
    posterior: np.ndarray
    """The probability of each of `run_lengths`."""
    map_run_length: int
    p_change: float
    score: float
    threshold: float
    measures: dict[str, float]
    usable: bool
    """False for a frame that repeats the one before or holds absurd values. If that lasts, `state` is `blind`."""


class Monitor:
    """Watches one stream of frames with one bundle. Make one with `Monitor.load`."""

    def __init__(self, bundle: Bundle, hazard: Hazard | None = None) -> None:
        if "P" in bundle.arrays:  # Laid out once, for the projection and the model to share.
            bundle = replace(bundle, arrays={**bundle.arrays, "P": np.asfortranarray(bundle.arrays["P"])})
        self._bundle = bundle
        manifest, stored = bundle.manifest, bundle.arrays["hazard"]
        self.bundle_id = bundle.id
        self.frame_shape = manifest.frame_shape
        self.fps = manifest.fps
        self.roi = list(manifest.preparation.roi)
        self.unit = manifest.unit
        self._hazard = stored if hazard is None else hazard_table(hazard, len(stored))
        self._mu0 = bundle.arrays["mu0"]
        self._centred = np.zeros((1, self._mu0.size), self._mu0.dtype)
        self._project = bundle.projection or numpy_projection(bundle.arrays)
        self._measurer = measures.Measurer(manifest.preparation, manifest.scene)
        self._next_number = 0
        self._start()

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, hazard: Hazard | None = None, threads: int = 1) -> Self:
        """Open an `.npz` or `.onnx` bundle.

        `hazard` replaces the bundle's prior chance of a change at each step: a constant or, for the paper's
        models, h(1), h(2), ... as a list or a function. `threads` limits BLAS for the whole process.
        """
        threadpool_limits(threads, user_api="blas")
        return cls(read_bundle(path, threads), hazard)

    def _start(self) -> None:
        manifest, arrays = self._bundle.manifest, self._bundle.arrays
        preparer = Preparer(manifest.preparation, arrays.get("mask"), self._mu0.dtype)
        self._intake = Intake(
            preparer, self.fps, manifest.gate, manifest.sampling, arrays["typical"], arrays["jitter_weight"]
        )
        self._model: Model
        if manifest.model == "calibrated":
            self._model = CalibratedModel(
                arrays, manifest.preparation.grid, manifest.scene.pool, float(self._hazard[0])
            )
        else:
            self._model = PaperModel(arrays, self._hazard)
        self._stride = manifest.sampling.stride
        self._run_lengths = self._model.run_lengths * self._stride
        self._run_lengths.flags.writeable = False
        self._verdict = Verdict(0.0, 0.0, np.eye(1, len(self._run_lengths))[0], 0)
        self._measures: dict[str, float] = {}
        self._alarm, self._blind = AlarmPolicy(manifest.alarm), BlindPolicy()
        self._open: dict[str, Event] = {}
        history = int(self._model.run_lengths[-1] + arrays.get("flash_patience", 0)) + manifest.alarm.hold_steps + 1
        self._step_numbers: deque[int] = deque(maxlen=history)
        self._seen: State = "watching"
        self._last_time_s = math.nan
        self._frame_s = 1 / self.fps

    def update(
        self, frame: ArrayLike, time_s: float | None = None, number: int | None = None, laser_on: bool | None = None
    ) -> Reading:
        """Take one frame: height × width, or with a last axis of RGB.

        `number` is the frame's place in its source, by default one after the last. `time_s` is by default
        `number` at the trained rate. `laser_on` is the machine's word, which overrides the learnt gate.
        A frame of the wrong size raises `InputError` and changes nothing.
        """
        taken, time_s, number = self._take(frame, time_s, number, laser_on)
        if taken.step is None:
            return self._read(taken.sight, time_s, number, [])
        centred = self._centred[0]
        np.subtract(taken.step[: centred.size], self._mu0, out=centred)
        found = self._weigh(taken, taken.step, self._project(self._centred)[0], centred, number)
        return self._read(taken.sight, time_s, number, found)

    def update_many(
        self, frames: Iterable[tuple[ArrayLike, float | None, int | None, bool | None]]
    ) -> Iterator[Reading]:
        """`update` for each tuple of arguments, reading ahead so that one product projects many frames."""
        size = max(1, min(_BATCH_FRAMES, _BATCH_CELLS // self._mu0.size))
        batch: list[tuple[Taken, float, int]] = []
        try:
            for arguments in frames:
                taken, time_s, number = self._take(*arguments)
                batch.append((taken if taken.step is None else taken._replace(step=taken.step.copy()), time_s, number))
                if len(batch) == size:
                    full, batch = batch, []
                    yield from self._read_batch(full)
        except Exception:
            yield from self._read_batch(batch)  # What came before a bad frame still counts.
            raise
        yield from self._read_batch(batch)

    def finish(self, cause: str) -> list[Event]:
        """Clear every open incident with `cause`, and start afresh."""
        closed = [events.cleared(each, self._next_number - 1, cause) for each in self._open.values()]
        self._start()
        return closed

    def change_map(self) -> np.ndarray:
        """The departure from good since the likeliest change, in standard deviations, on a grid over `roi`."""
        return self._model.departure().z.reshape(self._bundle.manifest.preparation.grid)

    def _take(
        self, frame: ArrayLike, time_s: float | None, number: int | None, laser_on: bool | None
    ) -> tuple[Taken, float, int]:
        number = self._next_number if number is None else int(number)
        time_s = number / self.fps if time_s is None else float(time_s)
        if not math.isfinite(time_s):
            raise InputError(f"The time of frame {number} is {time_s}; give seconds as a finite number.")
        taken = self._intake.take(np.asarray(frame), time_s, number, laser_on)
        self._next_number = number + 1
        return taken, time_s, number

    def _read_batch(self, batch: list[tuple[Taken, float, int]]) -> Iterator[Reading]:
        steps = [taken.step[: self._mu0.size] for taken, _, _ in batch if taken.step is not None]
        centred = np.array(steps) - self._mu0 if steps else self._centred
        rows = zip(self._project(centred), centred, strict=True)
        for taken, time_s, number in batch:
            found = []
            if taken.step is not None:
                coordinates, row = next(rows)
                found = self._weigh(taken, taken.step, coordinates, row, number)
            yield self._read(taken.sight, time_s, number, found)

    def _weigh(
        self, taken: Taken, step: np.ndarray, coordinates: np.ndarray, centred: np.ndarray, number: int
    ) -> list[Event]:
        measured = self._measurer.measure(step)
        if math.isnan(step.item(-1)):  # Just after a gap there is no change to measure.
            self._measures = self._measures | dict(
                zip(measures.NAMES[: measures.CHANGES.start], measured, strict=False)
            )
        else:
            self._measures = dict(zip(measures.NAMES, measured, strict=False))
        self._step_numbers.append(taken.number)
        if (verdict := self._model.update(coordinates, centred, measured)) is None:
            return []
        self._verdict = verdict
        edge = self._alarm.update(self._verdict, self._stride * self._frame_s)
        if edge is None:
            return []
        if edge == "cleared":
            return [events.cleared(self._open.pop("process"), number, "the picture is back to good")]
        manifest = self._bundle.manifest
        region, cause = explain(self._model.departure(), manifest.preparation, manifest.scene, self.unit)
        if taken.sight is Sight.DARK_WHILE_ON:
            cause = "dark while the laser is commanded on"
        first = self._step_numbers[-min(self._alarm.change_age, len(self._step_numbers))]
        self._open["process"] = event = events.raised(
            "process",
            number,
            f"{cause} for {float(f'{(number - first + 1) * self._frame_s:.2g}'):g} s",
            change_frame=first,
            probability=round(self._verdict.p_change, 4),
            region=region,
            bundle_id=self.bundle_id,
        )
        return [event.copy()]

    def _read(self, sight: Sight, time_s: float, number: int, found: list[Event]) -> Reading:
        # The frame interval as it really is; a pause or a step of the clock is not one.
        interval = time_s - self._last_time_s
        if 0 <= interval < max(2.0, 4 / self.fps):
            self._frame_s += 0.1 * (interval - self._frame_s)
        self._last_time_s = time_s

        usable = sight is not Sight.REPEATED and sight is not Sight.UNUSABLE
        if usable:
            self._seen = "idle" if sight is Sight.IDLE else "watching"
        edge = self._blind.update(usable, time_s, number)
        if edge == "raised":
            self._open["blind"] = event = events.raised(
                "blind", number, _BLIND_CAUSES[sight], change_frame=self._blind.first_frame, bundle_id=self.bundle_id
            )
            found.append(event.copy())
        elif edge == "cleared":
            found.append(events.cleared(self._open.pop("blind"), number, "usable frames are back"))

        verdict = self._verdict
        return Reading(
            number,
            time_s,
            "blind" if self._blind.active else "alarm" if self._alarm.active else self._seen,
            found,
            self._run_lengths,
            verdict.posterior,
            verdict.map_run_length * self._stride,
            verdict.p_change,
            verdict.score,
            self._bundle.manifest.alarm.threshold,
            self._measures,
            usable,
        )
