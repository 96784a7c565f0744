"""`check` and `bundle` must not say that all is well when the agent could not watch."""

import numpy as np
import pytest

from tests.service.rig import GOOD
from tests.support.bundles import scene, small_bundle

NOISE = np.random.default_rng(0).integers(0, 6, GOOD.shape)
SPOILT = {
    "capped": ((100 + NOISE).astype(np.uint16), "lens cap"),
    "zeros": (np.zeros_like(GOOD), "lens cap"),
    "flat": (np.full_like(GOOD, 500), "Every pixel is 500|frozen"),
    "8-bit": ((GOOD >> 3).astype(np.uint8), "bit depth"),
    "held": (np.repeat(GOOD[:20], 10, axis=0), "frozen"),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_check_fails_on_a_picture_that_cannot_be_watched(rig, kind):
    frames, words = SPOILT[kind]
    np.save(rig.folder / "camera.npy", frames if kind == "held" else frames[:75])
    rig.configure(source={"uri": "camera.npy"}, web=None)
    (line,) = (line for line in rig.command("check", status=2).stdout.splitlines() if line.startswith("FAIL"))
    assert line.startswith("FAIL  source") and any(some in line for some in words.split("|"))


def test_activation_refuses_a_bundle_for_another_frame_size(rig):
    small_bundle(wide := rig.folder / "wide.npz", shape=(24, 40))
    np.save(rig.folder / "camera.npy", scene(100))
    first = rig.start(source={"uri": "camera.npy", "loop": True}).reaches(state="watching")["bundle_id"]

    done = rig.command("bundle", "install", wide, "--activate", status=2)

    assert "24 high × 40 wide" in done.stderr and "Active" not in done.stderr
    assert f"* {first}" in rig.command("bundle", "list").stdout
    assert "Active" in rig.command("bundle", "activate", done.stdout.strip(), "--force").stderr


def test_activation_says_when_the_running_recipe_keeps_its_own_bundle(rig, scada):
    small_bundle(new := rig.folder / "new.npz", seed=1)
    scada.publish("blast/cell/context", {"recipe": "wall"}, retain=True)
    rig.start(recipes={"wall": "good.npz"}).reaches(context={"recipe": "wall"})
    rig.until(lambda: "wall" in (rig.state / "recent.json").read_text())

    done = rig.command("bundle", "install", new, "--activate")

    assert "Active" not in done.stderr and "--recipe wall" in done.stderr
    assert "Active" in rig.command("bundle", "activate", done.stdout.strip(), "--recipe", "wall").stderr
    rig.reaches(bundle_id=done.stdout.strip())
