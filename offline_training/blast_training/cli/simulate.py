"""`blast-train simulate`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer
from pydantic import Field

from blast_agent.errors import InputError
from blast_agent.files import check_writable
from blast_agent.userfiles import Strict, validate
from blast_training.simulate.lded import FAULT_SIZES, Fault, Machine, simulate_build
from blast_training.simulate.outdoor import simulate_foliage
from blast_training.simulate.paper import simulate_experiment
from blast_training.simulate.parts import ROUGH, Cell, simulate_part
from blast_training.simulate.toolpath import SHAPES
from blast_training.simulate.truth import Simulated, log_path, truth_path

MAX_FRAMES = {"lded": 2_000_000, "part": 2_000_000, "foliage": 10_000}


class _Request(Strict):
    """The command's options, with their valid ranges."""

    scenario: Literal["lded", "part", "foliage", "correlation", "edge", "intensity", "melt-pool"]
    seconds: float = Field(gt=0)
    fps: float = Field(ge=1, le=10_000)
    seed: int = Field(ge=0)
    fault: str | None
    size: float | None
    at: float | None = Field(ge=0)
    reference: bool
    shape: Literal["disc", "square", "hexagon", "triangle"]
    camera: Literal["coaxial", "fixed"]
    ring: bool
    nozzle_shift: float = Field(ge=-16, le=16)
    rough: bool


def _build(asked: _Request) -> Simulated:
    """Check that the options suit the scenario, and simulate it."""
    faults = {"lded": list(FAULT_SIZES), "part": list(FAULT_SIZES), "foliage": ["entering"]}.get(asked.scenario, [])
    if asked.fault is not None and asked.fault not in faults:
        raise InputError(f"--fault {asked.fault}: {asked.scenario} has {', '.join(faults) or 'only its own change'}.")
    if asked.scenario != "part" and (
        asked.shape != "disc" or asked.camera != "coaxial" or asked.ring or asked.nozzle_shift
    ):
        raise InputError("--shape, --camera, --ring and --nozzle-shift belong to the scenario `part`.")
    if not faults:
        return simulate_experiment(asked.scenario, asked.seed, 2.0 if asked.size is None else asked.size)[
            not asked.reference
        ]
    if asked.fault is None and (asked.size, asked.at) != (None, None):
        raise InputError(f"--size and --at describe a fault; give --fault too, one of {', '.join(faults)}.")
    frames, start_s = (math.ceil(asked.seconds * asked.fps), asked.seconds / 2 if asked.at is None else asked.at)
    if frames > MAX_FRAMES[asked.scenario]:
        raise InputError(f"--seconds × --fps passes the limit of {MAX_FRAMES[asked.scenario]:,} frames.")
    if start_s >= asked.seconds:
        raise InputError(f"--at {start_s:g} is past the end; give a time under --seconds {asked.seconds:g}.")
    if asked.scenario == "foliage":
        return simulate_foliage(frames, asked.seed, int(start_s * asked.fps) if asked.fault else None, asked.fps)
    fault = None
    if asked.fault:
        fault = Fault(asked.fault, FAULT_SIZES[asked.fault] if asked.size is None else asked.size, start_s)
        if asked.fault in ("power", "speed", "beam") and not -1 < fault.size <= 10:
            raise InputError(f"--size for {asked.fault} is a share above -1 and up to 10: -0.1 means 10% less.")
    machine = replace(ROUGH if asked.rough else Machine(), fps=asked.fps)
    if asked.scenario == "lded":
        return simulate_build(asked.seconds, asked.seed, fault, machine)
    cell = Cell(machine, fixed_camera=asked.camera == "fixed", ring=asked.ring, nozzle_px=(asked.nozzle_shift, 0.0))
    return simulate_part(asked.seconds, asked.seed, asked.shape, fault, cell)


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.npy", help="The recording to write.")],
    scenario: Annotated[
        str,
        typer.Argument(help="lded (a wall), part, foliage, or the paper's correlation, edge, intensity or melt-pool."),
    ] = "lded",
    seconds: Annotated[float, typer.Option(help="Length, for lded, part and foliage.")] = 90.0,
    fps: Annotated[float, typer.Option(help="Frames a second, for lded, part and foliage.")] = 50.0,
    seed: Annotated[int, typer.Option(help="Each seed is another build.")] = 0,
    fault: Annotated[str | None, typer.Option(help=f"lded, part: {', '.join(FAULT_SIZES)}. foliage: entering.")] = None,
    size: Annotated[float | None, typer.Option(help="Of the fault: a share, or kelvin for base and spot.")] = None,
    at: Annotated[float | None, typer.Option(help="When the fault starts, in seconds; half-way by default.")] = None,
    reference: Annotated[bool, typer.Option("--reference", help="A paper scenario's good frames instead.")] = False,
    shape: Annotated[str, typer.Option(help=f"Of a part: {', '.join(SHAPES)}.")] = "disc",
    camera: Annotated[str, typer.Option(help="For a part: coaxial or fixed.")] = "coaxial",
    ring: Annotated[bool, typer.Option("--ring", help="A bright nozzle round a part's coaxial view.")] = False,
    nozzle_shift: Annotated[float, typer.Option(help="Pixels by which a part's pool sits to the right.")] = 0.0,
    rough: Annotated[bool, typer.Option("--rough", help="As much flicker and spatter as real footage has.")] = False,
) -> None:
    """Write a simulated recording, and its ground truth beside it. A part gets the machine's log too.

    \b
    Example:
      blast-train simulate lded --seed 9 --fault power --size -0.1 --at 20 -o faulty.npy
    """
    options = {"scenario": scenario, "seconds": seconds, "fps": fps, "seed": seed, "fault": fault}
    options |= {"shape": shape, "camera": camera, "ring": ring, "nozzle_shift": nozzle_shift, "rough": rough}
    asked = validate(options | {"size": size, "at": at, "reference": reference}, _Request, "Options")
    if output.suffix != ".npy":
        raise InputError(f"{output}: the recording's name must end in .npy.")
    check_writable(output)
    simulated = _build(asked)
    simulated.save(output)
    truth = simulated.truth
    change = "good throughout" if truth.change_frame is None else f"{truth.fault} fault from frame {truth.change_frame}"
    print(f"Wrote {output} and {truth_path(output)}: {truth.frames:,} frames at {truth.fps:g} frames/s, {change}")
    if simulated.log:
        print(f"The machine's log is beside it. Name both as '{output}#context={log_path(output)}'")
