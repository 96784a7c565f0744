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
from blast_agent.store.state_dir import StateDir
from blast_agent.support.spreadsheets import inert
from blast_agent.views.records import Records

log = logging.getLogger(__name__)

Row = dict[str, Any]


class Table(StrEnum):
    builds = "builds"
    incidents = "incidents"
    gaps = "gaps"
    notices = "notices"
    acknowledgements = "acknowledgements"


COLUMNS = {
    "builds": "build start end watched_s not_watched_s alarms idle_s alarm_s complete status start_known watched_by",
    "incidents": "id kind raised cleared duration_s cause cleared_because probability frame change_frame "
    "region recipe build layer bundle_id shadow delivered evidence position deviation verdict note by onset "
    "began acknowledged acknowledged_by acknowledged_through",
    "gaps": "build start end duration_s cause",
    "notices": "id time subject text frame recipe build layer bundle_id",
    "acknowledgements": "time by through build",
}
BRIEF = COLUMNS | {
    "builds": "build start end watched_s not_watched_s alarms idle_s alarm_s status watched_by",
    "incidents": "id raised kind onset duration_s build layer shadow verdict by deviation cause note",
    "notices": "time build layer text",
}
TITLES = {name: name.capitalize() for name in COLUMNS} | {"gaps": "Not watched"}


def history(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    build: Annotated[str | None, typer.Option(help="Only the builds of this name, or the one of this id.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print all tables as one object.")] = False,
    as_csv: Annotated[Table | None, typer.Option("--csv", help="Print one table as CSV.")] = None,
) -> None:
    """List builds, incidents, the time not watched, notices and acknowledgements. Times are UTC.

    \b
    Example:
      blast-agent history --config cell-1.yaml --build B-1042 --csv gaps > B-1042-gaps.csv
    """
    if as_json and as_csv:
        raise InputError("Give either --json or --csv, not both.")
    tables = read_tables(read_settings(config).state_dir, build and build.encode(errors="replace").decode())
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
        for row in tables["builds"]:
            row["status"] = row["status"] if row["start_known"] is not False else f"{row['status']}, start unknown"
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
    lost = "some incidents or gaps were pruned by an earlier release, or lost to a fault of the disk"
    return [f"The record of {', '.join(names[-10:])}{more} is incomplete: {lost}."] if names else []


def read_tables(state_dir: Path, build: str | None = None) -> dict[str, list[Row]]:
    state = StateDir(state_dir)
    with Records(state.root) as records:
        if not records.counters:
            raise InputError(f"There is no event store at {records.path}; check state_dir, or run the agent first.")
        ids: list[Any] = [None]
        if build is None:
            builds = [*records.builds(None, means=False), *filter(None, [records.outside_builds()])]
        elif records.key_of(build) is None:
            raise InputError(f'There is no record of build "{build}"; leave out --build to list those there are.')
        else:
            ids = records.column("SELECT id FROM builds WHERE name = ? ORDER BY at", build) or [build]
            builds = list(map(records.build, ids))
        incidents = records.search(builds=None if build is None else [each["id"] for each in builds])
        tables = {
            "builds": [_build_row(row) for row in sorted(builds, key=lambda row: row["at"])],
            "incidents": [_incident_row(row, state.evidence / row["id"]) for row in reversed(incidents)],
            "gaps": [row for id_ in ids for row in records.gaps(id_)],
            "notices": [row["context"] | row for id_ in ids for row in reversed(records.notices(id_))],
            "acknowledgements": [row for id_ in ids for row in records.acknowledgements(id_)],
        }
    return {
        name: [{key: row.get(key) for key in COLUMNS[name].split()} for row in rows] for name, rows in tables.items()
    }


def _build_row(build: Row) -> Row:
    """Here time with the laser off counts as watched."""
    watched_s = round(build["duration_s"] - build["blind_s"], 3)
    idle_s = build["idle_s"] if build["idle_known"] else None
    return build | {"build": build["id"], "watched_s": watched_s, "not_watched_s": build["blind_s"], "idle_s": idle_s}


def _incident_row(incident: Row, evidence: Path) -> Row:
    last: Row = next(reversed(incident["verdicts"]), {})
    return incident | {
        "note": last.get("note"),
        "by": last.get("by"),
        "evidence": str(evidence) if evidence.is_dir() else None,
    }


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
    if column == "watched_by":
        return ", ".join(value) or "-"
    if column == "id":
        return value[:8]
    if column == "deviation":
        return value["quantity"] + ("" if value["share"] is None else f" {value['share']:+.0%}")
    return f"{value:.1f}" if isinstance(value, float) else "yes" if value is True else str(value)
