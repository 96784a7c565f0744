"""`blast-agent report`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.cli.history import text_table
from blast_agent.errors import InputError
from blast_agent.files import atomic_write
from blast_agent.settings import read_settings
from blast_agent.views.records import Records

log = logging.getLogger(__name__)

LISTED = 30


def report(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    build: Annotated[str | None, typer.Option(help="The build's id. Default: the newest.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .html, .json, .csv or .vtp file. Without it, list builds.")
    ] = None,
) -> None:
    """Write the record of one build, or list the newest builds that have one.

    \b
    Example:
      blast-agent report --config cell-1.yaml --build B-1042 -o B-1042.html
    """
    from blast_agent.report import check_pictures, check_report_path, render

    if output:
        check_report_path(output)
    elif build is not None:
        raise InputError("Name the file to write with -o; it ends in .html, .json, .csv or .vtp.")
    state_dir = read_settings(config).state_dir
    with Records(state_dir) as records:
        if not (newest := records.builds(LISTED)):
            raise InputError(f"{state_dir} holds no record of a build; check state_dir, or run the agent first.")
        if output is None:
            _list(newest[::-1], records.build_count())
            return
        summary = newest[0] if build is None else records.build(build)
        build = summary["id"]
        if summary["thinned_s"] and output.suffix.lower() in (".html", ".vtp") and output.exists():
            raise InputError(
                f"Samples of build {build} have been thinned out, so {output} may show more than a new report would. "
                "It is kept; choose another name, or remove it."
            )
        content = render(records, build, output.suffix)
        check_pictures(output, content)
        if others := records.namesakes(build):
            log.warning("The machine gave the same name to %s, which this report leaves out.", ", ".join(others[-5:]))
    with atomic_write(output) as file:
        file.write(content)
    log.info("Wrote the record of build %s to %s.", build, output)


def _list(builds: list[dict], count: int) -> None:
    columns = ["build", "start", "duration_s", "blind_s", "alarms", "indications", "status", "verdict"]
    title = "Builds" if count == len(builds) else f"The newest of {count:,} builds"
    print(text_table(title, columns, [row | {"build": row["id"]} for row in builds]))
