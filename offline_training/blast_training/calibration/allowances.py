"""What good builds may differ by although the references did not: a few references cannot show it all.

Each is a standard deviation. The first of a pair is constant within a build, which can learn it; the second is not.
"""

from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format2.innovation import TURN_TERMS
from blast_agent.bundle.format2.intake import StepMeasurer, view_preparation
from blast_agent.bundle.format2.rules import (
    FLICKER,
    FOCUS,
    LOGARITHMIC,
    MEASURED,
    MEASURES,
    MISFIT,
    OFFSET,
    POWER,
    SCALARS,
    SPEED,
    X,
    Y,
)
from blast_agent.model.parameters import Preparation
from blast_training.calibration.linear import filled, spaced
from blast_training.calibration.picture import Picture, Setting
from blast_training.calibration.steps import Steps

GAIN, EXPOSURE = (0.007, 0.0), (0.02, 0.005)
"""Shares of a pool's brightness, and of another scene's."""
SPEED_SHARE, FOCUS_SHARE, MISFIT_SHARE, MEASURE_SHARE = (0.02, 0.015), (0.015, 0.01), (0.1, 0.08), (0.02, 0.015)
"""Shares of the speed, of the beam's width, of the misfit and the flicker, and of each plain measure."""
OFFSET_SHARE = (0.02, 0.005)
"""Of the picture's range: a warmer part."""
NOZZLE_SHARE, SHIFT_CELLS = (0.04, 0.004), (0.05, 0.03)
"""Of the picture's width, for a pool that is registered; else in cells."""
UNEXPLAINED = (0.02, 0.02)
"""Of how much each cell varies in all: what is explained is not explained perfectly."""
CELL = 0.0025
"""Of the picture's range: what a codec may do to a still picture."""
_SIZES = [MEASURES.index(each) for each in ("area", "width", "length", "melt")]
CUT_OFF = (0.3, 0.06)
"""Where this share of the view is missing, as within a ring, a new nozzle cuts the tail that tells the speed."""
SWAY_CELLS = 0.15
"""How far any one thing in a restless scene may come to rest from its usual place, as a branch does."""
HIDDEN = 0.9
"""A cell that is saturated in more than this share of the steps has hardly been seen."""
RIM = 1.0
"""For a cell that is nearly always outside the picture, in its own standard deviations."""
CONTEXT_SDS = 3.0
"""The plain measures ignore what the machine is doing, so any state that it kept up counts as this many at most."""


class Allowances(NamedTuple):
    """Variances for each channel, and each scalar's response to an offset."""

    build: np.ndarray
    always: np.ndarray
    offset_response: np.ndarray


def _as_channels(measured: np.ndarray) -> np.ndarray:
    values = measured.astype(float)
    values[..., LOGARITHMIC] = np.log(values[..., LOGARITHMIC])
    return values


def _responses(steps: Steps, setting: Setting, preparation: Preparation) -> tuple[np.ndarray, np.ndarray]:
    """What a unit of gain, and one of offset, add to the plain measures."""
    scene, (low, high) = setting.scene, setting.intake.clipped
    measurer = StepMeasurer(view_preparation(preparation, setting.pose), scene, setting.intake.melt)
    views = filled(spaced(steps.views, 30), setting.mu0)
    free = views > (-np.inf if low is None else low + 1e-3 * scene.span)

    def measure(change: np.ndarray | float) -> np.ndarray:
        changed = np.minimum(views + free * change, np.inf if high is None else high)
        rows = np.column_stack([changed, np.ones((len(views), 2))]).astype(np.float32)
        return _as_channels(np.array([measurer.measure(each) for each in rows])).mean(axis=0)

    base, size = measure(0.0), 0.02
    return (measure(size * (views - scene.floor)) - base) / size, (
        measure(size * scene.span) - base
    ) / size / scene.span


def _liveliness(views: np.ndarray) -> float:
    """From 0 for a still picture in fresh noise to 1 for one that varies as a whole, or from step to step alike."""
    quick = np.diff(views, axis=0).var(axis=1).mean() / 2
    return float(np.clip(views.var(axis=0, ddof=1).mean() / max(quick, 1e-30) * 5 - 5, 0, 1))


def allow(steps: Steps, terms: np.ndarray, picture: Picture, setting: Setting, preparation: Preparation) -> Allowances:
    """The allowances for one model of the picture. Those of the blends are left for the caller to derive."""
    scene, layout = setting.scene, setting.layout
    sds = np.zeros((2, layout.size))
    gain, offset = np.array(GAIN if scene.pool else EXPOSURE), np.array(OFFSET_SHARE) * scene.span
    sds[:, POWER], sds[:, SPEED], sds[:, FOCUS], sds[:, OFFSET] = gain, SPEED_SHARE, FOCUS_SHARE, offset
    liveliness = _liveliness(filled(steps.views[:2000], setting.mu0))
    if scene.pool:  # The fit errs by a part of what it has to follow; a pool that never varies gives it no cause.
        sds[1, SPEED : OFFSET + 1] *= liveliness
    if not picture.speed_known and np.isnan(spaced(steps.views, 500)).mean() > CUT_OFF[0]:
        sds[1, SPEED] = CUT_OFF[1]
    sds[:, MISFIT] = sds[:, FLICKER] = MISFIT_SHARE
    sds[:, X] = sds[:, Y] = np.array(NOZZLE_SHARE) * max(preparation.roi[2:]) if setting.pose else SHIFT_CELLS

    by_gain, by_offset = _responses(steps, setting, preparation)
    usual = np.abs(picture.centre[MEASURED]).astype(float)
    usual[:2], usual[LOGARITHMIC], usual[measures.CHANGES.start] = 0, 2, 10
    if (
        setting.pose and setting.pose.tail_px
    ):  # Corners make the change uneven, and shapes differ in how many they have.
        usual[MEASURES.index("noise")] = 5
    shares = np.outer(MEASURE_SHARE, usual)
    warmer = np.outer(offset, by_offset)
    if scene.pool:  # A part so much warmer that more of it melts is what the pool's size is there to find.
        warmer[0, _SIZES] = warmer[1, _SIZES]
    sds[:, MEASURED] = np.sqrt(np.outer(gain, by_gain) ** 2 + warmer**2 + shares**2) + 1e-6
    uncovered = np.zeros(setting.mu0.size)
    if scene.pool and setting.intake.clipped[1] is not None:
        # What is saturated stands still until flicker uncovers it, and what it hides can only be guessed.
        some = spaced(np.arange(len(steps)), 300)
        flicker = picture.values(steps[some], terms[some])[:, POWER].std() * scene.span
        sds[:, MEASURED.start] += flicker
        uncovered = flicker * ((steps.views[some] > setting.inner[1]).mean(axis=0) > HIDDEN) * picture.weight
    values = np.nan_to_num(_as_channels(steps.measured) - picture.centre[MEASURED])
    states = terms[:, :-TURN_TERMS]
    explained = states @ np.linalg.lstsq(states.astype(float), values, rcond=1e-4)[0]
    second = max(min(round(1 / setting.intake.step_s), len(steps) // 4), 1)
    kept_up = explained[: len(steps) // second * second].reshape(-1, second, len(usual)).mean(axis=1)
    sds[1, MEASURED] = np.hypot(sds[1, MEASURED], np.quantile(np.abs(kept_up), 0.88, axis=0) / CONTEXT_SDS)

    varies = (filled(spaced(steps.views, 500), setting.mu0).std(axis=0) * picture.weight).astype(np.float32)
    sds[:, len(SCALARS) :] = np.outer(UNEXPLAINED, picture.channels.spread(np.maximum(varies, np.median(varies))))
    sds[1, len(SCALARS) :] = np.hypot(
        sds[1, len(SCALARS) :], picture.channels.spread(CELL * scene.span * picture.weight)
    )
    if not scene.pool:
        swayed = SWAY_CELLS * liveliness * np.hypot(*np.gradient(setting.mu0.reshape(setting.grid))).ravel()
        cells = layout.patches[0]
        sds[1, cells] = np.hypot(sds[1, cells], swayed * picture.weight)
    # A cell that is often out of the picture is seen at a few headings only, each for a whole track.
    sds[1, len(SCALARS) :] += picture.channels.spread(np.isnan(spaced(steps.views, 500)).mean(axis=0)) * RIM
    sds[1, len(SCALARS) :] += picture.channels.spread(uncovered)
    response = np.zeros(len(SCALARS))
    response[OFFSET], response[MEASURED] = 1, by_offset
    return Allowances(sds[0] ** 2, sds[1] ** 2, response)
