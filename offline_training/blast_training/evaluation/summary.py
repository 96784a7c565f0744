"""From tallies to the figures of the report, in the form of its JSON."""

import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from blast_agent.events import utc_now
from blast_training.evaluation.tally import TIMES, Tally
from blast_training.rates import CONFIDENCE, rate_bounds

FORMAT, FORMAT_VERSION = "blast-monitor evaluation", 1
CURVE_POINTS = 40


def _number(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(f"{value:.9g}")


def _median(delays: Sequence[float]) -> float | None:
    """A miss counts as an infinite delay, so that catching only the easy faults does not look quick."""
    return _number(float(np.median(delays))) if delays else None


def _false_alarms(tallies: Sequence[Tally]) -> dict[str, Any]:
    count, hours = sum(t.false_alarms for t in tallies), sum(t.good_watched_s for t in tallies) / 3600
    lower, upper = rate_bounds(count, hours) if hours else (0.0, math.inf)
    target, verdict = tallies[0].method.target_hours, None
    if target:
        verdict = "met" if upper <= 1 / target else "missed" if lower > 1 / target else "undecided"
    return {
        "count": count,
        "watched_hours": _number(hours),
        "per_hour": _number(count / hours) if hours else None,
        "per_hour_upper": _number(upper),
        "in_alarm_s": _number(sum(t.good_alarm_s for t in tallies)),
        "target": verdict,
    }


def _faults(tallies: Sequence[Tally]) -> dict[str, Any]:
    outcomes = [t.outcome for t in tallies if t.trial.faulty]
    delays = [t.delay_s for t in tallies if t.delay_s is not None]
    unmarked = outcomes.count("alarmed") + outcomes.count("no alarm")
    marked = len(outcomes) - unmarked
    return {
        "marked": marked,
        "caught": len(delays),
        "median_delay_s": _median([*delays, *[math.inf] * (marked - len(delays))]),
        "longest_delay_s": _number(max(delays, default=None)),
        "unmarked": unmarked,
        "unmarked_alarmed": outcomes.count("alarmed"),
    }


def curve(tallies: Sequence[Tally]) -> list[dict[str, Any]]:
    """False alarms and delays at other thresholds, falling from the highest good score."""
    faults = [t for t in tallies if t.trial.change_frame is not None]
    # A gap between recordings, so that each one's first peak can begin an alarm.
    peaks = np.concatenate([[-math.inf, *t.peaks] for t in tallies])
    levels = np.unique(peaks[np.isfinite(peaks)])[::-1]
    hours = sum(t.good_watched_s + t.good_alarm_s for t in tallies) / 3600
    if not (faults and len(levels) and hours):
        return []
    points, most = [], -1
    for level in levels[np.unique(np.geomspace(1, len(levels), CURVE_POINTS).round().astype(int)) - 1]:
        count = int(np.count_nonzero((peaks[1:] > level) & (peaks[:-1] <= level)))
        if count > most:  # Lower still, alarms merge into one, which is no gain.
            most, delays = count, [t.delay_at(level) for t in faults]
            points.append(
                {
                    "threshold": _number(level),
                    "false_alarms": count,
                    "per_hour": _number(count / hours),
                    "caught": int(np.isfinite(delays).sum()),
                    "median_delay_s": _median(delays),
                }
            )
    return points


def summarise_method(tallies: Sequence[Tally]) -> dict[str, Any]:
    method = tallies[0].method
    return {
        "name": method.name,
        "model": method.model,
        "bundle_id": method.bundle_id,
        "threshold": _number(method.threshold),
        "target_hours_per_false_alarm": method.target_hours,
        "false_alarms": _false_alarms(tallies),
        "faults": _faults(tallies),
        "seconds": {state: _number(sum(t.seconds[state] for t in tallies)) for state in TIMES},
        "curve": curve(tallies),
    }


def _result(tally: Tally) -> dict[str, Any]:
    return {
        "outcome": tally.outcome,
        "watched": tally.saw,
        "false_alarms": tally.false_alarms,
        "fault_alarms": tally.fault_alarms,
        "delay_s": _number(tally.delay_s),
        "located": tally.located,
        "seconds": {state: _number(seconds) for state, seconds in tally.seconds.items()},
        "alarms": [
            {key: value for key, value in alarm._asdict().items() if key != "scene"}
            | {"false": tally.is_good(alarm.frame)}
            for alarm in tally.alarms
        ],
    }


def _recording(results: Mapping[str, Tally]) -> dict[str, Any]:
    first = next(iter(results.values()))
    return {
        "name": first.trial.recording.name,
        "kind": "faulty" if first.trial.faulty else "good",
        "simulated": first.trial.simulated,
        "frames": first.frames,
        "fps": first.trial.recording.fps,
        "change_frame": first.trial.change_frame,
        "results": {name: _result(tally) for name, tally in results.items()},
    }


def summarise(runs: Sequence[Mapping[str, Tally]], warnings: Sequence[str] = ()) -> dict[str, Any]:
    """`runs` holds, for each recording, each method's tally."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "created": utc_now(),
        "release": version("blast-monitor"),
        "confidence": CONFIDENCE,
        "warnings": list(warnings),
        "methods": [summarise_method([run[name] for run in runs]) for name in runs[0]],
        "recordings": [_recording(run) for run in runs],
    }
