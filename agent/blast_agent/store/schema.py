"""The tables of `events.db` in its present format, and the names of its counters. `released/` reads the older ones.

Two clocks appear. `time`, `start` and `end` are Unix seconds, as the wall clock showed them. `at`, `until` and `since`
are seconds on the store's steady clock, which gives order and duration.
"""

VERSION = 3
TABLES = """
-- `since` is as in `Placed`. `alarm_count` and `delivered` repeat what the counters say, so that those can be lost.
CREATE TABLE events (
    seq INTEGER PRIMARY KEY, send INTEGER NOT NULL, shadow INTEGER NOT NULL, body TEXT NOT NULL, id TEXT NOT NULL,
    edge TEXT NOT NULL, kind TEXT NOT NULL, time REAL NOT NULL, at REAL NOT NULL, since REAL NOT NULL,
    alarm_count INTEGER NOT NULL, delivered INTEGER NOT NULL, UNIQUE (id, edge));
CREATE INDEX events_by_time ON events (at);
-- `pruned_alarms` counts those that an earlier release dropped. It is null if that dropped nothing of this build.
CREATE TABLE builds (
    key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, name TEXT, at REAL NOT NULL, until REAL NOT NULL,
    start REAL NOT NULL, start_known INTEGER NOT NULL, ended INTEGER NOT NULL, recipe TEXT, bundle_id TEXT,
    setups TEXT NOT NULL, pruned_alarms INTEGER);
-- All time since the first start. `idle_s` is null where the first release did not tell it from `watching_s`.
CREATE TABLE spans (
    seq INTEGER PRIMARY KEY, build INTEGER, layer INTEGER, at REAL NOT NULL, until REAL NOT NULL, start REAL NOT NULL,
    end REAL NOT NULL, cause TEXT NOT NULL DEFAULT '', watching_s REAL NOT NULL DEFAULT 0,
    alarm_s REAL NOT NULL DEFAULT 0, idle_s REAL DEFAULT 0, blind_s REAL NOT NULL DEFAULT 0,
    without_context_s REAL NOT NULL DEFAULT 0, limits_only_s REAL NOT NULL DEFAULT 0, totals BLOB, signals TEXT,
    indications BLOB);
CREATE INDEX spans_by_build ON spans (build, at);
CREATE INDEX spans_by_end ON spans (end);
-- The bulk, by the `seq` of its span. Nothing else is ever deleted. The index tells what is kept without reading it.
CREATE TABLE samples (seq INTEGER NOT NULL UNIQUE, samples BLOB NOT NULL, signals BLOB);
CREATE TABLE overlaps (build INTEGER NOT NULL, incident TEXT NOT NULL, UNIQUE (build, incident));
CREATE INDEX overlaps_by_incident ON overlaps (incident);
CREATE TABLE notices (
    seq INTEGER PRIMARY KEY, send INTEGER NOT NULL, body TEXT NOT NULL, at REAL NOT NULL, build INTEGER,
    delivered INTEGER NOT NULL DEFAULT 0);
CREATE INDEX notices_by_build ON notices (build, at);
-- Each covers the process alarms whose `seq` is from `first` to `last`.
CREATE TABLE acknowledgements (
    time TEXT NOT NULL, at REAL NOT NULL UNIQUE, build INTEGER, name TEXT NOT NULL, through TEXT NOT NULL,
    first INTEGER NOT NULL, last INTEGER NOT NULL);
CREATE INDEX acknowledgements_by_last ON acknowledgements (last);
CREATE TABLE verdicts (
    seq INTEGER PRIMARY KEY, request TEXT UNIQUE, subject TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL,
    note TEXT NOT NULL, name TEXT NOT NULL, time TEXT NOT NULL);
CREATE INDEX verdicts_by_subject ON verdicts (subject, id);
CREATE TRIGGER verdicts_stay BEFORE DELETE ON verdicts BEGIN SELECT RAISE(ABORT, 'verdicts are only appended'); END;
CREATE TRIGGER verdicts_hold BEFORE UPDATE ON verdicts BEGIN SELECT RAISE(ABORT, 'verdicts are only appended'); END;
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
"""

# A reader's counter is the `seq` of the last event or notice that it has finished with.
LAST_SEQ, ALARMS, OUTBOX, SPARKPLUG = "last_seq", "alarms", "reader:outbox", "reader:sparkplug"
LAST_NOTICE, NOTICES = "last_notice", "reader:notices"
TESTS, SPARKPLUG_ASKED = "tests", "reader:sparkplug_asked"
HOLD, ACKNOWLEDGED = "hold", "reader:acknowledgements"
COUNTERS_LOST = "counters_lost"
"""Set at a start that finds the file damaged or deleted, until the hold has taken note of that."""
FRAME_SIZE = ("frame:height", "frame:width")
INCOMPLETE_UNTIL = "incomplete_until"
"""In microseconds on the steady clock: a build that began by then may have lost some of its history."""
THINNING_TOLD = "thinning_told"
"""The cap, in bytes, of which a notice has said that it will soon be reached."""
THINNED = "thinned"
"""The `seq` of the span up to which no more samples may go."""
