"""`blast-agent probe`: what a camera or recording really gives."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent.cli.opcua import probe_opcua
from blast_agent.cli.shell import progress
from blast_agent.errors import InputError
from blast_agent.files import check_replaceable, check_writable
from blast_agent.sources import SourceSettings
from blast_agent.sources.address import is_pipe, split_options
from blast_agent.sources.capture.session import Session
from blast_agent.sources.opener import is_live
from blast_agent.sources.options import TELEMETRY_ROWS
from blast_agent.sources.survey import PREVIEW_MARK, Survey

_CAMERA_S = 5.0


def probe(
    source: Annotated[
        str, typer.Argument(help="A file, folder, camera, URL or opc.tcp:// server; options follow a #.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    seconds: Annotated[
        float | None, typer.Option(min=0.001, help="How long to look. Default: 5 for a camera, else to the end.")
    ] = None,
    preview: Annotated[Path | None, typer.Option(help="Save the brightest frame as this PNG or JPEG.")] = None,
    config: Annotated[Path | None, typer.Option(help="For an OPC UA server: the settings with its login.")] = None,
) -> None:
    """Show what a camera or recording really gives.

    Its size, type, range, real frame rate, saturation and repeated frames. For an OPC UA server, the nodes
    that may hold the machine's context.

    \b
    Example:
      blast-agent probe 'build.seq#frames=0:500' --preview pool.png
    """
    if source.startswith("opc.tcp:"):
        return probe_opcua(source, config, as_json)
    address = split_options(source)[0]
    if not address:
        raise InputError("The source is empty; give a file, folder, camera or URL.")
    if preview:
        _check_preview(preview, Path(address))
    if seconds is None and is_live(source) and not is_pipe(address):
        seconds = _CAMERA_S
    with Session(SourceSettings(uri=source), seconds) as session, progress("Reading", session.length) as advance:
        if seconds and not session.timed:
            raise InputError(f"{session.name} states no frame rate, so --seconds needs one; add #fps=N.")
        frames = iter(session)
        survey, began = Survey(next(frames)), session.captured
        for frame in frames:
            survey.add(frame)
            advance(1)
    span = survey.last.time_s - survey.first.time_s
    elapsed = session.captured - began if session.live else span
    report = survey.figures() | {
        "unit": session.unit,
        "fps": session.fps,
        "measured_fps": (survey.frames - 1) / elapsed if session.timed and elapsed > 0 else None,
        "duration_s": span if session.timed else None,
        "skipped": session.skipped,
        "dropped": session.dropped,
    }
    if preview:
        survey.save_preview(preview)
    print(json.dumps(report, allow_nan=False) if as_json else _describe(session.name, report))


def _check_preview(preview: Path, source: Path) -> None:
    check_writable(preview)
    if preview.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"The preview {preview} must end in .png or .jpg.")
    if preview.exists() and source.resolve() in (preview.resolve(), preview.resolve().parent):
        raise InputError(f"The preview would replace {preview}, which is part of the source; name another file.")
    check_replaceable(preview, PREVIEW_MARK.encode(), "a preview")


def _describe(name: str, report: dict[str, Any]) -> str:
    rates = [
        f"{report[key]:.4g} fps {word}"
        for key, word in (("fps", "stated"), ("measured_fps", "measured"))
        if report[key]
    ]
    lines = {
        "Source": name,
        "Frames": f"{report['frames']:,}" + (f" over {report['duration_s']:.2f} s" if report["duration_s"] else ""),
        "Size": "{height} high × {width} wide, {dtype}".format(**report)
        + (", colour (the values below are luma)" if report["colour"] else ""),
        "Rate": ", ".join(rates) or "not stated; give it as #fps=N",
        "Values": "none is finite",
    }
    if report["min"] is not None:
        lines["Values"] = "{min:g} to {max:g}, mean {mean:g} {unit}".format(**report).strip()
        share = report["saturated_in_pool"]
        clipped = "no pool in view" if share is None else f"{share:.1%} of the pool is clipped at the top"
        lines["Saturation"] = f"{clipped}; {report['floored']:.2%} of all pixels equal the minimum"
    lines["Repeated"] = "{repeated:,} frames, at most {longest_repeat:,} in a row".format(**report)
    lines["Lost"] = "{skipped:,} corrupt, {dropped:,} dropped".format(**report)
    notes = []
    if report["non_finite"]:
        notes.append(f"{report['non_finite']:,} frames hold NaN or infinite values, which the figures leave out.")
    if report["resized"]:
        notes.append(f"{report['resized']:,} frames differ in size from the first, and cannot be watched.")
    if rows := TELEMETRY_ROWS.get((report["height"], report["width"])):
        notes.append(f"This size suggests a thermal core with telemetry; try #telemetry_rows={rows}.")
    return "\n".join([*(f"{key:<11}{value}" for key, value in lines.items()), *notes])
