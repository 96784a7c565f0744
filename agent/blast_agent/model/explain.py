"""What an alarm says: in the machine's terms where the change lies along a known slope, else what the picture did."""

import math
from typing import Literal

import cv2
import numpy as np

from blast_agent.events import Deviation
from blast_agent.model.features import MEASURES, SLOW, TESTED, X, Y
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.frames.binning import box_round
from blast_agent.model.intake import to_camera
from blast_agent.model.rules import Rules

_TELLING = 3.0
"""The standard deviations from which a measure's change is worth naming."""
_OF_A_POOL = {"area": "pool area", "width": "pool width", "length": "pool length", "peak": "peak level"}
_OF_A_SCENE = {"mean": "mean level", "peak": "peak level"}
"""In order of preference."""
Quantity = Literal["power", "speed"]


def sizes(shift: np.ndarray, by: ChangeFilter, rules: Rules) -> dict[str, float]:
    """The change in the logarithm of each identified signal that would explain a shift on its own."""
    white, looks = by.whiten(shift), {name: by.whiten(by.looks[name]) for name in rules.identified if name in by.looks}
    return {name: float(white @ look / (look @ look + 1e-12)) for name, look in looks.items()}


def deviation_of(shift: np.ndarray, by: ChangeFilter, rules: Rules) -> Deviation:
    """A name only if one known direction explains most of the shift, and the others plainly less.

    A blur is one of the others, but names nothing: on a saturated pool a loss of power looks the same.
    """
    white, found = by.whiten(shift), sizes(shift, by, rules)
    explained = {}
    for name, look in by.looks.items():
        look = by.whiten(look)
        explained[name] = float(white @ look) ** 2 / float(white @ white * (look @ look) + 1e-12)
    explained["power"] = max(explained.pop("flicker"), explained.get("power", 0.0))
    (second, _), (best, name) = sorted((share, name) for name, share in explained.items())[-2:]
    if not rules.scene.pool or best < rules.tuning.along or 1 - best > rules.tuning.along * (1 - second):
        return Deviation(quantity="other", share=None)
    if name not in found:
        return Deviation(quantity="other", share=None)
    quantity: Quantity = "power" if name == "power" else "speed"
    return Deviation(quantity=quantity, share=round(math.expm1(min(found[name], 3.0)), 3))


def in_words(deviation: Deviation, shift: np.ndarray, by: ChangeFilter, rules: Rules) -> str:
    """A phrase for a change of the whole picture, such as "pool area down 19%"."""
    if share := deviation["share"]:
        return f"looks like {abs(share):.0%} {'more' if share > 0 else 'less'} {deviation['quantity']} than commanded"
    z = np.abs(shift) / np.sqrt(by.covariance[len(by.lengths) // 2].diagonal())
    changes = dict(zip(MEASURES, zip(z[TESTED:SLOW].tolist(), np.expm1(shift[TESTED:SLOW]), strict=True), strict=True))
    strongest = max(each for each, _ in changes.values())
    if rules.centre and math.hypot(z[X], z[Y]) > max(strongest, _TELLING):
        side = math.sqrt(math.prod(rules.preparation.roi[2:]))
        return f"the pool has moved {math.hypot(shift[X], shift[Y]) * side:.2g} pixels"
    if rules.scene.pool and changes["activity"][0] == strongest > _TELLING:
        return f"the pool flickers {'more' if changes['activity'][1] > 0 else 'less'} than usual"
    labels = (_OF_A_POOL if rules.scene.pool else {}) | _OF_A_SCENE | {"activity": "frame-to-frame change"}
    for name, label in labels.items():
        size, share = changes[name]
        if size >= max(_TELLING / 2, min(strongest / 2, _TELLING)) and abs(share) >= 0.01:
            return f"{label} {'up' if share > 0 else 'down'} {abs(share):.0%}"
    return "the pool's shape or texture changed" if rules.scene.pool else "the picture changed"


def region_of(change: np.ndarray, centre: tuple[float, float], rules: Rules) -> list[int]:
    """The box round the strongest part of a change in the view, as x, y, width and height in source pixels."""
    strength = np.abs(cv2.GaussianBlur(to_camera(change, centre, rules), (3, 3), 0))
    return box_round(strength >= strength.max() / 2, rules.preparation)


def spot_in_words(residual: np.ndarray, region: list[int], rules: Rules) -> str:
    """A phrase for a change in one place. A saturated or smaller place may differ by more, so it gives no bound."""
    level, (x, y, width, height) = float(residual[np.abs(residual).argmax()]) * rules.scene.span, region
    words = ("hotter", "cooler") if rules.unit == "°C" else ("brighter", "darker")
    amount = f"{float(f'{abs(level):.2g}'):g} {rules.unit or 'counts'} {words[level < 0]}"
    return f"a patch near x={x + width // 2}, y={y + height // 2} is about {amount}"


def range_in_words(excess: float, rules: Rules) -> str:
    """`excess` is that of `Envelope`."""
    subject = "pool area" if rules.scene.pool else "mean level"
    return f"{subject} {abs(math.expm1(excess)):.0%} {'above' if excess > 0 else 'below'} the good builds"
