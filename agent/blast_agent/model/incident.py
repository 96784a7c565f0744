"""An open incident: what was expected before it, and whether the picture is back there."""

from dataclasses import dataclass, field

import numpy as np

from blast_agent.events import Deviation, Onset
from blast_agent.model.features import COUNT
from blast_agent.model.filter import Change, ChangeFilter, Expectation
from blast_agent.model.rules import Rules


@dataclass(eq=False)
class Incident:
    """Its clocks count watched steps, so it holds through gaps, dwells and blindness."""

    key: int
    onset: Onset
    first: int
    """The number of its first frame."""
    began: int
    changed: int
    """The engine's count of steps at its start, and when it last changed."""
    score: float
    picture: np.ndarray
    """The good picture before it."""
    before: dict[str, Expectation] = field(default_factory=dict)
    """By filter. Empty for a departure from the references' range, which the envelope follows."""
    shift: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """Of the features, as it has been lately."""
    axis: np.ndarray | None = None
    """Each row gives the share of the shift that a step's error still holds. None for a change in one place."""
    size: np.ndarray | float = 1.0
    """The share that each row gave once the fault had settled."""
    places: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    """For each place that changed: its cells, and the weights that give the share of that change in a residual."""
    moved: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """The sum of the changes that were put down to it."""
    others: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """The same of other incidents, since it began."""
    cause: str = ""
    """In words, without how long it has lasted."""
    region: list[int] = field(default_factory=list)
    deviation: Deviation = field(default_factory=lambda: Deviation(quantity="other", share=None))
    due: int = 0
    """It is raised once `bad_steps` reaches this: after the on-delay, or anew after an acknowledgement. 0 once told."""
    relapse: bool = False
    """Whether it came soon after another had cleared. A fault that comes and goes then stays one incident."""
    found_after: int = 1
    """The steps that it took to show."""
    bad_steps: int = 0
    good_steps: int = 0
    _evidence: float = 0.0
    _best: float = 0.0
    _refined: int = 0

    @property
    def told(self) -> bool:
        return not self.due

    def follow(self, error: np.ndarray, residual: np.ndarray, rules: Rules) -> bool:
        """Take a step's error from `before`, and its residual. Returns whether the fault has ended.

        A CUSUM of `back_share` less the share that is left gives the likeliest stretch in which it has been gone.
        """
        error = error - self.others
        left = max((float(residual[cells] @ weights) for cells, weights in self.places), default=-np.inf)
        if self.axis is not None:
            left = max(left, *(self.axis @ error / self.size).tolist())
        self._evidence = max(self._evidence + rules.tuning.back_share - min(max(left, -1.0), 2.0), 0.0)
        if not self._evidence:
            self.good_steps, self._best = 0, 0.0
            self.bad_steps += 1
        else:
            self.good_steps += 1
        if self.good_steps >= rules.hold_steps:
            self.bad_steps = 0
        else:
            self._refined += 1
            self.shift += (error - self.shift) / min(
                self._refined + rules.hold_steps, rules.steps(rules.tuning.settling_s)
            )
        self._best = max(self._best, self._evidence)
        lasted = self.good_steps >= max(rules.clear_s / rules.step_s, 2 * rules.hold_steps)
        return lasted and self._evidence >= max(self._best, self.good_steps * rules.tuning.back_share / 3)

    def owns(self, change: Change, by: ChangeFilter, rules: Rules, now: int, new_track: bool) -> bool:
        """Whether a change of the whole picture is this fault's settling, growth, end, return, or look elsewhere.

        `now` is the count of steps. `new_track` says that the change began with a track, as a new setting does.
        """
        tuning, began = rules.tuning, now - change.age
        if not self.before:
            return change.gradual
        new, own = by.whiten(change.shift), by.whiten(self.shift)
        size, own_size = float(np.linalg.norm(new)), float(np.linalg.norm(own))
        along = float(new @ own) / (size * own_size + 1e-12)
        settling = began - self.changed < rules.steps(tuning.settling_s) and size * tuning.back_share < own_size
        undone = np.linalg.norm(new + own) < max(size, own_size) * (1 + tuning.back_share) / 2
        again = self.good_steps > change.age and along > tuning.along**2
        grown = (change.gradual and along > 0) or size < tuning.same_share * own_size
        was, now_is = (np.linalg.norm(by.scaled(each)) for each in (self.shift, self.shift + change.shift))
        elsewhere = new_track and tuning.same_share * now_is < was
        first = began - self.began < rules.steps(tuning.round_s)
        return bool(first or settling or undone or again or grown or elsewhere)
