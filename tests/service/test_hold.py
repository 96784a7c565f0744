"""The hold's one rule, on a real store."""

import json
import random
from contextlib import closing

import pytest

from benchmarks.hold import DAMAGE, run
from blast_agent.events import cleared, raised
from blast_agent.links.mqtt.inbound import read_command
from blast_agent.store.hold import open_hold
from blast_agent.store.writer import Store
from blast_agent.watch.hold import METRIC, NODE, TOPIC, Acknowledgement, Level, Standing


class Cell:
    def __init__(self, folder):
        self.folder, self.store = folder, Store(folder)
        self.hold = open_hold(self.store)

    def restart(self, damage=None):
        self.close()
        if damage:
            DAMAGE[damage](self.folder)
        self.__init__(self.folder)

    def alarm(self, **options):
        self.hold.note(event := raised("process", 1, "a"), shadow=False, **options)
        self.store.commit(event)
        return event

    def holds_after(self, by, *values):
        states = []
        for value in values:
            self.hold.hear(Level(by, value))
            states.append(self.hold.active)
        return states

    def close(self):
        self.store.close()


@pytest.fixture
def cell(tmp_path):
    with closing(Cell(tmp_path)) as cell:
        yield cell


@pytest.fixture
def hold(cell):
    return cell.hold


def test_an_acknowledgement_of_an_older_alarm_leaves_the_hold(hold):
    older, newer = raised("process", 1, "a"), raised("process", 9, "b")
    for event in (older, cleared(older, 5, "over"), newer):
        hold.note(event, shadow=False)
    hold.hear(read_command(json.dumps({"command": "acknowledge", "id": older["id"]}).encode(), retained=False))
    assert hold.active
    hold.hear(Acknowledgement("page", newer["id"]))
    assert not hold.active


def test_an_acknowledged_alarm_is_cleared_only_once_the_process_has_paused(hold):
    hold.note(alarm := raised("process", 1, "a"), shadow=False)
    hold.hear(Acknowledgement("plc"))
    assert [hold.is_due_to_clear(paused) for paused in (False, True)] == [False, True]
    hold.note(cleared(alarm, 2, "acknowledged"), shadow=False)
    assert not hold.is_due_to_clear(True)


def test_an_older_alarm_that_outlasts_a_newer_one_is_still_due_to_clear(hold):
    older, newer = raised("process", 1, "a"), raised("process", 9, "b")
    for event in (older, newer, cleared(newer, 12, "over")):
        hold.note(event, shadow=False)
    hold.hear(Acknowledgement("plc"))
    assert hold.is_due_to_clear(True)


@pytest.mark.parametrize("by", [TOPIC, METRIC, NODE])
def test_a_bit_that_is_stuck_acknowledges_nothing_even_after_a_restart(cell, by):
    cell.alarm()
    assert cell.holds_after(by, 1) == [False]
    cell.alarm()
    cell.restart()
    assert cell.holds_after(by, 1, 1) == [True, True] and "Send 0 first" in cell.hold.problem
    assert cell.holds_after(by, 0, 1) == [True, False] and cell.hold.problem is None


def test_a_hold_without_its_note_still_names_its_alarm_after_a_blind_one(cell):
    alarm = cell.alarm()
    cell.store.commit(raised("blind", 2, "no frames"))
    (cell.folder / "hold.json").unlink()
    cell.restart()
    assert (cell.hold.alarm["id"], cell.hold.alarm["time"]) == (alarm["id"], alarm["time"])


def test_a_count_acknowledges_when_it_changes_and_not_when_it_is_found_or_restored(cell):
    cell.alarm()
    cell.hold.hear(Level(NODE, 7, found=True))
    cell.restart()
    assert cell.holds_after(NODE, 7, 0, 7, 8) == [True, True, True, False]


def test_a_1_that_a_restarted_controller_restores_is_not_new(cell):
    cell.hold.hear(Level(NODE, 1))
    cell.alarm()
    cell.hold.hear(Level(NODE, 0, found=True))
    cell.restart()
    assert cell.holds_after(NODE, 1, 0, 1) == [True, True, False]


def test_a_bit_that_may_have_risen_while_the_broker_was_away_must_be_heard_at_rest(cell):
    cell.alarm(broker_heard=False)
    assert cell.holds_after(TOPIC, 1, 0, 1) == [True, True, False]
    cell.alarm()
    assert cell.holds_after(METRIC, 1, 0, 1) == [True, True, False]


def test_an_acknowledgement_that_came_before_the_alarm_leaves_the_hold(cell):
    early = Acknowledgement("plc")
    cell.alarm()
    cell.hold.hear(early)
    assert cell.hold.active


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("held", [True, False])
def test_one_damaged_copy_changes_nothing_and_two_set_the_hold_with_a_cause(cell, damage, held):
    cell.alarm()
    if not held:
        cell.hold.hear(Acknowledgement("plc"))
    cell.restart(damage)
    cell.restart()
    lost = damage.startswith("both")
    assert (cell.hold.active, "state was lost" in (cell.hold.cause or "")) == (held or lost, lost)
    cell.hold.hear(Acknowledgement("plc"))
    cell.restart()
    assert not cell.hold.active


@pytest.mark.parametrize("held", [True, False])
def test_a_store_of_an_earlier_release_keeps_its_hold(tmp_path, held):
    with closing(Store(tmp_path)) as store:
        store.set_counter("hold", held or None)
        store.commit(event := raised("process", 1, "a"))
    with closing(Cell(tmp_path)) as cell:
        assert (cell.hold.active, cell.hold.alarm) == (held, event if held else None)


def test_only_a_folder_that_has_known_no_hold_takes_over_the_plant_s(cell):
    cell.restart()
    cell.hold.hear(Standing("the broker"))
    assert cell.hold.active and "the broker still shows a hold" in cell.hold.cause
    cell.hold.hear(Acknowledgement("page", ""))
    cell.hold.hear(Standing("the broker"))
    assert not cell.hold.active


@pytest.mark.parametrize("seed", [1])
def test_no_mix_of_restarts_damage_and_repeats_releases_the_hold(cell, seed):
    rng, levels, old = random.Random(seed), dict.fromkeys((TOPIC, METRIC, NODE), 0), []
    for _ in range(6):
        old.append(cell.alarm()["id"])
        for _ in range(8):
            if rng.random() < 0.3:
                cell.restart(rng.choice([None, *DAMAGE]))
                cell.hold.hear(Level(NODE, levels[NODE], found=True))
            by = rng.choice(list(levels))
            levels[by] *= by == NODE or rng.random() < 0.9
            cell.hold.hear(Level(by, levels[by]))
            cell.hold.hear(Acknowledgement("scada", rng.choice(["none of ours", *old[:-1]])))
            assert cell.hold.active
        by = rng.choice(list(levels))
        rest, levels[by] = (levels[by], levels[by] + 1) if by == NODE else (0, 1)
        assert cell.holds_after(by, rest, levels[by]) == [True, False]


def test_the_running_agent_never_releases_the_hold_by_itself(tmp_path):
    tally = run(tmp_path, seed=1, rounds=2, faults=2, with_controller=False)
    assert (tally["released unasked"], tally["acknowledged"]) == (0, 2)
