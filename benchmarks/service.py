"""The live service at 1,000 frames/s, with a real Mosquitto and the store. Prints JSON.

    python -m benchmarks.service --seconds 600 --viewers 10

This process plays the camera: it writes a looped recording to a named pipe on a fixed schedule and, like a
camera, loses a frame rather than wait. Latency runs from writing the deciding frame to the moment at which
a subscriber has the event, for `raised` and `cleared` alike; events are few, so the agent's own worst time
from capture to decision in each second is given too. A viewer asks for what the page asks for, at the page's
rate. Every other one also looks back through a store of 5,000 incidents, opening a list, a clip, a part map or a
week's gaps each second. With --chromium a viewer is the page itself, whose drawing then shares this machine's cores.
"""

import argparse
import fcntl
import json
import multiprocessing
import os
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import termios
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import psutil

from blast_agent.views.records import Records
from blast_agent.web.site import SERVER
from tests.support.broker import Broker, Subscriber, free_port, listening, wait_for
from tests.support.commands import BIN
from tests.web.month import make_month

ALARM, TELEMETRY = "blast/bench/alarm", "blast/bench/telemetry"
PIPE_BYTES = 2**20
SAMPLE_S = 2.0


def make_inputs(folder: Path, fps: float) -> tuple[Path, Path]:
    """A default bundle, and ten seconds of building whose last holds a fault."""

    def train(*words: object) -> None:
        subprocess.run([BIN / "blast-train", *map(str, words)], cwd=folder, stdout=sys.stderr, check=True)

    for seed in (1, 2, 3):
        train("simulate", "lded", "--fps", fps, "--seconds", 20, "--seed", seed, "-o", f"good-{seed}.npy")
    train("fit", "good-1.npy", "good-2.npy", "good-3.npy", "--fps", fps, "-o", "bundle.npz")
    fault = ("--fault", "power", "--size", -0.3, "--at", 5)
    train("simulate", "lded", "--fps", fps, "--seconds", 6, "--seed", 9, *fault, "-o", "faulty.npy")
    # Two short builds, because a longer one may have its shutter closed during the fault.
    train("simulate", "lded", "--fps", fps, "--seconds", 4, "--seed", 8, "-o", "calm.npy")
    np.save(folder / "faulty.npy", np.concatenate([np.load(folder / f"{name}.npy") for name in ("calm", "faulty")]))
    return folder / "bundle.npz", folder / "faulty.npy"


def play(pipe: int, frames: np.ndarray, fps: float, seconds: float) -> tuple[list[float], int]:
    """When each frame was written, and how many found the pipe full."""
    room = fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES) - frames[0].nbytes
    written, lost, start = [], 0, time.monotonic()
    for number in range(round(seconds * fps)):
        if (early := start + number / fps - time.monotonic()) > 0:
            time.sleep(early)
        if struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0] > room:
            lost += 1
            continue
        written.append(time.monotonic())
        os.write(pipe, frames[number % len(frames)].data)
    return written, lost


def get(port: int, path: str) -> Any:
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path)
        if (answer := connection.getresponse()).status != 200:
            raise RuntimeError(f"{path}: {answer.read().decode()}")
        return answer.read() if path.endswith("/clip") else json.load(answer)


def past_paths(state: Path) -> list[str]:
    clip = next(state.glob("evidence/*/clip.blast")).parent.name
    with Records(state) as records:
        build = quote(max(records.builds(), key=lambda build: build["duration_s"])["id"])
    paths = ["incidents?page=60", f"incidents/{clip}", f"incidents/{clip}/clip", "incidents?kind=process&verdict=none"]
    paths += ["builds", f"build?id={build}", f"build/map?id={build}", f"build/map?id={build}&layer=6"]
    return [f"/api/{path}" for path in (*paths, f"unwatched?since={time.time() - 7 * 86_400}")]


def view(port: int, until: float, looks_back_at: list[str]) -> list[int]:
    answers = []
    tick, revision, past_due, look_due, looks = 0, None, 0.0, 0.0, cycle(looks_back_at)
    while time.monotonic() < until:
        time.sleep(0.2)
        live = get(port, f"/api/live?since={tick}")
        tick = live["trend"][-1]["tick"] if live["trend"] else tick
        if live["revision"] != revision or time.monotonic() > past_due:
            get(port, "/api/past")
            revision, past_due = live["revision"], time.monotonic() + 3
        if looks_back_at and time.monotonic() > look_due:
            get(port, next(looks))
            look_due = time.monotonic() + 1
        answers.append(tick)
    return answers


def view_all(port: int, count: int, seconds: float, paths: list[str]) -> list[int]:
    """In a process of its own and at a low priority, as on other machines, so that the camera keeps its schedule."""
    os.nice(10)
    until, looks = time.monotonic() + seconds, [(paths[n:] + paths[:n]) * (n % 2) for n in range(count)]
    with ThreadPoolExecutor(max(1, count)) as viewers:
        return [tick for ticks in viewers.map(lambda each: view(port, until, each), looks) for tick in ticks]


@contextmanager
def chromium_viewers(port: int, count: int, answers: list[int]) -> Iterator[None]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        pages = [browser.new_page(viewport={"width": 1024, "height": 768}) for _ in range(count)]
        for page in pages:
            page.add_init_script("performance.setResourceTimingBufferSize(1e6)")
            page.goto(f"http://127.0.0.1:{port}/")
        yield
        for page in pages:
            names = page.evaluate("performance.getEntriesByType('resource').map((entry) => entry.name)")
            answers += [0 for name in names if "api/live" in name]


def sample(agent: psutil.Process, done: threading.Event, samples: list[dict[str, float]]) -> None:
    while not done.wait(SAMPLE_S):
        family = [agent, *agent.children(recursive=True)]
        memory = [process.memory_full_info() for process in family]
        samples.append(
            {
                "time": time.monotonic(),
                "pss_mb": sum(each.pss for each in memory) / 1e6,
                "page_pss_mb": sum(m.pss for m, p in zip(memory, family, strict=True) if SERVER[-1] in p.cmdline())
                / 1e6,
                "rss_mb": sum(each.rss for each in memory) / 1e6,
                "descriptors": sum(process.num_fds() for process in family),
                "cpu_s": sum(sum(process.cpu_times()[:2]) for process in family),
            }
        )


def spread(values: list[float]) -> dict[str, float]:
    shares = {"median": 50, "p99": 99, "most": 100} if values else {}
    return {name: round(float(np.percentile(values, at)), 2) for name, at in shares.items()}


def by_quarter(samples: list[dict[str, float]], fps: float) -> dict[str, list[float]]:
    """Four figures for each resource, to show whether it is flat."""
    edges = np.linspace(0, len(samples) - 1, 5).round().astype(int)
    quarters = [samples[edges[index] : edges[index + 1] + 1] for index in range(4)]
    peaks = {
        f"most_{key}": [round(max(each[key] for each in quarter), 1) for quarter in quarters]
        for key in ("pss_mb", "page_pss_mb", "rss_mb", "descriptors")
    }
    cpu = [(q[-1]["cpu_s"] - q[0]["cpu_s"]) / (q[-1]["time"] - q[0]["time"]) / fps for q in quarters]
    return peaks | {"cpu_us_per_frame": [round(1e6 * each) for each in cpu]}


def measure(folder: Path, bundle: Path, recording: Path, asked: argparse.Namespace) -> dict[str, Any]:
    frames, port, done = np.ascontiguousarray(np.load(recording)), free_port(), threading.Event()
    samples: list[dict[str, float]] = []
    answers: list[int] = []
    os.mkfifo(folder / "camera")
    shutil.copytree(asked.state, folder / "state") if asked.state else make_month(folder / "state")
    paths = past_paths(folder / "state")
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(folder))
        scada = stack.enter_context(Subscriber(broker.port, ALARM, TELEMETRY))
        settings = {
            "device_id": "bench",
            "bundle": str(bundle.absolute()),
            "source": {"uri": "camera", "shape": frames.shape[1:], "dtype": frames.dtype.name},
            "blind_after_s": 60,
            "mqtt": {"host": "127.0.0.1", "port": broker.port},
            "web": {"port": port},
        }
        (folder / "bench.yaml").write_text(json.dumps(settings))
        command = [BIN / "blast-agent", "run", "--config", folder / "bench.yaml"]
        printed = stack.enter_context((folder / "events").open("w+"))
        agent = stack.enter_context(psutil.Popen(command, stdout=printed))
        wait_for(lambda: agent.poll() is not None or listening(port))
        if agent.poll() is not None:
            sys.exit("The agent did not start; its message is above.")
        stack.callback(agent.send_signal, signal.SIGTERM)
        wait_for(lambda: get(port, "/api/live")["broker_connected"])
        pipe = stack.enter_context((folder / "camera").open("wb", buffering=0))

        if asked.chromium:
            stack.enter_context(chromium_viewers(port, asked.viewers, answers))
        else:
            elsewhere = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            elsewhere.submit(past_paths, folder / "state").result()  # So that it has started.
            viewing = elsewhere.submit(view_all, port, asked.viewers, asked.seconds, paths)
        stack.callback(done.set)
        threading.Thread(target=sample, args=(agent, done, samples)).start()
        written, lost = play(pipe.fileno(), frames, asked.fps, asked.seconds)
        done.set()
        if not asked.chromium:
            answers += viewing.result()
        time.sleep(1.5)
        live = get(port, "/api/live")
        scada.sync()
        heard = [
            (json.loads(message.payload), message.timestamp)
            for message in list(scada.messages)
            if message.topic == ALARM
        ]
        slowest = [each["latency_ms"] for each in scada.json(TELEMETRY) if each["latency_ms"]]
        events = len((folder / "events").read_text().splitlines())

    delays = [1000 * (at - written[event["frame"]]) for event, at in heard if event["kind"] == "process"]
    return {
        "seconds": asked.seconds,
        "frame_shape": frames.shape[1:],
        "frames_per_s": round((len(written) - 1) / (written[-1] - written[0]), 1),
        "frames_sent": len(written) + lost,
        "frames_judged": live["frames"],
        "dropped": len(written) + lost - live["frames"],
        "dropped_at_the_pipe": lost,
        "events_printed": events,
        "events_heard": len(heard),
        "latency_ms": spread(delays),
        "slowest_decision_of_each_second_ms": spread(slowest),
        "viewers": asked.viewers,
        "updates_per_viewer_per_s": round(len(answers) / max(1, asked.viewers) / asked.seconds, 1),
        "by_quarter": by_quarter(samples, asked.fps),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--fps", type=float, default=1000)
    parser.add_argument("--viewers", type=int, default=0)
    parser.add_argument("--chromium", action="store_true", help="open the page in headless Chromium")
    parser.add_argument("--state", type=Path, help="a state folder to start from, with a build and a clip")
    parser.add_argument("--bundle", type=Path, help="default: simulate and fit one")
    parser.add_argument("--recording", type=Path, help="an .npy file that raises and clears an alarm")
    asked = parser.parse_args()
    if bool(asked.bundle) != bool(asked.recording) or asked.seconds < 6 * SAMPLE_S:
        parser.error(f"give --bundle and --recording together, and at least {6 * SAMPLE_S:g} seconds")
    sys.setswitchinterval(0.0005)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bundle, recording = (asked.bundle, asked.recording) if asked.bundle else make_inputs(folder, asked.fps)
        figures = measure(folder, bundle, recording, asked)
    print(json.dumps(figures, indent=1))
    if not figures["latency_ms"]:
        sys.exit("The recording raised no alarm, so no latency was measured.")


if __name__ == "__main__":
    main()
