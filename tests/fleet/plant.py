"""Simulated cells on a real broker, and `blast-agent fleet` as a process."""

import re
import subprocess
import threading
from contextlib import contextmanager

from blast_agent.events import utc_now
from tests.support.broker import Subscriber, wait_for
from tests.support.commands import BIN


class Cells(Subscriber):
    """Speaks for `count` agents. Each sends telemetry once a second, unless its name is in `hung`."""

    def __init__(self, port, count):
        super().__init__(port)
        self.names, self.hung = [f"cell-{number}" for number in range(1, count + 1)], set()
        self._closing = threading.Event()
        for name in self.names:
            self.tell(name)
            self.publish(f"blast/{name}/status", "online", retain=True)
        threading.Thread(target=self._send_telemetry, daemon=True).start()

    def __exit__(self, *_):
        self._closing.set()
        super().__exit__()

    def _send_telemetry(self):
        while not self._closing.wait(1):
            for name in set(self.names) - self.hung:
                self._client.publish(f"blast/{name}/telemetry", '{"problems": []}')

    def tell(self, name, **changes):
        number = self.names.index(name)
        state = {
            "state": "idle" if number % 4 == 3 else "watching",
            "alarm": None,
            "alarm_count": 0,
            "bundle_id": f"5ceb4235{number % 7:04x}",
            "recipe": ("wall", "blade repair")[number % 2],
            "shadow": False,
            "build": f"B-{1000 + number}",
            "layer": number * 7 % 300,
            "page": f"http://{name}.plant.example:8750/",
            "notices": [],
        }
        self.publish(f"blast/{name}/state", state | changes, retain=True)

    def raise_(self, name, cause, kind="process"):
        alarm = {"id": "1", "kind": kind, "time": utc_now(), "cause": cause}
        self.tell(name, state="blind" if kind == "blind" else "alarm", alarm=alarm)


@contextmanager
def fleet_page(folder, port, more=""):
    """Yields the page's address. The command must end cleanly on SIGTERM."""
    config, log = folder / "fleet.yaml", folder / "fleet.log"
    config.write_text(f"mqtt: {{host: 127.0.0.1, port: {port}}}\nweb: {{port: 0}}\n{more}")
    with log.open("w") as output:
        process = subprocess.Popen([BIN / "blast-agent", "fleet", "--config", config], stderr=output)
    try:
        wait_for(lambda: process.poll() is not None or "The page is at" in log.read_text())
        assert process.poll() is None, log.read_text()
        yield re.search(r"The page is at (\S+)", log.read_text())[1]
    finally:
        process.terminate()
        status = process.wait(60)
    assert status == 0 and "Traceback" not in log.read_text(), log.read_text()
