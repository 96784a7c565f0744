"""A part's shape and its tool path. Places are complex numbers, x + iy, in mm.

Each layer is a contour, then a zigzag infill that turns from layer to layer, then any thin wall.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from blast_training.simulate.cell import Process

SHAPES = ("disc", "square", "hexagon", "triangle", "tube", "bracket")
_SIDES = {"disc": 48, "square": 4, "hexagon": 6, "triangle": 3}
_STEP_MM = 0.02
_WALL_CORNERS = 0.3
"""The share of the tracks of `wall_path` that turn by 90° half-way."""


class Part(NamedTuple):
    """A part's plan, which is the same in each layer. Each field is a line, given by its points, or None."""

    outline: np.ndarray | None
    """The contour of a solid boss."""
    inside: np.ndarray | None
    """The convex polygon that the infill fills."""
    wall: np.ndarray | None
    """A wall that is one track thick."""


class Path(NamedTuple):
    """The programmed tool path, with one value a tick."""

    place: np.ndarray
    heading: np.ndarray
    """A complex number of length 1."""
    speed: np.ndarray
    power: np.ndarray
    """0 while the laser is off."""
    layer: np.ndarray

    def at(self, ticks: np.ndarray) -> "Path":
        """The path at these ticks, which need not be whole."""
        nearest = np.rint(ticks).astype(int)
        return Path(np.interp(ticks, np.arange(len(self.place)), self.place), *(each[nearest] for each in self[1:]))


def draw_part(shape: str, process: Process, rng: np.random.Generator) -> Part:
    """One of `SHAPES`, of a random size and orientation. A bracket is a boss with a thin wall that loops out of it."""
    size = process.radius_mm * rng.uniform(0.85, 1.1) * np.exp(2j * np.pi * rng.random())

    def polygon(sides: int) -> np.ndarray:
        return np.exp(2j * np.pi * np.arange(sides + 1) / sides)

    def boss(sides: int, middle: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
        inner = radius - 0.7 * process.hatch_mm / math.cos(math.pi / sides) / abs(size)
        return size * (middle + radius * polygon(sides)), size * (middle + inner * polygon(sides))

    if shape == "tube":
        return Part(None, None, size * polygon(_SIDES["disc"]))
    if shape == "bracket":
        bend = 0.48 + 0.52 * np.exp(1j * np.pi * np.linspace(-0.5, 0.5, 13))
        return Part(*boss(6, -0.4, 0.6), size * np.array([-0.1 - 0.52j, *bend, -0.1 + 0.52j]))
    return Part(*boss(_SIDES[shape], 0, 1), None)


def _zigzag(outline: np.ndarray, hatch: float, angle: float) -> np.ndarray:
    """Parallel lines across a convex outline, joined at alternate ends."""
    turned, points = outline * np.exp(-1j * angle), []
    starts, ends = turned[:-1], turned[1:]
    for index, level in enumerate(np.arange(turned.imag.min() + hatch / 2, turned.imag.max(), hatch)):
        cut = (starts.imag <= level) != (ends.imag <= level)
        share = (level - starts.imag[cut]) / (ends.imag[cut] - starts.imag[cut])
        crossings = np.sort(starts.real[cut] + share * (ends.real[cut] - starts.real[cut]))
        points += list(crossings[:: -1 if index % 2 else 1] + 1j * level)
    return np.array(points) * np.exp(1j * angle)


def _drive(points: np.ndarray, speed: float, process: Process, rate: float) -> tuple[np.ndarray, ...]:
    """The place, heading and speed at each tick along `points`. The sharper a corner, the more the tool slows."""
    legs = np.diff(points)
    corners = np.concatenate([[0], np.cumsum(np.abs(legs))])
    turns = np.concatenate([[np.pi / 2], np.abs(np.angle(legs[1:] / legs[:-1])), [np.pi / 2]])
    at_corner = speed * process.corner_speed ** (1 - np.cos(turns)).clip(max=1.3)
    along = np.arange(0, corners[-1], _STEP_MM)
    reachable = np.sqrt(at_corner**2 + 2 * process.acceleration * np.abs(along[:, None] - corners))
    speeds = np.minimum(reachable.min(axis=1), speed)
    times = np.cumsum(_STEP_MM / speeds)
    where = np.interp(np.arange(0, times[-1], 1 / rate), times, along)
    leg = np.searchsorted(corners, where, side="right").clip(1, len(legs)) - 1
    return np.interp(where, corners, points), np.sign(legs)[leg], np.interp(where, along, speeds)


def _joined(pieces: Iterator[tuple], ticks: int) -> Path:
    """The first `ticks` of an endless path. A piece has the fields of `Path`, each as an array or one value."""
    taken, total = [], 0
    while total < ticks:
        taken.append(np.broadcast_arrays(*next(pieces)))
        total += len(taken[-1][0])
    return Path(*(np.concatenate(each)[:ticks] for each in zip(*taken, strict=True)))


def part_path(part: Part, process: Process, ticks: int, rate: float, rng: np.random.Generator) -> Path:
    """The first `ticks` of a part's tool path, at `rate` ticks a second."""

    def tracks() -> Iterator[tuple[int, np.ndarray, tuple[float, float]]]:
        angle = rng.uniform(0, np.pi)
        for layer in count():
            if part.outline is not None and part.inside is not None:
                angle += math.radians(process.infill_turn_deg)
                yield layer, part.outline, process.contour
                yield layer, _zigzag(part.inside, process.hatch_mm, angle), process.infill
            if part.wall is not None:
                yield layer, part.wall[:: -1 if layer % 2 else 1], process.contour

    def pieces() -> Iterator[tuple]:
        end, heading, below = None, 0j, 0
        for layer, points, (power, speed) in tracks():
            if end is not None:  # The tool moves to the next start with the laser off.
                gap = max(1, round(rng.uniform(*process.gap_s) * rate))
                yield np.linspace(end, points[0], gap + 2)[1:-1], heading, abs(points[0] - end) * rate / gap, 0.0, below
            if layer > below and layer % process.dwell_every == 0:
                yield np.full(min(round(process.dwell_s * rate), ticks), points[0]), heading, 0.0, 0.0, below
            places, headings, speeds = _drive(points, speed, process, rate)
            yield places, headings, speeds, power, layer
            end, heading, below = places[-1], headings[-1], layer

    return _joined(pieces(), ticks)


def wall_path(process: Process, ticks: int, rate: float, rng: np.random.Generator) -> Path:
    """Tracks to and fro at the infill's setting. Each starts in the reverse of the last direction."""
    power, speed = process.infill

    def pieces() -> Iterator[tuple]:
        end, heading = 0j, 1 + 0j
        while True:
            headings = np.full(max(1, round(rng.uniform(*process.track_s) * rate)), heading)
            if rng.random() < _WALL_CORNERS:
                headings[len(headings) // 2 :] *= 1j
            places = end + np.cumsum(headings) * speed / rate
            yield places, headings, speed, power, 0
            end, heading = places[-1], -headings[-1]
            yield np.full(math.ceil(rng.uniform(*process.gap_s) * rate), end), -heading, 0.0, 0.0, 0

    return _joined(pieces(), ticks)
