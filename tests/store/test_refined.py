"""What the store says between two saves of an event or a span."""

from contextlib import closing

from blast_agent.store.history import History
from blast_agent.store.rows import gap_rows
from blast_agent.store.writer import Store
from tests.support.events import alarm, drain


def test_a_refined_deviation_outlasts_a_crash_and_leaves_the_raised_event_as_it_was(tmp_path):
    first, later = ({"quantity": "power", "share": share} for share in (-0.09, None))
    with closing(Store(tmp_path)) as store:
        store.commit(event := alarm() | {"deviation": first})
        store.revise(event | {"deviation": later})
    with closing(Store(tmp_path)) as store:
        assert [each["deviation"] for each in store.leftovers()] == [later]
        assert drain(store) == [event]


def test_a_gap_is_listed_from_its_first_moment_while_the_agent_runs(tmp_path):
    def causes():
        with History(tmp_path) as history:
            return [gap["cause"] for gap in gap_rows(history.spans())]

    with closing(Store(tmp_path)) as store:
        store.note("blind", None, "no frames")
        assert causes() == ["no frames"]
    assert causes() == []
