"""The references as steps, made by the agent's own intake, and their division into folds."""

import math
from typing import NamedTuple

import numpy as np

from blast_agent.learning.recordings import Recording
from blast_agent.learning.sample import Sample
from blast_agent.learning.survey import Survey, moments
from blast_agent.model.base import Sight
from blast_agent.model.intake import Intake
from blast_agent.model.machine import MACHINE_TERMS, age_terms
from blast_agent.model.rules import Rules

MAX_STEPS, MAX_BYTES, BLOCK_STEPS = 24_000, 250 << 20, 1000
FOLDS, DOMINANT = 4, 0.75
"""Where one build has more than this share of the steps, the folds are stretches of time instead of builds."""


class Piece(NamedTuple):
    """Consecutive steps of one recording, a row each."""

    recording: int
    fold: int
    views: np.ndarray
    terms: np.ndarray
    """The machine's. Where its log is not known, those beyond the picture's own are NaN."""
    after_shutter: np.ndarray


class References(NamedTuple):
    """All that one pass over the references gave."""

    pieces: list[Piece]
    by_build: bool
    """Whether the folds are whole builds. Cuts of one file are one build."""
    starts: np.ndarray
    """The sums of `Starts`."""
    steps: int
    """How many there were before sampling."""
    idle_share: float


def read_steps(recordings: list[Recording], survey: Survey, rules: Rules, pool_cells: np.ndarray) -> References:
    """Play each reference through a fresh intake, and keep a bounded sample of the steps."""
    cells, unknown = math.prod(rules.shape), [math.nan] * (MACHINE_TERMS - len(age_terms(0)))
    sample, starts = Sample(cells + MACHINE_TERMS + 1, MAX_STEPS, MAX_BYTES, BLOCK_STEPS), np.zeros(3)
    frames = idle = 0
    for index, recording in enumerate(recordings):
        intake = Intake(rules, {"pool_cells": pool_cells, "starts": starts})
        for frame, quality, moment in moments(recording, survey, "Reading"):
            sight, steps = intake.take(frame, quality, moment)
            frames, idle = frames + 1, idle + (sight in (Sight.DARK, Sight.EDGE))
            for step in steps:
                terms = step.terms or age_terms(step.age_s) + unknown
                sample.add(index, np.concatenate([step.view, terms, [step.after_shutter]]))
        starts = intake.starts.sums["starts"]

    files, stretches = [each.name.partition("#")[0] for each in recordings], sample.stretches()
    builds = [files.index(files[each.recording]) for each in stretches]
    sizes = np.bincount(builds, [len(each.rows) for each in stretches], 1)
    by_build, total = bool(sizes.max() <= DOMINANT * sizes.sum()), int(sizes.sum())
    pieces, done = [], 0
    for build, (index, rows) in zip(builds, stretches, strict=True):
        folds = np.full(len(rows), sorted(set(builds)).index(build) % FOLDS)
        if not by_build:
            folds, done = (done + np.arange(len(rows))) * FOLDS // total, done + len(rows)
        for fold in np.unique(folds).tolist():
            part = rows[folds == fold]
            pieces.append(Piece(index, fold, part[:, :cells], part[:, cells:-1].astype(float), part[:, -1] > 0))
    return References(pieces, by_build, starts, sample.seen, idle / max(frames, 1))
