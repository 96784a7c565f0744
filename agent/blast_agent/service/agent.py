"""The main loop of `blast-agent run`: read a frame, give it its context, judge it, and hand on the events."""

import gc
import logging
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from blast_agent import Reading
from blast_agent.bundle.registry import Registry
from blast_agent.context.remarks import Remarks
from blast_agent.errors import InputError
from blast_agent.events import Event
from blast_agent.learning.lesson import LESSON_S
from blast_agent.learning.study import Study
from blast_agent.service.camera import Camera
from blast_agent.service.dispatcher import Dispatcher
from blast_agent.service.recorder import Recorder
from blast_agent.service.reload import Reloader, Setup
from blast_agent.service.signals import Signals
from blast_agent.service.systemd import Notifier
from blast_agent.settings import read_settings
from blast_agent.sources import Frame
from blast_agent.status import HEARTBEATS, MEASURES, Condition, Status
from blast_agent.store.clips import ClipWriter
from blast_agent.store.learnt import LearntFiles
from blast_agent.store.recent import Recent
from blast_agent.store.schema import FRAME_SIZE
from blast_agent.store.state_dir import StateDir
from blast_agent.support.numbers import finite
from blast_agent.support.printer import log_in_background
from blast_agent.watch.hold import Acknowledgement, HoldMessage
from blast_agent.watch.limits import LimitCheck, silence_in_words
from blast_agent.watch.self_taught import DEFAULT_FPS, SelfTaught
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Placed
from blast_agent.web.live import TICK_S, LiveView

log = logging.getLogger(__name__)

TEST_ALARM_S = 5.0
FRESH_S, FRESH_FRAMES = 0.5, 4
"""The status omits the score and the measures once the last watched frame is too old.

That is, older than both `FRESH_S` seconds and `FRESH_FRAMES` frame periods.
"""
DELIVERY_S = 30.0
"""How long the end of a recording waits for a broker that is away."""


def run_agent(path: Path, signals: Signals) -> None:
    """Watch until told to stop, or until the recording ends."""
    # Other threads share the GIL. By default a frame could wait 5 ms for it.
    sys.setswitchinterval(0.001)
    gc.freeze()  # Or each full collection would walk every imported module between two frames.
    with log_in_background(), ExitStack() as cleanup:
        Agent(path, signals, cleanup).run()


def _camera_of(camera: Camera) -> str:
    """Whose lessons a start takes up. Recordings that are played one after another are parts from one cell."""
    return camera.identity if camera.capture.live else "recordings"


class Agent:
    """The running service: one camera, with its monitors, stores, links and page. `cleanup` closes what it opens."""

    def __init__(self, path: Path, signals: Signals, cleanup: ExitStack) -> None:
        settings = read_settings(path)
        self._signals, self._notifier, self._folder = signals, Notifier(), StateDir(settings.state_dir)
        self._reloader = Reloader(path, settings)
        monitors = Registry(settings).load()
        camera = Camera(settings.source, monitors[None].fps if None in monitors else DEFAULT_FPS)
        self._dispatcher = cleanup.enter_context(Dispatcher(settings))
        cleanup.callback(self._reloader.close)
        self._setup = Setup(settings, monitors, camera, self._dispatcher.links)
        self._learnt = LearntFiles(self._folder.learnt, _camera_of(camera))
        fitter = ThreadPoolExecutor(1, "learning")
        cleanup.callback(fitter.shutdown, cancel_futures=True)
        study = partial(Study, settings.source.fps or DEFAULT_FPS, worker=fitter, folder=self._folder.root)
        taught = SelfTaught(study, self._learnt.found)
        cleanup.callback(lambda: self._learnt.close(taught.learnt))
        self._supervisor = Supervisor(monitors, settings.device_id, LimitCheck(settings.pool, settings.limits), taught)
        for why in self._learnt.lost if list(monitors) != [None] else ():
            self._supervisor.announce(f"what had been learnt of the process is lost ({why})")
        self._recorder = Recorder(settings, self._supervisor, camera, self._dispatcher.store)
        self._watch = self._recorder.watch
        cleanup.callback(self._recorder.close)
        self._context = self._dispatcher.inbox.context
        self._clips = ClipWriter(self._folder.evidence, settings.evidence.max_mb)
        cleanup.callback(self._clips.close)
        self._recent = Recent(self._folder.recent)
        self._live = LiveView(Status(settings.device_id, "blind", {}))
        self._readings: list[Reading] = []
        self._latency_s = self._last_latency_s = self._next_second = self._test_ends = 0.0
        self._heartbeat = 0
        self._fitted = False
        self._watched_at = -math.inf
        self._verdicts = 0
        self._shown: tuple[object, ...] = ()
        self._announced = ""
        if settings.web:
            from blast_agent.web.site import Site

            site = cleanup.enter_context(Site(settings, self._live, self._acknowledge))
            self._reloader.site = site
            log.info("The page is at %s", site.url)
            self._dispatcher.page = settings.web.public(site.url)
        elif not (settings.mqtt or settings.opcua):
            log.info("Alarms are only printed and stored. For the page, add `web: {}` to the settings.")

    def run(self) -> None:
        dispatcher, supervisor = self._dispatcher, self._supervisor
        self._forget_test_request()
        dispatcher.close_leftovers()
        build = self._watch.builds.remembered or self._recent.context.get("build")
        self._context.remember(self._recent.context | {"build": build})
        try:
            supervisor.recall(self._recent.faults)
        except InputError as error:
            log.warning("%s: %s Starting without them.", self._folder.recent, error)
        self._tell()
        self._show_changes()
        dispatcher.start()
        self._setup.camera.start()
        self._notifier.send("READY=1")
        log.info("Watching %s.", self._watching())
        try:
            self._loop()
        finally:
            self._notifier.send("STOPPING=1")
            ended = self._setup.camera.capture.ended
            at = self._recorder.steady(self._recorder.wake())
            self._commit(self._watch.close(at, "the source ended" if ended else "the agent stopped", ended=ended))
            self._recorder.keep()
            dispatcher.store.save()
            self._show_changes()
            self._setup.camera.close()
            self._recent.close(*(({}, {}) if ended else (supervisor.labels, supervisor.remember())))
        if ended:
            self._deliver()
            if problem := self._setup.camera.capture.problem or (not self._fitted and supervisor.misfit):
                raise InputError(f"{self._setup.camera.name} was not watched to its end: {problem}")

    def _loop(self) -> None:
        next_tick = 0.0
        while not self._signals.stop and not self._setup.camera.capture.ended:
            camera = self._setup.camera
            if frame := camera.read():
                frame = self._context.align(frame, camera.capture.captured, camera.slack_s(frame))
            now = self._recorder.wake()
            if not frame:
                self._tell()
            while self._dispatcher.inbox.commands:
                self._obey(self._dispatcher.inbox.commands.popleft(), now)
            if frame:
                self._judge(frame, now)
            if self._dispatcher.hold.is_due_to_clear(self._supervisor.paused):
                self._emit(self._supervisor.release("acknowledged"))
            if now >= next_tick:
                next_tick = max(next_tick + TICK_S, now + TICK_S / 2)
                self._tick(now)
            self._show_changes()

    def _tell(self) -> None:
        self._commit(self._watch.tell(self._context.without_frame(), self._context.build_said))

    def _emit(self, events: list[Event]) -> None:
        """Hand on events that the supervisor was asked for directly."""
        self._commit(self._watch.place(events))

    def _commit(self, placed: list[Placed]) -> None:
        if placed:  # With the record up to now, so that no crash parts an alarm from its build.
            self._recorder.keep()
            self._dispatcher.emit(placed)

    def _obey(self, command: str | HoldMessage, now: float) -> None:
        if not isinstance(command, str):
            self._dispatcher.hold.hear(command)
        elif command == "test":
            self._test_ends = now + TEST_ALARM_S
            self._emit(self._supervisor.raise_("test", "test alarm"))
        else:
            self._emit(self._supervisor.clear("test", "reset by command"))
            self._emit(self._supervisor.reset("reset by command"))

    def _acknowledge(self, by: str, incident: str, through: str) -> None:
        """Queue an acknowledgement from the page. It is called from another thread."""
        self._dispatcher.inbox.commands.append(Acknowledgement(by, incident, through))

    def _judge(self, frame: Frame, now: float) -> None:
        camera, supervisor = self._setup.camera, self._supervisor
        placed = self._watch.see(frame, self._recorder.steady(camera.capture.captured), self._context.build_said)
        self._commit(placed)
        self._dispatcher.revise(supervisor.revised)
        if placed:  # The hold goes out before anything more is written to the disk.
            self._dispatcher.show(self._status())
        camera.judged(now, supervisor.misfit)
        if supervisor.misfit:
            return
        self._recorder.film(frame, now)
        self._clips.keep(frame, supervisor.reading, frame.context)
        for event, *_ in placed:
            if event["kind"] == "process" and event["event"] == "raised":
                self._clips.collect(event, supervisor.monitor, camera.capture.unit, now)
        self._dispatcher.advise(map(supervisor.label, supervisor.notices), self._watch.at)
        assert supervisor.reading
        self._fitted = True
        if supervisor.reading.watched:
            self._watched_at = now
        self._latency_s = max(self._latency_s, time.monotonic() - camera.capture.captured)
        self._readings.append(supervisor.reading)

    def _show_changes(self) -> None:
        """Show the status to the links at once if it has changed in what they act on."""
        supervisor, dispatcher = self._supervisor, self._dispatcher
        recipe = supervisor.labels.get("recipe")
        if (
            shown := (supervisor.state, supervisor.cause, recipe, dispatcher.emitted, dispatcher.hold.active)
        ) != self._shown:
            self._shown = shown
            dispatcher.show(self._status())

    def _tick(self, now: float) -> None:
        """Everything that need not happen for each frame."""
        self._heartbeat = (self._heartbeat + 1) % HEARTBEATS
        supervisor = self._supervisor
        if self._signals.reload:
            self._signals.reload = False
            self._reloader.ask()
        if setup := self._reloader.poll(self._setup, self._dispatcher):
            self._adopt(setup)
        trouble = self._setup.camera.check(now, self._setup.settings.blind_after_s)
        self._commit(self._watch.wait(self._recorder.steady(now), trouble))
        if now >= self._test_ends:
            self._emit(supervisor.clear("test", "the test is over"))
        if self._forget_test_request():
            self._obey("test", now)
        self._clips.flush(now)
        self._dispatcher.advise(map(supervisor.label, self._recorder.tick(now)), self._watch.at)
        self._verdicts += self._dispatcher.store.take_verdicts()
        self._recent.sample(supervisor.labels, time.time(), self._dispatcher.emitted, supervisor.remember)
        self._learnt.keep(supervisor.taught.learnt, now)
        if study := supervisor.monitor.study:
            study.unit = self._setup.camera.capture.unit
        if each_second := now >= self._next_second:
            self._next_second = now + 1 - TICK_S / 2
            self._last_latency_s, self._latency_s = self._latency_s, 0.0
        status = self._status()
        self._live.post(status, self._setup.camera.pixels, self._readings, supervisor.monitor)
        self._readings.clear()
        self._dispatcher.show(status, telemetry=each_second)
        if each_second:
            self._announce(status)
            self._note_frame_size()
        self._notifier.ping(now)

    def _forget_test_request(self) -> bool:
        with suppress(OSError):
            self._folder.test_request.unlink()
            return True
        return False

    def _adopt(self, new: Setup) -> None:
        """Switch to a reloaded setup, keeping whatever has not changed."""
        old, supervisor, dispatcher = self._setup, self._supervisor, self._dispatcher
        if new.camera is not old.camera:
            old.camera.close()
            new.camera.start()
        was_heard, is_heard = (each.settings.mqtt is not None and not each.settings.shadow for each in (old, new))
        if was_heard != is_heard:
            # An incident is published whole or not at all, so open ones are cleared. A lasting fault is raised anew.
            self._emit(supervisor.release("the settings changed") + supervisor.close("the settings changed"))
        if new.camera is not old.camera or new.links != old.links:
            supervisor.remarks = Remarks()
        for link in new.links.values():
            link.show(self._status())  # A new link must have a status before it starts.
        dispatcher.switch(new.settings, new.links)
        if new.camera.identity != old.camera.identity:
            supervisor.taught.forget()
            self._learnt.camera = _camera_of(new.camera)
        self._emit(supervisor.use(new.monitors, afresh=new.camera is not old.camera))
        self._emit(supervisor.use_limits(LimitCheck(new.settings.pool, new.settings.limits)))
        self._recorder.use(new.settings, new.camera)
        self._clips.max_mb = new.settings.evidence.max_mb
        self._setup = new._replace(monitors={})
        log.info("Reloaded: watching %s.", self._watching())

    def _watching(self) -> str:
        name, supervisor = self._setup.camera.name, self._supervisor
        if supervisor.bundle_id is None:
            return f"{name} with no bundle, so it first learns from {LESSON_S:g} s of deposition"
        return f"{name} with {'self-taught ' * supervisor.self_taught}bundle {supervisor.bundle_id}"

    def _status(self) -> Status:
        supervisor, dispatcher, monitor = self._supervisor, self._dispatcher, self._supervisor.monitor
        status = self._setup.camera.status(self._setup.settings.device_id, supervisor.state)
        dispatcher.describe(status)
        status.heartbeat = self._heartbeat
        for name, part in (
            ("settings", self._reloader),
            ("evidence", self._clips),
            ("learning", self._learnt),
            ("records", self._recorder.footage),
        ):
            if problem := part.problem:
                status.health[name] = Condition(False, problem)
        if missing := supervisor.remarks.missing:
            text = f"The machine no longer gives {', '.join(missing)}, or too seldom, so the picture is judged without."
            status.missing, status.health["context"] = missing, Condition(False, text)
        if silent := supervisor.limits.silent:
            status.health["signals"] = Condition(False, f"T{silence_in_words(silent)[1:]}.")
        status.open = {kind: self._watch.as_recorded(event) for kind, event in supervisor.open.items()}
        status.context = supervisor.labels
        status.cause = supervisor.cause
        if status.cause and (blind := status.open.get("blind")):
            status.open["blind"] = {**blind, "cause": status.cause}
        status.revision = dispatcher.emitted + self._clips.written + self._verdicts
        status.self_taught = supervisor.self_taught
        status.progress = None if supervisor.progress is None else math.floor(100 * supervisor.progress) / 100
        if monitor.bundle_id:
            status.bundle_id, status.trained_fps = monitor.bundle_id, monitor.fps
            status.trained_fps_note = monitor.rate_note
            status.roi = None if supervisor.misfit else monitor.roi
        if reading := supervisor.reading:
            status.threshold = finite(reading.threshold)
            if reading.cause and status.health["camera"].ok:  # Frames come, and show nothing of use.
                status.health["camera"] = Condition(False, reading.cause)
            if supervisor.state != "blind":
                status.latency_ms = finite(1000 * self._last_latency_s)
            fresh = time.monotonic() - self._watched_at < max(FRESH_S, FRESH_FRAMES / monitor.fps)
            if (
                supervisor.state != "blind"
                and fresh
                and status.progress is None
                and (reading.watched or not reading.usable)
            ):
                status.score = finite(reading.score)
                status.run_length, status.p_change = reading.map_run_length, reading.p_change
                measured = {name: finite(reading.measures.get(name, math.nan)) for name in MEASURES}
                status.measures = {name: value for name, value in measured.items() if value is not None}
        return status

    def _note_frame_size(self) -> None:
        """Store the camera's frame size, so that `bundle activate` can refuse a bundle for another camera."""
        if (pixels := self._setup.camera.pixels) is not None:
            for name, size in zip(FRAME_SIZE, pixels.shape, strict=False):
                self._dispatcher.store.set_counter(name, size)

    def _announce(self, status: Status) -> None:
        progress = "" if status.progress is None else f", {status.progress:.0%} learnt"
        summary = "; ".join([status.state + progress, *status.problems])
        if summary != self._announced:
            self._announced = summary
            self._notifier.send(f"STATUS={summary}")

    def _deliver(self) -> None:
        """After a recording's end, wait up to `DELIVERY_S` for the broker to take the outbox."""
        deadline = time.monotonic() + DELIVERY_S
        while self._dispatcher.delivering and not self._signals.stop:
            if (now := time.monotonic()) > deadline:
                break
            self._notifier.ping(now)
            time.sleep(0.02)
