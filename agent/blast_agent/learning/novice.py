"""The detector of a monitor that has learnt nothing yet. It tells only whether the picture shows anything."""

import math

import cv2
import numpy as np

from blast_agent.learning.geometry import first_look
from blast_agent.learning.lesson import LEAST_FRAMES, Lesson
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import LearnSettings
from blast_agent.model.base import Judgement, Moment, Sight
from blast_agent.model.belief import Belief
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.judge import Judge

PLAIN = 2
"""A picture shows something if its range is this many times the top decile of its noise. Noise alone has 1.2."""
WAIT_S = 60
EARLY_S = 0.5
"""A log whose lag is not yet known may say that the laser is on this long before the picture does."""
_WAITING = (
    f"nothing to learn from for {WAIT_S} s: the picture shows only noise or a glow, or the machine says that the "
    "laser is off. If it is building, check the lens, the exposure and the laser signal"
)
_NOTHING = (
    "the machine says that the laser is on, but the picture shows only noise: check the lens cap and the exposure"
)
_STILL = "it cannot learn while the frames' times stand still: give each frame its own time, or give none"


class Novice:
    """A `Detector` that judges nothing. `contrast` is the latest frame's range, or 0 if it shows no process."""

    def __init__(self, frame: Preparer, lesson: Lesson) -> None:
        self.lesson, self.contrast, self._dark_s = lesson, 0.0, 0.0
        self._time_s, self._still, self._unseen_s = math.nan, 0, 0.0
        self.trouble: str | None = None
        """Why the last lesson taught nothing."""
        self._picture: np.ndarray = np.zeros(frame.grid, np.float32)
        self._fine = self._picture
        self.run_lengths, self.belief = np.zeros(1, int), Belief(0.0, 0.0, np.ones(1), 0)
        self.threshold = self.longest_pause_s = math.inf
        self.measures: dict[str, float] = {}
        self.deviations: dict[str, float] = {}
        self.offset: tuple[float, float] | None = None
        self.expected_pool: tuple[float, float] | None = None

    def update(self, frame: Preparer, quality: Quality, moment: Moment) -> Judgement:
        self.contrast = 0.0
        if quality is not Quality.USABLE:
            return Judgement(Sight.REPEATED if quality is Quality.REPEATED else Sight.UNUSABLE)
        cells = frame.cells.reshape(frame.grid)
        self._picture = cv2.blur(cells, (3, 3))
        # The sensor's noise is what changes in the fine detail. A process flickers more smoothly.
        before, self._fine = self._fine, cells - self._picture
        changes = np.abs(self._fine - before).reshape(-1)
        contrast = float(np.ptp(self._picture))
        shows = contrast > PLAIN * np.partition(changes, most := len(changes) * 9 // 10)[most]
        self._unseen_s = self._unseen_s + moment.period_s if moment.laser_on and not shows else 0.0
        if self._unseen_s:
            early = self._unseen_s <= EARLY_S and not self.trouble
            return Judgement(Sight.LEARNING) if early else Judgement(Sight.UNTRAINED, cause=_NOTHING)
        if moment.laser_on is False or not (shows and (moment.laser_on or self.lesson.is_lit(contrast))):
            before_s, self._dark_s = self._dark_s, self._dark_s + moment.period_s
            return Judgement(Sight.DARK, notices=(("learning", _WAITING),) * (before_s <= WAIT_S < self._dark_s))
        self.contrast, self._dark_s = contrast, 0.0
        self._time_s, self._still = moment.time_s, (self._still + 1) * (moment.time_s == self._time_s)
        if self.trouble:
            return Judgement(Sight.UNTRAINED, cause=self.trouble)
        return Judgement(Sight.LEARNING, notices=(("learning", _STILL),) * (self._still == LEAST_FRAMES))

    def looks_lit(self, frame: Preparer) -> bool:
        return False

    def change_map(self) -> np.ndarray:
        return np.zeros_like(self._picture)

    def expected_picture(self) -> np.ndarray:
        return self._picture


def novice_for(pixels: np.ndarray, fps: float, lesson: Lesson) -> Judge:
    """A judge of frames like this one."""
    frame = Preparer(*first_look(Recording.of("the first frame", fps, pixels[None]), LearnSettings()))
    return Judge(Novice(frame, lesson), frame, fps)
