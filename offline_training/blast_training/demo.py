"""`make demo`: the real commands, from simulated parts to an alarm delivered over MQTT, and the part's report."""

import asyncio
import json
import logging
import queue
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from amqtt.broker import Broker
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from blast_agent.events import Event
from blast_training.simulate.cell import PLAIN
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part

FPS = round(PLAIN.camera.fps)
GOOD_S, FAULTY_S = 25, 18
FAULT = Fault("power", -0.15, start_s=9, stop_s=12)
PATIENCE_S = 90
"""How long to wait for the broker or the alarm before giving up."""
TOPIC = "blast/demo/alarm"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    """An MQTT 3.1.1 broker on loopback, in a thread of this process."""
    # Silence amqtt, which logs a traceback for each client that tries MQTT 5.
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
    """Subscribe to the demo's alarm topic, and yield a queue of the payloads that arrive."""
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
    """Print one of the project's commands and start it in `folder`. It is terminated when the block ends."""
    print(f"$ {command}", flush=True)
    program, *arguments = shlex.split(command)
    words = [str(Path(sys.executable).with_name(program)), *arguments]
    with subprocess.Popen(words, cwd=folder, stdout=stdout) as process:
        try:
            yield process
        finally:
            process.terminate()


def run(command: str, folder: Path) -> None:
    with started(command, folder) as process:
        if process.wait():
            sys.exit(f"error: `{command}` failed.")


def simulate(folder: Path) -> None:
    print("\n1. Simulate a disc, built as a contour and a zigzag infill: three times well, and once with a fault.\n")
    parts = {f"good-{seed}": simulate_part(GOOD_S, seed) for seed in (1, 2, 3)}
    parts["faulty"] = simulate_part(FAULTY_S, 4, "disc", FAULT)
    for name, part in parts.items():
        part.save(folder / f"{name}.npy")
        print(f"{name}.npy: {part.truth.frames:,} frames; {name}.log.csv: the commanded position, power and speed")


def train(folder: Path) -> None:
    print("\n2. Learn what good looks like.\n")
    references = [f"good-{seed}.npy#context=good-{seed}.log.csv" for seed in (1, 2, 3)]
    run(f"blast-train fit {shlex.join(references)} --fps {FPS} -o disc.npz", folder)


@contextmanager
def agent(folder: Path, broker_port: int, page_port: int, loop: bool) -> Iterator[subprocess.Popen[bytes]]:
    """Run `blast-agent run`, with the faulty part played in real time in place of a camera."""
    settings = (
        "device_id: demo\nbundle: disc.npz\nstate_dir: state\n"
        f"source: {{uri: faulty.npy, context: faulty.log.csv, fps: {FPS}, loop: {str(loop).lower()}}}\n"
        f"mqtt: {{host: 127.0.0.1, port: {broker_port}, protocol: 3.1.1}}\n"
        f"web: {{port: {page_port}}}\n"
    )
    (folder / "demo.yaml").write_text(settings)
    print(f"$ cat demo.yaml\n{settings}", end="")
    with started("blast-agent run --config demo.yaml", folder, subprocess.DEVNULL) as process:
        yield process


def first_alarm(payloads: queue.Queue[bytes], process: subprocess.Popen[bytes]) -> Event:
    """Wait for the subscriber to receive a process alarm."""
    deadline = time.monotonic() + PATIENCE_S
    while (process.poll() is None or not payloads.empty()) and time.monotonic() < deadline:
        with suppress(queue.Empty):
            event: Event = json.loads(payloads.get(timeout=0.2))
            if event["kind"] == "process":
                return event
    sys.exit("error: no alarm arrived.")


def explain(alarm: Event) -> str:
    """The alarm's JSON, then a comparison of its cause, delay and place with the simulated fault."""
    if (delay_s := alarm["frame"] / FPS - FAULT.start_s) < 0:
        sys.exit(f"error: an alarm came before the fault: {alarm['cause']}.")
    place = ", ".join(f"{axis} = {mm:.1f}" for axis, mm in zip("xyz", alarm["position"] or (), strict=False))
    return (
        f"An MQTT subscriber received, on {TOPIC}:\n{json.dumps(alarm, indent=2)}\n\n"
        f"The fault    {-FAULT.size:.0%} less {FAULT.kind} than commanded\n"
        f"The alarm    {alarm['cause']}\n"
        f"Delay        {delay_s:.2f} s\n"
        f"On the part  layer {alarm['context'].get('layer')}, at {place} mm"
    )


def watch(folder: Path, report: Path, stay: bool) -> None:
    """Play the faulty part to the agent and write its report. With `stay`, then serve the page until Ctrl-C."""
    print(f"\n3. Watch the faulty part for {FAULTY_S} s. Its laser weakens from {FAULT.start_s} to {FAULT.stop_s} s.\n")
    with embedded_broker(broker_port := free_port()), subscription(broker_port) as payloads:
        with agent(folder, broker_port, page_port := free_port(), loop=False) as process:
            alarm = first_alarm(payloads, process)
            process.wait()

        print("\n4. Write the part's report.\n")
        run("blast-agent report --config demo.yaml -o report.html", folder)
        report.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / "report.html", report)
        result = f"\n{explain(alarm)}\nThe report   {report.resolve().as_uri()}"
        if not stay:
            print(result)
            return

        print("\n5. Play the part again, in a loop, for the operator's page.\n")
        with agent(folder, broker_port, page_port, loop=True) as process:
            print(f"{result}\nThe page     http://127.0.0.1:{page_port}/ (Ctrl-C stops)\n", flush=True)
            process.wait()


def main() -> None:
    """Run the demo. The one optional argument is the path of the report."""
    report = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-report.html")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="blast-demo-") as folder:
        simulate(Path(folder))
        train(Path(folder))
        watch(Path(folder), report, stay=sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty())


if __name__ == "__main__":
    main()
