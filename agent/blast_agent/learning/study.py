"""Watching with no bundle: when to take a lesson, and the change to what it taught.

A lesson gives an ordinary bundle, by the code that `fit` runs. That bundle then watches the lesson itself, so it takes
over with the part's level and the state of the laser already known.
"""

import math
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blast_agent import events
from blast_agent.bundle import Bundle
from blast_agent.bundle.judges import judge_of
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.errors import InputError
from blast_agent.learning.lesson import Lesson
from blast_agent.learning.model import learn
from blast_agent.learning.novice import Novice, novice_for
from blast_agent.learning.pool import POOL_LEVELS, lone_region
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import take_survey
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.features import SLOW
from blast_agent.model.frames.prepare import picture_shape
from blast_agent.model.judge import Judge
from blast_agent.model.reading import Reading
from blast_agent.model.rules import Tuning

LESSONS = 4
"""A new setting is learnt together with the first lesson and the latest others, up to this many in all."""
OUTSHONE = 4
"""A pool is at least this many times as bright as the idle cell."""
NEW_SETTING_S = 1.0
"""A setting that it has not seen is learnt once it has lasted this long, in a fifth of the time or more."""
TUNING = Tuning(least_margin=0.1, least_light=0.08, heat_margin=4, cold_margin=1)
"""One short start shows less of the range than several references do, and shows the part at its coldest."""
LONG_PAUSE_S = 20.0
"""A lesson shows little of how long a part's pauses are, so they are taken to be this long."""
_WAS_IDLE = "a melt pool has appeared, so what had been learnt was the idle cell"
_NEW_TRACK = "this part has tracks with a larger pool than the last, and no log says whether that was commanded"
UNSURE = "It cannot know whether that stretch was good"


class _Taught(NamedTuple):
    """What some lessons gave."""

    bundle: Bundle
    judge: Judge
    lessons: list[Recording]
    played: int
    """How many frames of the last lesson the judge has had."""


def _play(judge: Judge, shots: Iterable[Shot]) -> None:
    for shot in shots:
        deque(judge.readings([judge.take(*shot)]), 0)


def _detector(judge: Judge) -> CalibratedDetector:
    assert isinstance(judge.detector, CalibratedDetector)
    return judge.detector


def _teach(lesson: Lesson, played: int, lessons: list[Recording]) -> _Taught:
    settings = LearnSettings()
    manifest, arrays = (
        (bundle := learn(lessons, take_survey(lessons, settings), settings).bundle).manifest,
        bundle.arrays,
    )
    assert isinstance(manifest, ManifestV3)
    gate = manifest.gate and replace(manifest.gate, longest_pause_s=LONG_PAUSE_S)
    bundle = Bundle.of(manifest.model_copy(update={"self_taught": True, "gate": gate, "tuning": TUNING}), arrays)
    judge = judge_of(bundle)
    _play(judge, lessons[-1].play())
    for _ in range(3):  # Frames have gone on coming.
        shots = list(lesson.since(played))
        _play(judge, shots)
        played += len(shots)
    return _Taught(bundle, judge, lessons, played)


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
        self._lessons: list[Recording] = []
        self._new_s = 0.0
        self._lesson: Lesson | None = None
        self._fitting: Future[_Taught] | None = None

    def start(self) -> Judge:
        """A judge for a new part."""
        self._met = False
        self._teacher = -1
        """The judge's count of builds when it took over."""
        self._drop_lesson()
        return judge_of(self.bundle) if self.bundle else self._novice(np.zeros((2, 2)))

    def forget(self) -> None:
        """Learn anew from the next `start` on."""
        self.bundle, self._lessons = None, []

    def meet(self, judge: Judge, pixels: np.ndarray) -> Judge:
        """The judge for this frame. The first frame shows which camera this is."""
        if not self._met and (not self.bundle or picture_shape(pixels) != judge.frame.settings.frame_shape):
            judge = self._novice(pixels)
        self._met = True
        return judge

    def follow(self, judge: Judge, shot: Shot, reading: Reading) -> Judge:
        """Returns the judge for the next frame, and adds to the reading what a change of judge brings."""
        if isinstance(novice := judge.detector, Novice):
            return self._learn(judge, shot, reading, novice.contrast)
        learning, is_teacher = reading.state == "learning", _detector(judge).builds == self._teacher
        lit = reading.watched or learning
        self._new_s = max(self._new_s + judge.clock.span_s * (learning - reading.watched / 4), 0.0)
        if reading.state == "alarm":
            if why := self._no_fault(judge, reading):
                return self._begin_again(judge, shot, reading, why)
            if is_teacher:
                self._doubt()
            self._drop_lesson()
        elif self._lesson is None and lit and (self._new_s > NEW_SETTING_S or (self._doubted and not is_teacher)):
            self._lesson = Lesson(self._folder)
        return judge if self._lesson is None else self._learn(judge, shot, reading, float(lit))

    @property
    def _doubted(self) -> bool:
        return bool(self.bundle and self.bundle.manifest.provenance.get("doubted"))

    def _novice(self, pixels: np.ndarray) -> Judge:
        judge = novice_for(pixels, self._fps, lesson := Lesson(self._folder))
        self.forget()
        self._drop_lesson()
        self._lesson = lesson
        return judge

    def _drop_lesson(self) -> None:
        self._lesson = self._fitting = None
        self._new_s = 0.0

    def _doubt(self) -> None:
        """An alarm in the build that taught it may mean that the start was the fault. The next quiet start replaces it.

        It goes on watching until then, or a fault that lasts into the next build would be learnt as good.
        """
        if self.bundle and not self._doubted:
            manifest = self.bundle.manifest.model_copy(update={"provenance": {"doubted": True}})
            self.bundle, self._lessons = replace(self.bundle, manifest=manifest), []

    def _no_fault(self, judge: Judge, reading: Reading) -> str | None:
        """Why an alarm shows only that the lesson was of other work, if it does. A loss is never put down to that."""
        manifest, engine = self.bundle and self.bundle.manifest, _detector(judge).engine
        assert isinstance(manifest, ManifestV3)
        if manifest.log:
            return None
        if manifest.gate:
            first = engine.incidents.open[0]
            is_new = any(each["event"] == "raised" for each in reading.events) and len(engine.incidents.open) == 1
            larger = first.with_track and first.axis is not None and first.shift[SLOW] > 0
            return _NEW_TRACK if is_new and larger and engine.envelope.to_see else None
        height = judge.frame.cells.reshape(judge.frame.grid) - manifest.scene.floor
        top = height.max()
        lit = top > OUTSHONE * manifest.scene.span and lone_region(height, POOL_LEVELS[0] * top) is not None
        return _WAS_IDLE if lit else None

    def _begin_again(self, judge: Judge, shot: Shot, reading: Reading, why: str) -> Judge:
        untold = {each["id"] for each in reading.events if each["event"] == "raised"}
        reading.events = [each for each in reading.events + judge.close(shot.number, why) if each["id"] not in untold]
        reading.notices.append(events.notice("learning", f"{why}; learning anew", shot.number))
        reading.state, reading.watched, reading.progress = "learning", False, 0.0
        return self._novice(shot.pixels)

    def _learn(self, judge: Judge, shot: Shot, reading: Reading, contrast: float) -> Judge:
        lesson = self._lesson
        assert lesson is not None
        try:
            lesson.add(shot, judge.clock.time_s, judge.clock.span_s, contrast)
            reading.progress = lesson.progress
            if self._fitting is None and lesson.progress == 1:
                lessons = [*self._lessons[:1], *self._lessons[1:][2 - LESSONS :]]
                lessons.append(lesson.recording(f"the stretch to frame {shot.number}", self.unit))
                if not self._worker:
                    return self._take_over(judge, _teach(lesson, len(lesson), lessons), shot, reading)
                self._fitting = self._worker.submit(_teach, lesson, len(lesson), lessons)
            if self._fitting and self._fitting.done():
                return self._take_over(judge, self._fitting.result(), shot, reading)
        except (InputError, OSError, np.linalg.LinAlgError) as error:
            self._fail(judge, f"it cannot learn: {getattr(error, 'strerror', None) or error}", reading)
        return judge

    def _fail(self, judge: Judge, why: str, reading: Reading) -> None:
        self._drop_lesson()
        if isinstance(novice := judge.detector, Novice):
            self._lesson = novice.lesson = Lesson(self._folder)
            novice.trouble = why
        else:
            reading.notices.append(events.notice("learning", why, reading.frame, bundle_id=judge.bundle_id))

    def _take_over(self, old: Judge, taught: _Taught, shot: Shot, reading: Reading) -> Judge:
        assert self._lesson is not None
        _play(taught.judge, self._lesson.since(taught.played))
        taught.judge.close(shot.number, "")  # A fault that it has found meanwhile is raised anew.
        text = f"learnt from {self._lesson.bright_s:.0f} s of footage, and now watching for changes. {UNSURE}"
        reading.events += old.close(shot.number, "it has learnt")
        reading.notices.append(events.notice("learning", text, shot.number, bundle_id=taught.bundle.id))
        self.bundle, self._lessons, self._teacher = taught.bundle, taught.lessons, _detector(taught.judge).builds
        self._drop_lesson()
        return taught.judge
