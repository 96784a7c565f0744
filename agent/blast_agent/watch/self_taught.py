"""The monitors of recipes that have no bundle, and what they have learnt."""

from collections.abc import Callable, Mapping
from functools import partial
from weakref import WeakSet

import cv2
from threadpoolctl import threadpool_limits

from blast_agent import Monitor
from blast_agent.bundle import Bundle
from blast_agent.learning.study import Study

DEFAULT_FPS = 30.0
"""The frames/s that are assumed where neither the source nor a bundle gives a rate."""
MOST_MONITORS, MOST_BUNDLES = 16, 200
"""Beyond the first, the recipe that ran longest ago keeps only its bundle. Beyond the second, it loses that too."""
SPOILT_SHARE = 0.2
"""While a fixed limit is broken, a lesson begins again each time that it has come this far."""

Learnt = Mapping[str | None, Bundle]
"""By recipe, the one that ran longest ago first. The key None is for when the machine names none."""


class SelfTaught:
    """Makes a recipe's monitor when it is first asked for. `study(bundle=...)` makes the `Study` of each."""

    def __init__(self, study: Callable[..., Study] | None = None, learnt: Learnt | None = None) -> None:
        threadpool_limits(1, user_api="blas")  # As `Monitor.load` does.
        cv2.setNumThreads(1)
        self.monitors: dict[str | None, Monitor] = {}
        self._study, self._resting = study or partial(Study, DEFAULT_FPS), dict(learnt or {})
        self._spoilt: WeakSet[Monitor] = WeakSet()

    @property
    def learnt(self) -> Learnt:
        studies = {recipe: monitor.study for recipe, monitor in self.monitors.items() if monitor.study}
        return self._resting | {recipe: study.bundle for recipe, study in studies.items() if study.bundle}

    def of(self, recipe: str | None) -> Monitor:
        monitor = self.monitors.pop(recipe, None) or Monitor(study=self._study(bundle=self._resting.pop(recipe, None)))
        self.monitors[recipe] = monitor
        if len(self.monitors) > MOST_MONITORS:
            oldest = next(iter(self.monitors))
            if (study := self.monitors.pop(oldest).study) and study.bundle:
                self._resting[oldest] = study.bundle
        while len(self._resting) + len(self.monitors) > MOST_BUNDLES:
            del self._resting[next(iter(self._resting))]
        return monitor

    def guard_lesson(self, monitor: Monitor, progress: float | None, breached: bool) -> None:
        """Call after each frame. What breaks a fixed limit must not be learnt as good, so it spoils the lesson."""
        if progress is None or not monitor.study or not (breached or monitor in self._spoilt):
            return
        self._spoilt.add(monitor)
        if not breached:
            self._spoilt.remove(monitor)
        if not breached or progress >= SPOILT_SHARE:
            monitor.study.drop_lesson()

    def forget(self) -> None:
        self.monitors, self._resting = {}, {}
