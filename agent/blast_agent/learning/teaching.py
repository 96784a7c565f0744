"""From lessons to a judge that is ready to go on with the stream.

Lessons give an ordinary bundle, by the code that `fit` runs. That bundle then watches the last lesson itself, so it
takes over with the part's level, its range and the state of the laser already known.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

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

    def play(self, shots: Iterable[Shot]) -> None:
        for shot in shots:
            deque(self.judge.readings([self.judge.take(*shot)]), 0)

    def catch_up(self) -> None:
        """Play the frames that have come meanwhile."""
        first, self.played = self.played, len(self.lesson)
        self.play(self.lesson.play(first, self.played))


def teach(recordings: list[Recording], lesson: Lesson, played: int) -> Taught:
    """The last of the `recordings` is the first `played` frames of `lesson`, which may go on growing."""
    settings = LearnSettings()
    bundle = learn(recordings, take_survey(recordings, settings), settings).bundle
    manifest = bundle.manifest
    assert isinstance(manifest, ManifestV3)
    gate = manifest.gate and replace(manifest.gate, longest_pause_s=LONG_PAUSE_S)
    bundle = Bundle.of(manifest.model_copy(update={"self_taught": True, "gate": gate, "tuning": TUNING}), bundle.arrays)
    taught = Taught(bundle, judge_of(bundle), recordings, lesson, played)
    taught.play(recordings[-1].play())
    for _ in range(3):  # Each round is shorter, and the last few frames are left to the caller.
        taught.catch_up()
    return taught
