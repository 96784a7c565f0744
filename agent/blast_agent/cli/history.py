"""`blast-agent history`."""

import csv
import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent.errors import InputError
from blast_agent.settings import read_settings
from blast_agent.store.history import History
from blast_agent.store.rows import build_rows, gap_rows, incident_row
from blast_agent.store.state_dir import StateDir
from blast_agent.support.spreadsheets import inert

Row = dict[str, Any]


class Table(StrEnum):
    builds = "builds"
    incidents = "incidents"
    gaps = "gaps"


COLUMNS = {
    "builds": "build start end watched_s not_watched_s alarms",
    "incidents": "id kind raised cleared duration_s cause cleared_because probability frame change_frame "
    "region recipe build layer bundle_id shadow delivered evidence",
    "gaps": "build start end duration_s cause",
}
BRIEF = COLUMNS | {"incidents": "id raised kind duration_s build layer shadow cause"}
TITLES = {"builds": "Builds", "incidents": "Incidents", "gaps": "Not watched"}


def history(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    build: Annotated[str | None, typer.Option(help="Only this build.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print all three tables as one object.")] = False,
    as_csv: Annotated[Table | None, typer.Option("--csv", help="Print one table as CSV.")] = None,
) -> None:
    """List builds, incidents and the time not watched. Times are UTC.

    \b
    Example:
      blast-agent history --config cell-1.yaml --build B-1042 --csv gaps > B-1042-gaps.csv
    """
    if as_json and as_csv:
        raise InputError("Give either --json or --csv, not both.")
    tables = _read(config, build and build.encode(errors="replace").decode())
    if as_json:
        print(json.dumps(tables, indent=1))
    elif as_csv:
        columns = COLUMNS[as_csv].split()
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([inert(row[column]) for column in columns] for row in tables[as_csv])
    else:
        print("\n\n".join(text_table(TITLES[name], BRIEF[name].split(), rows) for name, rows in tables.items()))


def _read(config: Path, build: str | None) -> dict[str, list[Row]]:
    state = StateDir(read_settings(config, needs_bundle=False).state_dir)
    with History(state.root) as store:
        spans = store.spans(build)
        incidents = [incident_row(incident) for incident in reversed(store.incidents(build))]
    if build is not None and not spans and not incidents:
        raise InputError(f'There is no record of build "{build}"; leave out --build to list those there are.')
    for row in incidents:
        folder = state.evidence / row["id"]
        row["evidence"] = str(folder) if folder.is_dir() else None
    builds = [row for row in build_rows(spans, incidents) if build in (None, row["build"])]
    return {"builds": builds, "incidents": incidents, "gaps": gap_rows(spans)}


def text_table(title: str, columns: list[str], rows: list[Row]) -> str:
    if not rows:
        return f"{title}: none"
    cells = [columns, *([_cell(column, row[column]) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
    return "\n  ".join([title, *lines])


def _cell(column: str, value: Any) -> str:
    if value is None or value is False:
        return "-"
    if column in ("start", "end", "raised"):
        return value[:19].replace("T", " ")
    if column == "id":
        return value[:8]
    return f"{value:.1f}" if isinstance(value, float) else "yes" if value is True else str(value)
