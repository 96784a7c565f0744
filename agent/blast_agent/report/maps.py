"""The maps of a build: from the side, from above, layer by layer, and by layer and time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from PIL import Image

from blast_agent.report.figures import Axis, Figure, Marker, data_address, dots, legible, line
from blast_agent.report.track import Shown, Track
from blast_agent.store.database import Row
from blast_agent.support.pictures import lookup

WIDE, HALF, SMALL = 680, 310, 160
COLOURS = {
    Shown.IDLE: (236, 238, 241),
    Shown.WATCHED: (157, 184, 204),
    Shown.ONSET: (240, 140, 125),
    Shown.BLIND: (74, 58, 120),
    Shown.ALARM: (214, 48, 39),
}
"""The colour of each state, as in the style sheet. They differ in lightness too, for a print in grey."""
SIZE_PALETTE = ((33, 84, 150), (120, 170, 210), (228, 228, 222), (240, 165, 90), (165, 66, 8))
SIZE_REACH = 0.3
"""The share by which the pool's width differs from its median at the ends of the palette."""
LEAST_REACH = 0.1
"""The least such share for a further signal, so that a steady one looks so."""
MAX_MARKERS = 100
MAX_LAYER_POINTS, MAX_LAYER_MAPS = 350_000, 1200
_STROKE_POINTS, _BATCH_POINTS = 2_000_000, 100_000

Columns = Mapping[str, np.ndarray]


class _Strokes(NamedTuple):
    """Straight lines in the drawing, each standing for one sample."""

    x0: np.ndarray
    y0: np.ndarray
    x1: np.ndarray
    y1: np.ndarray
    sample: np.ndarray


class Maps:
    """Draws the maps of one build, each as a `Figure`."""

    def __init__(self, report: Row, track: Track) -> None:
        self._track, self._joined = track, track.joined()
        self._indications = track.locate(report["indications"], "time_s")
        self._incidents = track.locate(report["incidents"], "began_s")
        self._kinds = [incident["kind"] for incident in report["incidents"]]
        self._height = "z" if "z" in track.axes else "row"
        spans: dict[str, float] = {axis: _span(track[axis][track.laid]) for axis in ("x", "y") if axis in track.axes}
        self._across = [axis for axis, span in spans.items() if span > 0.02 * max(spans.values())] or list(spans)[:1]
        self._bead = 0.01 * max(spans.values(), default=0) or 1.0

    def part(self) -> list[Figure]:
        """Side views along x and along y, coloured by state.

        One in which the part has almost no breadth is left out.
        """
        views = []
        for axis in self._across:
            x, y = self._axis(axis, WIDE if len(self._across) == 1 else HALF), self._upright(self._height)
            views.append((f"From the side, {axis} across", x, y, axis))
        track, figures = self._track, []
        for title, x, y, axis in views:
            strokes = self._strokes(x.place(track[axis]), y.place(track[self._height]), track.laid)
            figure = Figure(title, x, y, _paint_states(x, y, strokes, track.shown, self._brush(x, y, self._height)))
            figures.append(self._marked(figure, axis, self._height))
        return figures

    def widths(self) -> list[Figure]:
        """The views of `part`, or of `by_time` if there is no position, coloured by the pool's width."""
        width = np.where(self._track["measured"] > 0, self._track["width"], np.nan)
        if not (known := np.isfinite(width)).any() or not (usual := float(np.median(width[known]))):
            return []
        return self._coloured("Pool width", (width / usual - 1) / SIZE_REACH)

    def signals(self) -> Iterator[tuple[list[Figure], float, float]]:
        """The same views for each further signal, with its values at the two ends of the palette."""
        for name, column in self._track.signals.items():
            values = np.where(self._track.laid, self._track[column], np.nan)
            if (known := values[np.isfinite(values)]).size:
                usual = float(np.median(known))
                reach = max(float(np.abs(known - usual).max()), LEAST_REACH * abs(usual)) or 1.0
                yield self._coloured(name, (values - usual) / reach), usual - reach, usual + reach

    def _coloured(self, title: str, shares: np.ndarray) -> list[Figure]:
        track, figures = self._track, []
        views = [(axis, self._height, f"from the side, {axis} across") for axis in self._across]
        for across, up, name in views or [("in_layer", "row", "by layer and time")]:
            x, y = self._axis(across, HALF if len(views) == 2 else WIDE), self._upright(up)
            strokes = self._strokes(x.place(track[across]), y.place(track[up]), np.isfinite(shares))
            figures.append(Figure(f"{title} {name}", x, y, _paint_means(x, y, strokes, shares, self._brush(x, y, up))))
        return figures

    def by_time(self) -> Figure:
        """Every second of the build, with a row for each layer."""
        track = self._track
        x, y = self._axis("in_layer", WIDE), self._upright("row")
        start, end = (x.place(track["in_layer"] + more) for more in (0, track["duration"]))
        strokes = _Strokes(start, y.place(track["row"]), end, y.place(track["row"]), np.arange(len(track)))
        image = _paint_states(x, y, strokes, track.shown, (0, self._brush(x, y, "row")[1]))
        return self._marked(Figure("By layer and time" if track.layered else "By time", x, y, image), "in_layer", "row")

    def layers(self, first: list[int]) -> dict[int, Figure]:
        """Each layer from above. Where they are too many, those of `first` and an even spread of the others."""
        track = self._track
        if not {"x", "y"} <= set(track.axes):
            return {}
        x, y = self._axis("x", SMALL), self._axis("y", SMALL)._replace(upright=True)
        reach = max(x.high - x.low, y.high - y.low) / 2
        x, y = (a._replace(low=(a.low + a.high) / 2 - reach, high=(a.low + a.high) / 2 + reach) for a in (x, y))
        order = np.argsort(track["row"], kind="stable")
        rows, starts = np.unique(track["row"][order], return_index=True)
        every = int(max(track.laid.sum() / MAX_LAYER_POINTS, len(rows) / MAX_LAYER_MAPS)) + 1
        figures = {}
        for index, (row, own) in enumerate(zip(rows.tolist(), np.split(order, starts[1:]), strict=False)):
            if (index % every and row not in first) or not (track.laid[own] & np.isfinite(track["x"][own])).any():
                continue
            figure = Figure(f"Layer {row:.0f}" if track.layered else "From above", x, y)
            across, up = x.place(track["x"][own]).round(), y.place(track["y"][own]).round()
            for state in (Shown.WATCHED, Shown.ONSET, Shown.BLIND, Shown.ALARM):
                if (mine := (track.shown[own] == state) & track.laid[own]).any():
                    joined = mine & self._joined[own]
                    wanted = mine | np.roll(joined, 1)
                    figure.paths.append((state.name.lower(), line(np.where(wanted, across, np.nan), up, joined)))
            figures[int(row)] = self._marked(figure, "x", "y", row)
        return figures

    def _axis(self, name: str, size: int) -> Axis:
        track = self._track
        if name == "in_layer":
            lengths = np.bincount(np.unique(track["row"], return_inverse=True)[1], track["duration"], 1)
            end, label = float(lengths.max()) or 1.0, "seconds into the layer" if track.layered else "seconds"
            usual = float(np.quantile(lengths, 0.9, method="lower"))
            if len(lengths) > 3 and end > 4 * usual > 0:  # One night's stop must not squeeze all else into a line.
                end, label = 2 * usual, f"{label}; the longest, of {end:,.0f} s, is cut off"
            return Axis(label, 0.0, end, size)
        return Axis.over(f"{name}, mm", track[name][track.laid], size, 4 * self._bead)

    def _upright(self, name: str) -> Axis:
        track = self._track
        values, pitch = track[name][track.laid] if name == "z" else track[name], self._pitch(name)
        size = int(np.clip(14 * (_span(values) / pitch + 2), 40, 260))
        label = "z, mm" if name == "z" else "layer" if track.layered else ""
        return Axis.over(label, values, size, max(0.9 * pitch, 0.02 * _span(values)), upright=True, whole=name == "row")

    def _pitch(self, name: str) -> float:
        """The usual step from one layer to the next."""
        track = self._track
        known = track.laid & np.isfinite(track[name])
        values = track[name][known]
        if track.layered:
            values = values[np.unique(track["row"][known], return_index=True)[1]]
        steps = np.diff(np.unique(values.round(2)))
        return (
            float(np.median(steps))
            if steps.size
            else max(_span(track[name][known]) / 20, 1.0 if name == "row" else 0.5)
        )

    def _brush(self, x: Axis, y: Axis, up: str) -> tuple[int, int]:
        """How far a stroke reaches to each side, and up and down, in points."""
        pitch = self._pitch(up) * y.scale
        return 1, int(pitch / 2 - 0.6) if pitch > 8 else int(pitch / 2 + 0.5)

    def _strokes(self, x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> _Strokes:
        at = np.flatnonzero(wanted & np.isfinite(x) & np.isfinite(y))
        to = at + self._joined[at]
        to = np.where(np.isfinite(x[to] + y[to]), to, at)
        return _Strokes(x[at], y[at], x[to], y[to], at)

    def _marked(self, figure: Figure, across: str, up: str, row: float | None = None) -> Figure:
        """Add the indications and the incidents to a figure; with `row`, only those of that layer."""

        def places(found: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            at = np.arange(len(found["row"])) if row is None else np.flatnonzero(found["row"] == row)
            return at, figure.x.place(found[across][at]), figure.y.place(found[up][at])

        if marks := dots(*places(self._indications)[1:]):
            figure.paths += [("indication-edge", marks), ("indication", marks)]
        markers = [
            Marker(
                round(min(max(x, 0), figure.x.size), 1),
                round(min(max(y, 0), figure.y.size), 1),
                at + 1,
                self._kinds[at],
            )
            for at, x, y in zip(*(column.tolist() for column in places(self._incidents)), strict=True)
            if np.isfinite(x + y) and self._kinds[at] != "test"
        ]
        first = sorted(markers, key=lambda marker: marker.kind != "process")[:MAX_MARKERS]
        figure.markers = legible(first, figure.x, figure.y)[::-1]
        if len(figure.markers) < len(markers):
            figure.note = f"{len(figure.markers)} of {len(markers):,} incidents are numbered."
        return figure


def _span(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.ptp(known.astype(float))) if known.size else 0.0


def _cells(x: Axis, y: Axis, strokes: _Strokes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The grid's cells along the strokes, with the sample of each, a batch at a time. Very many are thinned."""
    x0, x1 = (np.clip(each, 0, x.size - 1) for each in (strokes.x0, strokes.x1))
    y0, y1 = (np.clip(each, 0, y.size - 1) for each in (strokes.y0, strokes.y1))
    lengths = np.hypot(x1 - x0, y1 - y0)
    counts = (lengths / max(1.0, lengths.sum() / _STROKE_POINTS)).astype(int) + 1
    for batch in np.array_split(np.arange(len(counts)), counts.sum() // _BATCH_POINTS + 1):
        at, before = np.repeat(batch, counts[batch]), np.cumsum(counts[batch]) - counts[batch]
        share = (np.arange(len(at)) - np.repeat(before, counts[batch])) / counts[at]
        across, down = (start[at] + share * (end[at] - start[at]) for start, end in ((x0, x1), (y0, y1)))
        yield down.astype(int) * x.size + across.astype(int), strokes.sample[at]


def _spread(grid: np.ndarray, brush: tuple[int, int], combine: np.ufunc) -> np.ndarray:
    for axis, reach in zip((1, 0), brush, strict=True):
        padded = np.pad(grid, [(reach, reach) if each == axis else (0, 0) for each in (0, 1)])
        grid = combine.reduce(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis), axis=-1)
    return grid


def _paint_states(x: Axis, y: Axis, strokes: _Strokes, shown: np.ndarray, brush: tuple[int, int]) -> str:
    grid = np.zeros(x.size * y.size, int)
    for cells, samples in _cells(x, y, strokes):
        np.maximum.at(grid, cells, shown[samples])
    colours = np.array([(255, 255, 255), *(COLOURS[state] for state in Shown)], np.uint8)
    return data_address(Image.fromarray(colours[_spread(grid.reshape(y.size, -1), brush, np.maximum)]), "png")


def _paint_means(x: Axis, y: Axis, strokes: _Strokes, values: np.ndarray, brush: tuple[int, int]) -> str:
    """`values` from −1 to 1, averaged over all that lies behind each point."""
    sums = np.zeros((2, x.size * y.size))
    for cells, samples in _cells(x, y, strokes):
        sums += [np.bincount(cells, weights, sums.shape[1]) for weights in (values[samples], None)]
    total, count = (_spread(each.reshape(y.size, -1), brush, np.add) for each in sums)
    picture = lookup(SIZE_PALETTE)[np.round(127.5 * (np.clip(total / np.maximum(count, 1), -1, 1) + 1)).astype(int)]
    picture[count == 0] = 255
    return data_address(Image.fromarray(picture), "png")
