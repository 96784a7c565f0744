"""`fit` assumes no rate. One that a stored bundle or a replay had to assume is shown as assumed."""

import json

import numpy as np
import pytest

from tests.support.bundles import scene, small_bundle
from tests.support.commands import run


@pytest.mark.slow
def test_every_command_that_shows_it_says_so(tmp_path):
    pytest.importorskip("torch")
    np.save(tmp_path / "good.npy", scene(300))
    (tmp_path / "a.yaml").write_text("device_id: cell\nbundle: b.npz\nsource: {uri: good.npy}\nstate_dir: state\n")

    def said(*words):
        done = run(*words, cwd=tmp_path)
        return done.stdout + done.stderr

    refused = run("blast-train", "fit", "good.npy", "-o", "b.npz", cwd=tmp_path, status=2).stderr
    assert "good.npy states no frame rate" in refused and "--fps" in refused and not (tmp_path / "b.npz").exists()
    small_bundle(tmp_path / "b.npz", fps=30, rate_assumed=True)
    assert "30 frames/s (assumed)" in said("blast-train", "inspect", "b.npz")
    assert said("blast-agent", "check", "--config", "a.yaml").count("frames/s (assumed)") == 2
    assert "trained at 30 (assumed)" in said("blast-agent", "replay", "b.npz", "good.npy#fps=50&frames=0:5")
    done = run("blast-train", "evaluate", "b.npz", "--good", "good.npy", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["recordings"][0]["fps_assumed"]


@pytest.mark.parametrize(("assumed", "note"), [(True, "trained at 30 (assumed)."), (False, "trained at 30.")])
def test_check_marks_the_trained_rate_beside_a_faster_camera(tmp_path, assumed, note):
    np.save(tmp_path / "good.npy", scene(300))
    small_bundle(tmp_path / "b.npz", fps=30, rate_assumed=assumed)
    (tmp_path / "a.yaml").write_text("device_id: cell\nbundle: b.npz\nsource: {uri: good.npy, fps: 60}\n")
    assert note in run("blast-agent", "check", "--config", "a.yaml", cwd=tmp_path).stdout
