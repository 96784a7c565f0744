"""One detector over one stream of frames: their clock, blindness, and the detector's findings as events."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blast_agent import events
from blast_agent.context.fields import NO_CONTEXT
from blast_agent.events import Event, State
from blast_agent.model.base import SEEING, Detector, Judgement, Moment, Sight
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.frames.clock import FrameClock
from blast_agent.model.frames.crosscheck import CrossCheck
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.policy import BlindPolicy, Edge
from blast_agent.model.positions import Positions
from blast_agent.model.reading import Reading

_BLIND_CAUSES = {
    (Sight.REPEATED, False): "the picture is frozen: the camera repeats one frame",
    (Sight.REPEATED, True): "the picture is frozen for most of the time: the camera repeats its frames",
    (Sight.UNUSABLE, False): "frames are unusable: they hold NaN, infinite or absurd values",
    (Sight.UNUSABLE, True): "most frames are unusable: they hold NaN, infinite or absurd values",
}
_RECYCLED = "the picture is frozen: the camera repeats earlier frames"
_TOO_BRIEF = "the laser is lit too briefly for any frame to be judged"


class Taken(NamedTuple):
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


class Judge:
    """Call `take` with each frame, and `readings` with what it gave for one or more."""

    def __init__(
        self, detector: Detector, frame: Preparer, fps: float, bundle_id: str | None = None, rate_note: str = ""
    ) -> None:
        """With no `bundle_id` nothing was trained, so the camera may have any rate."""
        self.detector, self.frame, self.fps = detector, frame, fps
        self.bundle_id, self.rate_note = bundle_id, rate_note
        detector.run_lengths.flags.writeable = False
        self.clock, self._positions, self._blind = FrameClock(fps, bool(bundle_id)), Positions(), BlindPolicy()
        self._crosscheck = CrossCheck(frame.settings, detector.longest_pause_s)
        self.open: dict[int | str, Event] = {}
        """The process incidents by their detector's keys, and "blind"."""
        self._seen: State = "watching" if bundle_id else "idle"
        self._sight, self._cause = Sight.WATCHED, _TOO_BRIEF

    def close(self, number: int, cause: str) -> list[Event]:
        """Clear every open incident. The calibrated model raises a fault that is still there anew."""
        if isinstance(self.detector, CalibratedDetector):
            self.detector.release()
        closed = [events.cleared(each, number, cause) for each in self.open.values()]
        self.open, self._blind = {}, BlindPolicy()
        return closed

    def take(
        self, pixels: np.ndarray, time_s: float, number: int, laser_on: bool | None, context: Mapping[str, Any] | None
    ) -> Taken:
        clock, blind, context = self.clock, self._blind, context or NO_CONTEXT
        if not clock.advance(time_s, number):
            return Taken(number, time_s, Judgement(self._sight), "blind" if blind.active else self._seen, self._cause)
        self._positions.note(number, clock.time_s, context)
        judgement = self._judge(pixels, number, laser_on, context)
        edge = self._follow_sight(judgement, number)
        notices, self._crosscheck.notices = self._crosscheck.notices, []
        state: State = "blind" if blind.active else self._seen
        return Taken(number, time_s, judgement, state, self._cause, edge, blind.first_frame, notices)

    def _judge(self, pixels: np.ndarray, number: int, laser_on: bool | None, context: Mapping[str, Any]) -> Judgement:
        frame, clock, detector = self.frame, self.clock, self.detector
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
        if judgement.sight is Sight.WATCHED or judgement.sight is Sight.LEARNING:
            frame.watched()
        if cause := self._crosscheck.darkness(judgement.sight, frame, laser_on, clock.span_s):
            return judgement._replace(sight=Sight.UNTRAINED, cause=cause)
        return self._off_rate(judgement) if clock.off_rate else judgement

    def _off_rate(self, judgement: Judgement) -> Judgement:
        cause = f"the camera gives {self.clock.off_rate:.3g} frames/s, but the bundle was trained at {self.fps:g}"
        cause += self.rate_note
        return judgement._replace(sight=Sight.UNTRAINED, cause=cause)

    def _follow_sight(self, judgement: Judgement, number: int) -> Edge | None:
        """Returns whether blindness begins or ends with this frame."""
        self._sight = sight = judgement.sight
        blind = self._blind
        edge = blind.update(sight, self.clock.time_s, self.clock.span_s, number)
        if sight in SEEING:
            self._seen = "learning" if sight is Sight.LEARNING else "watching"
            if not blind.active:
                self._cause = _TOO_BRIEF
        elif sight is Sight.REPEATED or sight is Sight.UNUSABLE:
            recycled = sight is Sight.REPEATED and not self.frame.unchanged
            self._cause = _RECYCLED if recycled else _BLIND_CAUSES[sight, blind.stuttering]
        else:
            self._seen = "idle"
            if judgement.cause and not (blind.active and self._cause.split()[:2] == judgement.cause.split()[:2]):
                self._cause = judgement.cause  # While blind, a cause does not change with each frame's figures.
        return edge

    def readings(self, block: list[Taken]) -> Iterator[Reading]:
        judgements, detector = [each.judgement for each in block], self.detector
        whole = detector.conclude(judgements) if isinstance(detector, CalibratedDetector) else judgements
        return map(self._read, block, whole)

    def _incidents(self, taken: Taken, judgement: Judgement) -> list[Event]:
        found, number = [], taken.number
        for alarm in judgement.raised:
            self.open[alarm.key] = event = events.raised(
                "process",
                number,
                alarm.cause,
                change_frame=alarm.change_frame,
                probability=round(self.detector.belief.p_change, 4),
                region=alarm.region,
                bundle_id=self.bundle_id,
                position=self._positions.at(alarm.change_frame),
                deviation=alarm.deviation,
                onset=alarm.onset,
            )
            found.append(event.copy())
        for key, deviation in judgement.revised:
            self.open[key]["deviation"] = deviation
        for key in judgement.cleared:
            found.append(events.cleared(self.open.pop(key), number, "the picture is back to good"))
        if taken.blind_edge == "raised":
            self.open["blind"] = event = events.raised(
                "blind",
                number,
                taken.cause,
                change_frame=taken.blind_since,
                bundle_id=self.bundle_id,
                position=self._positions.at(taken.blind_since),
            )
            found.append(event.copy())
        elif taken.blind_edge == "cleared":
            found.append(events.cleared(self.open.pop("blind"), number, "usable frames are back"))
        return found

    def _read(self, taken: Taken, judgement: Judgement) -> Reading:
        detector, sight, blind = self.detector, judgement.sight, taken.state == "blind"
        found, belief = self._incidents(taken, judgement), detector.belief
        advice = (*taken.notices, *judgement.notices)
        return Reading(
            taken.number,
            taken.time_s,
            "alarm" if self.open and not blind else taken.state,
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
            [self.open[key].copy() for key, _ in judgement.revised if key in self.open],
            judgement.picture_only,
            taken.cause if sight is Sight.UNTRAINED else None,
        )
