"""Simulated builds by laser directed-energy deposition (LDED): their frames, the machine's log and the truth."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import repeat

import numpy as np

from blast_agent.learning.recordings import Recording, Shot
from blast_training.simulate.camera import Optics
from blast_training.simulate.cell import PLAIN, WALL, Cell
from blast_training.simulate.control import History, run_process
from blast_training.simulate.course import Course, runs
from blast_training.simulate.faults import Fault
from blast_training.simulate.footage import Spot, frames, place_spots
from blast_training.simulate.log import contexts, write_log
from blast_training.simulate.truth import FaultTruth, Simulated, Truth

_SETTLED_S = 0.3
"""The truth's areas leave out this much of each track's start."""


def simulate_part(
    seconds: float,
    seed: int,
    shape: str = "disc",
    *faults: Fault,
    cell: Cell = PLAIN,
    first: int = 0,
    good: History | None = None,
) -> Simulated:
    """Simulate a part of one of `SHAPES`. A fault's start is put off until the laser is on and the shutter open.

    A longer build, or one with a fault, has the same course up to there. So a stretch of it can stand for the whole:
    the recording leaves out the frames before `first`, and the others keep their numbers. That is quicker given
    `good`, the `run_process` of the build with no fault.
    """
    course = Course(cell, shape, seconds, seed, faults)
    return _simulate(course, run_process(course, good), shape, first)


def simulate_wall(seconds: float, seed: int, *faults: Fault, cell: Cell = WALL) -> Simulated:
    """Simulate tracks to and fro at one setting, with no part to keep their heat."""
    course = Course(cell, None, seconds, seed, faults)
    return _simulate(course, run_process(course), None, 0)


def _simulate(course: Course, history: History, shape: str | None, first: int) -> Simulated:
    cell, camera, numbers = course.cell, course.cell.camera, range(first, course.frames)
    spots = place_spots(course, history.areas)
    log = write_log(course, cell.log, history.commanded) if cell.log else None

    def play() -> Iterator[Shot]:
        told = contexts(log, numbers, camera.fps) if log else repeat(None)
        for number, pixels, context in zip(numbers, frames(course, history, spots, first), told, strict=False):
            yield Shot(pixels, number / camera.fps, number, context.get("laser_on") if context else None, context)

    faults = _faults(course, spots)
    ends = [each.end_frame for each in faults]
    truth = Truth(
        scenario="part" if shape else "lded",
        seed=course.seed,
        fps=camera.fps,
        frames=course.frames,
        **(faults[0].model_dump(include={"fault", "size", "change_frame", "region"}) if faults else {}),
        end_frame=max(filter(None, ends), default=None) if all(ends) else None,
        laser_off=runs(course.path.power[:: course.frame_ticks] == 0),
        frozen=runs(course.frozen[:: course.frame_ticks]),
        faults=faults,
        shape=shape,
        world=cell.world,
        cell={key: value for key, value in asdict(cell).items() if key != "world"},
        pool_mm2=_each_second(np.where(course.track_s > _SETTLED_S, history.areas, np.nan), course.rate),
    )
    name = f"simulated {shape or 'build'} {course.seed}"
    return Simulated(Recording(name, camera.fps, play, len(numbers), "" if camera.bits else "°C"), truth, log)


def _faults(course: Course, spots: list[Spot]) -> list[FaultTruth]:
    optics = Optics(course.cell.camera, course.cell.process.beam_mm)
    regions = {} if course.cell.camera.fixed else {each.spell: each.region(course, optics, 0) for each in spots}
    found = []
    for spell in course.spells:
        first, end = (math.ceil(tick / course.frame_ticks) for tick in (spell.start, spell.stop))
        found.append(
            FaultTruth(
                fault=spell.fault.kind,
                size=spell.fault.size,
                change_frame=first,
                end_frame=end if end < course.frames else None,
                ramp_s=spell.fault.ramp_s,
                region=regions.get(spell),
            )
        )
    return found


def _each_second(areas: np.ndarray, rate: float) -> list[float | None]:
    """The mean of the areas that were measured in each second."""
    measured, seconds = np.isfinite(areas), (np.arange(len(areas)) / rate).astype(int)
    sums, counts = (np.bincount(seconds, each).tolist() for each in (np.nan_to_num(areas), measured))
    return [round(total / count, 3) if count else None for total, count in zip(sums, counts, strict=True)]
