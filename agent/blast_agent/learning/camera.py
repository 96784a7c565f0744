"""What the camera sees, learnt before any model: the scene, the view, the steps' length, the gate and the log."""

import math
from dataclasses import replace

import numpy as np

from blast_agent.learning.gate import Levels, learn_gate, lit_level
from blast_agent.learning.log import learn_log, stale_after
from blast_agent.learning.pool import find_pool, isotherm_of, ring_of, view_of
from blast_agent.learning.recordings import Recording
from blast_agent.learning.sample import spaced_rows
from blast_agent.learning.scene import describe_scene
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import Survey, moments
from blast_agent.model.frames.binning import Binner
from blast_agent.model.frames.prepare import Quality
from blast_agent.model.intake import Intake, cut_out, level_of
from blast_agent.model.machine import setting_of
from blast_agent.model.rules import Rules

STEPS_PER_S = 25
"""Faster cameras are averaged down to about this: the on-delay makes finer steps worthless."""
PICTURES, PICTURE_BYTES = 200, 100 << 20


def _lit(rows: np.ndarray, floor: float) -> np.ndarray:
    peaks = np.sort(rows.reshape(len(rows), -1), axis=1)[:, -min(3, rows[0].size)]
    return rows[peaks >= floor + (lit_level(peaks) - floor) / 2]


def _pictures(recordings: list[Recording], survey: Survey) -> np.ndarray:
    """A sample of the region of interest, pixel by pixel."""
    most = max(min(PICTURES, PICTURE_BYTES // (4 * math.prod(survey.preparation.roi[2:]))), 10)
    every = -(-sum(survey.frames) // most)
    return np.array(
        [
            frame.picture.copy()
            for recording in recordings
            for index, (frame, quality, _) in enumerate(moments(recording, survey, "Finding the pool in"))
            if quality is Quality.USABLE and not index % every
        ]
    )


def learn_camera(recordings: list[Recording], survey: Survey, settings: LearnSettings) -> tuple[Rules, np.ndarray]:
    """The rules but for what the model's own fit adds, and the view's cells that show the process."""
    grid, fps, frames = survey.preparation.grid, recordings[0].fps, sum(survey.frames)
    rows = spaced_rows(survey.sample, 1000)
    rows = _lit(rows, float(np.median(np.quantile(rows, 0.01, axis=1))))
    scene = describe_scene(rows, grid)
    heights = (rows - np.float32(scene.floor)).reshape(-1, *grid)
    compact, travels = find_pool(heights)
    view = None
    shown: np.ndarray = np.ones(grid, bool)
    if settings.pose != "none" and (travels or (compact and settings.pose != "auto")):
        pictures = _lit(_pictures(recordings, survey), scene.floor)
        view = view_of(list(pictures - np.float32(scene.floor)))
        heights = np.array([cut_out(each, view, scene.floor)[0] - scene.floor for each in pictures])
        scene, shown = replace(scene, span=float(np.median(heights.max(axis=1)))), np.ones(heights.shape[1], bool)
    elif survey.mask is not None:
        (binner := Binner(survey.mask.shape, grid, np.float32)).bin(survey.mask.astype(np.float32))
        shown = binner.cells.reshape(grid) >= binner.cells.max() / 2
    ringless = shown if view or travels or (ring := ring_of(heights))[shown].mean() > 0.7 else shown & ~ring

    distinct = 1 - survey.repeated / frames if survey.repeated > 0.3 * frames else 1.0
    stride = max(1, min(round(fps * distinct / STEPS_PER_S), frames // 200))
    step_s = stride / fps / distinct

    def lasting(seconds: float) -> int:
        """Of the first and the last step, one frame each may be all that shows a change."""
        return math.ceil(0.98 * seconds / step_s - 1 / stride) + 2 if seconds else 1

    rules = Rules(
        fps=fps,
        unit=recordings[0].unit,
        preparation=survey.preparation,
        scene=scene,
        stride=stride,
        step_s=step_s,
        view=view,
        threshold=math.log(max(settings.hours_per_false_alarm * 3600 / step_s, 20)),
        hold_steps=lasting(min(settings.on_delay_s, LearnSettings().on_delay_s)),
        delay_steps=lasting(settings.on_delay_s),
        clear_s=settings.clear_s,
    )
    cells = np.flatnonzero(ringless)
    lit = _lit(heights.reshape(len(heights), -1)[:, cells] / scene.span, 0.0)
    count = int(np.clip(1.5 * np.median((lit > 0.5).sum(axis=1)), 1, max(len(cells) // 2, 1)))
    levels, settings_seen = [], []
    for recording in recordings:
        intake, seen, told = Intake(rules, {"pool_cells": cells}), [], []
        for frame, quality, moment in moments(recording, survey, "Gating"):
            if quality is Quality.USABLE and (step := intake.view(frame, moment.number)):
                seen.append((level_of(step[0][cells], count), math.nan if moment.laser_on is None else moment.laser_on))
                told.append(setting_of(moment.time_s, moment.context, moment.laser_on))
        if seen:
            levels.append(Levels(*np.array(seen).T))
            settings_seen.append(np.array(told))
    stale_s = stale_after(settings_seen, step_s)
    for each, told_rows in zip(levels, settings_seen, strict=True):
        each.laser_on[told_rows[:, -1] > stale_s] = math.nan
    gate = learn_gate(levels, count, step_s)
    pool = compact or gate is not None
    found = {
        "scene": replace(scene, pool=pool),
        "gate": gate,
        "log": learn_log(settings_seen, [each.level for each in levels], step_s),
        "stale_s": stale_s,
        "isotherm": isotherm_of(lit),
    }
    return rules.model_copy(update=found), cells if pool else np.flatnonzero(shown)
