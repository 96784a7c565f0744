"""The finished monitor, run over every reference frame: the sample that it was learnt from may be a small part."""

from typing import NamedTuple

from blast_agent.bundle import Bundle
from blast_agent.monitor import Monitor
from blast_training.recordings import Recording
from blast_training.survey import play

MARGIN, MAX_RISE = 1.25, 3.0


class ReferenceAlarm(NamedTuple):
    peak: float
    recording: str
    frame: int


class Rehearsal(NamedTuple):
    threshold: float
    watched_s: float
    idle_share: float
    alarms: list[ReferenceAlarm]
    """Those that the new threshold still lets through."""


def rehearse(bundle: Bundle, recordings: list[Recording], hours_per_false_alarm: float) -> Rehearsal:
    """Raise the threshold, by a bounded factor, until the references meet the target; report one odd moment."""
    alarms: list[ReferenceAlarm] = []
    watched = idle = 0
    for recording in recordings:
        for reading in Monitor(bundle).update_many(play(recording, "Checking")):
            watched += reading.state in ("watching", "alarm")
            idle += reading.state == "idle"
            if any(each["kind"] == "process" and each["event"] == "raised" for each in reading.events):
                alarms.append(ReferenceAlarm(reading.score, recording.name, reading.frame))
            elif reading.state == "alarm" and reading.score > alarms[-1].peak:
                alarms[-1] = alarms[-1]._replace(peak=reading.score)

    watched_s, threshold = watched / bundle.manifest.fps, bundle.manifest.alarm.threshold
    # An alarm far above the threshold is a fault in the reference; matching it would only deafen the monitor.
    peaks = sorted((each.peak for each in alarms if MARGIN * each.peak <= MAX_RISE * threshold), reverse=True)
    allowed = 1 + int(watched_s / 3600 / hours_per_false_alarm / 2)
    if len(peaks) > allowed:
        threshold = MARGIN * peaks[allowed]
    return Rehearsal(threshold, watched_s, idle / max(idle + watched, 1), [a for a in alarms if a.peak > threshold])
