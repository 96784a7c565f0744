"""What `fit` learnt about how far to trust a bundle. It is kept in the bundle, and `inspect` repeats it."""

from typing import Any

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.detection.v1.evidence import DIFFUSE_SIZES
from blast_training.calibration.heldout import Fold
from blast_training.calibration.proof import SPOT_CELLS, Sensitivity
from blast_training.calibration.rehearsal import Rehearsal
from blast_training.rates import rate_bounds
from blast_training.recordings import Recording
from blast_training.settings import TrainSettings

Findings = dict[str, Any]
THIN_S, THIN_STEPS = 60, 300
MIXED_RATIO = 8.0
"""A fold whose typical held-out evidence is this many times the quietest fold's, or the model's, is an odd one."""
DULL_GAIN = 0.5


def _odd_ones(recordings: list[Recording], folds: list[Fold], held: list[np.ndarray]) -> list[str]:
    """The recordings that a model learnt from the others finds strange throughout."""
    largest_patches = slice(-len(DIFFUSE_SIZES) - 2, -len(DIFFUSE_SIZES))
    strangeness = np.array([np.nanmedian(each[:, 0, largest_patches].max(axis=1)) for each in held])
    usual = min(max(strangeness.min(), 4.0), 10.0)
    odd = [fold for fold, value in zip(folds, strangeness, strict=True) if value > MIXED_RATIO * usual]
    return sorted({recordings[each.recording].name for fold in odd for each in fold.held_out})


def gather_findings(
    bundle: Bundle,
    recordings: list[Recording],
    folds: list[Fold],
    held: list[np.ndarray],
    by_build: bool,
    rehearsal: Rehearsal,
    sensitivity: Sensitivity,
    settings: TrainSettings,
) -> Findings:
    manifest, warnings = bundle.manifest, []
    step_s, steps = manifest.sampling.stride / manifest.fps, sum(map(len, held))
    if rehearsal.watched_s < THIN_S or steps < THIN_STEPS:
        warnings.append(
            f"The reference is thin: {rehearsal.watched_s:.3g} s watched. Variation that is slower or rarer than "
            "that will look like a fault. Add a few minutes from each of several good builds."
        )
    elif not by_build:
        warnings.append("The reference is mostly one recording, so it cannot show how good builds differ. Add others.")
    if odd := _odd_ones(recordings, folds, held):
        how = "differs from the others" if by_build else "changes part-way"
        warnings.append(
            f"The references look mixed: {', '.join(odd)} {how}. "
            "That dulls the monitor. Train one bundle a recipe and camera setting, on good footage only."
        )
    for alarm in rehearsal.alarms[:5]:
        warnings.append(
            f"The reference itself raises an alarm: {alarm.recording}, frame {alarm.frame}. If that is a fault, "
            "leave it out with #frames=START:STOP."
        )
    if sensitivity.gain is None or sensitivity.gain > DULL_GAIN:
        warnings.append("The monitor is dull: the reference varies so much that only gross changes will alarm.")

    rows, columns = manifest.preparation.grid
    _, _, width, height = manifest.preparation.roi
    return {
        "hours_per_false_alarm": settings.hours_per_false_alarm,
        "watched_s": rehearsal.watched_s,
        "idle_share": rehearsal.idle_share,
        "held_out_s": steps * step_s,
        "held_out_by": "build" if by_build else "slice",
        "reference_alarms": len(rehearsal.alarms),
        "false_alarms_per_hour_below": rate_bounds(len(rehearsal.alarms), steps * step_s / 3600)[1],
        "smallest_spot": sensitivity.spot,
        "spot_pixels": [round(SPOT_CELLS * height / rows), round(SPOT_CELLS * width / columns)],
        "smallest_gain": sensitivity.gain,
        "within_s": sensitivity.steps * step_s,
        "warnings": warnings,
    }
