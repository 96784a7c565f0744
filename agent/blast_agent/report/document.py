"""All that a report states, as one object for JSON. docs/records.md lists its keys."""

from datetime import datetime
from importlib.metadata import version

from blast_agent.events import utc_now
from blast_agent.store.records.reader import Records, Row
from blast_agent.store.records.trends import trends

VERSION = 1
_TIMES = ("start", "end", "time", "began", "raised", "cleared", "from")


def document(records: Records, build: str) -> Row:
    summary = records.build(build) | records.signals(build)
    setups, origin = summary.pop("setups"), _unix(summary["start"])
    replayed = any(setup.get("replayed") for setup in setups)

    def timed(row: Row) -> Row:
        """Beside each time, the seconds since the build's start. A recording has only those."""
        for key in _TIMES:
            if key in row:
                row[f"{key}_s"] = row[key] and round(_unix(row[key]) - origin, 3)
                if replayed:
                    row[key] = None
        return row

    found = [{"subject": trend.subject, "text": trend.text} for trend in trends(records, summary)]
    return {
        "version": VERSION,
        "created": utc_now(),
        "created_by": f"blast-agent {version('blast-monitor')}",
        "replayed": replayed,
        "origin": origin,
        "build": timed({key: value for key, value in summary.items() if key not in ("key", "last_layer")}),
        "verdicts": records.verdicts("build", build),
        "setups": [timed(row) for row in setups],
        "layers": [timed(row) for row in records.layers(build)],
        "incidents": [timed(row) for row in records.incidents(build)],
        "indications": [timed(row) for row in records.indications(build)],
        "gaps": [timed(row) for row in records.gaps(build)],
        "notices": [timed(row) for row in records.notices(build)],
        "trends": found,
    }


def _unix(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
