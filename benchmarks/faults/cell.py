"""One printer's agent with all that is around it, and a method for each way to break those."""

import json
import os
import random
import shutil
import signal
import sqlite3
import struct
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from benchmarks.faults.camera import DARK, FAULTY, FPS, GOOD, Camera, Picture, Truth, from_pool
from blast_agent.store.clock import uptime
from blast_agent.views.records import Records
from blast_agent.watch.builds import NAME_WAIT_S
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.commands import BIN
from tests.support.proxy import Proxy

ALARM, NOTICE, CONTEXT = (f"blast/cell/{topic}" for topic in ("alarm", "notice", "context"))
KEEPALIVE_S = 1
FAILURE_S = 6.0
"""How long a camera failure lasts, unless the agent has spoken of it before."""
NAN = np.full_like(GOOD[0], np.nan)


class Cell:
    """Needs the right to mount a file system, since its disk is a small one of its own.

    The relay admits the agent only while the subscriber is subscribed: this broker keeps nothing across a restart, and
    what it acknowledges with nobody listening is not the agent's to deliver.
    """

    def __init__(self, folder: Path, bundle: Path, clock_library: Path, seed: str, cleanup: ExitStack) -> None:
        self.folder, self.disk, self.state = folder, folder / "disk", folder / "disk" / "state"
        self.rng = random.Random(seed)
        self.printed: list[tuple[float, dict[str, Any]]] = []
        self.logged: list[tuple[float, str]] = []
        self.named: list[tuple[float, str]] = []
        """When the machine named each build, and how."""
        self.told_after_s: dict[str, list[float | None]] = {}
        """For each kind of camera failure, the times until an alarm, `blind` or a notice; None if none came."""
        self.disk.mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "none", self.disk], check=True)
        cleanup.callback(subprocess.run, ["umount", "--lazy", self.disk], check=True)
        self.broker = cleanup.enter_context(Broker(folder))
        # At QoS 0 the subscriber writes nothing, so a dying broker cannot reset what it has already sent.
        self.scada = cleanup.enter_context(Subscriber(self.broker.port, ALARM, NOTICE, qos=0))
        self.network = cleanup.enter_context(Proxy(self.broker.port, ALARM.encode(), self.scada.subscribed.is_set))
        self.camera = cleanup.enter_context(closing(Camera(folder / "camera")))
        self._step = folder / "clock-step"
        self._step.write_bytes(bytes(8))
        self._environment = os.environ | {"LD_PRELOAD": str(clock_library), "CLOCK_STEP": str(self._step)}
        self._strikes: list[str] = []  # faults of the network that wait for an alarm to strike
        self._alive = threading.Lock()  # held by a fault that the agent must live through
        settings = {
            "device_id": "cell",
            "bundle": str(bundle),
            "recipes": {"wall": str(bundle), "infill": str(bundle)},
            "state_dir": str(self.state),
            "source": self.camera.settings,
            "evidence": {"max_mb": 0},
            "mqtt": {"host": "127.0.0.1", "port": self.network.port, "keepalive": KEEPALIVE_S},
        }
        (folder / "agent.yaml").write_text(json.dumps(settings))
        self._start_agent()
        cleanup.callback(self._end_agent, signal.SIGKILL)

    def good(self, seconds: float) -> None:
        self._show("good", from_pool(GOOD), seconds)

    def faulty(self, seconds: float) -> None:
        if self._strikes and self.network.fault is None:
            self.network.fault = self._strikes.pop(0)
        self._show("faulty", from_pool(FAULTY), seconds)

    def name_a_build(self, name: str) -> None:
        """Until the agent has heard it. A new name just after a restart may have come in the outage, so it waits."""
        if self.named:
            self.good(max(0.0, self._started_at + NAME_WAIT_S + 0.5 - uptime()))
        for turn in count():
            if not turn % 8:
                self._tell(build=name)
                said_at = uptime()
            self.good(0.2)
            with Records(self.state) as records:
                if [build["name"] for build in records.builds(1)] == [name]:
                    return self.named.append((said_at, name))

    def finish(self) -> None:
        """Let the backlog drain, then stop the agent politely."""
        while self._strikes or self.network.fault:
            self.faulty(0.5)
            self.good(1.2)
        self.wait_for_the_broker()
        self.good(2)
        self.stopped_at = uptime()
        assert self._end_agent(signal.SIGTERM) == 0, self.logged[-5:]
        self.scada.sync()

    # The camera, and what the machine says of it.

    def no_frames(self) -> None:
        self._fail("no_frames", lambda number: None)

    def brief_outage(self) -> None:
        self._show("useless", lambda number: None, self.rng.uniform(1, 3))

    def frozen(self) -> None:
        self._fail("frozen", from_pool(GOOD[:1]))

    def shutter(self) -> None:
        self._show("useless", from_pool(GOOD[:1]), self.rng.uniform(1, 2.5))

    def held_pictures(self) -> None:
        self._fail("held_pictures", lambda number: FAULTY[number // 10 % len(FAULTY)])

    def mostly_nan(self) -> None:
        self._fail("mostly_nan", lambda number: NAN if number % 25 else GOOD[number // 25 % len(GOOD)])

    def recycled_buffers(self) -> None:
        self._fail("recycled_buffers", from_pool(GOOD[: self.rng.randint(4, 16)]))

    def capped_lens(self) -> None:
        self._fail("capped_lens", from_pool(DARK - 300))

    def all_zero(self) -> None:
        self._fail("all_zero", from_pool(0 * GOOD[:1]))

    def eight_bits(self) -> None:
        self._fail("eight_bits", from_pool(GOOD // 8))

    def tenth_of_the_rate(self) -> None:
        self._fail("tenth_of_the_rate", from_pool(GOOD), fps=FPS / 10)

    def half_or_twice_the_rate(self) -> None:
        self._show("good", from_pool(GOOD), 3, FPS * self.rng.choice([0.5, 2]))

    def long_idle(self) -> None:
        self._fail("long_idle", from_pool(DARK), "dark")

    def laser_said_off(self) -> None:
        self._tell(laser_on=False)
        self._fail("laser_said_off", from_pool(FAULTY), "faulty", each=lambda: self._tell(laser_on=False))
        self._tell(laser_on=True)
        self._tell(laser_on=None)

    def unknown_recipe(self) -> None:
        self._tell(recipe=f"cone {uptime():.0f}")  # A new one each time, or it would be learnt in the end.
        self._fail("unknown_recipe", from_pool(GOOD))
        self._tell(recipe=None)

    def alternating_recipes(self) -> None:
        turn_s = self.rng.choice([0.1, 0.5])
        for turn in range(round(4 / turn_s)):
            self._tell(recipe=("wall", "infill")[turn % 2])
            truth, frames = ("faulty", FAULTY) if 1 <= turn * turn_s < 3 else ("good", GOOD)
            self._show(truth, from_pool(frames), turn_s)
        self._tell(recipe=None)

    # The agent.

    def killed(self) -> None:
        self._restart(signal.SIGKILL)

    def killed_in_alarm(self) -> None:
        self.faulty(self.rng.uniform(0.3, 1.5))
        self._restart(signal.SIGKILL)

    def stopped(self) -> None:
        self._restart(signal.SIGTERM)

    def hung(self) -> None:
        with self._alive:
            self.agent.send_signal(signal.SIGSTOP)
            self._show("useless", from_pool(GOOD), self.rng.uniform(2.5, 5))
            self.agent.send_signal(signal.SIGCONT)

    def killed_and_counters_zeroed(self) -> None:
        def zero() -> None:
            with closing(sqlite3.connect(path := self.state / "events.db")) as db:
                (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'counters'").fetchone()
            with path.open("rb+") as file:
                file.seek(4096 * (page - 1))
                file.write(bytes(4096))

        self._restart(signal.SIGKILL, zero)

    # The broker. These and those below run beside the others, for about `seconds`.

    def broker_killed(self, seconds: float) -> None:
        self.broker.kill()
        wait_for(lambda: not self.scada.subscribed.is_set())
        time.sleep(seconds)
        self.broker.start()
        wait_for(self.scada.subscribed.is_set)

    def broker_frozen(self, seconds: float) -> None:
        self.broker.freeze()
        time.sleep(seconds)
        self.broker.thaw()

    def cut_half_sent(self, seconds: float) -> None:
        self._strike_next_alarm("half")

    def cut_before_acknowledgement(self, seconds: float) -> None:
        self._strike_next_alarm("unanswered")

    def network_silent(self, seconds: float) -> None:
        self._strike_next_alarm("silent")

    # The disk.

    def disk_full(self, seconds: float) -> None:
        with suppress(sqlite3.Error), closing(sqlite3.connect(self.state / "events.db", timeout=0.04)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # Or the log's old blocks would do for a while.
        until = uptime() + seconds
        with (self.disk / "filler").open("wb", buffering=0) as file:
            while uptime() < until:  # It takes whatever is freed, as a runaway log would.
                with suppress(OSError):
                    while file.write(bytes(65536)):
                        pass
                time.sleep(0.1)
        (self.disk / "filler").unlink()

    def store_locked(self, seconds: float) -> None:
        with self._alive, closing(sqlite3.connect(self.state / "events.db", timeout=10)) as db:
            db.execute("BEGIN IMMEDIATE")
            time.sleep(seconds)

    def store_deleted(self, seconds: float) -> None:
        self._delete((self.state / "events.db").unlink)

    def state_folder_deleted(self, seconds: float) -> None:
        self._delete(lambda: shutil.rmtree(self.state, ignore_errors=True))

    # The wall clock.

    def clock_stepped_back(self, seconds: float) -> None:
        self._step_clock(-self.rng.choice([2, 60, 3600]))

    def clock_stepped_forward(self, seconds: float) -> None:
        self._step_clock(self.rng.choice([2, 60, 7200]))

    def _show(self, truth: Truth, picture: Picture, seconds: float, fps: float = FPS) -> None:
        self.camera.show(truth, picture, fps)
        time.sleep(seconds)
        assert self.agent.poll() is None, self.logged[-20:]

    def _fail(
        self, name: str, picture: Picture, truth: Truth = "useless", fps: float = FPS, each: Callable[[], None] = dict
    ) -> None:
        """Show a failure until the agent speaks of it, and then for up to two seconds more."""
        began, told, more_s = uptime(), None, self.rng.uniform(0, 2)
        # With pictures that are held, an alarm may come first; the failure then goes on until the agent is blind too.
        least_s = 4.5 if name == "held_pictures" else 0.0
        while uptime() - began < (FAILURE_S if told is None else max(least_s, told + more_s)):
            each()
            self._show(truth, picture, 0.2, fps)
            words = [at for at, event in self.printed[-20:] if event["event"] == "raised"]
            words += [at for at, line in self.logged[-20:] if "Notice:" in line]
            told = min((at - began for at in words if at > began), default=None)
        self.told_after_s.setdefault(name, []).append(told)

    def _tell(self, **context: Any) -> None:
        self.scada.publish(CONTEXT, context)

    def wait_for_the_broker(self) -> None:
        """Until the agent is connected and has nothing left to send, so that it hears the machine."""
        wait_for(lambda: self.printed[-1][1] in map(json.loads, self.scada.payloads(ALARM)[-3:]), 120)

    def _strike_next_alarm(self, fault: str) -> None:
        self._strikes.append(fault)

    def _delete(self, delete: Callable[[], None]) -> None:
        """What is deleted exists only in the agent, so this is the one fault that is not combined with its death."""
        with self._alive:
            delete()
            wait_for((self.state / "events.db").exists)
            time.sleep(0.3)

    def _step_clock(self, step_s: int) -> None:
        with self._step.open("rb+", buffering=0) as file:
            (before,) = struct.unpack("q", file.read(8))
            os.pwrite(file.fileno(), struct.pack("q", before + step_s), 0)

    def _restart(self, how: signal.Signals, meanwhile: Callable[[], None] = dict) -> None:
        with self._alive:
            status = self._end_agent(how)
            assert how == signal.SIGKILL or status == 0, self.logged[-5:]
            self.camera.show("good", from_pool(GOOD))
            meanwhile()
            time.sleep(self.rng.uniform(0, 1))
            self._start_agent()

    def _start_agent(self) -> None:
        def listen(stream: IO[str], lines: list[Any], read: Callable[[str], Any]) -> None:
            with stream:
                lines.extend((uptime(), read(line)) for line in stream if line.endswith("\n"))

        command = [BIN / "blast-agent", "run", "--config", self.folder / "agent.yaml"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.agent = subprocess.Popen(command, text=True, env=self._environment, **pipes)
        self._listeners = [
            threading.Thread(target=listen, args=(self.agent.stdout, self.printed, json.loads), daemon=True),
            threading.Thread(target=listen, args=(self.agent.stderr, self.logged, str), daemon=True),
        ]
        for listener in self._listeners:
            listener.start()
        time.sleep(0.3)  # The last agent's capture process, too, is gone by now, and the pipe is full.
        shown = len(self.camera.log)
        wait_for(lambda: len(self.camera.log) > shown + 5 or self.agent.poll() is not None, 120)
        self._started_at = uptime()

    def _end_agent(self, how: signal.Signals) -> int:
        self.agent.send_signal(how)
        status = self.agent.wait(60)
        self._listeners[0].join()
        return status
