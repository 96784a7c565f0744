"""`blast-agent fleet`."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def fleet(config: Annotated[Path, typer.Option(help="Settings with the broker, under `mqtt`.")]) -> None:
    """Serve one page that shows every cell on a broker, worst first.

    \b
    Example:
      blast-agent fleet --config fleet.yaml
    """
    from blast_agent.fleet.server import serve_fleet
    from blast_agent.fleet.settings import read_fleet_settings

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        serve_fleet(read_fleet_settings(config))
