"""What the description of a TIFF stack says of its pages: their axes, and their times.

ImageJ, OME-TIFF, Micro-Manager and tifffile each have a description of their own.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from blast_agent.errors import InputError
from blast_agent.sources.clocks import RATE_NAMES, plausible_rate, seconds_per
from blast_agent.sources.reader import tell_once

log = logging.getLogger(__name__)

_MICRO_MANAGER = 51123


@dataclass
class Stack:
    """How the pages of a TIFF are arranged and timed."""

    axes: list[tuple[str, int]] = field(default_factory=list)
    """The axes along which the pages run, slowest first: a letter, such as T or C, and a length."""
    fps: float | None = None
    times: dict[int, float] = field(default_factory=dict)
    """The pages' times in seconds, by their index along T."""

    def channel_filter(self, path: Path, channel: int | None) -> Callable[[int], bool] | None:
        """A function that tells from a page's index whether it belongs to `channel`. None if all pages are frames."""
        axes = [(letter, size) for letter, size in self.axes if size > 1]
        at = next((at for at, (letter, _) in enumerate(axes) if letter == "C"), len(axes) - 1)
        if len(axes) > 2 or (len(axes) == 2 and axes[at][0] not in "CQ"):
            held = " × ".join(f"{size} along {letter}" for letter, size in axes)
            raise InputError(f"{path} has pages on several axes ({held}); export one slice or position over time.")
        # ImageJ's format calls the only axis C unless it is told otherwise.
        if len(axes) < 2 and (channel is None or not axes or axes[0][0] != "C"):
            if axes and axes[0][0] == "C" and axes[0][1] <= 4:
                tell_once(path.parent, f"taking a TIFF's {axes[0][1]} channels for frames; #channel=0 chooses one")
            return None
        count, run = axes[at][1], math.prod(size for _, size in axes[at + 1 :])
        if channel is None or channel >= count:
            raise InputError(f"{path} has {count} channels; choose one, from '{path}#channel=0' to {count - 1}.")
        return lambda index: index // run % count == channel


def describe(path: Path, tiff: tifffile.TiffFile) -> Stack:
    """What the first page says of the stack; an empty `Stack` if it says nothing."""
    page = tiff.pages.first
    if page.is_ome and (stack := _ome(path, page.description)):
        return stack
    if imagej := tiff.imagej_metadata:
        return _imagej(path, imagej)
    if page.is_shaped and page.description.startswith("{"):
        noted = tifffile.tifffile.shaped_description_metadata(page.description)
        sizes = [size for size in noted["shape"] if size > 1]
        letters = [letter for letter, size in zip(noted.get("axes", ""), noted["shape"], strict=False) if size > 1]
        leading = sizes[: len(sizes) - sum(size > 1 for size in page.shape)]
        rate = next((value for key, value in noted.items() if key.lower() in RATE_NAMES), None)
        return Stack(list(zip(letters or "Q" * len(sizes), leading, strict=False)), plausible_rate(rate))
    return Stack()


def page_time(page: Any) -> float | None:
    """Micro-Manager's time of a page, in seconds."""
    noted = page.tags.valueof(_MICRO_MANAGER)
    return _seconds(noted.get("ElapsedTime-ms"), "ms") if isinstance(noted, dict) else None


def _imagej(path: Path, noted: dict[str, Any]) -> Stack:
    axes = [
        (letter, int(noted.get(key, 1))) for letter, key in zip("TZC", ("frames", "slices", "channels"), strict=True)
    ]
    if interval := _seconds(noted.get("finterval"), noted.get("tunit", "s")):
        return Stack(axes, plausible_rate(1 / interval))
    if fps := plausible_rate(noted.get("fps")):
        message = "%s states no frame interval, so its playback speed of %g frames/s is taken; #fps=N gives the rate."
        log.warning(message, path, fps)
    return Stack(axes, fps)


def _ome(path: Path, xml: str) -> Stack | None:
    try:
        images = ElementTree.fromstring(xml).findall(".//{*}Pixels")
    except ElementTree.ParseError:
        return None
    # An image whose pages name other files is no part of this one.
    images = [each for each in images if path.name in _files(each)] or images
    if not images:
        return None
    pixels = images[0]
    sizes = {letter: int(pixels.get(f"Size{letter}", 1)) for letter in "TZC"}
    channel = pixels.find("{*}Channel")
    sizes["C"] //= 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    axes = [(letter, sizes[letter]) for letter in reversed(pixels.get("DimensionOrder", "XYCZT")[2:])]
    interval = _seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    stack = Stack([("images", len(images)), *axes], plausible_rate(1 / interval) if interval else None)
    if len(_files(pixels)) < 2:
        for plane in pixels.iterfind("{*}Plane"):
            if (time_s := _seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))) is not None:
                stack.times.setdefault(int(plane.get("TheT", 0)), time_s)
    return stack


def _files(pixels: ElementTree.Element) -> set[str | None]:
    return {each.get("FileName") for each in pixels.iterfind(".//{*}UUID")}


def _seconds(value: Any, unit: str) -> float | None:
    scale = seconds_per(str(unit))
    try:
        return float(value) * scale if scale else None
    except (TypeError, ValueError):
        return None
