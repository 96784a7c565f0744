"""Bundles of format 1 give the answers that release a7e04a9 gave."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.bundle import read_bundle
from blast_training.export import write_bundle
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


def test_no_constant_of_format_1_has_changed():
    """The streams above do not reach every limit, so the values themselves are pinned too."""
    for name, released in json.loads((STORED / "constants.json").read_text()).items():
        module = importlib.import_module(f"blast_agent.detection.{name}")
        assert {key: repr(getattr(module, key)) for key in released} == released
