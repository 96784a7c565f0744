"""`blast-agent bundle`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.bundle import read_bundle
from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.settings import read_settings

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
Recipe = Annotated[str | None, typer.Option(help="One of the settings' `recipes`. Default: their `bundle`.")]


@bundle.command()
def install(
    file: Annotated[Path, typer.Argument(help="A .npz or .onnx bundle.")],
    config: Config,
    use: Annotated[bool, typer.Option("--activate", help="Also start watching with it.")] = False,
    recipe: Recipe = None,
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
        activate(installed.name, config, recipe)


@bundle.command("list")
def list_(config: Config) -> None:
    """List the settings' bundles and the installed ones, and what each is active for.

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


@bundle.command()
def activate(
    bundle_id: Annotated[str, typer.Argument(metavar="ID", help="An installed id, or its first characters.")],
    config: Config,
    recipe: Recipe = None,
) -> None:
    """Watch with an installed bundle.

    \b
    Example:
      blast-agent bundle activate 3f9a --recipe wall --config cell-1.yaml
    """
    registry = _registry(config)
    before = registry.in_use().get(recipe)
    chosen = registry.activate(bundle_id, recipe)
    log.info("Active: %s", _describe(chosen))
    try:
        sizes = {read_bundle(path).manifest.frame_shape for path in (before or chosen, chosen)}
    except InputError:
        return
    if len(sizes) > 1:
        log.warning("It takes another frame size than the bundle before it. If the camera does not, roll back.")


@bundle.command()
def rollback(config: Config, recipe: Recipe = None) -> None:
    """Undo the last activation. Repeat to go further back, as far as the settings' own bundle.

    \b
    Example:
      blast-agent bundle rollback --config cell-1.yaml
    """
    log.info("Active: %s", _describe(_registry(config).rollback(recipe)))


def _registry(config: Path) -> Registry:
    return Registry(read_settings(config))


def _describe(path: Path) -> str:
    try:
        found = read_bundle(path)
    except InputError:
        return "(cannot be read)"
    manifest = found.manifest
    height, width = manifest.frame_shape
    size = f"{height} high × {width} wide"
    return f"{found.id}  {manifest.model}  {size}  {manifest.fps:g} fps{found.rate_note}  {manifest.created[:10]}"
