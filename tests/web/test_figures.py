"""What the server works out for the page: the live picture, the strip and the part map's points."""

import base64
import json

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.views.records import Records
from blast_agent.watch.spans import NOT_RUNNING, TIMES
from blast_agent.web.live import posterior_rows
from blast_agent.web.server import part_map
from blast_agent.web.server.coverage import Strip
from blast_agent.web.server.picture import LivePicture
from tests.records.scripted import Script
from tests.support.bundles import scene, small_bundle


def describe(pixels, region=None, shape=None):
    picture = LivePicture()
    picture.show(pixels, list(shape or pixels.shape[:2]))
    return json.loads(json.dumps(picture.describe(region), allow_nan=False))


@pytest.mark.parametrize(
    "pixels",
    [
        np.full((4, 6), np.nan),
        np.array([[1e300, -np.inf], [3e38, -3e38]]),
        np.zeros((1024, 1280, 3), np.uint8),
        np.ones((1, 1), np.int16),
    ],
)
def test_any_frame_makes_a_small_picture_in_strict_json(pixels):
    picture = describe(pixels, [5000, 0, 1, 1])
    assert picture["shape"] == list(pixels.shape[:2])
    assert len(base64.b64decode(picture["levels"])) == picture["width"] * picture["height"] <= 480 * 480


def test_saturation_is_the_share_of_clipped_pixels_in_the_frame_and_in_the_pool():
    (frame,) = scene(1)
    clipped, dark, white = np.minimum(frame, 1300), np.full_like(frame, 500), np.full_like(frame, 4095)
    for pixels, share in ((frame, 0), (clipped, np.mean(frame >= 1300)), (dark, 0), (white, 1)):
        assert describe(pixels)["saturated"] == pytest.approx(share)
    small = np.full((24, 32), 500, "u2")
    small[8:16, 12:22], small[8:12, 12:22] = np.arange(3000, 3800, 10).reshape(8, 10), 4095
    assert describe(small)["saturated_in_pool"] == 0.5
    assert describe(small, [0, 10, 32, 14])["saturated_in_pool"] == pytest.approx(1 / 3)
    assert describe(small, [0, 30, 96, 42], shape=(72, 96))["saturated_in_pool"] == pytest.approx(1 / 3)  # Thinned.
    assert describe(dark)["saturated_in_pool"] is None


def test_the_posterior_drops_to_short_runs_at_a_change(tmp_path):
    monitor = Monitor.load(small_bundle(tmp_path / "good.npz"))
    rows = [posterior_rows(monitor.update(pixels)) for pixels in scene(60, faults=[(50, 60)])]
    assert np.argmax(rows[49]) == len(rows[49]) - 1
    assert min(np.argmax(row) for row in rows[50:]) <= 2


def test_the_strip_adds_up_and_keeps_the_briefest_trouble():
    spans = [
        {"start": -50, "end": 1005, "watching_s": 844, "idle_s": 211},
        {"start": 1005, "end": 1005.001, "alarm_s": 0.001},
        {"start": 1005.001, "end": 1026, "blind_s": 20.999, "cause": NOT_RUNNING},
        {"start": 1026, "end": 2000, "watching_s": 876.6, "blind_s": 97.4, "cause": "dropped"},
        {"start": 2000, "end": 2500, "idle_s": 500},
    ]
    strip = Strip(0, 3000)
    for span in spans:
        strip.add(dict.fromkeys(TIMES, 0) | {"cause": ""} | span)
    seconds = {state: 10 * sum(shares) for state, shares in strip.result()["shares"].items()}
    assert seconds == pytest.approx({"watching": 1680.6, "idle": 701, "alarm": 0, "blind": 97.4, "down": 21}, abs=0.1)
    assert seconds["alarm"] > 0


def test_a_long_builds_map_is_thinned_to_its_worst_points(tmp_path, monkeypatch):
    script = Script(tmp_path, fps=10, build="B")
    for layer in range(10):
        script.run(9, layer=layer).run(0.1, "alarm" if layer == 4 else "watching", indication=layer == 7).run(1, "idle")
    script.stop()
    monkeypatch.setattr(part_map, "_BATCH", 300)
    with Records(tmp_path) as records:
        whole = json.loads(part_map.points(records, "B", None))
        monkeypatch.setattr(part_map, "MOST_POINTS", 100)
        thinned, layer = (json.loads(part_map.points(records, "B", layers)) for layers in (None, [4]))

    assert [each["every"] for each in (whole, thinned, layer)] == [1, 10, 1]
    assert len(whole["points"]["x"]) == pytest.approx(910, abs=2) and len(thinned["points"]["x"]) <= 110
    assert (min(thinned["points"]["x_from"]), max(thinned["points"]["t_to"])) == pytest.approx((-10, 9.1), abs=0.11)
    assert np.hypot(whole["points"]["x"], whole["points"]["y"]) == pytest.approx(10, abs=0.05)
    for points in (whole["points"], thinned["points"]):
        layers = np.array(points["layer"])
        assert layers[np.equal(points["state"], part_map.ALARM)].tolist() == [4]
        assert layers[np.equal(points["indication"], 1)].tolist() == [7]
    assert set(layer["points"]["layer"]) == {4} and layer["points"]["joined"] == [1] * 90 + [0]
