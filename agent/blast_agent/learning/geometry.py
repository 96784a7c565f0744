"""The region of interest, the mask, and the grid of cells that the region's pixels are binned to."""

import math
from itertools import islice

import numpy as np

from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import MIN_SIDE, LearnSettings
from blast_agent.model.frames.prepare import picture_shape
from blast_agent.model.parameters import Preparation
from blast_agent.sources import open_source

_ANY_VALUE = 1e12
"""Stands in for the range of pixel values until the survey has measured it."""


def choose_grid(height: int, width: int, settings: LearnSettings) -> tuple[int, int]:
    """The grid's rows and columns for a region of `height` × `width` pixels.

    `auto` bins both sides by the smallest whole factor that meets a budget of cells.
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
    factor = math.ceil(math.sqrt(height * width / settings.most_cells(height * width)))
    return max(round(height / factor), min(height, MIN_SIDE)), max(round(width / factor), min(width, MIN_SIDE))


def first_look(recording: Recording, settings: LearnSettings) -> tuple[Preparation, np.ndarray | None]:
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
    settings.check_grid(grid)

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
