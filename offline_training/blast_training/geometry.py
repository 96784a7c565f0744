"""The region of interest, mask, grid and basis. They are chosen first, so that a bad request is refused at once.

The grid is the cells that the region's pixels are binned to. The basis is the eigenvectors of the prior's precision: a
stored matrix P (`dense`), or the 2-D cosine transform (`cosine`).
"""

import math
from itertools import islice

import numpy as np

from blast_agent.errors import InputError
from blast_agent.model.frames.prepare import picture_shape
from blast_agent.model.parameters import Preparation
from blast_agent.sources import open_source
from blast_training.recordings import Recording
from blast_training.settings import TrainSettings

MIN_SIDE = 2
MAX_CELLS = 1280 * 1024
MAX_DENSE_CELLS = {"calibrated": 80 * 80, "paper": 80 * 80, "unstructured": MAX_CELLS}
"""The largest grid that each model can fit without the cosine basis."""
MAX_WINDOW_CELLS = 40_000_000
"""The limit on `window` × cells for the paper's models, whose state is several arrays of that size."""
_ANY_VALUE = 1e12
"""Stands in for the range of pixel values until the survey has measured it."""


def choose_grid(height: int, width: int, settings: TrainSettings) -> tuple[int, int]:
    """The grid's rows and columns for a region of `height` × `width` pixels.

    `auto` bins both sides by the smallest whole factor that meets a budget of cells. The budget is fixed for the
    paper's models, and grows with the region, within limits, for the calibrated one.
    """
    if settings.grid == "native":
        return height, width
    if settings.grid != "auto":
        if settings.grid[0] > height or settings.grid[1] > width:
            raise InputError(
                f"grid {settings.grid[0]}x{settings.grid[1]} is finer than the watched {height}x{width} pixels "
                "(height x width). Give a coarser one, or native."
            )
        return settings.grid
    budget = min(max(height * width / 16, 1100), 3100) if settings.model == "calibrated" else 4096
    factor = math.ceil(math.sqrt(height * width / budget))
    return max(round(height / factor), min(height, MIN_SIDE)), max(round(width / factor), min(width, MIN_SIDE))


def choose_basis(grid: tuple[int, int], settings: TrainSettings) -> str:
    """Return `dense` or `cosine`. Raise `InputError` if the model cannot be fitted on this grid as asked."""
    cells, named, limit = grid[0] * grid[1], f"grid {grid[0]}x{grid[1]}", MAX_DENSE_CELLS[settings.model]
    if min(grid) < MIN_SIDE or cells > MAX_CELLS:
        raise InputError(f"{named} must have at least {MIN_SIDE} cells a side and at most {MAX_CELLS:,} in all.")
    cosine_possible = settings.model != "unstructured" and settings.filter == "plus"
    if settings.basis == "cosine" and not cosine_possible:
        raise InputError("basis: cosine needs a DGMRF with the plus filter. Leave basis out.")
    cosine = cosine_possible and settings.basis != "dense"
    # The paper's model stores P in either basis, so its limit holds in both.
    if settings.model == "calibrated" and cosine:
        return "cosine"
    if cells > limit:
        raise InputError(
            f"A dense basis cannot fit {named}: the limit is {limit:,} cells, and a full P would take "
            f"{4 * cells**2 / 1e9:,.1f} GB. Give a coarser --grid, or use the calibrated model with the plus "
            "filter, whose cosine basis needs no dense P."
        )
    if settings.model != "calibrated" and cells * settings.window > MAX_WINDOW_CELLS:
        raise InputError(
            f"window × cells must not pass {MAX_WINDOW_CELLS:,}. Give a coarser --grid or a shorter window."
        )
    return "cosine" if cosine and settings.model == "paper" else "dense"


def first_look(recording: Recording, settings: TrainSettings) -> tuple[Preparation, np.ndarray | None]:
    """Settle the region, grid and mask from a recording's first frames.

    Returns the `Preparation`, whose range of values is still a placeholder, and a mask over the region of interest that
    is true where a pixel is watched. The mask is None if all are.
    """
    first = [np.array(shot.pixels) for shot in islice(recording.play(), 5)]
    if not first:
        raise InputError(f"{recording.name} holds no frames. Give a recording of a good build.")
    height, width = shape = picture_shape(first[0])
    x, y, w, h = roi = settings.roi or (0, 0, width, height)
    if x + w > width or y + h > height:
        raise InputError(
            f"roi {list(roi)} (x, y, width, height) leaves the frame of width {width} and height {height}."
        )
    grid = choose_grid(h, w, settings)
    choose_basis(grid, settings)

    # Dead pixels, NaN in every frame, are masked too; they would make each frame unusable.
    finite = [
        np.isfinite(each).reshape(height, width, -1).all(axis=2) for each in first if each.shape == first[0].shape
    ]
    alive = np.any(finite, axis=0)
    watched = alive if alive.mean() > 0.5 else np.ones(shape, bool)
    if settings.mask:
        with open_source(str(settings.mask)) as source:
            drawn = next(iter(source)).pixels
        if picture_shape(drawn) != shape:
            raise InputError(
                f"The mask {settings.mask} is {drawn.shape[0]}x{drawn.shape[1]}, but the frames are "
                f"{height}x{width}. Draw it on a frame of this camera."
            )
        drawn = drawn.reshape(height, width, -1).max(axis=2)
        watched &= drawn > drawn.max() / 2
    watched = watched[y : y + h, x : x + w]
    if not watched.any():
        raise InputError("The mask hides the whole region of interest. Paint what is to be watched white.")
    seen = first[-1].reshape(height, width, -1)[y : y + h, x : x + w][watched]
    fill = float(np.median(seen[np.isfinite(seen)])) if np.isfinite(seen).any() else 0.0
    return Preparation(shape, roi, grid, -_ANY_VALUE, _ANY_VALUE, fill), None if watched.all() else watched
