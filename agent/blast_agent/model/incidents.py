"""The open incidents: which changes raise one, which belong to one, and when each has ended."""

from collections import deque
from typing import Any, Literal, NamedTuple

import numpy as np

from blast_agent.events import Deviation, Onset
from blast_agent.model import explain, memory
from blast_agent.model.envelope import Envelope
from blast_agent.model.features import COUNT, MISFIT, SLOW, UNREST
from blast_agent.model.filter import Change
from blast_agent.model.filters import Filters
from blast_agent.model.incident import Incident
from blast_agent.model.intake import Step
from blast_agent.model.rules import Rules
from blast_agent.model.spots import Spot, SpotFilter

_LEAST_SIZE = 0.5
"""A fault may settle at this share of its first size. What falls further was passing, and is over."""
_GROSS = 40
"""Standard deviations: more than a part's corners and edges have been seen to give."""
_RESIZED = 0.4
"""A change in the logarithm of the pool's area that no spot beside it makes."""
_ONE_PLACE = 0.5
"""A change is local if one place holds this share of what the matched filter shows, and less of the picture."""


class News(NamedTuple):
    """What one step did to an incident."""

    edge: Literal["raised", "cleared", "revised"]
    incident: Incident
    number: int


class Incidents:
    """Call `follow` with each step. After one that calls for a closer look, let the filters keep it, and `settle`."""

    def __init__(self, rules: Rules, filters: Filters, spots: SpotFilter, envelope: Envelope) -> None:
        self._rules, self._filters, self._spots, self._envelope = rules, filters, spots, envelope
        self._good_picture, self._keys, tuning = spots.mean, 0, rules.tuning
        self.open: list[Incident] = []
        self.news: list[News] = []
        self.steps = self._build_began = self._inside = 0
        self._again = max(2 * rules.hold_steps, rules.delay_steps)
        self.layer: int | None = None
        self._numbers: deque[int] = deque(maxlen=rules.steps(2 * tuning.level_s + tuning.round_s) + rules.hold_steps)
        self._ending: list[Incident] = []
        self._ended: tuple[int, Incident] | None = None
        """The count of steps when an incident last cleared, and that incident."""
        self._left_range: tuple[int, int, int | None] = (0, 0, None)
        """The count of steps, the frame and the layer when the pool was last within the references' range."""

    def new_build(self) -> None:
        """An open incident stays until the picture is seen to be good, which is now as the references were."""
        below = sum((each.shift for each in self.open if each.axis is None), np.zeros(COUNT))
        for each in self._whole():
            each.before, below = self._filters.expectations(below), below + each.shift
        self._go_on()

    def _go_on(self) -> None:
        self._build_began, self._ended = self.steps, None
        if self.open:
            self._filters.rebase(self.shift, self._rules.hold_steps)

    @property
    def shift(self) -> np.ndarray:
        """Of the features, by all the faults that are there."""
        there = (each.shift for each in self.open if each.good_steps < self._rules.hold_steps)
        return sum(there, np.zeros(COUNT))

    def without_spots(self, row: np.ndarray) -> np.ndarray:
        """A row of terms and features, less what the open spots do to those."""
        for each in self.open:
            if each.axis is None and each.good_steps < self._rules.hold_steps:
                row = row - np.pad(each.shift, (len(row) - COUNT, 0))
        return row

    @property
    def faulty(self) -> bool:
        """Whether the whole picture is not as it should be."""
        return bool(self.open) and not self._unexplained()

    def release(self) -> None:
        """Stop telling of the open incidents. Each is raised anew if the next steps still show it."""
        rules = self._rules
        for each in self.open:
            each.due, each.bad_steps = max(rules.hold_steps, rules.delay_steps) if each.gross else self._again, 0

    def remember(self) -> list[dict[str, Any]]:
        """For `recall`. A departure from the references' range is left out, since the envelope finds it again."""
        return [memory.describe(each) for each in self.open if each.before]

    def recall(self, faults: list[dict[str, Any]]) -> None:
        """Take up the faults of an earlier run, before the first step."""
        self.open = [memory.rebuild(each, self._new_key(), self._good_picture, self._again) for each in faults]
        self._spots.set_aside(self._places())
        self._pace_learning()
        self._go_on()

    def follow(self, step: Step, row: np.ndarray, residual: np.ndarray) -> bool:
        """Take a step that the envelope has had. Returns whether an incident ends or a gradual one begins with it."""
        rules, envelope, self._step = self._rules, self._envelope, step
        self.steps += 1
        self._numbers.append(step.number)
        self._inside = 0 if envelope.excess else self._inside + 1
        if not envelope.excess:
            self._left_range = (self.steps, step.number, self.layer)
        for each in self.open:
            if self._is_over(each, row, residual):
                self._ending.append(each)
            elif each.due and each.bad_steps >= each.due:
                each.due = 0
                self._tell("raised", each)
            elif each.due and each.good_steps >= rules.hold_steps:  # If it comes back, it begins anew.
                each.first = step.number + rules.stride
            elif each.told and each.axis is not None and not (self.steps - each.changed) % rules.steps(1):
                self._refine(each)
        return bool(self._ending) or self._has_left_range()

    def _is_over(self, incident: Incident, row: np.ndarray, residual: np.ndarray) -> bool:
        rules, tuning = self._rules, self._rules.tuning
        if not incident.before:  # A part's heat comes and goes with each layer, so one cool spell is no return.
            incident.bad_steps += self._envelope.outside
            same_build = incident.changed > self._build_began
            return self._inside >= rules.steps(tuning.memory_s if same_build else tuning.range_s)
        later = [each.first_shift for each in self._whole() if each.key > incident.key]
        error = incident.before[self._filters.name].errors(row)
        ended = incident.follow(error, residual, rules, not later)
        if incident.is_back(rules):
            incident.seen = self.steps
        if incident.axis is not None and (ended or not (incident.good_steps + 1) % (3 * rules.hold_steps)):
            # The part may have been changed meanwhile, so a picture that is like the references is good too.
            shifts, placed = np.array([incident.first_shift, *later]), incident.onset != "from_start"
            rests = incident.rest, incident.rest - error + self._filters.from_references(row)
            axes = [self._filters.current.plain_axis(each, incident.good_steps // 2, shifts, placed) for each in rests]
            if axes[0] is not None and axes[1] is not None:
                incident.goes_on(axes[0])
                return False
        if not ended:
            return False
        # The filters grow used to what keeps coming back, so only the incident itself goes on seeing a gross fault.
        quiet = self.steps - max(incident.changed, incident.seen)
        if not incident.relapse or quiet >= rules.steps(tuning.memory_s):
            return True
        if not incident.good_steps % rules.steps(1):  # The picture is good, and goes on changing as good ones do.
            incident.allow_for(incident.rest * (share := tuning.round_s / tuning.level_s))
            incident.rest *= 1 - share
        return False

    def _whole(self) -> list[Incident]:
        """The open faults that changed the whole picture, oldest first."""
        return [each for each in self.open if each.axis is not None]

    def settle(self, whole: np.ndarray, local: np.ndarray, score: float) -> None:
        """Act on the latest step, whose tests gave the log Bayes factors `whole` and `local`."""
        while self._ending:
            self._clear(self._ending.pop())
        if score > self._rules.threshold:
            self._examine(whole, local, score)
        if self._has_left_range() and score > self._rules.threshold / 2:  # Two signs of one change, so it is no drift.
            change = self._filters.current.change(*divmod(int(whole.argmax()), whole.shape[1]))
            if not change.gradual and not self._is_own_start(change):
                self._raise(change, None, self._rules.threshold)
        if self._has_left_range():
            self._depart()

    def _new_key(self) -> int:
        self._keys += 1
        return self._keys

    def _tell(self, edge: Literal["raised", "cleared", "revised"], incident: Incident) -> None:
        self.news.append(News(edge, incident, self._step.number))

    def _refine(self, incident: Incident) -> None:
        assert incident.axis is not None
        if self.steps - incident.changed <= self._rules.steps(self._rules.tuning.settling_s):
            incident.size = max(float(incident.axis @ incident.shift), _LEAST_SIZE)
        found = explain.deviation_of(incident.shift, self._filters.current, self._rules, incident.deviation)
        if found != incident.deviation and not incident.good_steps:
            incident.deviation = found
            self._tell("revised", incident)

    def _has_left_range(self) -> bool:
        return self._envelope.outside and self._unexplained()

    def _unexplained(self) -> bool:
        """Whether no open incident accounts for a change of the whole picture."""
        return all(each.places and each.axis is None for each in self.open)

    def _depart(self) -> None:
        rules, envelope = self._rules, self._envelope
        words = explain.range_in_words(envelope, rules)
        if envelope.starting:
            watching = self._filters.current
            taken = rules.self_taught * self._filters.from_references(watching.expectation.mean)  # As its own level.
            shift = taken + watching.recent(min(envelope.steps, rules.steps(rules.tuning.delay_s)))
            axis = np.eye(COUNT)[SLOW] * np.sign(shift[SLOW])
            self._raise(Change(envelope.steps, False, shift, -taken, axis, True), None, rules.threshold, words)
            return
        began, first, layer = self._left_range
        if self.steps - began < rules.steps(rules.tuning.level_s):  # The range's mean is late, so date it anew.
            way = np.eye(COUNT)[SLOW] * np.sign(envelope.excess)
            age = min(self._filters.current.along(way, envelope.steps).age, self.steps - self._build_began)
            began, first = self.steps - age, self._numbers[-min(age, len(self._numbers))]
        since = f"layer {layer}" if layer is not None else f"frame {first}"
        incident = Incident(self._new_key(), "gradual", first, began, self.steps, rules.threshold, self._good_picture)
        incident.cause = f"{words}, {'rising' if envelope.excess > 0 else 'falling'} since {since}"
        incident.region = explain.region_of(self._spots.mean - incident.picture, self._step.centre, rules)
        self._begin(incident, rules.hold_steps)

    def _begin(self, incident: Incident, age: int) -> None:
        """Open an incident that has lasted `age` steps."""
        self.open.append(incident)
        incident.found_after = age
        if age < self._rules.delay_steps:
            incident.due, incident.bad_steps = self._rules.delay_steps, age
        else:
            self._tell("raised", incident)

    def _examine(self, whole: np.ndarray, local: np.ndarray, score: float) -> None:
        """The score is past the threshold: find the change, and put it down to an open incident or a new one."""
        rules, watching = self._rules, self._filters.current
        change = watching.change(*divmod(int(whole.argmax()), whole.shape[1]))
        spot: Spot | None = self._spots.spot(change.age if whole.max() > local.max() else None)
        assert spot
        swayed = spot.swayed and spot.share > _ONE_PLACE
        # A pool that turns with its tracks always changes elsewhere too, so there its area must say so as well.
        edge = spot.broad and (not rules.gate or abs(change.shift[SLOW]) > _RESIZED)
        alone = spot.plain and spot.share > _ONE_PLACE and not spot.core and not edge
        if not alone and whole.max() > min(local.max(), rules.threshold / 2):
            spot = None
        found = spot or change
        if found.age < rules.hold_steps or not found.lasting or swayed:
            return
        # A pool that is slow to form is a weak start. It is a fault only if it lasts, or the track before had it too.
        began_here = found.age * rules.step_s <= self._step.age_s < rules.forming_s
        if began_here and self.steps - self._build_began > rules.steps(rules.forming_s):
            return
        if spot:  # It moves the whole picture's level only if that plainly changed with it.
            moved = whole.max() > rules.threshold / 2 and change.lasting
            change.shift[MISFIT] = 0  # Its place will be set aside.
            change = Change(spot.age, False, change.shift * moved, change.before * moved, change.axis, True)
        if spot and any(self._holds(each, spot) for each in self.open if each.before):
            return
        new_track = self._step.age_s < change.age * rules.step_s + rules.tuning.start_s + rules.tuning.lead_s
        now = self._filters, rules, self.steps, new_track
        if owners := [each for each in self.open if not spot and each.owns(change, *now)]:
            self._absorb(owners[-1], change)
        elif not self.open and self._is_own_start(change):
            # The last part's picture is no reference for this one. The range still finds a start that is far off.
            self._filters.rebase(change.shift, change.age, change.before)
            if spot:
                self._spots.begin(self._spots.learnt() | {"mean": self._spots.latest(spot.age)[0]})
        elif score > rules.threshold * (1 + self._wariness(None if spot else change)):
            self._raise(change, spot, score)
            self.open[-1].with_track = new_track

    def _is_from_start(self, age: int) -> bool:
        return self.steps - age - self._build_began < self._rules.hold_steps

    def _is_own_start(self, change: Change) -> bool:
        """Whether a change came in the first round of a part that has no references."""
        rules = self._rules
        return rules.self_taught and self._is_from_start(change.age + rules.steps(rules.tuning.round_s))

    def _wariness(self, change: Change | None) -> float:
        """The share by which the threshold is raised for a spot, or for a change of the whole picture."""
        tuning, watching = self._rules.tuning, self._filters.current
        wary = tuning.further * sum(bool(each.before) for each in self.open)
        if change is None or self._whole():
            return wary
        if watching.plain_axis(change.shift, change.age, np.zeros((1, COUNT))) is not None:
            return 0.0
        of_light = abs(explain.likeness(change.shift, watching.looks["dirt"], watching)) > tuning.along**2
        return wary + (of_light and self._envelope.sunk)

    def _holds(self, incident: Incident, spot: Spot) -> bool:
        """Whether a spot is part of an open incident, which then takes in its place."""
        rules = self._rules
        if incident.axis is not None:  # The picture is wrong all over until it is learnt, if it is.
            return not self._spots.learning or self.steps - incident.changed < rules.steps(rules.tuning.level_s)
        settled = self.steps - spot.age - incident.changed >= rules.steps(rules.tuning.settling_s)
        if settled and rules.scene.pool and not incident.relapse:
            return False
        if (self._places() | spot.place).mean() < _ONE_PLACE:
            incident.changed = self.steps
            self._set_aside(incident, spot)
        return True

    def _absorb(self, owner: Incident, change: Change) -> None:
        """Make a change the filters' new level, so that the next one shows."""
        if change.shift.any():
            self._filters.rebase(change.shift, change.age, change.before)
        owner.changed = self.steps

    def _set_aside(self, owner: Incident, spot: Spot) -> np.ndarray:
        """Take a place out of the search for spots and give it to an incident. Returns the residual there."""
        self._spots.set_aside(self._places() | spot.place)
        residual: np.ndarray = self._spots.residual(self._spots.latest(spot.age)[0])[spot.place]
        owner.places.append((spot.place, residual / (residual @ residual + 1e-12)))
        return residual

    def _places(self) -> np.ndarray:
        places = [cells for each in self.open for cells, _ in each.places]
        return np.any([np.zeros(len(self._spots.mean), bool), *places], axis=0)

    def _raise(self, change: Change, spot: Spot | None, score: float, words: str | None = None) -> None:
        rules, watching, step = self._rules, self._filters.current, self._step
        age = min(change.age, self.steps - self._build_began, len(self._numbers))
        onset: Onset = "from_start" if self._is_from_start(age) else "gradual" if change.gradual else "sudden"
        incident = Incident(
            self._new_key(), onset, self._numbers[-age], self.steps - age, self.steps, score, self._spots.mean
        )
        incident.before = self._filters.expectations(np.zeros(COUNT), change.before)
        incident.shift = change.shift.copy()
        if self._ended and self.steps - self._ended[0] < rules.steps(rules.tuning.memory_s):
            ended = self._ended[1]
            alike = explain.likeness(change.shift, ended.shift, watching) > rules.tuning.along
            incident.relapse = bool(ended.places and rules.view) if spot else alike
        if spot:
            incident.region = explain.region_of(spot.residual * spot.place, step.centre, rules)
            words = explain.spot_in_words(self._set_aside(incident, spot), incident.region, rules)
            if spot.share > _ONE_PLACE or not rules.scene.pool:
                incident.deviation = Deviation(quantity="local", share=None)
            for each in self._whole():
                each.allow_for(change.shift)
        else:
            incident.first_shift, incident.axis = change.shift, change.axis / max(change.axis @ change.shift, 1e-12)
            incident.gross = incident.relapse and bool(np.linalg.norm(watching.whiten(change.shift)) > _GROSS)
            incident.learnt = self._filters.learnt(), self._spots.learnt()
            incident.region = explain.region_of(self._spots.latest(age)[0] - incident.picture, step.centre, rules)
            incident.deviation = explain.deviation_of(change.shift, watching, rules, incident.deviation)
            shown = change.shift.copy()
            shown[UNREST] *= change.age > 3  # Until then it is that of the change itself.
            words = words or explain.in_words(incident.deviation, shown, watching, rules)
            self._spots.restart()
        incident.cause = words
        self._begin(incident, change.age)
        self._absorb(incident, change)
        self._pace_learning()

    def _pace_learning(self) -> None:
        """A scene's misfit is one of its features, so a wrong scene that was learnt would seem good again."""
        self._spots.learning = self._rules.scene.pool or all(each.axis is None for each in self.open)

    def _clear(self, incident: Incident) -> None:
        if incident.axis is not None:  # The picture is back where it was before the later ones, too.
            for each in self._whole()[: self._whole().index(incident) : -1]:
                self._clear(each)
        else:
            for each in self._whole():
                each.allow_for(-incident.shift)
        self.open.remove(incident)
        if incident.learnt and (incident.gross or not incident.relapse):  # Forget what it taught.
            self._filters.unlearn(incident.learnt[0], self.steps - incident.began)
            self._spots.begin(incident.learnt[1])
        if incident.places:
            self._spots.set_aside(self._places())
        if incident.shift.any():  # What is left of its end is no new change, to the filter that saw it.
            incident.before[self._filters.name] = incident.before[self._filters.name].shifted(incident.rest)
            self._filters.resume(incident.before, incident.good_steps // 2)
        self._pace_learning()
        self._envelope.restart(False)
        if incident.told:
            self._ended = (self.steps, incident)
            self._tell("cleared", incident)
