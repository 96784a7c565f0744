"""Runs a bundle of format 3: frames to steps, each step with its terms to the engine, and what a reading shows."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from blast_agent.events import Deviation
from blast_agent.model import explain
from blast_agent.model.base import Alarm, Judgement, Moment, Sight
from blast_agent.model.belief import Belief
from blast_agent.model.engine import Engine
from blast_agent.model.features import COUNT
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.intake import Intake, to_camera
from blast_agent.model.parameters import Arrays
from blast_agent.model.projection import Projection
from blast_agent.model.rules import Rules

_LIT_SHARE = 0.7
"""With no gate, a pool counts as lit above this share of its usual height."""
_SHOWN_S = 0.5
"""`deviations` and the change map are means over about this long."""
_UNTOLD = "the picture is dark, and the machine no longer says whether the laser is on"
_OLDER = 2 ** np.arange(1, 12)
"""The ages of an open incident that the posterior tells apart, as multiples of the longest run."""


class CalibratedDetector:
    """A `Detector` for the calibrated model."""

    def __init__(self, rules: Rules, arrays: Arrays, project: Projection, hazard: float) -> None:
        self.rules, self._prior_odds = rules, hazard * rules.steps(rules.tuning.longest_run_s)
        self._intake, self.engine = Intake(rules, arrays), Engine(rules, arrays, project)
        self._build, self._shown_at, self._told = None, 0, False
        self._picture_only, self._stepped_s, self._range_of = False, math.inf, None
        self.builds = 0
        """How many builds have ended."""
        self._advised: set[str] = set()

        lengths = self.engine.filters.current.lengths
        self._ages = np.concatenate([lengths, lengths[-1] * _OLDER])
        self.run_lengths = self._ages * rules.stride - 1
        self.threshold = rules.threshold
        self.longest_pause_s = rules.gate.longest_pause_s if rules.gate else 0.0
        self.belief = Belief(0.0, 0.0, np.eye(len(self._ages))[-1], int(self.run_lengths[-1]))
        self.measures: dict[str, float] = {}
        self.deviations: dict[str, float] = {}
        self.offset: tuple[float, float] | None = None
        x, y = rules.preparation.roi[:2]
        self.expected_pool = (x + rules.centre[0], y + rules.centre[1]) if rules.centre else None

    def update(self, frame: Preparer, quality: Quality, moment: Moment) -> Judgement:
        """Only what the frame was good for. `conclude` must follow, before any frame of another build or layer."""
        intake, engine = self._intake, self.engine
        self._told |= moment.laser_on is not None
        if self._told and moment.laser_on is None and self._is_dark_with_no_gate(frame):
            return Judgement(Sight.UNTRAINED, cause=_UNTOLD)
        sight, steps = intake.take(frame, quality, moment)
        cause = intake.machine.untrained if intake.machine and sight is Sight.UNTRAINED else None
        if cause and self.rules.self_taught:
            sight = Sight.LEARNING
        if steps:
            build = moment.context.get("build", self._build)
            unnamed = build is None and moment.time_s - self._stepped_s > self.rules.tuning.parts_apart_s
            if (build != self._build or (unnamed and self.rules.self_taught)) and engine.incidents.steps:
                engine.new_build()
                self.builds += 1
            elif self._range_of != build and not engine.incidents.steps:  # What was recalled is another part's.
                engine.envelope.restart(True)
            self._build, self._stepped_s, engine.incidents.layer = build, moment.time_s, moment.context.get("layer")
            self._picture_only = intake.machine is not None and not intake.machine.known
        return Judgement(sight, indication=intake.weak_start, cause=cause, picture_only=self._picture_only, steps=steps)

    def conclude(self, judgements: Sequence[Judgement]) -> Iterator[Judgement]:
        """Weigh the steps of some frames as one block, and yield each frame's whole judgement in turn."""
        odd = self.engine.run([step for each in judgements for step in each.steps])
        for each in judgements:
            if each.steps:
                indication = sum(islice(odd, len(each.steps)), each.indication) > 0
                self._believe()
                notices = self._show() if self.engine.incidents.steps >= self._shown_at else ()
                each = self._with_news(each._replace(indication=indication, notices=notices))
            yield each

    def release(self) -> None:
        self.engine.incidents.release()

    def remember(self) -> dict[str, Any]:
        faults = self.engine.incidents.remember()
        memory = {"faults": faults, "origin": self.engine.features.origin.tolist()} if faults else {}
        ranges = self.engine.envelope.remember()
        return memory | {"range": ranges, "build": self._build or self._range_of} if ranges else memory

    def recall(self, memory: dict[str, Any]) -> None:
        if "faults" in memory or "range" not in memory:
            self.engine.features.restart(memory["origin"])
            self.engine.incidents.recall(memory["faults"])
        self.engine.envelope.recall(memory.get("range", []))
        self._range_of = memory.get("build")

    def looks_lit(self, frame: Preparer) -> bool:
        scene = self.rules.scene
        if self.rules.gate:
            return self._intake.gate.lit
        return scene.pool and float(frame.cells.max()) > scene.floor + _LIT_SHARE * scene.span

    def _is_dark_with_no_gate(self, frame: Preparer) -> bool:
        return self.rules.scene.pool and not self.rules.gate and not self.looks_lit(frame)

    def change_map(self) -> np.ndarray:
        engine, spots = self.engine, self.engine.spots
        if not engine.latest:
            return np.zeros(self.rules.preparation.grid, np.float32)
        ages = [engine.incidents.steps - each.began for each in engine.incidents.open]
        picture, residual = spots.latest(min([self.rules.steps(_SHOWN_S), *ages]))
        z = residual / spots.spread
        if whole := [each for each in engine.incidents.open if not each.places]:
            z = (picture - whole[0].picture) / spots.spread
        return to_camera(z, engine.latest[0].centre, self.rules)

    def expected_picture(self) -> np.ndarray:
        engine, scene = self.engine, self.rules.scene
        picture = engine.incidents.open[0].picture if engine.incidents.open else engine.spots.mean
        x, y = self.rules.preparation.roi[2:]
        centre = engine.latest[0].centre if engine.latest else (x / 2, y / 2)
        return scene.floor + scene.span * to_camera(picture, centre, self.rules)

    def _with_news(self, judgement: Judgement) -> Judgement:
        if not (news := self.engine.incidents.news):
            return judgement
        self.engine.incidents.news = []
        raised, cleared, revised = [], [], []
        for edge, each, number in news:
            if edge == "raised":
                lasted_s = (number + self.rules.stride - each.first) / self.rules.fps
                cause = each.cause + f" for {explain.rounded(lasted_s)} s" * bool(each.before)
                if judgement.sight is Sight.DARK_WHILE_ON:
                    cause = "dark while the laser is commanded on"
                    each.deviation = Deviation(quantity="power", share=-1.0)
                raised.append(Alarm(each.first, each.region, cause, each.deviation, each.onset, each.key))
            elif edge == "cleared":
                cleared.append(each.key)
            else:
                revised.append((each.key, each.deviation))
        return judgement._replace(raised=tuple(raised), cleared=tuple(cleared), revised=tuple(revised))

    def _believe(self) -> None:
        """The posterior. An open incident holds the mass at its age, with evidence that grows while it is seen."""
        engine, posterior = self.engine, np.zeros(len(self._ages))
        posterior[: len(engine.evidence)] = engine.evidence
        if engine.incidents.open:
            newest = engine.incidents.open[-1]
            age = engine.incidents.steps - newest.began
            rung = min(int(self._ages.searchsorted(age)), len(posterior) - 2)
            posterior[rung] += math.exp(min(newest.score * max((age - newest.good_steps) / newest.found_after, 1), 500))
        total = float(posterior.sum()) + 1e-30
        score = math.log(total)
        odds = self._prior_odds * (0.5 + self.rules.tuning.odds * score**2)
        p_change = odds / (1 + odds)
        likeliest = self.run_lengths.item(posterior.argmax() if score > self.threshold or p_change > 0.5 else -1)
        posterior *= p_change / total
        posterior[-1] = 1 - p_change
        self.belief = Belief(score, p_change, posterior, likeliest)
        assert engine.latest
        self.measures = engine.features.measures(engine.latest[1].tolist())

    def _show(self) -> tuple[tuple[str, str], ...]:
        """Bring the slow figures up to date. A notice comes past a limit, and again only after half-way back."""
        rules, engine, tuning, notices = self.rules, self.engine, self.rules.tuning, []
        steps = rules.steps(_SHOWN_S)
        self._shown_at = engine.incidents.steps + steps // 2
        watching = engine.filters.current
        shift = watching.recent(steps) + engine.incidents.shift
        self.deviations = {} if (power := explain.power_of(shift, watching, rules)) is None else {"power": power}
        excess = 0.0 if engine.envelope.starting else engine.envelope.excess
        sizes, aside = {"brightness": 2 * max(-excess, excess / tuning.heat_margin) / tuning.least_margin}, 0.0
        if rules.centre and engine.latest:
            place = engine.features.place(watching.expectation.mean[-COUNT:], watching.covariance[0])
            x, y = (place - rules.centre).tolist()
            self.offset, aside = (x, y), math.hypot(x, y)
            sizes["pose"] = (not engine.envelope.starting) * aside / tuning.aside / max(rules.preparation.roi[2:])
        for subject, size in sizes.items():
            if size < 0.5:
                self._advised.discard(subject)
            elif size > 1 and subject not in self._advised and not engine.incidents.open:
                self._advised.add(subject)
                text = f"the pool sits {explain.rounded(aside)} pixels from where the references had it"
                text += ", as with a new nozzle"
                if subject == "brightness":
                    advice = ": the picture may have dimmed, so check the cover glass" if excess < 0 else ""
                    text = explain.range_in_words(engine.envelope, rules) + advice
                notices.append((subject, text))
        return tuple(notices)
