"""Marks and truth files as people write them."""

from pathlib import Path

import numpy as np
import pytest

from blast_agent.errors import InputError
from blast_training.evaluation.trials import open_trial
from tests.support.bundles import scene


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", scene(5))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("x.truth.json", '{"change_frame": 3}'),
        ("x.npy.truth.json", '{"change_frame": "3", "note": "nozzle", "fault": "clog"}'),
        ("x.truth.json.txt", "{'change_frame': 3,}  # seen in the player"),
        ("x.truth.json", "{“change_frame”: 3.0}"),
        ("x.truth.json", "change_frame: 3"),
        ("x.truth.json", '{"format_version": 2, "change_frame": 3,}'),
    ],
)
def test_a_truth_file_needs_only_the_first_bad_frame(name, text):
    Path(name).write_text(text)
    trial = open_trial("x.npy", True, None, 50)
    assert (trial.change_frame, trial.simulated, trial.recording.fps_assumed) == (3, False, True)
    assert trial.mark_tolerance_s > 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"change_frame": 1,200}', "thousands"),
        ('{"change_frame": 1.000}', "thousands"),
        ('{"changeframe": 3}', "did you mean 'change_frame'"),
        ('{"change_frame": 1, "change_frame": 3}', "twice"),
        ('{"change_frame": true}', "first bad frame"),
        ("3", "first bad frame"),
        ("\n", "first bad frame"),
    ],
)
def test_a_slip_in_a_truth_file_is_named(text, said):
    Path("x.truth.json").write_text(text)
    with pytest.raises(InputError, match=said):
        open_trial("x.npy", True, None, 50)


@pytest.mark.parametrize("mark", ["@1,200", "@1.200", "@1 200", "@12s", "@0:30", "@-3", "@", "@3#fps=9", "#fps=9@3-4"])
def test_a_mark_that_is_no_frame_is_named(mark):
    with pytest.raises(InputError, match="first bad frame as a plain whole number"):
        open_trial(f"x.npy{mark}", True, None, 50)


def test_a_name_may_hold_the_sign():
    Path("x.npy@2s").write_bytes(Path("x.npy").read_bytes())
    assert open_trial("x.npy@2s#fps=9", True, None, 50).change_frame is None
    assert open_trial("x.npy@2s@ 3", True, None, 50).change_frame == 3
