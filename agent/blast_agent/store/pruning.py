"""Keeping the store under its cap. What is dropped leaves its totals behind, so no build looks cleaner than it was."""

import json
import sqlite3
from dataclasses import astuple

from blast_agent.store.spans import SPANS, Span
from blast_agent.store.totals import ALARMS_BY_BUILD, COLUMNS, Totals, add_alarms

BATCH = 500
"""Rows dropped by one call, so that lowering the cap does not stall the main loop."""
SPARE_PAGES = 2
"""Kept free under the cap, for what is written before the next call."""
BYTES_A_ROW = {"spans": 512, "notices": 4096, "pruned": 2048}
"""Each of these tables may keep one row per this many bytes of the cap, which is a quarter of the file or less."""


def prune(db: sqlite3.Connection, max_bytes: int, finished: int) -> tuple[bool, float]:
    """Drop some of the oldest history if the file is too large.

    Only whole incidents go, and only those never meant for the broker or with `seq` up to `finished`. Returns whether
    the file fits or is shrinking, and the steady time up to which even totals were dropped, or 0.
    """
    (pages,), (page_size,) = (db.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "page_size"))
    if (excess := (pages + SPARE_PAGES) * page_size - max_bytes) <= 0:
        return True, 0.0
    before, dropped = db.total_changes, dict[str | None, Totals]()
    with db:
        db.execute("BEGIN")
        surplus = {
            table: min(BATCH, max(0, db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] - max_bytes // share))
            for table, share in BYTES_A_ROW.items()
        }
        for row in db.execute(f"{SPANS} ORDER BY tick LIMIT ?", (surplus["spans"],)).fetchall():
            Totals.of(Span(*row)).add_to(dropped)
        (forgotten,) = db.execute(
            "SELECT ifnull(max(until), 0) FROM (SELECT until FROM pruned ORDER BY rowid LIMIT ?)", (surplus["pruned"],)
        ).fetchone()
        for table, count in surplus.items():
            db.execute(f"DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} ORDER BY 1 LIMIT ?)", (count,))
        _drop_incidents(db, finished, min(BATCH, max(10, excess // 1024)), dropped)
        for build in list(dropped):
            for row in db.execute(f"SELECT {COLUMNS} FROM pruned WHERE build IS ?", (build,)).fetchall():
                Totals(*row).add_to(dropped)
            db.execute("DELETE FROM pruned WHERE build IS ?", (build,))
            values = astuple(dropped[build])
            db.execute(f"INSERT INTO pruned ({COLUMNS}) VALUES ({', '.join('?' * len(values))})", values)
    return db.total_changes > before, forgotten


def _drop_incidents(db: sqlite3.Connection, finished: int, count: int, dropped: dict[str | None, Totals]) -> None:
    oldest = "SELECT id FROM events WHERE edge = 'cleared' AND (seq <= ? OR NOT send) ORDER BY seq LIMIT ?"
    ids = [json.dumps([key for (key,) in db.execute(oldest, (finished, count))])]
    chosen = "id IN (SELECT value FROM json_each(?))"
    # Incidents of every kind leave a row, which marks the build's lists as incomplete.
    for build, at, until, time in db.execute(
        "SELECT nullif(overlaps.build, '') AS name, min(at), max(at), min(time) "
        f"FROM overlaps JOIN events USING (seq) WHERE {chosen} GROUP BY name",
        ids,
    ).fetchall():
        Totals(build, at, until, time, time + until - at).add_to(dropped)
    add_alarms(dropped, db.execute(ALARMS_BY_BUILD.format(chosen), ids).fetchall())
    db.execute(f"DELETE FROM overlaps WHERE seq IN (SELECT seq FROM events WHERE {chosen})", ids)
    db.execute(f"DELETE FROM events WHERE {chosen}", ids)
