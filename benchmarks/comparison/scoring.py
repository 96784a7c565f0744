"""Judging one method on one simulated build, against its truth."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from blast_agent.model.rules import Tuning
from blast_training.evaluation.detectors import Alarm, FrameResult
from blast_training.simulate.truth import Truth
from comparison.results import Catch, Result

NAMES = {"power": "power", "speed": "speed", "stand-off": "focus", "spot": "local"}
"""The right `deviation.quantity`. The other kinds have none, and only one in the machine's terms is wrong for them."""
SIZES = (0.5, 1.5)
"""The multiples of the true size between which a stated one is right."""
START_MARKED_S = 0.5
"""How soon after a weak start an indication or an alarm must come."""
SAME_ALARM_S = 0.5
POOL_OVER_S = 5
"""The true pool's area is averaged over this many seconds of laser, to compare it with the references'."""
NEW_S = Tuning.longest_run_s
"""`p_change` is the chance of a fault that began within this long, which is the longest run."""
SLOW_BY = 0.1
"""A slow loss must have raised its alarm before it has reached this share."""


class Watch:
    """Keeps what one method said of each frame. `names` is whether the method ever names a fault."""

    def __init__(self, names: bool = True) -> None:
        self.names = names
        self.states: list[str] = []
        self.alarms: list[Alarm] = []
        self.indications: list[int] = []
        self.odds: dict[int, float] = {}
        """Of `p_change`, as a rounded logarithm, for the frames that were judged with no earlier alarm open."""

    def add(self, results: Iterable[FrameResult]) -> None:
        for result in results:
            self.states.append(result.state)
            if result.alarm:
                self.alarms.append(result.alarm._replace(snapshot=None))
            if result.indication:
                self.indications.append(result.frame)
            if result.belief and result.score is not None and (result.state == "watching" or result.alarm):
                chance = min(result.belief.p_change, 1 - 1e-12)
                self.odds[result.frame] = round(math.log(chance / (1 - chance) + 1e-12), 1)

    def seconds_at(self, frames: Iterable[int], fps: float) -> Counter[float]:
        """The time at each of the `odds`."""
        counts = Counter(self.odds[each] for each in frames if each in self.odds)
        return Counter({odds: count / fps for odds, count in counts.items()})

    def odds_of(self, alarm: Alarm) -> float | None:
        """A gradual alarm comes from the references' range, which has no posterior."""
        return None if alarm.onset == "gradual" else self.odds.get(alarm.frame)


def frames_in(ranges: list[tuple[int, int]], truth: Truth) -> np.ndarray:
    """Whether each frame lies in one of the truth's ranges."""
    inside = np.zeros(truth.frames, bool)
    for start, stop in ranges:
        inside[start:stop] = True
    return inside


def pool_areas(truth: Truth) -> np.ndarray:
    """The true pool's area at each second, over the last `POOL_OVER_S` with the laser on. NaN before those."""
    measured = np.array([each is not None for each in truth.pool_mm2])
    sums = np.cumsum([0.0, *(each for each in truth.pool_mm2 if each is not None)])
    counts = np.cumsum(measured)
    means = (sums[counts] - sums[np.maximum(counts - POOL_OVER_S, 0)]) / POOL_OVER_S
    return np.where(counts >= POOL_OVER_S, means, np.nan)


def score_good(watch: Watch, truth: Truth, pool_range: tuple[float, float]) -> Result:
    """A good build. `pool_range` is that of `pool_areas` in the references."""
    lit, states = ~frames_in(truth.laser_off, truth), np.array(watch.states)
    blind = int(np.sum(np.diff((states == "blind").astype(int), prepend=0) > 0))
    areas = pool_areas(truth)[[int(each.frame / truth.fps) for each in watch.alarms]]
    beyond = (areas < pool_range[0]) | (areas > pool_range[1])
    gradual = np.array([each.onset == "gradual" for each in watch.alarms], bool)
    return Result(
        good_s=lit.sum() / truth.fps,
        watched_s=(lit & (states == "watching")).sum() / truth.fps,
        alarm_s=(lit & (states == "alarm")).sum() / truth.fps,
        unready_s=(lit & ~np.logical_or.accumulate(np.isin(states, ("watching", "alarm")))).sum() / truth.fps,
        marked_s=lit[watch.indications].sum() / truth.fps,
        false_alarms=len(watch.alarms) + blind,
        blind_alarms=blind,
        beyond_range=int(beyond.sum()),
        gradual_alarms=int(gradual.sum()),
        gradual_in_range=int((gradual & ~beyond).sum()),
        odds=watch.seconds_at(watch.odds, truth.fps),
        alarm_odds=Counter(odds for each in watch.alarms if (odds := watch.odds_of(each)) is not None),
    )


def score_fault(watch: Watch, truth: Truth, label: str, main: bool = False) -> Catch:
    """The build's last fault is caught by a new alarm. The delay counts only time with the laser on."""
    fault = truth.faults[-1]
    start = fault.change_frame
    behind = start > 0 and watch.states[start - 1] == "alarm"
    if fault.fault == "weak-start":
        marks = watch.indications + [each.frame for each in watch.alarms]
        delays = [(each - start) / truth.fps for each in marks if 0 <= each - start <= START_MARKED_S * truth.fps]
        return Catch(label, min(delays, default=math.inf), behind, main=main)
    lit = ~frames_in(truth.laser_off, truth)
    new = (start + np.flatnonzero(lit[start:]))[: round(NEW_S * truth.fps)].tolist()
    late = bool(lit[:start].sum() >= 60 * truth.fps)
    catch = Catch(label, math.inf, behind, main=main, odds=watch.seconds_at(new, truth.fps) or None, late=late)
    if (alarm := next((each for each in watch.alarms if start <= each.frame < truth.frames), None)) is None:
        return catch
    catch = catch._replace(delay_s=int(lit[start : alarm.frame].sum()) / truth.fps, alarm_odds=watch.odds_of(alarm))
    if not watch.names:
        return catch
    said, share = (alarm.deviation["quantity"], alarm.deviation["share"]) if alarm.deviation else ("other", None)
    right = NAMES.get(fault.fault)
    return catch._replace(
        judged=True,
        named=said == right if right else None,
        wrong_name=said not in ("other", right or "local"),
        wrong_size=said == right != "local" and share is not None and not SIZES[0] <= share / fault.size <= SIZES[1],
    )


def earned(catch: Catch, without_fault: Catch) -> Catch:
    """A catch is a miss if the same build without the fault has its alarm, or its mark, at about the same time."""
    if without_fault.delay_s <= catch.delay_s + SAME_ALARM_S:
        return Catch(catch.label, math.inf, catch.behind_alarm, main=catch.main, odds=catch.odds, late=catch.late)
    return catch


def score_slow_loss(watch: Watch, truth: Truth) -> bool:
    """Whether the first fault, a ramp, is one incident that opens in time and is open until the second begins."""
    loss, second = truth.faults
    raised = [each.frame for each in watch.alarms if loss.change_frame <= each.frame < second.change_frame]
    by = loss.change_frame + loss.ramp_s * truth.fps * SLOW_BY / abs(loss.size)
    return len(raised) == 1 and raised[0] < by and set(watch.states[raised[0] : second.change_frame]) == {"alarm"}
