"""The summary's figures in words, the same on the terminal and in the report."""

from collections.abc import Iterator
from typing import Any

from blast_training.evaluation.compare import is_longer
from blast_training.rates import rate_bounds


def figure(value: float | None) -> str:
    """Three significant digits, never with an exponent."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{float(f'{value:.3g}'):f}".rstrip("0").rstrip(".")


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{figure(seconds / size)} {unit}"


def counted(count: int, noun: str) -> str:
    """A count with its noun: "no faults", "1 fault", "2 faults"."""
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"


def false_alarms(method: dict[str, Any]) -> str:
    """Sentences on a method's false alarms and its target. `method` is an entry of the JSON's `methods`."""
    found = method["false_alarms"]
    if not found["watched_hours"]:
        return "No good footage was watched, so the false-alarm rate is unknown."
    text = (
        f"{counted(found['count'], 'false alarm').capitalize()} in {duration(found['watched_hours'] * 3600)} "
        f"of watched good footage: under {figure(found['per_hour_upper'])} an hour, with 95% confidence."
    )
    if found["in_alarm_s"]:
        text += f" It spent a further {duration(found['in_alarm_s'])} in false alarm."
    if not (hours := method["target_hours_per_false_alarm"]):
        return text
    target = f"the target of one in {duration(hours * 3600)}"
    if found["target"] != "undecided":
        return f"{text} The rate {'meets' if found['target'] == 'met' else 'misses'} {target}."
    needed_s = rate_bounds(found["count"], 1)[1] * hours * 3600
    return f"{text} To prove {target} would take {duration(needed_s)} in all, with no further alarm."


def faults(method: dict[str, Any]) -> str:
    """Sentences on the faults that a method caught."""
    found, sentences = method["faults"], []
    if found["marked"]:
        text = f"Caught {found['caught']} of {counted(found['marked'], 'fault')}"
        sentences.append(
            text + f", the slowest in {duration(found['longest_delay_s'])}." if found["caught"] else text + "."
        )
    if found["late"]:
        sentences.append(
            f"{counted(found['late'], 'alarm').capitalize()} came too late to be put down to the fault; "
            "for faults that grow slowly, raise --within."
        )
    if found["unmarked"]:
        total = counted(found["unmarked"], "faulty recording")
        sentences.append(f"Alarmed on {found['unmarked_alarmed']} of {total} whose first bad frame is unknown.")
    if (found["by_chance"] or 0) >= 0.1 * (found["marked"] + found["unmarked"]) > 0:
        sentences.append(f"At its false-alarm rate, chance alone would account for {found['by_chance']:.1f}.")
    return " ".join(sentences) or "No faulty recording was given, so nothing shows that it would alarm."


def unwatched(coverage: dict[str, Any]) -> str:
    """Sentences on the time not watched, with its causes, and on the time with the laser off."""
    causes = "; ".join(f"{duration(seconds)}: {cause}" for cause, seconds in coverage["causes"].items())
    missed = f"{duration(coverage['not_watched_s'])} ({causes})" if causes else "none"
    off = f" The laser was off for {duration(coverage['laser_off_s'])}." if coverage["laser_off_s"] else ""
    return f"Of {duration(coverage['duration_s'])}, not watched: {missed}.{off}"


def outcome(result: dict[str, Any]) -> str:
    """One method on one recording, in a few words."""
    kind, extra = result["outcome"], []
    if not result["watched"]:
        extra.append("nothing watched")
    elif result["watched_share"] < 0.75:
        coverage = result["coverage"]
        for key, words in (("not_watched_s", "not watched"), ("laser_off_s", "with the laser off")):
            if share := round(100 * coverage[key] / coverage["duration_s"], 1):
                extra.append(f"{figure(share)}% of it {words}")
    if result["blind_alarms"]:
        extra.append(counted(result["blind_alarms"], "blind alarm"))
    if result["late_alarm_s"] is not None:
        extra.append(f"an alarm came only after {duration(result['late_alarm_s'])}")
    if kind == "false alarm":
        return ", ".join([counted(result["false_alarms"], "false alarm"), *extra])
    if kind == "caught":
        kind = f"caught in {duration(result['delay_s'])}"
    elif kind == "alarmed":
        kind = f"alarmed at frame {result['alarms'][0]['frame']}"
    if result["fault_alarms"] > 1:
        extra.append(f"{result['fault_alarms']} alarms")
    if result["false_alarms"]:
        extra.append(counted(result["false_alarms"], "false alarm"))
    return ", ".join([kind, *extra])


def differences(comparison: dict[str, Any], recordings: list[dict[str, Any]]) -> list[str]:
    """Lines on how a bundle differs from the first: its settings and references, then its results."""
    if comparison["same"]:
        return ["They are the same bundle."]
    lines = [f"{key}: {before} → {after}" for key, (before, after) in comparison["settings"].items()]
    for key, words in (("references_added", "also trained on"), ("references_removed", "not trained on")):
        if comparison[key]:
            lines.append(f"{words} {', '.join(comparison[key])}")
    if comparison["references_by"] == "name":
        lines.append("references compared by file name and length only: an older bundle has no record of their content")
    results = {each["name"]: each["results"] for each in recordings}
    old, new = comparison["against"], comparison["name"]
    changes = [
        f"{key} on {name}: {outcome(results[name][old])} → {outcome(results[name][new])}"
        for key in ("worse", "better")
        for name in comparison[key]
    ]
    return lines + (changes or ["No recording tells them apart."])


def conclusion(comparison: dict[str, Any], summary: dict[str, Any]) -> str:
    """One sentence on which of two bundles did better, and at what."""
    names = comparison["name"], comparison["against"]
    methods = {method["name"]: method for method in summary["methods"]}
    gains = []
    for one, other in (names, names[::-1]):
        if found := list(_gains(methods[one], methods[other])):
            gains.append(f"{one} is better at {' and at '.join(found)}")
    if not gains:
        return "On this footage, neither is better overall."
    return f"On this footage, {', but '.join(gains)}."


def _gains(one: dict[str, Any], other: dict[str, Any]) -> Iterator[str]:
    """What the method `one` did better than `other`, over all recordings."""
    pair = one, other
    caught = [each["faults"]["caught"] + each["faults"]["unmarked_alarmed"] for each in pair]
    if caught[0] > caught[1]:
        yield f"catching faults ({caught[0]} against {caught[1]})"
    delays = [each["faults"]["median_delay_s"] for each in pair]
    if is_longer(delays[1], delays[0]):
        yield f"alarming soon ({duration(delays[0])} against {duration(delays[1])} in the median)"
    counts = [each["false_alarms"]["count"] for each in pair]
    stuck = [each["false_alarms"]["in_alarm_s"] for each in pair]
    # One false alarm that never clears leaves no room for a second.
    if counts[0] < counts[1]:
        yield f"avoiding false alarms ({counts[0]} against {counts[1]})"
    if counts[0] >= counts[1] and is_longer(stuck[1], stuck[0]):
        yield f"staying out of false alarm ({duration(stuck[0])} in it against {duration(stuck[1])})"
    missed = [each["coverage"]["not_watched_s"] for each in pair]
    if is_longer(missed[1], missed[0]):
        yield f"keeping watch ({duration(missed[0])} not watched against {duration(missed[1])})"


def text_report(summary: dict[str, Any]) -> str:
    """The summary as `evaluate` prints it."""
    lines = []
    for method in summary["methods"]:
        name = method["name"]
        lines += [f"{name} ({method['model']})", f"  {false_alarms(method)}", f"  {faults(method)}"]
        if method["model"] != "baseline":
            lines.append(f"  {unwatched(method['coverage'])}")
            lines += [
                f"    {each['kind']:<7}{each['name']}: {outcome(each['results'][name])}"
                for each in summary["recordings"]
            ]
    for each in summary["comparisons"]:
        lines.append(f"{each['name']} against {each['against']}")
        lines += [f"  {line}" for line in differences(each, summary["recordings"])]
        lines.append(f"  {conclusion(each, summary)}")
    return "\n".join(lines)
