import numpy as np
import pytest
from scipy.integrate import quad

from blast_agent import open_source
from blast_training.simulate import eagar_tsai
from blast_training.simulate.lded import Fault, Machine, simulate_build
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.truth import Truth
from tests.support.commands import run


def area(frames):
    return (frames > eagar_tsai.MELTING_K - 273).sum(axis=(1, 2))


@pytest.mark.parametrize(("x", "y"), [(0, 0), (-2e-3, 0), (5e-4, 7e-4)])
def test_the_temperature_equals_the_integral_taken_slowly(x, y):
    def integrand(t):
        w = 1e-5 * t + 5e-4**2
        return t**-0.5 / w * np.exp(-((x + 0.01 * t) ** 2 + y**2) / (2 * w))

    expected = 0.36 * 5e-6 / 25 / (np.pi * np.sqrt(4 * np.pi * 5e-6)) * quad(integrand, 0, 20, limit=200)[0]
    assert eagar_tsai.rise_per_watt(np.array(x), np.array(y), 0.01, 5e-4) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_good_build_is_unsteady_in_the_ways_that_real_ones_are():
    build = simulate_build(90, 0)
    frames, steady = build.array(), np.ones(4500, bool)
    for start, stop in [(0, 0), *build.truth.laser_off, *build.truth.frozen]:
        steady[start : stop + 5] = False
    late = area(frames[2000:][steady[2000:]])
    assert 0.04 < late.std() / late.mean() < 0.06
    assert 0.75 < late.min() / late.mean() < 0.87
    assert area(frames[:300][steady[:300]]).mean() < 0.96 * late.mean()
    assert (frames.min(), frames.max()) == Machine().range_c
    assert build.truth.frozen and all((frames[a:b] == frames[a - 1]).all() for a, b in build.truth.frozen)
    assert (np.array_equal(frames, build.array()), np.array_equal(frames[:5], simulate_build(90, 1).array()[:5])) == (
        True,
        False,
    )


@pytest.mark.parametrize(
    ("kind", "size", "change"),
    [("power", 0.1, 0.19), ("power", -0.1, -0.19), ("speed", 0.2, -0.1), ("beam", 0.2, -0.15), ("base", 300, 0.49)],
)
def test_faults_move_the_pools_area_as_the_physics_says(kind, size, change):
    machine = Machine(gap_s=(0, 0), warm_up_k=0)
    good, faulty = (simulate_build(3, 0, fault, machine).array() for fault in (None, Fault(kind, size, 1)))
    assert np.array_equal(good[:50], faulty[:50])
    assert area(faulty[60:]).mean() / area(good[60:]).mean() - 1 == pytest.approx(change, abs=0.035)


def test_the_command_writes_frames_and_their_truth(tmp_path):
    run("blast-train", "simulate", "lded", "--seconds", 2, "--fault", "spot", "--at", 1, "-o", tmp_path / "x.npy")
    truth = Truth.model_validate_json((tmp_path / "x.truth.json").read_text())
    extra = np.load(tmp_path / "x.npy") - simulate_build(2, 0).array()
    (t, *_), rows, columns = np.nonzero(extra)
    assert (t, columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1) == (truth.change_frame, *truth.region)
    assert (
        "power, speed" in run("blast-train", "simulate", "--fault", "pwer", "-o", tmp_path / "y.npy", status=2).stderr
    )


def test_a_part_is_saved_with_a_late_log_that_reads_back_as_its_frames_context(tmp_path):
    part = simulate_part(7, 1, "square")
    part.save(tmp_path / "part.npy")
    with open_source(f"{tmp_path}/part.npy#fps=50&context={tmp_path}/part.log.csv") as source:
        read = [frame.context for frame in source]
    made = [shot.context for shot in part.recording.play()]
    assert [each["x"] for each in read[:200]] == pytest.approx([each["x"] for each in made[:200]], abs=0.01)
    off = part.truth.laser_off[0][0]
    assert [made[off + late]["laser_on"] for late in (2, 5)] == [True, False]
    speeds = [each["speed"] for each in made[:off]]
    assert max(speeds) == 8 and min(speeds[20:]) < 6
