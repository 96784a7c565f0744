"""Does every alarm reach a subscriber, in order, while everything around it fails?

The real `blast-agent run` watches a simulated scene with a fault twice a second, and publishes through a
relay to a real Mosquitto. Seeded faults strike all three. Run from the project's root:

    python -m benchmarks.fault_injection --alarms 200 --seed 0

The relay admits the agent only while the subscriber is subscribed: this broker keeps nothing across a
restart, and what it acknowledges with nobody listening is not the agent's to deliver.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent.store.history import History
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, json_lines
from tests.support.proxy import Proxy
from tests.support.schema import validate

TOPIC = "blast/cell-1/alarm"
KEEPALIVE_S = 1


class Plant:
    """An agent, a network, a broker and a subscriber, with a method for each way to break them."""

    def __init__(self, folder: Path, cleanup: ExitStack, rng: random.Random) -> None:
        self.folder, self.rng = folder, rng
        self.broker = cleanup.enter_context(Broker(folder))
        # At QoS 0 the subscriber writes nothing, so a dying broker cannot reset what it has already sent.
        self.scada = cleanup.enter_context(Subscriber(self.broker.port, TOPIC, qos=0))
        self.network = cleanup.enter_context(Proxy(self.broker.port, TOPIC.encode(), self.scada.subscribed.is_set))
        small_bundle(folder / "bundle.npz", fps=200, clear_s=0.05)
        np.save(folder / "build.npy", scene(1000, faults=[(n + 50, n + 90) for n in range(0, 1000, 100)]))
        settings = {
            "device_id": "cell-1",
            "bundle": "bundle.npz",
            "state_dir": "state",
            "source": {"uri": "build.npy", "fps": 200, "loop": True},
            "mqtt": {"host": "127.0.0.1", "port": self.network.port, "keepalive": KEEPALIVE_S},
        }
        (folder / "agent.yaml").write_text(json.dumps(settings))
        self.start_agent()
        cleanup.callback(self.end_agent)

    def start_agent(self) -> None:
        with (self.folder / "printed").open("a") as out, (self.folder / "log").open("a") as log:
            command = [BIN / "blast-agent", "run", "--config", self.folder / "agent.yaml"]
            self.agent = subprocess.Popen(command, stdout=out, stderr=log)

    def end_agent(self) -> None:
        self.agent.kill()
        self.agent.wait()

    def printed(self) -> list[dict[str, Any]]:
        return json_lines((self.folder / "printed").read_text().rpartition("\n")[0])

    def alarms(self) -> int:
        assert self.agent.poll() is None, (self.folder / "log").read_text()
        return sum(event["event"] == "raised" for event in self.printed())

    def let_alarms_pass(self, count: int = 1) -> None:
        """Wait for more alarms, and then for a random moment."""
        target = self.alarms() + count
        wait_for(lambda: self.alarms() >= target, 120)
        time.sleep(self.rng.choice([0, self.rng.uniform(0, 0.5)]))

    def kill_agent(self) -> None:
        self.end_agent()
        self.start_agent()

    def kill_broker(self, *, agent_too: bool = False) -> None:
        self.broker.kill()
        wait_for(lambda: not self.scada.subscribed.is_set())
        self.let_alarms_pass(self.rng.randint(1, 3))
        if agent_too:
            self.kill_agent()
        self.broker.start()

    def kill_both(self) -> None:
        self.kill_broker(agent_too=True)

    def freeze_broker(self) -> None:
        self.broker.freeze()
        time.sleep(self.rng.uniform(1, 4) * KEEPALIVE_S)
        self.broker.thaw()

    def strike_next_alarm(self, fault: str) -> None:
        self.network.fault = fault
        wait_for(lambda: self.network.fault is None, 120)

    def cut_half_sent(self) -> None:
        self.strike_next_alarm("half")

    def cut_before_acknowledgement(self) -> None:
        self.strike_next_alarm("unanswered")

    def go_silent(self) -> None:
        self.strike_next_alarm("silent")

    def kill_agent_in_mid_send(self) -> None:
        self.strike_next_alarm("silent")
        self.kill_agent()

    def finish(self) -> None:
        """Let the backlog drain, then stop the agent politely."""
        self.let_alarms_pass()
        last = self.printed()[-1]
        wait_for(lambda: last in self.scada.json(TOPIC), 120)
        self.agent.terminate()
        assert self.agent.wait(60) == 0
        self.scada.sync()


FAULTS = (
    Plant.kill_agent,
    Plant.kill_broker,
    Plant.kill_both,
    Plant.freeze_broker,
    Plant.cut_half_sent,
    Plant.cut_before_acknowledgement,
    Plant.go_silent,
    Plant.kill_agent_in_mid_send,
)


def audit(printed: list[Any], stored: list[Any], heard: list[Any]) -> dict[str, int]:
    """Count the faults in `heard`. An immediate repeat is allowed; any other step back is a reordering."""
    printed, stored, heard = (
        [json.dumps(event, sort_keys=True) for event in events] for events in (printed, stored, heard)
    )
    once = [event for event, _ in groupby(heard)]
    place = {event: index for index, event in enumerate(stored)}
    in_order = [[place[event] for event in events if event in place] for events in (once, printed)]
    edges = Counter(json.loads(event)["id"] for event in stored)
    return {
        "lost": len({*printed, *stored} - set(heard)),
        "reordered": sum(b <= a for places in in_order for a, b in pairwise(places)),
        "not_stored": len({*printed, *heard} - set(stored)),
        "left_open": sum(count != 2 for count in edges.values()),
    }


def inject(folder: Path, alarms: int, seed: int) -> dict[str, Any]:
    """Strike with every kind of fault, in shuffled rounds, until `alarms` alarms have been raised."""
    rng, struck, began = random.Random(seed), Counter[str](), time.monotonic()
    with ExitStack() as cleanup:
        plant = Plant(folder, cleanup, rng)
        while not struck or plant.alarms() < alarms:
            for fault in rng.sample(FAULTS, len(FAULTS)):
                plant.let_alarms_pass()
                fault(plant)
                struck[fault.__name__] += 1
        plant.finish()
        heard = plant.scada.json(TOPIC)
    with History(folder / "state") as history:
        incidents = history.incidents()[::-1]
    stored = [event for incident in incidents for event in (incident.raised, incident.cleared) if event]
    stored.sort(key=lambda event: event["time"])  # a blind incident may overlap another
    for event in heard:
        validate("alarm", event)
    return {
        "seed": seed,
        "seconds": round(time.monotonic() - began),
        "faults": dict(sorted(struck.items())),
        "alarms": len(incidents),
        "events": len(stored),
        "repeats": len(heard) - len(list(groupby(heard))),
        "closed_after_a_crash": sum("restarted" in event["cause"] for event in stored),
        "failures": audit(plant.printed(), stored, heard),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--alarms", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = inject(Path(folder), options.alarms, options.seed)
    print(json.dumps(result, indent=2))
    sys.exit(any(result["failures"].values()))


if __name__ == "__main__":
    main()
