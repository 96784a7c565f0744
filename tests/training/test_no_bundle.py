"""A monitor with no bundle, on a camera that is no part of the project's simulator."""

import json
from concurrent.futures import Executor, Future
from itertools import chain, groupby

import cv2
import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle import read_bundle
from blast_agent.learning import lesson, study
from blast_agent.learning.study import Study
from blast_training.export import write_bundle
from tests.support.training import raised

pytestmark = pytest.mark.xdist_group("no-bundle")
FPS = 10
Y, X = np.indices((20, 20))


def steady(seconds, power=1.0):
    return np.full(round(seconds * FPS), power)


def tracks(seconds, power=1.0):
    return steady(seconds, power) * (np.arange(round(seconds * FPS)) % (4 * FPS) < 3.5 * FPS)


def film(*powers, seed=0, behind=20.0):
    rng, heat = np.random.default_rng(seed), 0.0
    for power in np.concatenate(powers):
        heat += 0.9 * (power - heat)
        pool = 600 * heat * rng.normal(1, 0.015) * np.exp(-((X - 10) ** 2 / 18 + (Y - 10) ** 2 / 12))
        yield (behind + pool + rng.normal(0, 2, X.shape)).astype(np.float32)


def watch(monitor, frames, context=lambda n: None):
    return [monitor.update(each, context=context(n)) for n, each in enumerate(frames)]


def course(seen):
    """The states in turn, but for `idle`."""
    return [state for state, _ in groupby(each.state for each in seen if each.state != "idle")]


def said(seen):
    return " ".join(notice["text"] for each in seen for notice in each.notices)


def began_s(alarm):
    return pytest.approx(alarm["change_frame"] / FPS, abs=0.5)


@pytest.fixture(scope="module")
def first_part():
    monitor = Monitor(fps=FPS)
    return watch(monitor, film(steady(65, 0), tracks(44), steady(5, 0))), monitor.study.bundle


@pytest.fixture
def second(first_part, tmp_path):
    """Makes a monitor as after a restart."""
    write_bundle(first_part[1], tmp_path / "kept.npz")
    return lambda: Monitor(study=Study(FPS, bundle=read_bundle(tmp_path / "kept.npz")))


def test_it_waits_for_the_laser_learns_and_then_watches(first_part):
    seen, bundle = first_part
    assert {each.state for each in seen[: 65 * FPS]} == {"idle"} and "nothing to learn from" in said(seen[: 65 * FPS])
    assert course(seen) == ["learning", "watching"] and seen[-1].state == "idle" and not raised(seen)
    learning = [each for each in seen if each.state == "learning"]
    progress = [each.progress for each in learning]
    assert progress == sorted(progress) and progress[0] < 0.01 and progress[-1] == 1 and seen[-1].progress is None
    assert 28 < len(learning) / FPS < 36 and not any(each.watched for each in learning)
    assert "cannot know whether" in said(seen) and bundle.manifest.gate


def test_the_next_part_is_watched_at_once_and_is_its_own_reference(second):
    seen = watch(second(), film(tracks(12, 0.92), tracks(4, 0.7), seed=1))
    (alarm,) = raised(seen)
    assert seen[FPS // 2].watched and began_s(alarm) == 12 and alarm["onset"] == "sudden"


def test_a_start_that_is_far_from_the_last_is_an_alarm_that_stays(second):
    seen = watch(second(), film(tracks(40, 0.5), seed=1))
    assert [each["onset"] for each in raised(seen)] == ["from_start"] and course(seen)[-1] == "alarm"
    assert "below the start that was learnt" in raised(seen)[0]["cause"]


def test_a_drift_from_the_parts_own_start_outlasts_a_restart_but_not_the_part(second):
    monitor, fading = second(), tracks(100) * np.linspace(1, 0.88, 100 * FPS)
    seen = watch(monitor, film(tracks(36), fading, seed=2), lambda n: {"build": "A"})
    assert [each["onset"] for each in raised(seen)] == ["gradual"]
    for build, alarms in (("A", 1), ("B", 0)):
        again = second()
        again.recall(json.loads(json.dumps(monitor.remember())))
        assert len(raised(watch(again, film(tracks(12, 0.88), seed=3), lambda n, b=build: {"build": b}))) == alarms


@pytest.mark.parametrize(("pause_s", "alarms"), [(60, 1), (700, 0)])
def test_with_no_names_a_long_pause_begins_a_new_part(second, pause_s, alarms):
    monitor, frames = second(), film(tracks(36), tracks(12, 0.9), seed=2)
    seen = [monitor.update(each, n / FPS + pause_s * (n >= 36 * FPS)) for n, each in enumerate(frames)]
    assert len(raised(seen)) == alarms


def test_a_fault_is_not_learnt_in_the_next_build_and_a_quiet_one_replaces_the_build_in_alarm():
    monitor = Monitor(fps=FPS)
    first = watch(monitor, film(tracks(40), tracks(4, 0.7)), lambda n: {"build": "A"})
    taught = monitor.bundle_id
    monitor.release("the build ended")
    faulty = watch(monitor, film(tracks(40, 0.7), seed=1), lambda n: {"build": "B"})
    assert len(raised(first)) == len(raised(faulty)) == 1 and faulty[-1].state == "alarm"
    assert monitor.bundle_id == taught
    monitor.release("the build ended")
    good = watch(monitor, film(tracks(44), seed=2), lambda n: {"build": "C"})
    assert course(good) == ["watching"] and monitor.bundle_id == monitor.study.bundle.id != taught


@pytest.mark.parametrize("start_s", [12, 20, 28])
def test_a_loss_within_the_lesson_is_raised_once_it_has_learnt(start_s):
    (alarm,) = raised(watch(Monitor(fps=FPS), film(tracks(start_s), tracks(40 - start_s, 0.65))))
    assert began_s(alarm) == start_s


def test_a_commanded_setting_is_learnt_and_a_loss_at_it_is_not():
    told = np.concatenate([tracks(40), tracks(48, 0.8)])
    frames = film(told[: 84 * FPS], tracks(4, 0.6))
    seen = watch(Monitor(fps=FPS), frames, lambda n: {"laser_on": bool(told[n]), "power": 600 * told[n]})
    assert course(seen) == ["learning", "watching", "learning", "watching", "alarm"]
    assert began_s(raised(seen)[0]) == 84


def test_with_no_log_only_a_larger_track_early_in_a_part_is_taken_for_a_setting(second):
    larger, smaller = (watch(second(), film(tracks(8), tracks(4, power), seed=1)) for power in (1.4, 0.7))
    assert course(larger) == ["watching", "learning"] and not raised(larger) and "larger pool" in said(larger)
    assert course(smaller) == ["watching", "alarm"]


def test_a_larger_pool_that_was_an_alarm_stays_one_in_the_next_part(second):
    monitor = second()
    assert raised(watch(monitor, film(tracks(36), tracks(4, 1.4), seed=1), lambda n: {"build": "A"}))
    monitor.release("the build ended")
    assert course(watch(monitor, film(tracks(4, 1.4), seed=2), lambda n: {"build": "B"}))[-1] == "alarm"


def test_two_settings_whose_lessons_are_large_do_not_displace_each_other(monkeypatch):
    monkeypatch.setattr(study, "SMALL_BYTES", 0)
    monkeypatch.setattr(lesson, "LESSON_S", 12)
    told = np.concatenate([tracks(20), tracks(20, 0.8), tracks(20), tracks(4, 0.8)])
    seen = watch(Monitor(fps=FPS), film(told), lambda n: {"laser_on": bool(told[n]), "power": 600 * told[n]})
    assert course(seen) == ["learning", "watching"] * 3


TEXTURE = cv2.GaussianBlur(np.random.default_rng(1).random(X.shape), (0, 0), 1.5)


@pytest.mark.parametrize(("floor", "alarms"), [(-15, False), (20, True)], ids=["dark", "under a lamp"])
def test_an_idle_cell_gives_way_to_the_pool(floor, alarms):
    frames = film(steady(32, 0), tracks(52), tracks(4, 0.7), behind=floor + 80 * TEXTURE)
    seen = watch(Monitor(fps=FPS), frames)
    assert bool(raised(seen[: 45 * FPS])) == alarms and "was the idle cell" in said(seen[: 45 * FPS])
    assert [began_s(each) for each in raised(seen[45 * FPS :])] == [84]
    assert course(seen)[-3:] == ["learning", "watching", "alarm"]


def test_a_light_that_passes_through_a_dim_scene_is_an_alarm_and_teaches_nothing():
    seen = watch(Monitor(fps=FPS), film(steady(32, 0), steady(4, 0.4), steady(4, 0), behind=80 * TEXTURE))
    assert course(seen) == ["learning", "watching", "alarm", "watching"]


def test_a_pool_that_never_paused_alarms_once_as_it_goes_dark_and_then_learns_the_pauses():
    seen = watch(Monitor(fps=FPS), film(steady(35), steady(4, 0), steady(36), steady(4, 0), steady(4), steady(4, 0)))
    assert [began_s(each) for each in raised(seen)] == [35]
    assert course(seen) == ["learning", "watching", "alarm", "learning", "watching"]


@pytest.mark.parametrize("contrast", [8, 150])
def test_something_that_enters_an_ordinary_scene_is_an_alarm(contrast):
    rng = np.random.default_rng(0)
    frames = rng.uniform(60, 60 + contrast, (20, 20, 1)) + rng.normal(0, 1, (36 * FPS, 20, 20, 3))
    frames[34 * FPS :, 5:9, 5:9] = 130 + contrast / 2
    seen = list(Monitor(fps=FPS).update_many((each, None, None, None, None) for each in frames.astype(np.uint8)))
    assert [began_s(each) for each in raised(seen)] == [34]


def test_the_frames_own_times_overrule_a_wrong_rate():
    monitor = Monitor(fps=200)
    seen = [monitor.update(each, n / FPS) for n, each in enumerate(film(tracks(40)))]
    assert course(seen) == ["learning", "watching"] and monitor.fps == FPS


def test_frames_may_share_a_time_but_it_says_if_all_do():
    coarse, still, frames = Monitor(fps=FPS), Monitor(fps=FPS), list(film(steady(34)))
    assert [coarse.update(each, n // 3 * 0.3) for n, each in enumerate(frames)][-1].state == "watching"
    assert coarse.fps == FPS and "times stand still" in said(still.update(each, 0) for each in frames)


class Late(Executor):
    """Does its work when it is told to."""

    def submit(self, work, *arguments):
        future = Future()
        self.finish = lambda: future.set_result(work(*arguments))
        return future


def test_a_fault_that_begins_while_the_fit_runs_is_not_lost():
    monitor, frames = Monitor(study=Study(FPS, worker=(worker := Late()))), list(film(tracks(40), tracks(8, 0.7)))
    assert course(watch(monitor, frames[: 42 * FPS])) == ["learning"]
    worker.finish()
    (alarm,) = raised(watch(monitor, frames[42 * FPS :]))
    assert began_s(alarm) == 40


def test_it_says_why_it_cannot_learn_and_goes_on_once_it_can(tmp_path):
    monitor = Monitor(study=Study(FPS, folder=tmp_path / "state"))
    (blind,) = raised(watch(monitor, film(tracks(3))))
    assert blind["kind"] == "blind" and blind["cause"] == "it cannot learn: No such file or directory"
    (tmp_path / "state").mkdir()
    assert watch(monitor, film(tracks(38), seed=1))[-1].state == "watching"
    assert not list((tmp_path / "state").iterdir())


def test_a_capped_lens_and_a_frozen_camera_are_blind_while_it_learns():
    (capped,) = raised(watch(Monitor(fps=FPS), film(steady(3, 0)), lambda n: {"laser_on": True}))
    frames = list(film(steady(2)))
    (frozen,) = raised(watch(Monitor(fps=FPS), chain(frames, frames[-1:] * 5 * FPS)))
    assert "only noise" in capped["cause"] and "frozen" in frozen["cause"]


def test_a_log_that_is_a_little_early_does_not_blame_the_lens():
    seen = watch(Monitor(fps=FPS), film(steady(0.3, 0), steady(1)), lambda n: {"laser_on": True})
    assert course(seen) == ["learning"] and not any(each.untrained for each in seen)


def test_large_frames_shorten_the_lesson(monkeypatch):
    monkeypatch.setattr(lesson, "MOST_BYTES", 12 * FPS * X.size * 4)
    assert watch(Monitor(fps=FPS), film(tracks(14)))[-1].state == "watching"


def test_another_camera_is_learnt_anew_but_not_in_mid_stream(second):
    monitor = second()
    assert monitor.update(next(film(steady(1)))[:16]).state != "watching" and monitor.bundle_id is None
    with pytest.raises(InputError, match="frame size"):
        monitor.update(next(film(steady(1))))


@pytest.mark.parametrize("fps", [None, 0, float("nan"), "50"])
def test_it_needs_a_rate(fps):
    with pytest.raises(InputError, match="needs `fps`"):
        Monitor(fps=fps)
