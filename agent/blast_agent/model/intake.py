"""From frames to steps: average, cut out the view, gate, and wait for the machine's log."""

import math
from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.context.fields import age_of
from blast_agent.model.base import Moment, Sight
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.gate import Gate, Phase
from blast_agent.model.machine import Machine, is_known, setting_of
from blast_agent.model.parameters import Arrays
from blast_agent.model.rules import Rules, ViewRule
from blast_agent.model.starts import Starts

_SIGHTS = {Phase.OFF: Sight.DARK, Phase.STARTING: Sight.EDGE, Phase.MISSING: Sight.DARK_WHILE_ON}
_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


class Step(NamedTuple):
    """One picture as the model takes it: a frame, or the mean of a few."""

    number: int
    time_s: float
    view: np.ndarray
    """Row by row, as shares of the picture's range above its floor."""
    centre: tuple[float, float]
    """Of the view, in pixels of the region of interest, where it follows the pool."""
    age_s: float
    """How long the laser has been on."""
    after_shutter: bool
    """The first after a freeze that may have been a shutter correction."""
    terms: list[float] | None = None
    """The machine's, if its log is known."""


def cut_out(picture: np.ndarray, rule: ViewRule, floor: float) -> tuple[np.ndarray, tuple[float, float]]:
    """The view round the brightest place of a picture, and that place."""
    bin_ = max(int(rule.cell_px), 1)
    if bin_ > 1:
        picture = cv2.resize(picture, None, fx=1 / bin_, fy=1 / bin_, interpolation=cv2.INTER_AREA)
    reach, side = math.ceil(2 * rule.core_px / bin_), max(round(1.5 * rule.core_px / bin_) | 1, 3)
    smooth = cv2.blur(picture, (side, side))
    _, top, _, (column, row) = cv2.minMaxLoc(smooth)
    left, upper = max(column - reach, 0), max(row - reach, 0)
    near = smooth[upper : row + reach + 1, left : column + reach + 1]
    core = cv2.moments(np.maximum(near - np.float32(top - (top - floor) / 4), 0))
    x, y = (left + core["m10"] / core["m00"], upper + core["m01"] / core["m00"]) if core["m00"] else (column, row)
    scale = rule.cell_px / bin_
    half = scale * (rule.side - 1) / 2
    matrix = np.array([[scale, 0, x - half], [0, scale, y - half]])
    view = cv2.warpAffine(picture, matrix, (rule.side, rule.side), None, _WARP, cv2.BORDER_REPLICATE)
    return view.reshape(-1), ((x + 0.5) * bin_ - 0.5, (y + 0.5) * bin_ - 0.5)


def to_camera(view: np.ndarray, centre: tuple[float, float], rules: Rules, outside: float = 0.0) -> np.ndarray:
    """A view on the grid over the region of interest, with `outside` where it does not reach."""
    picture: np.ndarray = view.reshape(rules.shape).astype(np.float32)
    if not (rule := rules.view):
        return picture
    half = rule.cell_px * (rule.side - 1) / 2
    matrix = np.array([[rule.cell_px, 0, centre[0] - half], [0, rule.cell_px, centre[1] - half]])
    picture = cv2.warpAffine(picture, matrix, rules.preparation.roi[2:], borderValue=(outside,))
    return cv2.resize(picture, rules.preparation.grid[::-1], interpolation=cv2.INTER_AREA)


def level_of(cells: np.ndarray, count: int) -> float:
    """The mean of the `count` brightest cells."""
    return float(np.add.reduce(np.partition(cells, cells.size - count)[-count:])) / count


class Intake:
    """Turns frames into steps. Of `arrays` it needs `pool_cells`: those that show the process, not a nozzle or mask."""

    def __init__(self, rules: Rules, arrays: Arrays) -> None:
        self._rules, self._cells, self.gate = rules, arrays["pool_cells"], Gate(rules)
        self.machine, self.starts = Machine(rules) if rules.log else None, Starts(rules, arrays)
        self.weak_start = False
        """Whether the latest frame showed that its track began weakly."""
        self._sum = np.zeros(0, np.float32)
        self._summed = self._number = 0
        self._falling: list[Step] = []
        self._waiting: deque[Step] = deque()
        self._sight = Sight.DARK if rules.gate else Sight.WATCHED  # Until the first step is whole.
        self._frozen_since: float | None = None
        self._after_shutter = False

    def take(self, frame: Preparer, quality: Quality, moment: Moment) -> tuple[Sight, list[Step]]:
        """What the frame was good for, and the steps that are now ready to be judged."""
        machine, due_s, self.weak_start = self.machine, math.inf, False
        if machine:
            machine.settings.append(setting_of(moment.time_s, moment.context, moment.laser_on))
        sight, steps = self._gate(frame, quality, moment), []
        if machine and is_known(self._rules, machine.settings[-1]):  # A step waits until the log has caught up with it.
            due_s = moment.time_s - machine.lag.seconds + self._rules.step_s / 2
        while self._waiting and self._waiting[0].time_s <= due_s:
            step = self._waiting.popleft()
            if machine:
                step = step._replace(terms=machine.terms(step.time_s, step.age_s))
            if not (machine and machine.untrained):
                steps.append(step)
        return Sight.UNTRAINED if machine and machine.untrained and sight is Sight.WATCHED else sight, steps

    def _gate(self, frame: Preparer, quality: Quality, moment: Moment) -> Sight:
        rules, machine = self._rules, self.machine
        if quality is Quality.UNUSABLE:
            return Sight.UNUSABLE
        if quality is Quality.REPEATED:
            self._frozen_since = moment.time_s if self._frozen_since is None else self._frozen_since
            return Sight.REPEATED
        if self._frozen_since is not None:
            if moment.time_s - self._frozen_since >= max(rules.tuning.shutter_s, 2 * rules.step_s):
                self._after_shutter, self._falling, self._summed = True, [], 0
                self.gate.resume()
                self.starts.forget()
            self._frozen_since = None
        if (seen := self.view(frame, moment.number)) is None:
            return self._sight

        level = level_of(seen[0][self._cells], rules.gate.cells) if rules.gate else 0.0
        behind_s = age_of(moment.context) + (max(machine.lag.seconds, 0) if machine else 0)
        phase = self.gate.update(level, moment.laser_on, behind_s)
        if machine and rules.gate and is_known(rules, machine.settings[-1]):
            machine.lag.update(self.gate.lit, machine.settings[-1].firing)
        self._sight = _SIGHTS.get(phase, Sight.WATCHED)
        age_s = self.gate.age_s if self.gate.lit else math.inf
        if rules.gate and (not self.gate.lit or self.starts.waiting):
            top = level_of(seen[0][self._cells], max(rules.gate.cells // 4, 1))
            self.weak_start = self.starts.is_weak(top, self.gate.lit)
        if phase is Phase.OFF or phase is Phase.STARTING:
            self._falling = []
            return self._sight
        self._falling.append(Step(self._number, moment.time_s, *seen, age_s, self._after_shutter))
        self._after_shutter = False
        if phase is not Phase.FALLING:  # Until then it is not known whether they were a dip or the track's end.
            self._waiting.extend(self._falling)
            self._falling = []
        return self._sight

    def view(self, frame: Preparer, number: int) -> tuple[np.ndarray, tuple[float, float]] | None:
        """The view of the last `stride` frames' mean, and its centre; None until they have come."""
        rules = self._rules
        picture = frame.picture if rules.view else frame.cells
        if self._summed:
            self._sum += picture
        else:
            self._number, self._sum = number, picture.copy()
        self._summed = (self._summed + 1) % rules.stride
        if self._summed:
            return None
        floor = rules.stride * rules.scene.floor
        view, centre = cut_out(self._sum, rules.view, floor) if rules.view else (self._sum, (0.0, 0.0))
        view -= floor
        view *= 1 / (rules.stride * rules.scene.span)
        return view, centre
