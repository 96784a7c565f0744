"""The default model on simulated parts. The long runs, with other seeds, are in benchmarks/detection.py."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from blast_agent import Monitor
from blast_training.simulate.cell import FIXED_VIEW, PLAIN, Ring
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part
from tests.support.training import at_most, played, raised, train

pytestmark = pytest.mark.xdist_group("parts")


def references(cell, seconds=30):
    made = (simulate_part(seconds, 8000 + n, ("disc", "square")[n % 2], cell=cell).recording for n in range(3))
    return [replace(each, play=list(each.play()).__iter__) for each in made]


def changed(recording, change):
    return replace(recording, play=lambda: map(change, recording.play()))


def without_log(recording):
    return changed(recording, lambda shot: shot._replace(laser_on=None, context=None))


@pytest.fixture(scope="module")
def bundle():
    return train(*references(PLAIN.but(ring=Ring())))


def part(seconds, seed, *faults, **changes):
    return simulate_part(seconds, seed, "hexagon", *faults, cell=PLAIN.but(ring=Ring(), **changes))


def test_fit_learns_the_logs_lag_and_range_and_the_ring(bundle):
    manifest, cells = bundle.manifest, bundle.arrays["pool_cells"]
    assert 0.03 < manifest.log.lag_s < 0.09 and manifest.log.power[::2] == (480, 700)
    assert manifest.knows_power and manifest.gate and not manifest.view
    rows, columns = manifest.shape
    assert np.isin(rows // 2 * columns + np.array([1, columns // 2]), cells).tolist() == [False, True]


def test_another_shape_and_a_new_nozzle_give_a_notice_and_no_alarm_also_when_the_log_comes_and_goes(bundle):
    good = part(30, 8010, nozzle_px=(3, -2.5)).recording
    seen = played(bundle, changed(good, lambda shot: shot._replace(context=None) if shot.number % 500 > 350 else shot))
    assert raised(seen) == [] and {notice["subject"] for each in seen for notice in each.notices} == {"pose"}
    assert seen[340].offset == pytest.approx((3, -2.5), abs=1)
    assert seen[-1].map_run_length == seen[-1].run_lengths[-1]


FAULTS = {"power": -0.2, "speed": 0.3, "beam": 0.2, "spot": 200}


@pytest.fixture(scope="module", params=product(FAULTS, [0, 7.5]), ids="{0[0]}-{0[1]}".format)
def faulty(bundle, request):
    """The fault's kind and start, its build's shots and truth, and the readings."""
    kind, start_s = request.param
    made = part(start_s + 7, 8014, Fault(kind, FAULTS[kind], start_s))  # Its spot is clear of the saturated core.
    shots = list(made.recording.play())
    return request.param, shots, made.truth, list(Monitor(bundle).update_many(shots))


def test_a_fault_is_one_incident_dated_and_placed(faulty):
    case, shots, truth, seen = faulty
    (alarm,) = [event for each in seen for event in each.events]
    hidden = 45 * (case[0] == "spot")  # Beside the ring, the spot is out of view at some headings.
    assert alarm["frame"] >= truth.change_frame and abs(alarm["change_frame"] - truth.change_frame) <= 8 + hidden
    assert alarm["position"] == pytest.approx([shots[alarm["change_frame"]].context[axis] for axis in "xyz"], abs=0.01)
    if case[0] == "spot":
        x, y, width, height = alarm["region"]
        assert x <= truth.region[0] + 2 <= x + width and y <= truth.region[1] + 2 <= y + height and width * height < 400
    else:
        sure = 0.5 if case[0] == "speed" else 0.99  # A fault that barely showed is never certain.
        assert seen[-1].p_change > sure and seen[-1].map_run_length < seen[-1].run_lengths[-1]
    at_most(alarm["frame"] - truth.change_frame, 30 + hidden, {("speed", 0): 40, ("speed", 7.5): 180}.get(case))


def test_a_fault_is_named_and_sized_where_its_slope_is_known_and_else_described(faulty):
    case, _, _, seen = faulty
    quantity, words = {"power": ("power", "less power than commanded"), "spot": ("local", "hotter")}.get(
        case[0], ("other", "pool area")
    )
    (alarm,) = raised(seen)
    share = pytest.approx(FAULTS["power"], rel=0.5) if quantity == "power" else None
    assert alarm["deviation"] == {"quantity": quantity, "share": share} and words in alarm["cause"]


def test_a_pool_aside_brings_cells_into_view_that_the_ring_had_hidden_and_they_are_no_misfit(bundle):
    usual, aside = (played(bundle, part(16, 8019, nozzle_px=each).recording) for each in ((0, 0), (2.5, 4)))
    assert raised(aside) == [] and sum(each.indication for each in aside) < sum(each.indication for each in usual) + 8


def test_a_fault_that_ends_clears(bundle):
    monitor, events = Monitor(bundle), []
    for reading in monitor.update_many(part(10, 8012, Fault("power", 0.2, 1, 3)).recording.play()):
        events += reading.events
        assert np.isfinite(monitor.change_map()).all()  # The page may ask at any frame.
    assert [each["event"] for each in events] == ["raised", "cleared"] and 250 <= events[1]["frame"] < 400


def test_a_drift_is_dated_nearer_its_start_than_its_alarm(bundle):
    (alarm,) = raised(played(bundle, part(22, 8013, Fault("drift", -0.01, 6)).recording))
    assert abs(alarm["change_frame"] - 300) < (alarm["frame"] - 300) / 2


def test_a_pool_that_flickers_more_is_a_fault_in_those_words(bundle):
    made = part(9, 8021, Fault("stubbing", 0.08, 5))
    (alarm,) = raised(played(bundle, made.recording))
    assert 0 <= alarm["frame"] - made.truth.change_frame <= 125 and "flickers more" in alarm["cause"]


def test_slow_dimming_is_a_notice(bundle):
    told = Monitor(bundle).update_many(part(180, 8014, Fault("fouling", 0.0005)).recording.play())
    first = next(each for each in told if each.events or each.notices)
    assert first.events == [] and "dimmed" in first.notices[0]["text"]
    at_most(round(first.time_s), 100, reached=180)


def test_a_sudden_jump_of_the_pool_is_a_fault(bundle):
    before, after = (list(part(5, 8015, nozzle_px=aside).recording.play()) for aside in ((0, 0), (4, 0)))
    (alarm,) = raised(played(bundle, replace(part(5, 8015).recording, play=(before[:150] + after[150:]).__iter__)))
    assert alarm["frame"] >= 150 and "has moved" in alarm["cause"]
    at_most(alarm["frame"], 189, reached=240)


@pytest.mark.parametrize(
    ("setting", "words"), [((1000.0, 8.0), "power of 1000 W"), ((480.0, 20.0), "speed of 20 mm/s")]
)
def test_a_setting_well_outside_the_trained_range_is_blind_and_named(bundle, setting, words):
    (event,) = raised(played(bundle, part(6, 8016, contour=setting, infill=setting).recording))
    assert (event["kind"], words in event["cause"]) == ("blind", True)


def test_a_setting_between_the_trained_ones_and_a_taller_hotter_part_are_watched(bundle):
    between = part(8, 8017, contour=(590.0, 10.0)).recording
    tall = part(20, 8018, warm_up_k=200, layer_mm=50).recording
    for seen in (played(bundle, each) for each in (between, tall)):
        assert raised(seen) == [] and np.mean([each.watched for each in seen]) > 0.7


def test_a_fixed_camera_with_no_log_follows_the_pool():
    cell = PLAIN.but(**FIXED_VIEW)
    fixed = train(*map(without_log, references(cell, 20)))
    made = simulate_part(14, 8020, "hexagon", Fault("beam", 0.2, 12), cell=cell)
    (alarm,) = raised(played(fixed, without_log(made.recording)))
    assert fixed.manifest.view and 0 <= alarm["frame"] - made.truth.change_frame <= 50
