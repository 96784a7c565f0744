"""Runs a bundle of format 2."""

import math
from collections import deque
from typing import Literal

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format1.explain import explain
from blast_agent.bundle.format2 import machine
from blast_agent.bundle.format2.channels import Channels, Layout
from blast_agent.bundle.format2.diagnosis import Diagnosis, diagnose, fault_age, share_of
from blast_agent.bundle.format2.innovation import Innovator, constant_terms
from blast_agent.bundle.format2.intake import Intake, Step, view_preparation
from blast_agent.bundle.format2.modes import ModeFilter, Modes
from blast_agent.bundle.format2.policy import AlarmPolicy
from blast_agent.bundle.format2.pose import Pose
from blast_agent.bundle.format2.rules import FOCUS, POWER, SPEED, Model, X, Y
from blast_agent.bundle.format2.watcher import Evidence, Watcher
from blast_agent.bundle.manifest import ManifestV2
from blast_agent.model.base import Alarm, Judgement, Moment, Sight
from blast_agent.model.belief import Belief
from blast_agent.model.frames.binning import Binner
from blast_agent.model.frames.prepare import Preparer, Quality
from blast_agent.model.parameters import Arrays
from blast_agent.model.policy import Edge
from blast_agent.model.projection import Projection

LIT_SHARE = 0.7
"""With no gate, a pool counts as lit above this share of its usual height."""
SHOWN_S = 0.5
"""`deviations` are means over about this long."""
DATED_STEPS = 1 << 17
"""How many steps' frame numbers are kept, to date a fault's start."""


class DetectorV2:
    """A `Detector` with up to two models: `machine` while the log says what it did in training, else `picture`."""

    def __init__(self, manifest: ManifestV2, arrays: Arrays, project: Projection, hazard: float) -> None:
        self._manifest, self._arrays, self._log_hazard = manifest, arrays, math.log(hazard)
        self._view = view_preparation(manifest.preparation, manifest.pose)
        scene, mu0, pose = manifest.scene, arrays["mu0"], manifest.pose
        self._intake = Intake(
            manifest.preparation, scene, manifest.intake, manifest.gate, pose, arrays["typical"], arrays.get("static")
        )
        self._modes = ModeFilter(Modes.read(arrays), mu0)
        self._watchers = {name: self._make_watcher(name, project) for name in manifest.limits}
        self._watcher = self._watchers["picture"]
        if rule := manifest.machine:
            self._tracker = machine.MachineTracker(rule.recent_s, rule.jump)
            self._familiarity = machine.Familiarity(rule, arrays["settings"])
        self._activity: deque[machine.Activity] = deque(maxlen=4096)
        self._waiting: deque[Step] = deque()
        self._policy = AlarmPolicy(manifest.alarm)
        self._numbers: deque[int] = deque(maxlen=DATED_STEPS)
        self._last: Evidence | None = None
        self._build, self._watched_at = None, math.inf
        self._untrained: str | None = None
        self._advised: set[str] = set()

        lengths = self._watcher.recursion.lengths
        frames = max(1, round(manifest.intake.step_s * manifest.fps))
        self.run_lengths = np.append(lengths - 1, 2 * lengths[-1]) * frames
        self._shown = max(int(np.searchsorted(lengths, SHOWN_S / manifest.intake.step_s)) - 1, 0)
        self.threshold = self._watcher.limits.threshold
        self.longest_pause_s = manifest.gate.longest_pause_s if manifest.gate else 0.0
        self.belief = Belief(0.0, 0.0, np.eye(1, len(lengths) + 1, len(lengths))[0], int(self.run_lengths[-1]))
        self.measures: dict[str, float] = {}
        self.deviations: dict[str, float] = {}
        self.offset: tuple[float, float] | None = None
        x, y = manifest.preparation.roi[:2]
        self.expected_pool = (x + pose.centre[0], y + pose.centre[1]) if pose and not pose.travels else None

    def _make_watcher(self, name: Literal["picture", "machine"], project: Projection) -> Watcher:
        manifest, arrays, grid = self._manifest, self._arrays, self._view.grid
        model, layout = Model.read(arrays, name), Layout(grid, len(arrays["D"]))
        ones = constant_terms(len(model.pictures), name == "machine")
        pictures = model.pictures + ones[:, None] * arrays["mu0"]
        innovator = Innovator(
            pictures, model.speed_pictures, ones, model.weight, grid, manifest.scene.floor, manifest.intake
        )
        focus_per_blur = (self._view.roi[2] / grid[1] / manifest.alarm.beam_px) ** 2
        limits = manifest.limits[name]
        channels = Channels(
            layout,
            model.weight,
            model.components,
            model.centre,
            project,
            manifest.pose,
            focus_per_blur,
            manifest.scene.pool,
            limits.residual_cap,
            limits.restless,
        )
        return Watcher(
            model,
            limits,
            innovator,
            channels,
            arrays["D"],
            manifest.recursion,
            manifest.intake.step_s,
            manifest.intake.shutter_offset * manifest.scene.span,
            manifest.alarm.hold_steps,
        )

    def update(self, frame: Preparer, quality: Quality, moment: Moment) -> Judgement:
        sight, steps = self._intake.take(frame, quality, moment)
        self._waiting.extend(steps)
        rule, due = self._manifest.machine, math.inf
        if rule and (moment.context or self._activity):
            if not self._activity or moment.time_s - self._activity[-1].time_s > 0.7 * self._manifest.intake.step_s:
                self._activity.append(self._tracker.update(moment.time_s, moment.context, moment.laser_on))
            if machine.has_signals(rule, self._activity[-1]):  # A step waits until the log has caught up with it.
                due = moment.time_s - rule.lag_s + self._manifest.intake.step_s / 2
        indication, weighed = False, 0
        while self._waiting and self._waiting[0].time_s <= due:
            flagged, count = self._take(self._waiting.popleft(), moment)
            indication, weighed = indication or flagged, weighed + count
        if self._untrained and sight is Sight.WATCHED:
            return Judgement(Sight.UNTRAINED, indication=indication, cause=self._untrained)
        if not weighed:
            return Judgement(sight, indication=indication)

        watcher = self._watcher
        edge = self._policy.update(watcher.recursion, watcher.limits, watcher.sustained, weighed, self._step_s(moment))
        if edge:
            self._share(edge)
        self._believe()
        alarms = (self._alarm(sight, moment),) if edge == "raised" else ()
        return Judgement(sight, alarms, (0,) if edge == "cleared" else (), indication, None, self._advise())

    def looks_lit(self, frame: Preparer) -> bool:
        gate, scene = self._manifest.gate, self._manifest.scene
        if gate:
            return self._intake.gate.lit
        return scene.pool and float(frame.cells.max()) > scene.floor + LIT_SHARE * scene.span

    def change_map(self) -> np.ndarray:
        if not self._watcher.recent:
            return np.zeros(self._manifest.preparation.grid, np.float32)
        return self._diagnose(fault_age(self._watcher)).departure.z.reshape(self._manifest.preparation.grid)

    def expected_picture(self) -> np.ndarray:
        low, high = self._manifest.intake.clipped
        expected = self._last.innovation.expected if self._last else self._arrays["typical"]
        expected = np.clip(expected, -np.inf if low is None else low, np.inf if high is None else high)
        pose = self._last.step.pose if self._last else None
        return self._to_camera(expected, pose, self._manifest.scene.floor)

    def _step_s(self, moment: Moment) -> float:
        return moment.period_s * self._manifest.fps * self._manifest.intake.step_s

    def _take(self, step: Step, moment: Moment) -> tuple[bool, int]:
        """Whether the step is an indication, and how many steps the posterior has moved."""
        build = moment.context.get("build", self._build)
        paused = step.time_s - self._watched_at > max(self._manifest.intake.new_build_s, 3 * self.longest_pause_s)
        if (paused or build != self._build) and not self._policy.active:
            for each in self._watchers.values():
                each.new_build()
        self._build, self._watched_at = build, step.time_s

        rule, untrained, widening = self._manifest.machine, None, 1.0
        now = self._activity_at(step.time_s + rule.lag_s) if rule and self._activity else None
        if rule and now:
            untrained = machine.untrained(rule, now)
        if rule and now and not untrained and machine.has_signals(rule, now):
            given = machine.terms(rule, now)
            watcher, widening = self._watchers["machine"], self._familiarity.widening(given)
        else:
            watcher, given = self._watchers["picture"], self._modes.update(step.view).tolist()
        terms = np.array([*given, step.pose.turn, abs(step.pose.turn)], np.float32)
        evidence, indication = watcher.judge(step, terms, widening)
        known = measures.CHANGES.start if math.isnan(step.measured[measures.CHANGES.start]) else None
        self.measures = dict(zip(measures.NAMES[:known], step.measured, strict=False))
        if step.edge:
            return indication, 0
        self._untrained, self._last = untrained, evidence
        if untrained:
            return indication, 0
        self._watcher, self.threshold = watcher, watcher.limits.threshold
        self._numbers.append(step.number)
        return indication, watcher.weigh(evidence)

    def _share(self, edge: Edge) -> None:
        """Tell both models of an incident, since the log may come or go while it lasts."""
        for each in self._watchers.values():
            each.recursion.learning = edge == "cleared"
            if edge == "cleared" and each is not self._watcher:
                each.recursion.forget(0)

    def _activity_at(self, time_s: float) -> machine.Activity:
        """The machine's signals nearest to a time. Older ones are dropped."""
        activity = self._activity
        while len(activity) > 1 and activity[0].time_s + activity[1].time_s < 2 * time_s:
            activity.popleft()
        return activity[0]

    def _believe(self) -> None:
        """Read `belief`, `deviations` and `offset` from the posterior."""
        recursion = self._watcher.recursion
        p_change = 1 / (1 + math.exp(min(-recursion.score - self._log_hazard, 700)))
        likeliest = self.run_lengths.item(recursion.likeliest if p_change > 0.5 else -1)
        self.belief = Belief(recursion.score, p_change, recursion.posterior(p_change), likeliest)
        if self._manifest.scene.pool:
            level = recursion.baseline.level[: Y + 1].tolist()
            power, speed, focus = recursion.means[self._shown, : FOCUS + 1].tolist()
            self.deviations = {"power": power + level[POWER], "focus": share_of(FOCUS, focus + level[FOCUS])}
            if self._watcher.limits.speed_known:
                self.deviations["speed"] = share_of(SPEED, speed + level[SPEED])
            if self.expected_pool:
                self.offset = (level[X], level[Y])

    def _advise(self) -> tuple[tuple[str, str], ...]:
        """A notice when the build's own level passes a limit, and again only after it has come half-way back."""
        if len(self._numbers) % 16 and len(self._numbers) < DATED_STEPS:
            return ()
        rule, notices = self._manifest.alarm, []
        light = self._watcher.recursion.baseline.level.item(POWER)
        aside = math.hypot(*self.offset) if self.offset else 0.0
        sizes = {
            "brightness": abs(light) / rule.dimmed,
            "pose": aside / rule.aside / max(self._manifest.preparation.roi[2:]),
        }
        for subject, size in sizes.items():
            if size < 0.5:
                self._advised.discard(subject)
            elif size > 1 and subject not in self._advised and not self._policy.active:
                self._advised.add(subject)
                if subject == "pose":
                    text = f"the pool sits {aside:.2g} pixels from where the references had it, as with a new nozzle"
                elif light < 0:
                    text = f"the picture has dimmed by {-light:.0%} since the references: check the cover glass"
                else:
                    text = f"the picture has brightened by {light:.0%} since the references"
                notices.append((subject, text))
        return tuple(notices)

    def _diagnose(self, age: int) -> Diagnosis:
        manifest = self._manifest
        registered = manifest.pose is not None

        def to_camera(view: np.ndarray, evidence: Evidence) -> np.ndarray:
            return self._to_camera(view, evidence.step.pose, 0.0)

        return diagnose(self._watcher, age, manifest.scene.pool, registered, to_camera)

    def _to_camera(self, view: np.ndarray, pose: Pose | None, outside: float) -> np.ndarray:
        """A view on the plain grid over the region of interest, with `outside` where it does not reach."""
        preparation, rule, registrar = self._manifest.preparation, self._manifest.pose, self._intake.registrar
        if registrar is None or rule is None:
            return view.reshape(preparation.grid).astype(np.float32)
        shape = (preparation.roi[3], preparation.roi[2])
        binner = Binner(shape, preparation.grid, np.float32)
        binner.bin(registrar.to_camera(view, pose or Pose(*rule.centre, 0.0), shape, outside))
        return binner.cells.reshape(preparation.grid)

    def _alarm(self, sight: Sight, moment: Moment) -> Alarm:
        manifest, recent = self._manifest, self._watcher.recent
        age = fault_age(self._watcher)
        departure, deviation, words = self._diagnose(age)
        region, plain = explain(departure, manifest.preparation, manifest.scene, manifest.unit or "counts")
        if sight is Sight.DARK_WHILE_ON:
            words, deviation = "dark while the laser is commanded on", {"quantity": "power", "share": -1.0}
        if age <= len(recent):
            first = min(each.step.number for each in list(recent)[-age:])
        else:
            first = self._numbers[-min(age, len(self._numbers))]
        lasted_s = (moment.number - first + 1) / manifest.fps
        return Alarm(first, region, f"{words or plain} for {float(f'{lasted_s:.2g}'):g} s", deviation)
