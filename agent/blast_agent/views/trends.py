"""Slow changes from build to build, which are worth a notice before they become alarms.

Builds are compared only with those of the same recipe and bundle, so retraining starts each trend afresh.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from blast_agent.store.database import Row
from blast_agent.views.records import Records

FIRST_BUILDS, LAST_BUILDS = 5, 15
LEAST_BUILDS = 5
BRIGHTNESS_STEP = 0.02
POSE_STEP_PX = 1.5
SCATTERS = 4.0
"""A change must also be this many times the usual difference between one build and the next."""
ALARM_SHARE = 0.1
"""A build that spent more of its watched time in alarm says little about the camera."""
RATE_BUILDS, LEAST_ALARMS, RATE_FACTOR, RATE_CHANCE = 3, 4, 3.0, 0.01


class Trend(NamedTuple):
    """A slow change over builds, with the text of its notice."""

    subject: str
    """brightness, pose or alarm_rate."""
    steps: int
    """The change in whole multiples of the least that is worth a notice, with its sign. 0 for none."""
    text: str


def trends(records: Records, build: Row) -> list[Trend]:
    """The trends in the builds up to and including this one."""
    return [trend for trend in _all(records, build) if trend.steps]


def news(records: Records) -> list[tuple[str, Trend, bool]]:
    """The trends up to the last finished build that are not as they were last told.

    Each comes with the name of the counter in which to keep its `steps`, and whether it has begun or grown.
    """
    if not (build := next((each for each in records.builds(2) if each["status"] != "running"), None)):
        return []
    found = []
    for trend in _all(records, build):
        counter = f"trend:{build['bundle_id']} {build['recipe']}:{trend.subject}"
        before = records.counters.get(counter, 0)
        is_new = trend.steps * before < 0 or abs(trend.steps) > abs(before)
        if is_new or (before and not trend.steps):
            found.append((counter, trend, is_new))
    return found


def _all(records: Records, build: Row) -> Iterator[Trend]:
    """Each trend that is clearly present, and with `steps` 0 each that is clearly absent.

    Doubtful ones are left out.
    """
    builds = records.series(build, FIRST_BUILDS, LAST_BUILDS)
    usual = median(each["duration_s"] for each in builds)
    whole = [each for each in builds if each["duration_s"] >= usual / 4]  # Leaves out brief trial builds.
    calm = [each for each in whole if each["alarm_s"] <= ALARM_SHARE * (each["alarm_s"] + each["watching_s"])]
    yield from filter(None, (_brightness(calm), _pose(calm), _alarm_rate(whole)))


def _brightness(builds: list[Row]) -> Trend | None:
    found = []
    for measure in ("peak", "mean"):  # A saturated pool's peak stands still while the picture dims.
        lit = [build for build in builds if (build[measure] or 0) > 0]
        if drift := _drift([math.log(build[measure]) for build in lit], BRIGHTNESS_STEP):
            found.append((*drift, lit[0]["id"]))
    if not found:
        return None
    steps, change, since = max(found, key=lambda drift: abs(drift[0]))
    if not steps and len(found) < 2:
        return None
    share = f"{abs(math.expm1(change)):.1%} since build {since}"
    if change < 0:
        return Trend("brightness", steps, f"the picture has dimmed {share}; check the cover glass")
    return Trend("brightness", steps, f"the picture has brightened {share}; check the exposure and the laser's power")


def _pose(builds: list[Row]) -> Trend | None:
    posed = [build for build in builds if None not in (build["offset_x"], build["offset_y"])]
    if len(posed) < LEAST_BUILDS:
        return None
    places = [complex(build["offset_x"], build["offset_y"]) for build in posed]
    way = places[-1] - _centre(places[: _first(len(places))])
    if not (drift := _drift([(place * way.conjugate()).real / (abs(way) or 1) for place in places], POSE_STEP_PX)):
        return None
    scale = posed[-1]["pixel_mm"]
    far = f"{abs(way):.1f} pixels" + (f" ({abs(way) * scale:.2g} mm)" if scale else "")
    text = f"the pool has moved {far} in the picture since build {posed[0]['id']}; check the nozzle and the camera"
    return Trend("pose", abs(drift[0]), text)


def _alarm_rate(builds: list[Row]) -> Trend | None:
    if len(builds) < LEAST_BUILDS:
        return None
    groups = builds[:-RATE_BUILDS], builds[-RATE_BUILDS:]
    before, now = (sum(build["alarms"] for build in group) for group in groups)
    before_h, now_h = (sum(build["watching_s"] + build["alarm_s"] for build in group) / 3600 for group in groups)
    if not before_h or not now_h:
        return None
    if now / now_h <= before / before_h:
        return Trend("alarm_rate", 0, "")
    if now < LEAST_ALARMS or now / now_h < RATE_FACTOR * before / before_h:
        return None
    if _chance_of_at_least(now, before + now, now_h / (before_h + now_h)) > RATE_CHANCE:
        return None
    text = f"alarms have become more frequent: {now} in the last {RATE_BUILDS} builds, after {before} in the "
    return Trend("alarm_rate", 1, f"{text}{len(groups[0])} before; review them")


def _drift(values: Sequence[float], step: float) -> tuple[int, float] | None:
    """The change from the first values to the last, in whole `step`s and in their own unit.

    None while it is in doubt.
    """
    if len(values) < LEAST_BUILDS:
        return None
    start = median(values[: _first(len(values))])
    change, before = values[-1] - start, values[-2] - start
    if max(abs(change), abs(before)) < step / 2:
        return 0, change
    differences = [later - earlier for earlier, later in pairwise(values)]
    slope = median(differences)
    scatter = 1.48 * median(abs(difference - slope) for difference in differences)
    if abs(change) < max(step, SCATTERS * scatter) or before / change < 0.5:  # One odd build is no trend.
        return None
    return int(change / step), change


def _first(count: int) -> int:
    return min(FIRST_BUILDS, count // 2)


def _centre(places: list[complex]) -> complex:
    return complex(median(place.real for place in places), median(place.imag for place in places))


def _chance_of_at_least(count: int, tries: int, share: float) -> float:
    """The binomial tail: with an unchanged rate, each alarm falls among the last builds with chance `share`."""
    ways, hit, miss = math.lgamma(tries + 1), math.log(share), math.log1p(-share)
    logs = (
        ways - math.lgamma(k + 1) - math.lgamma(tries - k + 1) + k * hit + (tries - k) * miss
        for k in range(count, tries + 1)
    )
    return sum(map(math.exp, logs))
