"""What the camera sees, learnt before any model: the scene, the gate, the pool's pose and the steps' length."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2.gate import level_of
from blast_agent.bundle.format2.intake import Intake, moving_cells
from blast_agent.bundle.format2.pose import Registrar
from blast_agent.bundle.format2.rules import GateRule, IntakeRule, PoseRule
from blast_agent.model.frames.prepare import Quality
from blast_agent.model.parameters import Preparation, Scene
from blast_training.calibration.gate import Levels, learn_gate, lit_level
from blast_training.calibration.pool import choose_pose, find_pool, melt_band, static_pixels
from blast_training.calibration.scene import describe_scene
from blast_training.calibration.steps import moments
from blast_training.recordings import Recording
from blast_training.sample import spaced_rows
from blast_training.settings import TrainSettings
from blast_training.survey import Survey

STEPS_PER_S = 50
"""Faster cameras are averaged down to about this: the on-delay makes finer steps worthless."""
PICTURES, PICTURE_BYTES = 200, 100 << 20
CLIPPED_SHARE, CLIP_MARGIN = 0.02, 0.03
"""The share of cells that must lie on the floor for it to count as the camera's limit; a share of the range."""


class Camera(NamedTuple):
    """The arguments of `Intake`."""

    preparation: Preparation
    scene: Scene
    rule: IntakeRule
    gate: GateRule | None
    pose: PoseRule | None
    typical: np.ndarray
    static: np.ndarray | None

    def intake(self) -> Intake:
        return Intake(*self)


def learn_camera(recordings: list[Recording], survey: Survey, settings: TrainSettings) -> Camera:
    """Find the pool, the length of a step, the clipping levels, the gate and the view. It plays each recording once."""
    preparation, grid, fps = survey.preparation, survey.preparation.grid, recordings[0].fps
    rows = spaced_rows(survey.sample, 1000)
    floor = float(np.median(np.quantile(rows, 0.01, axis=1)))
    peaks = np.sort(rows, axis=1)[:, -min(3, rows.shape[1])]
    rows = rows[peaks >= floor + 0.5 * (lit_level(peaks) - floor)]
    scene = describe_scene(rows, grid)
    pool = find_pool(rows, grid, scene.floor)
    static = static_pixels(pool, preparation, survey.mask)
    moving = moving_cells(static, grid) if pool else None
    if moving is None or len(moving) < 4:
        static = moving = None
    cells = max(1, round(math.pi * pool.core**2 if pool else 0.05 * rows.shape[1]))
    cells = min(cells, rows.shape[1] if moving is None else len(moving))

    frames = sum(survey.frames)
    distinct = 1 - survey.repeated / frames if survey.repeated > 0.3 * frames else 1.0
    stride = max(1, min(round(fps * distinct / STEPS_PER_S), frames // 200))
    step_s = stride / fps / distinct
    on_floor = np.median((rows <= preparation.low + 1e-4 * scene.span).mean(axis=1)) > CLIPPED_SHARE
    clipped = (preparation.low if on_floor else None, preparation.high if survey.saturated else None)
    rule = IntakeRule(stride, step_s, clipped, CLIP_MARGIN * scene.span)

    levels, pictures = [], []
    every = -(-frames // max(min(PICTURES, PICTURE_BYTES // (4 * math.prod(preparation.roi[2:]))), 10))
    for recording in recordings:
        seen = []
        for frame, quality, moment in moments(recording, survey, "Gating"):
            if quality is Quality.USABLE:
                level = level_of(frame.cells if moving is None else frame.cells[moving], cells)
                seen.append((level, math.nan if moment.laser_on is None else moment.laser_on))
                if pool and not (len(seen) - 1) % every:
                    pictures.append((level, frame.picture.copy()))
        steps = np.array(seen[: len(seen) // stride * stride]).reshape(-1, stride, 2)
        levels.append(Levels(steps[:, :, 0].mean(axis=1), steps[:, -1, 1]))
    gate = learn_gate(levels, scene.floor, cells, step_s)
    scene = replace(scene, pool=pool is not None or gate is not None)

    typical, pose = np.median(rows, axis=0), None
    asked = (
        "none" if settings.pose == "auto" and settings.grid != "auto" and not (pool and pool.travels) else settings.pose
    )
    lit = [picture for level, picture in pictures if gate is None or level > gate.lit]
    if pool and lit and asked != "none" and (pose := choose_pose(pool, lit, preparation, scene.floor, static, asked)):
        registrar = Registrar(pose, lit[0].shape, scene.floor, static)
        views = np.array([registrar.register(each)[0] for each in lit])
        known = np.isfinite(views)
        typical = (np.where(known, views, 0).sum(axis=0) + 1e-3 * scene.floor) / (known.sum(axis=0) + 1e-3)
        scene = replace(scene, span=max(scene.span, float(np.median(np.nanmax(views, axis=1))) - scene.floor))
        rule = replace(rule, clip_margin=CLIP_MARGIN * scene.span)
        rows = np.where(known, views, typical)
    if pool:
        rule = replace(rule, melt=melt_band(rows, scene))
    return Camera(preparation, scene, rule, gate, pose, typical.astype(np.float32), static)
