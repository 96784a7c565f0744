"""Recordings, logs and settings of version 0.1.0, with what that version made of them."""

import csv
import json
import zlib
from pathlib import Path

import pytest

from blast_agent import InputError, Monitor, open_source
from blast_agent.cli.replay import replay
from blast_agent.settings import read_settings

STORED = Path(__file__).parents[1] / "released" / "context"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("words", EXPECTED["replays"])
def test_a_replay_gives_the_released_states_and_events(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(STORED)
    source, *flags = words.split()
    options = {flag.removeprefix("--"): Path(name) for flag, name in zip(flags[::2], flags[1::2], strict=True)}

    if "by-frame.csv" in flags:  # It names a build in Windows-1252, and so needs the changelog's upgrade step.
        with pytest.raises(InputError, match=r"by-frame\.csv.*`context\.encoding`"):
            replay(Path("good.npz"), source, **options)
        (tmp_path / "map.yaml").write_text("encoding: cp1252")
        source += f"{'&' if '#' in source else '#'}context_map={tmp_path}/map.yaml"

    laser_on, update = [], Monitor.update

    def spy(*arguments, context):
        laser_on.append({True: "1", False: "0", None: "-"}[context.get("laser_on")])
        return update(*arguments, context=context)

    monkeypatch.setattr(Monitor, "update", spy)

    replay(Path("good.npz"), source, as_json=True, trace=tmp_path / "trace.csv", **options)

    expected = EXPECTED["replays"][words]
    if "b" in expected["states"]:  # That release was blind for 28 frames of a recipe which is now learnt.
        expected = {
            "laser_on": expected["laser_on"] + "-" * 28,
            "states": expected["states"].replace("b" * 30, "l" * 28 + "ww"),
            "events": [event for event in expected["events"] if event["kind"] != "blind"],
        }
    assert "".join(laser_on) == expected["laser_on"]
    rows = csv.DictReader((tmp_path / "trace.csv").read_text().splitlines())
    assert "".join(row["state"][0] for row in rows) == expected["states"]
    events = map(json.loads, capsys.readouterr().out.splitlines())
    assert [{key: event[key] for key in expected["events"][0]} for event in events] == expected["events"]


def test_a_recording_opens_whole():
    with open_source(STORED / "build.blast") as source:
        frames = list(source)
    assert (source.fps, source.unit, source.length, source.dropped) == (20, "°C", 197, 3)
    assert zlib.crc32(b"".join(frame.pixels.tobytes() for frame in frames)) == EXPECTED["pixels_crc32"]
    assert frames[30].context == {"build": "Düse 7", "layer": 0, "laser_on": False}
    assert frames[-1].context == {"recipe": "wall"}


def test_settings_keep_every_value():
    def among(then, now):
        return all(among(then[key], now[key]) for key in then) if isinstance(then, dict) else then == now

    now = json.loads(read_settings(STORED / "cell.yaml").model_dump_json().replace(str(STORED), "."))
    for section, then in EXPECTED["settings"].items():
        assert among(then, now[section]), section
