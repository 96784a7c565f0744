"""Running a build with no camera: measuring the pool, and under a closed loop trimming the power to hold its area."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from blast_training.simulate.cell import ROOM_K, Material
from blast_training.simulate.course import Course
from blast_training.simulate.eagar_tsai import Ages
from blast_training.simulate.melt import Melt, liquid, stirred
from blast_training.simulate.viewport import Viewport

_GAUGE_PIXELS, _GAUGE_BEAMS = 48, 20
"""The pool's area is measured on a square of this many pixels and beam widths."""
_AREA_PER_POWER = 2.0
"""About by what share the area follows a share of the power. It scales the controller's gain."""
_MEASURE_EVERY, _SAVE_EVERY = 5, 500
"""Steps between measurements of the area where no controller needs them, and between checkpoints."""


def _gauge(beam_mm: float) -> Viewport:
    """A view that holds the whole pool, on which to measure it."""
    return Viewport((_GAUGE_PIXELS, _GAUGE_PIXELS), _GAUGE_BEAMS * beam_mm / _GAUGE_PIXELS)


@cache
def nominal_area(material: Material, beam_mm: float, power: float, speed: float) -> float:
    """The area in mm² of the steady pool on a cold plate."""
    view = _gauge(beam_mm)
    kelvin = ROOM_K + Ages(material).steady(view, 0j, 0j, speed, power, beam_mm)
    return float(liquid(stirred(kelvin, material), material).sum()) * view.pixel_mm**2


class Checkpoint(NamedTuple):
    """All that a run needs to go on from `tick`."""

    tick: int
    trim: float
    rise: np.ndarray | None


class History(NamedTuple):
    """A build's run."""

    commanded: np.ndarray
    """The power at each tick."""
    areas: np.ndarray
    """The pool's area in mm² at the ticks where it was measured, else NaN."""
    checkpoints: list[Checkpoint]

    def before(self, tick: int) -> Checkpoint:
        """The last checkpoint that is not after `tick`."""
        return next(each for each in reversed(self.checkpoints) if each.tick <= tick)


def run_process(course: Course, good: History | None = None) -> History:
    """Run a build. `good` saves the work up to its first fault: it is the run of the same build with none."""
    cell, path, loop = course.cell, course.path, course.cell.loop
    dead = 1 + round(loop.dead_time_s * course.rate) if loop else 0
    commanded, areas, checkpoints = path.power.astype(float), np.full(course.ticks, np.nan), []
    start, trim, rise = Checkpoint(0, 1.0, None)
    if good:
        start, trim, rise = good.before(course.spells[0].start if course.spells else course.ticks - 1)
        decided = slice(min(start + dead, course.ticks, len(good.commanded)))
        commanded[decided], areas[:start] = good.commanded[decided], good.areas[:start]
        checkpoints = [each for each in good.checkpoints if each.tick < start]

    melt, view = Melt(course, commanded, start, rise), _gauge(cell.process.beam_mm)
    every, speeds = melt.step_ticks * (1 if loop else _MEASURE_EVERY), dict([cell.process.contour, cell.process.infill])
    for tick in range(start, course.ticks, every):
        if tick % (_SAVE_EVERY * melt.step_ticks) == 0:
            checkpoints.append(Checkpoint(tick, trim, melt.saved(tick)))
        if power := float(path.power[tick]):
            kelvin = melt.kelvin(view, path.place[tick], tick, melt.pool(view, path.place[tick], tick))
            areas[tick] = liquid(kelvin, cell.material).sum() * view.pixel_mm**2
        if loop:
            if course.track_s[tick] > loop.blanking_s:
                target = nominal_area(cell.material, cell.process.beam_mm, power, speeds[power])
                excess = min(areas[tick] / target - 1, 1) / _AREA_PER_POWER
                trim = float(np.clip(trim * math.exp(-excess * every / course.rate / loop.response_s), *loop.trim))
            commanded[tick + dead : tick + dead + every] *= trim
    return History(commanded, areas, checkpoints)
