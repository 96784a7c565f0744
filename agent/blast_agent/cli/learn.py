"""`blast-agent learn`."""

import logging
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from blast_agent.bundle import read_bundle
from blast_agent.bundle.describe import describe
from blast_agent.bundle.registry import Registry, for_
from blast_agent.cli.bundle import Config, report_choice
from blast_agent.cli.shell import progress
from blast_agent.context.fields import recipe_name
from blast_agent.errors import InputError
from blast_agent.files import atomic_write, check_writable
from blast_agent.learning.progress import Advance, reporting_to
from blast_agent.settings import read_settings
from blast_agent.sources import recording

if TYPE_CHECKING:
    from blast_agent.learning.hindsight import Judged

log = logging.getLogger(__name__)


def learn(
    config: Config,
    builds: Annotated[list[str], typer.Option("--build", metavar="ID", help="A good build. Give it once for each.")],
    recipe: Annotated[
        str | None, typer.Option(parser=recipe_name, metavar="NAME", help="What it is for. Default: the builds' own.")
    ] = None,
    activate: Annotated[bool, typer.Option("--activate", help="Also start watching with it.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Also write it to this .npz file.")] = None,
) -> None:
    """Learn a bundle from good builds that the agent recorded, and say how it would have judged the recent ones.

    \b
    Example:
      blast-agent learn --config cell-1.yaml --build B-1041 --build B-1042 --activate
    """
    from blast_agent.learning.cell import give_way, learn_from

    settings = read_settings(config)
    registry = Registry(settings)
    if output:
        _check_output(output, registry)
    give_way()
    logging.getLogger(recording.__name__).setLevel(logging.ERROR)  # Footage that is still open is no cause to warn.
    with reporting_to(_progress):
        learnt = learn_from(settings.state_dir, registry, builds, recipe, activate=activate)
    print(describe(learnt.bundle), *learnt.account["notes"], sep="\n")
    print("\nHow it would have judged the recent builds:", *_table(learnt.account["judged"]), "", sep="\n")
    rest = shlex.join([*([] if learnt.role is None else ["--recipe", learnt.role]), "--config", str(config)])
    if activate:
        print(f"Activated {learnt.bundle.id} {for_(learnt.role)}. To undo that: blast-agent bundle rollback {rest}")
        report_choice(settings, learnt.path, learnt.role)
    else:
        print(f"Installed {learnt.bundle.id}. To watch with it: blast-agent bundle activate {learnt.bundle.id} {rest}")
    if output:
        _check_output(output, registry)
        with learnt.path.open("rb") as source, atomic_write(output) as copy:
            shutil.copyfileobj(source, copy)
        print(f"Wrote {output}")


def _progress(label: str, total: int | None) -> AbstractContextManager[Advance]:
    if not sys.stderr.isatty():
        log.info("%s", label)
    return progress(label, total)


def _check_output(path: Path, registry: Registry) -> None:
    """The footage of an earlier bundle may be gone, so only one that is also installed may be replaced."""
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: `learn` writes a bundle whose name ends in .npz.")
    check_writable(path)
    if (real := path.resolve()).parent == registry.folder.resolve():
        raise InputError(
            f"{path} is among the installed bundles, where the new one goes anyway. Choose another folder."
        )
    if real in (each.resolve() for each in registry.named.values()):
        raise InputError(f"{path} is named in the settings, so it is kept. Choose another name, and add --activate.")
    if path.exists() and path.stat().st_size:
        with suppress(InputError):
            if read_bundle(path).id in (each.stem for each in registry.installed()):
                return
        raise InputError(f"{path} exists and is no copy of an installed bundle, so it is kept. Choose another name.")


def _table(judged: "list[Judged]") -> Iterator[str]:
    rows = [("Build", "Verdict", "Replayed", "Alarms then", "Alarms now", "")]
    for each in judged:
        remark = "; ".join(filter(None, ["learnt from" * each["learnt_from"], each["remark"]]))
        figures = f"{each['seconds']:.0f} s", str(each["then"]), str(each["now"])
        rows.append((each["id"], each["verdict"] or "-", *figures, remark))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
