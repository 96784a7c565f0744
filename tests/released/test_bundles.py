"""Stored bundles give the answers that their release gave: a7e04a9 for format 1."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.bundle import read_bundle
from blast_training.export import write_bundle
from tests.released.bundles import make_part
from tests.released.bundles.make import answers

STORED = Path(__file__).parent / "bundles"
NAMES = ("pool", "foliage", "paper", "unstructured")


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
@pytest.mark.parametrize("name", NAMES)
def test_each_frame_gets_the_released_state_score_and_events(name, suffix):
    with np.load(STORED / f"{name}.frames.npz") as stream, np.load(STORED / f"{name}.answers.npz") as released:
        said = answers(Monitor.load(STORED / f"{name}{suffix}"), **stream)
        assert str(said["events"]) == str(released["events"])
        for key in ("state", "map_run_length"):
            np.testing.assert_array_equal(said[key], released[key])
        for key in ("score", "p_change", "measures"):  # Processors round float32 sums differently.
            np.testing.assert_allclose(said[key], released[key], rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("name", NAMES)
def test_export_keeps_the_version_and_the_id(name, tmp_path):
    stored = read_bundle(STORED / f"{name}.npz")
    write_bundle(stored, tmp_path / "copy.onnx")
    assert read_bundle(tmp_path / "copy.onnx").header() == stored.header()
    with np.load(STORED / f"{name}.npz") as file:
        assert str(file["manifest"]) == stored.header()


def test_a_bundle_of_format_2_gives_its_first_answers_with_and_without_the_log():
    """Warping rounds differently between processors and versions of OpenCV, so a few steps may differ."""
    with np.load(STORED / "part.frames.npz") as stream, np.load(STORED / "part.answers.npz") as released:
        said = make_part.answers(Monitor.load(STORED / "part.npz"), **stream)
        assert str(said["events"]) == str(released["events"])
        np.testing.assert_allclose(said["event_frames"], released["event_frames"], atol=3)
        assert np.mean(said["state"] == released["state"]) > 0.98
        assert np.mean(np.isclose(said["score"], released["score"], rtol=0.03, atol=0.1)) > 0.95


def test_no_constant_of_format_1_has_changed():
    """The streams above do not reach every limit, so the values themselves are pinned too."""
    for name, released in json.loads((STORED / "constants.json").read_text()).items():
        home = "model" if name in ("paper", "frames.prepare") else "bundle.format1"
        module = importlib.import_module(f"blast_agent.{home}.{name.removeprefix('v1.')}")
        assert {key: repr(getattr(module, key)) for key in released} == released
