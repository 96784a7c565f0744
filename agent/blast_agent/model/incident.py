"""An open incident: what was expected before it, and whether the picture is back there."""

from dataclasses import dataclass, field

import numpy as np

from blast_agent.events import Deviation, Onset
from blast_agent.model.features import COUNT, SLOW
from blast_agent.model.filter import Change, Expectation, Learnt
from blast_agent.model.filters import Filters
from blast_agent.model.rules import Rules
from blast_agent.model.runs import Sums

_GONE = -2.3
"""The logarithm of the share of its area below which a pool has gone. What is left shows no further fault."""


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
    learnt: tuple[list[Learnt], Sums] | None = None
    """What the filters had learnt before a change of the whole picture."""
    shift: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """Of the features, as it has been lately."""
    first_shift: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    axis: np.ndarray | None = None
    """Gives the share of the first shift that a step's error still holds. None for a change in one place."""
    size: float = 1.0
    """That share once the fault had settled."""
    other_axis: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """The same for another look that it was found to have, as at another setting."""
    rest: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    """The mean error of the `good_steps`."""
    places: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    """For each place that changed: its cells, and the weights that give the share of that change in a residual."""
    cause: str = ""
    """In words, without how long it has lasted."""
    region: list[int] = field(default_factory=list)
    deviation: Deviation = field(default_factory=lambda: Deviation(quantity="other", share=None))
    due: int = 0
    """It is raised once `bad_steps` reaches this: after the on-delay, or anew after an acknowledgement. 0 once told."""
    with_track: bool = False
    """Whether it began as a track did."""
    relapse: bool = False
    """Whether it came soon after another had cleared. A fault that comes and goes then stays one incident."""
    gross: bool = False
    """Whether it is a relapse too large to be the part's own shape, which comes round with each layer and is learnt."""
    seen: int = 0
    """The count of steps when that last showed."""
    found_after: int = 1
    """The steps that it took to show."""
    bad_steps: int = 0
    good_steps: int = 0
    _evidence: float = 0.0
    _best: float = 0.0
    _refined: int = 0
    _shown: int = 0

    @property
    def told(self) -> bool:
        return not self.due

    def follow(self, error: np.ndarray, residual: np.ndarray, rules: Rules, alone: bool) -> bool:
        """Take a step's error from `before`, and its residual. Returns whether the fault seems to have ended.

        A CUSUM of `back_share` less the share that is left gives the likeliest stretch in which it has been gone.
        Its shift is followed only while it is `alone`, with no later fault on top.
        """
        tuning, clear_steps = rules.tuning, max(rules.clear_s / rules.step_s, 2 * rules.hold_steps)
        left = max((float(residual[cells] @ weights) for cells, weights in self.places), default=-np.inf)
        if self.axis is not None:
            left = max(left, float(self.axis @ error) / self.size, float(self.other_axis @ error) or -1.0)
        self._evidence = max(self._evidence + tuning.back_share - min(max(left, -1.0), 2.0), 0.0)
        self._shown = self._shown + 1 if self.gross and left > tuning.back_share else 0
        if self.is_back(rules):
            self._evidence, self.bad_steps = 0.0, max(self.bad_steps, self._shown - 1)
        if not self._evidence:
            self.good_steps, self._best = 0, 0.0
            self.bad_steps += 1
        else:  # The first two steps of any change are unrest that does not last.
            self.good_steps += 1
            self.rest += (error - self.rest) / min(max(self.good_steps - 2, 1), clear_steps / 2)
        if self.good_steps >= rules.hold_steps:
            self.bad_steps = 0
        elif (
            alone and not self.good_steps and (self.axis is not None or self._refined < rules.steps(tuning.settling_s))
        ):
            self._refined += 1
            self.shift += (error - self.shift) / min(self._refined + rules.hold_steps, rules.steps(tuning.settling_s))
        self._best = max(self._best, self._evidence)
        lasted = self.good_steps >= clear_steps
        # A build that was bad from its start has no level of its own to be back at, and may settle beside the others'.
        well_back = (self.onset != "from_start") * self.good_steps * tuning.back_share / 3
        return lasted and self._evidence >= max(self._best, well_back)

    def is_back(self, rules: Rules) -> bool:
        """Whether the latest steps show a gross fault again, however long it was gone."""
        return self._shown >= rules.hold_steps

    def goes_on(self, axis: np.ndarray) -> None:
        """It had not ended, but has taken on another look."""
        self.other_axis, self.good_steps, self._evidence, self._best = axis, 0, 0.0, 0.0

    def allow_for(self, shift: np.ndarray) -> None:
        """Expect a shift that is no part of this fault."""
        self.before = {name: each.shifted(shift) for name, each in self.before.items()}

    def owns(self, change: Change, filters: Filters, rules: Rules, now: int, new_track: bool) -> bool:
        """Whether a change of the whole picture is this fault's settling, growth, end, return, or look elsewhere.

        `now` is the count of steps. `new_track` says that the change began with a track, as a new setting does.
        """
        tuning, by, began = rules.tuning, filters.current, now - change.age
        if not self.before:
            return change.gradual
        after = self.before[filters.name].errors(by.expectation.shifted(change.before + change.shift).mean)
        if rules.scene.pool and max(after[SLOW], after[SLOW] - change.shift[SLOW]) < _GONE:
            return True
        shifts = np.array([change.shift, self.shift, after - change.shift, after, after - self.shift])
        white = by.whiten(shifts)
        (size, own, was, now_is, unlike), rough = np.linalg.norm([white, by.scaled(shifts)], axis=2)
        along, since = white[0] @ white[1] / (size * own + 1e-12), began - self.began
        further = self.axis is not None and now_is > max(own, was) and rough[3] > max(rough[1:3])
        ending = self.good_steps and self.good_steps - change.age < rules.steps(tuning.round_s) and not further
        if since < rules.steps(tuning.round_s):
            return True
        past_good = self.axis is not None and self.axis @ after < 0 and rough[3] > tuning.same_share * rough[1]
        if past_good and by.plain_axis(after, change.age, self.first_shift[None]) is not None:
            return False
        if (ending or since < rules.steps(tuning.settling_s)) and size * tuning.back_share < own:
            return True
        if self.axis is None:
            return bool((self.good_steps or abs(along) > tuning.along**2) and tuning.same_share * size < own)
        nearer = now_is < max(own, was) and rough[3] < max(rough[1:3])
        share = tuning.same_share ** (1 if rules.gate or abs(along) > tuning.along**2 else 3)  # No tracks, one look.
        same = min(size, unlike) < share * own and min(rough[0], rough[4]) < share * rough[1]
        elsewhere = new_track and tuning.same_share * rough[3] < max(rough[1:3])
        return bool(nearer or same or elsewhere or (change.gradual and along > 0))
