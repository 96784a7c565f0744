"""Records made from a script of states, without a detector, through the real sampler and writer."""

import math
import random
from types import SimpleNamespace

from blast_agent.events import cleared, raised
from blast_agent.sources import Frame
from blast_agent.store.records.database import FILE_NAME, open_records
from blast_agent.store.records.sampler import Sampler
from blast_agent.store.records.writer import BuildWriter

START = 1_780_000_000.5
SETUP = {"bundle_id": "b1", "pixel_mm": 0.05, "level": None, "limits": None, "version": "0", "source": "camera"}
SETUP |= {"unit": "°C", "device_id": "cell", "shadow": False, "blind_after_s": 3.5}


class Script:
    """One run of an agent. The tool goes round a circle of 10 mm radius at 10 mm/s, 0.5 mm higher each layer."""

    def __init__(self, folder, start=START, fps=50, pause_s=60, **context):
        folder.mkdir(exist_ok=True)
        self.db = open_records(folder / FILE_NAME)
        self.writer = BuildWriter(self.db, pause_s)
        self.setup, self.context, self.placed = dict(SETUP), context, True
        self.sampler = Sampler(self.writer.add, lambda recipe: self.setup | {"recipe": recipe}, start, fps, 1.0)
        self.time, self.fps, self.number = start, fps, 0
        self.brightness, self.offset, self._random = 1.0, (0.0, 0.0), random.Random(1)
        self._supervisor = SimpleNamespace(
            cause="no light", limits=SimpleNamespace(measures=None), notices=[], remarks=SimpleNamespace(lacking=())
        )

    def run(self, seconds, state="watching", indication=False, usable=True, every=1, **context):
        """Of each `every` frames, only the last comes."""
        self.context |= context
        supervisor, noise = self._supervisor, self._random.gauss
        for _ in range(round(seconds * self.fps / every)):
            self.time, self.number = self.time + every / self.fps, self.number + every
            if state in ("watching", "alarm") and usable:
                size = (0.8 if state == "alarm" else 1) * noise(1, 0.03)
                light = {"peak": 2000 * self.brightness * noise(1, 0.005), "mean": 600 * self.brightness}
                sizes = {"area": 800 * size**2, "width": 30 * size, "length": noise(34, 1)}
                supervisor.limits.measures = light | sizes
            supervisor.state = state
            supervisor.reading = SimpleNamespace(
                usable=usable,
                watched=usable and state in ("watching", "alarm"),
                score=noise(30 if state == "alarm" else 3, 1),
                threshold=14.0,
                indication=indication,
                deviations={name: noise(0, 0.01) for name in ("power", "speed", "focus")},
                offset=(noise(self.offset[0], 0.1), noise(self.offset[1], 0.1)),
            )
            self.sampler.see(self.time, Frame(self.number, self.time, None, self._context()), supervisor)
        return self

    def skip(self, seconds):
        """Let time pass without a frame or a number."""
        self.time += seconds
        return self

    def raise_(self, cause="pool area down 22%", kind="process", frames_ago=0):
        event = raised(kind, self.number, cause, change_frame=self.number - frames_ago)
        self.sampler.note([event], self._context())
        return event

    def clear(self, event):
        self.sampler.note([cleared(event, self.number, "back to good")], self._context())

    def stop(self, ended=True):
        self.sampler.flush()
        self.writer.finish(ended)
        self.kill()

    def kill(self):
        self.writer.commit()
        self.db.close()

    def _context(self):
        if not self.placed:
            return dict(self.context)
        angle, z = self.time - START, 0.5 * (self.context.get("layer") or 0)
        return self.context | {"x": 10 * math.cos(angle), "y": 10 * math.sin(angle), "z": z, "power": 600, "speed": 10}
