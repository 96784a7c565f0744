"""`blast-agent bundle`."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.bundle import read_bundle
from blast_agent.bundle.registry import Registry, for_
from blast_agent.context.fields import recipe_name
from blast_agent.errors import InputError
from blast_agent.settings import Settings, read_settings
from blast_agent.store.learnt import learnt_files, read_learnt
from blast_agent.store.reader import Reader
from blast_agent.store.schema import FRAME_SIZE
from blast_agent.store.state_dir import StateDir, read_note
from blast_agent.support.numbers import size_text

log = logging.getLogger(__name__)

bundle = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Install, list, activate and roll back bundles. A running agent follows within a second.

    \b
    Example:
      blast-agent bundle install wall-2.npz --activate --config cell-1.yaml
    """,
)

Config = Annotated[Path, typer.Option(help="The agent's settings.")]
Force = Annotated[bool, typer.Option("--force", help="Activate it although it takes another frame size.")]
Recipe = Annotated[
    str | None,
    typer.Option(parser=recipe_name, metavar="NAME", help="A recipe, as the machine names it. Default: the `bundle`."),
]


@bundle.command()
def install(
    file: Annotated[Path, typer.Argument(help="A .npz or .onnx bundle.")],
    config: Config,
    use: Annotated[bool, typer.Option("--activate", help="Also start watching with it.")] = False,
    recipe: Recipe = None,
    force: Force = False,
) -> None:
    """Verify a bundle, copy it into the state folder and print its id.

    \b
    Example:
      blast-agent bundle install wall-2.npz --config cell-1.yaml
    """
    if recipe is not None and not use:
        raise InputError("--recipe says what to activate the bundle for; add --activate.")
    installed = _registry(config).install(file)
    print(installed.stem)
    if use:
        activate(installed.name, config, recipe, force)


@bundle.command("list")
def list_(config: Config) -> None:
    """List the settings' bundles, the installed and the self-taught ones, and what each is active for.

    \b
    Example:
      blast-agent bundle list --config cell-1.yaml
    """
    registry = _registry(config)
    in_use = registry.in_use()
    for path in dict.fromkeys([*registry.named.values(), *registry.installed()]):
        roles = [f"recipe {recipe}" if recipe else "default" for recipe in in_use if in_use[recipe] == path]
        active = f"  active: {', '.join(roles)}" if roles else ""
        print(f"{'*' if roles else ' '} {_describe(path)}  {path}{active}")
    for path in learnt_files(StateDir(read_settings(config).state_dir).learnt):
        with suppress(InputError):
            recipe = read_learnt(path)[0]
            print(f"  {_describe(path)}  {path}  self-taught, {for_(recipe)}")


@bundle.command()
def activate(
    bundle_id: Annotated[str, typer.Argument(metavar="ID", help="An installed id, or its first characters.")],
    config: Config,
    recipe: Recipe = None,
    force: Force = False,
) -> None:
    """Watch with an installed bundle.

    \b
    Example:
      blast-agent bundle activate 3f9a --recipe wall --config cell-1.yaml
    """
    settings = read_settings(config)
    registry = Registry(settings)
    if not force:
        _check_size(settings, registry.find(bundle_id), registry.in_use().get(recipe))
    report_choice(settings, registry.activate(bundle_id, recipe), recipe)


@bundle.command()
def rollback(config: Config, recipe: Recipe = None) -> None:
    """Undo the last activation. Repeat to go further back, to the settings' own bundle or to none.

    \b
    Example:
      blast-agent bundle rollback --config cell-1.yaml
    """
    settings = read_settings(config)
    report_choice(settings, Registry(settings).rollback(recipe), recipe)


def _check_size(settings: Settings, new: Path, before: Path | None) -> None:
    """Refuse a bundle for another frame size than the camera's.

    A running agent knows that size. Otherwise the camera may have been changed, so the bundle need only match one of
    the last frames seen, the previous bundle and the settings' `shape`.
    """
    sizes: dict[str, tuple[int, ...] | None] = {}
    running = False
    with suppress(InputError), Reader(settings.state_dir) as store:
        sizes["the camera gives"] = tuple(store.counters[name] for name in FRAME_SIZE if name in store.counters)
        running = store.running
    if before and not (running and sizes["the camera gives"]):
        with suppress(InputError):
            sizes["the bundle before it takes"] = read_bundle(before).manifest.frame_shape
        sizes["the settings' source has"] = settings.source.shape
    wanted = read_bundle(new).manifest.frame_shape
    if (known := [(whose, size) for whose, size in sizes.items() if size]) and wanted not in sizes.values():
        raise InputError(
            f"Bundle {new.stem} takes frames {size_text(wanted)}, but {known[0][0]} {size_text(known[0][1])}, so it "
            "was not activated. If the camera is about to change too, add --force."
        )


def report_choice(settings: Settings, chosen: Path | None, recipe: str | None) -> None:
    """Log the chosen bundle as active, or warn if the machine's present recipe uses another one."""
    if chosen is None:
        log.info("No bundle is active %s, so the agent learns by itself.", for_(recipe))
        return
    registry, folder, running = Registry(settings), StateDir(settings.state_dir), recipe
    if folder.in_use():
        with suppress(InputError, KeyError, AttributeError):
            running = registry.role(read_note(folder.recent)["context"].get("recipe"))
    if running == recipe:
        log.info("Active: %s", _describe(chosen))
    elif running is None:
        log.warning('Not in use yet: it is for recipe "%s", and the machine names none. %s', recipe, _describe(chosen))
    else:
        role = "the default, for when the machine names no recipe" if recipe is None else for_(recipe)
        log.warning("Not in use yet: it is %s. %s", role, _describe(chosen))
        log.warning(
            'The machine is running recipe "%s"; to change that one\'s bundle, give --recipe %s.', running, running
        )
    if recipe is not None and recipe not in settings.recipes and registry.in_use().keys() == {None, recipe}:
        log.warning("The default bundle now watches only while the machine names no recipe. Others are learnt.")
    elif recipe is not None and settings.recipes and recipe not in settings.recipes:
        log.warning('Check the name "%s": the settings list only %s.', recipe, ", ".join(settings.recipes))


def _registry(config: Path) -> Registry:
    return Registry(read_settings(config))


def _describe(path: Path) -> str:
    try:
        found = read_bundle(path)
    except InputError:
        return "(cannot be read)"
    manifest = found.manifest
    size = size_text(manifest.frame_shape)
    return f"{found.id}  {manifest.model}  {size}  {manifest.fps:g} fps{found.rate_note}  {manifest.created[:10]}"
