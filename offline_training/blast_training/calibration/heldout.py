"""One model of the good picture with its variances and limits, each fold of steps judged by a fit to the others."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.modes import ModeFilter, Modes
from blast_agent.bundle.format2.recursion import Recursion, run_lengths
from blast_agent.bundle.format2.rules import (
    BLENDED,
    CHANGES,
    FLICKER,
    FOCUS,
    MEASURED,
    MISFIT,
    OFFSET,
    POWER,
    SCALARS,
    SPEED,
    AlarmRule,
    Limits,
    Model,
    RecursionRule,
    X,
)
from blast_agent.bundle.format2.watcher import Flicker
from blast_agent.model.parameters import Preparation
from blast_training.calibration import limits
from blast_training.calibration.allowances import Allowances, allow
from blast_training.calibration.linear import spaced
from blast_training.calibration.modes import learn_modes
from blast_training.calibration.picture import FITTED_STEPS, FITTED_VALUES, Picture, Setting, fit_picture, unclipped
from blast_training.calibration.steps import Steps, make_folds
from blast_training.calibration.variances import measure_variances

UNLIKE = 3.0
"""Builds that differ by more than is allowed for anyway are of several kinds, and the next may be another."""
ALIKE = 2.5
"""The named changes err together, not independently, so a blend of them needs this much more allowance."""
MEASURE_RIDGE = 0.3
"""Of each measure's variance, taken to be its own: the measures agree closely in the references, and less later."""
LEAST_FLICKER = 1e-3
"""Of the power: the usual change from step to step is taken to be no less."""
ODD_SDS = 5.0
"""A build whose level is this many standard deviations from the others' is reported."""
MISFIT_SDS = 5.0
"""A step whose whole residual is this far above the usual is an outlier, even if no one channel is."""


class Task(NamedTuple):
    """What both models of a bundle share."""

    setting: Setting
    preparation: Preparation
    precision: np.ndarray
    recursion: RecursionRule
    alarm: AlarmRule
    target_steps: float
    advance: Callable[[int], None]


class Calibrated(NamedTuple):
    """One finished model, and what its calibration found in the references."""

    model: Model
    limits: Limits
    modes: Modes | None
    by_build: bool
    """Whether the folds were whole builds."""
    odd_builds: list[int]
    """Those that stand far from the others throughout."""
    faulty: list[tuple[int, float]]
    """The recording and the time of each alarm in the held-out references."""


def _chances(modes: Modes, steps: Steps, mu0: np.ndarray) -> np.ndarray:
    """Each step's probability of each mode."""
    if len(modes.bias) == 1:
        return np.ones((len(steps), 1), np.float32)
    return np.array(list(map(ModeFilter(modes, mu0).update, steps.views)))


def _odd_builds(series: list[np.ndarray], allowed: np.ndarray) -> list[int]:
    """The builds that lie far from the builds' median level, by the allowance or the robust spread of the levels."""
    if len(series) < 3:
        return []
    levels = np.array([each.mean(axis=0) for each in series])
    off = np.abs(levels - np.median(levels, axis=0))
    within = np.median([each.var(axis=0) for each in series], axis=0) / 4
    spread = np.sqrt(allowed + within + (1.5 * np.median(off, axis=0)) ** 2) + 1e-30
    return np.flatnonzero((off / spread).max(axis=1) > ODD_SDS).tolist()


def _worst(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each step's largest channel, in that channel's `unit`. It is worked out in parts, to spare memory."""
    return np.concatenate([(np.abs(part) / unit).max(axis=1) for part in np.array_split(values, 16)])


def _outlier_limits(values: np.ndarray, allowance: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's limit for one step, about its build's level, and which steps keep within them all."""
    kept, scalars = np.ones(len(values), bool), layout.scalars
    for _ in range(3):
        variance = values[spaced(np.flatnonzero(kept), 4000)].var(axis=0)
        # From a quantile, so that a few wild frames cannot hide among the variance that they make.
        variance[scalars] = (np.quantile(np.abs(values[kept, scalars]), 0.85, axis=0) / 1.44) ** 2
        for part in (*layout.patches, layout.modes):
            variance[part] = np.maximum(variance[part], np.median(variance[part]))
        outlier = np.sqrt(variance * (1 + 10 / kept.sum()) + allowance + 1e-30).astype(np.float32)
        misfit_limit = MISFIT_SDS * outlier[MISFIT]
        for part in (scalars, slice(scalars.stop, None)):
            outlier[part] *= limits.outlier_limit(_worst(values[:, part], outlier[part]))
        outlier[MISFIT] = misfit_limit
        kept = _worst(values, outlier) <= 1
    return outlier, kept


def _blend(values: np.ndarray, allowances: Allowances) -> np.ndarray:
    """`Model.blend`, from good steps' scalars."""
    scalars = len(SCALARS)
    covariance = np.cov(values.T) + np.diag(allowances.always[:scalars] + 1e-4 * allowances.build[:scalars])
    measured = np.arange(scalars)[MEASURED]
    covariance[measured, measured] *= 1 + MEASURE_RIDGE
    blend = np.zeros((scalars, scalars))
    # Power comes last, so that the blends before it are free of flicker.
    order = [OFFSET, FOCUS, SPEED, POWER]
    blend[order, :X] = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(order, order)])).T
    blend[MEASURED, MEASURED] = np.linalg.inv(np.linalg.cholesky(covariance[MEASURED, MEASURED])).T
    return np.hstack([blend[:, each] for each in BLENDED])


def calibrate(steps: Steps, log_terms: np.ndarray | None, task: Task) -> Calibrated:
    """Make one model: with `log_terms`, a row a step, the one that uses the machine's log, else the one with modes."""
    setting, step_s = task.setting, task.setting.intake.step_s
    folds, by_build = make_folds(steps)
    inner = np.flatnonzero(~steps.edge)
    fitted = spaced(inner, min(FITTED_STEPS, max(FITTED_VALUES // setting.mu0.size, 24)))
    continued = unclipped(steps.views[fitted], setting)

    def fit(rows: np.ndarray) -> tuple[Picture, np.ndarray, Modes | None]:
        modes, terms = None, log_terms
        if terms is None:
            modes = learn_modes(
                steps.views[inner[rows[inner]]], setting.mu0, setting.grid, setting.inner, setting.scene.floor
            )
            terms = _chances(modes, steps, setting.mu0)
        terms = np.column_stack([terms, steps.poses[:, 3], np.abs(steps.poses[:, 3])])
        used = fitted[rows[fitted]]
        picture = fit_picture(steps[used], continued[rows[fitted]], terms[used], log_terms is not None, setting)
        task.advance(1)
        return picture, terms, modes

    held = np.zeros((len(steps), setting.layout.size), np.float32)
    for fold in np.unique(folds):
        picture, terms, _ = fit(folds != fold)
        held[folds == fold] = picture.values(steps[folds == fold], terms[folds == fold])
    picture, terms, modes = fit(np.ones(len(steps), bool))
    allowances = allow(steps[inner], terms[inner], picture, setting, task.preparation)

    scalars, unblended, blends = (
        setting.layout.scalars,
        slice(setting.layout.modes.stop),
        slice(setting.layout.modes.stop, None),
    )
    flicker = np.array(list(map(Flicker().update, held[inner, POWER].tolist())))
    per_flicker = 1 / max(float(np.median(flicker)), LEAST_FLICKER) if setting.scene.pool else 0.0
    held[inner, FLICKER] = np.log1p(per_flicker * flicker)

    values, builds = held[inner, unblended], steps.build[inner]
    for build in np.unique(builds):
        values[builds == build] -= np.median(spaced(values[builds == build], 300), axis=0)
    outlier, kept = _outlier_limits(values, allowances.always[unblended], setting.layout)
    patience = max(limits.patience(~kept, step_s, task.target_steps), task.alarm.hold_steps)
    after_outlier = np.flatnonzero(kept[1:] & ~kept[:-1]) + 1
    held[inner[after_outlier], CHANGES] -= values[after_outlier, CHANGES]
    values[after_outlier, CHANGES] = 0

    # The fitted centre is that of footage which the fit has seen, outliers and all.
    middle = held[inner[kept], scalars].mean(axis=0)
    held[:, scalars] -= middle
    picture.centre[scalars] += middle
    blend = _blend(values[kept, scalars], allowances)
    held[:, blends] = held[:, scalars] @ blend
    allowances.build[blends] = allowances.build[scalars] @ blend**2
    allowances.always[blends] = allowances.always[scalars] @ blend**2
    allowances.always[setting.layout.blends[0]] *= ALIKE

    names = [build for build in np.unique(builds) if (kept & (builds == build)).sum() > 1]
    rows = [inner[kept & (builds == build)] for build in names]
    series, misfit = [held[each] for each in rows], held[:, MISFIT].copy()
    del held, values  # Each is as large as `series`.
    lengths = run_lengths(task.recursion)
    variance, build_variance, inflation = measure_variances(series, setting.layout, lengths, allowances.always)
    unlike = np.maximum(build_variance - allowances.build, 0) * (UNLIKE if len(series) > 1 else 1)
    build_variance = allowances.build + unlike + 1e-20
    model = Model(
        pictures=picture.pictures,
        speed_pictures=picture.speed_pictures,
        lead=picture.lead,
        weight=picture.weight,
        components=picture.components,
        blend=blend,
        centre=picture.centre,
        variance=variance,
        build_variance=build_variance,
        outlier=np.append(outlier, np.full(blend.shape[1], 1e30)),
        inflation=inflation,
        offset_response=allowances.offset_response,
    )
    model = Model.read(model.stored("model"), "model")

    bound = math.log(max(task.target_steps, 100))
    scores = [
        limits.held_out_scores(
            Recursion(model, setting.layout, task.precision, task.recursion, step_s),
            each,
            task.alarm.hold_steps,
            bound / 2,
        )
        for each in series
    ]
    apart = max(round(task.alarm.clear_s / step_s), 5)
    threshold = limits.threshold(limits.peaks_of(scores, apart), sum(map(len, scores)), task.target_steps)
    usual = float(np.median(np.concatenate(scores)))
    edges = misfit[steps.edge]
    indication = limits.indication_limit(misfit[inner])
    found = Limits(
        threshold=threshold,
        clear_score=min(usual + 0.4 * (threshold - usual), threshold),
        patience=patience,
        indication=indication,
        edge_indication=max(limits.indication_limit(edges) if len(edges) > 3 else indication, indication),
        residual_cap=picture.residual_cap,
        restless=picture.restless,
        per_flicker=per_flicker,
        speed_known=picture.speed_known,
    )
    firsts = [each[score > threshold][0] for each, score in zip(rows, scores, strict=True) if score.max() > threshold]
    faulty = [(int(steps.recording[row]), float(steps.time_s[row])) for row in firsts]
    odd = [int(names[each]) for each in _odd_builds(series, allowances.build)]
    return Calibrated(model, found, modes, by_build, odd, faulty)
