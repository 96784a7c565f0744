"""A fault that outlasts the agent."""

import json
import signal

import pytest

from tests.service.rig import PICTURES
from tests.support.bundles import scene

pytestmark = pytest.mark.slow


def test_a_fault_that_a_fresh_start_would_miss_is_raised_anew_after_a_restart(rig, monkeypatch):
    pytest.importorskip("torch")
    from blast_training.export import write_bundle
    from tests.support.training import events, train

    # Good builds differ by an offset, so only its suddenness gives this one away.
    bundle = train(*(scene(300, seed=seed) + 10 * seed for seed in range(4)))
    write_bundle(bundle, rig.folder / "good.npz")
    monkeypatch.setitem(PICTURES, "faulty", scene(200) + 45)
    assert events(bundle, PICTURES["faulty"]) == []

    rig.start().until(lambda: rig.live()["frames"] > 400)
    rig.camera.showing = "faulty"
    first = rig.event("process raised")
    for how in (signal.SIGKILL, signal.SIGTERM):
        rig.until(lambda: json.loads((rig.state / "recent.json").read_bytes())["faults"])
        rig.stop(how)
        again = rig.start().event("process raised")
        assert again["id"] != first["id"] and again["cause"].split(" for ")[0] == first["cause"].split(" for ")[0]
