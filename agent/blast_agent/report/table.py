"""The report as one CSV table. Its first column says what each row is, so that a spreadsheet can filter on it."""

import csv
import io
import json
from collections.abc import Iterator

from blast_agent.context.fields import AXES
from blast_agent.store.database import Row
from blast_agent.support.spreadsheets import inert
from blast_agent.views.records import SIGNAL_PREFIX
from blast_agent.watch.spans import TIMES

_FIRST = ("record", "id", "layer", "start_s", "duration_s", *TIMES, *AXES, "kind", "cause", "verdict", "note", "by")
_LISTS = ("layers", "incidents", "acknowledgements", "indications", "gaps", "notices", "trends", "setups")


def as_csv(report: Row) -> bytes:
    rows = [_flat(row) for row in _rows(report)]
    columns = list(dict.fromkeys([*_FIRST, *(key for row in rows for key in row)]))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([inert(_cell(row.get(column))) for column in columns] for row in rows)
    return text.getvalue().encode(errors="replace")


def _rows(report: Row) -> Iterator[Row]:
    for name in _LISTS:
        for entry in report[name]:
            row = {"record": name.removesuffix("s"), **entry}
            row |= zip(AXES, row.pop("position", None) or (), strict=False)
            for verdict in row.pop("verdicts", ())[-1:]:
                row |= {"note": verdict["note"], "by": verdict["by"]}
            yield row
    yield {"record": "build", **report["build"]}
    for subject in (report["build"] | {"verdicts": report["verdicts"]}, *report["incidents"]):
        yield from ({"record": "verdict", "id": subject["id"], **verdict} for verdict in subject["verdicts"])


def _flat(row: Row) -> Row:
    signals = row.pop("signals", {})
    return row | {SIGNAL_PREFIX + name: mean for name, mean in signals.items()}


def _cell(value: object) -> object:
    return json.dumps(value) if isinstance(value, dict | list) else value
