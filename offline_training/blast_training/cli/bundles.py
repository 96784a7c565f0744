"""`blast-train fit`, `export` and `inspect`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent.bundle import read_bundle
from blast_agent.bundle.describe import describe
from blast_agent.cli.shell import progress
from blast_agent.userfiles import read_yaml_model, validate
from blast_training.api import fit_and_write
from blast_training.export import write_bundle
from blast_training.settings import TrainSettings

Output = Annotated[Path, typer.Option("--output", "-o", metavar="BUNDLE", help="The .npz or .onnx file to write.")]


def read_settings_file(config: Path) -> dict[str, Any]:
    """The keys that a YAML settings file sets, validated. A relative `mask` is taken from the file's folder."""
    from_file = read_yaml_model(config, TrainSettings)
    return from_file.model_dump(exclude_unset=True) | (
        {"mask": config.parent / from_file.mask} if from_file.mask else {}
    )


def _settings(config: Path | None, flags: dict[str, Any]) -> TrainSettings:
    values = read_settings_file(config) if config else {}
    return validate(values | {key: x for key, x in flags.items() if x is not None}, TrainSettings, "Options")


def fit(
    references: Annotated[list[str], typer.Argument(metavar="REFERENCE...", help="Recordings of good builds.")],
    output: Output,
    model: Annotated[str | None, typer.Option(help="calibrated (the default), paper or unstructured.")] = None,
    fps: Annotated[float | None, typer.Option(help="Frames a second, where the recordings do not say.")] = None,
    hours_per_false_alarm: Annotated[float | None, typer.Option(help="The false-alarm target; 8 by default.")] = None,
    roi: Annotated[str | None, typer.Option(metavar="X,Y,W,H", help="Watch only this rectangle.")] = None,
    grid: Annotated[str | None, typer.Option(metavar="HxW|native", help="Cells to bin to; chosen by default.")] = None,
    filter_: Annotated[
        str | None, typer.Option("--filter", help="The prior's filter: plus (the default) or seq.")
    ] = None,
    layers: Annotated[int | None, typer.Option(help="Layers of the prior; 3 by default.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same bundle; 0 by default.")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="YAML with these and further settings.")] = None,
) -> None:
    """Learn what good looks like, and write a bundle.

    \b
    Example:
      blast-train fit wall-1.seq wall-2.seq 'wall-3.avi#frames=100:4000' --fps 50 -o wall.npz
    """
    flags = {"model": model, "fps": fps, "hours_per_false_alarm": hours_per_false_alarm, "roi": roi, "grid": grid}
    settings = _settings(config, flags | {"filter": filter_, "layers": layers, "seed": seed})
    summary = fit_and_write(references, output, settings, progress)
    print(f"{summary}\n{'Wrote':<16}{output} ({output.stat().st_size / 1e6:.1f} MB)")


def export(source: Annotated[Path, typer.Argument(metavar="BUNDLE")], output: Output) -> None:
    """Write a bundle in the other form. It keeps its id, and detects the same.

    \b
    Example:
      blast-train export wall.npz -o wall.onnx
    """
    bundle = read_bundle(source)
    write_bundle(bundle, output)
    print(f"Wrote {output}, bundle {bundle.id}")


def inspect(
    path: Annotated[Path, typer.Argument(metavar="BUNDLE")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole manifest.")] = False,
) -> None:
    """Check a bundle, and say what it learnt and how far to trust it.

    \b
    Example:
      blast-train inspect wall.npz
    """
    bundle = read_bundle(path)
    print(json.dumps(json.loads(bundle.header()), indent=2) if as_json else describe(bundle))
