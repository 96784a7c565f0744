"""Links that fail during a good build: `python -m benchmarks.stops broker|opcua [STOPS [SEED]]`.

The real agent watches a simulated part in real time, with its log coming over the link. The broker or the server is
killed or frozen at random moments. The same frames are then replayed with the whole log and with none, since an alarm
that those give too is not the link's doing. `BLAST_PART_BUNDLE` names a bundle to keep between runs.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.machine import FPS, NODES, agent, opcua_settings, paced, part_bundle
from blast_agent import Monitor
from blast_training.simulate.cell import Cell, Log
from blast_training.simulate.parts import simulate_part
from tests.opcua.controller import Controller
from tests.support.broker import Broker, Subscriber, wait_for

ROWS_PER_S = 25
SECONDS_A_STOP = {"broker": 6, "opcua": 9}


def stop_again_and_again(server, kill, is_up, stops, rng, done):
    for _ in range(stops):
        wait_for(is_up)
        time.sleep(rng.uniform(1, 2.5))
        fail, recover = rng.choice([(kill, server.start), (server.freeze, server.thaw)])
        fail()
        time.sleep(rng.uniform(0.5, 3))
        recover()
        done.append(fail.__name__)


def process_alarms(events):
    return [(each["frame"], each["cause"]) for each in events if (each["kind"], each["event"]) == ("process", "raised")]


def run(folder, link, stops, seed):
    bundle, cell = part_bundle(folder), Cell(log=Log(ROWS_PER_S, late_s=0))
    shots, done = list(simulate_part(SECONDS_A_STOP[link] * stops, 100 + seed, cell=cell).recording.play()), []
    with ExitStack() as stack:
        if link == "broker":
            server = stack.enter_context(Broker(folder))
            gateway = stack.enter_context(Subscriber(server.port))
            settings, kill = {"mqtt": {"host": "127.0.0.1", "port": server.port}}, server.kill

            def tell(now, context):
                gateway.send("blast/cell/context", json.dumps(context | {"time": now}))
        else:
            server = stack.enter_context(closing(Controller(folder)))
            settings, kill = {"opcua": opcua_settings(server)}, server.close

            def tell(now, context):
                said = context | {"speed": round(60 * context["speed"])}
                server.set(time=now, **{name: said[key] for key, name in NODES.items()})

        rig, send = stack.enter_context(agent(folder / "agent", shots[0].pixels, bundle=str(bundle), **settings))
        stopping = stack.enter_context(ThreadPoolExecutor(1)).submit(
            stop_again_and_again, server, kill, lambda: rig.live()["health"][link][0], stops, random.Random(seed), done
        )
        for number, now in paced(len(shots)):
            if number % (FPS // ROWS_PER_S) == 0:
                tell(now, shots[number].context)
            send(shots[number].pixels)
            if stopping.done():
                break
        count, events, dropped = len(done), rig.events, rig.live()["dropped"]
        stopping.result()
    blind = [each["cause"] for each in events if (each["kind"], each["event"]) == ("blind", "raised")]
    freezes = done[:count].count("freeze")
    print(f"{link}: {count} stops ({freezes} freezes) in {number / FPS:.0f} s; {dropped} frames dropped")
    print(f"live: process alarms {process_alarms(events)}; blind alarms {blind}")
    for name, played in (("the whole log", shots), ("no log", [(*shot[:3], None, None) for shot in shots])):
        readings = Monitor.load(bundle).update_many(played[:number])
        print(f"replayed with {name}: process alarms {process_alarms(e for each in readings for e in each.events)}")
    return process_alarms(events)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("link", choices=SECONDS_A_STOP)
    parser.add_argument("stops", type=int, nargs="?", default=50)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(bool(run(Path(scratch), **vars(asked))))
