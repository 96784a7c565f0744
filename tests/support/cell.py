"""An agent's main loop on fake clocks: the real watch, supervisor, hold and store, with no camera, thread or link."""

import json

import numpy as np

from blast_agent import Reading, events
from blast_agent.cli.history import read_tables
from blast_agent.report.document import document
from blast_agent.sources import Frame
from blast_agent.store.hold import open_hold
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.watch.hold import Acknowledgement
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch

BLIND_AFTER_S = 3.5
NO_CAMERA, FROZEN, UNTRAINED = "no frames from the camera", "the picture is frozen", "the power is untrained"
MEASURES = {"peak": 2000.0, "mean": 600.0, "area": 800.0, "width": 30.0, "length": 34.0}


class Puppet:
    """A monitor that is told what it sees: its frames are the words good, faulty, dark, frozen and untrained."""

    fps, bundle_id, frame_shape, study = 8, "puppet", None, None

    def __init__(self):
        self._alarm = self._frozen_from = None

    def update(self, shown, time_s, number, context):
        found, watched, untrained = [], shown in ("good", "faulty"), UNTRAINED if shown == "untrained" else None
        if shown == "faulty" and not self._alarm:
            found.append(alarm := events.raised("process", number, "a fault", bundle_id=self.bundle_id))
            self._alarm = alarm
        elif shown == "good" and self._alarm:
            found += self.release("the picture is back to good")
        self._frozen_from = (self._frozen_from or number) if shown == "frozen" else None
        frozen_s = (number - (self._frozen_from or number)) / self.fps
        if frozen_s == BLIND_AFTER_S:
            found.append(events.raised("blind", number, FROZEN, change_frame=self._frozen_from))
        cause = FROZEN if frozen_s >= BLIND_AFTER_S else None
        state = "blind" if cause else "alarm" if self._alarm else "watching" if watched else "idle"
        figures = (np.zeros(1), np.ones(1), 0, 0.0, 1.0, 14.0, dict(MEASURES))
        return Reading(
            number, time_s, state, found, *figures, shown != "frozen", watched, cause=cause, untrained=untrained
        )

    def release(self, cause):
        alarm, self._alarm = self._alarm, None
        return [events.cleared(alarm, 0, cause)] if alarm else []

    finish = release


class Cell:
    """`machine` is what the machine last said. An agent that is `deaf` has only the build that it remembers.

    `watching()` makes the supervisor of each run. `pictures` has the frames behind each word; a puppet needs none.
    """

    def __init__(self, folder, clocks, *, watching=None, pictures=None, fps=8, pause_s=600, save_s=0.5):
        self.folder, self.clocks, self.fps, self._pause_s, self._save_s = folder, clocks, fps, pause_s, save_s
        self._watching, self._pictures = watching or (lambda: Supervisor({None: Puppet()}, "cell")), pictures
        self.machine, self.deaf, self.printed, self.store = {}, False, [], None
        self.start()

    def start(self):
        self.store, self.supervisor = Store(self.folder), self._watching()
        self.hold, at = open_hold(self.store), self.store.clock.now()

        def describe():
            return self.supervisor.describe(source="camera", unit="", device_id="cell", shadow=False, blind_after_s=3.5)

        past, lead = self.store.past, self.clocks.wall - at
        self.watch = Watch(self.supervisor, describe, past, at, lead, fps=self.fps, pause_s=self._pause_s)
        self._number, self._framed_at, self._saved_at = 0, at, at
        self._commit(self.store.leftovers())
        return self

    def show(self, shown, seconds, **said):
        """Let `seconds` pass with the camera showing this, or None, after the machine has `said` that."""
        self.machine |= said
        for _ in range(round(seconds * self.fps)):
            self.clocks.wait(1 / self.fps)
            self._turn(shown)
        return self

    def acknowledge(self, by="Ada"):
        self.hold.hear(Acknowledgement(by, None, "the page"))
        return self

    def stop(self, down_s=0.0):
        self._commit(self.watch.close(self.store.clock.now(), "the agent stopped", ended=False))
        self.store.record(self.watch.take())
        self.store.close()
        return self._gone(down_s)

    def kill(self, down_s=0.0):
        self.store._file.db.close()
        self.store._file._claim.close()
        return self._gone(down_s)

    def history(self, build=None):
        return read_tables(self.folder, build)

    def report(self, build):
        with Records(self.folder) as records:
            return json.loads(json.dumps(document(records, build), allow_nan=False))

    def builds(self):
        with Records(self.folder) as records:
            return {build["id"]: build for build in reversed(records.builds(None))}

    def _gone(self, down_s):
        self.store = None
        self.clocks.wait(down_s)
        return self

    def _turn(self, shown):
        watch, at = self.watch, self.store.clock.now()
        said = "build" in self.machine and not self.deaf
        heard = self.machine | {"build": watch.builds.remembered} if self.deaf else self.machine
        context = {key: value for key, value in heard.items() if value is not None}
        watch.wake(at, self.clocks.wall - at)
        if shown is None:
            self._commit(watch.tell(context, said))
        else:
            self._number, self._framed_at = self._number + 1, at
            pixels = (
                shown if self._pictures is None else self._pictures[shown][self._number % len(self._pictures[shown])]
            )
            self._commit(watch.see(Frame(self._number, at, pixels, context), at, said))
        if self.hold.is_due_to_clear(self.supervisor.paused):
            self._commit(watch.place(self.supervisor.release("acknowledged")))
        silent_s = at - self._framed_at
        trouble = NO_CAMERA if silent_s < 4 else "The camera has stopped sending."
        self._commit(watch.wait(at, trouble if silent_s > BLIND_AFTER_S else None))
        if at >= self._saved_at + self._save_s:
            self._keep()
            self.store.save(insist=True)

    def _keep(self):
        self.store.record(self.watch.take())
        self._saved_at, self.saved_until = self.store.clock.now(), self.watch.at

    def _commit(self, placed):
        if placed:
            self._keep()
        for each in placed:
            self.hold.note(each.event, shadow=False)
            self.store.commit(each)
            self.printed.append(json.loads(json.dumps(each.event)))
