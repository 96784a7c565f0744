"""What the numbers of a text matrix show of its axes: headings that are no pixels, and frames written flat."""

from pathlib import Path

import numpy as np

from blast_agent.sources.reader import tell_once


def evenly_spaced(values: np.ndarray) -> bool:
    """Whether the values rise or fall in steps that are alike, give or take their rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 0 and bool((np.abs(steps - steps.mean()) < 0.1 * abs(steps.mean())).all())


def without_headings(path: Path, pixels: np.ndarray) -> np.ndarray:
    """`pixels` without a first row or column that only holds numbers, coordinates or times."""
    row, column = _is_heading(pixels), _is_heading(pixels.T)
    if row:
        tell_once(path.parent, "the first row only numbers the columns, and is left out; #shape=HxW keeps it")
    if column:
        tell_once(path.parent, "the first column only numbers the rows, and is left out; #shape=HxW keeps it")
    return pixels[int(row) :, int(column) :]


def _is_heading(pixels: np.ndarray) -> bool:
    """Whether the first row is an axis, and the frame is no ramp that merely begins so."""
    if len(pixels) < 3 or pixels.shape[1] < 4:
        return False
    corner, (first, second, third) = pixels[0, 0], pixels[:3, 1:]  # The corner may belong to either heading.
    if not evenly_spaced(first) or evenly_spaced(second):
        return False
    counts = first[0] in (0, 1, 2) and np.array_equal(first, first[0] + np.arange(len(first)))
    if counts and (corner == first[0] - 1 >= 0 or (corner == 0 and len(first) > 3)):
        return True
    # Any other axis must be long, or have a second one beside it, and must not continue the rows beneath it.
    proven = len(first) >= 7 or (len(first) >= 4 and len(pixels) > 4 and evenly_spaced(pixels[1:, 0]))
    with np.errstate(all="ignore"):
        return proven and bool(np.abs(first - second).mean() > 2 * np.abs(second - third).mean())


def stacked_height(pixels: np.ndarray) -> int | None:
    """The height of the frames that seem to stand one below another; None if the rows look like those of one frame.

    Down such a stack, a row is close to that one height on, and far from that half a height on.
    """
    height, width = pixels.shape
    with np.errstate(all="ignore"):
        head = np.nan_to_num(pixels[: 8 * width, :: width // 32 + 1], posinf=0, neginf=0)
        for each in range(max(4, width // 4), min(height // 2, 4 * width) + 1):
            if height % each == 0:
                whole, half = (np.square(head[lag:] - head[:-lag]).mean() for lag in (each, each // 2))
                if whole < 0.25 * half:
                    return each
    return None


def flat_shape(pixels: np.ndarray) -> str | None:
    """The shape, as HxW, of the frame that each row seems to be; None if the rows look like those of one frame.

    Along a frame that is written flat, a value is close to that one width on, and far from that half a width on.
    """
    if pixels.shape[1] < 48:
        return None
    with np.errstate(all="ignore"):
        line = pixels[:32].mean(axis=0)
        for extra in range(3):
            values = line[extra:]
            for width in range(6, len(values) // 5 + 1):
                if len(values) % width == 0 and 1 / 4 <= width**2 / len(values) <= 4:
                    whole, half = (np.abs(values[lag:] - values[:-lag]).mean() for lag in (width, width // 2))
                    if whole < 0.7 * half:
                        return f"{len(values) // width}x{width}"
    return "HxW" if pixels.shape[1] > 16 * len(pixels) else None
