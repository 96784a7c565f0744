"""Finding the clipped pixels of a frame."""

import json

import numpy as np
import pytest

from blast_agent.sources.saturation import saturation
from tests.sources.samples import read, video
from tests.support.commands import run

DARK = np.random.default_rng(9).normal(120, 8, (96, 128)).round()


def light(peak, seed=0, noise=0.004, power=1):
    y, x = np.indices(DARK.shape)
    glow = peak * np.exp(-((((x - 64) ** 2 + (y - 48) ** 2) / 500) ** power))
    return 0.05 * peak + glow + np.random.default_rng(seed).normal(0, noise * peak, DARK.shape)


@pytest.mark.parametrize(
    ("dtype", "ceiling"), [("u1", 255), ("u2", 4095), ("u2", 65535), ("u2", 1300), ("i2", 32767), ("f4", 2007.3)]
)
@pytest.mark.parametrize("stuck", [0, 1, 6])
def test_a_plateau_is_found_at_any_ceiling_beneath_stuck_pixels(dtype, ceiling, stuck):
    pixels = np.minimum(light(2 * ceiling), ceiling).astype(dtype)
    expected = pixels == pixels.max()
    pixels[0, :stuck] = 65535 if dtype == "f4" else np.iinfo(dtype).max
    assert saturation(pixels).mask.mean() == pytest.approx(expected.mean(), abs=0.004)
    assert saturation(pixels).mask[expected].all()


@pytest.mark.parametrize(("dtype", "peak"), [("u1", 60), ("u1", 230), ("u2", 40), ("u2", 900), ("u2", 3700), ("f4", 1)])
@pytest.mark.parametrize("noise", [0, 0.004, 0.01])
def test_a_pool_below_the_ceiling_is_not_marked(dtype, peak, noise):
    frames = [light(peak, seed, noise).clip(0).astype(dtype) for seed in range(20)]
    assert max(saturation(frame, previous=frames[0]).mask.mean() for frame in frames) < 0.001


def test_a_noisy_flat_top_is_not_marked():
    one, two = (light(3700, seed, power=8).astype("u2") for seed in (1, 2))
    assert saturation(two, previous=one).mask.mean() == 0


def test_one_clipped_channel_is_enough():
    red = np.minimum(light(5000), 255)
    pixels = np.dstack([red, light(150), light(40)]).clip(0).astype("u1")
    assert saturation(pixels).mask.mean() == pytest.approx(np.mean(red == 255), abs=0.1)
    assert saturation(pixels).mask[red == 255].all()


@pytest.mark.parametrize(("value", "share"), [(4095, 1), (1023, 1), (65520, 1), (500, 0), (0, 0)])
def test_a_blank_frame_is_clipped_only_at_a_full_scale(value, share):
    pixels = np.full((24, 32), value, "u2")
    pixels[3, 3] = 65535
    assert saturation(pixels).mask.mean() == share


@pytest.mark.parametrize(("ceiling", "with_previous"), [(4095, False), (4095, True), (3000, True)])
def test_a_subtracted_dark_frame_hides_nothing(ceiling, with_previous):
    raw = [np.minimum(light(9000, seed) + DARK, ceiling) for seed in (1, 2)]
    one, two = ((frame - DARK).astype("u2") for frame in raw)
    found = saturation(two, previous=one if with_previous else None)
    assert found.mask.mean() == pytest.approx(np.mean(raw[1] == ceiling), rel=0.06)


@pytest.mark.parametrize("peak", [60, 500])
def test_compressed_video_is_clipped_only_near_white(tmp_path, peak):
    frames = np.array([light(peak, seed).clip(0, 255) for seed in range(5)]).astype("u1")
    video(tmp_path / "a.mp4", frames[..., None].repeat(3, 3), "libx264", "yuv420p")
    for pixels in read(tmp_path / "a.mp4"):
        assert saturation(pixels).mask.mean() == pytest.approx(np.mean(frames == 255), rel=0.2)


def test_probe_gives_the_share_of_a_small_pool(tmp_path):
    pixels = np.full((288, 382), 500, "f4")
    pixels[100:108, 100:110], pixels[102:106, 100:110] = np.linspace(1400, 1700, 80).reshape(8, 10), 1800
    np.save(tmp_path / "a.npy", pixels[None])
    report = json.loads(run("blast-agent", "probe", tmp_path / "a.npy", "--json").stdout)
    assert (report["saturated"], report["saturated_in_pool"]) == (40 / pixels.size, 0.5)


@pytest.mark.parametrize("stored", [np.nan, np.inf])
def test_over_range_pixels_without_a_value_count_and_cold_or_dead_ones_do_not(stored):
    pixels = light(2400)
    over = pixels > 2000
    pixels[over], pixels[:, -1], pixels[:9, :9], pixels[80, 30] = stored, np.nan, np.nan, np.nan
    np.testing.assert_array_equal(saturation(pixels).mask, over)


def test_probe_reports_it(tmp_path):
    raw = np.minimum([light(9000, seed) + DARK for seed in range(6)], 4095)
    np.save(tmp_path / "a.npy", (raw - DARK).astype("u2"))
    report = json.loads(run("blast-agent", "probe", tmp_path / "a.npy", "--json").stdout)
    assert report["saturated"] == pytest.approx(np.mean(raw == 4095), rel=0.06)
