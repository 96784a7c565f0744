"""Samples, the unit of a build's record: each sums up the frames of about a tenth of a second."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blast_agent.events import Event
from blast_agent.sources.base import Frame
from blast_agent.support.numbers import finite

TIMES = ("watching_s", "alarm_s", "idle_s", "blind_s")
AXES = ("x", "y", "z")
COMMANDS = ("power", "speed")
MEASURES = ("peak", "mean", "area", "width", "length")
DEVIATIONS = ("power", "speed", "focus")
SUMMED = (*TIMES, "measured", "indications")
AVERAGED = (
    *AXES,
    *COMMANDS,
    *MEASURES,
    *(f"{name}_deviation" for name in DEVIATIONS),
    "offset_x",
    "offset_y",
    "threshold",
)
SAMPLE = np.dtype([("time", "<f8"), ("frame", "<i8"), *((name, "<f4") for name in (*SUMMED, *AVERAGED, "score"))])
"""`time` and `frame` are those of the sample's start, and `measured` counts the frames that showed a pool.
`score` is the highest. What is unknown is NaN. The layout is stored: a change needs a new version of the file."""
INDICATION = np.dtype([("time", "<f8"), ("frame", "<i8"), ("frames", "<i8"), *((axis, "<f4") for axis in AXES)])
"""The stored layout of an indication. `frames` is above 1 where they came too fast to be listed one by one."""
SIGNAL = np.dtype([("value", "<f4")])
"""The stored layout of a further signal, which has one value for each sample."""
SIGNAL_PREFIX = "signals."
"""Among a build's columns, this sets a further signal's name apart from ours."""
WITHOUT_CONTEXT = "_without_context_s"
"""The seconds watched without some of the machine's context are stored as a signal, under a name that none can have."""
SIZES = {"area": ("area_mm2", 2), "width": ("width_mm", 1), "length": ("length_mm", 1)}
"""The measures in pixels, with their name in mm and the power of the pixel scale that converts them."""


class Gap(NamedTuple):
    """A stretch from `start` to `end` of which `seconds` were not watched. It may join several brief ones."""

    start: float
    end: float
    seconds: float
    cause: str


class Placed(NamedTuple):
    """An event, with when it came and when and where its incident began, all on the record's clock."""

    event: Event
    time: float
    began: float
    layer: int | None
    position: list[float | None] | None


@dataclass(slots=True)
class Sample:
    """A sample on its way to the store, with all else that happened during it."""

    start: float
    end: float
    frame: int
    build: str | None
    layer: int | None
    setup: Mapping[str, Any]
    """The recipe, bundle and settings that watched."""
    values: dict[str, float] = field(default_factory=dict)
    """The sample's figures, by the field names of `SAMPLE`."""
    signals: dict[str, float] = field(default_factory=dict)
    """The further signals, and `WITHOUT_CONTEXT`."""
    active: bool = False
    """Whether the laser was on, by the picture or by the machine's `laser_on`."""
    gaps: dict[str, Gap] = field(default_factory=dict)
    indications: list[tuple[float, ...]] = field(default_factory=list)
    events: list[Placed] = field(default_factory=list)
    notices: list[tuple[float, str, str]] = field(default_factory=list)
    """Each one's time, subject and text."""
    frames: list[Frame] = field(default_factory=list)
    """The sample's frames, if footage is being recorded."""

    def absorb(self, later: "Sample", cause: str) -> None:
        """Merge in the next sample, when the queue is full.

        Its time counts as not watched, and only its events are kept.
        """
        seconds, known = later.end - later.start, self.gaps.get(cause, Gap(later.start, later.start, 0.0, cause))
        self.values["blind_s"] = self.values.get("blind_s", 0.0) + seconds
        self.gaps[cause] = Gap(known.start, later.end, known.seconds + seconds, cause)
        self.end, self.events = later.end, self.events + later.events

    def row(self) -> list[float]:
        get = self.values.get
        sums, means = (get(name, 0.0) for name in SUMMED), (get(name, np.nan) for name in (*AVERAGED, "score"))
        return [self.start, self.frame, *sums, *means]


def encode(rows: Iterable[Iterable[float]], dtype: np.dtype) -> bytes:
    """Compress rows. The bytes are transposed first, since those in one place of a row are much alike."""
    with np.errstate(over="ignore"):
        table = np.array([tuple(row) for row in rows], dtype)
    return zlib.compress(table.view(np.uint8).reshape(-1, dtype.itemsize).T.tobytes(), 3)


def decode(blob: bytes, dtype: np.dtype) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(blob), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).reshape(-1).view(dtype)


class Totals:
    """The sum of some samples. Totals add, so a layer or a build is summed up without reading its samples."""

    def __init__(self, blob: bytes | None = None) -> None:
        self._values = np.frombuffer(blob, "<f8") if blob else np.r_[np.zeros(len(SUMMED) + 2 * len(AVERAGED)), np.nan]

    @classmethod
    def of(cls, rows: list[list[float]]) -> "Totals":
        if not rows:
            return cls()
        table = np.array(rows, float)[:, 2:]
        sums, means = table[:, : len(SUMMED)], table[:, len(SUMMED) : -1]
        known = np.isfinite(means)
        weights = known * sums[:, [SUMMED.index("measured")]]
        weighted = (np.where(known, means, 0) * weights).sum(axis=0)
        parts = np.r_[sums.sum(axis=0), weighted, weights.sum(axis=0), np.fmax.reduce(table[:, -1])]
        return cls(parts.astype("<f8").tobytes())

    def __add__(self, other: "Totals") -> "Totals":
        values = self._values + other._values
        values[-1] = np.fmax(self._values[-1], other._values[-1])
        return Totals(values.tobytes())

    def __bytes__(self) -> bytes:
        return self._values.tobytes()

    def summary(self, pixel_mm: float | None = None) -> dict[str, Any]:
        """The four times and their sum, the count of indications, the highest score, and means over the pool."""
        values, count = self._values.tolist(), len(AVERAGED)
        sums = dict(zip(SUMMED, values, strict=False))
        times = {name: round(sums[name], 3) for name in TIMES}
        pairs = zip(AVERAGED, values[len(SUMMED) :], values[len(SUMMED) + count :], strict=False)
        means = {name: total / weight if weight else np.nan for name, total, weight in pairs if name not in ("x", "y")}
        if pixel_mm:
            means |= {in_mm: means[name] * pixel_mm**power for name, (in_mm, power) in SIZES.items()}
        return {
            "duration_s": round(sum(times.values()), 3),
            **times,
            "indications": round(sums["indications"]),
            "score": finite(values[-1]),
            **{name: finite(value) for name, value in means.items()},
        }
