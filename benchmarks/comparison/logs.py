"""A log that is worse than the references' was. The same frames are watched with each, and with none."""

import math
from contextlib import ExitStack
from dataclasses import replace

from blast_agent import Monitor
from blast_agent.learning.recordings import Recording
from blast_training.simulate.cell import Log
from blast_training.simulate.control import run_process
from blast_training.simulate.course import Course
from blast_training.simulate.faults import Fault
from blast_training.simulate.log import contexts, write_log
from blast_training.simulate.worlds import draw_world
from comparison.bench import Bench, calibrated
from comparison.markdown import table
from comparison.scoring import frames_in
from comparison.worlds import FOLLOWED_S, REFERENCE_S, REFERENCES, fault_size, lasting_s

TRAINED, WORLDS, GOOD_S, IN_TIME_S = Log(25, 0.06), 10, 120, 1.5
LOGS = {
    "as in training": TRAINED,
    "none": None,
    "holes of 2 to 10 s": replace(TRAINED, holes_per_minute=3, hole_s=(2, 10)),
    "0.5 s late": replace(TRAINED, late_s=0.56),
    "0.5 s early": replace(TRAINED, late_s=-0.44),
    "4 rows/s": replace(TRAINED, rows_per_s=4),
    "1 row/s": replace(TRAINED, rows_per_s=1),
}


def _begun(rows: dict, log: Log) -> dict:
    """Without the rows from before the build, which would repeat its first moment for as long as the log is late."""
    return {key: column[rows["time_s"] >= log.late_s - TRAINED.late_s] for key, column in rows.items()}


def told(recording: Recording, course: Course, log: Log | None, commanded) -> Recording:
    """The recording with another log."""

    def play():
        said = log and contexts(_begun(write_log(course, log, commanded), log), range(course.frames), recording.fps)
        for shot in recording.play():
            context = next(said) if said else None
            yield shot._replace(context=context, laser_on=context.get("laser_on") if context else None)

    return replace(recording, play=play)


def _world(bench: Bench, seed: int) -> dict[str, tuple[int, float]]:
    """For each log: the false alarms of a good build, and the delay for a fault of stand-off at its end."""
    cell = draw_world(seed).but(log=TRAINED)
    fault = Fault("stand-off", 2 * fault_size(cell), lasting_s(cell, "hexagon", 10, GOOD_S))
    seconds = lasting_s(cell, "hexagon", 10, GOOD_S + FOLLOWED_S)
    course = Course(cell, "hexagon", seconds, 10, [fault])
    commanded, found = run_process(course).commanded, {}
    with ExitStack() as held:
        references = [
            held.enter_context(bench.cache.build(cell, lasting_s(cell, shape, n, REFERENCE_S), n, shape))[0]
            for n, shape in enumerate(REFERENCES)
        ]
        bundle = calibrated(references)
        recording, truth = held.enter_context(bench.cache.build(cell, seconds, 10, "hexagon", fault))
        lit, start = ~frames_in(truth.laser_off, truth), truth.faults[0].change_frame
        for name, log in LOGS.items():
            readings = Monitor(bundle).update_many(told(recording, course, log, commanded).play())
            frames = [each["frame"] for reading in readings for each in reading.events if each["event"] == "raised"]
            delays = [lit[start:each].sum() / truth.fps for each in frames if each >= start]
            found[name] = len(frames) - len(delays), min(delays, default=math.inf)
    return found


def worse_logs(bench: Bench) -> None:
    worlds = [_world(bench, bench.seed + 1000 + n) for n in range(min(WORLDS, bench.scale.worlds))]
    false = {name: sum(each[name][0] for each in worlds) for name in LOGS}
    caught = {name: [sum(each[name][1] <= s for each in worlds) for s in (IN_TIME_S, FOLLOWED_S)] for name in LOGS}
    rows = ([name, false[name], *caught[name]] for name in LOGS)
    note = (
        f"{len(worlds)} worlds, each with {GOOD_S} good seconds and then a fault of stand-off of twice the usual size."
    )
    header = ("Log", "False alarms", f"Caught within {IN_TIME_S} s", f"Within {FOLLOWED_S} s")
    bench.page.section("Logs that are worse than in training", note, table(header, rows))
    worst = max(false[name] for name in list(LOGS)[2:])
    found = f"at most {worst}, against {false['none']}"
    bench.page.target(
        "No worse log has more false alarms than none", found, worst <= false["none"], len(worlds) >= WORLDS
    )
