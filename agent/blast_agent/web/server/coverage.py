"""What was watched and what was not, from the event store: the strip, and the rows with their total."""

import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent.store.history import History
from blast_agent.store.rows import gap_rows
from blast_agent.store.spans import NOT_RUNNING, STALLED, Span
from blast_agent.web.server.asked import BadRequestError, Query

BINS = 300
RECENT_S = 12 * 3600
PAGE = 50
CAUSES = 8


def recent_strip(state_dir: Path) -> dict[str, Any]:
    """The last `RECENT_S`, or less if less is known, with a whole number of seconds in each bin."""
    end = math.ceil(time.time())
    with History(state_dir) as history:
        spans = history.spans(since=end - RECENT_S)
    known = min(end - spans[0].start, RECENT_S) if spans else 0
    return strip(spans, end - BINS * max(1, math.ceil(known / BINS)), end)


def unwatched(state_dir: Path, query: Query) -> dict[str, Any]:
    """The stretches not watched between two times, newest first and a page at a time, and their total."""
    now = time.time()
    until = min(query.time("until") or now, now)
    if (since := query.time("since")) is None:
        since = until - RECENT_S
    if since >= until:
        raise BadRequestError("The period must begin before it ends, and before now.")
    with History(state_dir) as history:
        spans = [cut for span in history.spans(since=since, until=until) if (cut := _within(span, since, until))]
    rows = gap_rows(spans)[::-1]
    causes: Counter[str] = Counter()
    for row in rows:
        causes[row["cause"]] += row["duration_s"]
    page = max(1, min(query.whole("page") or 1, math.ceil(len(rows) / PAGE)))
    return {
        "since": since,
        "until": until,
        "recorded_from": spans[0].start if spans else until,
        "not_watched_s": sum(span.not_watched_s for span in spans),
        "watched_s": sum(span.end - span.start - span.not_watched_s for span in spans),
        "causes": causes.most_common(CAUSES),
        "strip": strip(spans, since, until),
        "total": len(rows),
        "page": page,
        "per_page": PAGE,
        "rows": rows[(page - 1) * PAGE : page * PAGE],
    }


def strip(spans: Iterable[Span], start: float, end: float) -> dict[str, Any]:
    """Each bin's share of time in each state. What is left of a bin has no record."""
    parts: dict[str, list[tuple[float, float, float]]] = {
        state: [] for state in ("watching", "idle", "alarm", "blind", "down")
    }
    for span in spans:
        if (length := span.end - span.start) <= 0:
            continue
        lost = span.not_watched_s / length
        idle = 1 - lost if span.state == "idle" else min((span.idle_s or 0.0) / length, 1 - lost)
        shares = {
            "down" if span.cause in (NOT_RUNNING, STALLED) else "blind": lost,
            "idle": idle,
            "alarm" if span.state == "alarm" else "watching": 1 - lost - idle,
        }
        for state, share in shares.items():
            if share > 0:
                parts[state].append((span.start, span.end, share))
    edges = np.linspace(start, end, BINS + 1)
    return {"start": start, "end": end, "shares": {state: _binned(part, edges) for state, part in parts.items()}}


def _binned(parts: list[tuple[float, float, float]], edges: np.ndarray) -> list[float]:
    """The share of each bin that (start, end, weight) stretches cover. Rounded up, so that a brief one stays."""
    seconds = np.zeros(BINS)
    width = (edges[-1] - edges[0]) / BINS
    for start, end, weight in parts:
        for at in range(max(0, int((start - edges[0]) / width)), min(BINS, int((end - edges[0]) / width) + 1)):
            seconds[at] += weight * max(0.0, min(end, edges[at + 1]) - max(start, edges[at]))
    return (np.ceil(1000 * np.minimum(seconds / width, 1) - 1e-6).clip(0) / 1000).tolist()


def _within(span: Span, since: float, until: float) -> Span | None:
    start, end = max(span.start, since), min(span.end, until)
    if end <= start:
        return None
    kept = (end - start) / (span.end - span.start)
    return replace(span, start=start, end=end, missed_s=span.missed_s * kept, idle_s=(span.idle_s or 0.0) * kept)
