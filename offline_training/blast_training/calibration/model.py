"""Fitting the calibrated model, from the survey of the references to a bundle that has shown it can alarm."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import center_of_mass

from blast_agent.bundle import Bundle, Manifest
from blast_agent.detection import measures
from blast_agent.detection.frames.prepare import Preparer
from blast_agent.detection.hazard import hazard_table
from blast_agent.detection.parameters import AlarmRule, GateLevels, Sampling, Scene
from blast_agent.detection.v1.evidence import DIFFUSE_SIZES
from blast_agent.detection.v1.features import Features
from blast_agent.detection.v1.intake import EXTRAS, Intake
from blast_agent.errors import InputError
from blast_agent.events import utc_now
from blast_training.calibration import heldout
from blast_training.calibration.channels import learn_channels
from blast_training.calibration.findings import Findings, gather_findings
from blast_training.calibration.gate import learn_gate, runs
from blast_training.calibration.normal import Prior, learn_normal
from blast_training.calibration.proof import prove
from blast_training.calibration.rehearsal import rehearse
from blast_training.calibration.scene import describe_scene, jitter, restlessness
from blast_training.calibration.spatter import extremes, flash_level, residuals, spatter_patience
from blast_training.calibration.steps import Setting
from blast_training.calibration.tolerances import GUSTS, POOL_SHIFT, RESTLESS, SHIFT, lies_on_floor
from blast_training.calibration.variances import measure_variances
from blast_training.geometry import choose_basis
from blast_training.prior.elbo import fit_dgmrf
from blast_training.prior.layers import Kind
from blast_training.progress import progress
from blast_training.recordings import Recording
from blast_training.sample import Sample, Stretch, spaced_rows
from blast_training.settings import TrainSettings
from blast_training.survey import Survey, play

STEPS_PER_S = 50
"""Faster cameras are averaged down to about this: the on-delay makes finer steps worthless."""
SLOW_LADDER, FAST_LADDER, FINE_GRID_LADDER = ((1, 2, 3, 4, 8, 16, 32, 64), (1, 4, 8, 14, 20, 26, 36, 64), (1, 4, 16))
"""Rungs stand closest where alarms are decided: in the first few steps, or round half a second."""
FAST_STEPS_PER_S, FINE_GRID_CELLS = 20, 50_000
MIN_STEPS, MAX_STEPS = 12, 24_000
FAULT_EVERY_S = 600
"""The prior behind `p_change`."""


def _tracks(survey: Survey, gate: GateLevels | None, fps: float) -> list[Stretch]:
    """The survey's laser-on frames, without their tracks' edges."""
    if gate is None:
        return survey.sample
    lead, trail = round(gate.lead_s * fps), round(gate.trail_s * fps)
    tracks = [
        each._replace(rows=each.rows[start + lead : stop - trail])
        for each in survey.sample
        for start, stop in runs(each.rows.max(axis=1) > gate.on)
        if stop - start > lead + trail + 1
    ]
    return tracks or survey.sample


def _wander(stretches: list[Stretch], grid: tuple[int, int], scene: Scene) -> float:
    """The shift to allow for, in cells: the tolerance, or twice as far as the references' pools sit apart."""
    if not scene.pool:
        return SHIFT
    centres = []
    for recording in {each.recording for each in stretches}:
        rows = spaced_rows([each for each in stretches if each.recording == recording], 500)
        core = np.maximum(rows[:, : grid[0] * grid[1]] - scene.floor - 0.7 * scene.span, 0).sum(axis=0)
        if core.any():
            centres.append(center_of_mass(core.reshape(grid)))
    apart = math.sqrt(np.var(centres, axis=0, ddof=1).mean()) if len(centres) > 1 else 0.0
    return min(max(POOL_SHIFT, 2 * apart), 1.5)


def fit_calibrated(
    recordings: list[Recording], survey: Survey, settings: TrainSettings, white_prior: bool
) -> tuple[Bundle, Findings]:
    fps, preparation, grid = recordings[0].fps, survey.preparation, survey.preparation.grid
    size, names = grid[0] * grid[1], ", ".join(each.name for each in recordings)
    gate = learn_gate(survey.levels, float(np.median(spaced_rows(survey.sample, 500).min(axis=1))), fps)
    lit = _tracks(survey, gate, fps)
    rows = spaced_rows(lit, 1000)
    scene = describe_scene(rows, grid)
    scene = replace(scene, pool=scene.pool or gate is not None)
    typical, usual_change = np.median(rows, axis=0), jitter(lit, scene)
    restless = restlessness(lit, rows)
    sampling = Sampling(max(1, min(round(fps / STEPS_PER_S), sum(survey.frames) // 200)))
    jitter_weight = (math.sqrt(sampling.stride) / usual_change).astype(np.float32)
    offsets = np.abs(np.median(rows - typical, axis=1))
    limit = max(0.05 * scene.span, 5 * float(np.median(usual_change)))
    sampling = replace(sampling, offset_normal=float(np.quantile(offsets, 0.99)), offset_limit=limit)

    sample = Sample(size + EXTRAS + measures.COUNT, MAX_STEPS, 400 << 20, 500)
    measurer = measures.Measurer(preparation, scene)
    for index, recording in enumerate(recordings):
        intake = Intake(Preparer(preparation, survey.mask), fps, gate, sampling, typical, jitter_weight)
        for shot in play(recording, "Reading"):
            if (step := intake.take(*shot[:4]).step) is not None:
                sample.add(index, np.concatenate([step, measurer.measure(step)]))
    if sample.seen < MIN_STEPS:
        raise InputError(
            f"{names}: the reference is too short: only {sample.seen} steps are left once laser-off frames and "
            "track edges are set aside. Give a longer recording, and check --fps."
        )
    stretches, rate = sample.stretches(), fps / sampling.stride
    gusts = GUSTS * restless / math.sqrt(max(sample.seen / rate, 1))
    clipped_at = (
        scene.floor if lies_on_floor(rows, scene) else -math.inf,
        preparation.high if survey.saturated else math.inf,
    )
    folds, by_build = heldout.make_folds(stretches)
    builds = len({each.recording for each in stretches}) if by_build else 1
    setting = Setting(preparation, scene, _wander(stretches, grid, scene), gusts, builds, clipped_at)
    hold_steps = math.floor(settings.on_delay_s * rate + 0.5) + 1

    rows = spaced_rows(stretches, 1000)[:, :size]
    mean, variance = rows.mean(axis=0, dtype=float).reshape(grid), float(rows.var(axis=0).mean())
    kind: Kind = "mirrored" if settings.filter == "plus" else "seq"
    dgmrf = None if white_prior else fit_dgmrf(mean, variance + (1e-4 * scene.span) ** 2, kind, settings)
    prior = Prior(dgmrf, choose_basis(grid, settings) == "cosine")
    del rows

    ladder = np.array(
        FINE_GRID_LADDER if size > FINE_GRID_CELLS else FAST_LADDER if rate >= FAST_STEPS_PER_S else SLOW_LADDER
    )
    reach = min(max(len(each.rows) for fold in folds for each in fold.held_out) * 2 / 3, sample.seen / 6)
    measurable = max(1, int((ladder <= reach).sum()))

    def learn(good: list[Stretch]) -> dict[str, np.ndarray]:
        disturbed = setting.disturb(good)
        arrays = learn_normal(good, disturbed, setting, prior)
        if restless > RESTLESS and not scene.pool:
            arrays["calm"] = np.array(np.median(np.abs(residuals(spaced_rows(good, 200), arrays)).mean(axis=1)))
        worst = [extremes(each.rows, arrays) for each in good]
        level = flash_level(np.concatenate(worst))
        patience = max(
            hold_steps - 1, spatter_patience(np.concatenate(worst), level, rate, settings.hours_per_false_alarm)
        )
        arrays |= {"ladder": ladder, "flash_level": np.array(level), "flash_patience": np.array(patience)}
        clean = [each._replace(rows=each.rows[np.abs(w) <= level]) for each, w in zip(good, worst, strict=True)]
        arrays |= learn_channels([each for each in clean if len(each.rows)], disturbed, setting)
        arrays["variance"] = measure_variances(good, disturbed, arrays, setting, measurable)
        arrays["temper"] = np.ones((len(ladder), len(Features(arrays, grid).families) + len(DIFFUSE_SIZES)))
        advance(1)
        return arrays

    with progress("Calibrating on held-out footage", len(folds) + 1) as advance:
        arrays = learn(stretches)
        held = [heldout.held_out_statistics(fold.held_out, learn(fold.learn), arrays, setting) for fold in folds]
    needed = heldout.learn_temper(np.concatenate(held), arrays, setting, measurable)
    arrays["temper"] = heldout.with_margins(needed, Features(arrays, grid), sum(map(len, held)), setting, restless)
    if scene.pool:
        arrays["temper"] = heldout.temper_for_a_pool(arrays, builds, rate)
    hazard = min(1 / (FAULT_EVERY_S * rate), 0.05) if settings.hazard is None else settings.hazard
    arrays |= {"typical": typical, "jitter_weight": jitter_weight, "hazard": hazard_table(hazard, 1)}
    if survey.mask is not None:
        arrays["mask"] = survey.mask

    # A Shiryaev-Roberts statistic passes A at most once in A steps, on average, while its model holds.
    threshold = math.log(max(settings.hours_per_false_alarm * 3600 * rate, 100))
    manifest = Manifest(
        model="calibrated",
        fps=fps,
        unit=recordings[0].unit,
        preparation=preparation,
        gate=gate,
        sampling=sampling,
        scene=scene,
        alarm=AlarmRule(threshold, hold_steps, settings.clear_s),
        created=utc_now(),
    )
    rehearsal = rehearse(Bundle.of(manifest, arrays), recordings, settings.hours_per_false_alarm)
    manifest = manifest.model_copy(update={"alarm": replace(manifest.alarm, threshold=rehearsal.threshold)})
    sensitivity = prove(stretches, arrays, setting, manifest.alarm, survey.ceiling)
    if sensitivity.spot is None and sensitivity.gain is None and (gate or not sensitivity.blackout):
        raise InputError(
            f"{names}: this bundle could never alarm: the reference varies so much that no injected fault stood "
            "out. Train on good footage of one recipe, and leave restless parts out with --roi or a mask."
        )
    bundle = Bundle.of(manifest, arrays)
    return bundle, gather_findings(bundle, recordings, folds, held, by_build, rehearsal, sensitivity, settings)
