"""A state folder with ten days behind it: 5,000 incidents, a dozen recorded builds, and a crash last night."""

import math
import shutil
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from blast_agent import events
from blast_agent.store import spans
from blast_agent.store.clips import ClipWriter
from blast_agent.store.rows import iso
from blast_agent.store.writer import Store
from tests.records.scripted import Script
from tests.service.test_records import watch_with
from tests.support.bundles import scene
from tests.support.clocks import Clocks
from tests.support.events import alarm, clear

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
    month.fault = _record_builds(state, midnight - 6 * DAY + 9 * HOUR)
    (clipped,) = watch_with(ClipWriter(state / "evidence", 100), state.parent, scene(300, faults=[(150, 300)]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spans, "STALL_S", math.inf)  # So that the hours need not be lived through note by note.
        clocks = Clocks(patch)
        clocks.wall = midnight - 10 * DAY
        with closing(Store(state)) as store:
            with pytest.MonkeyPatch.context() as unsaved:  # Ten thousand waits for the disk would take a minute.
                unsaved.setattr(store, "_save", lambda: True)
                month.wanted = _fill_days(store, clocks, clipped)
            while store._file.waiting:
                store._save()
            _begin_the_night(store, clocks, midnight)
            shutil.copytree(state, state.parent / "crashed")
        shutil.rmtree(state)
        (state.parent / "crashed").rename(state)
        clocks.reboot(DOWN_S)
        with closing(Store(state)) as store:
            _stay(store, clocks, "idle", now - 5)
    return month


def _record_builds(state, start):
    """They dim from one to the next. Returns the one alarm, in layer 6 of B-107, and where it began."""
    for number in range(BUILDS):
        script = Script(state, start + number * 8 * HOUR, fps=10, build=f"B-{100 + number}", recipe="316L ring")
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
    return SimpleNamespace(id=event["id"], x=place["x"], y=place["y"])


def _stay(store, clocks, state, until, cause=""):
    store.note(state, "night", cause)
    clocks.wait(until - clocks.wall)
    store.note(state, "night", cause)


def _fill_days(store, clocks, clipped):
    """Returns the one incident that has a clip. It is the 2,001st, on the fourth day."""
    for number in range(INCIDENTS - 1):
        build = f"W-{number // 40}"
        event = alarm("blind", "no frames") if number % 3 == 1 else alarm(cause=f"pool area down {number % 30}%")
        event = clipped | {"cause": "a patch is up to 110 brighter for 0.18 s"} if number == 2000 else event
        event = event | {"time": iso(clocks.wall), "context": {"build": build, "recipe": MARKUP, "layer": number % 40}}
        store.commit(event, send=False)
        clocks.wait(4)
        store.commit(clear(event) | {"time": iso(clocks.wall)})
        clocks.wait(146)
        if number == 2000:
            wanted = event
    return wanted


def _begin_the_night(store, clocks, midnight):
    """Blind at 23:00 with an alarm open, and the crash at 02:00."""
    _stay(store, clocks, "watching", midnight - HOUR - 60)
    opened = alarm() | {"time": iso(clocks.wall)}
    store.commit(opened, send=False)
    _stay(store, clocks, "alarm", midnight - HOUR)
    _stay(store, clocks, "blind", midnight - HOUR + BLIND_S, FROZEN)
    store.commit_notice(events.notice("brightness", f"the picture has dimmed 3% {MARKUP}", 1), send=False)
    _stay(store, clocks, "alarm", clocks.wall + 5)
    store.commit(clear(opened) | {"time": iso(clocks.wall)})
    _stay(store, clocks, "watching", midnight + 2 * HOUR)
