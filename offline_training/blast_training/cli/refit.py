"""`blast-train refit`."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.describe import describe
from blast_agent.cli.shell import progress
from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_agent.sources.address import split_options
from blast_agent.userfiles import validate
from blast_training.cli.bundles import Output, read_settings_file
from blast_training.export import check_bundle_path, write_bundle
from blast_training.settings import TrainSettings

log = logging.getLogger(__name__)


def refit(
    old_bundle: Annotated[Path, typer.Argument(metavar="OLD_BUNDLE", help="Its settings and references are kept.")],
    references: Annotated[
        list[str], typer.Argument(metavar="REFERENCE...", help="Packs from `blast-agent pack`, and good recordings.")
    ],
    output: Output,
    good: Annotated[
        list[str] | None, typer.Option(metavar="RECORDING", help="A good recording to check on, and not to learn from.")
    ] = None,
    faulty: Annotated[
        list[str] | None, typer.Option(metavar="RECORDING[@FRAME]", help="A fault that must still be caught.")
    ] = None,
    only_given: Annotated[bool, typer.Option("--only-given", help="Do not look for the old references.")] = False,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="YAML with settings of `fit` to change.")] = None,
    accept_loss: Annotated[bool, typer.Option("--accept-loss", help="Write the bundle despite a marked loss.")] = False,
) -> None:
    """Train again with reviewed material, and say what the new bundle gains and loses.

    \b
    Example:
      blast-train refit wall.npz reviewed.zip -o wall-2.npz
    """
    from threadpoolctl import threadpool_limits

    from blast_agent.learning.injection import smallest_faults
    from blast_agent.learning.progress import reporting_to
    from blast_agent.views.pack import is_pack, open_pack
    from blast_training.evaluation.inputs import check_fit, open_trials
    from blast_training.refit.balance import Balance, replay_cases, weigh_smallest
    from blast_training.refit.material import Case, earlier_packs, gather

    old = read_bundle(old_bundle)
    settings = _settings(old, old_bundle, config)
    if output.resolve() in {old_bundle.resolve(), *(Path(split_options(each)[0]).resolve() for each in references)}:
        raise InputError(f"{output} is the old bundle or a reference; give the new bundle another name.")
    check_bundle_path(output)
    options = settings.source.model_copy(update={"fps": settings.fps}) if settings.fps else settings.source
    opener = partial(Recording.open, options=options, assumed_fps=old.manifest.fps)
    folders = [] if only_given else [Path(), old_bundle.parent]

    with ExitStack() as stack:
        named = [name for name in references if is_pack(Path(name))]
        paths = {path.resolve(): path for path in (*earlier_packs(old, folders), *map(Path, named))}.values()
        packs = [stack.enter_context(open_pack(path)) for path in paths]
        material = gather(old, folders, [name for name in references if name not in named], packs, opener)
        if material.forgotten and not accept_loss:
            earlier = ", ".join(old.manifest.provenance.get("packs", [])) or "its pack"
            raise InputError(
                f"{old_bundle} learnt from {', '.join(material.forgotten)}, whose footage is in no pack here, so those "
                f"false alarms would return. Name {earlier} among the references, or go without: add --accept-loss."
            )
        held_out, warnings = open_trials(good, faulty, settings.fps, old.manifest.fps)
        cases = material.cases + [Case(trial.name, [trial]) for trial in held_out]
        for note in (*material.notes, *(f"Trained without {name}." for name in material.forgotten), *warnings):
            log.warning("%s", note)
        learnt = [case.name for case in material.cases if case.trained_on]
        stack.enter_context(_with_the_way_out(learnt))
        check_fit([*material.references, *(t.recording for case in cases for t in case.trials)], {old_bundle.name: old})

        from blast_training import fitting  # Only now, as torch takes seconds to load.

        balance = Balance()
        with threadpool_limits(1, user_api="blas"), reporting_to(progress):
            new = fitting.fit(material.references, settings)
            replay_cases(balance, old, new, cases)
            weigh_smallest(balance, *smallest_faults([old, new], material.references))

    refused = bool(balance.losses) and not accept_loss
    if not refused:
        provenance = new.manifest.provenance | {"packs": list(map(str, paths))} if packs else new.manifest.provenance
        write_bundle(replace(new, manifest=new.manifest.model_copy(update={"provenance": provenance})), output)
    print(describe(new), "", *balance.lines(), sep="\n", flush=True)
    if refused:
        raise InputError(
            f"{output} was not written, because of a marked loss: {balance.losses[0]}. Check that all that it learnt "
            f"from is good, and of one recipe. {_way_out(learnt)} To write it all the same, add --accept-loss."
        )
    print(f"\nWrote {output}")


def _way_out(learnt: list[str]) -> str:
    more = f" and {len(learnt) - 10} more" if len(learnt) > 10 else ""
    return (
        f"New to it: {', '.join(learnt[:10]) or 'nothing'}{more}. To leave out an incident or a build, give it the "
        "verdict `unsure` with `blast-agent review`, and pack again."
    )


@contextmanager
def _with_the_way_out(learnt: list[str]) -> Iterator[None]:
    """A recording in a pack cannot simply be left off the command line, so a refusal says how."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_way_out(learnt)}") from None


def _settings(old: Bundle, path: Path, config: Path | None) -> TrainSettings:
    """The old bundle's settings, overridden by `config`. A mask that has moved is looked for beside the bundle."""
    values = {"model": old.manifest.model} | old.manifest.provenance.get("settings", {})
    settings = validate(values | (read_settings_file(config) if config else {}), TrainSettings, f"Settings of {path}")
    if settings.mask is None or settings.mask.exists():
        return settings
    if (beside := path.parent / settings.mask.name).exists():
        return settings.model_copy(update={"mask": beside})
    raise InputError(f"The mask {settings.mask} was not found. Put it beside {path}, or name it in a --config file.")
