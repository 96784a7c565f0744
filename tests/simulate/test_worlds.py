"""What worlds draw, what their cameras make of the light, and their faults."""

import ast
from itertools import combinations

import numpy as np
import pytest

from blast_agent import open_source
from blast_training.simulate.cell import PLAIN, ZERO_C, Log
from blast_training.simulate.control import run_process
from blast_training.simulate.course import Course
from blast_training.simulate.faults import KINDS, Fault
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.toolpath import SHAPES
from blast_training.simulate.worlds import draw_world
from tests.support.commands import ROOT

STILL = PLAIN.but(noise=0, spatter_per_s=0, shutter_every_s=None, range_c=(20, 3500), steady_pool_s=None)


@pytest.fixture(scope="module")
def cells():
    return [draw_world(seed) for seed in range(200)]


def test_worlds_span_the_stated_ranges(cells):
    def ends(values):
        return min(values := list(values)), max(values)

    logs = [each.log for each in cells if each.log]
    for found, (low, high) in [
        (ends(side for each in cells for side in each.camera.shape), (32, 160)),
        (ends(each.camera.fps for each in cells), (10, 200)),
        (ends(each.camera.bits for each in cells if each.camera.bits), (8, 16)),
        (ends(each.variation.flicker for each in cells), (0.01, 0.08)),
        (ends(each.rows_per_s for each in logs), (1, 100)),
        (ends(each.late_s for each in logs), (-0.5, 0.5)),
        (ends(each.process.dwell_s for each in cells), (0, 180)),
    ]:
        margin = 0.15 * (high - low)
        assert low <= found[0] <= low + margin and high - margin <= found[1] <= high
    assert draw_world(7) == cells[7] != cells[8]


def test_each_trait_of_a_world_comes_with_and_without_each_other(cells):
    traits = [
        (c.camera.thermal, c.camera.fixed, c.camera.fps > 45, not c.loop, not c.log, c.variation.flicker > 0.03)
        for c in cells
    ]
    for first, second in combinations(np.transpose(traits), 2):
        assert abs(np.corrcoef(first, second)[0, 1]) < 0.25


@pytest.mark.parametrize("world", range(24))
def test_each_world_shows_a_pool_in_the_pixels_that_it_states(cells, world):
    cell = cells[world]
    made = simulate_part(1, 0, SHAPES[world % len(SHAPES)], cell=cell, first=round(0.8 * cell.camera.fps))
    frames, camera = made.array(), cell.camera
    assert frames.shape[1:] == camera.shape
    assert frames.dtype == (np.float32 if not camera.bits else np.uint8 if camera.bits == 8 else np.uint16)
    floor, ceiling = (0, 2**camera.bits - 1) if camera.bits else camera.range_c
    assert floor <= frames.min() and frames.max() <= ceiling
    assert np.ptp(frames.mean(axis=0)) > max(0.05, 10 * camera.noise) * (ceiling - floor)
    assert made.truth.pool_mm2[0] > 0.2 * cell.process.bead_mm**2 and (made.log is None) == (cell.log is None)


def last_frame(cell, *faults):
    return simulate_part(1, 0, "disc", *faults, cell=cell, first=49).array()[0].astype(float)


def test_a_camera_of_radiance_follows_plancks_law_and_a_thermal_one_inverts_it():
    kelvin = last_frame(STILL) + ZERO_C
    assert last_frame(STILL.but(wavelength_um=0.85)) + ZERO_C == pytest.approx(kelvin, abs=0.1)
    counts = last_frame(STILL.but(wavelength_um=0.85, thermal=False, bits=16))
    hot = kelvin > 1600
    assert np.polyfit(1 / kelvin[hot], np.log(counts[hot]), 1)[0] == pytest.approx(-16_900, rel=0.01)


def test_liquid_emits_less_than_solid_and_oxide_covers_its_share_of_it():
    cell = STILL.but(wavelength_um=0.85, thermal=False, bits=16, shape=(128, 128))
    kelvin, solid = last_frame(cell.but(thermal=True, bits=None)) + ZERO_C, last_frame(cell)
    ratio = last_frame(cell.but(liquid_emits=0.5, oxide_emits=1.5, oxide=0.25)) / np.maximum(solid, 1)
    assert ratio[(kelvin > 1450) & (kelvin < 1600)] == pytest.approx(1, abs=0.02)
    molten = ratio[kelvin > 1800]
    assert np.quantile(molten, [0.3, 0.98]) == pytest.approx([0.5, 1.5], abs=0.01)
    assert np.mean(molten > 1) == pytest.approx(0.25, abs=0.1)


def test_a_fixed_camera_keeps_the_pools_light_wherever_it_falls_between_its_pixels():
    cell = STILL.but(fixed=True, view_mm=40, wavelength_um=0.85, thermal=False, bits=16, flicker=0, dips_per_s=0)
    totals = simulate_part(4, 0, cell=cell, first=100).array().sum(axis=(1, 2))
    assert totals.std() < 0.01 * totals.mean()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("world", [1, 9])
def test_each_fault_shows_from_the_frame_that_the_truth_gives_and_not_before(cells, world, kind):
    cell = cells[world].but(shape=(32, 32), fps=10, radius_mm=3.5 * cells[world].process.bead_mm, contour=(600, 20))
    size = 100 * KINDS[kind].size if kind in ("drift", "fouling") else KINDS[kind].size
    good, faulty = (simulate_part(4, 3, "triangle", *faults, cell=cell) for faults in ([], [Fault(kind, size, 0.5)]))
    differs = (good.array() != faulty.array()).any(axis=(1, 2))
    assert differs.argmax() == faulty.truth.change_frame >= 5


def test_faults_may_be_gradual_may_end_and_may_overlap():
    faults = [Fault("spot", 150, 3, 3.5), Fault("power", -0.2, 0, ramp_s=2), Fault("power", 0.1, 2.5, 4)]
    cell = STILL.but(flicker=0, dips_per_s=0, build_power=0)
    delivered = Course(cell, "disc", 5, 0, faults).delivered
    assert delivered[[49, 99, 124, 125, 199, 200]] == pytest.approx([0.9, 0.8, 0.8, 0.9, 0.9, 0.8])
    truth = simulate_part(5, 0, "disc", *faults, cell=cell).truth
    told = [(each.fault, each.size, each.change_frame, each.end_frame, each.ramp_s) for each in truth.faults]
    assert told == [("power", -0.2, 0, None, 2), ("power", 0.1, 125, 200, 0), ("spot", 150, 150, 175, 0)]
    assert (truth.fault, truth.change_frame, truth.end_frame) == ("power", 0, None)


@pytest.mark.parametrize("kind", KINDS)
def test_the_log_of_an_open_loop_shows_no_fault(kind):
    good, faulty = (simulate_part(7, 0, "disc", *faults).log for faults in ([], [Fault(kind, KINDS[kind].size, 1)]))
    assert all(np.array_equal(good[key], faulty[key]) for key in good)


def test_weak_starts_weaken_only_the_start_of_each_track_and_stopped_powder_no_longer_flies():
    calm = STILL.but(flicker=0, dips_per_s=0, build_power=0)
    course = Course(calm, "square", 30, 0, [Fault("weak-start", 0.7, 1)])
    lit = course.path.power > 0
    weak, starts = np.flatnonzero(lit & (course.delivered != 1)), np.flatnonzero(lit[1:] & ~lit[:-1]) + 1
    assert len(starts) > 2 and weak.tolist() == [start + n for start in starts for n in range(10)]
    stopped = Fault("powder", 0, 0.5)
    assert np.array_equal(last_frame(calm.but(powder_grains=50), stopped), last_frame(calm))
    assert not np.array_equal(last_frame(calm.but(powder_grains=50)), last_frame(calm))


@pytest.mark.parametrize("world", [None, 2])
def test_a_stretch_of_a_shorter_build_is_that_of_the_whole(world):
    cell = PLAIN if world is None else draw_world(world)
    cell = cell.but(shape=(32, 32), fps=20, noise=0, shot_noise=0, spatter_per_s=0, powder_grains=0, bits=16)
    whole, stretch = simulate_part(14, 5, cell=cell), simulate_part(12, 5, cell=cell, first=200)
    assert np.abs(whole.array()[200:240].astype(int) - stretch.array()).max() < 100
    assert [shot.number for shot in stretch.recording.play()] == list(range(200, 240))


@pytest.mark.slow
@pytest.mark.parametrize("world", [2, 4])
def test_a_faulty_build_that_goes_on_from_the_good_ones_checkpoint_is_the_one_that_runs_from_the_start(world):
    cell = draw_world(world).but(shape=(32, 32), fps=20, noise=0, shot_noise=0, spatter_per_s=0, powder_grains=0)
    good, fault = run_process(Course(cell, "disc", 60, 5, [])), Fault("power", -0.2, 45)
    whole = simulate_part(48, 5, "disc", fault, cell=cell)
    quick = simulate_part(48, 5, "disc", fault, cell=cell, first=880, good=good)
    assert good.before(2000).tick > 0 and quick.truth == whole.truth
    assert np.array_equal(quick.log["power"], whole.log["power"]) and np.array_equal(quick.array(), whole.array()[880:])


@pytest.mark.parametrize("log", [Log(), Log(1, 0.5), Log(100, -0.5, holes_per_minute=20)])
def test_the_saved_log_reads_back_as_the_frames_context(tmp_path, log):
    part = simulate_part(20, 1, "square", cell=PLAIN.but(shape=(8, 8), log=log))
    part.save(tmp_path / "part.npy")
    with open_source(f"{tmp_path}/part.npy#fps=50&context={tmp_path}/part.log.csv") as source:
        for frame, shot in zip(source, part.recording.play(), strict=True):
            assert frame.context == pytest.approx(shot.context, abs=1e-6)
    steps = np.diff(part.log["time_s"])
    assert steps.min() == pytest.approx(1 / log.rows_per_s) and (steps.max() > 2) == bool(log.holes_per_minute)
    logged = part.log["time_s"][part.log["laser_on"] == 0] - log.late_s
    assert all(any(a - 1 <= each * 50 <= b for a, b in part.truth.laser_off) for each in logged if each < 20)


def test_the_simulator_and_the_detector_share_no_code():
    def imported(*folders):
        paths = [path for folder in folders for path in ROOT.glob(folder + "/**/*.py")]
        nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
        return {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("blast")}

    training = "offline_training/blast_training"
    outside = {name for name in imported(f"{training}/simulate") if not name.startswith("blast_training.simulate")}
    assert outside == {
        "blast_agent.context.timeline",
        "blast_agent.errors",
        "blast_agent.files",
        "blast_agent.userfiles",
        "blast_agent.learning.recordings",
    }
    detector = imported("agent", *(f"{training}/{name}" for name in ("calibration", "prior", "baselines")))
    assert detector and not any("simulate" in name for name in detector)
