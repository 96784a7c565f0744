"""Recipes that alternate, such as a contour and its infill, or two gateways that disagree."""

from collections.abc import Iterable

from blast_agent import Monitor

RETURN_S = 30.0
"""A recipe that comes back within this many seconds counts as alternating with the others."""


class Turns:
    """Tracks which monitors have run lately. A turn is one stretch of one recipe.

    Monitors that take turns keep their evidence while they wait, or short turns would never gather enough.
    """

    def __init__(self) -> None:
        self._began: dict[Monitor, float] = {}
        self._ended: dict[Monitor, float] = {}
        self._patience_s = 0.0

    def switch(self, old: Monitor, new: Monitor, now: float) -> bool:
        """Note a change of monitor. Returns whether `new` last ran within `RETURN_S`, and so goes on where it was."""
        self._ended = {each: then for each, then in self._ended.items() if abs(now - then) <= RETURN_S} | {old: now}
        self._began = {each: then for each, then in self._began.items() if each in self._ended}
        round_s = abs(now - self._began.get(new, self._ended.get(new, now)))
        self._began[new], self._patience_s = now, 1 + 1.5 * min(round_s, RETURN_S)
        return new in self._ended

    def overdue(self, alarmed: Iterable[Monitor], current: Monitor, now: float) -> list[Monitor]:
        """The monitors in alarm whose recipe has not come round again in the usual time."""
        waiting = (each for each in alarmed if each is not current)
        return [each for each in waiting if each not in self._ended or abs(now - self._ended[each]) > self._patience_s]
