"""What an alarm says: in the machine's terms where the change lies along a known slope, else what the picture did."""

import math
from collections.abc import Iterable

import cv2
import numpy as np

from blast_agent.events import Deviation
from blast_agent.model.envelope import Envelope
from blast_agent.model.evidence import whitener
from blast_agent.model.features import COUNT, MEASURES, SLOW, TESTED, UNREST, X, Y
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.frames.binning import box_round
from blast_agent.model.intake import to_camera
from blast_agent.model.looks import SIGNALS
from blast_agent.model.rules import Rules

_TELLING = 3.0
"""The standard deviations from which a measure's change is worth naming."""
_ROUGH = 0.3
"""The share by which each feature's variance is raised, to compare looks: they are rough."""
_ALONG, _OF_LIGHT = 0.65, 0.45
"""To be named, a shift needs this cosine with the power's slope, and light must explain this share of it."""
_OF_A_POOL = {"area": "pool area", "width": "pool width", "length": "pool length", "peak": "peak level"}
_OF_A_SCENE = {"mean": "mean level", "peak": "peak level"}
"""In order of preference."""


def rounded(value: float) -> str:
    """To two digits, with no exponent for hundreds and thousands."""
    return f"{float(f'{value:.2g}'):g}"


def likeness(one: np.ndarray, other: np.ndarray, by: ChangeFilter) -> float:
    """The cosine between two changes of the features."""
    one, other = by.scaled(one), by.scaled(other)
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-12))


def _is_of_power(shift: np.ndarray, by: ChangeFilter, rules: Rules) -> bool:
    """Whether a shift lies along the power's slope, and the looks of light explain it about as well as all looks do."""
    white = whitener(by.covariance[len(by.lengths) // 2] * (1 + _ROUGH * np.eye(COUNT)))
    seen = shift[:TESTED] @ white

    def explained(names: Iterable[str]) -> float:
        looks = np.array([by.looks[name][:TESTED] for name in names]) @ white
        return float(looks @ seen @ np.linalg.solve(looks @ looks.T + np.eye(len(looks)), looks @ seen))

    light, whole = explained(("power", "brighter", "dirt")), float(seen @ seen)
    # Looks are those of a small fault. So the more a shift follows the slope, the more of it the others may explain.
    along = abs(likeness(shift, by.looks["power"], by)) - _ALONG
    allowed = rules.tuning.other_looks + along / 2 * whole
    return along > 0 and light > _OF_LIGHT * whole and explained(by.looks) - light < allowed


def power_of(shift: np.ndarray, by: ChangeFilter, rules: Rules) -> float | None:
    """The share by which the power would have to change to explain a shift, if its slope is known."""
    if not rules.knows_power or not by.looks["power"].any():
        return None
    look = by.scaled(by.looks["power"])
    return math.expm1(min(SIGNALS["power"] * float(by.scaled(shift) @ look / (look @ look)), 3.0))


def deviation_of(shift: np.ndarray, by: ChangeFilter, rules: Rules, before: Deviation) -> Deviation:
    """`power`, or else what it was `before`. Once given, that name stays.

    A log's speed varies in corners, where the heading does too, so its slope is good only for doubting the power.
    """
    if (share := power_of(shift, by, rules)) is None:
        return before
    if before["quantity"] != "power" and not _is_of_power(shift, by, rules):
        return before
    return Deviation(quantity="power", share=round(share, 3))


def in_words(deviation: Deviation, shift: np.ndarray, by: ChangeFilter, rules: Rules) -> str:
    """A phrase for a change of the whole picture, such as "pool area down 19%"."""
    if share := deviation["share"]:
        words = f"looks like {abs(share):.0%} {'more' if share > 0 else 'less'} power than commanded"
        return words + ", or a dirty glass" * (likeness(shift, by.looks["dirt"], by) > rules.tuning.along)
    z = np.abs(shift) / np.sqrt(by.covariance[len(by.lengths) // 2].diagonal())
    changes = dict(zip(MEASURES, zip(z[TESTED:SLOW].tolist(), np.expm1(shift[TESTED:SLOW]), strict=True), strict=True))
    strongest = max(each for each, _ in changes.values())
    if rules.centre and math.hypot(z[X], z[Y]) > max(strongest, _TELLING) and changes["area"][1] > -0.5:
        side = math.sqrt(math.prod(rules.preparation.roi[2:]))
        return f"the pool has moved {rounded(math.hypot(shift[X], shift[Y]) * side)} pixels"
    if rules.scene.pool and z[UNREST] > _TELLING > changes["area"][0]:
        return f"the pool flickers {'more' if shift[UNREST] > 0 else 'less'} than usual"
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
    amount = f"{rounded(abs(level))} {rules.unit or 'counts'} {words[level < 0]}"
    return f"a patch near x={x + width // 2}, y={y + height // 2} is about {amount}"


def range_in_words(envelope: Envelope, rules: Rules) -> str:
    excess, good = envelope.excess, "the start that was learnt" if rules.self_taught else "the good builds"
    return f"{envelope.subject} {abs(math.expm1(excess)):.0%} {'above' if excess > 0 else 'below'} {good}"
