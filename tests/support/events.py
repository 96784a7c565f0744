"""Sample events and statuses for tests of the store and the links."""

from blast_agent import events
from blast_agent.status import Status
from blast_agent.views.records import Records
from tests.support.broker import wait_for

ALARM, STATE, STATUS = (f"blast/cell-1/{name}" for name in ("alarm", "state", "status"))


def alarm(kind="process", cause="pool area down 19% for 0.3 s", **context):
    event = events.raised(kind, 12, cause, change_frame=7, probability=0.99, region=[1, 2, 3, 4], bundle_id="b1")
    return {**event, "device_id": "cell-1", "context": context}


def status(state="watching", **fields):
    return Status("cell-1", state, {}, **{"bundle_id": "b1", "context": {"recipe": "wall"}} | fields)


def clear(event):
    return events.cleared(event, 99, "back to normal")


def commit_incidents(store, count, *, send=True, shadow=False, **details):
    """Raise and clear `count` incidents, and return their events."""
    committed = []
    for _ in range(count):
        committed += [opened := alarm(**details), clear(opened)]
        for event in committed[-2:]:
            store.commit(event, send=send, shadow=shadow)
    return committed


def drain(store):
    """Empty the outbox as a broker would, and return what was in it."""
    taken, seq = [], store.counter("reader:outbox")
    while entry := store.after(seq):
        taken.append(entry.event)
        store.delivered(entry)
        seq = entry.seq
    return taken


def incidents(store):
    """The store's incidents, newest first."""
    with Records(store.path.parent) as records:
        return records.search()


def wait_for_problem(publisher, words):
    """Wait until the publisher reports a problem that contains `words`, and return its text."""
    return wait_for(lambda: words in (problem := publisher.health().problem or "") and problem)
