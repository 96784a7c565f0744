"""What `fit` accepts, refuses and warns of."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from PIL import Image

import blast_training
from blast_agent import InputError
from blast_agent.bundle import read_bundle
from blast_agent.learning.recordings import Recording
from blast_agent.learning.sample import Sample
from tests.support.bundles import scene
from tests.support.commands import json_lines, run
from tests.support.training import alarms, at_most, events, raised, readings, train

SMALL = (12, 16)


def warnings(bundle):
    return " ".join(bundle.manifest.provenance["findings"]["warnings"])


def test_fit_export_inspect_and_replay_with_a_region_and_a_mask(tmp_path):
    np.save(tmp_path / "good.npy", scene(200, seed=0))
    mask = np.full((24, 32), 255, np.uint8)
    mask[10:14, 20:26] = 0
    Image.fromarray(mask).save(tmp_path / "mask.png")
    (tmp_path / "fit.yaml").write_text("mask: mask.png\nfps: 1\ngrid: 9x14\n")
    told = run(
        "blast-train",
        "fit",
        tmp_path / "good.npy",
        "-o",
        tmp_path / "b.npz",
        "--fps",
        50,
        "--roi",
        "2,1,28,18",
        "--config",
        tmp_path / "fit.yaml",
    ).stdout
    assert all(
        words in told for words in ("9x14", "50 frames/s", "Laser gate", "Smallest fault", "extrapolated", "thin")
    )
    run("blast-train", "export", tmp_path / "b.npz", "-o", tmp_path / "b.onnx")
    manifest = json.loads(run("blast-train", "inspect", tmp_path / "b.onnx", "--json").stdout)
    assert manifest["id"] == read_bundle(tmp_path / "b.npz").id
    assert manifest["provenance"]["references"] == [{"name": str(tmp_path / "good.npy"), "frames": 200}]

    frames = scene(150, faults=[(100, 150)]).astype(float)
    frames[20:, 10:14, 20:26] = np.nan
    frames[40:, 20:] = 9000
    np.save(tmp_path / "build.npy", frames)
    (alarm,) = json_lines(run("blast-agent", "replay", tmp_path / "b.onnx", tmp_path / "build.npy", "--json").stdout)
    x, y, width, height = alarm["region"]
    assert alarm["change_frame"] == 100 and 2 <= x <= 3 and 1 <= y <= 2 and x + width >= 9 and y + height >= 8


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--config", "misspelt.yaml"], "did you mean 'layers'"),
        (["--grid", "100x100"], "finer"),
        (["--grid", "big"], "HEIGHTxWIDTH"),
        (["--roi", "10,10,30,30"], "leaves the frame"),
        (["--fps", "0"], "fps"),
        (["-o", "b.pkl"], ".npz or .onnx"),
        (["-o", "absent/b.npz"], "does not exist"),
        (["absent.npy"], "absent.npy"),
    ],
)
def test_bad_options_get_status_2(tmp_path, arguments, words):
    np.save(tmp_path / "good.npy", scene(40))
    (tmp_path / "misspelt.yaml").write_text("layres: 2\n")
    command = ("blast-train", "fit", "good.npy", "-o", "b.npz", "--fps", 50, *arguments)
    assert words in run(*command, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.glob("b.*"))


@pytest.mark.parametrize("settings", [{"model": "paper"}, {"basis": "dense"}, {"filter": "seq"}])
def test_a_dense_basis_that_cannot_fit_is_refused_before_the_footage_is_read(settings):
    def frames():
        yield from scene(5, (480, 640))
        raise AssertionError("read on")

    with pytest.raises(InputError, match=r"dense basis cannot fit.*377\.5 GB"):
        train(frames, grid="native", **settings)


@pytest.mark.parametrize("model", ["calibrated", "paper"])
@pytest.mark.parametrize(
    ("recordings", "words"),
    [
        ([scene(5)], "too short"),
        ([np.zeros((50, 8, 8))], "constant"),
        ([scene(1).repeat(50, axis=0)], "constant"),
        ([np.full((50, 8, 8), np.nan)], "NaN"),
        ([scene(30), scene(30, SMALL)], "good-1: frame 0 has size 12×16"),
        ([scene(30), scene(0)], "no frames"),
        ([scene(30) * 1e-25], "rescale"),
    ],
)
def test_an_unusable_reference_is_refused(recordings, words, model):
    with pytest.raises(InputError, match=words):
        train(*recordings, model=model)


def test_footage_is_not_replaced_by_a_bundle(tmp_path):
    np.savez(tmp_path / "footage.npz", frames=scene(20))
    with pytest.raises(InputError, match="is not a bundle, so it is kept"):
        blast_training.fit([scene(200)], tmp_path / "footage.npz", fps=50)
    assert len(np.load(tmp_path / "footage.npz")["frames"]) == 20


def test_a_bundle_that_could_never_alarm_is_refused():
    rng = np.random.default_rng(0)
    level, contrast = rng.uniform(0, 255, (12, 1, 1)), 10 ** rng.uniform(-1, 3, (12, 1, 1))
    scenes = (level + contrast * rng.normal(size=(12, 8, 8))).repeat(10, axis=0)
    wild = (scenes + rng.normal(size=scenes.shape)).clip(0, 255).astype(np.uint8)
    with pytest.raises(InputError, match="could never alarm"):
        train(wild, fps=1, checked=True)


def test_corrupt_frames_and_dead_pixels_in_the_reference_are_left_out():
    reference, frames = (scene(200, SMALL, seed=0).astype(float), scene(100, SMALL, faults=[(60, 100)]).astype(float))
    reference[0], reference[50, 2, 2], reference[90], reference[120, 5, 5] = np.nan, np.inf, 1e30, 1e7
    reference[:, 11, 15] = frames[:, 11, 15] = np.nan
    bundle = train(reference, checked=True)
    assert "4 of 200 frames held NaN" in warnings(bundle)
    assert [each["change_frame"] for each in events(bundle, frames)] == [60]


def test_mixed_and_saturated_references_are_warned_of():
    good = [np.minimum(scene(200, SMALL, seed=seed), 1000) for seed in range(3)]
    assert "saturated" in (plain := warnings(train(*good, checked=True))) and "mixed" not in plain
    assert "mixed: good-3 differs" in warnings(train(*good, 500 + 1.3 * (good[0] - 500.0), checked=True))


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e4, 0), (0.25, 30_000), (-1, 0)])
def test_the_frames_unit_does_not_matter(scale, offset):
    bundle = train(scene(150, SMALL, seed=0).astype(float) * scale + offset)
    frames = scene(200, SMALL, faults=[(150, 200)]).astype(float) * scale + offset
    assert [each["change_frame"] for each in alarms(bundle, frames)] == [150]


def test_the_same_seed_gives_the_same_bundle():
    first, again, other = (train(scene(40, SMALL), seed=seed).id for seed in (1, 1, 2))
    assert first == again != other


def test_cuts_of_one_file_are_one_build():
    cuts = [Recording.of(f"one.avi#frames={n}", 50, scene(1050, SMALL, seed=n)) for n in range(3)]
    assert "mostly one build" in warnings(train(*cuts, checked=True))


def test_on_the_models_own_null_the_time_to_a_false_alarm_is_near_a_low_target():
    rng, target_s = np.random.default_rng(0), 500
    picture = rng.uniform(80, 120, (8, 8))
    bundle = train(*(picture + rng.normal(0, 2, (3, 2500, 8, 8))), fps=1, hours_per_false_alarm=target_s / 3600)
    seen = [each for frames in picture + rng.normal(0, 2, (5, 2500, 8, 8)) for each in readings(bundle, frames)]
    watched = sum(each.state == "watching" for each in seen)
    assert watched > 0.95 * len(seen) and watched / len(raised(seen)) / target_s > 0.5
    at_most(round(watched / len(raised(seen)) / target_s, 1), 2, reached=2.5)


def test_fit_in_python_takes_files_and_arrays_and_reports_its_progress(tmp_path):
    np.save(tmp_path / "good.npy", scene(60, SMALL, seed=0))
    stages = []

    def progress(stage, steps):
        stages.append(stage)
        return nullcontext(lambda steps: None)

    told = blast_training.fit([tmp_path / "good.npy", scene(60, SMALL)], tmp_path / "b.npz", fps=50, progress=progress)
    assert "array 2 (60 frames)" in " ".join(told.split()) and "Training the prior" in stages
    assert read_bundle(tmp_path / "b.npz").manifest.format_version == 3
    for references, settings, words in (([], {}, "No reference"), ([scene(60)], {}, "fps"), ([], {"fsp": 5}, "fps")):
        with pytest.raises(InputError, match=words):
            blast_training.fit(references, tmp_path / "c.npz", **settings)


def test_a_known_length_past_the_limit_is_refused_before_reading():
    def unread():
        raise AssertionError("read")

    with pytest.raises(InputError, match="past the limit"):
        train(Recording("long", 50, unread, length=10**9))


def test_a_frame_size_that_suggests_telemetry_rows_is_warned_of():
    assert "#telemetry_rows=3" in warnings(train(scene(30, (63, 80)), model="unstructured"))


def test_frames_that_each_come_three_times_are_trained_at_their_true_rate():
    bundle = train(scene(100, SMALL, seed=0).repeat(3, axis=0), fps=30)
    (alarm,) = alarms(bundle, scene(60, SMALL, faults=[(50, 60)]).repeat(3, axis=0))
    assert bundle.manifest.step_s == pytest.approx(0.1) and alarm["frame"] <= 150 + 6


def test_the_sample_is_bounded_contiguous_and_spread_over_every_recording():
    sample = Sample(1, max_rows=1000, max_bytes=10**9, block_rows=50)
    for recording, length in enumerate((20_000, 30, 5000)):
        for t in range(length):
            sample.add(recording, np.array([t]))
    stretches = sample.stretches()
    assert 900 <= sum(len(each.rows) for each in stretches) <= 1000
    assert all((np.diff(each.rows[:, 0]) == 1).all() for each in stretches)
    assert {each.recording for each in stretches} == {0, 1, 2}
    assert np.diff([*(each.rows[0, 0] for each in stretches if each.recording == 0), 20_000]).max() <= 3200
