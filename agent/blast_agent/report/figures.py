"""What the report's maps and charts are made of. The template draws a `Figure` as SVG."""

import base64
import io
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from PIL import Image

_STEM, _HEAD = 15, 17
"""From a marker's point to the middle of its head, and that head's diameter, as the template draws them."""
_LEANS = (0, 72, -72, 144, -144, 180)


class Axis(NamedTuple):
    """Maps values from `low` to `high` onto `size` points of the drawing, which grow downwards if it is `upright`."""

    label: str
    low: float
    high: float
    size: int
    upright: bool = False
    whole: bool = False
    """Whether its ticks are whole numbers."""

    @classmethod
    def over(
        cls, label: str, values: np.ndarray, size: int, margin: float, *, upright: bool = False, whole: bool = False
    ) -> "Axis":
        """An axis that spans the finite `values`, and `margin` more at each end."""
        known = values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
        margin = max(margin, 1e-6 * max(abs(low), abs(high))) if margin or high > low else 1.0
        return cls(label, low - margin, high + margin, size, upright, whole)

    @property
    def scale(self) -> float:
        return self.size / (self.high - self.low)

    def place(self, values: np.ndarray | float) -> np.ndarray:
        along = (np.asarray(values, float) - self.low) * self.scale
        return self.size - along if self.upright else along

    @property
    def ticks(self) -> list[tuple[float, str]]:
        least = (self.high - self.low) / max(5, self.size / (34 if self.upright else 70))
        power = 10.0 ** math.floor(math.log10(least))
        step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least), float(self.whole))
        values = (n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1))
        return [(round(float(self.place(value)), 1), f"{value:.8g}".replace("-", "−")) for value in values]


class Marker(NamedTuple):
    """An incident's numbered mark, placed in points of the drawing."""

    x: float
    y: float
    number: int
    kind: str
    lean: int = 0
    """The degrees by which its head is turned clockwise about its point, from upright."""

    @property
    def head(self) -> tuple[float, float]:
        angle = math.radians(self.lean)
        return round(self.x + _STEM * math.sin(angle), 1), round(self.y - _STEM * math.cos(angle), 1)


def legible(markers: Iterable[Marker], x: Axis, y: Axis) -> list[Marker]:
    """The markers, each leaning so that its head is within the axes and clear of the earlier ones, or else left out."""
    placed: list[Marker] = []
    heads: list[tuple[float, float]] = []
    for marker in markers:
        for leaning in (marker._replace(lean=lean) for lean in _LEANS):
            across, down = head = leaning.head
            is_within = 0 <= across <= x.size and _HEAD / 2 <= down <= y.size
            if is_within and all(math.dist(head, other) >= _HEAD for other in heads):
                placed.append(leaning)
                heads.append(head)
                break
    return placed


@dataclass
class Figure:
    """One map or chart: its axes, and the image, paths and markers that are drawn on them."""

    title: str
    x: Axis
    y: Axis
    image: str | None = None
    """A raster image that fills the axes, as a `data:` URL."""
    paths: list[tuple[str, str]] = field(default_factory=list)
    """For each SVG path, its class in the style sheet and its `d` attribute."""
    markers: list[Marker] = field(default_factory=list)
    note: str = ""


def line(x: np.ndarray, y: np.ndarray, joined: np.ndarray | None = None) -> str:
    """An SVG path through points, broken at NaN and where one is not `joined` to the next. A lone point is a dot."""
    known = np.isfinite(x) & np.isfinite(y)
    drawn = np.r_[False, known[:-1] if joined is None else known[:-1] & joined[:-1]][: len(x)][known]
    tenths = np.round(10 * np.column_stack([x[known], y[known]])).astype(np.int64)
    steps = np.diff(tenths, axis=0, prepend=[[0, 0]])
    needed = ~drawn | steps.any(axis=1)
    moves = zip(drawn[needed].tolist(), (steps[needed] / 10).tolist(), strict=True)
    return "".join(f"l{dx:g} {dy:g}" if on else f"m{dx:g} {dy:g}h0" for on, (dx, dy) in moves)


def dots(x: np.ndarray, y: np.ndarray) -> str:
    """An SVG path with a dot at each distinct place."""
    places = np.column_stack([x, y])
    places = np.unique(places[np.isfinite(places).all(axis=1)].round(), axis=0)
    return line(places[:, 0], places[:, 1], np.zeros(len(places), bool))


def data_address(image: Image.Image, kind: str, **options: object) -> str:
    """The image as a `data:` URL. `kind` is "png" or "jpeg"."""
    file = io.BytesIO()
    image.save(file, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
