"""`blast-agent review` and `blast-agent pack`."""

import getpass
import logging
from contextlib import suppress
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.errors import InputError
from blast_agent.files import check_writable
from blast_agent.settings import read_settings
from blast_agent.store.verdicts import OF_A_BUILD, add_verdict
from blast_agent.views.pack import write_pack

log = logging.getLogger(__name__)


class Verdict(StrEnum):
    real = "real"
    false = "false"
    unsure = "unsure"


def review(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    verdict: Annotated[
        Verdict, typer.Option(help="Of a build, real means that it has a fault and false that it is good.")
    ],
    incident: Annotated[str | None, typer.Argument(help="The incident's id, or its first characters.")] = None,
    build: Annotated[str | None, typer.Option(help="Judge this whole build, in place of an incident.")] = None,
    note: Annotated[str, typer.Option(help="What you found.")] = "",
    by: Annotated[str | None, typer.Option(help="Your name. Default: your login.")] = None,
) -> None:
    """Store a verdict on an incident or a whole build. A later verdict counts, and the earlier ones stay.

    \b
    Example:
      blast-agent review 3f9a02c1 --config cell-1.yaml --verdict false --note "new nozzle"
    """
    if (incident is None) == (build is None):
        raise InputError("Name either an incident's id, or a build with --build.")
    if by is None:
        with suppress(KeyError, OSError):  # A user with no entry in /etc/passwd.
            by = getpass.getuser()
    state_dir = read_settings(config).state_dir
    stored = add_verdict(state_dir, verdict.value, incident=incident, build=build, note=note, by=by or "")
    print(_judged(stored["subject"], stored["id"], stored["verdict"]))


def _judged(subject: str, id_: str, verdict: str) -> str:
    meaning = f" (the build is {OF_A_BUILD[verdict]})" if subject == "build" and verdict != "unsure" else ""
    return f"{subject} {id_}: {verdict}{meaning}"


def pack(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .zip file to write.")],
    recipe: Annotated[str | None, typer.Option(help="Only what was built with this recipe.")] = None,
    since: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="Only verdicts given on this day (UTC) or later.")
    ] = None,
) -> None:
    """Pack the reviewed alarms and builds, with their clips and footage, for `blast-train refit`.

    \b
    Example:
      blast-agent pack --config cell-1.yaml -o reviewed.zip
    """
    if output.suffix.lower() != ".zip":
        raise InputError(f"{output}: a pack is a ZIP file; give it a name that ends in .zip.")
    check_writable(output)
    settings = read_settings(config)
    packed = write_pack(
        output, settings.state_dir, settings.device_id, recipe, since.date().isoformat() if since else ""
    )
    for each in packed.reviewed:
        print(_judged(each.subject, each.id, each.verdict))
        if not each.recordings:
            setting = "records.footage_mb" if each.subject == "build" else "evidence.max_mb"
            log.warning(
                "No frames are kept of %s %s, so `refit` cannot use it; see %s.", each.subject, each.id, setting
            )
    log.info("Wrote %s, %.1f MB.", output, output.stat().st_size / 1e6)
