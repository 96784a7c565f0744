import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from blast_agent import InputError
from blast_agent.bundle import read_bundle
from blast_training.export import write_bundle
from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_wall
from tests.support.bundles import scene, small_bundle
from tests.support.commands import run
from tests.support.training import alarms, readings

STORED = Path(__file__).parents[1] / "released" / "bundles"


@pytest.fixture(params=[".npz", ".onnx"])
def path(request, tmp_path):
    path = tmp_path / f"b{request.param}"
    write_bundle(read_bundle(small_bundle(tmp_path / "first.npz")), path)
    return path


def test_both_forms_hold_the_same_bundle(path):
    first, copy = read_bundle(path.with_name("first.npz")), read_bundle(path)
    assert (copy.id, copy.manifest, copy.arrays.keys()) == (first.id, first.manifest, first.arrays.keys())
    assert all(np.array_equal(copy.arrays[name], array) for name, array in first.arrays.items())
    assert (copy.projection is not None) == (path.suffix == ".onnx")
    assert [each["frame"] for each in alarms(copy, scene(60, faults=[(40, 60)]))] == [45]


@pytest.mark.parametrize("name", ["v1-calibrated.npz", "v1-cosine.onnx", "v1-paper.npz", "v1-unstructured.onnx"])
def test_bundles_of_format_1_still_open_and_detect(name):
    """These files were written once, from `scene(300, (12, 16), seed=0)`. Never write them again."""
    seen = readings(read_bundle(STORED / name), scene(156, (12, 16), faults=[(150, 156)]))
    assert (seen[-1].state, seen[-1].map_run_length <= 5, seen[-1].p_change) == ("alarm", True, pytest.approx(1))
    assert seen[149].state == "watching" or "unstructured" in name  # un-BLAST restarts on noise.


def test_a_cut_or_altered_file_is_refused(path):
    whole = path.read_bytes()
    flipped = whole.index(read_bundle(path).arrays["variance"].tobytes()) + 50
    for damaged in (
        b"",
        whole[:40],
        whole[: len(whole) // 2],
        whole[:-30],
        whole[:flipped] + b"?" + whole[flipped + 1 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"b\.(npz|onnx) is (cut|damaged|not a)"):
            read_bundle(path)


def test_an_altered_graph_is_refused(tmp_path):
    write_bundle(read_bundle(small_bundle(tmp_path / "b.npz")), tmp_path / "b.onnx")
    model = onnx.load(tmp_path / "b.onnx")
    onnx.checker.check_model(model)
    model.graph.node[0].input[0] = "negated"
    model.graph.node.insert(0, onnx.helper.make_node("Neg", ["centred"], ["negated"]))
    onnx.save(model, tmp_path / "b.onnx")
    with pytest.raises(InputError, match="graph"):
        read_bundle(tmp_path / "b.onnx")


def test_the_command_gives_status_2_for_a_foreign_pickled_or_newer_bundle(tmp_path):
    np.save(tmp_path / "frames.npy", scene(5))
    with np.load(small_bundle(tmp_path / "b.npz")) as stored:
        members = dict(stored)
    newer = json.dumps(json.loads(str(members["manifest"])) | {"format_version": 4, "more": 1})
    np.savez(tmp_path / "newer.npz", **members | {"manifest": newer})
    np.savez(tmp_path / "pickled.npz", **members | {"D": np.array([{}])})
    np.savez(tmp_path / "foreign.npz", frames=scene(5))
    for name, words in {"newer": "Upgrade", "pickled": "pickle", "foreign": "not a blast-monitor bundle"}.items():
        error = run("blast-agent", "replay", tmp_path / f"{name}.npz", tmp_path / "frames.npy", status=2).stderr
        assert f"{name}.npz" in error and words in error


def test_a_failed_write_leaves_the_old_bundle(path, monkeypatch):
    before, bundle = path.read_bytes(), read_bundle(small_bundle(path.with_name("other.npz"), seed=1))

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_bundle(bundle, path)
    assert path.read_bytes() == before
    assert not list(path.parent.glob(".*"))


def test_the_agent_loads_no_training_library_and_leaves_no_telemetry_file(path, tmp_path):
    (home := tmp_path / "home").mkdir()
    code = (
        "import sys, blast_agent; blast_agent.Monitor.load(sys.argv[1]);"
        "print([m for m in ('torch', 'onnx', 'scipy', 'blast_training') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], env={"HOME": home}, capture_output=True, check=True)
    assert (done.stdout.strip(), list(home.iterdir())) == (b"[]", [])


def test_a_stored_bundle_with_a_gate_a_mask_and_a_clipped_pool_still_detects():
    build = simulate_wall(12, 5, Fault("beam", 0.3, 8), cell=WALL.but(shape=(16, 16)))
    seen = readings(read_bundle(STORED / "v1-pool.npz"), build.array())
    (alarm,) = [event for each in seen for event in each.events]
    assert 0 < alarm["frame"] - build.truth.change_frame < 60
    assert {each.state for each in seen} == {"idle", "watching", "alarm"}
