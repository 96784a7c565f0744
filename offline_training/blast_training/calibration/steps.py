"""The references as steps, made by the agent's own intake, and their division into folds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from blast_agent.bundle.format2.intake import Intake
from blast_agent.bundle.format2.machine import Activity, MachineTracker
from blast_agent.bundle.format2.rules import MEASURES, MachineRule
from blast_agent.model.base import Moment, Sight
from blast_agent.model.frames.clock import FrameClock
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_training.recordings import Recording
from blast_training.sample import Sample
from blast_training.survey import Survey, play

MAX_STEPS, MAX_BYTES, BLOCK_STEPS = 24_000, 250 << 20, 500
FOLDS, DOMINANT = 4, 0.75
"""Where one build has more than this share of the steps, the folds are stretches of time instead of builds."""


@dataclass(frozen=True)
class Steps:
    """A row for each step, in the order of time within each recording."""

    views: np.ndarray
    poses: np.ndarray
    measured: np.ndarray
    time_s: np.ndarray
    edge: np.ndarray
    recording: np.ndarray
    build: np.ndarray
    """Cuts of one file are one build."""

    def __len__(self) -> int:
        return len(self.views)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))


class Reading(NamedTuple):
    """All that one pass over the references gave."""

    steps: Steps
    activity: list[np.ndarray]
    """For each recording, an `Activity` a row; none if it has no context."""
    seen: int
    """How many steps there were before sampling."""
    idle_share: float


def build_numbers(recordings: list[Recording]) -> list[int]:
    """For each recording, the index of the first one from the same file."""
    files = [each.name.partition("#")[0] for each in recordings]
    return [files.index(each) for each in files]


def moments(recording: Recording, survey: Survey, label: str) -> Iterator[tuple[Preparer, Quality, Moment]]:
    """Each frame as `Monitor` hands it to a detector."""
    frame, clock = Preparer(survey.preparation, survey.mask), FrameClock(recording.fps)
    for shot in play(recording, label):
        clock.advance(shot.time_s, shot.number)
        moment = Moment(shot.number, clock.time_s, clock.period_s, clock.after_gap, shot.laser_on, shot.context or {})
        yield frame, frame.take(shot.pixels), moment


def read_steps(
    recordings: list[Recording], survey: Survey, new_intake: Callable[[], Intake], cells: int, step_s: float
) -> Reading:
    """Play the references through a fresh intake each, and keep a bounded sample of steps and all of the logs."""
    sample, activity = Sample(cells + 4 + len(MEASURES) + 2, MAX_STEPS, MAX_BYTES, BLOCK_STEPS), []
    frames = idle = 0
    for index, recording in enumerate(recordings):
        intake, tracker = new_intake(), MachineTracker(MachineRule.recent_s, MachineRule.jump)
        states: list[Activity] = []
        began = math.nan
        for frame, quality, moment in moments(recording, survey, "Reading"):
            began = moment.time_s if began != began else began
            sight, taken = intake.take(frame, quality, moment)
            frames, idle = frames + 1, idle + (sight in (Sight.DARK, Sight.EDGE))
            time_s = moment.time_s - began
            if (moment.context or states) and (not states or time_s - states[-1].time_s > 0.7 * step_s):
                states.append(tracker.update(time_s, moment.context, moment.laser_on))
            for step in taken:
                sample.add(
                    index, np.concatenate([step.view, step.pose, step.measured, (step.time_s - began, step.edge)])
                )
        activity.append(np.array(states).reshape(-1, len(Activity._fields)))
    stretches = sample.stretches()
    rows = np.concatenate([each.rows for each in stretches]) if stretches else np.empty((0, cells + 17), np.float32)
    source = np.repeat([each.recording for each in stretches], [len(each.rows) for each in stretches]).astype(int)
    views, poses, measured, (time_s, edge) = (
        rows[:, :cells],
        rows[:, cells : cells + 4],
        rows[:, cells + 4 : -2],
        rows[:, -2:].T,
    )
    steps = Steps(views, poses, measured, time_s, edge > 0, source, np.array(build_numbers(recordings))[source])
    return Reading(steps, activity, sample.seen, idle / max(frames, 1))


def make_folds(steps: Steps) -> tuple[np.ndarray, bool]:
    """Each step's fold, and whether the folds are whole builds."""
    builds, counts = np.unique(steps.build, return_counts=True)
    if counts.max() > DOMINANT * len(steps):
        return np.arange(len(steps)) * FOLDS // len(steps), False
    sizes, fold_of = np.zeros(min(FOLDS, len(builds))), np.zeros(builds.max() + 1, int)
    for index in np.argsort(-counts, kind="stable"):
        fold_of[builds[index]] = smallest = int(sizes.argmin())
        sizes[smallest] += counts[index]
    return fold_of[steps.build], True
