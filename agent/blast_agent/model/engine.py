"""The model at work: blocks of steps go in, and incidents come out. The size of the blocks changes nothing."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from blast_agent.model.envelope import Envelope
from blast_agent.model.evidence import LOOKED_FOR
from blast_agent.model.features import COUNT, MISFIT, Features
from blast_agent.model.filters import Filters
from blast_agent.model.incidents import Incidents
from blast_agent.model.intake import Step
from blast_agent.model.machine import age_terms
from blast_agent.model.parameters import Arrays, named
from blast_agent.model.projection import Projection, precision_of
from blast_agent.model.rules import Rules
from blast_agent.model.spots import SpotFilter

_LOOKED_FOR_SHARE = 0.3
"""For a pool, the test of looks has this share of the prior to itself, and all tests share the rest."""


class Engine:
    """Asks the three questions of each step. The attributes describe the latest one."""

    def __init__(self, rules: Rules, arrays: Arrays, project: Projection) -> None:
        self._rules, self._time_s = rules, math.inf
        self.features, self.filters = Features(rules, arrays["pool_cells"]), Filters(rules, arrays)
        self.spots = SpotFilter(rules, named(arrays, "spots") | {"mean": arrays["mu0"]}, precision_of(arrays, project))
        self.envelope = Envelope(rules, arrays)
        self.incidents = Incidents(rules, self.filters, self.spots, self.envelope)
        self.evidence = np.zeros(len(self.filters.current.lengths))
        """The Bayes factor of a change at each run length, weighted by its prior."""
        self.latest: tuple[Step, np.ndarray] | None = None
        """The step, and its features."""

    def new_build(self) -> None:
        """Go back to the references' level."""
        self.features.restart()
        self.filters.restart()
        self.spots.restart()
        self.envelope.restart(True)
        self.incidents.new_build()

    def run(self, steps: Sequence[Step]) -> Iterator[bool]:
        """Yields whether each step is odd. Many are weighed at once, but at each yield all is as after that step."""
        views, pause_s = np.array([each.view for each in steps]), self._rules.tuning.delay_s
        features, backgrounds = self.features(views, [each.after_shutter for each in steps])
        views -= backgrounds[:, None]
        at = 0
        while at < len(steps):
            first = steps[at]
            if first.time_s - self._time_s > pause_s:
                self.filters.pause(first.time_s - self._time_s)
            self.filters.choose("picture" if first.terms is None else "machine")
            stop, last = at + 1, min(at + self.filters.current.room, at + self.spots.room, len(steps))
            while stop < last and (steps[stop].terms is None) == (first.terms is None):
                if steps[stop].time_s - steps[stop - 1].time_s > pause_s:
                    break
                stop += 1
            terms = [each.terms or age_terms(each.age_s) for each in steps[at:stop]]
            for odd in self._block(steps[at:stop], np.concatenate([terms, features[at:stop]], axis=1), views[at:stop]):
                at += 1
                yield odd

    def _factors(self, nats: np.ndarray) -> np.ndarray:
        """The Bayes factors. A test's law has a normal core, so below the `knee` they fall off as its square."""
        nats = np.maximum(nats, 0)
        return np.exp(np.minimum(np.minimum(nats * nats / self._rules.tuning.knee, nats), 500))

    def _block(self, steps: Sequence[Step], rows: np.ndarray, views: np.ndarray) -> Iterator[bool]:
        """Judge steps until one calls for a closer look, after which the rest would be judged otherwise."""
        rules, spots, incidents = self._rules, self.spots, self.incidents
        local, local_odd, misfit = spots.weigh(views)
        if not rules.scene.pool:  # A pool's changes with its heat, and as fast as it is learnt.
            rows[:, MISFIT - COUNT] = misfit
        whole, whole_odd = self.filters.current.weigh(rows)
        factors, share = self._factors(whole), _LOOKED_FOR_SHARE * rules.scene.pool
        evidence = np.add.reduce(factors, axis=2)
        evidence[:, : local.shape[1]] += np.add.reduce(self._factors(local), axis=2)
        evidence *= (1 - share) / (whole[0].size + local[0].size)
        evidence += share / whole.shape[1] * factors[..., LOOKED_FOR]
        scores = np.log(np.add.reduce(evidence, axis=1) + 1e-30).tolist()
        # A pool that is still forming is always a little odd, and `Starts` judges it.
        forming_s, odd = rules.forming_s, np.maximum(whole_odd, local_odd).tolist()
        for at, (step, row) in enumerate(zip(steps, rows, strict=True)):
            self.envelope.update(self.filters.name, incidents.without_spots(row), not incidents.faulty)
            due = incidents.follow(step, row, spots.pending) or scores[at] > rules.threshold
            self._time_s, self.evidence, self.latest = step.time_s, evidence[at], (step, row[-COUNT:])
            self.filters.keep(row)
            spots.keep()
            if due:
                incidents.settle(whole[at], local[at], scores[at])
            yield odd[at] > rules.tuning.odd * (1 + (step.age_s < forming_s))
            if due:
                return
