"""The monitor with no bundle as a method, and its table for the worlds."""

import math
from collections.abc import Sequence

import numpy as np

from blast_agent import Monitor
from blast_agent.learning.study import Study
from blast_training.evaluation.detectors import Method, MonitorRun, Run
from blast_training.evaluation.wording import duration
from comparison.results import Result, within

NO_BUNDLE = "no-bundle"
READY_S, CAUGHT_S = 45, 1.5
HEADER = (
    "Part",
    "Laser time until it watches: median, longest",
    f"Within {READY_S} s",
    "Good time",
    "False alarms: gradual, others",
    "Good time in alarm",
    "Faults after the first minute",
    f"Within {CAUGHT_S} s",
    "Within 5 s",
)


class SelfTaught:
    """A `Detector` that ignores the references. Each recording is the next part, after a restart of the agent."""

    def __init__(self, fps: float) -> None:
        self.methods, self._fps = [Method(NO_BUNDLE, "calibrated", math.nan, 1 / fps, None)], fps
        self._study = Study(fps)

    def start(self) -> Run:
        self._study = Study(self._fps, bundle=self._study.bundle)
        return MonitorRun(Monitor(study=self._study), 0)


def by_part(worlds: Sequence[Result]) -> list[list[object]]:
    """A row for the worlds' first good builds, and one for their second."""
    rows: list[list[object]] = []
    for name, builds in zip(("First", "Second"), zip(*(each.builds for each in worlds), strict=True), strict=False):
        ready, total = np.array([each.unready_s for each in builds]), Result.total(builds)
        late = [each for each in total.main if each.late]
        rows.append(
            [
                name,
                f"{np.median(ready):.1f} s, {ready.max():.1f} s",
                f"{np.sum(ready <= READY_S)} of {len(ready)}",
                duration(total.good_s),
                f"{total.gradual_alarms}, {total.false_alarms - total.gradual_alarms}",
                f"{total.alarm_s / total.good_s:.0%}",
                len(late),
                *(f"{within(late, each):.0%}" for each in (CAUGHT_S, 5)),
            ]
        )
    return rows
