"""An alarm's three pictures, as PNG files that stand on their own in a report."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from blast_agent.support import pictures

SIDE = 400
LEGEND = 38
LEAST_SIGMAS = 6.0
# Loaded at the start, so that the first alarm does not hold up detection.
FONT = ImageFont.load_default(20)
Image.preinit()


def draw_snapshots(
    earlier: Sequence[np.ndarray],
    after: np.ndarray,
    change: np.ndarray | None,
    roi: Sequence[int],
    region: Sequence[int] | None,
    unit: str,
    expected: np.ndarray | None = None,
) -> Iterator[tuple[str, bytes]]:
    """The name and the PNG bytes of each of `before`, `after` and `change`, all with `region` outlined.

    `before` is the one of `earlier` most like `after`, and the two share one scale. `change` is in standard deviations,
    and covers `roi`. If `expected` is given, it stands in for `before`, is marked so, and comes under both names.
    """
    before = _most_alike(earlier, after) if expected is None else expected
    height, width = after.shape[:2]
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
        sheet.save(png, "PNG", compress_level=3)
        return png.getvalue()

    planes = [pictures.grey(pixels, 2 * SIDE) for pixels in (before, after)]
    low, high = pictures.extent(*planes)
    for name, plane in zip(("before", "after"), planes, strict=True):
        mark = "expected" if name == "before" and expected is not None else ""
        png = draw(plane, (0, 0, width, height), low, high, pictures.THERMAL, unit, mark)
        yield from ((each, png) for each in (name, mark) if each)
    if change is not None:
        reach = max(LEAST_SIGMAS, pictures.extent(np.abs(change))[1])
        yield "change", draw(change, roi, -reach, reach, pictures.CHANGE, "sd")


def _most_alike(earlier: Sequence[np.ndarray], after: np.ndarray) -> np.ndarray:
    """The earlier frame that correlates best with `after`, so that the pool heads the same way in both pictures."""

    def pattern(pixels: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(pictures.grey(pixels, 64)).ravel().astype(np.float64)
        values -= values.mean()
        return values / (np.linalg.norm(values) or 1.0)

    target = pattern(after)
    return max(reversed(earlier), key=lambda pixels: float(pattern(pixels) @ target))


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
