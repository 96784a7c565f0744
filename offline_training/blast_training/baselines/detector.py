"""The baselines as a `Detector`, for `evaluate` and the comparison."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.events import State
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.model.base import Sight
from blast_training.baselines import BASELINES
from blast_training.baselines.calibration import Baseline, calibrate, in_blocks
from blast_training.baselines.steps import intake_of, reference_steps, spatter_filter, spatter_steps, step_seconds
from blast_training.evaluation.detectors import Alarm, FrameResult, Method, Run, trained_with


class BaselineDetector:
    """The baselines in `names`, trained on `references` with `bundle`'s preprocessing and false-alarm target."""

    def __init__(
        self, bundle: Bundle, references: Sequence[Recording], names: Iterable[str] = tuple(BASELINES)
    ) -> None:
        self._bundle = bundle
        builds, step_s = reference_steps(bundle, references), step_seconds(bundle)
        self._spatter = partial(spatter_filter, spatter_steps(builds, step_s), np.median(builds[0][:500], axis=0))
        builds = [in_blocks(self._spatter(), build) for build in builds]
        grid, hours = bundle.manifest.preparation.grid, trained_with(bundle, "hours_per_false_alarm")
        self._baselines = {name: calibrate(BASELINES[name], builds, grid, step_s, hours) for name in names}
        self.methods = [
            Method(name, "baseline", each.threshold, step_s, hours) for name, each in self._baselines.items()
        ]

    def start(self) -> Run:
        intake, cells = intake_of(self._bundle), math.prod(self._bundle.manifest.preparation.grid)
        clear_steps = max(math.ceil(trained_with(self._bundle, "clear_s") / step_seconds(self._bundle)), 5)
        runs = [_BaselineRun(each, clear_steps) for each in self._baselines.values()]
        remove_spatter = self._spatter()

        def watch(shots: Sequence[Shot]) -> list[Iterator[FrameResult]]:
            seen, steps = [], []
            for shot in shots:
                sight, taken = intake(shot)
                seen.append((shot, sight, len(taken)))
                steps += taken
            block = remove_spatter(np.array(steps)) if steps else np.empty((0, cells))
            return [run.results(seen, block) for run in runs]

        return watch


class _BaselineRun:
    """One baseline's alarm state over one recording.

    The alarm is raised as soon as the score passes the threshold, with no on-delay. It clears after `clear_steps` in a
    row in which the score is at least half-way back to its usual level.
    """

    def __init__(self, baseline: Baseline, clear_steps: int) -> None:
        self._score = baseline.start()
        self._threshold, self._calm = baseline.threshold, (baseline.threshold + baseline.usual) / 2
        self._clear_steps = clear_steps
        self._until_clear = 0
        self._idle = False

    def results(self, seen: list[tuple[Shot, Sight, int]], steps: np.ndarray) -> Iterator[FrameResult]:
        """A result for each frame. `seen` gives each frame, its `Sight`, and how many of `steps` it completed."""
        scores = iter(self._score(steps).tolist() if len(steps) else [])
        for shot, sight, stepped in seen:
            score, alarm = max(islice(scores, stepped), default=None), None
            if score is not None and self._until_clear:
                self._until_clear = self._clear_steps if score > self._calm else self._until_clear - 1
            elif score is not None and score > self._threshold:
                self._until_clear, alarm = self._clear_steps, Alarm(shot.number, shot.time_s)
            if sight is not Sight.REPEATED and sight is not Sight.UNUSABLE:
                self._idle = sight in (Sight.DARK, Sight.EDGE)
            state: State = "alarm" if self._until_clear else "idle" if self._idle else "watching"
            yield FrameResult(shot.number, shot.time_s, state, score, -math.inf if score is None else score, alarm)
