"""How far to trust a bundle, found by trying it. That is kept in the bundle, and `inspect` repeats it."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import cv2
import numpy as np

from blast_agent.bundle.manifest import ManifestV2
from blast_agent.errors import InputError
from blast_agent.monitor import Monitor
from blast_training import injection
from blast_training.calibration.model import Fit, fit_calibrated
from blast_training.calibration.steps import DOMINANT, build_numbers
from blast_training.rates import rate_bounds
from blast_training.recordings import Recording, Shot
from blast_training.settings import TrainSettings
from blast_training.survey import Survey, play, take_survey

Findings = dict[str, Any]
THIN_S, THIN_STEPS = 60, 300
"""A reference with less watched time or fewer steps is warned of."""
LEAST_TRIAL_STEPS = 1200
"""With fewer, a part that is held out would support no bound worth the name."""
PLACES, DULL = 3, 0.5
"""At how many places faults are added; the smallest change of power past which a monitor is called dull."""


def _cut(recording: Recording, start: int, stop: int) -> Recording:
    return replace(recording, play=lambda: islice(recording.play(), start, stop), length=stop - start)


def _split(recordings: list[Recording], frames: list[int]) -> tuple[list[Recording], list[Recording], str]:
    """What to learn from and what to hold out: a build of middling length, or the end of a dominant one."""
    builds = np.array(build_numbers(recordings))
    sizes = {build: sum(np.compress(builds == build, frames)) for build in builds.tolist()}
    if max(sizes.values()) <= DOMINANT * sum(frames):
        chosen = sorted(sizes, key=lambda build: sizes[build])[(len(sizes) - 1) // 2]
        parts = [
            [each for each, build in zip(recordings, builds, strict=True) if (build == chosen) == held]
            for held in (False, True)
        ]
        return parts[0], parts[1], "build"
    index = int(np.argmax(frames))
    longest, end = recordings[index], frames[index] * 3 // 4
    others = recordings[:index] + recordings[index + 1 :]
    return [*others, _cut(longest, 0, end)], [_cut(longest, end, frames[index])], "stretch"


def _trial(recordings: list[Recording], survey: Survey, settings: TrainSettings, steps: int) -> Findings:
    """Fit again from the start without a part of the references, and play that part to the result."""
    nothing: Findings = {
        "held_out_s": 0.0,
        "held_out_by": None,
        "held_out_alarms": 0,
        "false_alarms_per_hour_below": None,
    }
    if steps < LEAST_TRIAL_STEPS:
        return nothing
    learnt, held, by = _split(recordings, survey.frames)
    try:
        bundle = fit_calibrated(learnt, take_survey(learnt, settings), settings).bundle
    except InputError:
        return nothing
    watched = alarms = 0
    for recording in held:
        for reading in Monitor(bundle).update_many(play(recording, "Checking")):
            watched += reading.watched
            alarms += sum(each["kind"] == "process" and each["event"] == "raised" for each in reading.events)
    if not (seconds := watched / bundle.manifest.fps):
        return nothing
    bound = rate_bounds(alarms, seconds / 3600)[1]
    return {"held_out_s": seconds, "held_out_by": by, "held_out_alarms": alarms, "false_alarms_per_hour_below": bound}


def _faults(manifest: ManifestV2) -> dict[str, injection.Fault]:
    """The faults to add, by name: in the machine's terms where the picture shows a pool."""
    plain = injection.FAULTS
    if not manifest.scene.pool:
        return plain

    def blurred(pixels: np.ndarray, _: object, size: float) -> np.ndarray:
        return cv2.GaussianBlur(pixels, (0, 0), manifest.alarm.beam_px * math.sqrt((1 + size) ** 2 - 1)) - pixels

    def faster(shot: Shot, _: object, size: float) -> Shot:
        """The pool is faster than commanded if the log says that it is slower than it was."""
        context = shot.context or {}
        return (
            shot._replace(context={**context, "speed": context["speed"] / (1 + size)}) if context.get("speed") else shot
        )

    faults = {"more power": plain["brighter"], "less power": plain["dimmer"], "a wider beam": injection.adding(blurred)}
    if "machine" in manifest.limits and manifest.limits["machine"].speed_known:
        faults["more speed"] = faster
    return faults | {"hot spot": plain["hot spot"]}


def gather_findings(fit: Fit, recordings: list[Recording], survey: Survey, settings: TrainSettings) -> Findings:
    """Try a fitted bundle: its smallest faults, its false alarms on held-out footage, and any warnings."""
    manifest, warnings = fit.bundle.manifest, []
    assert isinstance(manifest, ManifestV2)
    model = fit.models["machine" if manifest.machine else "picture"]
    watched_s = fit.reading.seen * manifest.intake.step_s
    smallest = injection.smallest_faults([fit.bundle], recordings, _faults(manifest), PLACES)[0]
    if smallest and not any(smallest.values()):
        raise InputError(
            f"{', '.join(each.name for each in recordings)}: this bundle could never alarm: the reference varies so "
            "much that no injected fault stood out. Train on good footage of one process, and leave restless parts "
            "out with --roi or a mask."
        )

    if watched_s < THIN_S or fit.reading.seen < THIN_STEPS:
        warnings.append(
            f"The reference is thin: {watched_s:.3g} s watched. Variation that is slower or rarer than "
            "that will look like a fault. Add a few minutes from each of several good builds."
        )
    elif not model.by_build:
        warnings.append("The reference is mostly one build, so it cannot show how good builds differ. Add others.")
    if odd := sorted({recordings[build].name for build in model.odd_builds}):
        warnings.append(
            f"The references look mixed: {', '.join(odd)} differs from the others. That dulls the monitor. "
            "Train one bundle a process and camera setting, on good footage only."
        )
    for index, time_s in model.faulty[:5]:
        warnings.append(
            f"The reference itself raises an alarm: {recordings[index].name}, {time_s:.1f} s in. If that is a fault, "
            "leave it out with #frames=START:STOP."
        )
    if smallest and (next(iter(smallest.values())) or 1) > DULL:
        warnings.append("The monitor is dull: the reference varies so much that only gross changes will alarm.")
    return {
        "hours_per_false_alarm": settings.hours_per_false_alarm,
        "watched_s": watched_s,
        "idle_share": fit.reading.idle_share,
        "reference_alarms": len(model.faulty),
        **_trial(recordings, survey, settings, fit.reading.seen),
        "smallest": smallest,
        "within_s": max(injection.FAULT_S, injection.LEAST_FRAMES / 2 / manifest.fps),
        "warnings": warnings,
    }
