"""A build's frames: the melt, the light that it gives and the camera, run together."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blast_training.simulate.camera import Optics, Sensor
from blast_training.simulate.cell import ROOM_K, ZERO_C
from blast_training.simulate.control import History
from blast_training.simulate.course import Course
from blast_training.simulate.faults import Spell, strength
from blast_training.simulate.melt import Melt
from blast_training.simulate.scene import Scene

_SETTLING_S = 1.0
"""A steady pool has forgotten what was this long ago."""


class Spot(NamedTuple):
    """A hot spot, which keeps its place beside the pool."""

    spell: Spell
    beside: complex
    """From the beam, on the part."""

    def region(self, course: Course, optics: Optics, tick: int) -> tuple[int, int, int, int]:
        """Its x, y, width and height in pixels. In a coaxial view it does not jitter."""
        camera, side = course.cell.camera, course.cell.spot_px
        tool = course.path.place[tick]
        middle = (optics.view.pixel_of(tool + self.beside, optics.centre(tool, 0j)) + (0.5 + 0.5j)) / optics.fine
        x, y = (
            max(min(math.floor(at - side / 2 + 0.5), extent - side), 0)
            for at, extent in ((middle.real, camera.shape[1]), (middle.imag, camera.shape[0]))
        )
        return x, y, side, side


def place_spots(course: Course, areas: np.ndarray) -> list[Spot]:
    """Put each hot spot on the pool's flank. `areas` are the pool's, with NaN between the measurements."""
    rng, spots = course.chance("spots"), []
    for spell in course.spells:
        if spell.fault.kind == "spot":
            later = areas[spell.start :][np.isfinite(areas[spell.start :])][:50]
            radius = math.sqrt(np.median(later) / math.pi) if len(later) else course.cell.process.bead_mm / 2
            spots.append(Spot(spell, radius * rng.uniform(*course.cell.spot_radii) * np.exp(2j * np.pi * rng.random())))
    return spots


def frames(course: Course, history: History, spots: list[Spot], first: int) -> Iterator[np.ndarray]:
    """Render a build from the frame `first` on."""
    camera, settling = course.cell.camera, course.cell.cooling.steady_pool_s
    optics, sensor = Optics(camera, course.cell.process.beam_mm), Sensor(camera, course.chance("noise"))
    start, _, rise = history.before(first * course.frame_ticks)
    view, melt, scene = optics.view, Melt(course, history.commanded, start, rise), Scene(course, optics.view)
    stand_off = course.fault("stand-off")
    extra_k = [strength([each.spell], "spot", course.ticks, course.rate) for each in spots]
    pool = picture = np.zeros(view.shape, np.float32)
    for frame in range(max(first - math.ceil(_SETTLING_S * camera.fps), 0), course.frames):
        tick = frame * course.frame_ticks
        centre, programmed = optics.centre(course.path.place[tick], course.aside[tick]), course.path.power[tick]
        latest = melt.pool(view, centre, tick)
        pool = pool + (latest - pool) * -math.expm1(-1 / camera.fps / settling[not programmed]) if settling else latest
        if frame < first:
            continue
        if frame == first or not course.frozen[tick]:
            kelvin = melt.kelvin(view, centre, tick, pool)
            for spot, extra in zip(spots, extra_k, strict=True):
                if programmed and extra[tick]:
                    x, y, side, _ = (each * optics.fine for each in spot.region(course, optics, tick))
                    patch = kelvin[y : y + side, x : x + side]
                    patch[...] = np.maximum(np.maximum(patch, camera.range_c[0] + ZERO_C) + extra[tick], ROOM_K)
            firing = history.commanded[tick] * course.delivered[tick] / programmed if programmed else 0.0
            light = optics.focus(scene.light(kelvin, centre, frame, firing), float(course.light[tick]), stand_off[tick])
            picture = sensor.read_out(light, float(course.offset_k[tick]))
        yield picture
