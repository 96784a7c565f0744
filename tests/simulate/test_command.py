"""`blast-train simulate`."""

import json

import numpy as np
import pytest

from blast_agent.errors import InputError
from blast_training.cli.simulate import simulate
from blast_training.evaluation.labels import read_truth
from blast_training.simulate.parts import simulate_part, simulate_wall
from blast_training.simulate.worlds import draw_world
from tests.support.commands import run


def test_the_command_writes_frames_and_their_truth(tmp_path):
    run("blast-train", "simulate", "lded", "--seconds", 2, "--fault", "spot", "--at", 1, "-o", tmp_path / "x.npy")
    truth = read_truth(str(tmp_path / "x.npy"))
    extra = np.load(tmp_path / "x.npy") - simulate_wall(2, 0).array()
    (t, *_), rows, columns = np.nonzero(extra)
    assert (t, columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1) == (truth.change_frame, *truth.region)
    assert (
        "power, speed" in run("blast-train", "simulate", "--fault", "pwer", "-o", tmp_path / "y.npy", status=2).stderr
    )


def test_a_world_with_two_faults_is_written_with_what_was_drawn_and_opens_as_it_says(tmp_path):
    faults = ("--fault", "glass", "--at", 1, "--ramp", 2, "--fault", "stand-off", "--at", 2, "--ramp", 0)
    said = run("blast-train", "simulate", "part", "--world", 6, "--seconds", 4, *faults, "-o", "x.npy", cwd=tmp_path)
    truth, cell = json.loads((tmp_path / "x.truth.json").read_text()), draw_world(6)
    fps = cell.camera.fps
    assert [(each["fault"], each["change_frame"], each["size"], each["ramp_s"]) for each in truth["faults"]] == [
        ("glass", fps, 0.15, 2),
        ("stand-off", 2 * fps, 0.2, 0),
    ]
    assert (truth["format_version"], truth["world"], truth["fps"]) == (2, 6, fps)
    assert truth["cell"]["material"]["name"] == cell.material.name and truth["cell"]["log"]["late_s"] == cell.log.late_s
    assert np.array_equal(np.load(tmp_path / "x.npy")[:fps], simulate_part(1, 0, cell=cell).array())
    probed = json.loads(run("blast-agent", "probe", said.stdout.split("'")[-2], "--json", cwd=tmp_path).stdout)
    assert (probed["frames"], probed["fps"]) == (4 * fps, fps)


def test_a_world_with_no_log_leaves_no_earlier_one_beside_its_frames(tmp_path):
    assert draw_world(1).log is None
    for world in (None, 1):
        simulate(tmp_path / "x.npy", "part", seconds=1, world=world)
        assert (tmp_path / "x.log.csv").exists() == (world is None)


def test_a_dwell_may_last_minutes_and_a_fault_in_it_that_never_shows_is_warned_of(tmp_path, caplog):
    simulate(tmp_path / "x.npy", "part", seconds=150, fps=1, shape="tube", dwell=180, fault=["power"])
    truth = read_truth(str(tmp_path / "x.npy"))
    assert (truth.laser_off[-1][1], truth.change_frame) == (150, None) and truth.laser_off[-1][0] < 10
    assert "A fault is left out" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenario": "lded", "world": 1}, "belong to the scenario `part`"),
        ({"world": 1, "camera": "fixed"}, "draws the camera"),
        ({"world": -1}, "world"),
        ({"shape": "cube"}, "tube, bracket"),
        ({"ramp": [1]}, "give --fault too"),
        ({"fault": ["power", "gas"], "size": [0.1]}, "once for each --fault"),
        ({"fault": ["gas"], "size": [2]}, "from 0 to 1"),
        ({"fault": ["power"], "size": [float("nan")]}, "size"),
        ({"fault": ["power"], "at": [5], "until": [4]}, "must end after its start"),
        ({"fault": ["power"], "at": [90]}, "past the end"),
        ({"fault": ["drift"], "ramp": [5]}, "takes no ramp"),
        ({"scenario": "foliage", "fault": ["entering"], "until": [5]}, "belong to the scenarios"),
        ({"seconds": 1e6, "fps": 1}, "seconds"),
        ({"seconds": 30_000, "fps": 100}, "limit of 2,000,000 frames"),
    ],
)
def test_bad_options_are_refused_with_the_cause(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        simulate(tmp_path / "x.npy", **{"scenario": "part"} | options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["x.npy", "x.log.csv"])
def test_only_a_simulated_recording_is_replaced(tmp_path, name):
    (tmp_path / name).write_bytes(b"the only copy")
    with pytest.raises(InputError, match=f"{name} exists"):
        simulate(tmp_path / "x.npy", scenario="part", seconds=1)
    assert (tmp_path / name).read_bytes() == b"the only copy"
    for seconds in (1, 2):
        simulate(tmp_path / "y.npy", scenario="part", seconds=seconds)
    assert len(np.load(tmp_path / "y.npy")) == 100
