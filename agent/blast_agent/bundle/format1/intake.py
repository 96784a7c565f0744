"""Turning frames into steps: skip unusable and dark frames and the ends of each track, then average the rest."""

import math
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format1.gate import Gate
from blast_agent.model.base import Moment, Sight
from blast_agent.model.frames.binning import Binner
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.parameters import GateLevels, Sampling

DEFAULT_EDGE_S = 0.1
"""The seconds skipped after `laser_on` rises, if the references showed no start of a track to learn from."""
SHUTTER_S = 0.15
"""A freeze at least this long is taken for a shutter correction."""
EXTRAS = 2
"""How many values follow the grid's cells in a step.

Both are mean squared differences from the step before: one over the whole picture, and one, weighted, over the tile
that changed most.
"""
TILES = 4
"""The most tiles along each side of the picture."""
SETTLING = 0.2
"""The smoothing factor, per step, of the estimate of an offset that fades after a shutter correction."""


class Taken(NamedTuple):
    """What became of one frame: how it was classed, and the step that it completed, if any."""

    sight: Sight
    step: np.ndarray | None = None
    """The step's values. The array is reused for the next frame."""
    number: int = 0
    """The source frame that the step shows, a little before the one just given."""


class Intake:
    """Takes frames one by one, and gives a step whenever one is complete.

    `typical` is the good picture and `jitter_weight` is 1 / each cell's usual change between steps.
    """

    def __init__(
        self,
        preparer: Preparer,
        fps: float,
        gate: GateLevels | None,
        sampling: Sampling,
        typical: np.ndarray,
        jitter_weight: np.ndarray,
    ) -> None:
        size, dtype = preparer.cells.size, preparer.cells.dtype
        self._preparer = preparer
        self._gate = Gate(gate)
        self._gated = gate is not None
        self._sampling = sampling
        self._typical = typical
        self._jitter_weight = jitter_weight.astype(dtype)
        self._lead_s = gate.lead_s if gate else DEFAULT_EDGE_S
        self._opened_at: float | None = None if gate else -math.inf
        # A track's end shows only afterwards, so the last frames wait here and are dropped when it comes.
        self._trail = math.ceil(gate.trail_s * fps - 1e-6) if gate else 0
        self._waiting = list(np.zeros((self._trail + 1, size), dtype))
        self._waiting_numbers = [0] * (self._trail + 1)
        self._track_frames = 0
        self._frozen_since: float | None = None
        self._shuttered = False
        self._offset = self._level = 0.0
        self._step = np.zeros(size + EXTRAS, dtype)
        self._cells = self._step[:size]
        self._summed = 0
        self._before = np.zeros(size, dtype)
        self._change_picture = np.zeros(preparer.grid, dtype)
        self._change = self._change_picture.reshape(-1)
        rows, columns = (min(max(cells // 4, 1), TILES) for cells in preparer.grid)
        self._tiles = Binner(preparer.grid, (rows, columns), dtype)
        self._number = 0
        self._track_steps = 0

    def take(self, pixels: np.ndarray, time_s: float, number: int, laser_on: bool | None) -> Taken:
        return self.admit(self._preparer.take(pixels), Moment(number, time_s, 0.0, False, laser_on, {}))

    def admit(self, quality: Quality, moment: Moment) -> Taken:
        """Take the frame that the preparer holds."""
        number, time_s, _, after_gap, laser_on, _ = moment
        if after_gap:
            self._track_steps = 0
        if quality is Quality.UNUSABLE:
            return Taken(Sight.UNUSABLE)
        if quality is Quality.REPEATED:
            if self._frozen_since is None:
                self._frozen_since = time_s
            return Taken(Sight.REPEATED)
        if self._frozen_since is not None:
            if time_s - self._frozen_since >= SHUTTER_S and self._gated:
                self._close()  # A track may have ended and begun unseen.
                self._gate.forget_darkness()
            self._shuttered |= time_s - self._frozen_since >= SHUTTER_S
            self._frozen_since = None
            self._track_steps = 0

        cells = self._preparer.cells
        peak = cells.item(cells.argmax()) if self._gated else 0.0
        if not self._gate.is_open(peak, time_s, laser_on):
            self._close()
            return Taken(Sight.DARK)
        if self._opened_at is None:
            self._opened_at = time_s
        if time_s - self._opened_at < self._lead_s - 1e-6:
            return Taken(Sight.EDGE)

        sight = Sight.DARK_WHILE_ON if self._gate.dark_while_on else Sight.WATCHED
        if self._trail:
            newest = self._track_frames % (self._trail + 1)
            self._waiting[newest][...] = cells
            self._waiting_numbers[newest] = number
            self._track_frames += 1
            if self._track_frames <= self._trail:
                return Taken(sight)
            oldest = self._track_frames % (self._trail + 1)
            cells, number = self._waiting[oldest], self._waiting_numbers[oldest]
        step = self._add(cells, number)
        return Taken(sight, step, self._number)

    def _close(self) -> None:
        self._opened_at = None
        self._track_frames = self._track_steps = self._summed = 0

    def _add(self, frame: np.ndarray, number: int) -> np.ndarray | None:
        cells, stride = self._cells, self._sampling.stride
        if self._summed:
            cells += frame
        else:
            cells[...] = frame
            self._number = number
        self._summed = (self._summed + 1) % stride
        if self._summed:
            return None
        if stride > 1:
            cells *= 1 / stride
        if self._shuttered:
            self._measure_offset()
        elif self._offset:
            self._follow_offset()
        if self._offset:
            cells -= self._offset

        if self._track_steps:
            change = np.subtract(cells, self._before, out=self._change)
            self._step[-2] = change.dot(change) / change.size
            change *= self._jitter_weight
            change *= change
            self._tiles.bin(self._change_picture)
            self._step[-1] = self._tiles.cells[self._tiles.cells.argmax()]
        else:
            self._step[-EXTRAS:] = np.nan  # Across a gap a difference means nothing.
        self._before[...] = cells
        self._track_steps += 1
        return self._step

    def _measure_offset(self) -> None:
        """Estimate the uniform offset that a shutter correction left.

        It is bounded, and measured against the reference each time, so that repeated corrections cannot add up to hide
        a fault.
        """
        self._shuttered = False
        self._level = offset = float(np.median(self._cells - self._typical))
        excess = min(max(abs(offset) - self._sampling.offset_normal, 0.0), self._sampling.offset_limit)
        self._offset = math.copysign(excess, offset)

    def _follow_offset(self) -> None:
        """Shrink the subtracted offset as the real one fades, or the subtraction would itself look like a fault."""
        self._level += SETTLING * (float(np.median(self._cells - self._typical)) - self._level)
        bearable = self._level + math.copysign(self._sampling.offset_normal, self._offset)
        self._offset = sorted((0.0, bearable, self._offset))[1]
