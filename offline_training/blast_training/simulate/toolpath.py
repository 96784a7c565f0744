"""A part's tool path: for each layer a contour, then a zigzag infill that turns from layer to layer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SHAPES = ("disc", "square", "hexagon", "triangle")
_SIDES = {"disc": 48, "square": 4, "hexagon": 6, "triangle": 3}
_STEP_MM = 0.02


@dataclass(frozen=True)
class Process:
    """What the machine is told to do, in W, mm and s."""

    contour: tuple[float, float] = (480.0, 8.0)
    infill: tuple[float, float] = (700.0, 13.0)
    """`contour` and `infill` are each a power in W and a speed in mm/s."""
    radius_mm: float = 7.0
    hatch_mm: float = 1.4
    """The distance between the infill's lines."""
    layer_mm: float = 0.4
    infill_turn_deg: float = 67.0
    acceleration: float = 150.0
    corner_speed: float = 0.4
    """The speed at a right-angled corner, as a share of the nominal speed."""
    gap_s: tuple[float, float] = (0.2, 0.6)
    """The shortest and the longest time with the laser off between tracks."""


class Path(NamedTuple):
    """The commanded tool path, with one value a frame, in mm, W and mm/s."""

    x: np.ndarray
    y: np.ndarray
    layer: np.ndarray
    power: np.ndarray
    """0 while the laser is off."""
    speed: np.ndarray
    heading: np.ndarray
    """In radians."""


def _outline(shape: str, radius: float, turn: float) -> np.ndarray:
    """The corners of a closed regular polygon, rotated by `turn` radians. Points are complex numbers."""
    angles = turn + 2 * np.pi * np.arange(_SIDES[shape] + 1) / _SIDES[shape]
    return radius * np.exp(1j * angles)


def _zigzag(outline: np.ndarray, hatch: float, angle: float) -> np.ndarray:
    """Parallel lines across a convex outline, joined at alternate ends. Points are complex numbers."""
    turned, points = outline * np.exp(-1j * angle), []
    starts, ends = turned[:-1], turned[1:]
    for index, level in enumerate(np.arange(turned.imag.min() + hatch / 2, turned.imag.max(), hatch)):
        cut = (starts.imag <= level) != (ends.imag <= level)
        share = (level - starts.imag[cut]) / (ends.imag[cut] - starts.imag[cut])
        crossings = np.sort(starts.real[cut] + share * (ends.real[cut] - starts.real[cut]))
        points += list(crossings[:: -1 if index % 2 else 1] + 1j * level)
    return np.array(points) * np.exp(1j * angle)


def _drive(points: np.ndarray, speed: float, process: Process, fps: float) -> tuple[np.ndarray, ...]:
    """The position, speed and heading at each frame along `points`. The sharper a corner, the more the tool slows."""
    legs = np.diff(points)
    corners = np.concatenate([[0], np.cumsum(np.abs(legs))])
    turns = np.concatenate([[np.pi / 2], np.abs(np.angle(legs[1:] / legs[:-1])), [np.pi / 2]])
    at_corner = speed * process.corner_speed ** (1 - np.cos(turns)).clip(max=1.3)
    along = np.arange(0, corners[-1], _STEP_MM)
    reachable = np.sqrt(at_corner**2 + 2 * process.acceleration * np.abs(along[:, None] - corners))
    speeds = np.minimum(reachable.min(axis=1), speed)
    times = np.cumsum(_STEP_MM / speeds)
    where = np.interp(np.arange(0, times[-1], 1 / fps), times, along)
    leg = np.searchsorted(corners, where, side="right").clip(1, len(legs)) - 1
    return np.interp(where, corners, points), np.interp(where, along, speeds), np.angle(legs)[leg]


def _tracks(shape: str, process: Process, rng: np.random.Generator) -> Iterator[tuple[int, np.ndarray, tuple]]:
    """Each track in turn, without end: its layer, its points, and its power and speed."""
    radius, turn = process.radius_mm * rng.uniform(0.85, 1.1), rng.uniform(0, 2 * np.pi)
    inner = radius - 0.7 * process.hatch_mm / math.cos(math.pi / _SIDES[shape])
    angle = rng.uniform(0, np.pi)
    for layer in range(10**9):
        yield layer, _outline(shape, radius, turn), process.contour
        angle += math.radians(process.infill_turn_deg)
        yield layer, _zigzag(_outline(shape, inner, turn), process.hatch_mm, angle), process.infill


def plan_path(shape: str, process: Process, frames: int, fps: float, rng: np.random.Generator) -> Path:
    """The first `frames` of the tool path for one of `SHAPES`. The part's size and orientation are random."""
    pieces: list[np.ndarray] = []
    count = 0
    for layer, points, (power, speed) in _tracks(shape, process, rng):
        if pieces:  # The tool moves to the next start with the laser off.
            gap = max(1, round(rng.uniform(*process.gap_s) * fps))
            x, y, previous_layer, _, _, heading = pieces[-1][:, -1]
            way = np.linspace(complex(x, y), points[0], gap + 2)[1:-1]
            rapid = abs(points[0] - complex(x, y)) * fps / gap
            pieces.append(np.array(np.broadcast_arrays(way.real, way.imag, previous_layer, 0.0, rapid, heading)))
            count += gap
        if count >= frames:
            break
        places, speeds, headings = _drive(points, speed, process, fps)
        pieces.append(np.array(np.broadcast_arrays(places.real, places.imag, layer, power, speeds, headings)))
        count += len(places)
    return Path(*np.concatenate(pieces, axis=1)[:, :frames])
