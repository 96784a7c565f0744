"""From a false alarm to a better bundle, by the commands alone."""

import numpy as np

from tests.service import rig as rig_module
from tests.service.conftest import rig
from tests.support.bundles import scene
from tests.support.commands import run

__all__ = ["rig"]


def with_a_reflection(frames):
    """Harmless, and far from where `scene` puts a fault."""
    frames[:, 17:22, 23:29] += 60
    return frames


def train(rig, *words, status=0):
    return run("blast-train", *words, cwd=rig.folder, status=status)


def test_a_false_alarm_is_reviewed_learnt_and_gone_and_the_real_fault_is_still_caught(rig, monkeypatch):
    monkeypatch.setitem(rig_module.PICTURES, "reflection", with_a_reflection(scene(200, seed=9)))
    for seed in (2, 3):
        np.save(rig.folder / f"good-{seed}.npy", scene(400, seed=seed))
    (rig.folder / "fit.yaml").write_text("{fps: 50, grid: 12x16, layers: 1, clear_s: 0.2}")
    train(rig, "fit", "good-2.npy", "good-3.npy#frames=100:", "--config", "fit.yaml", "-o", "wall.npz")
    rig.start(bundle="wall.npz")

    def show(picture, frames):
        rig.camera.showing = picture
        until = rig.reaches()["frames"] + frames
        rig.until(lambda: rig.live()["frames"] > until)

    for count, (picture, verdict) in enumerate([("reflection", "false"), ("faulty", "real")], 1):
        show("good", 100)
        show(picture, 1)
        incident = rig.event("process raised", count)["id"]
        rig.until((rig.state / "evidence" / incident / "clip.blast").exists)
        rig.camera.showing = "good"
        rig.event("process cleared", count)
        rig.command("review", incident[:8], "--verdict", verdict)
    rig.command("pack", "-o", rig.folder / "reviewed.zip")

    done = train(rig, "refit", "wall.npz", "reviewed.zip", "-o", "wall-2.npz", "--accept-loss")
    print(done.stdout, done.stderr)
    assert "1 false alarm gone" in done.stdout and f"incident {incident[:8]}: still caught" in done.stdout
    assert "good-3.npy (300 frames)" in " ".join(done.stdout.split())

    bundle_id = rig.command("bundle", "install", rig.folder / "wall-2.npz", "--activate").stdout.strip()
    rig.reaches(bundle_id=bundle_id)
    show("good", 50)
    show("reflection", 100)
    show("good", 25)
    assert rig.edges.count("process raised") == 2
    rig.camera.showing = "faulty"
    assert rig.event("process raised", 3)["bundle_id"] == bundle_id
