"""What the fleet makes of the cells' messages."""

import json

import pytest

from blast_agent import InputError
from blast_agent.fleet.cells import Fleet
from blast_agent.fleet.settings import MAX_CELLS, read_fleet_settings

RELEASED = {"state": "watching", "alarm": None, "alarm_count": 0, "bundle_id": "b", "recipe": None, "shadow": False}


def alarm(kind):
    return {"id": "i", "kind": kind, "time": "2026-03-02T21:14:07.312Z", "cause": "why"}


@pytest.fixture
def fleet():
    fleet = Fleet({}, silent_after_s=5)
    fleet.connected(0)
    return fleet


def tell(fleet, name, now=0, status=b"online", retained=False, **state):
    fleet.take(f"blast/{name}/state", json.dumps(RELEASED | state).encode(), retained, now)
    fleet.take(f"blast/{name}/status", status, retained, now)


def conditions(fleet, now=1):
    return [(cell["name"], cell["condition"]) for cell in fleet.view(now)["cells"]]


def test_blindness_hides_neither_an_open_alarm_nor_a_hold(fleet):
    tell(fleet, "open", state="blind", alarm=alarm("blind"), process_alarm=alarm("process"))
    tell(fleet, "held", state="blind", alarm=alarm("blind"), hold=True)
    assert conditions(fleet) == [("open", "alarm"), ("held", "hold")]
    assert all("Also blind: why." in cell["reason"] for cell in fleet.view(1)["cells"])


def test_the_worst_come_first(fleet):
    tell(fleet, "cell-10")
    tell(fleet, "cell-9")
    tell(fleet, "noticed", notices=[{"time": "t", "text": "dim"}])
    tell(fleet, "troubled")
    fleet.take("blast/troubled/telemetry", b'{"problems": ["the disk is full"]}', False, 0)
    tell(fleet, "a", state="idle")
    tell(fleet, "b", state="alarm", alarm=alarm("test"))
    tell(fleet, "c", status=b"stopped")
    tell(fleet, "d", state="blind", alarm=alarm("blind"))
    tell(fleet, "e", status=b"offline", state="alarm", alarm=alarm("process"))
    tell(fleet, "f", state="idle", hold=True)
    tell(fleet, "g", state="alarm", alarm=alarm("process"))
    assert conditions(fleet) == [
        *zip("gfedcb", ("alarm", "hold", "silent", "blind", "stopped", "test"), strict=True),
        *((name, "watching") for name in ("troubled", "noticed", "cell-9", "cell-10")),
        ("a", "idle"),
    ]


def test_a_cell_that_stays_online_but_sends_nothing_is_silent(fleet):
    tell(fleet, "hung", retained=True)
    tell(fleet, "well", retained=True)
    fleet.take("blast/well/telemetry", b"{}", False, 4)
    assert conditions(fleet, 6) == [("hung", "silent"), ("well", "watching")]
    assert [cell["silent_s"] for cell in fleet.view(64)["cells"]] == [None, 60]


def test_nothing_is_known_without_the_broker_and_cells_outlast_its_memory(fleet):
    tell(fleet, "a")
    fleet.disconnected("No broker.")
    assert (fleet.view(1)["problem"], conditions(fleet)) == ("No broker.", [("a", "unknown")])
    fleet.connected(100)
    assert conditions(fleet, 106) == [("a", "silent")]


def test_an_expected_cell_is_always_shown_and_another_can_be_removed():
    fleet = Fleet({"expected": "https://proxy/expected/"}, 5)
    fleet.connected(0)
    tell(fleet, "old")
    for name in ("expected", "old"):
        fleet.take(f"blast/{name}/status", b"", False, 0)
    assert conditions(fleet) == [("expected", "silent")]
    assert fleet.view(1)["cells"][0]["page"] == "https://proxy/expected/"


@pytest.mark.parametrize("payload", [b"{", b"[]", b"\xff", b'{"state": "fine"}', b"[" * 9999, b" " * 99_999 + b"{}"])
def test_a_state_that_cannot_be_read_is_not_taken_for_good(fleet, payload):
    tell(fleet, "a")
    fleet.take("blast/a/state", payload, False, 0)
    (cell,) = fleet.view(1)["cells"]
    assert cell["condition"] == "silent" and "could not be read" in cell["problems"][0]
    tell(fleet, "a")
    assert conditions(fleet) == [("a", "watching")]


@pytest.mark.parametrize("page", ["javascript:alert(1)", "data:text/html,x", "//host/", "http://user:secret@host/"])
def test_only_a_plain_web_address_becomes_a_link(fleet, page):
    tell(fleet, "a", page=page)
    assert fleet.view(1)["cells"][0]["page"] is None


def test_too_many_cells_are_reported(fleet):
    for number in range(MAX_CELLS + 1):
        fleet.take(f"blast/{number}/status", b"online", False, 0)
    view = fleet.view(1)
    assert len(view["cells"]) == MAX_CELLS and "not shown" in view["problem"]


def test_settings(tmp_path):
    (path := tmp_path / "fleet.yaml").write_text("mqtt: {host: b}\ncells: [a]\nweb: {host: 0.0.0.0, token_file: t}")
    settings = read_fleet_settings(path)
    assert (settings.cells, settings.web.port, settings.web.token_file) == ({"a": None}, 8760, tmp_path / "t")
    for more, words in (("web: {host: 0.0.0.0}", "token_file"), ("cells: {a: printer-1}", "address of the cell")):
        path.write_text(f"mqtt: {{host: b}}\n{more}")
        with pytest.raises(InputError, match=words):
            read_fleet_settings(path)
