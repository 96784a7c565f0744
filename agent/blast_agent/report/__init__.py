"""A build's record as a file: HTML to read and print, JSON and CSV to compute with, and VTK points for ParaView."""

import json
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.files import check_replaceable, check_writable
from blast_agent.report.document import document
from blast_agent.report.table import as_csv
from blast_agent.report.track import Track
from blast_agent.report.vtk import as_vtp
from blast_agent.store.state_dir import StateDir
from blast_agent.views.records import Records

SUFFIXES = {
    ".html": b": melt-pool record<",
    ".json": b'"created_by": "blast-agent',
    ".csv": b"record,id,",
    ".vtp": b"<VTKFile",
}
"""Each format, with what tells its reports from other files."""


def check_report_path(path: Path) -> None:
    """Refuse a path to which no report can be written, or that holds some other file."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a report's name ends in .html, .json, .csv or .vtp, which chooses its format.")
    check_writable(path)
    check_replaceable(path, SUFFIXES[path.suffix.lower()], "a report")


def render(records: Records, build: str, suffix: str) -> bytes:
    """The report of one build, in the format of one of `SUFFIXES`."""
    report, suffix = document(records, build), suffix.lower()
    if suffix == ".json":
        return json.dumps(report, allow_nan=False).encode() + b"\n"
    if suffix == ".csv":
        return as_csv(report)
    track = Track(records.samples(build), report)
    if suffix == ".vtp":
        return as_vtp(report, track)
    from blast_agent.report.html import as_html

    return as_html(report, track, StateDir(records.state_dir).evidence)
