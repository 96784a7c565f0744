"""The smallest faults that bundles catch, found by adding faults to good footage and playing it through `Monitor`.

Every bundle gets the same footage and the same faults, whatever its model or format, so the sizes can be compared.
"""

import bisect
import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from blast_agent import Monitor
from blast_agent.bundle import Bundle
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.learning.recordings import Recording, Shot

PLACES = 5
LEAD_S, FAULT_S = 7.0, 1.0
"""Of good footage before each fault, where there is that much; and the time in which the fault must be caught."""
LEAST_FRAMES, PLACE_BYTES = 12, 100 << 20
SIZES = 2 ** (np.arange(-42, 1) / 4)
"""From 0.07% to 100%."""
FIRST_TRY, STRIDE = 28, 7
SPOT = 1 / 16
"""Of the watched region's side."""


@dataclass(frozen=True)
class _Place:
    """A stretch of good footage. Faults are added to its second part."""

    lead: list[Shot]
    rest: list[Shot]
    floor: float
    height: float
    """Of the picture's top above its floor."""
    spot: tuple[slice, slice]
    limits: tuple[float, float]
    """The camera's range. A fault that left it would be caught for that alone."""


Fault = Callable[[Shot, _Place, float], Shot]
"""A frame and its context as they would be with a fault of some size."""


def adding(change: Callable[[np.ndarray, _Place, float], np.ndarray]) -> Fault:
    """The fault that adds `change(pixels, place, size)` to each frame, as far as the camera could show it."""

    def faulty(shot: Shot, place: _Place, size: float) -> Shot:
        pixels = shot.pixels.astype(np.float32)
        # How far above the range a saturated pixel is cannot be known, and dimming it would give the fault away.
        with np.errstate(invalid="ignore"):  # A corrupt frame stays corrupt.
            pixels += change(pixels, place, size) * (pixels < place.limits[1])
        pixels = np.clip(pixels.round() if shot.pixels.dtype.kind in "iu" else pixels, *place.limits)
        return shot._replace(pixels=pixels.astype(shot.pixels.dtype))

    return faulty


def _hot_spot(pixels: np.ndarray, place: _Place, size: float) -> np.ndarray:
    added = np.zeros(pixels.shape, np.float32)
    added[place.spot] = size * place.height
    return added


FAULTS: dict[str, Fault] = {
    "brighter": adding(lambda pixels, place, size: size * (pixels - place.floor)),
    "dimmer": adding(lambda pixels, place, size: -size * (pixels - place.floor)),
    "hot spot": adding(_hot_spot),
}


def _limits(sample: np.ndarray, dtype: np.dtype) -> tuple[float, float]:
    """An extreme value that many pixels share is where the camera clips."""
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    least, most = np.nanmin(sample), np.nanmax(sample)
    plateau = 2 * len(sample)
    return least if (sample == least).sum() > plateau else low, most if (sample == most).sum() > plateau else high


def _place(shots: list[Shot], split: int, roi: Sequence[int], rng: np.random.Generator) -> _Place:
    x, y, width, height = roi
    sample = np.array(
        [shot.pixels[y : y + height, x : x + width] for shot in shots[split :: (len(shots) - split) // 6]], float
    )
    floor, top = np.nanpercentile(sample, (5, 99.5))
    left, upper = x + int(width * rng.uniform(0.25, 0.7)), y + int(height * rng.uniform(0.25, 0.7))
    spot = np.s_[upper : upper + max(round(height * SPOT), 1), left : left + max(round(width * SPOT), 1)]
    return _Place(
        shots[:split], shots[split:], float(floor), float(top - floor), spot, _limits(sample, shots[0].pixels.dtype)
    )


def _is_quietly_watched(bundle: Bundle, shots: list[Shot], split: int) -> bool:
    seen = list(Monitor(bundle).update_many(shots))
    watched = sum(each.watched for each in seen[split:])
    return all(each.state != "alarm" for each in seen) and watched > 0.8 * (len(seen) - split)


def _places(bundles: Sequence[Bundle], recordings: Sequence[Recording], wanted: int) -> Iterator[_Place]:
    """Up to `wanted`, spread over the recordings, that every bundle watches without an alarm."""
    rng, roi = np.random.default_rng(0), Monitor(bundles[0]).roi
    each = -(-wanted // len(recordings))
    for recording in recordings:
        first, length = next(recording.play()), recording.length or 0
        count = min(round((LEAD_S + FAULT_S) * recording.fps), PLACE_BYTES // first.pixels.nbytes, length or 1 << 30)
        count, frames = max(count, LEAST_FRAMES), recording.play()
        split = count - int(np.clip(round(FAULT_S * recording.fps), LEAST_FRAMES // 2, count // 2))
        at = found = 0
        while found < each and len(shots := list(islice(frames, count))) == count:
            due = at + count > length * (found + 0.5) / each
            at += count
            if due and all(_is_quietly_watched(bundle, shots, split) for bundle in bundles):
                found += 1
                yield _place(shots, split, roi, rng)


def _after_lead(bundle: Bundle, place: _Place) -> Callable[[], Monitor]:
    """Gives monitors that have watched a place's good footage."""

    def play() -> Monitor:
        monitor = Monitor(bundle)
        deque(monitor.update_many(place.lead), 0)
        return monitor

    # The earlier models hold views of their arrays, which a copy would cut loose.
    return partial(copy.deepcopy, play()) if isinstance(bundle.manifest, ManifestV3) else play


def _smallest(places: Sequence[tuple[_Place, Callable[[], Monitor]]], fault: Fault) -> float | None:
    def mostly_caught(size: float) -> bool:
        caught = missed = 0
        for place, monitor in places:
            if 2 * max(caught, missed) > len(places):
                break
            readings = monitor().update_many(fault(each, place, float(size)) for each in place.rest)
            hit = any(reading.state == "alarm" for reading in readings)
            caught, missed = caught + hit, missed + (not hit)
        return caught > missed

    # Upwards in strides first, since a fault can also be too large: a picture that is dark enough is a pause.
    bottom = 0
    for top in range(FIRST_TRY, len(SIZES), STRIDE):
        if mostly_caught(SIZES[top]):
            return float(SIZES[bisect.bisect_left(SIZES, True, bottom, top, key=mostly_caught)])
        bottom = top + 1
    return None


def smallest_faults(
    bundles: Sequence[Bundle],
    recordings: Sequence[Recording],
    faults: Mapping[str, Fault] | None = None,
    count: int = PLACES,
) -> list[dict[str, float | None]]:
    """For each bundle and fault, the least size that is caught at most of `count` places; None if no size is.

    The faults are by default `FAULTS`, whose sizes are shares of the picture's height above its floor. The results
    are empty if no place was found.
    """
    places, faults = list(islice(_places(bundles, recordings, count), count)), faults or FAULTS
    led = ([(place, _after_lead(bundle, place)) for place in places] for bundle in bundles)
    return [{kind: _smallest(each, faults[kind]) for kind in faults if places} for each in led]
