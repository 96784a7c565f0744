"""Watching with no bundle: when to take a lesson, and the change to what it taught."""

import logging
import math
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path

import numpy as np

from blast_agent import events
from blast_agent.bundle import Bundle
from blast_agent.bundle.judges import judge_of
from blast_agent.errors import InputError
from blast_agent.learning.lesson import SMALL_BYTES, Lesson
from blast_agent.learning.novice import Novice, novice_for
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.surprises import Surprises
from blast_agent.learning.teaching import Taught, teach
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.frames.prepare import picture_shape
from blast_agent.model.judge import Judge
from blast_agent.model.reading import Reading

log = logging.getLogger(__name__)

LESSONS = 4
"""A new setting is learnt together with the first lesson and the latest others, up to this many in all."""
NEW_SETTING_S = 1.0
"""A setting that it has not seen is learnt once it has lasted this long, in a fifth of the time or more."""
UNSURE = "It cannot know whether that stretch was good"


class Study:
    """Call `start` for a first judge. With each frame, call `meet` before the judge has it and `follow` after.

    `bundle` is what an earlier run learnt. With a `worker`, the fit runs there while frames go on coming. A lesson's
    frames wait in `folder`, which is by default the system's temporary one.
    """

    def __init__(
        self,
        fps: float | None,
        unit: str = "",
        bundle: Bundle | None = None,
        worker: Executor | None = None,
        folder: Path | None = None,
    ) -> None:
        if not isinstance(fps, int | float | np.number) or not 0 < fps < math.inf:
            raise InputError(f"A monitor with no bundle needs `fps`, the camera's frames a second, not {fps!r}.")
        self._fps, self.unit, self._worker, self._folder = float(fps), unit, worker, folder
        self.bundle = bundle
        """What has been learnt. It is replaced, never changed, so that a caller can store each new one."""
        self._taken: list[Recording] = []
        self._lesson: Lesson | None = None
        self._fitting: Future[Taught] | None = None
        self._new_s, self._met, self._failed = 0.0, False, ""
        self._teacher: int | None = None
        """The build that taught it, by the detector's count."""

    def start(self) -> Judge:
        """A judge for a new part."""
        self._met, self._teacher = False, None
        return self._trained(judge_of(self.bundle)) if self.bundle else self._novice(np.zeros((2, 2)))

    def forget(self) -> None:
        """Learn anew from the next `start` on."""
        self.bundle, self._taken = None, []

    def drop_lesson(self) -> None:
        """Begin the lesson that is under way again. A bundle that watches meanwhile goes on undisturbed."""
        self._take_lesson(None)
        self._met = self.bundle is not None

    def meet(self, judge: Judge, pixels: np.ndarray) -> Judge:
        """The judge for this frame. The first frame shows which camera this is."""
        if not self._met and (not self.bundle or picture_shape(pixels) != judge.frame.settings.frame_shape):
            judge = self._novice(pixels)
        self._met = True
        return judge

    def follow(self, judge: Judge, shot: Shot, reading: Reading) -> Judge:
        """Returns the judge for the next frame, and adds to the reading what a change of judge brings."""
        try:
            if isinstance(judge.detector, Novice):
                return self._learn(judge, shot, reading, judge.detector.contrast)
            return self._watch(judge, shot, reading)
        except Exception as error:  # Whatever stops the learning, the watch must go on and say so.
            self._fail(judge, reading, error)
            return judge

    def _watch(self, judge: Judge, shot: Shot, reading: Reading) -> Judge:
        raised = {each["id"] for each in reading.events if each["event"] == "raised"}
        if why := self._surprises.follow(shot, bool(raised)):
            reading.events = [e for e in reading.events + judge.close(shot.number, why) if e["id"] not in raised]
            reading.notices.append(events.notice("learning", f"{why}; learning anew", shot.number))
            reading.state, reading.watched, reading.progress = "learning", False, 0.0
            return self._novice(shot.pixels, self._surprises.pause)
        learning, is_teacher = reading.state == "learning", self._detector.builds == self._teacher
        self._new_s = max(self._new_s + judge.clock.span_s * (learning - reading.watched / 4), 0.0)
        if self._detector.engine.incidents.open:
            self._take_lesson(None)
            if is_teacher:
                self._doubt()
        elif self._lesson is None and (self._new_s > NEW_SETTING_S or (self._doubted and not is_teacher)):
            self._take_lesson(Lesson(self._folder))
        return judge if self._lesson is None else self._learn(judge, shot, reading, float(reading.watched or learning))

    @property
    def _doubted(self) -> bool:
        return bool(self.bundle and self.bundle.manifest.provenance.get("doubted"))

    def _doubt(self) -> None:
        """An alarm in the build that taught it may mean that the start was the fault. The next quiet start replaces it.

        It goes on watching until then, or a fault that lasts into the next build would be learnt as good.
        """
        if self.bundle and not self._doubted:
            manifest = self.bundle.manifest.model_copy(update={"provenance": {"doubted": True}})
            self.bundle, self._taken = replace(self.bundle, manifest=manifest), []

    def _novice(self, pixels: np.ndarray, begun: Lesson | None = None) -> Judge:
        judge = novice_for(pixels, self._fps, lesson := Lesson(self._folder) if begun is None else begun)
        self.forget()
        self._take_lesson(lesson)
        return judge

    def _trained(self, judge: Judge) -> Judge:
        assert isinstance(judge.detector, CalibratedDetector)
        self._detector: CalibratedDetector = judge.detector
        self._surprises: Surprises = Surprises(judge, judge.detector, self._folder)
        self._take_lesson(None)
        return judge

    def _take_lesson(self, lesson: Lesson | None) -> None:
        self._lesson, self._fitting, self._new_s = lesson, None, 0.0

    def _learn(self, judge: Judge, shot: Shot, reading: Reading, contrast: float) -> Judge:
        lesson = self._lesson
        assert lesson is not None
        lesson.add(shot, judge.clock.time_s, judge.clock.span_s, contrast)
        reading.progress = lesson.progress
        if self._fitting is None and reading.progress == 1:
            recordings = [*self._taken[:1], *self._taken[1:][2 - LESSONS :]]
            recordings.append(lesson.recording(f"the stretch to frame {shot.number}", self.unit))
            if not self._worker:
                return self._take_over(judge, teach(recordings, lesson, len(lesson)), reading)
            self._fitting = self._worker.submit(teach, recordings, lesson, len(lesson))
        if self._fitting and self._fitting.done():
            return self._take_over(judge, self._fitting.result(), reading)
        return judge

    def _take_over(self, old: Judge, taught: Taught, reading: Reading) -> Judge:
        taught.catch_up()
        taught.judge.close(reading.frame, "")  # A fault that it has found meanwhile is raised anew.
        text = f"learnt from {taught.lesson.bright_s:.0f} s of footage, and now watching for changes. {UNSURE}"
        reading.events += old.close(reading.frame, "it has learnt")
        reading.notices.append(events.notice("learning", text, reading.frame, bundle_id=taught.bundle.id))
        judge = self._trained(taught.judge)
        # A further setting's lesson is kept at any size, or two settings would displace each other for ever.
        keep = taught.lesson.size < SMALL_BYTES or (self.bundle is not None and not self._doubted)
        self.bundle, self._teacher = taught.bundle, self._detector.builds
        self._taken = taught.recordings if self._detector.rules.log and keep else []
        return judge

    def _fail(self, judge: Judge, reading: Reading, error: Exception) -> None:
        """Say why, and try again with the frames to come."""
        cause = getattr(error, "strerror", None) or str(error).split(": ", 1)[-1].split(". ")[0]
        why = f"it cannot learn: {cause}"
        if not isinstance(error, InputError | OSError) and why != self._failed:
            log.error("Learning failed.", exc_info=error)
        self._take_lesson(Lesson(self._folder))
        if isinstance(judge.detector, Novice) and self._lesson is not None:
            judge.detector.lesson, judge.detector.trouble = self._lesson, why
        elif why != self._failed:
            reading.notices.append(events.notice("learning", why, reading.frame, bundle_id=judge.bundle_id))
        self._failed = why
