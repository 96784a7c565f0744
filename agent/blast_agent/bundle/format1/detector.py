"""Runs a bundle of format 1: the first calibrated model, or one of the paper's two."""

import math
from collections import deque

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format1.explain import explain
from blast_agent.bundle.format1.intake import Intake
from blast_agent.bundle.format1.model import CalibratedModel
from blast_agent.bundle.format1.policy import AlarmPolicy
from blast_agent.bundle.manifest import ManifestV1
from blast_agent.model.base import Alarm, Judgement, Moment, Sight
from blast_agent.model.belief import Belief
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.paper import PaperModel
from blast_agent.model.parameters import Arrays
from blast_agent.model.projection import Projection

LIT_SHARE = 0.7
"""In a bundle without laser-off levels, a pool counts as lit above this share of its usual brightness."""


class DetectorV1:
    """The `Detector` for format 1. Of the context it uses only `laser_on`, and it gives no indications or
    deviations.
    """

    def __init__(
        self, manifest: ManifestV1, arrays: Arrays, frame: Preparer, project: Projection, hazard: np.ndarray
    ) -> None:
        self._manifest, self._project = manifest, project
        self._mu0, self._typical = arrays["mu0"], arrays["typical"]
        self._centred = np.zeros((1, self._mu0.size), self._mu0.dtype)
        self._intake = Intake(
            frame, manifest.fps, manifest.gate, manifest.sampling, arrays["typical"], arrays["jitter_weight"]
        )
        self._measurer = measures.Measurer(manifest.preparation, manifest.scene)
        self._model = (
            CalibratedModel(arrays, manifest.preparation.grid, manifest.scene.pool, float(hazard[0]))
            if manifest.model == "calibrated"
            else PaperModel(arrays, hazard)
        )
        self._stride = manifest.sampling.stride
        self._policy = AlarmPolicy(manifest.alarm)
        history = int(self._model.run_lengths[-1] + arrays.get("flash_patience", 0)) + manifest.alarm.hold_steps + 1
        self._step_numbers: deque[int] = deque(maxlen=history)
        scene = manifest.scene
        self._lit_level = scene.floor + LIT_SHARE * scene.span if scene.pool else math.inf
        if manifest.gate:
            self._lit_level = manifest.gate.off

        self.run_lengths = self._model.run_lengths * self._stride
        self.threshold = manifest.alarm.threshold
        self.longest_pause_s = 0.0
        self.belief = Belief(0.0, 0.0, np.eye(1, len(self.run_lengths))[0], 0)
        self.measures: dict[str, float] = {}
        self.deviations: dict[str, float] = {}
        self.offset: tuple[float, float] | None = None
        self.expected_pool = self._find_pool() if scene.pool else None

    def update(self, frame: Preparer, quality: Quality, moment: Moment) -> Judgement:
        sight, step, number = self._intake.admit(quality, moment)
        if step is None:
            return Judgement(sight)
        measured = self._measurer.measure(step)
        if math.isnan(step.item(-1)):  # Just after a gap there is no change to measure.
            self.measures = self.measures | dict(zip(measures.NAMES[: measures.CHANGES.start], measured, strict=False))
        else:
            self.measures = dict(zip(measures.NAMES, measured, strict=False))
        self._step_numbers.append(number)
        centred = np.subtract(step[: self._mu0.size], self._mu0, out=self._centred[0])
        if (belief := self._model.update(self._project(self._centred)[0], centred, measured)) is None:
            return Judgement(sight)
        self.belief = belief
        if self._stride > 1:
            self.belief = belief._replace(map_run_length=belief.map_run_length * self._stride)
        edge = self._policy.update(belief, self._stride * moment.period_s)
        alarms = (self._alarm(sight, moment),) if edge == "raised" else ()
        return Judgement(sight, alarms, (0,) if edge == "cleared" else ())

    def looks_lit(self, frame: Preparer) -> bool:
        return frame.cells.item(frame.cells.argmax()) > self._lit_level

    def change_map(self) -> np.ndarray:
        return self._model.departure().z.reshape(self._manifest.preparation.grid)

    def expected_picture(self) -> np.ndarray:
        return self._typical.reshape(self._manifest.preparation.grid)

    def _alarm(self, sight: Sight, moment: Moment) -> Alarm:
        manifest = self._manifest
        region, cause = explain(self._model.departure(), manifest.preparation, manifest.scene, manifest.unit)
        if sight is Sight.DARK_WHILE_ON:
            cause = "dark while the laser is commanded on"
        first = self._step_numbers[-min(self._policy.change_age, len(self._step_numbers))]
        lasted_s = (moment.number - first + 1) * moment.period_s
        return Alarm(first, region, f"{cause} for {float(f'{lasted_s:.2g}'):g} s")

    def _find_pool(self) -> tuple[float, float] | None:
        """The centre of the good picture's brightest part, in source pixels."""
        core = np.maximum(self.expected_picture() - self._lit_level, 0)
        if not core.any():
            return None
        x, y, width, height = self._manifest.preparation.roi
        row, column = (float(((each + 0.5) * core).sum() / core.sum()) for each in np.indices(core.shape))
        return x + column * width / core.shape[1] - 0.5, y + row * height / core.shape[0] - 0.5
