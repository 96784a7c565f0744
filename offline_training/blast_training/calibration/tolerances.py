"""What any two good recordings may differ by, whether or not the references happen to show it."""

import numpy as np
from scipy.ndimage import binary_dilation, distance_transform_edt
from scipy.ndimage import shift as shift_picture

from blast_agent.detection import measures
from blast_agent.detection.parameters import Preparation, Scene

CELL = 0.0025
"""Of the picture's range, for each cell on its own."""
OFFSET, GAIN = 0.003, 0.003
"""Of the picture's range, and of its height above the floor."""
POOL_TIMES = 6.0
"""A pool's pixels are allowed this many times as much: its physical channels watch over offset and gain."""
MANY_BUILDS, FEW_BUILDS_TIMES = 6, 4.0
"""A few builds may agree by chance, so their pool is never taken to be steadier than this many times as much."""
SHIFT, POOL_SHIFT = 0.1, 0.25
"""In cells, for a fixed scene and for a pool, which wanders with the nozzle's alignment."""
SIZE, LOGARITHM = 0.003, 0.03
"""Shares of a length, and of the logarithmic measures."""
CLIPPED_PEAK = 0.02
"""Of the range. A saturated peak stands still, but the flicker that it hides shows whenever it leaves the ceiling."""
RESTLESS = 0.5
"""The `restlessness` above which a picture counts as restless."""
GUSTS = 0.35
"""Of the activity in a restless picture seen for one second; it shrinks with the root of the time seen."""


def lies_on_floor(cells: np.ndarray, scene: Scene) -> bool:
    """Whether part of the picture is clipped at the bottom of the camera's range."""
    return bool(np.mean(cells == scene.floor) > 0.05)


def _unclip(picture: np.ndarray, floor: float) -> None:
    """Carry the picture's slope on below the camera's floor, where a warmer part would bring it into view."""
    clipped = picture <= floor
    edge = np.sort(np.hypot(*np.gradient(picture))[binary_dilation(clipped, iterations=2) & ~clipped])
    if edge.size:
        slope = edge[edge.size // 4]
        picture -= slope * np.maximum(distance_transform_edt(clipped) - 0.5, 0)


def disturb(rows: np.ndarray, grid: tuple[int, int], scene: Scene, shift: float, times: float) -> np.ndarray:
    """A copy of the steps, each with a random shift of its own, and `times` the usual offset and gain."""
    rng, moved = np.random.default_rng(0), rows.copy()
    for row, (offset, gain, *by) in zip(moved, rng.standard_normal((len(rows), 4)), strict=True):
        picture = row[: grid[0] * grid[1]].reshape(grid)
        floored = scene.pool and lies_on_floor(picture, scene)
        if floored:
            _unclip(picture, scene.floor)
        if shift:
            picture[...] = shift_picture(picture, shift * np.array(by), order=3, mode="nearest")
        picture += times * (OFFSET * offset * scene.span + GAIN * gain * (picture - scene.floor))
        if floored:
            np.maximum(picture, scene.floor, out=picture)
    return moved


def measure_tolerances(
    usual: np.ndarray, preparation: Preparation, scene: Scene, gusts: float, saturated: bool
) -> np.ndarray:
    """For each of the measures, whose usual values are given."""
    cell = preparation.roi[2] * preparation.roi[3] / (preparation.grid[0] * preparation.grid[1])
    tolerance = np.hypot(SIZE * usual, 0.02 * np.sqrt(cell))
    tolerance[measures.SQUARES] = np.hypot(2 * SIZE * usual[measures.SQUARES], cell / 4)
    tolerance[measures.LOGARITHMIC] = LOGARITHM
    tolerance[measures.CHANGES] += gusts
    peak, mean, area = (measures.NAMES.index(name) for name in ("peak", "mean", "area"))
    tolerance[[peak, mean, area]] = (
        CELL * scene.span,
        CELL * scene.span / 4,
        np.hypot(2 * SIZE * usual[area], cell / 4),
    )
    if saturated:
        tolerance[peak] = CLIPPED_PEAK * scene.span
    return tolerance
