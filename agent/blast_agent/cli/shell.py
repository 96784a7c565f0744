"""What `blast-agent` and `blast-train` share: exit status, `--version`, and logs and progress on standard error."""

import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Annotated

import typer

from blast_agent.errors import InputError


class _Terminated(BaseException):
    """SIGTERM, as an exception, so that half-written files are removed on the way out."""


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    raise _Terminated


class _SayOnce(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = (message := record.getMessage()) not in self._said
        self._said.add(message)
        return new


def make_app(name: str, summary: str, say_once: bool = False) -> typer.Typer:
    """A command-line application with `--version`, and with logging set up.

    `say_once` drops a message that has been logged before, for commands that read each recording several times.
    """
    app = typer.Typer(
        name=name, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    def show_version(asked: bool) -> None:
        if asked:
            print(f"{name} {version('blast-monitor')}")
            raise typer.Exit

    @app.callback(help=summary)
    def options(
        _: Annotated[
            bool, typer.Option("--version", callback=show_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        handler = logging.StreamHandler(sys.stderr)
        if say_once:
            handler.addFilter(_SayOnce())
        logging.basicConfig(level=logging.WARNING, format="%(levelname)s: %(message)s", handlers=[handler])
        for package in ("blast_agent", "blast_training"):
            logging.getLogger(package).setLevel(logging.INFO)

    return app


def run_app(app: typer.Typer) -> None:
    """Run a command; bad input ends in one message and status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console has × and °, nor every name Unicode.
    signal.signal(signal.SIGTERM, _terminate)
    if hasattr(os, "register_at_fork"):  # A worker has nothing to tidy up.
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    try:
        app()
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
    except BrokenPipeError:
        discard_output()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"error: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(2)


def discard_output() -> None:
    """Send standard output to the null device, after its reader has closed the pipe, as `head` does."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. A bar shows on a terminal; elsewhere nothing is printed."""
    if not sys.stderr.isatty():
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda steps: bar.advance(task, steps)
