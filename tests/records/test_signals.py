"""Further signals and missing context, from a log to the alarm, the record and its reports."""

import csv
import json
import re

import numpy as np
import pytest
import yaml

from blast_agent import InputError, Monitor, open_source
from blast_agent.cli.replay import replay
from blast_agent.pool.settings import LimitSettings
from blast_agent.settings import read_settings
from blast_agent.sources import Frame
from blast_agent.sources.recording import RecordingWriter
from blast_agent.views.records import Records
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.supervisor import Supervisor
from blast_agent.web.server.part_map import points
from tests.records.scripted import Script
from tests.support.bundles import scene, small_bundle

SETTINGS = {
    "device_id": "cell",
    "source": {"uri": "a.npy"},
    "context": {"signals": {"powder": "Feeder 1 [g/min]", "oxygen": "O2_ppm", "gas": "Gas OK"}},
    "limits": {"signals": {"powder": {"min": 2}, "oxygen": {"max": 500}}, "hold_s": 0.5},
}
SECONDS = 16


def row(k):
    """The line clogs at 4 s. The gas fails at 8 s, as the picture does. Later power, then oxygen, fall silent."""
    t, noise = k / 50, np.sin(1.7 * k)
    powder = 0.4 if 4 <= t < 6 else 8 + 0.2 * noise
    cells = [t, int(t // 2), 8 * (t % 2), 0.5 * (t // 2), "" if 11 < t < 13 else 480, powder]
    return [*cells, "Bad" if t >= 14 else 40 + 3 * noise, "false" if 8 <= t < 9 else "true"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signals")
    np.save(folder / "a.npy", scene(50 * SECONDS, faults=[(400, 425), (600, 625)]))
    small_bundle(folder / "good.npz", clear_s=0.1)
    with (folder / "a.csv").open("w") as file:
        header = ["time_s", "layer", "x", "z", "power", *SETTINGS["context"]["signals"].values()]
        csv.writer(file).writerows([header, *map(row, range(50 * SECONDS + 1))])
    (folder / "cell.yaml").write_text(yaml.safe_dump(SETTINGS))
    return folder


def report(folder, suffix):
    path = folder / f"report{suffix}"
    replay(folder / "good.npz", f"{folder}/a.npy#fps=50&context=a.csv", report=path, config=folder / "cell.yaml")
    return path.read_text()


@pytest.fixture(scope="module")
def document(folder):
    return json.loads(report(folder, ".json"))


def test_a_limit_raises_an_incident_and_an_alarm_names_what_changed_or_was_missing(document):
    clog, gas, hole = document["incidents"]
    assert clog["cause"] == "powder 0.4, below its fixed limit of 2 for 0.5 s"
    assert (clog["kind"], clog["change_frame"], clog["layer"]) == ("process", 200, 2)
    assert clog["cleared_because"] == "powder is back within its fixed limits"
    assert gas["cause"].split("; ")[1:] == ["gas fell from 1 to 0"]
    assert hole["cause"].split("; ")[1:] == ["judged without the machine's power"]


def test_a_signal_that_goes_silent_under_a_limit_is_reported_once(document):
    (notice,) = document["notices"]
    assert (notice["subject"], notice["time_s"]) == ("signal", pytest.approx(14.5, abs=0.1))
    assert "no value for oxygen" in notice["text"]


def test_the_record_has_each_signal_and_the_time_without_context_by_layer(document):
    layers = document["layers"]
    assert [layer["signals"]["powder"] for layer in layers] == pytest.approx([8, 8, 0.4, 8, 8, 8, 8, 8], abs=0.15)
    assert [layer["without_context_s"] for layer in layers] == pytest.approx([0, 0, 0, 0, 0, 1, 1, 0], abs=0.05)
    assert "oxygen" not in layers[-1]["signals"]
    assert document["build"]["signals"]["oxygen"] == pytest.approx(40, abs=0.5)


def test_every_report_shows_them(folder):
    page = report(folder, ".html")
    for title in ("powder", "powder from the side, x across", "oxygen", "gas from the side, x across"):
        assert f"<b>{title}</b>" in page
    assert "powder min 2;" in page and re.search(r"For 2\.0 s the machine's .* was missing", page)
    rows = csv.DictReader(report(folder, ".csv").splitlines())
    assert min(float(each["signals.powder"]) for each in rows if each["record"] == "layer") == pytest.approx(0.4)
    assert 'Name="powder"' in report(folder, ".vtp")


def test_a_recording_keeps_them(folder):
    address = f"{folder}/a.npy#fps=50&context=a.csv&context_map={folder}/cell.yaml&frames=190:210"
    with open_source(address) as source, RecordingWriter(folder / "a.blast", fps=50) as writer:
        contexts = [frame.context for frame in source if writer.write(frame)]
    assert [frame.context for frame in open_source(folder / "a.blast")] == contexts
    assert contexts[-1]["powder"] == 0.4


def test_a_limit_rests_with_the_laser_off_outlasts_a_recipe_s_own_and_opens_its_own_incident(folder):
    limits = LimitSettings(**SETTINGS["limits"], recipes={"wall": {"peak": {"max": 1e9}, "hold_s": 0.5}})
    supervisor = Supervisor({None: Monitor.load(folder / "good.npz")}, limits=LimitCheck(limits=limits))
    causes = []
    for number, pixels in enumerate(scene(200, faults=[(110, 200)])):
        context = {"recipe": "wall", "laser_on": number >= 80, "powder": 8.0 * (80 <= number < 140), "oxygen": 40.0}
        causes += [event["cause"] for event in supervisor.see(Frame(number, number / 50, pixels, context), number / 50)]
    assert len(causes) == 2 and causes[1].startswith("powder 0, below")


def test_the_state_names_what_is_missing_once_that_has_lasted(folder):
    supervisor, states = Supervisor({None: Monitor.load(folder / "good.npz")}), []
    for number, pixels in enumerate(scene(300)):
        context = {} if 20 <= number < 30 or 100 <= number < 200 else {"power": 480.0, "speed": 8.0}
        supervisor.see(Frame(number, number / 50, pixels, context), number / 50)
        states.append(supervisor.remarks.missing)
    assert [states[number] for number in (29, 140, 160, 240, 260)] == [
        (),
        (),
        ("power", "speed"),
        ("power", "speed"),
        (),
    ]


def test_a_signal_that_comes_in_mid_build_is_unknown_before(tmp_path):
    Script(tmp_path, build="new", layer=0).run(1).run(1, powder=7.0).run(1, layer=1, powder=5.0).stop()
    with Records(tmp_path) as records:
        assert [layer["signals"] for layer in records.layers("new")] == [{"powder": 7}, {"powder": 5}]
        assert json.loads(points(records, "new", None))["points"]["signals.powder"] == [None] * 10 + [7] * 10 + [5] * 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"context": {}}, "has 'oxygen', which `context.signals` does not name"),
        ({"context": {"signals": {"Power": "P2"}}, "limits": {}}, "has the name of power"),
        ({"context": {"signals": {"Feeder 1 [g/min]": "powder"}}, "limits": {}}, "our name: the machine's name"),
        ({"context": {"signals": {"a": "Flow", "b": "flow"}}, "limits": {}}, "as a is"),
        ({"context": {"signals": {f"s{n}": f"c{n}" for n in range(17)}}, "limits": {}}, "16"),
    ],
)
def test_bad_settings_are_named(tmp_path, changes, message):
    (tmp_path / "cell.yaml").write_text(yaml.safe_dump(SETTINGS | changes))
    with pytest.raises(InputError, match=message):
        read_settings(tmp_path / "cell.yaml")
