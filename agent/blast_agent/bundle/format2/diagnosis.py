"""When a fault began, where it is, and what it looks like in the machine's terms."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2.rules import (
    FLICKER,
    FOCUS,
    LOGARITHMIC,
    MEASURED,
    MEASURES,
    OFFSET,
    POWER,
    SPEED,
    X,
    Y,
)
from blast_agent.bundle.format2.watcher import Evidence, Watcher
from blast_agent.events import Deviation
from blast_agent.model.belief import Departure

TELLING = 3.5
"""Standard deviations from which a channel is worth naming."""
LEAKS_INTO_POWER = 6.0
"""A wider or faster pool is also dimmer, while a dimmer one keeps its shape. So power must explain this much more."""
ALIKE = math.cos(0.2)
"""Two headings are alike if the cosine between them is above this."""
PLAINLY_OFF = 5.0
"""Standard deviations at which a single step belongs to the fault."""
RAMP_MARGIN = 2.0
"""How much better, in χ², a drift must fit than a step."""
_QUANTITIES: dict[int, Literal["power", "speed", "focus"]] = {POWER: "power", SPEED: "speed", FOCUS: "focus"}


class Diagnosis(NamedTuple):
    """What an alarm says of its fault."""

    departure: Departure
    """Over the region of interest."""
    deviation: Deviation
    words: str | None
    """None where the picture's own measures must describe it."""


def fault_age(watcher: Watcher) -> int:
    """For how many steps the likeliest fault has lasted, as a step or as a drift, whichever fits better."""
    recursion = watcher.recursion
    fault = recursion.fault()
    means, variance = recursion.along(fault)
    level = recursion.level_before(fault.rung)[fault.channels].dot(fault.direction)
    # The past as pieces, from now backwards: single steps, and beyond those the stretches between the ladder's lengths.
    values = [float(each.values[fault.channels].dot(fault.direction) - level) for each in reversed(watcher.recent)]
    ends = list(range(1, len(values) + 1))
    total = sum(values)
    for rung in np.flatnonzero(recursion.lengths[: len(means)] > 1.2 * len(values)).tolist():
        length = int(recursion.lengths[rung])
        if len(watcher.recent) == watcher.recent.maxlen and rung <= fault.rung + 2:
            shift = recursion.level_before(rung)[fault.channels].dot(fault.direction) - level
            so_far = (means[rung] + shift) * length
            values.append((so_far - total) / (length - ends[-1]))
            ends.append(length)
            total = so_far
    ages, widths = np.array(ends), np.diff(ends, prepend=0)
    middles = ages - widths / 2
    fits = []
    for shapes in (middles < ages[:, None], np.maximum(ages[:, None] - middles, 0)):
        fits.append(np.maximum(shapes.dot(widths * values), 0) ** 2 / (shapes**2).dot(widths))
    step, ramp = (int(each.argmax()) for each in fits)
    noise = variance[fault.rung] * recursion.lengths[fault.rung]
    if fits[1][ramp] - fits[0][step] > RAMP_MARGIN * noise:
        return int(ages[ramp])
    # A fault that grows began before the stretch in which it is strongest.
    recent = list(reversed(watcher.recent))
    while step + 1 < len(recent) and (
        recent[step + 1].outlying or values[step + 1] > PLAINLY_OFF * math.sqrt(variance[0])
    ):
        step += 1
    return int(ages[step])


def share_of(channel: int, size: float) -> float:
    """A named channel's value as a relative change of its quantity."""
    if channel == SPEED:
        return math.expm1(min(max(size, -3.0), 3.0))
    return math.sqrt(max(1 + 2 * size, 0)) - 1 if channel == FOCUS else size


def diagnose(
    watcher: Watcher, age: int, pool: bool, registered: bool, to_camera: Callable[[np.ndarray, Evidence], np.ndarray]
) -> Diagnosis:
    """Describe a fault of `age` steps. `to_camera` lays a view over the region of interest, as it lay at one step."""
    recursion, model = watcher.recursion, watcher.model
    steps = list(watcher.recent)[-min(age, 32) :]
    rung = int(np.searchsorted(recursion.lengths, len(steps), side="right")) - 1
    level = recursion.level_before(recursion.likeliest)
    shifts = recursion.means[recursion.likeliest]
    z = shifts / np.sqrt(recursion.variance[recursion.likeliest])
    sizes = np.mean([each.values[: Y + 1] * each.widening for each in steps], axis=0) - level[: Y + 1]

    # Whichever explains most of the picture's change is the cause: a fault also leaks a little into the others.
    residual = np.mean([each.innovation.residual for each in steps], axis=0)
    cells = slice(MEASURED.stop, MEASURED.stop + residual.size)
    white = np.mean([each.values[cells] for each in steps], axis=0) - level[cells]
    standard = white / np.sqrt(recursion.variance[rung, cells])
    lengths = watcher.innovator.distinct_lengths
    found = recursion.fault().channels
    blended = found == watcher.layout.blends[0]
    telling = [each for each in (POWER, SPEED, FOCUS, OFFSET) if abs(z[each]) > (TELLING / 2 if blended else TELLING)]
    if OFFSET in telling and any(abs(z[each]) > 0.7 * abs(z[OFFSET]) for each in telling[:-1]):
        telling.pop()  # The offset is much like each of the others, and takes up what they fit badly.
    # A fit to the whole view takes up much of a spot. A true change of the pool also shows without the spot's cells.
    place = _strongest_place(standard.reshape(watcher.layout.shapes[0])).ravel()
    odd = np.abs(place) > TELLING
    apart = [watcher.innovator.update(np.where(odd, np.nan, each.step.view), each.terms) for each in steps]
    fitted = np.mean([each.named for each in apart], axis=0)
    energies = {each: float(fitted[each] * lengths[each]) ** 2 for each in telling}
    left = float(((residual * model.weight)[np.abs(standard) > TELLING] ** 2).sum())
    strongest = max(
        energies, key=lambda each: energies[each] / (LEAKS_INTO_POWER if each == POWER else 1), default=None
    )
    moved = math.hypot(z[X], z[Y]) > 2 * TELLING
    local = found.start >= cells.start or strongest is not None
    local &= np.abs(z[cells.start : watcher.layout.modes.stop]).max() > TELLING and left > max(
        energies.values(), default=0.0
    )

    if local:
        # The place may be fixed to the pool or to the camera. At any one heading it is both.
        fault = recursion.fault()
        clearest = max(steps, key=lambda each: float(each.values[fault.channels].dot(fault.direction)))
        alike = [each for each in steps if math.cos(each.step.pose.heading - clearest.step.pose.heading) > ALIKE]
        white = np.mean([each.values[cells] for each in alike], axis=0) - level[cells]
        levels = to_camera(np.mean([each.innovation.residual for each in alike], axis=0), clearest)
        scores = _strongest_place(to_camera(white / np.sqrt(recursion.variance[rung, cells]), clearest))
        local = np.count_nonzero(scores) < scores.size / 4
    if not local:
        whole = np.mean([np.nan_to_num(each.step.view - each.innovation.expected) for each in steps], axis=0)
        seen = np.array([each.innovation.seen for each in steps]).mean(axis=0) > 0.5
        change = seen * whole + ~seen * residual
        levels, scores = to_camera(change, steps[-1]), to_camera(change * model.weight, steps[-1])
    shares = shifts[MEASURED] / np.maximum(np.abs(model.centre[MEASURED] + level[MEASURED]), 1e-30)
    shares[LOGARITHMIC] = np.expm1(shifts[MEASURED][LOGARITHMIC])
    by_name = dict(zip(MEASURES, zip(z[MEASURED].tolist(), shares.tolist(), strict=True), strict=True))
    by_name["area"] = max(by_name["area"], by_name.pop("melt"), key=lambda each: abs(each[0]))
    departure = Departure(levels.ravel(), scores.ravel(), bool(local), by_name)

    if local:
        return Diagnosis(departure, Deviation(quantity="local", share=None), None)
    if pool and moved and registered:
        words = f"the pool has moved {math.hypot(sizes[X], sizes[Y]):.2g} pixels"
        return Diagnosis(departure, Deviation(quantity="other", share=None), words)
    if found.start == FLICKER:
        words = f"the pool flickers {'more' if z[FLICKER] > 0 else 'less'} than usual"
        return Diagnosis(departure, Deviation(quantity="other", share=None), words)
    if not pool or strongest not in _QUANTITIES:
        return Diagnosis(departure, Deviation(quantity="other", share=None), None)
    share = share_of(strongest, float(sizes[strongest]))
    known = strongest != SPEED or watcher.limits.speed_known
    deviation = Deviation(quantity=_QUANTITIES[strongest], share=round(share, 3) if known else None)
    return Diagnosis(departure, deviation, _in_words(strongest, share, known))


def _in_words(channel: int, share: float, known: bool) -> str:
    amount = f"{abs(share):.0%} " if known else ""
    if channel == FOCUS:
        return f"looks like a beam {amount}{'wider' if share > 0 else 'narrower'} than usual"
    return f"looks like {amount}{'more' if share > 0 else 'less'} {_QUANTITIES[channel]} than commanded"


def _strongest_place(scores: np.ndarray) -> np.ndarray:
    """Only the connected place that stands out most, so that two places are not reported as their middle."""
    strength = np.abs(cv2.GaussianBlur(scores, (3, 3), 0))
    _, labels = cv2.connectedComponents((strength >= 0.3 * strength.max()).astype(np.uint8))
    return np.where(labels == labels.flat[strength.argmax()], scores, 0)
