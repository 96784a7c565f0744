"""Records made from a script of states, without a detector, through the real watch and store."""

import math
import random
from types import SimpleNamespace

from blast_agent.events import cleared, iso, raised
from blast_agent.sources import Frame
from blast_agent.store.writer import Store
from blast_agent.watch.sampler import Seen
from blast_agent.watch.spans import UNUSABLE
from blast_agent.watch.watch import Watch

START = 1_780_000_000.5
SETUP = {"bundle_id": "b1", "pixel_mm": 0.05, "level": None, "limits": None, "version": "0", "source": "camera"}
SETUP |= {"unit": "°C", "device_id": "cell", "shadow": False, "blind_after_s": 3.5}


class Script:
    """One run of an agent. The tool goes round a circle of 10 mm radius at 10 mm/s, 0.5 mm higher each layer."""

    def __init__(self, folder, start=START, fps=50, pause_s=60, **context):
        self.folder, self.setup, self.context, self.placed = folder, dict(SETUP), context, True
        self.time, self.fps, self.number = start, fps, 0
        self.brightness, self.offset, self._random = 1.0, (0.0, 0.0), random.Random(1)
        self._seen = Seen(("idle_s",), "", False, None, None)
        silent = {name: lambda *_: [] for name in ("see", "end_build", "close")}
        self._supervisor = SimpleNamespace(context={}, open={}, misfit=None, seen=lambda: self._seen, **silent)
        self.store = Store(folder)
        # The steady clock of a new folder starts at the wall clock's time, so one can stand for the other.
        self.watch = Watch(self._supervisor, self._describe, self.store.past, start, 0.0, fps=fps, pause_s=pause_s)

    def run(self, seconds, state="watching", indication=False, usable=True, every=1, cause="no light", **context):
        """Of each `every` frames, only the last comes."""
        self.context |= context
        noise, measures, lit = self._random.gauss, self._seen.measures, state in ("watching", "alarm") and usable
        cause = cause if state == "blind" else "" if usable else UNUSABLE
        for _ in range(round(seconds * self.fps / every)):
            self.time, self.number = self.time + every / self.fps, self.number + every
            if lit:
                size = (0.8 if state == "alarm" else 1) * noise(1, 0.03)
                light = {"peak": 2000 * self.brightness * noise(1, 0.005), "mean": 600 * self.brightness}
                measures = light | {"area": 800 * size**2, "width": 30 * size, "length": noise(34, 1)}
            reading = SimpleNamespace(
                watched=lit,
                usable=usable,
                score=noise(30 if state == "alarm" else 3, 1),
                threshold=14.0,
                indication=indication,
                deviations={name: noise(0, 0.01) for name in ("power", "speed", "focus")},
                offset=(noise(self.offset[0], 0.1), noise(self.offset[1], 0.1)),
            )
            self._seen = Seen(("blind_s" if cause else f"{state}_s",), cause, lit, reading, measures)
            self.watch.see(
                Frame(self.number, self.time, None, context := self._context()), self.time, "build" in context
            )
            self._supervisor.context = context
        return self

    def skip(self, seconds):
        """Let time pass without a frame or a number."""
        self.time += seconds
        return self

    def raise_(self, cause="pool area down 22%", kind="process", frames_ago=0, **changes):
        labels = {key: self.context[key] for key in ("recipe", "build", "layer") if key in self.context}
        event = raised(kind, self.number, cause, change_frame=self.number - frames_ago) | {"context": labels}
        return self._commit(event | changes)

    def clear(self, event):
        self._commit(cleared(event, self.number, "back to good"))

    def save(self):
        self.store.record(self.watch.take())
        self.store.save()

    def stop(self, ended=True):
        self.watch.close(self.time, "the agent stopped", ended=ended)
        self.kill()

    def kill(self):
        self.save()
        self.store.close()

    def _commit(self, event):
        (placed,) = self.watch.place([event := event | {"time": iso(self.time)}])
        self.store.record(self.watch.take())
        self.store.commit(placed, send=False)
        return event

    def _describe(self):
        return self.setup | {"recipe": self.context.get("recipe")}

    def _context(self):
        if not self.placed:
            return dict(self.context)
        angle, z = self.time - START, 0.5 * (self.context.get("layer") or 0)
        return self.context | {"x": 10 * math.cos(angle), "y": 10 * math.sin(angle), "z": z, "power": 600, "speed": 10}
