"""The pool, the heat that stays and the closed loop, against what is known."""

import numpy as np
import pytest
from scipy.integrate import quad

from blast_training.simulate.cell import PLAIN, ROOM_K, WALL, Loop, Material
from blast_training.simulate.control import nominal_area, run_process
from blast_training.simulate.course import Course
from blast_training.simulate.eagar_tsai import Ages
from blast_training.simulate.faults import Fault
from blast_training.simulate.heat import AGE_S, CELL_MM, LONGEST_STEP_S, Footprint, Heat
from blast_training.simulate.melt import Melt
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.toolpath import Part, draw_part
from blast_training.simulate.viewport import Viewport
from blast_training.simulate.worlds import ALLOYS

CALM = {"flicker": 0, "dips_per_s": 0, "build_power": 0, "build_base_k": 0, "warm_up_k": 0}
TRUE = PLAIN.but(steady_pool_s=None, heat_kept=0.8, plate_cooling_s=60, **CALM)
POINT = Viewport((1, 1), 1.0)


def eagar_tsai(material, beam, place, source, oldest_s):
    """The integral taken slowly, in SI units. `source` gives the beam's place in mm and its power at each age."""
    a, k = material.diffusivity * 1e-6, material.conductivity * 1e3

    def integrand(t):
        w, (at, watts) = 2 * a * t + (beam / 1e3) ** 2, source(t)
        return watts * t**-0.5 / w * np.exp(-(abs((place - at) / 1e3) ** 2) / (2 * w))

    total = quad(integrand, 0, oldest_s, limit=500, epsrel=1e-4)[0]
    return material.absorptivity * a / k / (np.pi * np.sqrt(4 * np.pi * a)) * total


@pytest.mark.parametrize("material", ALLOYS, ids=lambda each: each.name)
@pytest.mark.parametrize(("beam", "speed"), [(0.5, 10), (0.3, 28), (0.8, 7)])
def test_the_steady_pool_equals_the_integral_taken_slowly(material, beam, speed):
    for place in (0j, -2 + 0j, 0.5 + 0.7j):
        expected = eagar_tsai(material, beam, place, lambda t: (-speed * t, 600), 20)
        assert Ages(material).steady(POINT, place, 0j, speed, 600, beam).item() == pytest.approx(expected, rel=1e-3)


def test_316l_at_600_w_has_the_known_pool():
    molten = ROOM_K + Ages(Material()).steady(Viewport((400, 400), 0.01), 0j, 0j, 10, 600, 0.5) > 1700
    assert (molten.any(axis=1).sum() / 100, molten.any(axis=0).sum() / 100) == pytest.approx((1.44, 1.56), abs=0.03)


def test_on_a_straight_track_the_true_paths_pool_becomes_the_steady_one():
    course = Course(WALL.but(steady_pool_s=None, track_s=(9, 9), **CALM), None, 2, 0, [])
    melt, view = Melt(course, course.path.power), Viewport((40, 40), 0.1)
    early, late = (melt.pool(view, course.path.place[tick], tick) for tick in (2, 99))
    steady = Ages(Material()).steady(view, 0j, 0j, 10, 600, 0.5)
    assert np.abs(late - steady).max() < 0.002 * steady.max()
    standing = eagar_tsai(Material(), 0.5, 0j, lambda t: (0j, 600), 0.05)  # It has hardly moved in its first 50 ms.
    assert early.max() == pytest.approx(standing, rel=0.05)


def test_at_a_wrong_speed_the_pool_is_that_of_the_true_speed():
    course = Course(WALL.but(steady_pool_s=None, track_s=(9, 9), **CALM), None, 2, 0, [Fault("speed", 0.3, 0.5)])
    view = Viewport((40, 40), 0.1)
    pool = Melt(course, course.path.power).pool(view, course.path.place[99], 99)
    assert pool == pytest.approx(Ages(Material()).steady(view, 0j, 0j, 13, 600, 0.5), abs=2)


def test_the_pool_follows_the_true_path_round_a_corner_and_cools_in_a_gap():
    course = Course(TRUE.but(fps=500), "triangle", 6, 0, [])
    path, melt, times = course.path, Melt(course, course.path.power), np.arange(course.ticks) / course.rate
    corner, off = np.flatnonzero(np.diff(path.heading))[0], np.flatnonzero(path.power == 0)[0]
    for tick in (corner + 50, off + 30):

        def source(age, tick=tick):
            return (np.interp(times[tick] - age, times, each) for each in (path.place, path.power))

        place = path.place[tick - 60]
        expected = eagar_tsai(Material(), 0.5, place, source, AGE_S)
        assert melt.pool(POINT, place, tick).item() == pytest.approx(expected, rel=0.06)


def heat_of(shape, cell=TRUE):
    part = shape if isinstance(shape, Part) else draw_part(shape, cell.process, np.random.default_rng(0))
    return Heat(cell, Footprint(part, cell.process.bead_mm), LONGEST_STEP_S)


@pytest.mark.parametrize("height_mm", [0, 3, 200])
def test_heat_is_conserved_but_for_the_surfaces_loss_and_stays_smooth(height_mm, monkeypatch):
    monkeypatch.setattr("blast_training.simulate.heat._SURFACE_LOSS", 0)
    heat = heat_of("bracket", TRUE.but(plate_cooling_s=1e12, diffusivity=9))
    for step in range(300):
        heat.step(-2 + 1j, 10.0 * (step < 100), height_mm)
    assert (heat.rise * heat.capacity).sum() == pytest.approx(1000) and heat.rise.min() >= 0


def test_a_pulse_on_the_plate_fades_as_in_a_half_space():
    heat, material = heat_of("disc", TRUE.but(plate_cooling_s=1e12)), Material()
    heat.step(0j, 100, 0)
    for _ in range(round(3 / LONGEST_STEP_S)):
        heat.step(0j, 0, 0)
    expected = 2 * 100 * material.diffusivity / material.conductivity / (4 * np.pi * 5 * (AGE_S + 3)) ** 1.5
    assert POINT.resample(heat.top, CELL_MM, 0j).item() == pytest.approx(expected, rel=0.1)


def test_the_heat_lies_where_the_beam_has_been():
    heat = heat_of("disc")
    heat.step(4 - 2j, 100, 0)
    view = Viewport((41, 61), 0.25, turn_deg=30, tilt_deg=40)
    row, column = np.unravel_index(view.resample(heat.top, CELL_MM, 1 + 1j).argmax(), view.shape)
    assert abs(complex(column, row) - view.pixel_of(4 - 2j, 1 + 1j)) < CELL_MM / 0.25


def areas(shape, seconds, cell, *faults):
    """The times, the pool's areas over those on a cold plate, and the trim of the power, where the pool has settled."""
    course = Course(cell, shape, seconds, 0, faults)
    commanded, found, _ = run_process(course)
    ticks = np.flatnonzero(np.isfinite(found) & (course.track_s > 1))
    speeds, powers = dict([cell.process.contour, cell.process.infill]), course.path.power[ticks]
    nominal = [nominal_area(cell.material, cell.process.beam_mm, each, speeds[each]) for each in powers.tolist()]
    return ticks / course.rate, found[ticks] / nominal, commanded[ticks] / powers


@pytest.mark.slow
def test_minute_five_is_hotter_than_minute_one_and_dwells_drain_the_heat():
    times, hot, _ = areas("disc", 300, TRUE)
    assert 1.25 < hot[times > 240].mean() / hot[times < 60].mean() < 1.8
    times, cooled, _ = areas("disc", 400, TRUE.but(dwell_s=240, dwell_every=8))
    resumed = np.diff(times).argmax() + 1
    _, cold, _ = areas("disc", 10, TRUE.but(stock_mm=8 * TRUE.process.layer_mm))
    contour = slice(0, 15)
    assert cooled[resumed:][contour].mean() == pytest.approx(cold[contour].mean(), rel=0.02)
    assert hot[resumed:][contour].mean() > 1.2 * cold[contour].mean()


@pytest.mark.slow
def test_a_thin_wall_runs_hotter_than_a_boss_and_the_first_layer_coolest():
    same = TRUE.but(infill=TRUE.process.contour)
    (times, wall, _), (_, boss, _) = (areas(shape, 60, same.but(stock_mm=5)) for shape in ("tube", "disc"))
    assert wall[times > 30].mean() > 1.5 * boss[len(boss) // 2 :].mean()
    times, rising, _ = areas("tube", 20, same)
    assert rising[times < 4].mean() == pytest.approx(1, abs=0.06) and rising[times > 15].mean() > 1.3


@pytest.mark.slow
def test_a_closed_loop_holds_its_target_while_its_power_sinks():
    times, held, trim = areas("disc", 200, TRUE.but(loop=Loop(), flicker=0.03))
    for start in (10, 150):
        assert held[(times > start) & (times < start + 50)].mean() == pytest.approx(1, abs=0.03)
    assert trim[times > 150].mean() < trim[times < 30].mean() - 0.1


@pytest.mark.slow
def test_under_a_closed_loop_a_slow_loss_shows_in_the_logged_power_and_not_in_the_pool():
    cell = TRUE.but(loop=Loop(), heat_kept=0.3)
    good, faulty = (simulate_part(60, 0, "disc", *f, cell=cell) for f in ([], [Fault("power", -0.15, 5, ramp_s=30)]))
    assert faulty.log["power"][-500:].mean() / good.log["power"][-500:].mean() == pytest.approx(1 / 0.85, abs=0.01)
    pools = [np.nanmean(np.array(each.truth.pool_mm2[40:], float)) for each in (good, faulty)]
    assert pools[1] == pytest.approx(pools[0], rel=0.01)
