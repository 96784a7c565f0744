"""From good recordings to a bundle that says what it was learnt from, and how far to trust it."""

from importlib.metadata import version

from blast_agent.bundle import Bundle
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.errors import InputError
from blast_agent.learning.findings import Findings, try_out
from blast_agent.learning.model import learn
from blast_agent.learning.noise import Precision, measured_precision
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import Survey, take_survey
from blast_agent.model.rules import Tuning
from blast_agent.sources.options import TELEMETRY_ROWS

SATURATED_SHARE = 0.02
"""The share of saturated pixels above which `fit` warns."""
RATE_TOLERANCE = 0.2
"""The share by which a reference's frame rate may differ from the first one's."""


def _footage_warnings(survey: Survey) -> list[str]:
    warnings, total = [], sum(survey.frames)
    if survey.saturated > SATURATED_SHARE:
        warnings.append(
            f"The reference is saturated: {survey.saturated:.0%} of the picture sits at {survey.preparation.high:g}, "
            "where nothing hotter can show. Shorten the exposure or choose a higher range."
        )
    if rows := TELEMETRY_ROWS.get(survey.preparation.frame_shape):
        warnings.append(
            "Frames of {}x{} suggest a thermal core that adds rows of telemetry, ".format(
                *survey.preparation.frame_shape
            )
            + f"whose counters would be learnt as picture. If so, give #telemetry_rows={rows}, here and to the agent."
        )
    if survey.unusable:
        warnings.append(f"{survey.unusable} of {total} frames held NaN, infinite or absurd values and were left out.")
    if survey.repeated > 0.2 * total:
        warnings.append(f"{survey.repeated} of {total} frames repeat the one before and were left out.")
    return warnings


def survey_of(recordings: list[Recording], settings: LearnSettings) -> Survey:
    """`take_survey`, of references that have one frame rate."""
    first = recordings[0]
    for each in recordings:
        if abs(each.fps / first.fps - 1) > RATE_TOLERANCE:
            raise InputError(
                f"{each.name} runs at {each.fps:g} frames/s but {first.name} at {first.fps:g}. Train on one "
                "camera setting, or give --fps if a stated rate is wrong."
            )
    return take_survey(recordings, settings)


def fit(recordings: list[Recording], settings: LearnSettings, precision: Precision = measured_precision) -> Bundle:
    """Learn the calibrated model and try it out."""
    survey = survey_of(recordings, settings)
    learnt = learn(recordings, survey, settings, precision)
    return with_provenance(learnt.bundle, recordings, survey, settings, try_out(learnt, recordings, settings))


def with_provenance(
    bundle: Bundle, recordings: list[Recording], survey: Survey, settings: LearnSettings, findings: Findings
) -> Bundle:
    """The bundle, with a record of its references, settings and findings."""
    findings["warnings"] += _footage_warnings(survey)
    provenance = {
        "software": f"blast-monitor {version('blast-monitor')}",
        "references": [
            {"name": r.name, "frames": n} | ({"options": r.options} if r.options else {})
            for r, n in zip(recordings, survey.frames, strict=True)
        ],
        "reference_digests": [each.digest() for each in recordings],
        "settings": settings.model_dump(mode="json", exclude_defaults=True),
        "findings": findings,
    }
    if isinstance(bundle.manifest, ManifestV3):
        provenance["reasons"] = Tuning.reasons()
    return Bundle(bundle.manifest.model_copy(update={"provenance": provenance}), bundle.arrays, bundle.id)
