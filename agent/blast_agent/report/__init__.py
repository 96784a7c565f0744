"""A build's record as a file: HTML to read and print, JSON and CSV to compute with, and VTK points for ParaView."""

import json
import re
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
_TITLE, _PICTURE = re.compile(rb"<title>.*?</title>"), b"<figure><img "


def check_report_path(path: Path) -> None:
    """Refuse a path to which no report can be written, or that holds some other file."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a report's name ends in .html, .json, .csv or .vtp, which chooses its format.")
    check_writable(path)
    check_replaceable(path, SUFFIXES[path.suffix.lower()], "a report")


def check_pictures(path: Path, content: bytes) -> None:
    """Refuse to replace a build's HTML report with one that lacks its pictures, as after the evidence has gone."""
    if path.suffix.lower() == ".html" and path.is_file():
        earlier = path.read_bytes()
        same_build = _TITLE.findall(earlier)[:1] == _TITLE.findall(content)[:1]
        if same_build and earlier.count(_PICTURE) > content.count(_PICTURE):
            raise InputError(
                f"{path} has pictures of alarms that the agent no longer has, so it is kept. "
                "Choose another name, or remove it."
            )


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
