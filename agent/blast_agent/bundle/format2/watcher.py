"""One model of the good picture at work: a step goes in, and its run-length posterior moves."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2.channels import Channels
from blast_agent.bundle.format2.innovation import Innovation, Innovator
from blast_agent.bundle.format2.intake import Step
from blast_agent.bundle.format2.policy import OnDelay
from blast_agent.bundle.format2.recursion import Recursion
from blast_agent.bundle.format2.rules import (
    CHANGES,
    FLICKER,
    MISFIT,
    OFFSET,
    POWER,
    SCALARS,
    SPEED,
    Limits,
    Model,
    RecursionRule,
    X,
    Y,
)

RECALLED_STEPS = 256
"""How far back a fault is dated to the step. An older one is dated from the ladder."""


class Evidence(NamedTuple):
    """One step, with what the model made of it."""

    step: Step
    terms: np.ndarray
    """Those of the expected picture."""
    innovation: Innovation
    values: np.ndarray
    """Its channels."""
    widening: float
    """By which `values` were divided, at a setting that was not trained."""
    outlying: bool = False


class Outliers:
    """Holds back steps that are wildly off, such as spatter, unless they keep coming.

    `pressure` rises with each such step and falls with each other one. When it reaches `patience` the steps
    that were held are evidence after all, so a gross fault is delayed but loses none of its start.
    """

    def __init__(self, patience: int) -> None:
        self._patience, self._pressure = patience, 0
        self._held: deque[Evidence] = deque(maxlen=4 * patience + 1)

    def admit(self, evidence: Evidence) -> list[Evidence]:
        """The steps that count from now on, oldest first."""
        if not evidence.outlying:
            self._pressure = max(self._pressure - 1, 0)
            if not self._pressure:
                self._held.clear()
            return [evidence]
        self._pressure = min(self._pressure + 1, 2 * self._patience)
        self._held.append(evidence)
        if self._pressure < self._patience:
            return []
        released = list(self._held)
        self._held.clear()
        return released


class Flicker:
    """How much the power moves from step to step: the lesser of its last two changes, so a lone jump is none."""

    def __init__(self) -> None:
        self._power = self._change = 0.0

    def update(self, power: float) -> float:
        before, self._change, self._power = self._change, abs(power - self._power), power
        return min(before, self._change)


class Watcher:
    """Call `judge` for each step, and `weigh` for each that is to count as evidence."""

    def __init__(
        self,
        model: Model,
        limits: Limits,
        innovator: Innovator,
        channels: Channels,
        precision: np.ndarray,
        rule: RecursionRule,
        step_s: float,
        shutter_offset: float,
        hold_steps: int,
    ) -> None:
        self._on_delay, self.sustained = OnDelay(hold_steps), -math.inf
        self.model, self.limits, self.innovator, self._channels = model, limits, innovator, channels
        self.layout = layout = channels.layout
        self._flicker, self._after_outlier = Flicker(), False
        self._aside = rule.aside * math.sqrt(model.build_variance.item(X))
        self._settings = (model, layout, precision, rule, step_s)
        self.recursion = Recursion(*self._settings)
        self.recent: deque[Evidence] = deque(maxlen=RECALLED_STEPS if layout.size < 20_000 else 16)
        self._outliers, self._per_limit = Outliers(limits.patience), 1 / model.outlier
        self._shutter_offset, self._forgiven = shutter_offset, (0.0, 0.0)

    def new_build(self) -> None:
        """Start the posterior afresh. The last build's level is only a hint of the next one's."""
        self.recursion = Recursion(*self._settings, self.recursion.baseline.level)
        self.recent.clear()

    def judge(self, step: Step, terms: np.ndarray, widening: float) -> tuple[Evidence, bool]:
        """The step's evidence, and whether it is an indication."""
        innovation = self.innovator.update(step.view, terms)
        values = self._channels.update(innovation, step.pose, float(terms.dot(self.model.lead)), step.measured)
        limit = self.limits.edge_indication if step.edge else self.limits.indication
        indication = values.item(MISFIT) > limit + math.log(widening)
        if widening > 1:
            values /= widening
        if not self.limits.speed_known:
            # With no log the speed is read from the tail, which the picture's edge cuts if the pool sits aside.
            values[SPEED] /= math.hypot(1, math.hypot(values.item(X), values.item(Y)) / self._aside)
        if step.after_shutter or self._forgiven != (0.0, 0.0):
            self._forgive(values, step.after_shutter)
        return Evidence(step, terms, innovation, values, widening), indication

    def weigh(self, evidence: Evidence) -> int:
        """Move the posterior, and return by how many steps."""
        values, level = evidence.values, self.recursion.baseline.level
        values[FLICKER] += math.log1p(self.limits.per_flicker * self._flicker.update(values.item(POWER)))
        off = values - level
        off *= self._per_limit
        outlying = off.item(off.argmax()) > 1 or off.item(off.argmin()) < -1
        if self._after_outlier and not outlying:  # Its change from the step before is only that of a spark going out.
            values[CHANGES] = level[CHANGES]
        self._after_outlier = outlying
        values[: len(SCALARS)].dot(self.model.blend, values[self.layout.modes.stop :])
        admitted = self._outliers.admit(evidence._replace(outlying=True) if outlying else evidence)
        for each in admitted:
            self.recursion.update(each.values, self.limits.clear_score)
            self.sustained = self._on_delay.update(self.recursion)
        self.recent.extend(admitted)
        return len(admitted)

    def _forgive(self, values: np.ndarray, first: bool) -> None:
        """Take out any offset between none and the one that a shutter correction left, since that may fade."""
        offset = values.item(OFFSET) - self.recursion.baseline.level.item(OFFSET)
        if first:
            left = min(max(1.2 * offset, -self._shutter_offset), self._shutter_offset)
            self._forgiven = (min(left, 0.0), max(left, 0.0))
        values[: len(SCALARS)] -= min(max(offset, self._forgiven[0]), self._forgiven[1]) * self.model.offset_response
