"""A build's times and alarms, added up from its spans and from what is left of those that were pruned."""

from dataclasses import dataclass, fields

from blast_agent.store.spans import Span


@dataclass
class Totals:
    """A build's times in seconds, and its count of alarms.

    Idle time and alarm time are parts of `watched_s`. `at` and `until` are on the steady clock.
    """

    build: str | None
    at: float
    until: float
    start: float
    end: float
    watched_s: float = 0.0
    not_watched_s: float = 0.0
    idle_s: float | None = 0.0
    alarm_s: float = 0.0
    alarms: int = 0
    """The process incidents that were open at any time in the build."""

    @classmethod
    def of(cls, span: Span) -> "Totals":
        watched_s = span.length_s - span.not_watched_s
        idle_s = None if span.idle_s is None else min(span.idle_s, watched_s)
        alarm_s = watched_s if span.state == "alarm" else 0.0
        return cls(
            span.build, span.at, span.until, span.start, span.end, watched_s, span.not_watched_s, idle_s, alarm_s
        )

    def add_to(self, builds: dict[str | None, "Totals"]) -> None:
        """Add these totals to those of the same build in `builds`."""
        if (total := builds.setdefault(self.build, self)) is self:
            return
        if self.at < total.at:
            total.at, total.start = self.at, self.start
        if self.until >= total.until:
            total.until, total.end = self.until, self.end
        total.watched_s += self.watched_s
        total.not_watched_s += self.not_watched_s
        total.idle_s = None if total.idle_s is None or self.idle_s is None else total.idle_s + self.idle_s
        total.alarm_s += self.alarm_s
        total.alarms += self.alarms


COLUMNS = ", ".join(field.name for field in fields(Totals))
ALARMS_BY_BUILD = (
    "SELECT nullif(overlaps.build, '') AS name, min(at), time, count(*) FROM overlaps JOIN events USING (seq) "
    "WHERE kind = 'process' AND {} GROUP BY name"
)


def add_alarms(builds: dict[str | None, Totals], rows: list[tuple[str | None, float, float, int]]) -> None:
    """Count the rows of `ALARMS_BY_BUILD`. An alarm dates only a build of which nothing else is known."""
    for build, at, time, count in rows:
        builds.setdefault(build, Totals(build, at, at, time, time)).alarms += count
