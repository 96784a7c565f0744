"""What is kept: evidence, history, and the last hours."""

import json
import time

import numpy as np
import pytest
from PIL import Image

from blast_agent import Monitor
from blast_agent.sources import Frame, open_source
from blast_agent.store.clips import LEAD_FRAMES, ClipWriter
from blast_agent.store.evidence import FILES, find
from blast_agent.store.evidence import names as kept_names
from blast_agent.store.recent import Recent
from blast_agent.store.snapshots import Picture, draw_snapshots
from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle


def watch_with(evidence, folder, frames, fps=50, commanded=lambda number: {}):
    """Returns the alarms. Waits for each write, as the seconds between real alarms would."""
    monitor, alarms = Monitor.load(small_bundle(folder / "good.npz", clear_s=0.1)), []
    for number, pixels in enumerate(frames):
        reading = monitor.update(pixels, number / fps)
        evidence.keep(Frame(number, number / fps, pixels), reading, {"layer": number // 100} | commanded(number))
        if reading.events and reading.events[0]["event"] == "raised":
            wait_for(lambda: evidence.written == 2 * len(alarms))
            alarms.extend(reading.events)
            evidence.collect(alarms[-1], monitor, "°C", number / fps)
    evidence.close()
    return alarms


def test_an_alarm_keeps_its_pictures_and_a_lossless_clip(tmp_path):
    frames, evidence = scene(500, faults=[(300, 350)]), ClipWriter(tmp_path / "evidence", 100)
    (alarm,) = watch_with(evidence, tmp_path, frames)

    assert kept_names(evidence.folder, alarm["id"]) == list(FILES[:4])
    with open_source(find(evidence.folder, alarm["id"], "clip.blast")) as clip:
        kept = [(frame, frame.context) for frame in clip]
        assert (clip.unit, clip.fps) == ("°C", pytest.approx(50))
    numbers = [frame.number for frame, _ in kept]
    assert numbers[0] == pytest.approx(alarm["frame"] - 200, abs=1)
    assert numbers[-1] == pytest.approx(alarm["frame"] + 100, abs=1)
    np.testing.assert_array_equal(
        [frame.pixels for frame, _ in kept], frames[numbers[0] : numbers[-1] + 1], strict=True
    )
    assert [context["layer"] for _, context in kept] == [number // 100 for number in numbers]

    # The fault is round pixel (6, 5) of 32×24, and the pictures are 400 wide.
    before, after, change = (
        np.asarray(Image.open(find(evidence.folder, alarm["id"], name)), int) for name in FILES[:3]
    )
    fault, elsewhere = (62, 75), (150, 200)
    assert after[fault].sum() > before[fault].sum() + 80
    assert abs(after[elsewhere] - before[elsewhere]).max() < 30
    assert change[fault][0] > change[fault][2] + 100 and change[fault].sum() > change[elsewhere].sum() + 100


def test_a_fault_that_was_there_from_the_start_is_set_beside_the_expected_picture(tmp_path):
    evidence = ClipWriter(tmp_path / "evidence", 100)
    (alarm,) = watch_with(evidence, tmp_path, scene(60, faults=[(0, 60)]))

    before, after, expected = (
        np.asarray(Image.open(find(evidence.folder, alarm["id"], f"{name}.png")), int)
        for name in ("before", "after", "expected")
    )
    np.testing.assert_array_equal(before, expected)
    assert after[62, 75].sum() > expected[62, 75].sum() + 80
    assert abs(after[150, 200] - expected[150, 200]).max() < 30


def test_the_before_picture_is_the_good_frame_that_heads_the_same_way():
    left = np.tile(np.linspace(2000, 500, 32), (24, 1))
    right, fault = left[:, ::-1], 0.7 * left

    def before(*earlier):
        return dict(
            draw_snapshots([*map(Picture, earlier)], Picture(fault), np.zeros((4, 4)), [0, 0, 32, 24], None, "")
        )["before"]

    assert before(right, left, right) == before(left) != before(right)


@pytest.mark.parametrize(
    ("low", "before"), [(range(200, 230), "at 400 W, 10 mm/s"), ((), "expected at 400 W, 10 mm/s")]
)
def test_before_is_at_the_settings_of_after_and_both_state_them(tmp_path, low, before):
    def commanded(number):
        return {"power": 400 if number >= 300 or number in low else 500, "speed": 10}

    evidence = ClipWriter(tmp_path / "evidence", 100)
    (alarm,) = watch_with(evidence, tmp_path, scene(340, faults=[(300, 340)]), commanded=commanded)
    for name, words in (("before.png", before), ("after.png", "at 400 W, 10 mm/s")):
        with Image.open(find(evidence.folder, alarm["id"], name)) as picture:
            assert picture.info["Description"] == words


def test_a_fast_cameras_clip_is_bounded(tmp_path):
    evidence = ClipWriter(tmp_path / "evidence", 100)
    (alarm,) = watch_with(evidence, tmp_path, scene(2200, faults=[(1500, 2200)]), fps=1000)
    with open_source(find(evidence.folder, alarm["id"], "clip.blast")) as clip:
        assert sum(1 for _ in clip) == 1.5 * LEAD_FRAMES


def test_the_oldest_evidence_goes_first_also_after_a_restart(tmp_path):
    folder = tmp_path / "evidence"
    (folder / "notes").mkdir(parents=True)
    frames = scene(700, faults=[(250, 260), (550, 560)])
    alarms = [alarm for _ in range(2) for alarm in watch_with(ClipWriter(folder, 1.3), tmp_path, frames)]

    assert {path.name for path in folder.iterdir()} == {"notes", alarms[2]["id"], alarms[3]["id"]}
    assert sum(path.stat().st_size for path in folder.glob("*/*")) <= 1.3e6


@pytest.mark.parametrize(("max_mb", "names"), [(0, []), (0.3, list(FILES[:3]))])
def test_a_small_cap_keeps_what_fits(tmp_path, max_mb, names):
    evidence = ClipWriter(tmp_path / "evidence", max_mb)
    (alarm,) = watch_with(evidence, tmp_path, scene(400, faults=[(250, 260)]))
    assert kept_names(evidence.folder, alarm["id"]) == names
    assert bool(evidence.problem) == bool(max_mb)


def test_evidence_that_cannot_be_written_is_reported_and_stops_nothing(rig):
    rig.state.mkdir()
    (rig.state / "evidence").write_text("a file where the folder should be")
    rig.start().fault()
    rig.until(lambda: "not kept" in str(rig.live()["health"].get("evidence")))
    rig.fault()


def test_a_restart_remembers_the_context_but_for_the_layer(tmp_path):
    Recent(tmp_path / "recent.json").close({"recipe": "wall", "layer": 3}, {})
    assert Recent(tmp_path / "recent.json").context == {"recipe": "wall", "layer": None}


@pytest.mark.parametrize(
    "note",
    [
        {"version": 1, "time": 1000, "seconds": "", "context": {"recipe": "old"}},
        {"version": 1, "time": "x"},
        [],
        {"version": 2},
    ],
)
def test_an_old_damaged_or_newer_context_is_not_restored(tmp_path, note):
    (path := tmp_path / "recent.json").write_text(json.dumps(note))
    recent = Recent(path)
    recent.close({}, {})
    assert recent.context == {}
    assert (json.loads(path.read_text()) == note) == (note == {"version": 2})


def test_a_recipe_that_a_full_disk_kept_from_being_replaced_is_not_restored(tmp_path, monkeypatch):
    def refuse(*_, **__):
        tries.append(1)
        raise OSError(28, "No space left on device")

    Recent(path := tmp_path / "recent.json").close({"recipe": "cone"}, {})
    recent, tries, now = Recent(path), [], time.time()
    with monkeypatch.context() as patch:
        patch.setattr("blast_agent.store.recent.write_note", refuse)
        wait_for(lambda: recent.sample({"recipe": "wall"}, now, 0, dict) or len(tries) > 1, 30)
        assert Recent(path).context == {}
    wait_for(lambda: recent.sample({"recipe": "wall"}, now, 0, dict) or Recent(path).context.get("recipe") == "wall")
    recent.close({}, {})
