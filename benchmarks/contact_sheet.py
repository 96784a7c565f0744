"""Draw sixteen worlds on a contact sheet, compare their pools with real footage, and time the simulator.

Examples:
  python benchmarks/contact_sheet.py -o docs/worlds.png
  python benchmarks/contact_sheet.py -o beside-real.png --data FOLDER
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from comparison.markdown import table
from matplotlib.figure import Figure
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from blast_agent import open_source
from blast_training.simulate.cell import PLAIN, Cell
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.worlds import describe, draw_world

WORLDS, SECONDS, MOST_FPS, COLUMNS = 16, 120, 25, 4
EDGE = 0.65
"""The pool is what lies above this share of the way from the picture's floor to its usual peak."""
TREND_FRAMES = 25


class Look(NamedTuple):
    """How the pool looks in some footage. All are shares, and are found from the pixels alone."""

    size: float
    """Of the picture."""
    flicker: float
    """The standard deviation of the area about its running median, over the area."""
    saturated: float
    """Of the pool."""

    @classmethod
    def of(cls, frames: np.ndarray) -> "Look":
        """Frames with under a fifth of the usual area are left out, as the laser is off."""
        peaks = frames.max(axis=(1, 2))
        floor, peak = float(np.median(frames.min(axis=(1, 2)))), float(np.quantile(peaks, 0.6))
        areas = (frames > floor + EDGE * (peak - floor)).sum(axis=(1, 2))
        lit = areas > 0.2 * np.quantile(areas, 0.75)
        areas, clipped = areas[lit], (frames[lit] == peaks.max()).sum(axis=(1, 2))
        flicker = np.std(areas - median_filter(areas, TREND_FRAMES, mode="mirror")) / areas.mean()
        return cls(np.median(areas) / frames[0].size, float(flicker), float(np.median(clipped / areas)))

    def cells(self) -> list[str]:
        return [f"{self.size:.2%}", f"{self.flicker:.0%}", f"{self.saturated:.0%}"]


def world_frames(world: int) -> tuple[str, np.ndarray]:
    """A world's frames with the laser on, thinned to at most `MOST_FPS`."""
    cell = draw_world(world)
    made = simulate_part(SECONDS, 0, "hexagon", cell=cell.but(fps=min(cell.camera.fps, MOST_FPS), dwell_s=0.0))
    hidden = [number for start, stop in made.truth.laser_off + made.truth.frozen for number in range(start, stop)]
    return f"{world}: {describe(cell)}", np.delete(made.array(), hidden, axis=0)


def real_frames(data: Path) -> dict[str, np.ndarray]:
    """Of the thin wall the sound layers, and of the Inconel each of its three levels."""
    wall, inconel = (np.load(data / name / "frames.npz")["frames"] for name in ("thin-wall", "in718"))
    with open_source(str(data / "lded-track" / "tiff")) as source:
        track = np.array([frame.pixels for frame in source])
    levels = dict(zip(("in718, low", "in718, middle", "in718, high"), np.split(inconel, [139, 278]), strict=True))
    return {"thin-wall": wall[66:], **levels, "lded-track": track}


def draw(footage: dict[str, np.ndarray], path: Path) -> None:
    """An early and a late frame of each, on one scale."""
    rows = -(-len(footage) // COLUMNS)
    figure = Figure(figsize=(3.3 * COLUMNS, 2.15 * rows), layout="constrained")
    for panel, (name, frames) in zip(figure.subfigures(rows, COLUMNS).flat, footage.items(), strict=False):
        words = name.split(", ")
        panel.suptitle("\n".join(", ".join(words[n : n + 3]) for n in range(0, len(words), 3)), fontsize=7.5)
        pair = frames[[len(frames) // 12, -len(frames) // 12]]
        for axes, frame in zip(panel.subplots(1, 2), pair, strict=True):
            axes.imshow(frame, cmap="inferno", vmin=pair.min(), vmax=pair.max(), interpolation="nearest")
            axes.set_axis_off()
    figure.savefig(path, dpi=90)


def times_real_time(cell: Cell) -> float:
    """How many seconds of a part one core makes in a second, at 64×64 and 50 frames/s."""
    started = time.process_time()
    for _ in simulate_part(60, 0, cell=cell.but(shape=(64, 64), fps=50, dwell_s=0.0)).recording.play():
        pass
    return 60 / (time.process_time() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the picture to write")
    parser.add_argument("--data", type=Path, help="real recordings, to draw and measure too")
    parser.add_argument("--seed", type=int, default=0, help="the first world")
    options = parser.parse_args()
    worlds = range(options.seed, options.seed + WORLDS)
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        footage = dict(map(world_frames, worlds))
        plain, *speeds = [times_real_time(cell) for cell in (PLAIN, *map(draw_world, worlds))]
    looks = [Look.of(each) for each in footage.values()]
    ends = (Look(*np.min(looks, axis=0)).cells(), Look(*np.max(looks, axis=0)).cells())
    real = real_frames(options.data) if options.data else {}
    rows = [[name, *look.cells()] for name, look in zip(footage, looks, strict=True)]
    rows.append([f"{WORLDS} worlds", *(f"{low} to {high}" for low, high in zip(*ends, strict=True))])
    rows += ([name, *Look.of(frames).cells()] for name, frames in real.items())
    print(table(("Footage", "Pool, of the picture", "Flicker of its area", "Saturated, of the pool"), rows))
    print(f"\nTimes real time: {plain:.0f} for the plain cell, {min(speeds):.0f} to {max(speeds):.0f} for the worlds.")
    draw(footage | real, options.output)


if __name__ == "__main__":
    main()
