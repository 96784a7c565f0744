"""`blast-agent history`."""

import csv
import json
import logging
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent.errors import InputError
from blast_agent.events import split_age
from blast_agent.settings import read_settings
from blast_agent.store.history import History
from blast_agent.store.records.reader import Records
from blast_agent.store.rows import build_row, gap_rows, incident_row, notice_row
from blast_agent.store.state_dir import StateDir
from blast_agent.support.spreadsheets import inert

log = logging.getLogger(__name__)

Row = dict[str, Any]


class Table(StrEnum):
    builds = "builds"
    incidents = "incidents"
    gaps = "gaps"
    notices = "notices"


COLUMNS = {
    "builds": "build start end watched_s not_watched_s alarms idle_s alarm_s complete",
    "incidents": "id kind raised cleared duration_s cause cleared_because probability frame change_frame "
    "region recipe build layer bundle_id shadow delivered evidence position deviation verdict note by onset",
    "gaps": "build start end duration_s cause",
    "notices": "id time subject text frame recipe build layer bundle_id",
}
BRIEF = COLUMNS | {
    "builds": "build start end watched_s not_watched_s alarms idle_s alarm_s",
    "incidents": "id raised kind onset duration_s build layer shadow verdict by deviation cause note",
    "notices": "time build layer text",
}
TITLES = {"builds": "Builds", "incidents": "Incidents", "gaps": "Not watched", "notices": "Notices"}


def history(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    build: Annotated[str | None, typer.Option(help="Only this build.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print all tables as one object.")] = False,
    as_csv: Annotated[Table | None, typer.Option("--csv", help="Print one table as CSV.")] = None,
) -> None:
    """List builds, incidents, the time not watched and notices. Times are UTC.

    \b
    Example:
      blast-agent history --config cell-1.yaml --build B-1042 --csv gaps > B-1042-gaps.csv
    """
    if as_json and as_csv:
        raise InputError("Give either --json or --csv, not both.")
    tables = _read(config, build and build.encode(errors="replace").decode())
    doubt = _doubt(tables["builds"])
    if as_json:
        print(json.dumps(tables, indent=1))
    elif as_csv:
        columns = COLUMNS[as_csv].split()
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([inert(row[column]) for column in columns] for row in tables[as_csv])
    else:
        for row in tables["incidents"]:
            row["cause"] = split_age(row["kind"], row["cause"])[0]
        listed = {name: rows for name, rows in tables.items() if rows or not doubt}
        print(
            "\n\n".join(
                [*(text_table(TITLES[name], BRIEF[name].split(), rows) for name, rows in listed.items()), *doubt]
            )
        )
    if doubt and (as_json or as_csv):
        log.warning("%s", *doubt)


def _doubt(builds: list[Row]) -> list[str]:
    """A sentence that names the builds whose history is incomplete, or an empty list if there are none."""
    names = [row["build"] or "-" for row in builds if not row["complete"]]
    more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    lost = "some incidents or gaps were pruned at store.max_mb, or lost to a fault of the disk"
    return [f"The record of {', '.join(names[-10:])}{more} is incomplete: {lost}."] if names else []


def _read(config: Path, build: str | None) -> dict[str, list[Row]]:
    state = StateDir(read_settings(config, needs_bundle=False).state_dir)
    with History(state.root) as store:
        tables = {
            "builds": [build_row(each) for each in store.builds(build)],
            "incidents": [incident_row(incident) for incident in reversed(store.incidents(build))],
            "gaps": gap_rows(store.spans(build)),
            "notices": [notice_row(notice) for notice in reversed(store.notices(build))],
        }
        if build is not None and not any(tables.values()):
            gone = ", or it has been pruned" if store.forgetful else ""
            raise InputError(f'There is no record of build "{build}"{gone}; leave out --build to list those there are.')
    verdicts = _verdicts(state.root)
    for row in tables["incidents"]:
        row |= {key: verdicts.get(row["id"], {}).get(key) for key in ("verdict", "note", "by")}
        folder = state.evidence / row["id"]
        row["evidence"] = str(folder) if folder.is_dir() else None
    return tables


def _verdicts(state_dir: Path) -> dict[str, Row]:
    try:
        with Records(state_dir) as records:
            return records.last_verdicts("incident")
    except InputError as error:
        log.warning("The verdicts are left out. %s", error)
        return {}


def text_table(title: str, columns: list[str], rows: list[Row]) -> str:
    """The rows under a title, as aligned columns for a terminal."""
    if not rows:
        return f"{title}: none"
    cells = [columns, *([_cell(column, row[column]) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
    return "\n  ".join([title, *lines])


def _cell(column: str, value: Any) -> str:
    if value is None or value is False or value == "":
        return "-"
    if column in ("start", "end", "raised", "time"):
        return value[:19].replace("T", " ")
    if column == "note":
        return " ".join(value.split())
    if column == "id":
        return value[:8]
    if column == "deviation":
        return value["quantity"] + ("" if value["share"] is None else f" {value['share']:+.0%}")
    return f"{value:.1f}" if isinstance(value, float) else "yes" if value is True else str(value)
