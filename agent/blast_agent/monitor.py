"""The detector as one object: frames in, readings and events out."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import cv2
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from blast_agent import events
from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.format1.detector import DetectorV1
from blast_agent.bundle.format2.detector import DetectorV2
from blast_agent.bundle.manifest import ManifestV1, ManifestV2
from blast_agent.errors import InputError
from blast_agent.events import Event, Notice, State
from blast_agent.model.base import Detector, Judgement, Moment, Sight
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.frames.clock import FrameClock
from blast_agent.model.frames.crosscheck import CrossCheck
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.hazard import Hazard, hazard_table
from blast_agent.model.policy import BlindPolicy, Edge
from blast_agent.model.positions import Positions
from blast_agent.model.projection import numpy_projection

_NO_CONTEXT: Mapping[str, Any] = MappingProxyType({})
_SIGNALS = ("x", "y", "z", "power", "speed")
_BLIND_CAUSES = {
    (Sight.REPEATED, False): "the picture is frozen: the camera repeats one frame",
    (Sight.REPEATED, True): "the picture is frozen for most of the time: the camera repeats its frames",
    (Sight.UNUSABLE, False): "frames are unusable: they hold NaN, infinite or absurd values",
    (Sight.UNUSABLE, True): "most frames are unusable: they hold NaN, infinite or absurd values",
}
_RECYCLED = "the picture is frozen: the camera repeats earlier frames"
_TOO_BRIEF = "the laser is lit too briefly for any frame to be judged"
_BLOCK = 256
"""The most frames that `update_many` takes ahead of its readings."""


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
    """False for a frame that repeats an earlier one or holds absurd values. If that lasts, `state` is `blind`."""
    watched: bool = True
    """Whether this frame showed the process. If not, the figures are those of an earlier one."""
    indication: bool = False
    """Whether this frame is plainly abnormal on its own. That raises no alarm."""
    deviations: dict[str, float] = field(default_factory=dict)
    """How far `power`, `speed` and `focus` have lately looked from the expected, as shares, where that is known."""
    offset: tuple[float, float] | None = None
    """How far the pool has been sitting from where the bundle expects it: x and y, in source pixels."""
    notices: list[Notice] = field(default_factory=list)
    cause: str | None = None
    """Why the monitor is blind now. It can change within one incident."""
    revised: list[Event] = field(default_factory=list)
    """The `raised` events of open incidents whose `deviation` this frame has refined, with the new one."""
    picture_only: bool = False
    """Whether the bundle knows the machine's power or speed, but the context lacks them or gives them too seldom."""
    untrained: str | None = None
    """Why the frame was not judged, if the references never showed its like. If that lasts, `state` is `blind`."""


class _Taken(NamedTuple):
    """A frame whose steps are still to be weighed, and all that is known without that."""

    number: int
    time_s: float
    judgement: Judgement
    state: State
    """If no alarm is open."""
    cause: str
    """Why the monitor is blind, if it is."""
    blind_edge: Edge | None = None
    blind_since: int = 0
    notices: Sequence[tuple[str, str]] = ()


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
        self.rate_note = bundle.rate_note
        """What to show after `fps`: " (assumed)" if `fit` had to assume the rate, else nothing."""
        self.roi = list(manifest.preparation.roi)
        self.unit = manifest.unit
        self._hazard = stored if hazard is None else hazard_table(hazard, len(stored))
        self._next_number = 0
        self._start()
        self.expected_pool = self._detector.expected_pool
        """Where the references had the pool: x and y, in source pixels. None if there is none, or it travels."""

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, hazard: Hazard | None = None, threads: int = 1) -> Self:
        """Open an `.npz` or `.onnx` bundle.

        `hazard` replaces the bundle's prior chance of a change at each step: a constant or, for the paper's
        models, h(1), h(2), ... as a list or a function. `threads` limits BLAS and OpenCV for the whole process.
        """
        threadpool_limits(threads, user_api="blas")
        cv2.setNumThreads(threads)
        return cls(read_bundle(path, threads), hazard)

    def _start(self) -> None:
        manifest, arrays = self._bundle.manifest, self._bundle.arrays
        self._frame = Preparer(manifest.preparation, arrays.get("mask"), arrays["mu0"].dtype)
        project = self._bundle.projection or numpy_projection(arrays)
        self._detector: Detector
        if isinstance(manifest, ManifestV1):
            self._detector = DetectorV1(manifest, arrays, self._frame, project, self._hazard)
        elif isinstance(manifest, ManifestV2):
            self._detector = DetectorV2(manifest, arrays, project, float(self._hazard[0]))
        else:
            self._detector = CalibratedDetector(manifest, arrays, project, float(self._hazard[0]))
        self._detector.run_lengths.flags.writeable = False
        self._clock, self._positions, self._blind = FrameClock(self.fps), Positions(), BlindPolicy()
        self._crosscheck = CrossCheck(manifest.preparation, self._detector.longest_pause_s)
        self._open: dict[int | str, Event] = {}
        """The process incidents by their detector's keys, and "blind"."""
        self._seen: State = "watching"
        self._sight, self._cause = Sight.WATCHED, _TOO_BRIEF

    def update(
        self,
        frame: ArrayLike,
        time_s: float | None = None,
        number: int | None = None,
        laser_on: bool | None = None,
        *,
        context: Mapping[str, Any] | None = None,
    ) -> Reading:
        """Take one frame: height × width, or with a last axis of RGB.

        `number` is the frame's place in its source, by default one after the last. `time_s` is by default
        `number` at the trained rate. Jumps in either tell the monitor that frames were lost. `context` is what
        the machine was doing: any of `laser_on`, `x`, `y`, `z` (mm), `power` (W), `speed` (mm/s) and `build`.
        `laser_on` overrides the learnt gate. Bad input raises `InputError` and changes nothing.
        """
        return next(self._readings([self._take(frame, time_s, number, laser_on, context)]))

    def update_many(self, frames: Iterable[tuple[Any, ...]]) -> Iterator[Reading]:
        """`update` for each tuple of frame, `time_s`, `number`, `laser_on` and `context`, but quicker.

        It takes frames in blocks. So to `finish`, `release` or go on with `update`, take all the readings first.
        """
        size = _BLOCK if isinstance(self._detector, CalibratedDetector) else 1
        for _, run in groupby(frames, lambda each: each[4] and [each[4].get(key, ...) for key in ("build", "layer")]):
            while True:
                block: list[_Taken] = []
                try:
                    block.extend(self._take(*each) for each in islice(run, size))
                finally:  # The frames before a bad one are still judged.
                    yield from self._readings(block)
                if len(block) < size:
                    break

    def finish(self, cause: str) -> list[Event]:
        """Clear every open incident with `cause`, and start afresh."""
        closed = [events.cleared(each, self._next_number - 1, cause) for each in self._open.values()]
        self._start()
        return closed

    def release(self, cause: str) -> list[Event]:
        """Clear every open incident with `cause`, but go on watching. A fault that is still there is raised anew."""
        if not isinstance(self._detector, CalibratedDetector):
            return self.finish(cause)
        self._detector.release()
        closed = [events.cleared(each, self._next_number - 1, cause) for each in self._open.values()]
        self._open, self._blind = {}, BlindPolicy()
        return closed

    def remember(self) -> dict[str, Any]:
        """The open faults, as JSON can hold them, for `recall` after a restart. Empty if there are none."""
        return self._detector.remember() if isinstance(self._detector, CalibratedDetector) else {}

    def recall(self, memory: dict[str, Any]) -> None:
        """Start afresh from what a monitor with this bundle remembered. A fault that is still there is raised anew."""
        self._start()
        if memory and isinstance(self._detector, CalibratedDetector):
            try:
                self._detector.recall(memory)
            except (KeyError, TypeError, ValueError, AttributeError):
                self._start()
                raise InputError("The remembered faults are damaged, or are not from `remember`.") from None

    def change_map(self) -> np.ndarray:
        """The departure from good since the likeliest change, in standard deviations, on a grid over `roi`."""
        return self._detector.change_map()

    def expected_picture(self) -> np.ndarray:
        """The frame as it would look now if the process were good. Outside `roi` it is flat."""
        x, y, width, height = self.roi
        cells = self._detector.expected_picture().astype(np.float32)
        picture = np.full(self.frame_shape, cells.min(), np.float32)
        picture[y : y + height, x : x + width] = cv2.resize(cells, (width, height))
        return picture

    def _take(
        self,
        frame: ArrayLike,
        time_s: float | None,
        number: int | None,
        laser_on: bool | None,
        context: Mapping[str, Any] | None,
    ) -> _Taken:
        number = self._next_number if number is None else int(number)
        time_s = number / self.fps if time_s is None else float(time_s)
        if not math.isfinite(time_s):
            raise InputError(f"The time of frame {number} is {time_s}; give seconds as a finite number.")
        pixels = np.asarray(frame)
        self._frame.check(pixels)
        if context:
            for key in _SIGNALS:
                if type(value := context.get(key)) is not float and not (value is None or isinstance(value, Real)):
                    raise InputError(f"The context of frame {number} has {key} = {value!r}; give a number or None.")
            if laser_on is None:
                laser_on = context.get("laser_on")
        else:
            context = _NO_CONTEXT
        self._next_number = number + 1
        clock, blind = self._clock, self._blind
        if not clock.advance(time_s, number):
            return _Taken(number, time_s, Judgement(self._sight), "blind" if blind.active else self._seen, self._cause)
        self._positions.note(number, clock.time_s, context)
        judgement = self._judge(pixels, number, None if laser_on is None else bool(laser_on), context)
        edge = self._follow_sight(judgement, number)
        notices, self._crosscheck.notices = self._crosscheck.notices, []
        state: State = "blind" if blind.active else self._seen
        return _Taken(number, time_s, judgement, state, self._cause, edge, blind.first_frame, notices)

    def _judge(self, pixels: np.ndarray, number: int, laser_on: bool | None, context: Mapping[str, Any]) -> Judgement:
        frame, clock, detector = self._frame, self._clock, self._detector
        quality = frame.take(pixels)
        if clock.off_rate and clock.off_rate > self.fps and self._blind.active:
            return self._off_rate(Judgement(Sight.UNTRAINED))
        if quality is Quality.USABLE:
            lit = laser_on is False and detector.looks_lit(frame)
            laser_on = self._crosscheck.laser(laser_on, lit, frame.unchanged, clock.span_s)
        moment = Moment(number, clock.time_s, clock.period_s, clock.after_gap, laser_on, context)
        judgement = detector.update(frame, quality, moment)
        if quality is not Quality.USABLE:
            return judgement
        if judgement.sight is Sight.WATCHED:
            frame.watched()
        if cause := self._crosscheck.darkness(judgement.sight, frame, laser_on, clock.span_s):
            return judgement._replace(sight=Sight.UNTRAINED, cause=cause)
        return self._off_rate(judgement) if clock.off_rate else judgement

    def _off_rate(self, judgement: Judgement) -> Judgement:
        cause = f"the camera gives {self._clock.off_rate:.3g} frames/s, but the bundle was trained at {self.fps:g}"
        cause += self.rate_note
        return judgement._replace(sight=Sight.UNTRAINED, cause=cause)

    def _follow_sight(self, judgement: Judgement, number: int) -> Edge | None:
        """Returns whether blindness begins or ends with this frame."""
        self._sight = sight = judgement.sight
        blind = self._blind
        edge = blind.update(sight, self._clock.time_s, self._clock.span_s, number)
        if sight is Sight.WATCHED or sight is Sight.DARK_WHILE_ON:
            self._seen = "watching"
            if not blind.active:
                self._cause = _TOO_BRIEF
        elif sight is Sight.REPEATED or sight is Sight.UNUSABLE:
            recycled = sight is Sight.REPEATED and not self._frame.unchanged
            self._cause = _RECYCLED if recycled else _BLIND_CAUSES[sight, blind.stuttering]
        else:
            self._seen = "idle"
            if judgement.cause and not (blind.active and self._cause.split()[:2] == judgement.cause.split()[:2]):
                self._cause = judgement.cause  # While blind, a cause does not change with each frame's figures.
        return edge

    def _readings(self, block: list[_Taken]) -> Iterator[Reading]:
        judgements, detector = [each.judgement for each in block], self._detector
        whole = detector.conclude(judgements) if isinstance(detector, CalibratedDetector) else judgements
        return map(self._read, block, whole)

    def _incidents(self, taken: _Taken, judgement: Judgement) -> list[Event]:
        found, number = [], taken.number
        for alarm in judgement.raised:
            self._open[alarm.key] = event = events.raised(
                "process",
                number,
                alarm.cause,
                change_frame=alarm.change_frame,
                probability=round(self._detector.belief.p_change, 4),
                region=alarm.region,
                bundle_id=self.bundle_id,
                position=self._positions.at(alarm.change_frame),
                deviation=alarm.deviation,
                onset=alarm.onset,
            )
            found.append(event.copy())
        for key, deviation in judgement.revised:
            self._open[key]["deviation"] = deviation
        for key in judgement.cleared:
            found.append(events.cleared(self._open.pop(key), number, "the picture is back to good"))
        if taken.blind_edge == "raised":
            self._open["blind"] = event = events.raised(
                "blind",
                number,
                taken.cause,
                change_frame=taken.blind_since,
                bundle_id=self.bundle_id,
                position=self._positions.at(taken.blind_since),
            )
            found.append(event.copy())
        elif taken.blind_edge == "cleared":
            found.append(events.cleared(self._open.pop("blind"), number, "usable frames are back"))
        return found

    def _read(self, taken: _Taken, judgement: Judgement) -> Reading:
        detector, sight, blind = self._detector, judgement.sight, taken.state == "blind"
        found, belief = self._incidents(taken, judgement), detector.belief
        advice = (*taken.notices, *judgement.notices)
        return Reading(
            taken.number,
            taken.time_s,
            "alarm" if self._open and not blind else taken.state,
            found,
            detector.run_lengths,
            belief.posterior,
            belief.map_run_length,
            belief.p_change,
            belief.score,
            detector.threshold,
            detector.measures,
            sight is not Sight.REPEATED and sight is not Sight.UNUSABLE,
            sight is Sight.WATCHED or sight is Sight.DARK_WHILE_ON,
            judgement.indication,
            detector.deviations,
            detector.offset,
            [events.notice(*each, taken.number, bundle_id=self.bundle_id) for each in advice],
            taken.cause if blind else None,
            [self._open[key].copy() for key, _ in judgement.revised if key in self._open],
            judgement.picture_only,
            taken.cause if sight is Sight.UNTRAINED else None,
        )
