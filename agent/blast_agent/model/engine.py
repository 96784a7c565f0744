"""The model at work: blocks of steps go in, and incidents come out. The size of the blocks changes nothing."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from blast_agent.events import Deviation, Onset
from blast_agent.model import explain
from blast_agent.model.envelope import Envelope, Range
from blast_agent.model.features import COUNT, MISFIT, SLOW, Features
from blast_agent.model.filter import Change, ChangeFilter
from blast_agent.model.incidents import Incident, owner_of
from blast_agent.model.intake import Step
from blast_agent.model.machine import MACHINE_TERMS, PICTURE_TERMS, age_terms
from blast_agent.model.parameters import Arrays
from blast_agent.model.projection import Projection, precision_of
from blast_agent.model.rules import Rules
from blast_agent.model.spots import Spot, SpotFilter

TERMS = {"picture": PICTURE_TERMS, "machine": MACHINE_TERMS}
"""The filters: one that goes by the picture alone, and one for while the log is known."""
_ONE_PLACE = 0.5
"""A change is local if one place holds this share of the residual."""


class News(NamedTuple):
    """What one step did to an incident."""

    edge: Literal["raised", "cleared", "revised"]
    incident: Incident
    number: int


def named(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    """The arrays whose names begin with `prefix` and an underscore, by the rest of their names."""
    return {name[len(prefix) + 1 :]: each for name, each in arrays.items() if name.startswith(prefix + "_")}


class Engine:
    """Asks the three questions of each step. The attributes describe the latest one."""

    def __init__(self, rules: Rules, arrays: Arrays, project: Projection) -> None:
        self._rules, self._arrays, tuning = rules, arrays, rules.tuning
        self.features = Features(rules, arrays["pool_cells"])
        names = ["picture", "machine"][: 1 + bool(rules.log)]
        self._filters = {name: ChangeFilter(rules, TERMS[name], named(arrays, name)) for name in names}
        self._standby: list[np.ndarray] = []
        self._name, self._switched = "picture", 0
        self.spots = SpotFilter(rules, named(arrays, "spots") | {"mean": arrays["mu0"]}, precision_of(arrays, project))
        self.envelope = Envelope(rules, {name: Range(**named(arrays, f"range_{name}")) for name in names})
        self._plain = Envelope(rules, {"plain": Range(**named(arrays, "range_plain"))})
        lengths = self.filter.lengths
        self._nats = (tuning.nats * lengths / (lengths + tuning.passing_s / rules.step_s))[:, None]
        self.incidents: list[Incident] = []
        self._keys, self.steps = count(), 0
        self._numbers: deque[int] = deque(maxlen=rules.steps(2 * tuning.level_s + tuning.round_s) + rules.hold_steps)
        self._time_s, self._build_began = math.inf, 0
        self._ended: tuple[int, np.ndarray] | None = None
        """The count of steps when an incident last cleared, and its shift."""
        self._inside = 0
        self._left_range: tuple[int, int, int | None] = (0, 0, None)
        """The count of steps, the frame and the layer when the pool was last within the references' range."""
        self.evidence = np.zeros(len(lengths))
        """The Bayes factor of a change at each run length, weighted by its prior."""
        self.latest: tuple[Step, np.ndarray] | None = None
        """The step, and its features."""
        self.layer: int | None = None

    @property
    def filter(self) -> ChangeFilter:
        return self._filters[self._name]

    @property
    def excess(self) -> float:
        """As that of `Envelope`. Above the range it is no more than the pool's own, whatever the settings."""
        envelope = self.envelope
        return envelope.excess if envelope.starting else min(envelope.excess, max(self._plain.excess, 0.0))

    def new_build(self) -> None:
        """Go back to the references' level. An open incident stays until the picture is seen to be good."""
        self._catch_up()
        for name, each in self._filters.items():
            each.restart(self._arrays[f"{name}_mean"])
            if self.incidents:
                each.rebase(np.sum([incident.moved for incident in self.incidents], axis=0))
        self.spots.restart()
        self.envelope.restart(True)
        self._build_began = self.steps

    def run(self, steps: Sequence[Step]) -> tuple[list[News], list[bool]]:
        """Returns the news, and which steps are odd."""
        terms = [each.terms for each in steps]
        views = np.array([each.view for each in steps])
        features, backgrounds = self.features(views, [each.after_shutter for each in steps])
        views -= backgrounds[:, None]
        news: list[News] = []
        odd: list[bool] = []
        while (at := len(odd)) < len(steps):
            self._prepare(steps[at], "picture" if terms[at] is None else "machine")
            stop, last = at + 1, min(at + self.filter.room, at + self.spots.room, len(steps))
            while stop < last and (terms[stop] is None) == (terms[at] is None):
                if steps[stop].time_s - steps[stop - 1].time_s > self._rules.tuning.delay_s:
                    break
                stop += 1
            given = [terms[each] or age_terms(steps[each].age_s) for each in range(at, stop)]
            odd += self._block(steps[at:stop], np.concatenate([given, features[at:stop]], axis=1), views[at:stop], news)
        return news, odd

    def _prepare(self, step: Step, name: str) -> None:
        """Deal with a pause before a step, and with the log's coming or going."""
        pause_s = step.time_s - self._time_s
        if (paused := pause_s > self._rules.tuning.delay_s) or name != self._name:
            self._catch_up()
        for each in self._filters.values() if paused else ():
            each.pause(pause_s)
        if name != self._name:
            if name == "machine":  # Its filter has missed the steps in between.
                self._filters[name].pause((self.steps - self._switched) * self._rules.step_s)
            self._name, self._switched = name, self.steps

    def _catch_up(self) -> None:
        """The picture's own filter runs beside the machine's, in blocks, so that it is ready when the log fails."""
        rows, standby = self._standby, self._filters["picture"]
        while rows:
            block, rows = rows[: standby.room], rows[standby.room :]
            standby.weigh(np.delete(block, np.s_[PICTURE_TERMS:MACHINE_TERMS], axis=1))
            standby.keep(len(block))
        self._standby = []

    def _block(self, steps: Sequence[Step], rows: np.ndarray, views: np.ndarray, news: list[News]) -> list[bool]:
        """Judge steps until one calls for a closer look, after which the rest would be judged otherwise."""
        rules, watching, name = self._rules, self.filter, self._name
        local, local_odd, misfit = self.spots.weigh(views)
        if not rules.scene.pool:
            rows[:, MISFIT - COUNT] = misfit
        whole, whole_odd = watching.weigh(rows)
        # Each test's Bayes factor rises exponentially with its units. All have the same prior.
        evidence = np.add.reduce(np.exp(np.minimum(whole * self._nats, 500)), axis=2)
        evidence[:, self.spots.runs] += np.add.reduce(
            np.exp(np.minimum(local * self._nats[self.spots.runs], 500)), axis=2
        )
        evidence /= whole[0].size + local[0].size
        scores = np.log(np.add.reduce(evidence, axis=1) + 1e-30).tolist()
        slow = (rows[:, SLOW - COUNT] - rows[:, :-COUNT] @ self.envelope.ranges[name].slopes).tolist()

        for at, step in enumerate(steps):
            self.steps += 1
            self._numbers.append(step.number)
            self.envelope.update(name, slow[at])
            self._plain.update("plain", rows.item(at, SLOW - COUNT))
            ended = self._follow(rows[at], self.spots.pending(at), step, news) if self.incidents else []
            departed = self._has_left_range(step)
            if ended or departed or scores[at] > rules.threshold:
                break
        self._time_s, self.evidence, self.latest = step.time_s, evidence[at], (step, rows[at, -COUNT:])
        watching.keep(at + 1)
        self.spots.keep(at + 1)
        if name == "machine":
            self._standby.extend(rows[: at + 1])
            if len(self._standby) >= self._filters["picture"].room:
                self._catch_up()
        for incident in ended:
            self._clear(incident, step, news)
        if scores[at] > rules.threshold:
            self._examine(whole[at], local[at], scores[at], step, news)
        elif departed:
            self._depart(step, news)
        return (np.maximum(whole_odd, local_odd)[: at + 1] > rules.tuning.odd).tolist()

    def _follow(self, row: np.ndarray, residual: np.ndarray, step: Step, news: list[News]) -> list[Incident]:
        """Bring the open incidents up to date, and return those that have ended."""
        rules, ended = self._rules, []
        for each in self.incidents:
            if each.before:
                over = each.follow(each.before[self._name].errors(row), residual, rules)
                over &= not each.relapse or self.steps - each.changed >= rules.steps(rules.tuning.memory_s)
            else:  # A part's heat comes and goes with each layer, so one cool spell is no return.
                same_build = each.changed > self._build_began
                over = self._inside >= rules.steps(rules.tuning.memory_s if same_build else rules.tuning.range_s)
                each.bad_steps += self.envelope.outside
            if over:
                ended.append(each)
            elif not each.told and each.bad_steps >= 2 * rules.hold_steps:
                each.told = True
                news.append(News("raised", each, step.number))
            elif each.told and each.axis is not None and not (self.steps - each.changed) % rules.steps(1):
                self._refine(each, step, news)
        return ended

    def _refine(self, incident: Incident, step: Step, news: list[News]) -> None:
        assert incident.axis is not None
        if self.steps - incident.changed <= self._rules.steps(self._rules.tuning.settling_s):
            incident.axis = incident.axis / max(float(incident.axis @ incident.shift), 0.5)
        found = explain.deviation_of(incident.shift, self.filter, self._rules)
        if found["quantity"] == "other" and (name := incident.deviation["quantity"]) in self._rules.identified:
            size = explain.sizes(incident.shift, self.filter, self._rules).get(name)
            found = incident.deviation if size is None else Deviation(quantity=name, share=round(math.expm1(size), 3))
        if found != incident.deviation and found["quantity"] != "other" and not incident.good_steps:
            incident.deviation = found
            news.append(News("revised", incident, step.number))

    def _has_left_range(self, step: Step) -> bool:
        """Whether the envelope calls for an incident: no open one accounts for a change of the whole picture."""
        envelope = self.envelope
        self._inside = 0 if envelope.excess else self._inside + 1
        if not envelope.excess:
            self._left_range = (self.steps, step.number, self.layer)
        if not envelope.outside or envelope.steps < 2 * self._rules.hold_steps:
            return False
        # Heat makes a pool larger than its settings promise. That is a fault once it is larger than any good one, too.
        if envelope.excess > 0 and not (envelope.starting or (self._plain.outside and self._plain.excess > 0)):
            return False
        return all(each.places and each.axis is None for each in self.incidents)

    def _depart(self, step: Step, news: list[News]) -> None:
        rules, envelope = self._rules, self.envelope
        words = explain.range_in_words(self.excess, rules)
        if envelope.starting:
            shift, axis = (
                self.filter.recent(min(envelope.steps, rules.steps(rules.tuning.delay_s))),
                np.eye(COUNT)[SLOW],
            )
            change = Change(envelope.steps, False, shift, np.zeros(COUNT), axis * np.sign(shift[SLOW]), True)
            self._raise(change, None, rules.threshold, step, news, words)
            return
        began, first, layer = self._left_range
        since = f"layer {layer}" if layer is not None else f"frame {first}"
        incident = Incident(next(self._keys), "gradual", first, began, self.steps, rules.threshold, self._arrays["mu0"])
        incident.cause = f"{words}, {'rising' if envelope.excess > 0 else 'falling'} since {since}"
        incident.region = explain.region_of(self.spots.mean - incident.picture, step.centre, rules)
        self.incidents.append(incident)
        news.append(News("raised", incident, step.number))

    def _examine(self, whole: np.ndarray, local: np.ndarray, score: float, step: Step, news: list[News]) -> None:
        """The score is past the threshold: find the change, and put it down to an open incident or a new one."""
        rules = self._rules
        whole, local = whole * self._nats, local * self._nats[self.spots.runs]
        change = self.filter.change(*np.unravel_index(whole.argmax(), whole.shape))
        spot: Spot | None = self.spots.spot(*np.unravel_index(local.argmax(), local.shape))
        assert spot
        plain = whole.max() > rules.threshold / 2
        if local.max() < rules.threshold / 2 or (plain and spot.share < _ONE_PLACE):
            spot = None
        if not spot and self._places().any() and score < rules.tuning.beside_spot * rules.threshold:
            return
        found = spot or change
        if found.age < rules.hold_steps or not found.lasting:
            return
        if spot:
            shift = change.shift if plain else self.filter.recent(spot.age)
            change = Change(spot.age, False, shift, change.before * plain, change.axis, True)
        owner = owner_of(change, bool(spot), self.incidents, self.filter, rules, self.steps, self.excess)
        if owner is None:
            self._raise(change, spot, score, step, news)
        else:
            self._absorb(owner, change, spot)

    def _absorb(self, owner: Incident, change: Change, spot: Spot | None) -> None:
        """Make a change the filters' new level, so that the next one shows."""
        self._catch_up()
        for each in self._filters.values():
            each.rebase(change.before + change.shift)
        for incident in self.incidents:
            if incident is not owner:
                incident.others += change.shift
        owner.moved += change.shift
        owner.changed = self.steps
        if spot and owner.axis is None and owner.before and (self._places() | spot.place).mean() < 0.5:
            owner.places.append((spot.place, np.zeros(0)))
            self.spots.set_aside(self._places())
            residual = self.spots.residual(self.spots.latest(spot.age)[0])[spot.place]
            owner.places[-1] = (spot.place, residual / (residual @ residual + 1e-12))
        else:
            self.spots.restart()
        self._pace_learning()

    def _places(self) -> np.ndarray:
        places = [cells for each in self.incidents for cells, _ in each.places]
        return np.any([np.zeros(len(self.spots.mean), bool), *places], axis=0)

    def _pace_learning(self) -> None:
        self.spots.learning = self._rules.scene.pool or all(each.axis is None for each in self.incidents)

    def _raise(
        self, change: Change, spot: Spot | None, score: float, step: Step, news: list[News], words: str | None = None
    ) -> None:
        rules, age = self._rules, min(change.age, self.steps - self._build_began, len(self._numbers))
        from_start = self.steps - age - self._build_began < rules.hold_steps
        onset: Onset = "from_start" if from_start else "gradual" if change.gradual else "sudden"
        incident = Incident(
            next(self._keys), onset, self._numbers[-age], self.steps - age, self.steps, score, self.spots.mean
        )
        self._catch_up()
        for name, each in self._filters.items():
            mean = each.expectation.mean.copy()
            mean[-COUNT:] += change.before
            incident.before[name] = each.expectation._replace(mean=mean)
        incident.shift = change.shift.copy()
        if self._ended and not spot and self.steps - self._ended[0] < rules.steps(rules.tuning.memory_s):
            own, last = self.filter.whiten(change.shift), self.filter.whiten(self._ended[1])
            incident.relapse = bool(own @ last > rules.tuning.along * np.linalg.norm(own) * np.linalg.norm(last))
        if spot and spot.place.mean() < 0.5:
            incident.region = explain.region_of(spot.residual * spot.place, step.centre, rules)
            incident.deviation = Deviation(quantity="local", share=None)
        else:
            incident.axis = change.axis / max(float(change.axis @ change.shift), 1e-12)
            incident.region = explain.region_of(self.spots.latest(age)[0] - incident.picture, step.centre, rules)
            incident.deviation = explain.deviation_of(change.shift, self.filter, rules)
            words = words or explain.in_words(incident.deviation, change.shift, self.filter, rules)
        self.incidents.append(incident)
        self._absorb(incident, change, spot)
        if incident.places:
            weights = incident.places[0][1]
            words = explain.spot_in_words(weights / (weights @ weights), incident.region, rules)
        incident.cause = f"{words} for {float(f'{(step.number + rules.stride - incident.first) / rules.fps:.2g}'):g} s"
        news.append(News("raised", incident, step.number))

    def _clear(self, incident: Incident, step: Step, news: list[News]) -> None:
        self.incidents.remove(incident)
        self._ended = (self.steps, incident.shift)
        for each in self.incidents:
            each.others -= incident.moved
        if incident.places:
            self.spots.set_aside(self._places())
        self._pace_learning()
        self.envelope.restart(False)
        if incident.told:
            news.append(News("cleared", incident, step.number))
