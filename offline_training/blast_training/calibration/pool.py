"""Finding a melt pool in the references, the nozzle's ring round it, and the view in which it is best watched."""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2.pose import Registrar
from blast_agent.bundle.format2.rules import PoseRule
from blast_agent.model.parameters import Preparation, Scene

POOL_LEVELS, LARGEST_POOL = (0.6, 0.7), 0.35
"""Shares of the peak at which a pool is looked for, and the most of the picture that it may cover."""
TURNING_SIDES = (24, 40)
"""The least and the most cells a side of a view that turns or travels."""
TRAVELLING_RADII = 4.0
"""A travelling view reaches this many core radii from the centre."""
STEADY_HEADING = 0.9
"""A view does not turn if the headings' mean, as unit vectors, is this long."""
TURNING_GAIN, SHIFTING_COST = 0.8, 1.3
"""Turning must bring the views' variance below this share; centring alone may raise it by up to this factor."""


class Pool(NamedTuple):
    """A melt pool as the references show it. Lengths are in cells of the plain grid."""

    core: float
    """The radius above half its height."""
    travels: bool
    ring: np.ndarray | None
    """True for the cells of bright structure that stays put."""


def lone_region(height: np.ndarray, level: float) -> np.ndarray | None:
    """The cells of the region round the peak, if it is compact and holds most of what is above `level`."""
    if not (bright := height > level).any():
        return None
    _, labels = cv2.connectedComponents(bright.astype(np.uint8))
    hot = np.argwhere(labels == labels.flat[height.argmax()])
    if ((hot == 0) | (hot == np.array(height.shape) - 1)).sum() > math.sqrt(len(hot)):
        return None  # It leans on the picture's edge, as the sky does.
    ellipse = 4 * np.pi * math.sqrt(np.linalg.det(np.cov(hot.T, bias=True) + np.eye(2) / 12))
    return hot if 0.7 * max(bright.sum(), ellipse) < len(hot) < LARGEST_POOL * height.size else None


def find_pool(rows: np.ndarray, grid: tuple[int, int], floor: float) -> Pool | None:
    """The pool in lit frames, if there is one: a compact region that outshines all else in most of them."""
    radii, centres, compact = [], [], []
    for row in rows[:: max(len(rows) // 200, 1)]:
        height = cv2.GaussianBlur(row.reshape(grid) - np.float32(floor), (3, 3), 0.6)
        top = float(height.max())
        hot = next((found for share in POOL_LEVELS if (found := lone_region(height, share * top)) is not None), None)
        compact.append(hot is not None and np.median(height) < 0.5 * top)
        if hot is not None:
            radii.append(math.sqrt(len(hot) / math.pi))
            centres.append(hot.mean(axis=0))
    if not compact or np.mean(compact) < 0.6:
        return None
    core, middle = float(np.median(radii)), np.median(centres, axis=0)
    travels = bool(np.quantile(np.hypot(*(centres - middle).T), 0.8) > 1.5 * core + 1)
    return Pool(core, travels, None if travels else _ring(rows, grid, floor, middle))


def _ring(rows: np.ndarray, grid: tuple[int, int], floor: float, centre: np.ndarray) -> np.ndarray | None:
    """The cells of a nozzle's ring, if there is one.

    A pool falls away from its centre. Whatever rises again further out, in nearly every frame, is no part of it.
    """
    always = np.quantile(rows, 0.1, axis=0).reshape(grid).astype(np.float32)
    reached = np.full(grid, always.min())
    seed = tuple(np.round(centre).astype(int))
    reached[seed] = always[seed]
    for _ in range(2 * max(grid)):  # Each cell takes the level at which it is still joined to the centre.
        reached = np.minimum(cv2.dilate(reached, np.ones((3, 3), np.uint8)), always)
    far = np.hypot(*(np.indices(grid) - centre[:, None, None])) > 0.2 * min(grid)
    ring = far & (always - reached > 0.04 * (np.median(rows.max(axis=1)) - floor))
    return cv2.dilate(ring.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0 if ring.any() else None


def static_pixels(pool: Pool | None, preparation: Preparation, mask: np.ndarray | None) -> np.ndarray | None:
    """The pixels of the region that must not be moved with the pool."""
    static = None if mask is None else ~mask
    if pool is None or pool.ring is None:
        return static
    ring = cv2.resize(pool.ring.astype(np.uint8), preparation.roi[2:], interpolation=cv2.INTER_NEAREST) > 0
    return ring if static is None else ring | static


def choose_pose(
    pool: Pool,
    pictures: list[np.ndarray],
    preparation: Preparation,
    floor: float,
    static: np.ndarray | None,
    asked: str,
) -> PoseRule | None:
    """The view of the pool, or None for the plain grid.

    `asked` is the setting `pose`. With `auto`, the view is the one in which the pictures vary least.
    """
    (rows, columns), (width, height) = preparation.grid, preparation.roi[2:]
    cell_px = math.sqrt(width / columns * height / rows)
    view = (round(height / cell_px), round(width / cell_px))
    shifted = PoseRule(view, cell_px, pool.core * cell_px, 0.0, (width / 2, height / 2), pool.travels)
    if pool.travels:  # Too small for the grid to measure.
        areas = [np.count_nonzero(each > floor + 0.6 * (each.max() - floor)) for each in pictures]
        core_px = max(math.sqrt(float(np.median(areas)) / math.pi), 1.0)
        cell_px = max(2 * TRAVELLING_RADII * core_px / TURNING_SIDES[0], 1.0)
        shifted = replace(shifted, view=(TURNING_SIDES[0],) * 2, cell_px=cell_px, core_px=core_px)
    registrar = Registrar(shifted, (height, width), floor, static)
    x, y = np.median([registrar.register(each)[1][:2] for each in pictures], axis=0).tolist()
    shifted = replace(shifted, centre=(x, y))
    if pool.travels:
        turned = replace(shifted, tail_px=TRAVELLING_RADII * shifted.core_px)
    else:
        room = min(x, y, width - x, height - y)
        if pool.ring is not None:
            room = min(room, np.hypot(*((np.argwhere(pool.ring) + 0.5) * cell_px - (y, x)).T).min())
        side = min(max(round(0.75 * max(view)), min(TURNING_SIDES[0], max(view))), TURNING_SIDES[1])
        turned = replace(
            shifted, view=(side, side), cell_px=max(width, height) / side, tail_px=max(0.85 * float(room), 2.0)
        )
    if asked != "auto":
        return {"shift": shifted, "turn": turned}[asked]

    def spread(rule: PoseRule | None) -> float:
        """Of what is left once brightness is fitted, on the turning view's own cells."""
        registrar = Registrar(rule or turned, (height, width), floor, static)
        views = np.array([registrar.register(each)[0] if rule else registrar.unmoved(each) for each in pictures])
        views = views[:, np.isfinite(views).mean(axis=0) > 0.9] - floor
        mean = np.nanmedian(views, axis=0)
        views = np.where(np.isnan(views), mean, views)
        left = views - np.outer(views.dot(mean) / mean.dot(mean), mean)
        return float(np.median((left**2).mean(axis=1)))

    centred = spread(replace(turned, tail_px=0.0, travels=True))
    headings = np.exp(
        [1j * Registrar(turned, (height, width), floor, static).register(each)[1].heading for each in pictures[::2]]
    )
    if abs(headings.mean()) < STEADY_HEADING and spread(turned) < TURNING_GAIN * centred:
        return turned
    return shifted if pool.travels or centred < SHIFTING_COST * spread(None) else None


def beam_width(picture: np.ndarray, floor: float) -> float:
    """In cells: a Gaussian's standard deviation, from how far the pool's steepest flank lies from its centre."""
    height = np.maximum(picture - floor, 0).astype(np.float32)
    core = (height > 0.6 * height.max()).astype(np.uint8)
    inscribed = float(cv2.distanceTransform(np.pad(core, 1), cv2.DIST_L2, cv2.DIST_MASK_PRECISE).max())
    return max(0.75 * inscribed, 0.7)


def melt_band(views: np.ndarray, scene: Scene) -> tuple[float, float] | None:
    """The isotherm that encloses the steadiest area. Where the metal melts, the level jumps across a sharp edge."""
    spreads = {}
    for share in np.arange(0.3, 0.9, 0.025).tolist():
        band = (scene.floor + (share - 0.03) * scene.span, scene.floor + (share + 0.03) * scene.span)
        areas = 1 + ((views[:: max(len(views) // 200, 1)] - band[0]) / (band[1] - band[0])).clip(0, 1).sum(axis=1)
        low, middle, high = np.quantile(areas, [0.15, 0.5, 0.85])
        if 4 < middle < LARGEST_POOL * views.shape[1]:
            spreads[band] = high / low
    return min(spreads, key=lambda each: spreads[each], default=None)
