"""One timeline of context: samples go in by their own times, and come out aligned to any frame's time.

Logs and live messages are both aligned here. Labels and `laser_on` change in steps. Signals are interpolated.
Everything but a label holds only for as long as `silence.py` allows.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, MutableSequence
from typing import Any

from blast_agent.context.fields import AXES, COMMANDED, KEYS, LABELS, SIGNALS, Context
from blast_agent.context.settings import TIMEOUT_S
from blast_agent.context.silence import LEAST_S, RESTLESS_S, WINDOW, is_restless, lasts_s

ROUNDING_S = 1e-6
"""The tolerance in seconds that keeps a sample on its own frame when their times were rounded differently."""
TOGETHER_S = 0.003
"""Axes that are sent this close together belong to one sample of the position."""
RAMP_S = 0.25
"""Samples of power or speed that are further apart than this are changes of a set point, and make a step."""
SPEED_WINDOW_S = 0.1
"""A speed is derived from the distance covered in this time, which evens out a position's rounding and jitter."""
STILL = 1.0
"""Below this many mm/s no speed is derived: the tool is not what moves, as over a turning table."""

Piece = tuple[float, float, Any, float]
"""A linear segment of a signal: start and end in seconds, first value (None if unknown), and slope per second."""
_NO_PIECE: Piece = (math.inf, -math.inf, None, 0.0)


class Track:
    """The samples of one key, in the order of their times. A value of None, or NaN, says that it is unknown."""

    def __init__(self, times: MutableSequence[float], values: MutableSequence[Any]) -> None:
        self.times, self.values = times, values
        self.said = times
        """The times at which it was given, which include any repeats that `times` leaves out."""
        self.heard = times
        """The times at which its sender said anything. Those confirm a value that is sent only when it changes."""
        self.on_change = False
        """Whether its sender is known to report only changes."""
        self.word_s: float | None = None
        """How often its sender says something, if that has promised to report every change."""
        self.piece = self.earlier_piece = _NO_PIECE
        """The segments last looked up, as a cache: at a frame's time, and at the start of the speed's window."""


class Timeline:
    """The samples of every key, from which `at` gives the context at any time.

    Times are seconds on any one steady clock. With `derive_speed`, the position gives the speed of a machine that gives
    none.
    """

    def __init__(self, timeout_s: float = TIMEOUT_S, *, derive_speed: bool = True) -> None:
        self.timeout_s = timeout_s
        self.derive_speed = derive_speed
        self._tracks: dict[str, Track] = {}
        self._moves: MutableSequence[float] = []  # When any axis was sampled.
        self._senders: dict[str | None, list[float]] = {}
        self._heard: list[MutableSequence[float]] = []  # When any of the `SIGNALS` was given or confirmed.
        self._reports_changes = False  # Whether a position that is not sampled is one that stands still.
        self._speed: float | None = None

    def set_timeout(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._look_afresh()

    def load(
        self, tracks: Mapping[str, Track], moves: MutableSequence[float], rows: MutableSequence[float] | None = None
    ) -> None:
        """Take a whole log at once.

        `moves` has the times of the rows that give any axis, and `rows` of those that give more than labels.
        """
        self._tracks, self._moves = dict(tracks), moves
        self.derive_speed &= "speed" not in tracks
        for key, track in tracks.items():
            track.heard = moves if key in AXES else rows or track.said
        self._look_afresh()

    def tell(
        self, values: Mapping[str, Any], time_s: float, sender: str | None = None, word_s: float | None = None
    ) -> None:
        """Add samples. A key left out keeps its value, and None forgets it.

        A `sender` is named if it reports only changes. With `word_s` it has promised to report each, and to say
        something that often.
        """
        self.derive_speed &= values.get("speed") is None
        heard = self._senders.setdefault(sender, [])
        if sender or any(value is not None for key, value in values.items() if key not in LABELS):
            if heard and time_s - heard[-1] > self.timeout_s and not word_s:  # A change may have gone unheard.
                theirs = [key for key, track in self._tracks.items() if track.heard is heard]
                values = {key: None for key in theirs if key not in (*LABELS, *AXES)} | dict(values)
            _note(heard, time_s)
        for key, value in values.items():
            if (track := self._tracks.get(key)) is None:
                track = self._tracks[key] = Track([], [])
                self._tracks = {key: self._tracks[key] for key in (*KEYS, *self._tracks) if key in self._tracks}
            # A value that is sent only once must replace the one before, even if its time stamp is earlier.
            held_s = max(time_s, track.times[-1]) if track.times and (sender or key in LABELS) else time_s
            at = bisect_right(track.times, held_s)
            track.times.insert(at, held_s)
            track.values.insert(at, value)
            track.heard = self._moves if key in AXES and not sender else heard
            track.on_change, track.word_s = sender is not None, word_s
            if key in AXES:
                self._reports_changes = sender is not None
                _note(self._moves, held_s)
        self._look_afresh()

    def forget_before(self, time_s: float, most: int) -> None:
        """Drop what no frame from `time_s` on can need, and the oldest of any key's samples beyond `most`."""
        for times in (self._moves, *self._senders.values()):
            del times[: max(bisect_left(times, time_s) - 1, len(times) - most, 0)]
        for track in self._tracks.values():
            # The last run stays, since it says whether the key's silence makes it stale.
            needed = bisect_left(track.times, min(time_s, track.times[-1] - RESTLESS_S))
            old = max(min(needed, len(track.times) - WINDOW) - 1, len(track.times) - most, 0)
            del track.times[:old], track.values[:old]
        self._look_afresh()

    def at(self, time_s: float, reach_s: float = 0.0) -> Context:
        """All that is known at `time_s`. A moving position is extrapolated up to `reach_s` past its last sample."""
        context = Context()
        late, newest = time_s + ROUNDING_S, -math.inf
        for heard in self._heard:
            if (after := bisect_right(heard, late)) and heard[after - 1] > newest:
                newest = heard[after - 1]
        if -math.inf < newest < time_s:
            context.age_s = time_s - newest
        for key, track in self._tracks.items():
            start, end, value, slope = track.piece
            if not start <= late < end:
                start, end, value, slope = track.piece = self._piece(key, track, late)
            if value is not None:
                context[key] = value + slope * (time_s - start) if slope and time_s > start else value
        if not self._heard and context.get("laser_on") is False:
            context.age_s = self._lapse_s(self._tracks["laser_on"].heard, time_s)
        if self._moves:
            beyond = time_s - self._moves[-1]
            if 0 < beyond <= reach_s:
                self._extrapolate(context, time_s)
            if self.derive_speed:
                # Frames that are slightly newer than the last sample take the speed of the last ones.
                if beyond <= 0 or (self._reports_changes and beyond > reach_s):
                    self._add_speed(context, time_s, is_now=True)
                elif beyond <= max(reach_s, RAMP_S):
                    self._add_speed(context, self._moves[-1], is_now=False)
        return context

    def _lapse_s(self, heard: MutableSequence[float], time_s: float) -> float:
        """How long a sender has been silent, if that is a hole; else 0."""
        count = bisect_right(heard, time_s + ROUNDING_S)
        silent_s = time_s - heard[count - 1] if count else 0.0
        return silent_s if silent_s > LEAST_S and silent_s > lasts_s(heard, count, self.timeout_s) + ROUNDING_S else 0.0

    def _look_afresh(self) -> None:
        for track in self._tracks.values():
            track.piece = track.earlier_piece = _NO_PIECE
        self._heard = list(
            {id(track.heard): track.heard for key, track in self._tracks.items() if key in SIGNALS}.values()
        )

    def _piece(self, key: str, track: Track, time_s: float) -> Piece:
        """The linear segment of `track` that holds at `time_s`."""
        times, values = track.times, track.values
        after = bisect_right(times, time_s)
        end = times[after] if after < len(times) else math.inf
        if not after:
            return -math.inf, end, None, 0.0
        start, value = times[after - 1], values[after - 1]
        if key in LABELS or value is None or value != value:
            return start, end, value if key in LABELS else None, 0.0
        if key in SIGNALS and end < math.inf and (following := values[after]) is not None and following == following:
            ramp = self._ramp_start(key, start, end, value, following)
            if time_s >= ramp:
                return ramp, end, value, (following - value) / (end - ramp)
            end = ramp
        since, until, is_known = self._holds(key, track, after, time_s)
        return (start, min(end, until), value, 0.0) if is_known else (since, min(end, until), None, 0.0)

    def _holds(self, key: str, track: Track, after: int, time_s: float) -> tuple[float, float, bool]:
        """Whether the last of a track's first `after` samples is known at `time_s`, and from when to when."""
        said, count = track.said, bisect_right(track.said, time_s)
        fresh = said[count - 1] + min(LEAST_S, self.timeout_s)
        until = fresh if count == len(said) else said[bisect_right(said, fresh) - 1]
        if time_s < until:  # The usual case, in which no hole can have begun.
            return said[count - 1], until, True
        heard = said if key not in AXES and self._is_streamed(track, after, count) else track.heard
        count, lasts = bisect_right(heard, time_s), self.timeout_s
        # A stale "off" can raise no alarm, and a stale position or further signal does not reach the model.
        if key in COMMANDED and track.values[after - 1] is not False:
            promised = track.word_s and min(track.word_s + max(track.word_s / 2, LEAST_S), lasts)
            lasts = promised or lasts_s(heard, count, lasts)
        stale = max(track.times[after - 1], heard[count - 1] if count else -math.inf) + lasts + 2 * ROUNDING_S
        following = heard[count] if count < len(heard) else math.inf
        return (stale, min(stale, following), True) if time_s < stale else (stale, following, False)

    def _is_streamed(self, track: Track, after: int, count: int) -> bool:
        """Whether a key, given `count` times so far, comes whether or not it changes."""
        said, values, value = track.said, track.values, track.values[after - 1]
        if track.word_s or count < 2 or said[count - 1] - said[count - 2] > self.timeout_s:
            return False
        if said[count - 1] > track.times[after - 1] or (after > 1 and value == values[after - 2]):
            # A sender of changes repeats itself too, but only now and then, as on a new connection.
            return not track.on_change or (after > WINDOW and set(values[after - WINDOW : after]) == {value})
        return bool(value) and value is not True and is_restless(said, count)  # Even a measured signal rests at 0.

    def _ramp_start(self, key: str, start: float, end: float, value: float, following: float) -> float:
        """When a signal leaves one sample's value for the next one's; `end` if it does so in a step."""
        if key not in AXES:
            switched = key == "power" and not (value and following)
            return end if switched or end - start > RAMP_S else start
        if end - start > 10 * TOGETHER_S:
            # An axis that was left out while the others were sampled again and again has stood still.
            last = bisect_left(self._moves, end - TOGETHER_S) - 1
            if last >= 2 and self._moves[last - 2] > start + TOGETHER_S:
                start = self._moves[last]
        return start if end - start <= self.timeout_s else end

    def _extrapolate(self, context: dict[str, Any], time_s: float) -> None:
        for axis in context.keys() & AXES:
            track = self._tracks[axis]
            last = track.times[-1]
            if last < self._moves[-1] - TOGETHER_S:
                continue
            # Over several samples where they come fast, since the jitter of one step would swamp its slope.
            earlier = last - min(time_s - last + 0.02, SPEED_WINDOW_S)
            if (then := _value(self._piece(axis, track, earlier), earlier)) is not None:
                context[axis] += (context[axis] - then) * (time_s - last) / (last - earlier)

    def _add_speed(self, context: dict[str, Any], time_s: float, is_now: bool) -> None:
        """From the window that ends at `time_s`. `is_now` says that `context` has the position at that time."""
        first, earlier = self._moves[0], time_s - SPEED_WINDOW_S
        if earlier < first:  # There is no looking back from the first sample.
            earlier, time_s, is_now = first, min(first + SPEED_WINDOW_S, self._moves[-1]), False
        squares, known = 0.0, False
        for axis in AXES if time_s > earlier else ():
            if axis in context:
                track = self._tracks[axis]
                start, end, then, slope = track.earlier_piece
                if not start <= earlier < end:
                    start, end, then, slope = track.earlier_piece = self._piece(axis, track, earlier)
                now = context[axis] if is_now else _value(self._piece(axis, track, time_s), time_s)
                if then is not None and now is not None:
                    squares, known = squares + (now - then - (slope and slope * (earlier - start))) ** 2, True
        if not known or self._has_hole(earlier, time_s):
            self._speed = None
            return
        # A log may leave out the pause between layers. The position then jumps, so the last speed is kept.
        layer = self._tracks.get("layer")
        if self._speed is None or layer is None or not self._changed_since(layer, earlier):
            self._speed = math.sqrt(squares) / (time_s - earlier)
        if self._speed >= STILL:
            context["speed"] = self._speed

    def _has_hole(self, earlier: float, time_s: float) -> bool:
        """Whether the position broke off at either end of this window, so that its path is not known."""
        moves = self._moves
        for moment in (earlier + ROUNDING_S, time_s - ROUNDING_S):
            count = bisect_right(moves, moment)
            if (
                0 < count < len(moves)
                and (gap := moves[count] - moves[count - 1]) > LEAST_S
                and gap > lasts_s(moves, count, self.timeout_s)
            ):
                return True
        return False

    @staticmethod
    def _changed_since(track: Track, earlier: float) -> bool:
        if track.piece[0] <= earlier:
            return False
        before = bisect_right(track.times, earlier + ROUNDING_S)
        return bool(before) and track.values[before - 1] != track.piece[2]


def _value(piece: Piece, time_s: float) -> Any:
    start, _, value, slope = piece
    return value + slope * (time_s - start) if slope else value


def _note(times: MutableSequence[float], time_s: float) -> None:
    at = bisect_right(times, time_s)
    if not at or time_s - times[at - 1] > TOGETHER_S:
        times.insert(at, time_s)
