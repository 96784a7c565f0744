"""The default and the paper's model on other footage than an LDED build."""

import csv

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from blast_agent.bundle import read_bundle
from blast_agent.sources import open_source
from blast_training.export import write_bundle
from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.outdoor import simulate_foliage
from blast_training.simulate.paper import simulate_experiment
from blast_training.simulate.parts import simulate_wall
from tests.support.bundles import scene
from tests.support.training import alarms, at_most, events, outline, readings, train


@pytest.mark.parametrize("scenario", ["correlation", "edge", "intensity"])
def test_the_papers_changes_from_30_frames(scenario):
    reference, stream = (each.array() for each in simulate_experiment(scenario, 7100))
    frame = alarms(train(reference, fps=1), stream)[0]["frame"]
    lengths = [each.map_run_length for each in readings(train(reference, fps=1, model="paper"), stream)]
    (restart,) = np.flatnonzero(np.diff(lengths) < 0) + 1
    assert 50 <= restart <= 56 and frame >= 50
    at_most(frame, 52, reached=53 if scenario == "correlation" else None)


def test_a_bright_sky_is_no_pool_and_a_branch_that_comes_to_rest_aside_is_no_fault():
    rng, (y, x) = np.random.default_rng(0), np.indices((48, 64))
    leaves = gaussian_filter(rng.normal(size=y.shape), 1)
    leaves *= 15 / leaves.std()
    sway = gaussian_filter(rng.normal(size=(200, 6, 8)), (2, 0, 0)) / 10
    sway[150:, 3, 2] += 0.6
    frames = [60 + map_coordinates(leaves, (y, x + np.kron(each, np.ones((8, 8)))), mode="nearest") for each in sway]
    frames = np.array(frames) + rng.normal(0, 0.5, (200, 48, 64)) + 180 * ((y < 14) & (x > 48))
    bundle = train(frames[:100], fps=15)
    assert not bundle.manifest.scene.pool and events(bundle, frames[100:]) == []
    frames[180:, 20:32, 20:32] += 60
    assert 80 <= alarms(bundle, frames[100:])[0]["frame"] <= 85


def test_a_car_enters_the_real_road(data, tmp_path):
    with open_source(f"{data}/road/video.avi#frames=0:70") as source:
        frames = np.array([frame.pixels for frame in source])
    bundle = train(frames[:40], fps=30)
    write_bundle(bundle, tmp_path / "road.onnx")
    for each in (bundle, read_bundle(tmp_path / "road.onnx")):
        (alarm,) = events(each, frames)
        assert 58 <= alarm["frame"] <= 64 and alarm["change_frame"] >= 57
    at_most(alarm["change_frame"], 58, reached=59)


def test_a_real_arc_loss_is_caught_by_a_bundle_from_other_welds(data):
    with (data / "welds" / "labels.csv").open() as file:
        arc_off = {row["run"]: int(row["arc_off_frame"]) for row in csv.DictReader(file)}
    welds = {run: np.load(data / "welds" / f"{run}.npz")["frames"] for run in arc_off}
    left_out = ("TF040", "TF059")
    bundle = train(*(welds[run][100:500] for run in welds if run not in left_out), fps=25)
    assert bundle.manifest.gate is None
    for run in left_out:
        assert 0 <= 100 + alarms(bundle, welds[run][100:])[0]["frame"] - arc_off[run] <= 75
    for run, frames in welds.items():  # The references lack the arc's growth, and an alarm for that must hide nothing.
        found = [each for each in alarms(bundle, frames) if 0 <= each["frame"] - arc_off[run] <= 75]
        assert found and found[0]["onset"] == "sudden", run


@pytest.mark.parametrize("seed", [5, 13])
def test_foliage_is_quiet_in_gusts_that_the_reference_lacks_until_something_enters(seed):
    frames = simulate_foliage(525, seed, enters_at=500).array()
    (alarm,) = events(train(frames[:100], fps=25), frames)
    assert alarm["frame"] >= 500
    at_most(alarm["frame"], 505, reached=512 if seed == 13 else None)


def test_a_change_to_the_whole_of_a_restless_scene_is_no_gust():
    frames = simulate_foliage(140, 7101).array()
    bundle, later = train(frames[:120], fps=25), frames[120:]
    assert events(bundle, later) == []
    for changed in (np.roll(later, 4, axis=2), gaussian_filter(later, (0, 2, 2, 0)), later * 0.8, later[:, ::-1]):
        assert alarms(bundle, changed)[0]["frame"] <= 15


def test_a_slow_large_change_alarms_although_the_reference_drifted():
    y, x = np.indices((24, 32))
    t = np.arange(400)[:, None, None]
    frames = (
        scene(400) + 0.3 * t * np.sin(x / 9) + 4 * np.maximum(t - 120, 0) * np.exp(-((x - 8) ** 2 + (y - 6) ** 2) / 30)
    )
    assert 120 < alarms(train(frames[:100], fps=1), frames)[0]["frame"] < 150


@pytest.fixture(scope="module")
def still():
    return train(scene(600, seed=0))


@pytest.mark.parametrize("where", [np.s_[:], np.s_[4:12, 4:12]])
def test_a_change_of_variance_alone(still, where):
    frames = scene(200).astype(float)
    for frame in frames[100:]:
        frame[where] += np.random.default_rng(int(frame.sum())).normal(0, 10, frame[where].shape)
    (alarm,) = events(still, frames)
    assert 100 <= alarm["frame"] <= 129


def test_an_offset_is_forgiven_after_a_shutter_only_and_only_so_far(still):
    def outcome(offset, frozen):
        frames = scene(400) + offset * (np.arange(400) >= 200)[:, None, None]
        frames[200 - frozen : 200] = frames[199 - frozen]
        return outline(events(still, frames))

    assert outcome(40, 100) == []
    assert outcome(40, 0) == outcome(200, 100) == [("raised", "process")]


def test_the_on_delay_and_the_clear_delay_are_in_seconds():
    bundle = train(scene(300, seed=0), fps=20, on_delay_s=1, clear_s=5)
    raised, cleared = events(bundle, scene(400, faults=[(30, 48), (150, 200)]))
    assert (raised["frame"], raised["change_frame"]) == (170, 150)
    assert 295 <= cleared["frame"] <= 310


def test_a_fast_camera_is_averaged_into_steps():
    cell = WALL.but(shape=(24, 24), fps=500, track_s=(1, 1.5))
    bundle = train(*(simulate_wall(12, seed, cell=cell).array() for seed in (7102, 7103)), fps=500)
    build = simulate_wall(5, 7104, Fault("beam", 0.3, 3), cell=cell)
    (alarm,) = events(bundle, build.array())
    assert bundle.manifest.stride == 20
    assert 50 <= alarm["frame"] - build.truth.change_frame <= 400


def test_the_native_grid_sees_three_pixels_that_the_default_grid_bins_away(tmp_path):
    shape = (240, 320)
    reference, frames = scene(40, shape, seed=0), scene(50, shape)
    frames[30:, 59:62, 59:62] += 30
    write_bundle(train(reference, grid="native"), tmp_path / "native.onnx")
    native = read_bundle(tmp_path / "native.onnx")
    (alarm,) = events(native, frames)
    x, y, width, height = alarm["region"]
    assert alarm["change_frame"] == 30 and x <= 59 < 62 <= x + width < 70 and y <= 59 < 62 <= y + height < 70
    assert "cosine_rows" in native.arrays and "P" not in native.arrays
    assert events(train(reference), frames) == []


@pytest.mark.parametrize("settings", [{"basis": "cosine"}, {"basis": "dense"}, {"filter": "seq", "layers": 2}])
def test_each_basis_finds_the_same_faint_wide_change(settings):
    frames = scene(150).astype(float)
    frames[100:] += 5 * np.cos(np.arange(32) * np.pi / 16) * np.cos(np.arange(24) * np.pi / 12)[:, None]
    (alarm,) = events(train(scene(300, seed=0), **settings), frames)
    assert abs(alarm["change_frame"] - 100) <= 2
    at_most(alarm["frame"], 115, reached=118)
