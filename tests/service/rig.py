"""The real agent as a process, and a camera that the test can make faulty, frozen or silent."""

import json
import os
import re
import signal
import subprocess
import threading
import urllib.error
import urllib.request
from contextlib import suppress

import numpy as np
import yaml

from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, json_lines, run

GOOD, FAULTY = scene(200), scene(200, faults=[(0, 200)])
DARK = np.random.default_rng(2).normal(500, 4, GOOD.shape).astype(np.uint16)
PICTURES = {"good": GOOD, "dark": DARK, "faulty": FAULTY, "frozen": GOOD[:1], "saturated": np.minimum(GOOD, 1300)}


class PipeCamera:
    """Writes 50 frames a second to a named pipe. `showing` is a key of PICTURES, or None for silence."""

    def __init__(self, path):
        os.mkfifo(path)
        self.showing, self.period_s = "good", 0.02
        self.settings = {"uri": str(path), "shape": [24, 32], "dtype": "uint16"}
        self._pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def _send(self):
        number = 0
        while not self._closing.wait(self.period_s):
            if showing := self.showing:
                number += 1
                self.send(PICTURES[showing][number % len(PICTURES[showing])])

    def send(self, pixels):
        with suppress(BlockingIOError):  # A frame is smaller than PIPE_BUF: it goes whole, or not.
            os.write(self._pipe, pixels.tobytes())

    def empty(self):
        """Fall silent, and take back what nobody has read."""
        self.showing = None
        self._closing.set()
        self._thread.join()
        with suppress(BlockingIOError):
            os.read(self._pipe, 2**20)

    def close(self):
        self._closing.set()
        self._thread.join()
        os.close(self._pipe)


class Rig:
    def __init__(self, folder):
        self.folder, self.config, self.state = folder, folder / "agent.yaml", folder / "state"
        self.camera = PipeCamera(folder / "camera")
        self.process = None
        small_bundle(folder / "good.npz", clear_s=0.1)
        self.settings = {
            "device_id": "cell",
            "bundle": "good.npz",
            "source": self.camera.settings,
            "web": {"port": 0},
            "blind_after_s": 60,  # A loaded machine must not look like a dead camera.
        }
        self.configure()

    def configure(self, **changes):
        """A value of None removes its key."""
        self.settings = {key: value for key, value in (self.settings | changes).items() if value is not None}
        self.config.write_text(yaml.safe_dump(self.settings))

    def start(self, *flags, program=(BIN / "blast-agent",), env=None, stdout=None, **changes):
        self.configure(**changes)
        with (self.folder / "out").open("w") as out, (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                [*program, "run", "--config", self.config, *flags],
                stdout=stdout or out,
                stderr=log,
                env=os.environ | (env or {}),
            )
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def reload(self, **changes):
        self.configure(**changes)
        self.process.send_signal(signal.SIGHUP)

    def close(self):
        if self.process:
            self.stop(signal.SIGKILL)
            print(self.log)
            assert "Traceback" not in self.log
        self.camera.close()

    def command(self, *words, status=0):
        return run("blast-agent", *words, "--config", self.config, status=status)

    def history(self, *flags):
        return json.loads(self.command("history", "--json", *flags).stdout)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def events(self):
        return json_lines((self.folder / "out").read_text().rpartition("\n")[0])

    @property
    def edges(self):
        return [f"{event['kind']} {event['event']}" for event in self.events]

    @property
    def url(self):
        return self.until(lambda: re.search(r"The page is at (\S+)", self.log))[1]

    def until(self, condition):
        def met():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, self.log
            return value

        return wait_for(met)

    def event(self, edge, count=1):
        """Wait for the `count`th event such as "process raised"."""
        self.until(lambda: self.edges.count(edge) >= count)
        return [event for event in self.events if f"{event['kind']} {event['event']}" == edge][count - 1]

    def get(self, path, **headers):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(urllib.request.Request(self.url + path, headers=headers), timeout=60) as answer:
                return answer.status, answer.read()
        except urllib.error.HTTPError as refusal:
            with refusal:
                return refusal.code, refusal.read()

    def live(self):
        return json.loads(self.get("api/live")[1])

    def reaches(self, **expected):
        """Wait until the page's data has these values."""
        return self.until(lambda: (live := self.live()).items() >= expected.items() and live)

    def fault(self):
        """Cause one whole incident and return the event that raised it."""
        count = self.edges.count("process raised") + 1
        self.camera.showing = "faulty"
        raised = self.event("process raised", count)
        self.camera.showing = "good"
        self.event("process cleared", count)
        return raised
