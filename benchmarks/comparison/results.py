"""One method's results on some footage, in the form that all cases share and that can be added up."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from blast_training.evaluation.tally import Tally


class Catch(NamedTuple):
    """What became of one fault."""

    label: str
    delay_s: float
    """Infinite for a miss."""
    behind_alarm: bool = False
    """Whether an earlier alarm was open at its start."""
    judged: bool = False
    """Whether it raised an alarm whose name and size can be judged."""
    named: bool | None = None
    """Whether that gave it the right name. None for a kind that has none."""
    wrong_name: bool = False
    wrong_size: bool = False
    main: bool = True
    """Whether it counts in the table. The others are only listed by their kind."""
    odds: Counter[float] | None = None
    alarm_odds: float | None = None
    """The seconds at each log odds of `p_change` while the fault was new; and that of its alarm, if it was sudden."""
    late: bool = False
    """Whether it began after the build's first minute of laser."""


@dataclass
class Result:
    """Times are of good footage with the laser on."""

    good_s: float = 0.0
    watched_s: float = 0.0
    alarm_s: float = 0.0
    unready_s: float = 0.0
    """Before the first frame that was watched."""
    marked_s: float = 0.0
    """In frames that were indications."""
    false_alarms: int = 0
    blind_alarms: int = 0
    """Those of the false alarms that said "blind"."""
    beyond_range: int = 0
    """Those that came while the true pool was larger or smaller than in any reference."""
    gradual_alarms: int = 0
    gradual_in_range: int = 0
    """Those of the false alarms whose onset was gradual; and of those, how many came with the pool not beyond."""
    catches: list[Catch] = field(default_factory=list)
    slow_losses: list[bool] = field(default_factory=list)
    """For each slow loss of power, whether it was one incident that opened in time and stayed open."""
    odds: Counter[float] = field(default_factory=Counter)
    alarm_odds: Counter[float] = field(default_factory=Counter)
    """The seconds at each log odds of `p_change`, and the false alarms at each that were not gradual."""
    builds: list["Result"] = field(default_factory=list)
    """Of a world: each good build's own, in their order."""

    @classmethod
    def of(cls, tallies: Sequence[Tally]) -> "Result":
        """From recordings with at most one fault each, of no known name.

        They have no truth of the laser, so the method's own gate stands in, and the share watched is unknown.
        """
        watched_s, alarm_s = (sum(getattr(t, name) for t in tallies) for name in ("good_watched_s", "good_alarm_s"))
        catches = [Catch("", math.inf if t.delay_s is None else t.delay_s) for t in tallies if t.trial.faulty]
        false_alarms = sum(t.false_alarms for t in tallies)
        return cls(watched_s + alarm_s, math.nan, alarm_s, false_alarms=false_alarms, catches=catches)

    @classmethod
    def total(cls, results: Iterable["Result"]) -> "Result":
        total = cls()
        for result in results:
            total = cls(*(getattr(total, each.name) + getattr(result, each.name) for each in fields(cls)))
        return total

    @property
    def per_hour(self) -> float:
        return self.false_alarms * 3600 / self.good_s if self.good_s else math.nan

    @property
    def main(self) -> list[Catch]:
        return [each for each in self.catches if each.main]


def within(catches: Sequence[Catch], limit_s: float) -> float:
    """The share that was caught in time."""
    return sum(round(each.delay_s, 6) <= limit_s for each in catches) / len(catches) if catches else math.nan
