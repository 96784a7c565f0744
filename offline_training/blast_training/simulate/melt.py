"""The temperature of the part's top through a build, from the pool and from the heat that has stayed."""

import math

import numpy as np
from scipy.special import erf

from blast_training.simulate import heat
from blast_training.simulate.cell import Material
from blast_training.simulate.course import Course
from blast_training.simulate.eagar_tsai import Ages
from blast_training.simulate.viewport import Viewport

_MUSHY_K = 100.0
"""The range of temperature over which the metal turns liquid."""


def stirred(kelvin: np.ndarray, material: Material) -> np.ndarray:
    """The temperature once the flow in the pool has evened out what conduction alone would give."""
    return kelvin - np.maximum(kelvin - material.melting_k, 0) * (1 - 1 / material.stirring)


def liquid(kelvin: np.ndarray, material: Material) -> np.ndarray:
    """The share of each pixel that is molten."""
    return np.clip((kelvin - (material.melting_k - _MUSHY_K / 2)) / _MUSHY_K, 0, 1)


class Melt:
    """One run through a build. Ask for ticks in their order, from `start` on.

    `commanded` is the power that the laser is told to give at each tick. A controller may change it ahead of the run.
    `rise` is what `saved` gave at `start` in an earlier run.
    """

    def __init__(self, course: Course, commanded: np.ndarray, start: int = 0, rise: np.ndarray | None = None) -> None:
        self._course, self._commanded, self._cell = course, commanded, course.cell
        self.step_ticks = int(heat.LONGEST_STEP_S * course.rate + 1e-9)
        self._stepped, self._heat, self._edges = start, None, None
        cell, steady = course.cell, course.cell.cooling.steady_pool_s is not None
        self._ages = Ages(cell.material) if steady else Ages(cell.material, heat.AGE_S)
        self._back, self._between = np.divmod(self._ages.seconds * course.rate, 1)
        self._back = self._back.astype(int) + np.array([[0], [1]])
        if course.part:
            footprint = heat.Footprint(course.part, cell.process.bead_mm)
            self._heat = heat.Heat(cell, footprint, self.step_ticks / course.rate)
            self._heat.rise += 0 if rise is None else rise
            self._edges = None if steady else _Edges(footprint, self._ages, cell.process.beam_mm, cell.process.bead_mm)

    def saved(self, tick: int) -> np.ndarray | None:
        """The heat that has stayed, at a multiple of `step_ticks`."""
        if not self._heat:
            return None
        self._advance(self._heat, tick)
        return self._heat.rise

    def _height_mm(self, tick: int) -> float:
        return self._cell.cooling.stock_mm + float(self._course.path.layer[tick]) * self._cell.process.layer_mm

    def pool(self, view: Viewport, centre: complex, tick: int) -> np.ndarray:
        """The rise in temperature from the beam's latest heat."""
        course, path, beam = self._course, self._course.path, self._course.beam_mm[tick]
        if self._cell.cooling.steady_pool_s:
            velocity, power = course.speed[tick] * path.heading[tick], self._commanded[tick] * course.delivered[tick]
            return self._ages.steady(view, centre, path.place[tick], velocity, power, beam)
        begun, then = tick >= self._back, np.maximum(tick - self._back, 0)
        past = path.place[then], course.slip[then], self._commanded[then] * course.delivered[then] * begun
        places, slips, watts = (later + (earlier - later) * self._between for later, earlier in past)
        if self._edges:
            watts /= self._edges.share_in_metal(places, self._height_mm(tick))
        return self._ages.rise(view, centre, places + slips - course.slip[tick], watts, beam)

    def kelvin(self, view: Viewport, centre: complex, tick: int, pool: np.ndarray) -> np.ndarray:
        """The temperature, from the rise that `pool` gave and all else."""
        rise = pool
        if self._heat:
            self._advance(self._heat, tick)
            rise = rise + view.resample(self._heat.top, heat.CELL_MM, centre)
        if self._edges:
            rise = rise * self._edges.on_top(view, centre, self._height_mm(tick))
        return stirred(rise + float(self._course.base_k[tick]), self._cell.material)

    def _advance(self, part: heat.Heat, tick: int) -> None:
        course = self._course
        absorbed = self._cell.material.absorptivity * self._cell.cooling.heat_kept / course.rate
        while self._stepped + self.step_ticks <= tick:
            first = self._stepped - round(heat.AGE_S * course.rate)
            then = slice(max(first, 0), max(first + self.step_ticks, 0))
            joules = absorbed * float(self._commanded[then] @ course.delivered[then])
            part.step(course.path.place[then.start], joules, self._height_mm(self._stepped))
            self._stepped += self.step_ticks


class _Edges:
    """What the edges of a part do to the pool. They count for more as the part rises from the plate."""

    def __init__(self, footprint: heat.Footprint, ages: Ages, beam_mm: float, bead_mm: float) -> None:
        self._footprint, self._bead_mm, self._depths = footprint, bead_mm, np.sqrt(2 * ages.spread)
        # Heat that is put on the metal stays on it, so only what conduction adds to the beam's width can meet an edge.
        self._outside = 1 - np.array([footprint.blurred(math.sqrt(each)) for each in ages.spread])
        self._beside = 1 - footprint.blurred(beam_mm / 4)
        self._nodes = np.arange(len(ages.spread))

    def share_in_metal(self, places: np.ndarray, height_mm: float) -> np.ndarray:
        """For the heat of each age, the share of a half-space's that lies in metal. The edges send the rest back."""
        outside = self._outside[self._nodes, *self._footprint.cells_of(places)]
        return np.maximum(1 - outside * erf(height_mm / self._depths), 0.1)

    def on_top(self, view: Viewport, centre: complex, height_mm: float) -> np.ndarray:
        """The share of the top's rise that each pixel shows. Beside the part it sees cooler metal far below."""
        drop = -math.expm1(-height_mm / self._bead_mm)
        return 1 - drop * view.resample(self._beside, self._footprint.cell_mm, centre)
