"""The report's charts of the pool's measures through a build: by layer, or by time if there are hardly any layers."""

import numpy as np

from blast_agent.pool.settings import LIMITED
from blast_agent.report.figures import Axis, Figure, dots, line
from blast_agent.report.maps import HALF
from blast_agent.report.track import Track
from blast_agent.store.database import Row
from blast_agent.views.records import SIGNAL_PREFIX
from blast_agent.watch.sampler import DEVIATIONS

HEIGHT = 84
LEAST_LAYERS = 4
TIME_BINS = 100
LEAST_RANGE = 0.05
"""The least span of a chart to each side of the median, as a share of the value, so that a steady measure looks so."""


def charts(report: Row, track: Track) -> list[Figure]:
    layers = sorted((row for row in report["layers"] if row["layer"] is not None), key=lambda row: row["layer"])
    by_layer = len(layers) >= LEAST_LAYERS
    end = max(report["build"]["end_s"], 1e-3)
    bins = np.clip(track["time"] / end * TIME_BINS, 0, TIME_BINS - 1).astype(int)
    along = np.array([row["layer"] for row in layers], float) if by_layer else (np.unique(bins) + 0.5) * end / TIME_BINS
    x = Axis.over("layer", along, HALF, 0.5, whole=True) if by_layer else Axis("seconds", 0.0, end, HALF)

    def series(name: str) -> np.ndarray:
        if by_layer:
            signal = name.removeprefix(SIGNAL_PREFIX)
            return np.array([row[name] if signal == name else row["signals"].get(signal) for row in layers], float)
        if name == "score":
            highest = np.full(TIME_BINS, np.nan)
            np.fmax.at(highest, bins, track[name])
            return highest[np.unique(bins)]
        weights = np.where(np.isfinite(track[name]), track["measured"], 0)
        total, weight = (np.bincount(bins, w)[np.unique(bins)] for w in (np.nan_to_num(track[name]) * weights, weights))
        return total / np.where(weight > 0, weight, np.nan)

    def chart(title: str, values: np.ndarray, marks: list[float], least: float) -> list[Figure]:
        if not (known := values[np.isfinite(values)]).size:
            return []
        spanned = np.r_[known, marks, np.median(known) - least, np.median(known) + least]
        y = Axis.over("", spanned, HEIGHT, 0.08 * float(np.ptp(spanned)), upright=True)
        paths = [("limit", f"M0 {float(y.place(mark)):.1f}H{HALF}") for mark in marks]
        paths.append(("series", line(x.place(along), y.place(values))))
        if len(values) <= 40:
            paths.append(("series-dots", dots(x.place(along), y.place(values))))
        return [Figure(title, x, y, paths=paths)]

    pixel_mm, unit, figures = report["build"]["pixel_mm"], report["build"]["unit"], []
    for measure, power, units in (("width", 1, "mm"), ("area", 2, "mm²"), ("length", 1, "mm"), ("peak", 0, unit)):
        scale = (pixel_mm or 1.0) ** power
        units = "pixels" if power and not pixel_mm else units or "the camera's own scale"
        values = series(measure) * scale
        limits = {
            bound * (1 if LIMITED[key][1] else scale)
            for setup in report["setups"]
            for key, band in (setup.get("limits") or {}).items()
            if key in LIMITED and LIMITED[key][0] == measure
            for bound in band.values()
        }
        least = LEAST_RANGE * float(np.abs(np.nan_to_num(values)).max(initial=0))
        figures += chart(f"Pool {measure}, {units}", values, sorted(limits), least)
    for name, column in track.signals.items():
        bands = ((setup.get("limits") or {}).get("signals", {}).get(name, {}) for setup in report["setups"])
        values, limits = series(column), {bound for band in bands for bound in band.values()}
        figures += chart(
            name, values, sorted(limits), LEAST_RANGE * float(np.abs(np.nan_to_num(values)).max(initial=0))
        )
    for name in DEVIATIONS:
        figures += chart(f"Estimated deviation of {name}, %", 100 * series(f"{name}_deviation"), [], 100 * LEAST_RANGE)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.clip(series("score") / series("threshold"), 0, 3)
    return figures + chart("Highest score, in thresholds (cut off at 3)", share, [1.0], 0.0)
