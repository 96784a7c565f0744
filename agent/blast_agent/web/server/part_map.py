"""A build's samples as a bounded number of points, read a piece at a time so that a long build takes little memory."""

import json
import math
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from blast_agent.views.records import SIGNAL_PREFIX, Records
from blast_agent.watch.spans import TIMES

MOST_POINTS = 12_000
SAMPLES_PER_S = 10
WATCHED, BLIND, ALARM = range(3)
_BATCH = 10_000

Columns = dict[str, np.ndarray]


def points(records: Records, build: str, layers: Sequence[int | None] | None) -> str:
    """JSON whose `points` has columns, with a value for each place where metal was or may have been laid.

    `t` is the seconds since its layer began, `score` a share of the threshold, and `joined` 1 where the bead runs on
    to the next point. Where `every` is above 1, each point is the worst of that many samples, which together
    reach from `x_from` to `x_to`, and likewise in `y` and `t`.
    """
    rows = [row for row in records.layers(build) if layers is None or row["layer"] in layers]
    starts = {row["layer"]: datetime.fromisoformat(row["start"]).timestamp() for row in rows}
    laid_s = sum(row["duration_s"] - row["idle_s"] for row in rows)
    every = max(1, math.ceil(laid_s * SAMPLES_PER_S / MOST_POINTS))
    parts = [_thinned(_laid(*batch), every) for batch in _batches(records, build, layers, starts)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
    listed = ",".join(f"{json.dumps(name)}:{_as_json(column)}" for name, column in columns.items())
    return f'{{"every":{every},"points":{{{listed}}}}}'


def _batches(
    records: Records, build: str, layers: Sequence[int | None] | None, starts: dict[int | None, float]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some thousands of samples at a time, with each one's layer and that layer's start."""

    def joined() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = [len(table) for _, table in held]
        table = np.concatenate([table.view(np.uint8) for _, table in held]).view(held[0][1].dtype)
        of_layer = np.array([(layer, starts[layer]) for layer, _ in held], float)
        return table, np.repeat(of_layer[:, 0], counts), np.repeat(of_layer[:, 1], counts)

    held: list[tuple[int | None, np.ndarray]] = []
    count = 0
    for piece in records.pieces(build, layers):
        held.append(piece)
        if (count := count + len(piece[1])) >= _BATCH:
            yield joined()
            held, count = [], 0
    if count:
        yield joined()


def _laid(samples: np.ndarray, layer: np.ndarray, layer_start: np.ndarray) -> Columns:
    duration = np.sum([samples[name] for name in TIMES], axis=0)
    pool, blind = samples["measured"] > 0, samples["blind_s"] > duration / 2
    laid = pool | blind | (samples["watching_s"] > 0)
    same_layer = (layer[1:] == layer[:-1]) | (np.isnan(layer[1:]) & np.isnan(layer[:-1]))
    unbroken = (samples["idle_s"] == 0)[:-1] & (np.diff(samples["time"]) < 1.0) & laid[1:] & same_layer
    with np.errstate(divide="ignore", invalid="ignore"):
        score = samples["score"] / samples["threshold"]
    columns = {
        **{name: samples[name] for name in ("x", "y", "z", "width", "peak")},
        **{name: samples[name] for name in samples.dtype.names or () if name.startswith(SIGNAL_PREFIX)},
        "layer": layer,
        "t": samples["time"] - layer_start,
        "lasts": duration,
        "state": np.select([blind, samples["alarm_s"] > 0], [BLIND, ALARM], WATCHED),
        "score": score,
        "power": samples["power_deviation"],
        "indication": samples["indications"] > 0,
        "joined": np.r_[unbroken, False],
    }
    return {name: column[laid] for name, column in columns.items()}


def _thinned(columns: Columns, every: int) -> Columns:
    """Of each `every` points in a layer the worst: by state, then an indication, then by score."""
    count = len(columns["state"])
    if every == 1 or not count:
        return columns
    at, layer = np.arange(count), np.nan_to_num(columns["layer"], nan=0.5)
    layer_began = np.maximum.accumulate(np.where(np.r_[True, layer[1:] != layer[:-1]], at, 0))
    first = (at - layer_began) % every == 0
    starts, score = np.flatnonzero(first), np.nan_to_num(columns["score"], nan=-np.inf)
    worst = np.lexsort((-score, ~columns["indication"], -columns["state"], np.cumsum(first)))[starts]
    thinned = {name: column[worst] for name, column in columns.items()} | {"joined": np.zeros(len(worst), bool)}
    ends = columns | {"t": columns["t"] + columns["lasts"]}
    for axis in "xyt":
        thinned[f"{axis}_from"] = np.fmin.reduceat(columns[axis], starts)
        thinned[f"{axis}_to"] = np.fmax.reduceat(ends[axis], starts)
    return thinned


def _as_json(column: np.ndarray) -> str:
    """What is unknown is null."""
    values = (column.astype(float).round(3) if column.dtype.kind == "f" else column.astype(int)).tolist()
    return json.dumps([value if math.isfinite(value) else None for value in values], separators=(",", ":"))
