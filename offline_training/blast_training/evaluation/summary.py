"""The evaluation's figures, computed from the tallies. docs/evaluate.md defines them and their JSON."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.events import utc_now
from blast_training.evaluation.compare import compare
from blast_training.evaluation.tally import PEAK_S, TIMES, Tally
from blast_training.rates import CONFIDENCE, rate_bounds

FORMAT, FORMAT_VERSION = "blast-monitor evaluation", 1
CURVE_POINTS = 40
CHANCE = 0.05
"""The curve ends at the score that good footage reaches, in the time allowed for a catch, with this probability."""
AGREEMENT = 0.05
"""The share by which the median delay that the scores give may differ from the measured one."""
DOUBT_S = 5.0
"""An alarm raised up to this long before the first bad frame, and still open there, suggests a late mark."""


def _number(value: float | None) -> float | None:
    """A figure for JSON: rounded, and None where it is unknown or infinite."""
    return None if value is None or not math.isfinite(value) else float(f"{value:.9g}")


def _median(delays: Sequence[float]) -> float | None:
    """The median delay. A miss is given as infinite, so that catching only the easy faults does not look quick."""
    return _number(float(np.median(delays))) if delays else None


def _false_alarms(tallies: Sequence[Tally]) -> dict[str, Any]:
    count, hours = sum(t.false_alarms for t in tallies), sum(t.good_watched_s for t in tallies) / 3600
    lower, upper = rate_bounds(count, hours) if hours else (0.0, math.inf)
    target, standing = tallies[0].method.target_hours, None
    if target:
        standing = "met" if upper <= 1 / target else "missed" if lower > 1 / target else "undecided"
    return {
        "count": count,
        "watched_hours": _number(hours),
        "per_hour": _number(count / hours) if hours else None,
        "per_hour_upper": _number(upper),
        "in_alarm_s": _number(sum(t.good_alarm_s for t in tallies)),
        "target": standing,
    }


def _caught_by_chance(tallies: Sequence[Tally]) -> float | None:
    """How many faulty recordings would have alarmed in time if the faults were invisible: Σ 1 − exp(−rate · time)."""
    if not (watched_s := sum(t.good_watched_s for t in tallies)):
        return None
    rate = sum(t.false_alarms for t in tallies) / watched_s
    return math.fsum(-math.expm1(-rate * t.exposed_s) for t in tallies)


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
        "by_chance": _number(_caught_by_chance(tallies)),
        "late": sum(t.late is not None for t in tallies),
        "unmarked": unmarked,
        "unmarked_alarmed": outcomes.count("alarmed"),
    }


def noise_level(peaks: np.ndarray, exposed_s: float, threshold: float) -> float:
    """The lowest score that good footage passes within `exposed_s` with a probability of at most `CHANCE`.

    `peaks` holds the highest score of each of N good stretches of `PEAK_S`, in falling order. A new stretch passes the
    k-th with a probability of k / (N + 1). If N is too small for even the first to qualify, the result is the higher of
    that peak and the method's own `threshold`.
    """
    rank = int(CHANCE * (len(peaks) + 1) / max(exposed_s / PEAK_S, 1))
    return float(peaks[rank - 1]) if rank else max(float(peaks[0]), threshold)


def _point(threshold: float, count: int, hours: float, delays: Sequence[float]) -> dict[str, Any]:
    return {
        "threshold": _number(threshold),
        "false_alarms": count,
        "per_hour": _number(count / hours),
        "caught": int(np.isfinite(delays).sum()),
        "median_delay_s": _median(delays),
    }


def curve(tallies: Sequence[Tally]) -> tuple[list[dict[str, Any]], str | None]:
    """One method's false alarms and delays as its threshold falls; or no points, and the reason.

    The point at its own threshold is as measured. The others are estimated from the recorded scores, and only if
    those give the measured point too. The curve ends at `noise_level`, below which a catch might be chance.
    """
    faults, own = [t for t in tallies if t.trial.change_frame is not None], tallies[0].method.threshold
    # A gap between recordings, so that each one's first peak can begin an alarm.
    peaks = np.concatenate([[-math.inf, *t.peaks] for t in tallies])
    falling = np.sort(peaks[np.isfinite(peaks)])[::-1]
    hours = sum(t.good_watched_s for t in tallies) / 3600
    if not (faults and len(falling) and hours):
        return [], "it needs watched good footage, and a faulty recording whose first bad frame is known"

    def estimate(level: float) -> dict[str, Any]:
        count = int(np.count_nonzero((peaks[1:] > level) & (peaks[:-1] <= level)))
        return _point(level, count, hours, [t.delay_at(level) for t in faults])

    delays = [math.inf if t.delay_s is None else t.delay_s for t in faults]
    dot, guess = _point(own, sum(t.false_alarms for t in tallies), hours, delays), estimate(own)
    medians = [math.inf if each["median_delay_s"] is None else each["median_delay_s"] for each in (dot, guess)]
    if (
        guess["caught"] != dot["caught"]
        or bool(guess["false_alarms"]) != bool(dot["false_alarms"])
        or not math.isclose(*medians, rel_tol=AGREEMENT, abs_tol=2 * tallies[0].method.step_s)
    ):
        return [], "its alarms do not follow from its score and threshold alone, so a line would miss its dot"
    least = min(own, max(noise_level(falling, t.exposed_s, own) for t in faults))
    levels = np.unique(falling[falling >= least])[::-1]
    picked = (
        levels[np.unique(np.geomspace(1, len(levels), CURVE_POINTS).round().astype(int)) - 1] if len(levels) else []
    )
    points: list[dict[str, Any]] = []
    for level in sorted({*picked, own}, reverse=True):
        point = dot if level == own else estimate(level)
        # False alarms merge at a low threshold, so that their count can fall. Such points are left out.
        most = dot["false_alarms"] if level > own else math.inf
        if (points[-1]["false_alarms"] if points else -1) < point["false_alarms"] < most:
            points.append(point)
    if len(points) < 2:
        return [], "the good footage is too short to show what another threshold would give"
    return points, None


def _coverage(tallies: Sequence[Tally]) -> dict[str, Any]:
    causes: Counter[str] = Counter()
    for tally in tallies:
        causes.update(tally.unwatched)
    return {
        "duration_s": _number(math.fsum(seconds for t in tallies for seconds in t.seconds.values())),
        "laser_off_s": _number(sum(t.laser_off_s for t in tallies)),
        "not_watched_s": _number(math.fsum(causes.values())),
        "causes": {cause: _number(seconds) for cause, seconds in causes.most_common()},
    }


def summarise_method(tallies: Sequence[Tally]) -> dict[str, Any]:
    """One entry of the JSON's `methods`, from that method's tally on each recording."""
    method, (points, no_curve) = tallies[0].method, curve(tallies)
    return {
        "name": method.name,
        "model": method.model,
        "bundle_id": method.bundle_id,
        "threshold": _number(method.threshold),
        "target_hours_per_false_alarm": method.target_hours,
        "false_alarms": _false_alarms(tallies),
        "faults": _faults(tallies),
        "seconds": {state: _number(sum(t.seconds[state] for t in tallies)) for state in TIMES},
        "coverage": _coverage(tallies),
        "curve": points,
        "no_curve": no_curve,
    }


def _result(tally: Tally) -> dict[str, Any]:
    return {
        "outcome": tally.outcome,
        "watched": tally.saw,
        "watched_share": _number(tally.watched_share),
        "blind_alarms": tally.blind_alarms,
        "false_alarms": tally.false_alarms,
        "fault_alarms": tally.fault_alarms,
        "delay_s": _number(tally.delay_s),
        "late_alarm_s": _number(tally.since_mark_s(tally.late)),
        "located": tally.located,
        "seconds": {state: _number(seconds) for state, seconds in tally.seconds.items()},
        "coverage": _coverage([tally]),
        "alarms": [
            {key: value for key, value in alarm._asdict().items() if key not in ("snapshot", "deviation", "onset")}
            | {"false": tally.is_false(alarm)}
            for alarm in tally.alarms
        ],
    }


def _recording(results: Mapping[str, Tally]) -> dict[str, Any]:
    first = next(iter(results.values()))
    return {
        "name": first.trial.name,
        "kind": "faulty" if first.trial.faulty else "good",
        "simulated": first.trial.simulated,
        "frames": first.frames,
        "fps": first.trial.recording.fps,
        "fps_assumed": first.trial.recording.fps_assumed,
        "change_frame": first.trial.change_frame,
        "results": {name: _result(tally) for name, tally in results.items()},
    }


def doubtful_marks(runs: Sequence[Mapping[str, Tally]]) -> Iterator[str]:
    """A warning for each first bad frame that a bundle's alarm suggests was marked late."""
    for tally in (tally for run in runs for tally in run.values() if tally.method.bundle_id):
        alarm, early_s = tally.open_at_mark, -(tally.since_mark_s(tally.open_at_mark) or 0)
        if alarm and early_s <= DOUBT_S:
            began = alarm.frame if alarm.change_frame is None else alarm.change_frame
            counted = "as the catch" if alarm == tally.catch else "as false"
            yield (
                f"The mark of {tally.trial.name}, frame {tally.trial.change_frame}, may be late: {tally.method.name} "
                f"alarmed {early_s:.2g} s before it, and that is counted {counted}. Look at frame {began}; if the "
                f"fault shows there, mark it with @{began}."
            )
        elif (catch := tally.catch) and catch.change_frame is not None and tally.trial.mark_tolerance_s:
            early_s = ((tally.trial.change_frame or 0) - catch.change_frame) / tally.trial.recording.fps
            if early_s > max(0.1, 2 / tally.trial.recording.fps):
                yield (
                    f"The mark of {tally.trial.name} may be late, and the delay too short: {tally.method.name} dates "
                    f"the change to frame {catch.change_frame}, {early_s:.2g} s before it."
                )


def summarise(
    runs: Sequence[Mapping[str, Tally]], bundles: Mapping[str, Bundle], warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """The evaluation's whole JSON. `runs` holds, for each recording, the tallies by method name."""
    recordings = [_recording(run) for run in runs]
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "created": utc_now(),
        "release": version("blast-monitor"),
        "confidence": CONFIDENCE,
        "within_s": _number(max(tally.trial.within_s for run in runs for tally in run.values())),
        "warnings": [*warnings, *doubtful_marks(runs)],
        "methods": [summarise_method([run[name] for run in runs]) for name in runs[0]],
        "comparisons": compare(bundles, recordings),
        "recordings": recordings,
    }
