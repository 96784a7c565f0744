"""The cell that the docs describe."""

import numpy as np
import pytest

from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part, simulate_wall


def area(frames):
    return (frames > WALL.material.melting_k - 273).sum(axis=(1, 2))


@pytest.mark.slow
def test_a_good_build_is_unsteady_in_the_ways_that_real_ones_are():
    build = simulate_wall(90, 0)
    frames, steady = build.array(), np.ones(4500, bool)
    for start, stop in [(0, 0), *build.truth.laser_off, *build.truth.frozen]:
        steady[start : stop + 5] = False
    late = area(frames[2000:][steady[2000:]])
    assert 0.04 < late.std() / late.mean() < 0.06
    assert 0.75 < late.min() / late.mean() < 0.87
    assert area(frames[:300][steady[:300]]).mean() < 0.96 * late.mean()
    assert (frames.min(), frames.max()) == WALL.camera.range_c
    assert build.truth.frozen and all((frames[a:b] == frames[a - 1]).all() for a, b in build.truth.frozen)
    assert np.array_equal(frames, build.array()) and not np.array_equal(frames[:5], simulate_wall(0.1, 1).array())


@pytest.mark.parametrize(
    ("kind", "size", "change"),
    [("power", 0.1, 0.19), ("power", -0.1, -0.19), ("speed", 0.2, -0.1), ("beam", 0.2, -0.15), ("base", 300, 0.49)],
)
def test_faults_move_the_pools_area_as_the_physics_says(kind, size, change):
    cell = WALL.but(track_s=(9, 9), warm_up_k=0)
    good, faulty = (simulate_wall(3, 0, *faults, cell=cell).array() for faults in ([], [Fault(kind, size, 1)]))
    assert np.array_equal(good[:50], faulty[:50])
    assert area(faulty[60:]).mean() / area(good[60:]).mean() - 1 == pytest.approx(change, abs=0.035)


def test_a_part_has_a_late_log_and_slows_at_its_corners():
    part = simulate_part(7, 1, "square")
    made = [shot.context for shot in part.recording.play()]
    off = part.truth.laser_off[0][0]
    assert [made[off + late]["laser_on"] for late in (2, 5)] == [True, False]
    speeds = [each["speed"] for each in made[:off]]
    assert max(speeds) == 8 and min(speeds[20:]) < 6
    assert {each["power"] for each in made} == {0, 480, 700}
