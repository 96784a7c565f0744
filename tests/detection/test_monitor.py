import json

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle import read_bundle
from tests.support.bundles import scene, small_bundle
from tests.support.training import alarms, events, outline, readings


@pytest.fixture
def bundle(tmp_path):
    return read_bundle(small_bundle(tmp_path / "b.npz"))


def test_one_fault_is_one_incident_with_its_start_place_and_cause(bundle):
    raised, cleared = events(bundle, scene(500, faults=[(100, 200), (230, 260)]))
    assert (raised["frame"], raised["change_frame"], raised["probability"]) == (105, 100, 1.0)
    x, y, width, height = raised["region"]
    assert x <= 3 and y <= 2 and 9 <= x + width <= 12 and 8 <= y + height <= 11
    assert "brighter for 0.12 s" in raised["cause"]
    assert (cleared["event"], cleared["id"]) == ("cleared", raised["id"])
    assert 260 + 2 * 50 - 2 <= cleared["frame"] <= 260 + 2.5 * 50
    assert json.loads(json.dumps(raised)) == raised


def test_the_run_length_restarts_at_the_fault_and_again_at_its_end(bundle):
    seen = readings(bundle, scene(140, faults=[(50, 100)]))
    assert [seen[t].map_run_length for t in (3, 49, 57, 99, 102, 139)] == [3, 15, 2, 15, 2, 15]
    assert seen[49].p_change < 0.01 and seen[99].p_change > 0.99 and seen[101].p_change < 0.01
    for reading in seen:
        assert reading.posterior.shape == reading.run_lengths.shape
        assert reading.posterior.sum() == pytest.approx(1)


@pytest.mark.parametrize("frames", [1, 3, 5])
def test_a_flash_within_the_on_delay_raises_nothing(bundle, frames):
    assert events(bundle, scene(300, faults=[(t, t + frames) for t in range(20, 280, 25)])) == []


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, -1e30, 1e6])
@pytest.mark.parametrize("where", [np.s_[:], np.s_[3, 4]])
def test_a_bad_frame_neither_alarms_nor_spoils_what_follows(bundle, value, where):
    frames = scene(120, faults=[(80, 120)]).astype(float)
    bad = frames[0].copy()
    bad[where] = value
    clean, spoilt = readings(bundle, frames), readings(bundle, np.insert(frames, 40, bad, axis=0))
    assert [each.score for each in spoilt[41:]] == [each.score for each in clean[40:]]
    assert [each.frame for each in spoilt if each.events] == [86]


@pytest.mark.parametrize(("trouble", "word"), [(None, "frozen"), (np.nan, "unusable")])
def test_frames_that_stay_useless_are_blind_until_good_ones_return(bundle, trouble, word):
    frames = scene(400).astype(float)
    frames[50:300] = frames[49] if trouble is None else trouble
    seen = readings(bundle, frames)
    raised, cleared = [event for each in seen for event in each.events]
    assert outline([raised, cleared]) == [("raised", "blind"), ("cleared", "blind")]
    assert word in raised["cause"]
    assert (raised["change_frame"], raised["frame"], cleared["frame"]) == (50, 226, 302)
    assert [seen[t].state for t in (200, 250, 350)] == ["watching", "blind", "watching"]


def test_a_camera_that_gives_each_frame_four_times_is_not_blind(bundle):
    assert outline(events(bundle, scene(200, faults=[(150, 200)]).repeat(4, axis=0))) == [("raised", "process")]


def test_with_no_gate_going_dark_is_a_fault_although_black_frames_repeat(bundle):
    frames = scene(400)
    frames[100:] = 0
    assert outline(events(bundle, frames)) == [("raised", "process")]


def test_laser_off_from_the_machine_idles_and_holds_an_alarm(bundle):
    frames, laser_on = scene(600, faults=[(200, 600)]), np.ones(600, bool)
    for gap in (np.s_[50:100], np.s_[250:550]):
        frames[gap], laser_on[gap] = 0, False
    seen = readings(bundle, frames, laser_on)
    assert [seen[t].state for t in (75, 150, 400, 599)] == ["idle", "watching", "alarm", "alarm"]
    assert sum(len(each.events) for each in seen) == 1


def test_a_wrong_size_names_both_and_changes_nothing(bundle):
    monitor, frames = Monitor(bundle), scene(3)
    monitor.update(frames[0])
    with pytest.raises(InputError, match=r"32×24.*24×32"):
        monitor.update(frames[1].T)
    with pytest.raises(InputError, match="real numbers"):
        monitor.update(frames[1].astype(complex))
    with pytest.raises(InputError, match="time"):
        monitor.update(frames[1], float("nan"))
    reading = monitor.update(frames[1])
    assert (reading.frame, reading.score) == (1, readings(bundle, frames)[1].score)


@pytest.mark.parametrize(
    "form", [lambda f: f.astype(">u2"), lambda f: np.dstack([f] * 3), lambda f: f[..., None], np.ndarray.tolist]
)
def test_any_form_of_the_same_picture_gives_the_same_alarm(bundle, form):
    assert [each["frame"] for each in alarms(bundle, map(form, scene(60, faults=[(40, 60)])))] == [45]


def test_batches_give_the_events_of_single_frames_also_before_a_bad_frame(bundle):
    frames, seen = scene(700, faults=[(120, 140), (650, 700)]), []
    with pytest.raises(InputError):
        seen.extend(Monitor(bundle).update_many((f, None, None, None, None) for f in [*frames, frames[0].T]))
    single = readings(bundle, frames)
    assert [(r.state, [e["cause"] for e in r.events]) for r in seen] == [
        (r.state, [e["cause"] for e in r.events]) for r in single
    ]
    np.testing.assert_allclose([r.score for r in seen], [r.score for r in single], rtol=1e-3, atol=1e-3)


def test_finish_clears_what_is_open(bundle):
    monitor = Monitor(bundle)
    (raised,) = [event for frame in scene(30, faults=[(0, 30)]) for event in monitor.update(frame).events]
    assert np.unravel_index(monitor.change_map().argmax(), (24, 32)) in {
        (y, x) for y in range(2, 8) for x in range(3, 9)
    }
    (cleared,) = monitor.finish("stopped")
    assert (cleared["id"], cleared["cause"], monitor.finish("again")) == (raised["id"], "stopped", [])
    assert monitor.update(scene(1)[0]).state == "watching"
