"""The hold under faults: `python -m benchmarks.hold [SEED [ROUNDS]]`.

The real agent speaks MQTT, Sparkplug and OPC UA. In each round an alarm sets the hold, faults are drawn at random, and
then one link acknowledges and leaves its signal stuck. Every value of the hold on every link is checked.
"""

import argparse
import random
import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from blast_agent.links.sparkplug import payload
from tests.opcua.controller import Controller, node
from tests.service.rig import Rig
from tests.support.broker import Broker, Subscriber, wait_for

BIT, COMMAND, NCMD = "blast/cell/command/acknowledge", "blast/cell/command", "spBv1.0/plant/NCMD/cell"


def delete(folder, *patterns):
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        path.unlink()


def overwrite(folder, *names):
    delete(folder, *(f"{name}-*" for name in names))
    for name in names:
        (folder / name).write_bytes(random.Random(0).randbytes(5000))


DAMAGE = {
    "store deleted": lambda folder: delete(folder, "events.db*"),
    "store's log deleted": lambda folder: delete(folder, "events.db-*"),
    "store overwritten": lambda folder: overwrite(folder, "events.db"),
    "note deleted": lambda folder: delete(folder, "hold.json"),
    "note overwritten": lambda folder: overwrite(folder, "hold.json"),
    "both deleted": lambda folder: delete(folder, "events.db*", "hold.json"),
    "both overwritten": lambda folder: overwrite(folder, "events.db", "hold.json"),
}


class Plant:
    """The broker, the controller, and a gateway that sends its signals again after every fault."""

    def __init__(self, rig, broker, client, controller):
        self.rig, self.broker, self.client, self.controller = rig, broker, client, controller
        self.levels = {"topic": 0, "metric": 0} | ({"node": 0} if controller else {})
        self.old_alarms = ["none of ours"]

    def holds(self):
        """Every value of the hold so far, on each link."""
        topics = {f"spBv1.0/plant/{kind}/cell" for kind in ("NBIRTH", "NDATA")}
        sparkplug = [m.payload for m in list(self.client.messages) if m.topic in topics and b"Hold" in m.payload]
        seen = {
            "topic": [each == b"1" for each in self.client.payloads("blast/cell/tags/hold")],
            "metric": [value for each in sparkplug for name, value, _ in payload.decode(each) if name == "Hold"],
        }
        if self.controller:
            seen["node"] = [each["value"] for each in list(self.controller.writes) if each["node"] == "Hold"]
        return seen

    def show(self, hold):
        self.rig.until(lambda: all(values[-1:] == [hold] for values in self.holds().values()))

    def settle(self):
        """Wait until every link has carried two more heartbeats, and so has dealt with what was sent before."""

        def beats():
            counts = [len(self.client.payloads("blast/cell/tags/heartbeat"))]
            counts.append(sum(b"Heartbeat" in each for each in self.client.payloads("spBv1.0/plant/NDATA/cell")))
            if self.controller:
                counts.append(sum(each["node"] == "Heartbeat" for each in list(self.controller.writes)))
            return counts

        wait_for(self.client.subscribed.is_set)
        self.client.sync()
        before = beats()
        self.rig.until(lambda: all(now >= then + 2 for now, then in zip(beats(), before, strict=True)))

    def send(self, link, value, retain=False):
        self.levels[link] = value
        if link == "node":
            self.controller.set(AckCount=value)
        elif link == "topic":
            self.client.publish(BIT, str(value), retain)
        else:
            self.client.publish(NCMD, payload.encode({"Acknowledge": bool(value)}), retain)

    def repeat(self):
        for link, value in self.levels.items():
            self.send(link, value)
        self.client.publish(COMMAND, {"command": "acknowledge", "id": self.old_alarms[-1]})

    def acknowledge(self, link):
        if link != "node":
            self.send(link, 0)
        self.send(link, self.levels[link] + 1)

    def fault(self, name):
        rig = self.rig
        if name == "retained":
            for topic, said in ((BIT, "1"), (COMMAND, "acknowledge"), (NCMD, payload.encode({"Acknowledge": True}))):
                self.client.publish(topic, said, retain=True)
        elif name == "broker restarted":
            self.broker.kill()
            wait_for(lambda: not self.client.subscribed.is_set())
            self.broker.start()
        elif name == "controller restarted":
            self.controller.close()
            self.controller.start()
        else:
            rig.stop(signal.SIGTERM if name == "agent stopped" else signal.SIGKILL)
            assert "Traceback" not in rig.log, rig.log
            if damage := (DAMAGE | {"folder deleted": shutil.rmtree}).get(name):
                damage(rig.state)
            rig.start().until(lambda: "Watching" in rig.log)


def run(folder, seed, rounds, faults=5, with_controller=True):
    """Returns how often each fault came, how many holds were acknowledged, and how many were released unasked."""
    rng, tally = random.Random(seed), Counter()
    kinds = ["agent stopped", "agent killed", "retained", "broker restarted"] * 2 + [*DAMAGE, "folder deleted"]
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(folder))
        client = stack.enter_context(Subscriber(broker.port, "blast/cell/tags/+", "spBv1.0/plant/+/cell"))
        controller = stack.enter_context(closing(Controller(folder))) if with_controller else None
        rig = stack.enter_context(closing(Rig(folder)))
        rig.configure(
            mqtt={"host": "127.0.0.1", "port": broker.port, "commands": True}, sparkplug={"group_id": "plant"}
        )
        if controller:
            kinds.append("controller restarted")
            write = {"hold": node("Hold"), "heartbeat": node("Heartbeat")}
            rig.configure(opcua=controller.secure | {"read": {"acknowledge": node("AckCount")}, "write": write})
        plant = Plant(rig.start(web=None), broker, client, controller)
        plant.settle()
        for _ in range(rounds):
            alarm = rig.fault()
            plant.show(True)
            before = plant.holds()
            for name in rng.choices(kinds, k=faults):
                tally[name] += 1
                plant.fault(name)
                plant.settle()
                plant.repeat()
            plant.settle()
            tally["released unasked"] += not all(all(each[len(before[k]) :]) for k, each in plant.holds().items())
            plant.acknowledge(rng.choice(list(plant.levels)))
            plant.show(False)
            tally["acknowledged"] += 1
            plant.old_alarms.append(alarm["id"])
        rig.stop()
        rig.process = None
    return tally


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("rounds", type=int, nargs="?", default=20)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = run(Path(scratch), **vars(asked))
    print(", ".join(f"{name}: {count}" for name, count in sorted(found.items())))
    sys.exit(found["released unasked"] > 0)
