"""`blast-train simulate`."""

import logging
import math
from pathlib import Path
from typing import Annotated, Literal

import typer
from pydantic import Field

from blast_agent.errors import InputError
from blast_agent.files import check_writable
from blast_agent.userfiles import Strict, validate
from blast_training.simulate.cell import FIXED_VIEW, PLAIN, ROUGH, WALL, Cell, Ring
from blast_training.simulate.faults import KINDS, Fault
from blast_training.simulate.outdoor import simulate_foliage
from blast_training.simulate.paper import simulate_experiment
from blast_training.simulate.parts import simulate_part, simulate_wall
from blast_training.simulate.toolpath import SHAPES
from blast_training.simulate.truth import Simulated, log_path, truth_path
from blast_training.simulate.worlds import describe, draw_world

log = logging.getLogger(__name__)

MAX_FRAMES = {"lded": 2_000_000, "part": 2_000_000, "foliage": 10_000}
MAX_SECONDS, MAX_FAULTS = 40_000, 100
Seconds = Annotated[float, Field(ge=0)]


class _Request(Strict):
    """The command's options, with their valid ranges."""

    scenario: Literal["lded", "part", "foliage", "correlation", "edge", "intensity", "melt-pool"]
    seconds: float = Field(gt=0, le=MAX_SECONDS)
    fps: float | None = Field(ge=1, le=10_000)
    seed: int = Field(ge=0)
    world: int | None = Field(ge=0)
    fault: list[str] = Field(max_length=MAX_FAULTS)
    size: list[float]
    at: list[Seconds]
    ramp: list[Seconds]
    until: list[Seconds]
    reference: bool
    shape: str
    camera: Literal["coaxial", "fixed"] | None
    ring: bool
    nozzle_shift: float = Field(ge=-16, le=16)
    dwell: Seconds | None = Field(le=MAX_SECONDS)
    rough: bool


def _check(asked: _Request) -> None:
    """Refuse options that do not suit the scenario, or each other."""
    kinds = {"lded": list(KINDS), "part": list(KINDS), "foliage": ["entering"]}.get(asked.scenario, [])
    for kind in asked.fault:
        if kind not in kinds:
            raise InputError(f"--fault {kind}: {asked.scenario} has {', '.join(kinds) or 'only its own change'}.")
    if asked.shape not in SHAPES:
        raise InputError(f"--shape {asked.shape}: give one of {', '.join(SHAPES)}.")
    of_a_part = asked.shape != "disc" or asked.camera == "fixed" or asked.ring or asked.nozzle_shift or asked.dwell
    if asked.scenario != "part" and (of_a_part or asked.world is not None):
        raise InputError(
            "--world, --shape, --camera, --ring, --nozzle-shift and --dwell belong to the scenario `part`."
        )
    if asked.world is not None and (asked.camera or asked.ring or asked.rough):
        raise InputError("--world draws the camera and the flicker itself; leave out --camera, --ring and --rough.")
    if asked.scenario not in ("lded", "part") and (asked.ramp or asked.until or len(asked.fault) > 1):
        raise InputError("--ramp, --until and a second --fault belong to the scenarios `lded` and `part`.")
    for name in ("size", "at", "ramp", "until") if kinds else ():
        if (given := getattr(asked, name)) and not asked.fault:
            raise InputError(f"--{name} describes a fault; give --fault too, one of {', '.join(kinds)}.")
        if given and len(given) != len(asked.fault):
            raise InputError(f"Give --{name} once for each --fault, in the same order, or not at all.")
    if asked.at and max(asked.at) >= asked.seconds:
        raise InputError(f"--at {max(asked.at):g} is past the end; give a time under --seconds {asked.seconds:g}.")


def _cell(asked: _Request) -> Cell:
    cell = WALL if asked.scenario != "part" else PLAIN if asked.world is None else draw_world(asked.world)
    x, y = cell.camera.nozzle_px
    cell = cell.but(fps=asked.fps or cell.camera.fps, nozzle_px=(x + asked.nozzle_shift, y))
    if asked.camera == "fixed":
        cell = cell.but(**FIXED_VIEW)
    elif asked.ring:
        cell = cell.but(ring=Ring())
    if asked.dwell is not None:
        cell = cell.but(dwell_s=asked.dwell, dwell_every=1)
    return cell.but(**ROUGH) if asked.rough else cell


def _build(asked: _Request, cell: Cell) -> Simulated:
    if asked.scenario not in MAX_FRAMES:
        return simulate_experiment(asked.scenario, asked.seed, *asked.size[-1:])[not asked.reference]
    count, fps = len(asked.fault), cell.camera.fps
    if (frames := math.ceil(asked.seconds * fps)) > MAX_FRAMES[asked.scenario]:
        raise InputError(f"--seconds × {fps:g} frames/s passes the limit of {MAX_FRAMES[asked.scenario]:,} frames.")
    starts = asked.at or [asked.seconds * (n + 1) / (count + 1) for n in range(count)]
    if asked.scenario == "foliage":
        return simulate_foliage(frames, asked.seed, int(starts[0] * fps) if starts else None, fps)
    sizes = asked.size or [KINDS[kind].size for kind in asked.fault]
    faults = list(map(Fault, asked.fault, sizes, starts, asked.until or [math.inf] * count, asked.ramp or [0] * count))
    for fault in faults:
        fault.check()
    if asked.scenario == "lded":
        simulated = simulate_wall(asked.seconds, asked.seed, *faults, cell=cell)
    else:
        simulated = simulate_part(asked.seconds, asked.seed, asked.shape, *faults, cell=cell)
    if len(simulated.truth.faults) < count:
        log.warning(
            "A fault is left out, as no frame could show it: the laser is off or the shutter closed to the end, or for "
            "`weak-start` no track begins. Give an earlier --at, or more --seconds."
        )
    return simulated


def _is_simulated(recording: Path) -> bool:
    """Users may write a truth file for real footage too, but only the simulator's has a seed."""
    return (truth := truth_path(recording)).is_file() and b'"seed":' in truth.read_bytes()


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.npy", help="The recording to write.")],
    scenario: Annotated[
        str,
        typer.Argument(help="lded (a wall), part, foliage, or the paper's correlation, edge, intensity or melt-pool."),
    ] = "lded",
    seconds: Annotated[float, typer.Option(help="Length, for lded, part and foliage.")] = 90.0,
    fps: Annotated[float | None, typer.Option(help="Frames a second, for the same; 50, or the world's.")] = None,
    seed: Annotated[int, typer.Option(help="Each seed is another build.")] = 0,
    world: Annotated[
        int | None, typer.Option(metavar="SEED", help="Draw a part's cell: camera, material, control and log.")
    ] = None,
    fault: Annotated[
        list[str] | None, typer.Option(help=f"lded, part: {', '.join(KINDS)}; repeat it for more. foliage: entering.")
    ] = None,
    size: Annotated[
        list[float] | None, typer.Option(help="Of each fault: a share, or kelvin for base and spot.")
    ] = None,
    at: Annotated[list[float] | None, typer.Option(help="When each starts, in seconds; else evenly spread.")] = None,
    ramp: Annotated[list[float] | None, typer.Option(help="Seconds in which each grows to its size; else 0.")] = None,
    until: Annotated[list[float] | None, typer.Option(help="When each ends; put off as much as its start.")] = None,
    reference: Annotated[bool, typer.Option("--reference", help="A paper scenario's good frames instead.")] = False,
    shape: Annotated[str, typer.Option(help=f"Of a part: {', '.join(SHAPES)}.")] = "disc",
    camera: Annotated[str | None, typer.Option(help="For a part: coaxial, the default, or fixed.")] = None,
    ring: Annotated[bool, typer.Option("--ring", help="A bright nozzle round a part's coaxial view.")] = False,
    nozzle_shift: Annotated[float, typer.Option(help="Pixels by which a part's pool sits to the right.")] = 0.0,
    dwell: Annotated[float | None, typer.Option(help="Seconds for which a part cools after each layer.")] = None,
    rough: Annotated[bool, typer.Option("--rough", help="As much flicker and spatter as real footage has.")] = False,
) -> None:
    """Write a simulated recording, and its ground truth beside it. A part gets the machine's log too, if there is one.

    \b
    Examples:
      blast-train simulate lded --seed 9 --fault power --size -0.1 --at 20 -o faulty.npy
      blast-train simulate part --world 7 --seed 1 -o good.npy
    """
    options = {"scenario": scenario, "seconds": seconds, "fps": fps, "seed": seed, "world": world, "dwell": dwell}
    options |= {"shape": shape, "camera": camera, "ring": ring, "nozzle_shift": nozzle_shift, "rough": rough}
    faults = {"fault": fault, "size": size, "at": at, "ramp": ramp, "until": until}
    options |= {name: values or [] for name, values in faults.items()}
    asked = validate(options | {"reference": reference}, _Request, "Options")
    if output.suffix != ".npy":
        raise InputError(f"{output}: the recording's name must end in .npy.")
    check_writable(output)
    for path in (output, log_path(output)):
        if path.exists() and path.stat().st_size and not _is_simulated(output):
            raise InputError(f"{path} exists and is not simulated, so it is kept. Choose another name, or remove it.")
    _check(asked)
    simulated = _build(asked, cell := _cell(asked))
    simulated.save(output)

    truth = simulated.truth
    if world is not None:
        print(f"World {world}: {describe(cell)}")
    change = "good throughout" if truth.change_frame is None else f"{truth.fault} fault from frame {truth.change_frame}"
    change += "".join(f", {each.fault} fault from frame {each.change_frame}" for each in truth.faults[1:])
    print(f"Wrote {output} and {truth_path(output)}: {truth.frames:,} frames at {truth.fps:g} frames/s, {change}")
    if simulated.log:
        print(f"The machine's log is beside it. Name both as '{output}#fps={truth.fps:g}&context={log_path(output)}'")
