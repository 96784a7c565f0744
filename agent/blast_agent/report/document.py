"""All that a report states, as one object for JSON. docs/records.md lists its keys."""

from datetime import datetime
from importlib.metadata import version

from blast_agent.events import utc_now
from blast_agent.store.database import Row
from blast_agent.views.records import Records
from blast_agent.views.trends import trends

VERSION = 1
_TIMES = ("start", "end", "time", "began", "raised", "cleared", "from")
_LEFT_OUT = ("key", "at", "idle_known", "build", "builds", "setups", "shadow", "delivered")


def document(records: Records, build: str) -> Row:
    summary = records.build(build)
    replayed = any(setup.get("replayed") for setup in summary["setups"])

    def stated(row: Row, left_out: tuple[str, ...] = _LEFT_OUT) -> Row:
        """Beside each time stand the seconds since the build's start. A recording has only those."""
        return {key: None if replayed and key in _TIMES else value for key, value in row.items() if key not in left_out}

    notices = ({key: row[key] for key in ("time", "subject", "text", "time_s")} for row in records.notices(build)[::-1])
    return {
        "version": VERSION,
        "created": utc_now(),
        "created_by": f"blast-agent {version('blast-monitor')}",
        "replayed": replayed,
        "origin": datetime.fromisoformat(summary["start"]).timestamp(),
        "build": stated(summary),
        "verdicts": records.verdicts("build", summary["id"]),
        "setups": [stated(row, ()) for row in summary["setups"]],
        "layers": list(map(stated, records.layers(build))),
        "incidents": list(map(stated, records.incidents(build))),
        "acknowledgements": list(map(stated, records.acknowledgements(build))),
        "indications": list(map(stated, records.indications(build))),
        "gaps": list(map(stated, records.gaps(build))),
        "notices": list(map(stated, notices)),
        "trends": [{"subject": trend.subject, "text": trend.text} for trend in trends(records, summary)],
    }
