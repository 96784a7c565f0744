"""Which build this is. A build is a stretch of the steady clock, so to correct one is only to move its ends."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blast_agent.watch.spans import Sample

NAME_WAIT_S = 5.0
"""A name that comes this soon after a build's first light is that build's."""
TAIL_S, DARK_S = 2.0, 0.5
"""After its name is taken away a build may keep the laser on for `TAIL_S`. Darkness for `DARK_S` ends it sooner."""
FOUND_S = 1.0
"""A build that shows this soon after the agent's first frame, a hang or an outage of the camera was under way."""
REMEMBERED_S = 600.0
"""After a stop of up to this long, a machine that says nothing is taken to be at the same build."""
MOST_SETUPS = 100


@dataclass
class Build:
    """One part's time on the machine."""

    key: int
    name: str | None
    """The machine's name for it."""
    at: float
    until: float
    start: float
    start_known: bool = True
    """False if it began while the agent was away or could not see. It is then taken to begin with that outage."""
    ended: bool = False
    """Whether its end was seen."""
    setups: list[dict[str, Any]] = field(default_factory=list)
    """Each combination of recipe, bundle and settings that watched it: `setup`, `from` when and for what `seconds`."""

    def count(self, sample: Sample, setup: Mapping[str, Any]) -> None:
        seconds = sample.until - sample.at
        if known := next((each for each in reversed(self.setups) if each["setup"] == setup), None):
            known["seconds"] += seconds
        else:
            self.setups[MOST_SETUPS - 1 :] = [
                {"from": self.start + sample.at - self.at, "seconds": seconds, "setup": setup}
            ]


class Past(NamedTuple):
    """Where the run before this one left off."""

    until: float | None = None
    """How far it had booked the time. None if there was no such run."""
    last: Build | None = None
    next_key: int = 1
    next_span: int = 1


class _Guess(NamedTuple):
    """A build was taken to have gone on through an outage. Until `expires`, the machine can say otherwise."""

    before: Build
    next_at: float
    next_known: bool
    expires: float


class _Unseen(NamedTuple):
    """The laser was out of sight from `since`. A build that shows before `expires` is taken to begin at `next_at`."""

    since: float
    next_at: float
    expires: float


class Builds:
    """Follows the machine's names and the laser, from `at` on.

    A build lasts for as long as the machine names it. Without a name it lasts from the laser's first light to a pause
    of `pause_s`. `cut(at)` ends the sample in progress and the span at `at`, and returns the exact time of that end.
    """

    def __init__(self, past: Past, at: float, pause_s: float, cut: Callable[[float], float], *, live: bool) -> None:
        self.current: Build | None = None
        self.pause_s = pause_s
        self.to_wall = 0.0
        self.lit_at = -math.inf
        self.ends = 0
        """How many have ended."""
        self._cut, self._key, self._live = cut, past.next_key, live
        self._missed = past.until is not None  # whether a build that is found under way has an unknown start
        self._left = past.last if past.last and not past.last.ended else None
        left = self._left
        self.remembered = left.name if left and at - (past.until or at) <= REMEMBERED_S else None
        """The name to go by until the machine gives one."""
        self._recent: list[Build] = []
        self._guess: _Guess | None = None
        self._away_since = at if past.until is None else past.until
        self._found_until = math.inf  # until when a build that shows was under way; never, once one has shown
        self._unseen = _Unseen(-math.inf, -math.inf, -math.inf)
        self._heard = False
        self._unnamed_at: float | None = None
        self._opened_at = self._busy_until = self._alarm_until = self._ended_at = self._lost_until = -math.inf

    @property
    def in_doubt(self) -> bool:
        """Whether the last moments may yet turn out to be another build's."""
        return self._guess is not None or self._unnamed_at is not None

    def hear(self, at: float, context: Mapping[str, Any], said: bool, alarm: bool) -> float | None:
        """Take the context at `at`. Returns the time at which that ends a build, if it does.

        `said` is false while its build is only remembered from the last run. `alarm` says that one is open.
        """
        name, build, ended = context.get("build"), self.current, None
        if alarm:
            self._alarm_until = at
        if self._guess and at > self._guess.expires:
            self._guess = None
        if not said:
            name = build.name if build else None
        elif not self._heard and build and name is not None and name == build.name:
            self._guess = None  # The machine's first word bears it out.
        if build and self._guess and name != build.name:
            ended = self._take_back(build, self._guess, name, at)
        elif build and build.name is None:
            ended = self._follow_unnamed(build, name, at)
        elif build and (name != build.name or self._unnamed_at is not None):
            ended = self._lose_name(build, name, at)
        if self.current is None and name is not None:
            self._open_named(name, at, context.get("layer") or 0)
        elif said and self._left and self._left.name is not None:
            self._left = None
        self._heard |= said
        return ended

    def see(self, at: float, until: float, lit: bool) -> None:
        """Take a frame that covers the time from `at` to `until`."""
        self._found_until = min(self._found_until, until + FOUND_S)
        if lit:
            if self.current is None:
                found = at < self._found_until
                if at < self._unseen.expires:
                    if not found:
                        self._away_since = max(self._unseen.next_at, self._ended_at)
                    found = self._missed = True
                self._open(self.remembered if self._left else None, at, found=found, sure=False)
            self.lit_at = until

    def lose_sight(self, since: float, until: float) -> None:
        """Between these times nothing showed whether the laser was on. Call it as the outage goes on."""
        self._lost_until = until + FOUND_S
        if self.current is None:
            next_at = self._unseen.next_at if since == self._unseen.since else self._cut(max(since, self._ended_at))
            self._unseen = _Unseen(since, next_at, until + FOUND_S)

    def hang(self, at: float, until: float) -> None:
        """The agent was hung between these times, and may not yet have heard of a change of build."""
        self._cut(at)
        if self.current:
            self._guess = self._doubt(self.current, at, at, False, until + FOUND_S)
        else:
            self._away_since, self._found_until, self._missed = at, until + FOUND_S, True

    def count(self, sample: Sample, describe: Callable[[], Mapping[str, Any]]) -> None:
        """Take a finished sample. `describe()` gives what watched it."""
        if sample.kind != "idle":
            self._busy_until = sample.until
        if self.current:
            self.current.count(sample, describe())

    def close(self, at: float, ended: bool) -> None:
        """The agent stops. Unless the build has `ended`, the next start may take it up again."""
        if (build := self.current) and (ended or self._unnamed_at is not None):
            self._cut(at)
            self._end(build, at if build.name else self._busy_until)

    def of(self, at: float) -> Build | None:
        """The build of a recent frame."""
        for build in reversed(self._recent):
            if build.at < at and (build is self.current or at <= build.until):
                return build
        return None

    def take(self, since: float, at: float) -> list[Build]:
        """The builds that have changed since the last call, or reach past `since`. Time is booked up to `at`."""
        if self.current:
            self.current.until = at
        taken = self._recent
        self._recent = [build for build in taken if build is self.current or build.until > since]
        return taken

    def _follow_unnamed(self, build: Build, name: str | None, at: float) -> float | None:
        if name is not None and at - self._opened_at < NAME_WAIT_S:
            build.name = name
        elif name is not None or at - self.lit_at > self.pause_s:
            self._cut(at)  # So that the sample in progress counts.
            ended = self._end(build, self._busy_until)
            build.ended = name is not None or at > self._lost_until  # In an outage, the laser may still be on.
            return ended
        return None

    def _open_named(self, name: str, at: float, layer: int) -> None:
        """A machine whose first word comes at once, or is of a later layer, has been building for a while."""
        first_word = not self._heard and self._found_until > -math.inf
        self._missed |= first_word and layer > 1
        self._open(name, at, found=first_word and (layer > 1 or at < self._found_until), sure=True)

    def _open(self, name: str | None, at: float, *, found: bool, sure: bool) -> None:
        """Take up the build that the last run left, or else begin one. It was `found` if it was under way."""
        left, self._left = self._left, None
        found &= self._live
        since, known = (self._away_since, not self._missed) if found else (at, True)
        if left and left.name == name and (name is not None or at - left.until <= self.pause_s):
            self._cut(at)
            self._guess = None if sure else self._doubt(left, left.until, since, known, at + NAME_WAIT_S)
            self._recent.append(left)
            self.current, self._found_until = left, -math.inf
        else:
            self._begin(name, since, at, known)

    def _doubt(self, build: Build, until: float, next_at: float, next_known: bool, expires: float) -> _Guess:
        before = deepcopy(build)
        before.until = until
        return _Guess(before, next_at, next_known, expires)

    def _take_back(self, build: Build, guess: _Guess, name: str | None, at: float) -> float:
        """The build ended unseen, and what has come since the outage is the next one."""
        build.until, build.setups = guess.before.until, guess.before.setups
        self.current = self._guess = self._unnamed_at = None
        self._ended_at = guess.next_at
        if name is not None or at - self.lit_at < DARK_S:
            self._begin(name, guess.next_at, at, guess.next_known)
        return guess.next_at

    def _lose_name(self, build: Build, name: str | None, at: float) -> float | None:
        """A machine may take the name away just before the laser goes off, so the end waits for that."""
        if self._unnamed_at is None:
            self._unnamed_at = self._cut(at)
        since, lit = self._unnamed_at, at - self.lit_at < DARK_S
        if name is None and lit and self.lit_at - since < TAIL_S:
            return None
        ended = self._end(build, max(since, self._alarm_until, -math.inf if lit else self.lit_at))
        if lit:
            self._begin(name, ended, at, True)
        return ended

    def _begin(self, name: str | None, since: float, at: float, known: bool) -> None:
        since = self._cut(since)
        self.current = Build(self._key, name, since, at, since + self.to_wall, known)
        self._recent.append(self.current)
        self._key, self._opened_at, self._found_until = self._key + 1, at, -math.inf

    def _end(self, build: Build, at: float) -> float:
        build.until, build.ended = self._cut(max(at, build.at)), True
        self.current = self._guess = self._unnamed_at = None
        self._ended_at = build.until
        self.ends += 1
        return build.until
