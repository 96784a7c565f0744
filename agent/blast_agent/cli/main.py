"""The entry point of `blast-agent`."""

from importlib import import_module
from importlib.util import find_spec

import typer

from blast_agent.cli.shell import make_app, run_app

COMMANDS = ("probe", "record", "replay", "check", "run", "bundle", "history")


def main() -> None:
    app = make_app("blast-agent", "Watch a camera for departures from a good build.")
    for name in COMMANDS:
        if find_spec(f"blast_agent.cli.{name}"):
            command = getattr(import_module(f"blast_agent.cli.{name}"), name)
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name)
            else:
                app.command(name)(command)
    run_app(app)
