"""`make demo`: the real commands, from simulated builds to an alarm in the hands of an MQTT subscriber."""

import asyncio
import json
import logging
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from amqtt.broker import Broker
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from blast_training.simulate.lded import Fault, Machine, simulate_build

FPS = round(Machine().fps)
FAULT_AT_S = 10
PATIENCE_S = 90
TOPIC = "blast/demo/alarm"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    """An MQTT 3.1.1 broker on loopback, in a thread of this process."""
    # amqtt answers a client that tries MQTT 5 with a traceback.
    for noisy in ("amqtt", "asyncio", "transitions"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)

    async def start() -> Broker:
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
        await broker.start()
        return broker

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    broker = asyncio.run_coroutine_threadsafe(start(), loop).result(PATIENCE_S)
    try:
        yield
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(broker.shutdown(), loop).result(2)


@contextmanager
def subscription(port: int) -> Iterator[queue.Queue[bytes]]:
    payloads: queue.Queue[bytes] = queue.Queue()
    subscribed = threading.Event()
    client = Client(CallbackAPIVersion.VERSION2, "demo-subscriber")
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _client, _data, message: payloads.put(bytes(message.payload))
    client.connect("127.0.0.1", port)
    client.subscribe(TOPIC, qos=1)
    client.loop_start()
    try:
        if not subscribed.wait(PATIENCE_S):
            sys.exit("error: the embedded broker does not answer.")
        yield payloads
    finally:
        client.disconnect()
        client.loop_stop()


@contextmanager
def started(command: str, folder: Path, stdout: int | None = None) -> Iterator[subprocess.Popen[bytes]]:
    print(f"$ {command}", flush=True)
    program, *arguments = command.split()
    words = [str(Path(sys.executable).with_name(program)), *arguments]
    with subprocess.Popen(words, cwd=folder, stdout=stdout) as process:
        try:
            yield process
        finally:
            process.terminate()


def train(folder: Path) -> None:
    print("\n1. Simulate three good builds, and one in which the beam suddenly widens by 20%.\n")
    builds = {f"good-{seed}.npy": simulate_build(60, seed) for seed in (1, 2, 3)}
    builds["faulty.npy"] = simulate_build(20, 4, Fault("beam", 0.2, FAULT_AT_S))
    for name, build in builds.items():
        build.save(folder / name)
        print(f"{name}: {build.truth.frames:,} frames")
    print("\n2. Learn what good looks like.\n")
    with started(f"blast-train fit good-1.npy good-2.npy good-3.npy --fps {FPS} -o wall.npz", folder) as fit:
        if fit.wait():
            sys.exit("error: the training failed.")


def show_events(payloads: queue.Queue[bytes], agent: subprocess.Popen[bytes]) -> None:
    """Print what the subscriber receives, up to the first process alarm."""
    deadline = time.monotonic() + PATIENCE_S
    while agent.poll() is None and time.monotonic() < deadline:
        with suppress(queue.Empty):
            event = json.loads(payloads.get(timeout=0.2))
            print(f"\nAn MQTT subscriber received, on {TOPIC}:\n{json.dumps(event, indent=2)}", flush=True)
            if event["kind"] == "process":
                if (delay_s := event["frame"] / FPS - FAULT_AT_S) < 0:
                    sys.exit("error: this alarm came before the fault.")
                print(f"\nThe alarm came {delay_s:.2f} s after the fault began: {event['cause']}.")
                return
    sys.exit("error: no alarm arrived.")


def watch(folder: Path, stay: bool) -> None:
    print(f"\n3. Play the faulty build to the agent in real time. The fault starts at {FAULT_AT_S} s.\n")
    with ExitStack() as stack:
        stack.enter_context(embedded_broker(port := free_port()))
        payloads = stack.enter_context(subscription(port))
        settings = (
            "device_id: demo\nbundle: wall.npz\nstate_dir: state\n"
            f"source: {{uri: faulty.npy, fps: {FPS}, loop: true}}\n"
            f"mqtt: {{host: 127.0.0.1, port: {port}, protocol: 3.1.1}}\n"
            f"web: {{port: {(page_port := free_port())}}}\n"
        )
        (folder / "demo.yaml").write_text(settings)
        print(f"$ cat demo.yaml\n{settings}", end="")
        agent = stack.enter_context(started("blast-agent run --config demo.yaml", folder, subprocess.DEVNULL))
        show_events(payloads, agent)
        if stay:
            print(f"\nThe build plays on in a loop. See it at http://127.0.0.1:{page_port}/ (Ctrl-C stops).")
            agent.wait()


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="blast-demo-") as folder:
        train(Path(folder))
        watch(Path(folder), stay=sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty())


if __name__ == "__main__":
    main()
