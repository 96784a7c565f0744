"""An alarm's three pictures, as PNG files that stand on their own in a report."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from blast_agent.sources import Frame
from blast_agent.support import pictures

SIDE = 400
LEGEND = 38
LEAST_SIGMAS = 6.0
# Loaded at the start, so that the first alarm does not hold up detection.
FONT = ImageFont.load_default(20)
Image.preinit()
ALIKE = 0.02
"""The share by which two commanded values may differ, and be one setting. It is far below any fault that alarms."""
_UNITS = {"power": "W", "speed": "mm/s"}


class Picture(NamedTuple):
    """A frame's pixels, with the power and speed that were commanded, where they are known."""

    pixels: np.ndarray
    commanded: Mapping[str, float] = {}

    @classmethod
    def of(cls, frame: Frame, context: Mapping[str, Any]) -> Self:
        return cls(frame.pixels, {key: context[key] for key in _UNITS if context.get(key) is not None})

    def is_set_like(self, other: "Picture") -> bool:
        shared = self.commanded.keys() & other.commanded.keys()
        return all(math.isclose(self.commanded[key], other.commanded[key], rel_tol=ALIKE) for key in shared)

    @property
    def settings(self) -> str:
        return ", ".join(f"{_short(value)} {_UNITS[key]}" for key, value in self.commanded.items())


def draw_snapshots(
    earlier: Sequence[Picture],
    after: Picture,
    change: np.ndarray | None,
    roi: Sequence[int],
    region: Sequence[int] | None,
    unit: str,
    expected: np.ndarray | None = None,
) -> Iterator[tuple[str, bytes]]:
    """The name and the PNG bytes of each of `before`, `after` and `change`, all with `region` outlined.

    `before` is the one of `earlier` most like `after`, and the two share one scale. `change` is in standard deviations,
    and covers `roi`. If `expected` is given, it stands in for `before`, is marked so, and comes under both names.
    Each of the two states what was commanded.
    """
    before = _most_alike(earlier, after) if expected is None else after._replace(pixels=expected)
    height, width = after.pixels.shape[:2]
    zoom = SIDE / max(height, width)
    size = max(1, round(width * zoom)), max(1, round(height * zoom))

    def box(rectangle: Sequence[int]) -> tuple[int, int, int, int]:
        x, y, w, h = (round(value * zoom) for value in rectangle)
        left = (SIDE - size[0]) // 2
        return left + x, y, left + x + max(1, w), y + max(1, h)

    def draw(
        plane: np.ndarray,
        at: Sequence[int],
        low: float,
        high: float,
        palette: pictures.Palette,
        unit: str,
        mark: str = "",
    ) -> bytes:
        colours = pictures.lookup(palette)
        sheet = Image.new("RGB", (SIDE, size[1] + LEGEND), (8, 9, 11))
        left, top, right, bottom = box(at)
        levels = Image.fromarray(pictures.levels(plane, low, high))
        levels = levels.resize((right - left, bottom - top), Image.Resampling.BILINEAR)
        sheet.paste(Image.fromarray(colours[np.asarray(levels)]), (left, top))
        pen = ImageDraw.Draw(sheet)
        if region:
            left, top, right, bottom = box(region)
            pen.rectangle((left, top, right - 1, bottom - 1), outline="white")
        middle = size[1] + LEGEND // 2
        sheet.paste(Image.fromarray(colours[None]).resize((SIDE - 220, 8)), (110, middle - 4))
        pen.text((102, middle), f"{_short(low)} {unit}".strip(), "white", FONT, anchor="rm")
        pen.text((SIDE - 102, middle), f"{_short(high)} {unit}".strip(), "white", FONT, anchor="lm")
        pen.text((8, 6), mark, "white", FONT, stroke_width=2, stroke_fill="black")
        png = io.BytesIO()
        words = PngInfo()
        words.add_text("Description", mark)
        sheet.save(png, "PNG", compress_level=3, pnginfo=words)
        return png.getvalue()

    planes = [pictures.grey(each.pixels, 2 * SIDE) for each in (before, after)]
    low, high = pictures.extent(*planes)
    for name, picture, plane in zip(("before", "after"), (before, after), planes, strict=True):
        mark = "expected" if name == "before" and expected is not None else ""
        label = " ".join(filter(None, [mark, picture.settings and f"at {picture.settings}"]))
        png = draw(plane, (0, 0, width, height), low, high, pictures.THERMAL, unit, label)
        yield from ((each, png) for each in (name, mark) if each)
    if change is not None:
        reach = max(LEAST_SIGMAS, pictures.extent(np.abs(change))[1])
        yield "change", draw(change, roi, -reach, reach, pictures.CHANGE, "sd")


def _most_alike(earlier: Sequence[Picture], after: Picture) -> Picture:
    """The earlier frame that correlates best with `after`, so that the pool heads the same way in both pictures."""

    def pattern(pixels: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(pictures.grey(pixels, 64)).ravel().astype(np.float64)
        values -= values.mean()
        return values / (np.linalg.norm(values) or 1.0)

    target = pattern(after.pixels)
    return max(reversed(earlier), key=lambda each: float(pattern(each.pixels) @ target))


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
