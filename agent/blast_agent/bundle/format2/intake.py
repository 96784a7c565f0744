"""From frames to steps: average, gate, register and measure."""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format2.gate import Gate, Phase, level_of
from blast_agent.bundle.format2.pose import Pose, Registrar
from blast_agent.bundle.format2.rules import MEASURES, GateRule, IntakeRule, PoseRule
from blast_agent.model.base import Moment, Sight
from blast_agent.model.frames.binning import Binner
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.parameters import Preparation, Scene

_NO_POSE = Pose(0.0, 0.0, 0.0)
_SIGHTS = {Phase.OFF: Sight.DARK, Phase.STARTING: Sight.EDGE, Phase.MISSING: Sight.DARK_WHILE_ON}


class Step(NamedTuple):
    """One picture as the model takes it: a frame, or the mean of several from a fast camera."""

    number: int
    time_s: float
    view: np.ndarray
    """The picture in the pool's own frame, or on the plain grid; NaN where it shows nothing."""
    pose: Pose
    measured: list[float]
    """By `MEASURES`."""
    edge: bool
    """At a track's edge: it can be an indication, but is no evidence."""
    after_shutter: bool
    """The first evidence after a freeze that may have been a shutter correction."""


def view_preparation(preparation: Preparation, pose: PoseRule | None) -> Preparation:
    """The view's grid, and its extent in source pixels."""
    if pose is None:
        return preparation
    rows, columns = pose.view
    return replace(preparation, grid=pose.view, roi=(0, 0, round(columns * pose.cell_px), round(rows * pose.cell_px)))


class StepMeasurer:
    """Gives a view's `MEASURES`. `melt` is the band of levels in which the pool's edge lies, if there is one."""

    def __init__(self, view: Preparation, scene: Scene, melt: tuple[float, float] | None) -> None:
        self._measurer = measures.Measurer(view, scene, [melt] if melt else [])
        self._per_area = math.prod(view.grid) / math.prod(view.roi[2:]) if melt else 0.0

    def measure(self, step: np.ndarray) -> list[float]:
        """`step` is as `Measurer.measure` takes it. The melt's area is in cells, plus 1 so that it has a logarithm."""
        measured = self._measurer.measure(step)[: len(MEASURES)]
        measured[-1] = 1 + self._per_area * measured[-1]
        return measured


class Intake:
    """Turns frames into steps.

    `typical` is the usual view, and `static` marks the pixels of the region that do not move with the pool.
    """

    def __init__(
        self,
        preparation: Preparation,
        scene: Scene,
        rule: IntakeRule,
        gate: GateRule | None,
        pose: PoseRule | None,
        typical: np.ndarray,
        static: np.ndarray | None,
    ) -> None:
        self._rule, self._gate_rule, self.gate, self._typical = rule, gate, Gate(gate, rule), typical
        shape = preparation.roi[3], preparation.roi[2]
        self.registrar = Registrar(pose, shape, scene.floor, static) if pose else None
        self._moving = moving_cells(static, preparation.grid)
        view = view_preparation(preparation, pose)
        self._grid, self._tiles = view.grid, tuple(min(max(cells // 4, 1), 4) for cells in view.grid[::-1])
        self._measurer = StepMeasurer(view, scene, rule.melt)
        self._filled, self._before = np.zeros(typical.size + 2, np.float32), np.zeros(typical.size, np.float32)
        self._filled[-2:] = math.nan
        self._least_change = (measures.LEAST_CHANGE * scene.span) ** 2
        self._sums: list[np.ndarray] = []
        self._summed = self._number = 0
        self._falling: list[Step] = []
        self._sight, self._pose = Sight.DARK if gate else Sight.WATCHED, _NO_POSE
        self._frozen_since: float | None = None
        self._after_shutter = self._follows = False

    def _level(self, cells: np.ndarray) -> float:
        if self._gate_rule is None:
            return 0.0
        return level_of(cells if self._moving is None else cells[self._moving], self._gate_rule.cells)

    def take(self, frame: Preparer, quality: Quality, moment: Moment) -> tuple[Sight, list[Step]]:
        """What the frame was good for, and the steps that are now known to show the process."""
        if quality is Quality.UNUSABLE:
            return Sight.UNUSABLE, []
        if quality is Quality.REPEATED:
            if self._frozen_since is None:
                self._frozen_since = moment.time_s
            return Sight.REPEATED, []
        if self._frozen_since is not None:
            if moment.time_s - self._frozen_since >= max(self._rule.shutter_s, 2 * self._rule.step_s):
                self._after_shutter, self._follows, self._falling, self._summed = True, False, [], 0
                self.gate.resume()
            self._frozen_since = None
        self._follows &= not moment.after_gap
        if (pictures := self._average(frame, moment.number)) is None:
            return self._sight, []

        phase = self.gate.update(self._level(pictures[0]), moment.time_s, moment.laser_on)
        self._sight = _SIGHTS.get(phase, Sight.WATCHED)
        if phase is Phase.OFF:
            self._follows = False
            ended, self._falling = self._falling[:1], []
            return Sight.DARK, [each._replace(edge=True) for each in ended]
        self._falling.append(self._step(pictures, moment.time_s, phase is Phase.STARTING))
        if phase is Phase.FALLING:  # Whether these steps were a dip or the track's end is not known yet.
            return self._sight, []
        steps, self._falling = self._falling, []
        return self._sight, steps

    def _average(self, frame: Preparer, number: int) -> list[np.ndarray] | None:
        """The cells, and the picture if it is to be registered, over `stride` frames; None until they have come."""
        pictures, stride = [frame.cells, frame.picture][: 2 if self.registrar else 1], self._rule.stride
        if not self._summed:
            self._number, self._sums = number, pictures if stride == 1 else [each.copy() for each in pictures]
        else:
            for total, each in zip(self._sums, pictures, strict=True):
                total += each
        self._summed = (self._summed + 1) % stride
        if self._summed:
            return None
        return self._sums if stride == 1 else [each / stride for each in self._sums]

    def _step(self, pictures: list[np.ndarray], time_s: float, edge: bool) -> Step:
        view, pose = self.registrar.register(pictures[1]) if self.registrar else (pictures[0].copy(), _NO_POSE)
        filled = self._filled[:-2]
        filled[...] = view
        if self.registrar:
            np.copyto(filled, self._typical, where=view != view)
        turn = self._pose.turn / 2 + math.remainder(pose.heading - self._pose.heading, math.tau) if self._follows else 0
        self._pose = pose = Pose(*pose[:3], min(max(turn, -1.5), 1.5))
        if self._follows:  # Across a gap a difference means nothing, and the last one stands.
            change = np.subtract(filled, self._before, out=self._before)
            change *= change
            tiles = cv2.resize(change.reshape(self._grid), self._tiles, interpolation=cv2.INTER_AREA).ravel().tolist()
            mean = sum(tiles) / len(tiles)
            self._filled[-2:] = mean, max(tiles) / (mean + self._least_change)
        self._before[...] = filled
        self._follows, after_shutter = not edge, self._after_shutter and not edge
        self._after_shutter &= edge
        return Step(self._number, time_s, view, pose, self._measurer.measure(self._filled), edge, after_shutter)


def moving_cells(static: np.ndarray | None, grid: tuple[int, int]) -> np.ndarray | None:
    """The indices of the cells that hold no static pixel."""
    if static is None:
        return None
    binner = Binner(static.shape, grid, np.float32)
    binner.bin(static.astype(np.float32))
    return np.flatnonzero(binner.cells < 1e-3)
