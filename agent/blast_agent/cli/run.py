"""`blast-agent run`."""

from pathlib import Path
from typing import Annotated

import typer

from blast_agent.service.signals import Signals
from blast_agent.settings import read_settings


def run(
    config: Annotated[Path, typer.Option(help="The settings: `source` at least.")],
    aim: Annotated[bool, typer.Option("--aim", help="Only show the camera on the page.")] = False,
) -> None:
    """Watch a camera, and print and publish its events.

    With no bundle it learns from the first 30 s of deposition.
    SIGHUP reloads the settings and bundles. SIGTERM or Ctrl-C stops.

    \b
    Example:
      blast-agent run --config cell-1.yaml
    """
    signals = Signals()
    signals.listen()
    if aim:
        from blast_agent.service.aim import run_aiming

        run_aiming(read_settings(config), signals)
    else:
        from blast_agent.service.agent import run_agent

        run_agent(config, signals)
