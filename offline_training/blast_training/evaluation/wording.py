"""The summary's figures in words, the same on the terminal and in the report."""

import math
from typing import Any

from blast_training.rates import rate_bounds

_UNWATCHED = {"idle": "with the laser off", "blind": "without usable frames"}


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


def unwatched(seconds: dict[str, float]) -> str:
    """A sentence on the time not watched, from the seconds in each state."""
    total = math.fsum(seconds.values())
    parts = [f"{duration(seconds[key])} {words}" for key, words in _UNWATCHED.items() if seconds[key]]
    return f"Of {duration(total)}, not watched: {' and '.join(parts) or 'none'}."


def outcome(result: dict[str, Any]) -> str:
    """One method on one recording, in a few words."""
    kind, extra = result["outcome"], []
    if not result["watched"]:
        extra.append("nothing watched")
    elif result["watched_share"] < 0.75:
        extra.append(f"{figure(round(100 * result['watched_share'], 1))}% of it watched")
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
    results = {each["name"]: each["results"] for each in recordings}
    old, new = comparison["against"], comparison["name"]
    changes = [
        f"{key} on {name}: {outcome(results[name][old])} → {outcome(results[name][new])}"
        for key in ("worse", "better")
        for name in comparison[key]
    ]
    return lines + (changes or ["No recording tells them apart."])


def text_report(summary: dict[str, Any]) -> str:
    """The summary as `evaluate` prints it."""
    lines = []
    for method in summary["methods"]:
        name = method["name"]
        lines += [f"{name} ({method['model']})", f"  {false_alarms(method)}", f"  {faults(method)}"]
        if method["model"] != "baseline":
            lines.append(f"  {unwatched(method['seconds'])}")
            lines += [
                f"    {each['kind']:<7}{each['name']}: {outcome(each['results'][name])}"
                for each in summary["recordings"]
            ]
    for each in summary["comparisons"]:
        lines.append(f"{each['name']} against {each['against']}")
        lines += [f"  {line}" for line in differences(each, summary["recordings"])]
    return "\n".join(lines)
