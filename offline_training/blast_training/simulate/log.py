"""The machine's log of a simulated build."""

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from blast_agent.context.timeline import Timeline, Track
from blast_training.simulate.cell import Log
from blast_training.simulate.course import Course


def write_log(course: Course, log: Log, commanded: np.ndarray) -> dict[str, np.ndarray]:
    """The log, by column. It holds what was commanded, so it shows a fault only by a closed loop's answer."""
    length_s, rng = course.ticks / course.rate, course.chance("log")
    stamps = np.arange(np.ceil(length_s * log.rows_per_s) + 1) / log.rows_per_s
    kept, start_s = np.ones(len(stamps), bool), 0.0
    while log.holes_per_minute and (start_s := start_s + rng.exponential(60 / log.holes_per_minute)) < length_s:
        kept[slice(*np.searchsorted(stamps, [start_s, start_s + rng.uniform(*log.hole_s)]))] = False
    kept[-1] = True
    ticks = ((stamps[kept] - log.late_s) * course.rate).clip(0, course.ticks - 1)
    path = course.path._replace(power=commanded).at(ticks)
    columns = {"laser_on": path.power > 0, "layer": path.layer, "x": path.place.real, "y": path.place.imag}
    columns |= {"z": path.layer * course.cell.process.layer_mm, "power": path.power, "speed": path.speed}
    return {"time_s": stamps[kept].round(6)} | {key: column.astype(float).round(3) for key, column in columns.items()}


def contexts(log: dict[str, np.ndarray], frames: range, fps: float) -> Iterator[dict[str, Any]]:
    """Each frame's context, as the agent would read it from the saved log."""
    timeline, times = Timeline(), array("d", log["time_s"].tobytes())
    columns = log | {"laser_on": log["laser_on"] > 0, "layer": log["layer"].astype(int)}
    timeline.load({key: Track(times, each.tolist()) for key, each in columns.items() if key != "time_s"}, times)
    return (timeline.at(frame / fps) for frame in frames)
