"""Does every alarm arrive, in order, and are the history and the reports true, while everything around the agent fails?

Several cells run side by side, each the real `blast-agent run` with a simulated camera, a small disk of its own, a
wall clock that can be stepped, and a relay to a real Mosquitto. In each round a cell's process has a fault and then its
camera or its agent fails, while faults of broker, disk and clock strike at random moments. Every few rounds the machine
names another build. Run from the project's root:

    python -m benchmarks.fault_injection --faults 1000 --seed 0

It needs Mosquitto, gcc and user namespaces. The seed fixes which faults strike, and their lengths.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.faults.audit import Times, audit, recorded, shown, untrue_reports
from benchmarks.faults.camera import fitted_bundle, stored_bundle
from benchmarks.faults.cell import ALARM, FAILURE_S, NOTICE, Cell
from blast_agent.store import database
from blast_agent.store.clock import uptime
from blast_agent.views.records import Records
from blast_agent.watch.spans import NOT_RUNNING
from tests.support.schema import validate

Fault = Callable[..., None]
BY_THE_MACHINE = (Cell.laser_said_off, Cell.unknown_recipe, Cell.alternating_recipes)
"""These come as context, so the broker must work."""
CAMERA = (
    *(Cell.no_frames, Cell.brief_outage, Cell.frozen, Cell.shutter, Cell.held_pictures, Cell.mostly_nan),
    *(Cell.recycled_buffers, Cell.capped_lens, Cell.all_zero, Cell.eight_bits, Cell.tenth_of_the_rate),
    *(Cell.half_or_twice_the_rate, Cell.long_idle, *BY_THE_MACHINE),
)
AGENT = (Cell.killed, Cell.killed_in_alarm, Cell.stopped, Cell.hung, Cell.killed_and_counters_zeroed)
BROKER = (
    Cell.broker_killed,
    Cell.broker_frozen,
    Cell.cut_half_sent,
    Cell.cut_before_acknowledgement,
    Cell.network_silent,
)
DISK = (Cell.disk_full, Cell.disk_full, Cell.store_locked, Cell.store_deleted, Cell.state_folder_deleted)
CLOCK = (Cell.clock_stepped_back, Cell.clock_stepped_forward)
NO_TRUE_ALARM_TIME = (Cell.laser_said_off, Cell.alternating_recipes, Cell.held_pictures)
"""In these, the rules and not the log decide how much of a fault is alarm time."""
TOLERANCE_S = 1.0
ROUNDS_A_BUILD = 3


class Round(NamedTuple):
    main: Fault
    beside: list[tuple[Fault, float, float]]
    """Each with its delay and its length, in seconds."""

    def __str__(self) -> str:
        return " + ".join(fault.__name__ for fault in (self.main, *(each[0] for each in self.beside)))


def plan(faults: int, rng: random.Random) -> list[Round]:
    """Rounds with `faults` faults in all. Kinds are drawn as from a deck, so that none is left out."""

    def deck(kinds: Sequence[Fault]) -> Iterator[Fault]:
        while True:
            yield from rng.sample(kinds, len(kinds))

    mains, broker, disk, clock = (deck(kinds) for kinds in (CAMERA + AGENT + AGENT[:2], BROKER, DISK, CLOCK))
    rounds: list[Round] = []
    while faults > 0:
        main = next(mains)
        # Without its counters the store cannot tell a step of the clock from downtime.
        decks = [broker] * (main not in BY_THE_MACHINE) + [disk, clock] * (main is not Cell.killed_and_counters_zeroed)
        beside = [(next(each), rng.uniform(0, 3), rng.uniform(1, 5)) for each in decks if rng.random() < 0.8]
        rounds.append(Round(main, beside[: faults - 1]))
        faults -= 1 + len(beside)
    return rounds


def play(cell: Cell, rounds: list[Round]) -> list[tuple[float, float]]:
    """Returns the times between which each round lay."""

    def strike(fault: Fault, delay_s: float, seconds: float) -> None:
        time.sleep(delay_s)
        fault(cell, seconds)

    cell.name_a_build("B")
    cell.good(3)
    marks = []
    with ThreadPoolExecutor(3) as others:
        for number, (main, beside) in enumerate(rounds):
            if number and not number % ROUNDS_A_BUILD:
                cell.name_a_build("BC"[number // ROUNDS_A_BUILD % 2])
            began = uptime()
            struck = [others.submit(strike, *each) for each in beside]
            cell.faulty(0.5)
            cell.good(1.2)
            if main in BY_THE_MACHINE:
                cell.wait_for_the_broker()
            main(cell)
            cell.good(1.5)
            for each in struck:
                each.result()
            cell.good(0.3)
            marks.append((began, uptime()))
    cell.finish()
    return marks


def builds_shown(cell: Cell) -> list[tuple[str, Times, list[str]]]:
    """For each build that the machine named: its id, its times by the camera's log, and its alarms' ids."""
    found, seen = [], Counter[str]()
    for (start, name), (end, _) in pairwise([*cell.named, (cell.stopped_at, "")]):
        seen[name] += 1
        raised = [e for at, e in cell.printed if start <= at < end and (e["event"], e["kind"]) == ("raised", "process")]
        id_ = f"{name}~{seen[name]}" if seen[name] > 1 else name
        found.append((id_, shown(cell.camera.log, start, end), [event["id"] for event in raised]))
    return found


def judge(
    cell: Cell, rounds: list[Round], marks: list[tuple[float, float]]
) -> tuple[Counter[str], list[float], list[str]]:
    """Counts; each round's largest error in the history; and a line on each round that went wrong."""
    with Records(cell.state) as records:
        spans, incidents, notices = list(records.spans()), records.search(), records.notices()
        counts = Counter(incomplete=sum(not build["complete"] for build in records.builds(None)))
    while spans[-1]["cause"] == NOT_RUNNING:  # The time since the stop.
        spans.pop()
    with closing(database.connect(cell.state / database.FILE_NAME, "mode=ro")) as db:
        stored = [database.read_event(body) for (body,) in db.execute("SELECT body FROM events ORDER BY seq")]
    heard = cell.scada.json(ALARM)
    for event in heard:
        validate("alarm", event)
    counts.update(audit([event for _, event in cell.printed], stored, heard))
    counts.update(incidents=len(incidents), events=len(stored), repeats=len(heard) - len(list(groupby(heard))))
    told = {notice["id"] for notice in cell.scada.json(NOTICE)}
    counts["notices"], counts["lost_notices"] = len(notices), sum(notice["id"] not in told for notice in notices)
    counts["wrong_durations"] = sum(not 0 <= (incident["duration_s"] or 0) < 30 for incident in incidents)
    # These two show that the faults of clock and disk did strike.
    counts["clock_steps_seen"] = sum(abs(b["start"] - a["end"]) > 1 for a, b in pairwise(spans))
    counts["refused_writes"] = sum("events are held" in line or "is full" in line for _, line in cell.logged)
    counts["tracebacks"] = sum("Traceback" in line for _, line in cell.logged)

    alarms = [at for at, event in cell.printed if (event["event"], event["kind"]) == ("raised", "process")]
    errors, remarks = [], untrue_reports(cell.state, builds_shown(cell), ROUNDS_A_BUILD * TOLERANCE_S)
    counts.update(builds=len(cell.named), untrue_reports=len(remarks))
    for round_, (start, end) in zip(rounds, marks, strict=True):
        true, kept = shown(cell.camera.log, start, end), recorded(spans, cell.stopped_at, start, end)
        compared = 1 if round_.main in NO_TRUE_ALARM_TIME else 3
        errors.append(max(abs(a - b) for a, b in zip(true[:compared], kept[:compared], strict=True)))
        raised = [at - start for at in alarms[bisect_left(alarms, start) : bisect_left(alarms, end)]]
        later = sum(at > 1.7 for at in raised)  # A round's own fault comes first.
        wrong = Counter(untrue_history=errors[-1] > TOLERANCE_S, missed_faults=len(raised) == later)
        wrong["false_alarms"] = max(0, later - (round_.main in (*NO_TRUE_ALARM_TIME, Cell.killed_in_alarm)))
        wrong["missed_faults"] += round_.main in BY_THE_MACHINE[::2] and not later
        counts.update(wrong)
        if +wrong:
            remarks.append(
                f"{cell.folder.name}, {round_}: {dict(+wrong)}; shown {true}, recorded {kept}, alarms at {raised}"
            )
    return counts, errors, remarks


FAILURES = (
    *("lost", "reordered", "not_stored", "left_open", "lost_notices", "wrong_durations", "incomplete", "tracebacks"),
    *("untrue_history", "untrue_reports", "missed_faults", "false_alarms", "silent_failures"),
)


def inject(folder: Path, faults: int, cells: int, seed: int, *, fitted: bool) -> dict[str, Any]:
    library = folder / "clock.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("faults") / "clock.c"], check=True
    )
    bundles = [stored_bundle(folder / "stored.npz"), *([fitted_bundle(folder / "fitted.npz")] if fitted else [])]
    rounds, began = plan(faults, random.Random(seed)), uptime()

    def run(number: int) -> tuple[Cell, Counter[str], list[float], list[str]]:
        with ExitStack() as cleanup:
            cell = Cell(folder / f"cell-{number}", bundles[number % len(bundles)], library, f"{seed}/{number}", cleanup)
            return cell, *judge(cell, rounds[number::cells], play(cell, rounds[number::cells]))

    counts, errors, remarks, told = Counter[str](), [], [], dict[str, list[float | None]]()
    with ThreadPoolExecutor(cells) as pool:
        for cell, its_counts, its_errors, its_remarks in pool.map(run, range(cells)):
            counts.update(its_counts)
            errors, remarks = errors + its_errors, remarks + its_remarks
            for name, times in cell.told_after_s.items():
                told.setdefault(name, []).extend(times)
    counts["silent_failures"] = sum(s is None or s > FAILURE_S for times in told.values() for s in times)
    return {
        "seed": seed,
        "seconds": round(uptime() - began),
        "cpu_seconds": round(sum(os.times()[:4])),
        "faults": dict(sorted(Counter(name for round_ in rounds for name in str(round_).split(" + ")).items())),
        "rounds": len(rounds),
        **{name: count for name, count in counts.items() if name not in FAILURES},
        "slowest_word_s": {
            name: None if None in times else round(max(times), 1) for name, times in sorted(told.items())
        },
        "history_error_s": {"mean": round(sum(errors) / len(errors), 2), "largest": round(max(errors), 2)},
        "failures": {name: counts[name] for name in FAILURES},
        "remarks": remarks,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--cells", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-fit", action="store_true", help="give every cell the stored bundle, and train none")
    options = parser.parse_args()
    if not os.environ.get("IN_NAMESPACE"):  # There each cell can mount its disk.
        command = ["unshare", "--map-root-user", "--mount", sys.executable, "-m", __spec__.name, *sys.argv[1:]]
        os.execvpe(command[0], command, os.environ | {"IN_NAMESPACE": "1", "LOGNAME": "root"})
    with tempfile.TemporaryDirectory() as folder:
        result = inject(Path(folder), options.faults, options.cells, options.seed, fitted=not options.no_fit)
    print(json.dumps(result, indent=2))
    sys.exit(any(result["failures"].values()))


if __name__ == "__main__":
    main()
