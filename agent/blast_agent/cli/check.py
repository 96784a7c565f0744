"""`blast-agent check`."""

from pathlib import Path
from typing import Annotated

import typer

from blast_agent.errors import InputError
from blast_agent.settings import read_settings


def check(
    config: Annotated[Path, typer.Option(help="The agent's settings.")],
    test_alarm: Annotated[
        bool, typer.Option("--test-alarm", help="Instead, have the running agent raise a test alarm.")
    ] = False,
    files_only: Annotated[
        bool, typer.Option("--files-only", help="Try only the settings, bundles and secrets: no camera or network.")
    ] = False,
) -> None:
    """Try the settings, bundles, source and broker. Says what is wrong with each.

    \b
    Example:
      blast-agent check --config cell-1.yaml
    """
    from blast_agent.checks import Checks, ask_for_test_alarm

    settings = read_settings(config)
    if test_alarm:
        ask_for_test_alarm(settings)
        print("The agent has raised a test alarm, which clears by itself.")
        return
    shadow = " Shadow mode is on, so only test alarms are published." if settings.shadow else ""
    print(f"ok    settings: {config} is valid.{shadow}", flush=True)
    failed = []
    for part, ok, text in Checks(settings, files_only=files_only):
        print(f"{'ok  ' if ok else 'FAIL'}  {part}: {text}", flush=True)
        failed += [] if ok else [part]
    if failed:
        raise InputError(f"{config}: mend {', '.join(failed)}, as the lines marked FAIL say.")
