"""The machine's context and the handshake, measured on real processes: `python -m benchmarks.machine [CASE...]`.

The cases are `opcua`, `outage`, `backlog`, `latency` and `replay`. All frames are simulated.
"""

import fcntl
import json
import math
import os
import signal
import statistics
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np

from blast_agent import Monitor
from blast_agent.context.log import read_context_log
from blast_agent.context.settings import ContextSettings
from blast_agent.replay import replay_frames, watch_over
from blast_agent.sources import open_source
from blast_agent.watch.supervisor import Supervisor
from tests.opcua.controller import Controller, node
from tests.service.rig import PICTURES, Rig
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import json_lines, run

FPS = 50
NODES = {
    "laser_on": "LaserOn",
    "layer": "Layer",
    "power": "Power",
    **{axis: f"Axes.{axis.upper()}.ActPos" for axis in "xyz"},
    "speed": "Feed",
}
FAULTS = [("power", -0.25), ("power", 0.25), ("beam", 0.3), ("spot", 400.0), ("speed", 0.5)]


@contextmanager
def agent(folder, first, **settings):
    """A running agent that has had the frame `first`, and a function that sends it another."""
    folder.mkdir()
    with closing(Rig(folder)) as rig:
        rig.camera.empty()
        small_bundle(folder / "good.npz", clear_s=0.11)  # Not whole frames, or the rounding of times would decide.
        pipe = os.open(rig.camera.settings["uri"], os.O_WRONLY)
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)
        source = rig.camera.settings | {"shape": list(first.shape), "dtype": first.dtype.name, "fps": FPS}
        rig.start(source=source, **settings)
        os.write(pipe, first.tobytes())
        rig.until(lambda: rig.live()["frames"])
        yield rig, lambda pixels: os.write(pipe, pixels.tobytes())
        os.close(pipe)
        rig.stop()
        rig.process = None


def paced(count, rate=FPS):
    """Each number from 1, on time, with its Unix time."""
    began = time.time()
    for number in range(1, count):
        time.sleep(max(began + number / rate - time.time(), 0))
        yield number, time.time()


def unix(event):
    return datetime.fromisoformat(event["time"]).timestamp()


def opcua_settings(controller):
    write = {name: node(name.title()) for name in ("heartbeat", "hold", "state")}
    return controller.secure | {"read": {key: node(name) for key, name in NODES.items()}, "write": write}


def part_bundle(folder):
    from blast_training import fit
    from blast_training.simulate.cell import Cell, Log
    from blast_training.simulate.parts import simulate_part

    bundle = Path(os.environ.get("BLAST_PART_BUNDLE") or folder / "part.npz")
    if not bundle.exists():
        for seed in range(3):
            simulate_part(60, seed, cell=Cell(log=Log(10, late_s=0))).save(folder / f"good-{seed}.npy")
        fit([f"{folder}/good-{seed}.npy#context=good-{seed}.log.csv" for seed in range(3)], bundle, fps=FPS)
    return bundle


def opcua(folder):
    from blast_training.simulate.cell import Cell, Log
    from blast_training.simulate.faults import Fault
    from blast_training.simulate.parts import simulate_part

    bundle = part_bundle(folder)
    with closing(Controller(folder)) as controller:
        for seed, (kind, size) in enumerate(FAULTS, 10):
            part = simulate_part(12, seed, "disc", Fault(kind, size, 9), cell=Cell(log=Log(FPS, late_s=0)))
            shots, settings = list(part.recording.play()), opcua_settings(controller)
            controller.set(LaserOn=False)
            with agent(folder / str(seed), shots[0].pixels, bundle=str(bundle), opcua=settings) as (rig, send):
                controller.written.clear()
                wait_for(lambda: "Heartbeat" in controller.written)
                for number, now in paced(len(shots)):
                    if number % (FPS // 10) == 1:
                        said = shots[number].context | {"speed": round(60 * shots[number].context["speed"])}
                        controller.set(time=now, **{name: said[key] for key, name in NODES.items()})
                    send(shots[number].pixels)
                    if number == part.truth.change_frame:
                        began = now
                alarms = [each for each in rig.events if (each["kind"], each["event"]) == ("process", "raised")]
            if (alarm := next((each for each in alarms if each["frame"] >= part.truth.change_frame), None)) is None:
                print(f"{kind} {size:+g}: missed; {rig.edges}")
                continue
            off_mm, aligned_mm = (
                math.dist(alarm["position"], [shots[frame].context[axis] for axis in "xyz"])
                for frame in (part.truth.change_frame, alarm["change_frame"])
            )
            held = next(
                w["time"] for w in controller.writes if w["node"] == "Hold" and w["value"] and w["time"] > unix(alarm)
            )
            print(
                f"{kind} {size:+g}: placed within {off_mm:.2f} mm ({aligned_mm:.2f} at its own change_frame); alarm "
                f"{unix(alarm) - began:.2f} s after the fault, hold {1000 * (held - unix(alarm)):.0f} ms after the "
                f"alarm; {alarms.index(alarm)} earlier alarms; {rig.edges.count('blind raised')} blind"
            )


def outage(folder):
    """The laser is said to be off, so the agent has no score exactly while it has context."""
    with (
        closing(Controller(folder)) as controller,
        agent(folder / "a", PICTURES["dark"][0], opcua=opcua_settings(controller)) as (rig, send),
    ):

        def until_idle(idle, at_least_s=0.0):
            began, reached = time.time(), math.inf
            for number, now in paced(60 * FPS):
                send(PICTURES["dark"][number % 200])
                if number % 3 == 0 and reached == math.inf:
                    live = rig.live()
                    reached = now if (live["score"] is None) == idle else reached
                if reached < math.inf and now - began >= at_least_s:
                    break
            return reached - began

        until_idle(True, 2)
        for name, fail, recover in (
            ("freeze", controller.freeze, controller.thaw),
            ("restart", controller.close, controller.start),
        ):
            fail()
            noticed_s = until_idle(False, 10)
            recover()
            print(f"10 s {name}: noticed in {noticed_s:.2f} s; context again {until_idle(True, 2):.2f} s after")


def backlog(folder):
    """The agent stands still for a second, in which the laser goes off and on and a fault begins."""
    frames, laser_on = scene(300, faults=[(130, 160)]), [not 105 <= number < 120 for number in range(300)]
    frames[105:120] = PICTURES["dark"][:15]
    with (
        Broker(folder) as broker,
        Subscriber(broker.port, "blast/cell/telemetry") as machine,
        agent(folder / "a", frames[0], mqtt={"host": "127.0.0.1", "port": broker.port}) as (rig, send),
    ):
        machine.wait("blast/cell/telemetry")
        for number, now in paced(300):
            if number in (100, 149):
                rig.process.send_signal(signal.SIGSTOP if number == 100 else signal.SIGCONT)
            machine.send("blast/cell/context", json.dumps({"laser_on": laser_on[number], "time": now - 0.5 / FPS}))
            send(frames[number])
        live, dropped = rig.events, rig.live()["dropped"]
    np.save(folder / "a.npy", frames)
    (folder / "a.csv").write_text("frame,laser_on\n" + "".join(f"{n},{on}\n" for n, on in enumerate(laser_on)))
    replayed = run("blast-agent", "replay", folder / "a" / "good.npz", f"{folder}/a.npy#context=a.csv", "--json")
    for name, events in (("live", live), ("replay", json_lines(replayed.stdout))):
        print(f"{name}:", [(each["kind"], each["event"], each["change_frame"], each["frame"]) for each in events])
    print(f"{dropped} frames dropped")


def latency(folder):
    """From sending the frame that raises an alarm to the alarm's arrival at a subscriber."""
    frames = scene(
        1500, faults=[(start, start + 12) for start in range(100, 1480, 51)]
    )  # At every phase of the context.
    for rate in (0, 100, 10):
        with Broker(folder) as broker, Subscriber(broker.port, "blast/cell/alarm") as machine:
            settings = {"mqtt": {"host": "127.0.0.1", "port": broker.port}, "evidence": {"max_mb": 0}}
            with agent(folder / str(rate), frames[0], **settings) as (_, send):
                sent = {}
                for tick, now in paced(4 * len(frames), 4 * FPS):
                    if rate and tick % (4 * FPS // rate) == 1:
                        said = {"x": 0.04 * tick, "y": 0, "z": 0, "power": 480, "laser_on": True, "time": now}
                        machine.send("blast/cell/context", json.dumps(said))
                    if tick % 4 == 0:
                        sent[tick // 4] = time.monotonic()
                        send(frames[tick // 4])
                alarms = [(json.loads(each.payload), each.timestamp) for each in machine.messages]
        delays = sorted(1000 * (at - sent[alarm["frame"]]) for alarm, at in alarms if alarm["event"] == "raised")
        print(
            f"context at {rate} Hz: median {statistics.median(delays):.1f} ms, worst {delays[-1]:.1f} of {len(delays)}"
        )


def replay(folder):
    """Processor time, with a small bundle so that the context's share shows."""
    count, rows = 20_000, 360_000
    np.save(folder / "a.npy", np.tile(scene(200), (count // 200, 1, 1)))
    bundle = small_bundle(folder / "good.npz")
    for name, speed in (("a.csv", ",8.00"), ("derived.csv", ",")):
        lines = (
            f"{k / 100:.3f},1,{k // 900},{k % 300 * 0.08:.3f},{k // 300 * 0.4:.3f},0.50,480{speed}" for k in range(rows)
        )
        (folder / name).write_text("time_s,laser_on,layer,x,y,z,power,speed\n" + "\n".join(lines))
        began = time.process_time()
        read_context_log(folder / name, ContextSettings())
        print(f"reading {name}, an hour at 100 Hz: {time.process_time() - began:.1f} s")
    for options in ("", "&context=a.csv", "&context=derived.csv"):
        with open_source(f"{folder}/a.npy#fps={FPS}{options}") as source:
            began = time.process_time()
            sum(1 for _ in source)
            reading_s, supervisor, began = (
                time.process_time() - began,
                Supervisor({None: Monitor.load(bundle)}),
                time.process_time(),
            )
            sum(1 for _ in replay_frames(watch_over(source, supervisor, FPS), source, FPS))
            rate = count / (time.process_time() - began)
        print(f"{options[1:] or 'no context'}: {1e6 * reading_s / count:.1f} µs a frame read; replay {rate:,.0f}/s")


if __name__ == "__main__":
    for case in (opcua, outage, backlog, latency, replay):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"## {case.__name__}", flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                case(Path(scratch))
