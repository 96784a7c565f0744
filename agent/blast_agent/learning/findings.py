"""How far to trust a bundle, found by trying it. That is kept in the bundle, and `inspect` repeats it."""

from typing import Any

import numpy as np

from blast_agent import Monitor
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.errors import InputError
from blast_agent.learning import injection
from blast_agent.learning.model import Fit
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import play
from blast_agent.model.features import BRIGHTNESS, SLOW

Findings = dict[str, Any]
THIN_S, THIN_STEPS = 60, 300
"""A reference with less watched time or fewer steps is warned of."""
PLACES, DULL = 3, 0.5
"""At how many places faults are added; the smallest change of brightness past which a monitor is called dull."""
ODD_SPREADS = 6
"""A reference is odd if its area or light is this many of the others' deviations, and `least_margin`, away."""


def _odd_recordings(fit: Fit, least: float) -> list[int]:
    by_recording: dict[int, list[np.ndarray]] = {}
    for piece, features in zip(fit.references.pieces, fit.features, strict=True):
        by_recording.setdefault(piece.recording, []).append(
            np.c_[features[:, SLOW], features[:, BRIGHTNESS].mean(axis=1)]
        )
    means = np.array([np.concatenate(each).mean(axis=0) for each in by_recording.values()])
    others = [np.delete(means, index, 0) for index in range(len(means))] if len(means) > 2 else []
    return [
        recording
        for recording, mean, rest in zip(by_recording, means, others, strict=False)
        if (abs(mean - rest.mean(axis=0)) > np.maximum(ODD_SPREADS * rest.std(axis=0), least)).any()
    ]


def try_out(fit: Fit, recordings: list[Recording], settings: LearnSettings) -> Findings:
    """Try a fitted bundle on its own references: as they are, and with faults added. Also any warnings."""
    manifest, references, warnings = fit.bundle.manifest, fit.references, []
    assert isinstance(manifest, ManifestV3)
    watched_s = references.steps * manifest.step_s
    smallest = injection.smallest_faults([fit.bundle], recordings, count=PLACES)[0]
    if smallest and not any(smallest.values()):
        raise InputError(
            f"{', '.join(each.name for each in recordings)}: this bundle could never alarm: the reference varies so "
            "much that no injected fault stood out. Train on good footage of one process, and leave restless parts "
            "out with --roi or a mask."
        )

    if watched_s < THIN_S or references.steps < THIN_STEPS:
        warnings.append(
            f"The reference is thin: {watched_s:.3g} s watched. Variation that is slower or rarer than "
            "that will look like a fault. Add a few minutes from each of several good builds."
        )
    elif not references.by_build:
        warnings.append("The reference is mostly one build, so it cannot show how good builds differ. Add others.")
    if odd := [recordings[each].name for each in _odd_recordings(fit, manifest.tuning.least_margin)]:
        warnings.append(
            f"The references look mixed: {', '.join(odd)} differs from the others. That dulls the monitor. "
            "Train one bundle a process and camera setting, on good footage only."
        )
    alarms = [
        (recording.name, reading.time_s)
        for recording in recordings
        for reading in Monitor(fit.bundle).update_many(play(recording, "Checking"))
        if any(each["kind"] == "process" and each["event"] == "raised" for each in reading.events)
    ]
    for name, time_s in alarms[:5]:
        warnings.append(
            f"The reference itself raises an alarm: {name}, {time_s:.1f} s in. If that is a fault, "
            "leave it out with #frames=START:STOP."
        )
    if smallest and (smallest["brighter"] or 1) > DULL:
        warnings.append("The monitor is dull: the reference varies so much that only gross changes will alarm.")
    return {
        "hours_per_false_alarm": settings.hours_per_false_alarm,
        "watched_s": watched_s,
        "idle_share": references.idle_share,
        "reference_alarms": len(alarms),
        "smallest": smallest,
        "within_s": max(injection.FAULT_S, injection.LEAST_FRAMES / 2 / manifest.fps),
        "warnings": warnings,
    }
