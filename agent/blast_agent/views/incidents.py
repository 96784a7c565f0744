"""Incidents, with their verdicts and acknowledgements, and notices."""

import json
from collections.abc import Collection
from typing import Any, TypedDict, Unpack

from blast_agent.events import iso
from blast_agent.store.database import Row, read_event
from blast_agent.store.reader import Reader

_INCIDENTS = "events AS r LEFT JOIN events AS c ON c.id = r.id AND c.edge = 'cleared' WHERE r.edge = 'raised'"
_COLUMNS = """
r.seq, r.body AS raised, c.body AS cleared, r.shadow, r.send, ifnull(c.delivered, r.delivered) AS delivered, r.time,
c.time AS end, r.since, r.at, c.at AS until, c.at - c.since AS duration_s,
(SELECT json_group_array(id) FROM (
    SELECT builds.id FROM overlaps JOIN builds ON key = build WHERE incident = r.id ORDER BY builds.at)) AS builds,
(SELECT iif(first <= r.seq, json_array(time, name, through), NULL) FROM acknowledgements
    WHERE last >= r.seq AND r.kind = 'process' AND NOT r.shadow ORDER BY last, at LIMIT 1) AS acknowledgement
"""
_PAGE = "LIMIT ifnull(:limit, -1) OFFSET :offset"
_AMONG = "IN (SELECT value FROM json_each(:{}))"
_LAST_VERDICT = "SELECT verdict FROM verdicts WHERE subject = 'incident' AND id = r.id ORDER BY seq DESC LIMIT 1"
_CONDITIONS = {
    "builds": f"r.id IN (SELECT incident FROM overlaps JOIN builds ON key = build WHERE id {_AMONG.format('builds')})",
    "kind": "r.kind = :kind",
    "since": "(c.time IS NULL OR max(r.time, c.time) >= :since)",
    "until": "r.time < :until",
    "ids": f"r.id {_AMONG.format('ids')}",
    "verdict": f"ifnull(({_LAST_VERDICT}), 'none') = :verdict",
}
_COPIED = ("id", "kind", "cause", "probability", "frame", "change_frame", "region", "position", "onset", "bundle_id")


class Filters(TypedDict, total=False):
    """Which incidents to take; None takes all. `since` and `until` are Unix seconds, and select by overlap."""

    builds: Collection[str] | None
    kind: str | None
    since: float | None
    until: float | None
    ids: Collection[str] | None
    verdict: str | None
    """The last one, or "none"."""


class IncidentView(Reader):
    def search(self, limit: int | None = None, offset: int = 0, **filters: Unpack[Filters]) -> list[Row]:
        """Incidents, newest first."""
        return [self._incident(row) for row in self._search(filters, limit, offset)]

    def count(self, **filters: Unpack[Filters]) -> int:
        where, values = _where(filters)
        return int(self.column(f"SELECT count(*) FROM {where}", **values)[0])

    def incident(self, id_: str) -> Row | None:
        return next(iter(self.search(ids=[id_])), None)

    def incidents(self, build: str) -> list[Row]:
        """A build's incidents in order of their beginning, also with their times in seconds from its start."""
        (of,) = self.rows("SELECT id, at FROM builds WHERE key = ?", self.require(build))
        found = []
        for row in sorted(self._search({"builds": [of["id"]]}), key=lambda row: (row["since"], row["seq"])):
            times = {"began_s": row["since"], "raised_s": row["at"], "cleared_s": row["until"]}
            found.append(self._incident(row) | {key: _from(of["at"], at) for key, at in times.items()})
        return found

    def verdicts(self, subject: str, id_: str) -> list[Row]:
        """All verdicts on one "incident" or "build", oldest first."""
        query = "SELECT verdict, note, name AS by, time FROM verdicts WHERE subject = ? AND id = ? ORDER BY seq"
        return list(self.rows(query, subject, id_))

    def last_verdicts(self, subject: str) -> dict[str, Row]:
        """The verdict that counts for each "incident", or each "build", that has one, by its id."""
        query = "SELECT id, verdict, note, name AS by, time FROM verdicts WHERE subject = ? ORDER BY seq"
        return {row.pop("id"): row for row in self.rows(query, subject)}

    def acknowledgements(self, build: str | None = None) -> list[Row]:
        """Those of the hold, oldest first."""
        query = (
            "SELECT time, own.at - builds.at AS time_s, nullif(own.name, '') AS by, through, id AS build FROM "
            "acknowledgements AS own LEFT JOIN builds ON key = build WHERE ?1 IS NULL OR key = ?1 ORDER BY own.at"
        )
        return [row | {"time_s": _from(0, row["time_s"])} for row in self.rows(query, build and self.require(build))]

    def notices(self, build: str | None = None, limit: int | None = None, offset: int = 0) -> list[Row]:
        """Newest first: each as it was published, with the id of its `build` and its `time_s` in that."""
        query = (
            "SELECT body, notices.at - builds.at AS time_s, id FROM notices LEFT JOIN builds ON key = build "
            f"WHERE :key IS NULL OR key = :key ORDER BY seq DESC {_PAGE}"
        )
        rows = self.rows(query, key=build and self.require(build), limit=limit, offset=offset)
        return [json.loads(row["body"]) | {"build": row["id"], "time_s": _from(0, row["time_s"])} for row in rows]

    def _search(self, filters: Filters, limit: int | None = None, offset: int = 0) -> list[Row]:
        where, values = _where(filters)
        query = f"SELECT {_COLUMNS} FROM {where} ORDER BY r.seq DESC {_PAGE}"
        return list(self.rows(query, **values, limit=limit, offset=offset))

    def _incident(self, row: Row) -> Row:
        with self.reading():
            raised: Any = read_event(row["raised"], refined=True)
            cleared = read_event(row["cleared"]) if row["cleared"] else None
        builds, verdicts = json.loads(row["builds"]), self.verdicts("incident", raised["id"])
        when, by, through = json.loads(row["acknowledgement"] or "[null, null, null]")
        return {
            **{key: raised[key] for key in _COPIED},
            "began": iso(row["time"] - max(0.0, row["at"] - row["since"])),
            "raised": raised["time"],
            "cleared": cleared and iso(row["end"]),
            "duration_s": cleared and round(max(0.0, row["duration_s"]), 3),
            "cleared_frame": cleared and cleared["frame"],
            "cleared_because": cleared and cleared["cause"],
            "deviation": (cleared or raised)["deviation"],
            "recipe": raised["context"].get("recipe"),
            "layer": raised["context"].get("layer"),
            "build": builds[0] if builds else raised["context"].get("build"),
            "builds": builds,
            "shadow": bool(row["shadow"]),
            "delivered": bool(row["delivered"]) if row["send"] else None,
            "acknowledged": when,
            "acknowledged_by": by or None,
            "acknowledged_through": through,
            "verdict": verdicts[-1]["verdict"] if verdicts else None,
            "verdicts": verdicts,
        }


def _where(filters: Filters) -> tuple[str, dict[str, Any]]:
    given: dict[str, Any] = {name: value for name, value in filters.items() if value is not None}
    values = given | {name: json.dumps(list(given[name])) for name in ("ids", "builds") if name in given}
    return " AND ".join([_INCIDENTS, *(_CONDITIONS[name] for name in given)]), values


def _from(origin: float, at: float | None) -> float | None:
    return None if at is None else round(at - origin, 3)
