"""A state folder with ten days behind it: 5,000 incidents in 125 builds, a dozen more, and a crash last night."""

import time
from types import SimpleNamespace

import pytest

from blast_agent import events
from blast_agent.store.clips import ClipWriter
from tests.records.scripted import Script
from tests.service.test_records import watch_with
from tests.support.bundles import scene
from tests.support.events import alarm

HOUR, DAY = 3600, 86_400
INCIDENTS, BUILDS = 5000, 12
MARKUP = "<img src=x onerror=alert(1)><b>wall</b>"
BLIND_S, DOWN_S = 750, 1263
FROZEN = "the picture is frozen"


def make_month(state):
    """`zone` is one in which it is now about ten in the morning, and `midnight` began this day there."""
    now = time.time()
    east = (10 - int(now // HOUR) + 11) % 24 - 11
    midnight = (now + east * HOUR) // DAY * DAY - east * HOUR
    month = SimpleNamespace(state=state, zone=f"Etc/GMT{-east:+d}", east=east, midnight=midnight)
    state.mkdir()
    (clipped,) = watch_with(ClipWriter(state / "evidence", 100), state.parent, scene(300, faults=[(150, 300)]))
    month.wanted = _fill_days(state, midnight - 10 * DAY, clipped)
    month.fault = _record_builds(state, midnight - 10 * DAY + 150 * INCIDENTS)
    _live_through_the_night(state, midnight, now)
    return month


def _record_builds(state, start):
    """They dim from one to the next. Returns the one alarm, in layer 6 of B-107, and where it began."""
    for number in range(BUILDS):
        script = Script(state, start, fps=10, build=f"B-{100 + number}", recipe="316L ring")
        script.brightness = 1 - 0.008 * number
        for layer in range(1, 11):
            if (number, layer) == (7, 6):
                script.run(2, layer=layer)
                event, place = script.raise_("pool area down 22% for 0.18 s"), script._context()
                script.run(1.3, "alarm").clear(event)
                script.run(3)
            else:
                script.run(4.3, layer=layer, powder=8 - 0.2 * layer).run(0.1, indication=layer == 3)
                script.run(1.9, "blind" if (number, layer) == (7, 8) else "watching")
            script.run(0.5, "idle")
        script.stop()
        start = script.time
    return SimpleNamespace(id=event["id"], x=place["x"], y=place["y"])


def _stay(script, state, until, **more):
    """All that time is one frame, so that the hours need not be lived through."""
    script.fps = 1 / (until - script.time)
    script.run(until - script.time, state, **more)


def _slow_script(state, start, **context):
    script = Script(state, start, fps=1 / DAY, **context)
    script.placed = False
    return script


def _fill_days(state, start, clipped):
    """Returns the one incident that has a clip. It is the 2,001st, on the fourth day."""
    script = _slow_script(state, start - 1, recipe=MARKUP)
    with pytest.MonkeyPatch.context() as unsaved:  # Ten thousand waits for the disk would take a minute.
        unsaved.setattr(script.store, "save", lambda **_: None)
        unsaved.setattr(script.watch, "take", lambda: SimpleNamespace(spans=[], builds=[]))
        for number in range(INCIDENTS - 2):
            if not number % 40:
                _stay(script, "watching", script.time + 1, build=f"W-{number // 40}")
            blind = alarm("blind", "no frames") | {"change_frame": 12}
            event = blind if number % 3 == 1 else alarm(cause=f"pool area down {number % 30}%")
            event = clipped | {"cause": "a patch is up to 110 brighter for 0.18 s"} if number == 2000 else event
            event = script.raise_(**event | {"context": script.context | {"layer": number % 40}})
            _stay(script, "watching", script.time + 4)
            script.clear(event)
            _stay(script, "watching", script.time + 146 - (number % 40 == 39))
            if number == 2000:
                wanted = event
    _stay(script, "watching", start + 150 * INCIDENTS)
    script.stop()
    return wanted


def _live_through_the_night(state, midnight, now):
    """Blind at 23:00 with an alarm open, and the crash at 02:00."""
    script = _slow_script(state, midnight - DAY, build=None)
    _stay(script, "idle", midnight - 7 * HOUR)
    _stay(script, "watching", midnight - HOUR - 60, build="night")
    opened = script.raise_()
    _stay(script, "alarm", midnight - HOUR)
    _stay(script, "blind", midnight - HOUR + BLIND_S, cause=FROZEN)
    notice = events.notice("brightness", f"the picture has dimmed 3% {MARKUP}", 1)
    script.store.commit_notice(notice, script.time, send=False)
    _stay(script, "alarm", script.time + 5)
    script.clear(opened)
    _stay(script, "watching", midnight + 2 * HOUR)
    script.kill()
    script = _slow_script(state, script.time + DOWN_S, build=None)
    _stay(script, "idle", now - 5)
    script.stop()
