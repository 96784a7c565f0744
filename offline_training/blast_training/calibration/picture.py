"""Fitting one model of the good picture: what is expected for given terms, and the noise about it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2 import machine
from blast_agent.bundle.format2.channels import Channels, Layout
from blast_agent.bundle.format2.innovation import TURN_TERMS, Innovator, constant_terms
from blast_agent.bundle.format2.pose import Pose
from blast_agent.bundle.format2.rules import IntakeRule, PoseRule
from blast_agent.model.parameters import Scene
from blast_agent.model.projection import Projection
from blast_training.calibration.linear import filled, principal_components, spaced
from blast_training.calibration.steps import Steps

FITTED_STEPS, FITTED_VALUES = 2000, 20_000_000
"""The most steps, and the most cells in all, to which a picture is fitted."""
MAX_COMPONENTS = 16
POOL_CAP, NO_CAP = 3.0, 1e30
"""`Limits.residual_cap` round a pool, and for any other scene, where a gust may be as local as a fault."""
RIDGE, POWER_RIDGE = 1e-4, 1e-3
"""A term that varies by less than the root of this is shrunk away; for power, towards plain proportion."""
TAIL_SCALE = 0.125
"""Puts the speed channel roughly in shares of the speed where no log can say; it is never reported as one."""
VARIED_SPEED = 0.05
"""The log's speed must vary by this share for its effect to be learnt."""
TRIMMED, RESTLESS_QUANTILE = 4.0, 0.75
"""Steps whose largest residual is this many robust standard deviations above the usual are left out of the fit."""


@dataclass(frozen=True)
class Setting:
    """What is known before any model of the picture is."""

    grid: tuple[int, int]
    scene: Scene
    intake: IntakeRule
    pose: PoseRule | None
    mu0: np.ndarray
    layout: Layout
    project: Projection
    focus_per_blur: float

    @property
    def inner(self) -> tuple[float, float]:
        """The range within which a cell holds no clipped pixel."""
        (low, high), margin = self.intake.clipped, self.intake.clip_margin
        return -math.inf if low is None else low + margin, math.inf if high is None else high - margin


class Picture(NamedTuple):
    """The fields of `Model` that describe the picture, and the parts that run them."""

    pictures: np.ndarray
    speed_pictures: np.ndarray
    speed_known: bool
    lead: np.ndarray
    weight: np.ndarray
    components: np.ndarray
    centre: np.ndarray
    residual_cap: float
    restless: float
    innovator: Innovator
    channels: Channels

    def values(self, steps: Steps, terms: np.ndarray) -> np.ndarray:
        """Each step's channels, as the agent would have them."""
        return _values(self.innovator, self.channels, self.lead, steps, terms)


def unclipped(views: np.ndarray, setting: Setting) -> np.ndarray:
    """The views continued past the camera's range, at the slope with which they reach it.

    The expected picture is fitted to these, so that it knows where a hotter part would come into view.
    """
    views = views.copy()
    for limit, sign in zip(setting.intake.clipped, (-1, 1), strict=True):
        if limit is None:
            continue
        for view in views.reshape(-1, *setting.grid):
            past = sign * (view - limit) > -0.1 * setting.intake.clip_margin
            if not past.any() or past.all():
                continue
            slope = np.hypot(*np.gradient(view))
            flank = (cv2.dilate(past.astype(np.uint8), np.ones((5, 5), np.uint8)) > 0) & ~past & np.isfinite(slope)
            near = cv2.GaussianBlur(np.dstack([np.where(flank, slope, 0), flank]).astype(np.float32), (0, 0), 3) + 1e-6
            depth = cv2.distanceTransform(past.astype(np.uint8), cv2.DIST_L2, 3)
            view[past] += (sign * np.maximum(np.minimum(depth, 5) - 0.5, 0) * near[..., 0] / near[..., 1])[past]
    return views


def _regress(views: np.ndarray, terms: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Ridge regression. Missing cells are filled from the fit, three times over."""
    solver = np.linalg.solve(terms.T.astype(float) @ terms + np.diag(penalty * len(terms)), terms.T).astype(np.float32)
    pictures = solver @ np.nan_to_num(views)
    for _ in range(3 * bool(np.isnan(views).any())):
        pictures = solver @ filled(views, terms @ pictures)
    return pictures


def _tail_direction(pictures: np.ndarray, setting: Setting) -> np.ndarray:
    """How a faster pool differs, up to a factor: by Rosenthal's solution, −(x + r)·T with x ahead of the beam."""
    if not setting.scene.pool or (setting.pose is None):
        return np.zeros_like(pictures)
    height = np.maximum(setting.mu0 - setting.scene.floor, 0).reshape(setting.grid)
    places = np.indices(setting.grid).reshape(2, -1).T @ (1j, 1)
    core = np.maximum(height - 0.6 * height.max(), 0).ravel()
    places -= places.dot(core) / core.sum()
    tail = 1.0 if setting.pose.tail_px else -places.dot(height.ravel() ** 2)
    ahead = (places * np.exp(-1j * np.angle(tail))).real
    scale = TAIL_SCALE * setting.pose.cell_px / setting.pose.core_px
    return (-scale * (ahead + np.abs(places)) * np.maximum(pictures - setting.scene.floor, 0)).astype(np.float32)


def _values(innovator: Innovator, channels: Channels, lead: np.ndarray, steps: Steps, terms: np.ndarray) -> np.ndarray:
    """Each step's channels, a row a step."""
    values = np.empty((len(steps), channels.layout.size), np.float32)
    rows = zip(steps.views, terms, steps.poses.tolist(), terms.dot(lead).tolist(), steps.measured.tolist(), strict=True)
    for index, (view, given, pose, ahead, measured) in enumerate(rows):
        values[index] = channels.update(innovator.update(view, given), Pose(*pose), ahead, measured)
    return values


def _components(white: np.ndarray) -> np.ndarray:
    """`Model.components`, from residuals in standard deviations. Those that mere noise would give are left out."""
    steps, cells = white.shape
    variances, directions = principal_components(white, min(MAX_COMPONENTS, steps // 4, FITTED_VALUES // 20 // cells))
    noise_edge = (1 + math.sqrt(cells / steps)) ** 2  # Marchenko and Pastur.
    real = variances > 1.2 * noise_edge
    shrink = 1 - 1 / np.sqrt(variances[real] - noise_edge + 1)
    return (directions[real] * np.sqrt(shrink)[:, None]).astype(np.float32)


def _ordinary(sizes: np.ndarray) -> np.ndarray:
    """The steps whose size of residual is not far above the others'."""
    logs = np.log(sizes + 1e-30)
    middle, upper = np.quantile(logs, [0.5, 0.8])
    return logs <= middle + max(TRIMMED * (upper - middle) / 0.84, 0.4)


def fit_picture(steps: Steps, continued: np.ndarray, terms: np.ndarray, by_log: bool, setting: Setting) -> Picture:
    """Fit the expected picture and each cell's noise, robustly.

    `continued` is `unclipped(steps.views)`. The terms are the log's, or else the chances of the modes.
    """
    scene, mu0 = setting.scene, setting.mu0
    ones = constant_terms(terms.shape[1], by_log)
    penalty, prior = np.full(len(ones), 1e-9), np.zeros((len(ones), mu0.size), np.float32)
    if by_log:
        penalty[1:6], penalty[6:] = RIDGE, POWER_RIDGE
        prior[machine.POWER_TERM] = mu0 - scene.floor
    penalty[-TURN_TERMS:] = POWER_RIDGE
    speed_known = by_log and float(terms[:, 1].std()) > VARIED_SPEED
    views, kept = steps.views, np.ones(len(steps), bool)
    missing = np.isnan(views).mean(axis=0)
    weight = np.where(missing < 0.7, 1 / scene.span, 0).astype(np.float32)

    for _ in range(3):  # Each round leaves out the steps that the one before could not explain.
        pictures = prior + _regress((continued - mu0 - terms @ prior)[kept], terms[kept], penalty)
        whole = pictures + ones[:, None] * mu0
        if speed_known:
            speed = (np.pad(machine.speed_derivative(), (0, TURN_TERMS)) @ pictures).astype(np.float32)
        else:
            speed = _tail_direction(whole, setting) * ones[:, None]
        innovator = Innovator(whole, speed, ones, weight, setting.grid, scene.floor, setting.intake)
        residuals = np.array([innovator.update(*each).residual for each in zip(views, terms, strict=True)])
        white = residuals * weight
        kept = _ordinary(np.abs(white).max(axis=1)) & _ordinary(np.abs(white).mean(axis=1))
        spread = np.sqrt((residuals[kept] ** 2).mean(axis=0) / np.maximum(1 - missing, 0.3))
        live = spread[(spread > 1e-4 * scene.span) & (missing < 0.7)]
        least = max(float(np.quantile(live, 0.3)) if live.size else 0.0, 1e-3 * scene.span)
        # A cell's own estimate is uncertain when the steps are few; none is trusted to be quieter than most.
        spread = np.sqrt(
            (kept.sum() * np.maximum(spread, least) ** 2 + 10 * np.median(spread) ** 2) / (kept.sum() + 10)
        )
        weight = np.where(missing < 0.7, 1 / np.maximum(spread, least), 0).astype(np.float32)

    innovator = Innovator(whole, speed, ones, weight, setting.grid, scene.floor, setting.intake)
    components = _components(residuals[kept] * weight)
    lead = np.zeros(len(ones), np.float32)
    if setting.pose and setting.pose.tail_px and not setting.pose.travels:
        x, y, heading, _ = steps.poses[kept].T
        ahead = (x - setting.pose.centre[0]) * np.cos(heading) + (y - setting.pose.centre[1]) * np.sin(heading)
        lead = _regress(ahead[:, None], terms[kept], penalty)[:, 0]
    cap, centre = POOL_CAP if scene.pool else NO_CAP, np.zeros(setting.layout.size, np.float32)
    parts = (
        setting.layout,
        weight,
        components,
        centre,
        setting.project,
        setting.pose,
        setting.focus_per_blur,
        scene.pool,
        cap,
    )
    unscaled, rows = Channels(*parts, math.inf), spaced(np.flatnonzero(kept), 1000)
    values = _values(innovator, unscaled, lead, steps[rows], terms[rows])
    sizes = [unscaled.residual_size(each) for each in values[:, setting.layout.patches[0]]]
    usual, high = np.quantile(sizes, [0.5, RESTLESS_QUANTILE]).tolist()
    restless = high + 0.05 * usual + 1e-6
    scalars = setting.layout.scalars
    centre[scalars] = np.median(values[:, scalars], axis=0)
    centre[scalars.stop :] = values[:, scalars.stop :].mean(axis=0)
    channels = Channels(*parts, restless)
    return Picture(pictures, speed, speed_known, lead, weight, components, centre, cap, restless, innovator, channels)
