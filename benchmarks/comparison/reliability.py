"""Does `p_change` mean what it says, in the worlds?

Faults arrive once in 600 watched seconds under the model's prior. So the main faults are weighted to that rate against
the good builds.
"""

import math
from collections import Counter
from itertools import pairwise

from blast_agent.learning.model import FAULT_EVERY_S
from comparison.results import Result

EDGES = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 1)
HEADER = ("Of", "Stated", "On good builds", "On faults", "Mean stated", "Share faulty, weighted")


def _rows(noun: str, good: Counter[float], faulty: Counter[float], weight: float) -> list[list[object]]:
    """The counters' keys are log odds."""
    rows: list[list[object]] = []
    for low, high in pairwise(EDGES):
        chances = {odds: p for odds in good | faulty if low < (p := 1 / (1 + math.exp(-odds))) <= high}
        masses = {odds: good[odds] + weight * faulty[odds] for odds in chances}
        if mass := sum(masses.values()):
            counts = [sum(each[odds] for odds in chances) for each in (good, faulty)]
            shares = sum(chances[odds] * masses[odds] for odds in chances) / mass, weight * counts[1] / mass
            rows.append([noun, f"{low:g} to {high:g}", *(f"{n:,.1f}" for n in counts), *(f"{p:.3f}" for p in shares)])
    return rows


def calibration(result: Result) -> list[list[object]]:
    """Rows under `HEADER`: the seconds with each `p_change`, and the sudden alarms with each `probability`."""
    faults = [each for each in result.main if not each.behind_alarm]
    weight = result.watched_s / FAULT_EVERY_S / max(len(faults), 1)
    seconds = sum((each.odds for each in faults if each.odds), Counter[float]())
    alarms = Counter(each.alarm_odds for each in faults if each.alarm_odds is not None)
    return _rows("Seconds", result.odds, seconds, weight) + _rows("Alarms", result.alarm_odds, alarms, weight)
