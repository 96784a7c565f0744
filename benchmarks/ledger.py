"""Does every reader of the record agree with what really happened?

Each sequence is a seeded story of a machine: parts with and without names, layers, faults, pauses, a camera that fails,
acknowledgements and verdicts, and an agent that is stopped, killed or hung, on a disk that fills and a clock that is
set. It is played to the real `watch/` and `store/` on fake clocks, with a monitor that is told what it sees. The story
keeps its own log, a line for each frame's time, and `history`, the report, the page and the outbox are held against it.

    python -m benchmarks.ledger --sequences 10000 --seed 0
"""

import argparse
import random
import shutil
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import pytest

from blast_agent.store import ballast, database
from blast_agent.store.verdicts import VERDICTS, add_verdict
from blast_agent.store.writer import Store
from blast_agent.web.server import builds as page_builds
from blast_agent.web.server import incidents as page_incidents
from blast_agent.web.server.asked import Query
from tests.support.cell import BLIND_AFTER_S, Cell
from tests.support.clocks import Clocks
from tests.support.events import drain

TICK_S = 0.125
PAUSE_S, RECOVERY_S = 9.0, 0.5
TIMES = ("watching_s", "alarm_s", "idle_s", "blind_s")


@dataclass
class Part:
    """What is true of one build."""

    name: str | None
    wall: float
    status: str = "interrupted"
    start_known: bool = True
    lines: list[tuple[int | None, str, float]] = field(default_factory=list)
    """The layer, the state and the length of each moment."""
    alarms: list[dict] = field(default_factory=list)
    outages: list[float] = field(default_factory=list)
    """The length of each that was long enough for a blind incident."""
    verdict: str | None = None

    def seconds(self, state, layers=None):
        return sum(s for layer, each, s in self.lines if each == state and (layers is None or layer in layers))


class Disk:
    """While `full`, a write fails unless the ballast has lately paid for it."""

    def __init__(self, patch):
        self.full, self._room = False, 0
        write, release, usage = database.write, ballast.Ballast.release, shutil.disk_usage

        def refusing(*arguments):
            if self.full and self._room <= 0:
                raise sqlite3.OperationalError("database or disk is full")
            self._room -= self.full
            write(*arguments)

        def paying(own, urgent):
            self._room += 50 * (released := release(own, urgent))
            return released

        patch.setattr(database, "write", refusing)
        patch.setattr(ballast.Ballast, "release", paying)
        patch.setattr(ballast, "SIZE", 100_000)
        patch.setattr(ballast, "PIECE", 1000)
        patch.setattr(shutil, "disk_usage", lambda path: usage(path)._replace(**{"free": 0} if self.full else {}))


class Story:
    def __init__(self, folder, patch, seed):
        self.rng, self.clocks, self.disk = random.Random(seed), Clocks(patch), Disk(patch)
        self.cell = Cell(folder, self.clocks, pause_s=PAUSE_S, save_s=1.0)
        self.parts, self.part, self.alarm, self.held, self.layer = [], None, None, [], 1
        self.paused = False
        self.struck = Counter()

    def play(self):
        rng = self.rng
        self.show("dark", 1.25, build=None)
        follows = None
        for number in range(count := rng.randint(1, 3), 0, -1):
            name = rng.choice(["B", "B", "C"] if follows else ["B", "B", "C", None])
            self.begin("D" if follows and name == self.part.name else name, follows)
            for _ in range(rng.randint(1, 5 - count // 2)):
                self.strike(rng.choice(self.STEPS))
                self.show(rng.choice(["good", "good", "faulty"]), 0.5)
            ends = ["null", "early null", "switch", "outage"] if self.part.name else ["pause"]
            if number == 1:
                ends = [each for each in ends if each not in ("switch", "outage")] + ["cut off"]
            follows = self.end(rng.choice(ends))
        self.disk.full = False
        if self.cell.store:
            self.cell.stop()

    def strike(self, step):
        self.struck[step.__name__] += 1
        step(self)

    def show(self, shown, seconds, counts_as=None, **said):
        """Play some frames, and log what they were."""
        for _ in range(round(seconds / TICK_S)):
            self.paused |= shown in ("dark", "untrained")
            if shown == "faulty" and not self.alarm:
                self.alarm = {"layer": self.layer, "seconds": 0.0, "because": None, "by": None, "verdict": None}
                self.part.alarms.append(self.alarm)
                self.held.append(self.alarm)
                self.paused = False
            elif shown == "good":
                self.close_alarm("the picture is back to good")
            sighted = "alarm_s" if self.alarm else "idle_s" if shown == "dark" else "watching_s"
            self.log(counts_as or sighted, TICK_S)
            self.cell.show(shown, TICK_S, layer=self.layer, **said)
            if self.paused and not self.held:
                self.close_alarm("acknowledged")

    def log(self, state, seconds):
        if self.part:
            self.part.lines.append((self.layer, state, seconds))
        if self.alarm:
            self.alarm["seconds"] += seconds

    def close_alarm(self, because):
        if self.alarm:
            self.alarm["because"], self.alarm = because, None

    def begin(self, name, follows):
        self.layer, down_s = 1, 0.0
        if follows == "outage":
            down_s = self.go_down(self.rng.choice([self.cell.stop, self.cell.kill]))
            self.cell.machine["build"], self.cell.deaf = name, self.rng.random() < 0.5
        elif follows == "switch":
            self.close_alarm("the build ended")
            self.part.status = "ended"
        self.parts.append(part := Part(name, self.clocks.wall - down_s, start_known=not down_s))
        self.part = part
        if down_s:
            self.log("blind_s", down_s)
            self.cell.start()
        if self.cell.deaf or (not follows and self.rng.random() < 0.3):
            self.struck["a name comes late"] += 1
            self.show("good", 1)
        self.cell.deaf = False
        self.show(self.rng.choice(["good", "faulty"]), 1.25, build=name)

    def end(self, how):
        self.struck[f"a build ends by {how}"] += 1
        if how in ("switch", "outage"):
            return how
        if how == "cut off":
            self.disk.full = False
            self.go_down(self.rng.choice([self.cell.stop, self.cell.kill]))
            return None
        self.show("good", 0.25)
        if how == "early null":
            self.show("good", 0.375, build=None)
        self.part.status, self.part = "ended", None
        self.show("dark", PAUSE_S + 0.5 if how == "pause" else 1, build=None)
        return None

    def go_down(self, how):
        """Returns the seconds that nobody has a record of."""
        lost_s = 0.0
        if how == self.cell.kill:
            lost_s = self.cell.store.clock.now() - self.cell.saved_until
            for _ in range(round(lost_s / TICK_S)):
                self.part.lines.pop()
            if self.alarm:
                self.alarm["seconds"] -= lost_s
        self.close_alarm("the agent restarted while this was open" if how == self.cell.kill else "the agent stopped")
        how(down_s := self.rng.choice([0.5, 3.0, 5.0]))
        if self.rng.random() < 0.3:
            self.step_the_clock()
        return lost_s + down_s

    # What can happen in a build.

    def next_layer(self):
        self.layer += 1

    def fault(self):
        self.show("faulty", self.rng.choice([0.25, 1.5]))

    def pause(self):
        self.show("dark", self.rng.choice([0.25, 2]))

    def untrained_power(self):
        self.show("untrained", 0.75, "blind_s")

    def camera_lost(self):
        self.lose_sight(None)

    def camera_frozen(self):
        self.lose_sight("frozen")

    def lose_sight(self, shown):
        self.show("good", 0.25)
        self.show(shown, seconds := self.rng.choice([1.0, 2.0, BLIND_AFTER_S + 1]), "blind_s")
        if seconds > BLIND_AFTER_S:
            recovery_s = RECOVERY_S * (shown is None)
            self.show("good", recovery_s, "blind_s")
            self.part.outages.append(seconds + recovery_s)
        self.show("good", 0.25)

    def acknowledgement(self):
        self.cell.acknowledge(by := self.rng.choice(["Ada", "Grace"]))
        for alarm in self.held:
            alarm["by"] = by
        self.held = []
        self.show("dark", 0.25)

    def stop(self):
        self.restart(self.cell.stop)

    def kill(self):
        self.restart(self.cell.kill)

    def restart(self, how):
        self.log("blind_s", self.go_down(how))
        self.cell.deaf = self.rng.random() < 0.3
        self.cell.start()
        self.show("good", 1.25)
        self.cell.deaf = False

    def hang(self):
        self.clocks.wait(2.5)
        self.log("blind_s", 2.5)
        self.show("faulty" if self.alarm else "good", TICK_S, "blind_s")
        self.show("faulty" if self.alarm else "good", 1.25)

    def disk_fills_or_clears(self):
        self.disk.full = not self.disk.full
        self.cell.store.upkeep(5000)

    def step_the_clock(self):
        self.clocks.wall += self.rng.choice([-3600, 3600, 2])

    def verdict(self):
        """It is given with the agent away, so that `review` is the writer."""
        self.disk.full = False
        self.log("blind_s", self.go_down(self.cell.stop))
        verdict = self.rng.choice(VERDICTS)
        raised = [event for event in self.cell.printed if (event["event"], event["kind"]) == ("raised", "process")]
        if self.part.alarms and self.rng.random() < 0.5:
            self.part.alarms[-1]["verdict"] = verdict
            add_verdict(self.cell.folder, verdict, incident=raised[-1]["id"])
        else:
            self.part.verdict = verdict
            add_verdict(self.cell.folder, verdict, build=list(self.cell.builds())[-1], exact=True)
        self.cell.start()
        self.show("good", 1.25)

    STEPS = (
        *(next_layer, next_layer, fault, pause, untrained_power, camera_lost, camera_frozen, acknowledgement),
        *(stop, kill, hang, disk_fills_or_clears, step_the_clock, verdict),
    )

    def check(self):
        """Raises `AssertionError` where a reader and the log differ."""
        cell, named = self.cell, Counter()
        tables = cell.history()
        listed = [row for row in tables["builds"] if row["build"]]
        assert len(listed) == len(self.parts), listed
        for part, row in zip(self.parts, listed, strict=True):
            named[part.name] += 1
            assert part.name is None or row["build"] == part.name + f"~{named[part.name]}" * (named[part.name] > 1)
            self.check_build(part, row, tables)
        raised = [event for event in cell.printed if event["event"] == "raised"]
        assert [row["id"] for row in tables["incidents"]] == [event["id"] for event in raised]
        store = Store(cell.folder)
        try:
            assert drain(store) == cell.printed
            assert (store.alarm_count, bool(store.counter("hold"))) == (len(raised), bool(self.held))
        finally:
            store.close()

    def check_build(self, part, row, tables):
        folder, id_, near = self.cell.folder, row["build"], lambda value: pytest.approx(value, abs=0.003)
        report, page = self.cell.report(id_), page_builds.record(self.cell.folder, Query({"id": id_}))
        true = {state: part.seconds(state) for state in TIMES}
        length_s, facts = sum(true.values()), (part.status, part.start_known, len(part.alarms))
        for build in (report["build"], page["build"]):
            assert {state: build[state] for state in TIMES} == near(true)
            assert (build["status"], build["start_known"], build["alarms"], build["verdict"]) == (*facts, part.verdict)
            assert (build["duration_s"], build["end_s"]) == near((length_s, length_s))
        assert (row["status"], row["start_known"], row["alarms"]) == facts
        told = {"watching_s": row["watched_s"] - row["idle_s"] - row["alarm_s"], "blind_s": row["not_watched_s"]}
        assert told | {key: row[key] for key in ("alarm_s", "idle_s")} == near(true)
        start, end = (datetime.fromisoformat(row[key]).timestamp() for key in ("start", "end"))
        assert (start - part.wall, end - start) == near((0, length_s))
        for layers in (report["layers"], page["layers"]):
            for state in TIMES[:3]:
                by_layer = {layer: part.seconds(state, [layer]) for layer, *_ in part.lines}
                assert {each["layer"]: each[state] for each in layers if each[state]} == near(
                    {k: v for k, v in by_layer.items() if v}
                )
        gaps = [(gap["duration_s"], gap["cause"]) for gap in report["gaps"]]
        assert sum(seconds for seconds, _ in gaps) == near(true["blind_s"])
        assert gaps == [(gap["duration_s"], gap["cause"]) for gap in tables["gaps"] if gap["build"] == id_]
        assert gaps == [(gap["duration_s"], gap["cause"]) for gap in page["gaps"]]
        assert [each["duration_s"] for each in report["incidents"] if each["kind"] == "blind"] == near(part.outages)
        assert Counter(part.outages) <= Counter(seconds for seconds, _ in gaps)

        keys = ("layer", "duration_s", "cleared_because", "acknowledged_by", "verdict")
        alarms = [each for each in report["incidents"] if each["kind"] == "process"]
        searched = {each["id"]: each for each in page_incidents.search(folder, Query({"build": id_}))["rows"]}
        assert searched.keys() == {each["id"] for each in report["incidents"]}
        for alarm, reported in zip(part.alarms, alarms, strict=True):
            if alarm["because"] == "the agent restarted while this was open" and reported["cleared"] is None:
                alarm |= {"seconds": None, "because": None}  # No agent has started since.
            (in_history,) = (each for each in tables["incidents"] if each["id"] == reported["id"])
            sent = next(event for event in self.cell.printed if event["id"] == reported["id"])
            assert (in_history["build"], in_history["raised"]) == (id_, sent["time"])
            for found in (
                reported,
                in_history,
                searched[reported["id"]],
                page_incidents.one(folder, reported["id"], 0),
            ):
                assert tuple(found[key] for key in keys) == tuple(alarm.values()), (found, alarm)


def play(folder: Path, seed: int) -> Counter[str]:
    """Play and check one sequence. Returns how often each thing happened in it."""
    with pytest.MonkeyPatch.context() as patch:
        story = Story(folder, patch, seed)
        try:
            story.play()
            story.check()
        finally:
            if story.cell.store:
                story.cell.kill()
    return story.struck + Counter(builds=len(story.parts), alarms=sum(len(part.alarms) for part in story.parts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sequences", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first sequence")
    options = parser.parse_args()
    struck, failed = Counter[str](), []
    for seed in range(options.seed, options.seed + options.sequences):
        with tempfile.TemporaryDirectory() as folder:
            try:
                struck += play(Path(folder), seed)
            except AssertionError:
                failed.append(seed)
    print(*(f"{count:7,} {name}" for name, count in sorted(struck.items())), sep="\n")
    print(f"{options.sequences:,} sequences in {time.process_time():.0f} s of CPU. Failed: {failed or 'none'}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
