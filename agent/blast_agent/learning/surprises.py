"""Alarms of a self-taught monitor that show only that its lesson was of other work. With a log there are none."""

from pathlib import Path

import numpy as np

from blast_agent.learning.gate import DARK_SHARE
from blast_agent.learning.lesson import Lesson
from blast_agent.learning.pool import POOL_LEVELS, lone_region
from blast_agent.learning.recordings import Shot
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.features import SLOW
from blast_agent.model.incident import Incident
from blast_agent.model.judge import Judge

OUTSHONE, SURELY = 4, 16
"""A pool has over four times a scene's level and contrast. From sixteen times the level, or 64 times the contrast,
as in a thermal camera, it can be nothing else."""
STAYED_S = 10
"""Otherwise it may be a lamp that has entered the scene. So it is an alarm, and is learnt only once it has stayed."""
BACK_WITHIN_S = 10
"""A pool that is lit again for this long, and is still not as it was, did not merely pause."""
_WAS_IDLE = "a melt pool has appeared, so what had been learnt was the idle cell"
_PAUSES = "the pool went dark and came back as it was, so this process has pauses"
_NEW_TRACK = "this part has tracks with a larger pool than the last, and no log says whether that was commanded"


class Surprises:
    """Follows one judge. A lasting loss is never put down to the lesson."""

    def __init__(self, judge: Judge, detector: CalibratedDetector, folder: Path | None) -> None:
        self._judge, self._rules, self._engine, self._folder = judge, detector.rules, detector.engine, folder
        self.pause: Lesson | None = None
        """From the end of a darkness that raised an alarm. A lesson that begins with it teaches the laser's gate."""
        self._outshone_s = 0.0
        self._alarm: Incident | None = None
        """The last that was let through. It stays a fault when it is raised anew, as in the next part."""

    def follow(self, shot: Shot, raised: bool) -> str | None:
        """Take a frame that the judge has had, and whether it `raised` an alarm. Returns why to learn anew."""
        rules, incidents = self._rules, self._engine.incidents.open
        if not incidents or rules.log:
            self._outshone_s = 0.0
            return None if self.pause is None else _PAUSES
        if rules.gate:
            first = incidents[0]
            is_new = raised and first is not self._alarm
            self._alarm = first if raised else self._alarm
            larger = first.with_track and first.axis is not None and first.shift[SLOW] > 0
            return _NEW_TRACK if is_new and len(incidents) == 1 and larger and self._engine.envelope.to_see else None
        height = self._judge.frame.cells.reshape(self._judge.frame.grid) - rules.scene.floor
        top = float(height.max()) / rules.scene.span
        if rules.scene.pool and shot.laser_on is None:
            self._follow_darkness(shot, float(np.ptp(height)) * (top > DARK_SHARE))
        level = (rules.scene.floor + top * rules.scene.span) / (abs(rules.scene.floor + rules.scene.span) + 1e-12)
        surely = top > OUTSHONE and (level > SURELY or top > OUTSHONE * SURELY)
        perhaps = not rules.scene.pool and min(top, level) > OUTSHONE
        if not (surely or perhaps) or lone_region(height, POOL_LEVELS[0] * height.max()) is None:
            return None
        self._outshone_s += self._judge.clock.span_s
        return _WAS_IDLE if surely or self._outshone_s > STAYED_S else None

    def _follow_darkness(self, shot: Shot, contrast: float) -> None:
        if self.pause is None and not contrast:
            self.pause = Lesson(self._folder)
        if self.pause is not None:
            self.pause.add(shot, self._judge.clock.time_s, self._judge.clock.span_s, contrast)
            self.pause = None if self.pause.bright_s > BACK_WITHIN_S else self.pause
