"""How a span and its samples are stored. The layouts here are part of the format: a change needs a new version."""

import json
import math
import zlib
from collections.abc import Iterable, Sequence

import numpy as np

from blast_agent.context.fields import AXES
from blast_agent.store.database import Row
from blast_agent.watch.sampler import COMMANDS, DEVIATIONS, MEASURES
from blast_agent.watch.spans import SHARES, TIMES, Span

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
`score` is the highest. What is unknown is NaN."""
INDICATION = np.dtype([("time", "<f8"), ("frame", "<i8"), ("frames", "<i8"), *((axis, "<f4") for axis in AXES)])
"""`frames` is above 1 where they came too fast to be listed one by one."""
_UNKNOWN = {**dict.fromkeys(SUMMED, 0.0), **dict.fromkeys((*AVERAGED, "score"), math.nan)}


def rows_of(span: Span) -> tuple[Row, Row]:
    """Its rows in `spans` and in `samples`. All their times are by the wall clock as it stood at the span's start."""
    head, each = span.samples[0], span.samples
    lead = head.start - head.at
    rows = [(s.at + lead, s.frame, *_figures(s.times, s.values)) for s in each]
    table = np.array(rows, float)[:, 2:]
    indications = [(at + lead, *rest) for sample in each for at, *rest in sample.indications]
    names = sorted({name for sample in each for name in sample.signals})
    signals = np.array([[sample.signals.get(name, math.nan) for name in names] for sample in each], float)
    measured = table[:, [SUMMED.index("measured")]]
    row: Row = {"seq": span.seq, "layer": head.layer, "at": span.at, "until": span.until}
    row |= {"start": head.start, "end": span.until + lead, "cause": head.cause and span.kind}
    row |= {name: span.seconds(name) for name in (*TIMES, *SHARES)}
    sums = table[:, : len(SUMMED)].sum(axis=0)
    totals = np.r_[sums, *_weighted(table[:, len(SUMMED) : -1], measured), np.fmax.reduce(table[:, -1])]
    by_name = dict(zip(names, np.transpose(_weighted(signals, measured)).tolist(), strict=True))
    return (
        row
        | {"totals": totals.astype("<f8").tobytes(), "signals": json.dumps(by_name) if names else None}
        | {"indications": encode(indications, INDICATION) if indications else None},
        {"seq": span.seq, "samples": encode(rows, SAMPLE)}
        | {"signals": encode(signals.tolist(), signal_layout(names)) if names else None},
    )


def signal_layout(names: Iterable[str]) -> np.dtype:
    return np.dtype([(name, "<f4") for name in names])


def encode(rows: Iterable[Iterable[float]], dtype: np.dtype) -> bytes:
    """Compress rows. The bytes are transposed first, since those in one place of a row are much alike."""
    with np.errstate(over="ignore"):
        table = np.array([tuple(row) for row in rows], dtype)
    return zlib.compress(table.view(np.uint8).reshape(-1, dtype.itemsize).T.tobytes(), 3)


def decode(blob: bytes, dtype: np.dtype) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(blob), np.uint8).reshape(dtype.itemsize, -1)
    return planes.T.flatten().view(dtype)


def add_totals(blobs: Sequence[bytes]) -> dict[str, float]:
    """From spans' `totals`: the sum of each of `SUMMED`, the mean of each of `AVERAGED`, and the highest `score`."""
    table = np.frombuffer(b"".join(blobs), "<f8").reshape(-1, len(SUMMED) + 2 * len(AVERAGED) + 1)
    sums, weighted, weights = np.split(table[:, :-1].sum(axis=0), [len(SUMMED), len(SUMMED) + len(AVERAGED)])
    with np.errstate(invalid="ignore"):
        figures = np.r_[sums, weighted / weights, np.fmax.reduce(table[:, -1], initial=np.nan)]
    return dict(zip(_UNKNOWN, figures.tolist(), strict=True))


def _figures(times: dict[str, float], values: dict[str, float]) -> Iterable[float]:
    return (_UNKNOWN | values | {name: times[name] for name in TIMES if name in times}).values()


def _weighted(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the weighted sum of its known values, and the sum of their weights."""
    known = np.isfinite(values)
    return (np.where(known, values, 0) * weights).sum(axis=0), (known * weights).sum(axis=0)
