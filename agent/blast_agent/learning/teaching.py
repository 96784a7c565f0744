"""From lessons to a judge that is ready to go on with the stream.

Lessons give an ordinary bundle, by the code that `fit` runs. That bundle then watches the last lesson itself, so it
takes over with the part's level, its range and the state of the laser already known.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from blast_agent.bundle import Bundle
from blast_agent.bundle.judges import judge_of
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.learning.lesson import Lesson
from blast_agent.learning.model import learn
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import take_survey
from blast_agent.model.judge import Judge
from blast_agent.model.rules import Tuning

TUNING = Tuning(nats=2.85, least_margin=0.1, least_light=0.08, heat_margin=4, cold_margin=1)
"""One short start shows less of the tails and the range than several references do, and the part at its coldest."""
PIECES, LOST = 30, 0.7
"""A lesson in so many pieces shows a loss if all after one have under this share of the area of any before it."""
LONG_PAUSE_S = 20.0
"""A lesson shows little of how long a part's pauses are, so they are taken to be this long."""


@dataclass
class Taught:
    """What some lessons gave. `judge` has had the first `played` frames of `lesson`."""

    bundle: Bundle
    judge: Judge
    recordings: list[Recording]
    lesson: Lesson
    played: int

    def play(self, shots: Iterable[Shot]) -> list[float]:
        """Returns the pool's area in each frame, or NaN where that was not watched."""
        readings = (each for shot in shots for each in self.judge.readings([self.judge.take(*shot)]))
        return [each.measures.get("area", math.nan) if each.watched else math.nan for each in readings]

    def catch_up(self) -> None:
        """Play the frames that have come meanwhile."""
        first, self.played = self.played, len(self.lesson)
        self.play(self.lesson.play(first, self.played))


def _bundle_of(recordings: list[Recording]) -> Bundle:
    settings = LearnSettings()
    with threadpool_limits(1):  # The matrices are small, so more threads only add waiting.
        bundle = learn(recordings, take_survey(recordings, settings), settings).bundle
    manifest = bundle.manifest
    assert isinstance(manifest, ManifestV3)
    gate = manifest.gate and replace(manifest.gate, longest_pause_s=LONG_PAUSE_S)
    return Bundle.of(manifest.model_copy(update={"self_taught": True, "gate": gate, "tuning": TUNING}), bundle.arrays)


def _before_a_loss(areas: np.ndarray) -> int | None:
    """How many frames came before the pool shrank for good, if it did, and there were enough to learn from."""
    watched = np.flatnonzero(np.isfinite(areas))
    pieces = np.array_split(watched, min(PIECES, len(watched)) or 1)
    levels = [np.median(areas[each]) for each in pieces if len(each)]
    cuts = range(PIECES // 4, len(levels) - 2)
    return next((int(pieces[at - 1][0]) for at in cuts if max(levels[at + 1 :]) < LOST * min(levels[:at])), None)


def teach(recordings: list[Recording], lesson: Lesson, played: int) -> Taught:
    """The last of the `recordings` is the first `played` frames of `lesson`, which may go on growing."""
    *earlier, last = recordings
    taught = Taught(bundle := _bundle_of(recordings), judge_of(bundle), recordings, lesson, played)
    areas = np.array(taught.play(last.play()))
    if bundle.manifest.scene.pool and (good := _before_a_loss(areas)):  # Or it would be learnt as usual variation.
        recordings = [*earlier, replace(last, play=lambda: islice(last.play(), good), length=good)]
        taught = Taught(bundle := _bundle_of(recordings), judge_of(bundle), recordings, lesson, played)
        taught.play(last.play())
    for _ in range(3):  # Each round is shorter, and the last few frames are left to the caller.
        taught.catch_up()
    return taught
