"""Fitting the calibrated model, from the survey of the references to a bundle."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from blast_agent.bundle import Bundle
from blast_agent.bundle.format2 import machine
from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.intake import view_preparation
from blast_agent.bundle.format2.rules import OFFSET, AlarmRule, RecursionRule
from blast_agent.bundle.manifest import ManifestV2
from blast_agent.errors import InputError
from blast_agent.events import utc_now
from blast_agent.model.hazard import hazard_table
from blast_agent.model.projection import numpy_projection
from blast_training.calibration.camera import learn_camera
from blast_training.calibration.heldout import Calibrated, Task, calibrate
from blast_training.calibration.linear import filled, principal_components, spaced
from blast_training.calibration.log import learn_log
from blast_training.calibration.picture import Setting
from blast_training.calibration.pool import beam_width
from blast_training.calibration.steps import FOLDS, Reading, read_steps
from blast_training.geometry import choose_basis
from blast_training.prior.dgmrf import cosine_waves
from blast_training.prior.elbo import fit_dgmrf
from blast_training.progress import progress
from blast_training.recordings import Recording
from blast_training.settings import TrainSettings
from blast_training.survey import Survey

_LONG = (3, 4, 6, 8, 12, 16, 24, 32)
LADDERS = ((1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 32), _LONG, _LONG, _LONG)
FINE_LADDERS, FINE_CELLS = ((1, 4, 16), (4, 16)), 20_000
MODES, COSINE_WAVES = 64, 8
MIN_STEPS = 12
POOL_OFFSET_SHARE = 1e-6
"""Of the faults. Under a pool the offset mostly takes up what the fit gets wrong, and a warmer part shows elsewhere."""
FAULT_EVERY_S = 600
"""The prior behind `p_change`."""


class Fit(NamedTuple):
    """A bundle, with what went into it."""

    bundle: Bundle
    reading: Reading
    models: dict[Literal["picture", "machine"], Calibrated]


def _prior(
    views: np.ndarray, grid: tuple[int, int], span: float, settings: TrainSettings, white: bool
) -> dict[str, np.ndarray]:
    """μ₀, and the DGMRF's smoothest modes as P and D. A white prior has the same modes, all equally likely."""
    mean, variance = views.mean(axis=0, dtype=float), float(views.var(axis=0).mean()) + (1e-4 * span) ** 2
    dgmrf = fit_dgmrf(mean.reshape(grid), variance, "mirrored" if settings.filter == "plus" else "seq", settings)
    size = mean.size
    if settings.filter == "plus":
        spectrum = dgmrf.cosine_spectrum()
        if choose_basis(grid, settings) == "cosine":
            down, across = (cosine_waves(min(COSINE_WAVES, n), n) for n in grid)
            arrays = {
                "cosine_rows": down,
                "cosine_columns": across.T,
                "D": spectrum[: len(down), : len(across)].ravel(),
            }
        else:
            rows, columns = np.unravel_index(np.argsort(spectrum, None, "stable")[:MODES], grid)
            down, across = (cosine_waves(n, n) for n in grid)
            waves = down[rows, :, None] * across[columns, None, :]
            arrays = {"P": waves.reshape(len(rows), size).T, "D": spectrum[rows, columns]}
    elif size <= 4 * MODES:
        d, p = dgmrf.eigenpairs()
        arrays = {"P": p[:, :MODES], "D": d[:MODES]}
    else:
        variances, p = eigsh(LinearOperator((size, size), dgmrf.covariance_times), MODES, v0=np.ones(size))
        arrays = {"P": p[:, ::-1], "D": 1 / variances[::-1]}
    if white:
        arrays["D"] = np.ones_like(arrays["D"])
    return {name: np.ascontiguousarray(each, np.float32) for name, each in (arrays | {"mu0": mean}).items()}


def fit_calibrated(
    recordings: list[Recording], survey: Survey, settings: TrainSettings, white_prior: bool = False
) -> Fit:
    """Learn the camera, the prior and one or two models of the picture.

    `white_prior` leaves the DGMRF's spectrum out, to measure what it earns.
    """
    camera = learn_camera(recordings, survey, settings)
    scene, step_s, view = camera.scene, camera.rule.step_s, view_preparation(camera.preparation, camera.pose)
    reading = read_steps(recordings, survey, camera.intake, camera.typical.size, step_s)
    steps = reading.steps
    if (count := int((~steps.edge).sum())) < MIN_STEPS:
        raise InputError(
            f"{', '.join(each.name for each in recordings)}: the reference is too short: only {count} steps are "
            "left once laser-off frames and track edges are set aside. Give a longer recording, and check --fps."
        )

    some = filled(steps.views[spaced(np.flatnonzero(~steps.edge), 1000)], camera.typical)
    arrays = _prior(some, view.grid, scene.span, settings, white_prior)
    mu0, cell_px = arrays["mu0"], view.roi[2] / view.grid[1]
    beam = beam_width(mu0.reshape(view.grid), scene.floor) if scene.pool else 2.0
    hold_steps = (
        math.ceil(0.98 * settings.on_delay_s / step_s) + 1
    )  # However slow the camera, one frame has not lasted.
    alarm = AlarmRule(hold_steps, settings.clear_s, beam * cell_px)
    recursion = RecursionRule(FINE_LADDERS if mu0.size > FINE_CELLS else LADDERS)
    if scene.pool:
        shares = list(recursion.scalar_shares)
        shares[OFFSET] = POOL_OFFSET_SHARE
        recursion = replace(recursion, scalar_shares=tuple(shares))
    layout = Layout(view.grid, len(arrays["D"]))
    setting = Setting(view.grid, scene, camera.rule, camera.pose, mu0, layout, numpy_projection(arrays), beam**-2)
    log = None
    if any(len(each) for each in reading.activity):
        basis = principal_components(some - mu0, 4)[1]
        scores = np.concatenate([(filled(each, mu0) - mu0) @ basis.T for each in np.array_split(steps.views, 8)])
        log = learn_log(reading, scores, step_s)
    if log and (log.usable & ~steps.edge).sum() < MIN_STEPS:
        log = None

    with progress("Calibrating on held-out footage", (FOLDS + 1) * (2 if log else 1)) as advance:
        target_steps = settings.hours_per_false_alarm * 3600 / step_s
        task = Task(setting, camera.preparation, arrays["D"], recursion, alarm, target_steps, advance)
        models: dict[Literal["picture", "machine"], Calibrated] = {"picture": calibrate(steps, None, task)}
        if log:
            models["machine"] = calibrate(steps[log.usable], log.terms[log.usable], task)
            settings_seen = [machine.setting_of(each) for each in log.terms[log.usable & ~steps.edge].tolist()]
            seen, counts = np.unique(settings_seen, axis=0, return_counts=True)
            arrays["settings"] = seen[counts >= min(5, counts.max())].astype(np.float32)
    for name, each in models.items():
        arrays |= each.model.stored(name) | (each.modes.stored() if each.modes else {})
    hazard = min(step_s / FAULT_EVERY_S, 0.05) if settings.hazard is None else settings.hazard
    arrays |= {"typical": camera.typical, "hazard": hazard_table(hazard, 1)}
    arrays |= {name: each for name, each in (("mask", survey.mask), ("static", camera.static)) if each is not None}
    manifest = ManifestV2(
        model="calibrated",
        fps=recordings[0].fps,
        unit=recordings[0].unit,
        preparation=camera.preparation,
        scene=scene,
        intake=camera.rule,
        gate=camera.gate,
        pose=camera.pose,
        machine=log.rule if log else None,
        recursion=recursion,
        limits={name: each.limits for name, each in models.items()},
        alarm=alarm,
        created=utc_now(),
    )
    return Fit(Bundle.of(manifest, arrays), reading, models)
