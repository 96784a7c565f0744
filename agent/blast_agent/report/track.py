"""A build's samples as a path through the part, and where its incidents and indications lie on it."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from blast_agent.context.fields import AXES
from blast_agent.store.database import Row
from blast_agent.views.records import SIGNAL_PREFIX
from blast_agent.watch.spans import TIMES


class Shown(IntEnum):
    """What a sample is drawn as. Where several fall on one spot, the highest shows."""

    IDLE = 1
    WATCHED = 2
    ONSET = 3
    """Between the beginning of a change and its alarm."""
    BLIND = 4
    ALARM = 5


class Track:
    """A build's samples as columns, read by name: `track["x"]`.

    Beside the stored columns there are `time`, in seconds from the build's start; `duration`, in seconds; `row`, the
    layer, or the nearest known one; and `in_layer`, the seconds that had been spent in that layer.
    """

    def __init__(self, samples: Mapping[str, np.ndarray], report: Row) -> None:
        columns = dict(samples)
        columns["time"] = samples["time"] - report["origin"]
        columns["duration"] = duration = np.sum([samples[name] for name in TIMES], axis=0, dtype=float)
        known = np.flatnonzero(np.isfinite(samples["layer"]))
        self.layered = bool(known.size)
        columns["row"] = np.zeros(len(duration))
        if self.layered:
            columns["row"] = samples["layer"][
                known[np.maximum(np.searchsorted(known, range(len(duration)), "right") - 1, 0)]
            ]
        order = np.argsort(columns["row"], kind="stable")
        rows, before = columns["row"][order], np.cumsum(duration[order]) - duration[order]
        columns["in_layer"] = np.empty(len(duration))
        columns["in_layer"][order] = before - before[np.searchsorted(rows, rows)]
        self._columns = columns
        self.signals = {key.removeprefix(SIGNAL_PREFIX): key for key in samples if key.startswith(SIGNAL_PREFIX)}
        """The column of each further signal."""

        pool, blind = samples["measured"] > 0, samples["blind_s"] > duration / 2
        alarm, watched = samples["alarm_s"] > 0, samples["watching_s"] > 0
        onset = np.zeros(len(duration), bool)
        for incident in report["incidents"]:
            if incident["kind"] == "process":
                began, raised = np.searchsorted(columns["time"], [incident["began_s"] + 2e-3, incident["raised_s"]])
                onset[max(began - 1, 0) : raised] = True
        states = {Shown.BLIND: blind, Shown.ALARM: alarm, Shown.ONSET: watched & onset, Shown.WATCHED: watched}
        self.shown = np.select(list(states.values()), list(states), Shown.IDLE)
        self.laid = pool | watched | blind
        """For each sample, whether metal was deposited then, or may have been."""
        self.axes = [axis for axis in AXES if np.isfinite(samples[axis][self.laid]).any()]
        """The axes of the position that the machine gave."""
        self.placed = bool({"x", "y"} & set(self.axes))

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self.shown)

    def joined(self) -> np.ndarray:
        """Whether metal was laid all the way from each sample to the next."""
        whole = self.laid & (self["idle_s"] == 0) & (self["duration"] < 4 * self.usual_s() + 0.2)
        whole &= (self.shown != Shown.ALARM) | (self["measured"] >= np.roll(self["measured"], 1) - 1)
        return np.r_[whole[:-1] & self.laid[1:] & (np.diff(self["row"]) == 0), False][: len(self)]

    def usual_s(self) -> float:
        """The median duration in seconds of a sample with deposit."""
        return float(np.median(self["duration"][self.laid])) if self.laid.any() else 0.1

    def in_alarm(self, indications: Sequence[Row]) -> list[bool]:
        """For each indication, whether an alarm was open at its time."""
        at = np.searchsorted(self["time"], [each["time_s"] - 2e-3 for each in indications], "right") - 1
        return (self["alarm_s"][np.maximum(at, 0)] > 0).tolist() if len(self) else [False] * len(indications)

    def locate(self, things: Sequence[Row], time_key: str) -> dict[str, np.ndarray]:
        """The columns `x`, `y`, `z`, `row`, `in_layer` and `time` for incidents or indications."""
        places = np.array([thing["position"] or [None] * 3 for thing in things], float).reshape(-1, 3)
        times = np.maximum([thing[time_key] for thing in things], 0.0)
        found = dict(zip(AXES, places.T, strict=True)) | {"time": times}
        if not len(self):
            return found | {"row": times * np.nan, "in_layer": times * np.nan}
        # An incident's time is the start of its frame, and an indication's the end.
        nudge = 2e-3 if time_key == "began_s" else -2e-3
        at = np.maximum(np.searchsorted(self["time"], times + nudge, "right") - 1, 0)
        into = np.minimum(times - self["time"][at], self["duration"][at])
        return found | {"row": self["row"][at], "in_layer": self["in_layer"][at] + into}
