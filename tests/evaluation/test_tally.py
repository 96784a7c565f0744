"""The bookkeeping, on results that are written down."""

import base64
import math
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.stats import poisson

from blast_agent.learning.recordings import Recording
from blast_training.evaluation import plots, wording
from blast_training.evaluation.detectors import Alarm, Belief, FrameResult, Method
from blast_training.evaluation.summary import curve, doubtful_marks, summarise_method
from blast_training.evaluation.trace import Trace
from blast_training.evaluation.trials import Trial
from blast_training.rates import rate_bounds

FPS = 10
METHOD = Method("m", "calibrated", 5.0, 1 / FPS, 8.0, "id")
BELIEF = Belief(np.arange(3), np.array([0, 0, 1.0]), 2, 0.0)


def tally(frames, alarms=(), scores=None, states=None, **truth):
    """`alarms` holds (raised, cleared) frames. A score of None is a frame that was no evidence."""
    trial = Trial(Recording.of("r", FPS, list), truth.pop("faulty", "change_frame" in truth), **truth)
    result = Trace(trial, METHOD)
    for n in range(frames) if isinstance(frames, int) else frames:
        score = scores(n) if scores else 0.0
        state = "alarm" if any(a <= n < b for a, b in alarms) else states(n) if states else "watching"
        alarm = Alarm(n, n / FPS, region=[2, 2, 6, 6]) if any(a == n for a, _ in alarms) else None
        result.take(FrameResult(n, n / FPS, state, score, -math.inf if score is None else score, alarm, BELIEF))
    return result


@pytest.mark.parametrize(
    ("alarms", "truth", "outcome", "false_alarms", "delay_s"),
    [
        ([], {}, "quiet", 0, None),
        ([(10, 20), (50, 60)], {}, "false alarm", 2, None),
        ([(50, 60)], {"change_frame": 50}, "caught", 0, 0.0),
        ([(10, 20), (53, 60), (80, 90)], {"change_frame": 50}, "caught", 1, 0.3),
        ([(4, 60)], {"change_frame": 0}, "caught", 0, 0.4),
        ([(49, 100)], {"change_frame": 50}, "already in alarm", 1, None),
        ([(10, 20)], {"change_frame": 50}, "missed", 1, None),
        ([(62, 70)], {"change_frame": 50, "end_frame": 60}, "caught", 0, 1.2),
        ([(90, 95)], {"change_frame": 50, "end_frame": 60}, "missed", 1, None),
        ([(70, 80)], {"change_frame": 50, "within_s": 2.05}, "caught", 0, 2.0),
        ([(80, 90)], {"change_frame": 50, "within_s": 2.05}, "missed", 0, None),
        ([(90, 99)], {"faulty": True, "within_s": 2}, "alarmed", 0, None),
        ([(47, 100)], {"change_frame": 50, "mark_tolerance_s": 0.5}, "caught", 0, 0.0),
        ([(47, 49)], {"change_frame": 50, "mark_tolerance_s": 0.5}, "missed", 1, None),
        ([(40, 100)], {"change_frame": 50, "mark_tolerance_s": 0.5}, "already in alarm", 1, None),
        ([(10, 20), (50, 60)], {"counted": ((0, 30),)}, "false alarm", 1, None),
        ([(10, 20)], {"faulty": True}, "alarmed", 0, None),
        ([], {"faulty": True}, "no alarm", 0, None),
    ],
)
def test_outcomes(alarms, truth, outcome, false_alarms, delay_s):
    result = tally(100, alarms, **truth)
    assert (result.outcome, result.false_alarms) == (outcome, false_alarms)
    assert result.delay_s == pytest.approx(delay_s)


def test_time_with_the_laser_off_does_not_make_an_alarm_late():
    dwell = {"states": lambda n: "idle" if 15 <= n < 700 else "watching", "change_frame": 10, "within_s": 2}
    assert tally(800, [(705, 800)], **dwell).delay_s == pytest.approx(69.5)


@pytest.mark.parametrize(
    ("state", "frames", "outcome"), [("idle", 990, "barely watched"), ("idle", 600, "quiet"), ("blind", 5, "blind")]
)
def test_only_what_was_watched_is_quiet(state, frames, outcome):
    assert tally(1000, states=lambda n: state if 5 <= n < 5 + frames else "watching").outcome == outcome


@pytest.mark.parametrize("good_s", [20, 400, 3000])
def test_the_curve_gives_no_credit_for_an_invisible_fault(good_s):
    rng = np.random.default_rng(good_s)
    good = tally(good_s * FPS, scores=lambda n: rng.normal())
    unseen = [tally(150, scores=lambda n: rng.normal(), change_frame=0, within_s=10) for _ in range(60)]
    seen = [
        tally(150, [(30, 150)], scores=lambda n: rng.normal() + 20 * (n >= 30), change_frame=0, within_s=10)
        for _ in range(9)
    ]
    assert all(point["caught"] <= 8 for point in curve([good, *unseen])[0])
    points, no_curve = curve([good, *seen])
    assert points or (good_s == 20 and "too short" in no_curve)
    assert all((point["caught"], point["median_delay_s"]) == (9, 3.0) for point in points)


def test_catches_that_false_alarms_would_explain_are_said_to_be_so():
    crying_wolf = tally(1000, [(n, n + 1) for n in range(0, 1000, 20)])
    method = summarise_method([crying_wolf, tally(200, [(20, 21)], change_frame=0, within_s=10)])
    assert method["faults"]["by_chance"] == pytest.approx(1 - math.exp(-50 / 95 * 10), abs=0.01)
    assert "chance alone would account for 1.0" in wording.faults(method)


@pytest.mark.parametrize(("dated", "warnings"), [(44, 1), (49, 0), (51, 0)])
def test_a_mark_that_shortens_the_delay_is_pointed_out(dated, warnings):
    result = tally(100, [(52, 100)], change_frame=50, mark_tolerance_s=0.5)
    result.catch = result.catch._replace(change_frame=dated)
    assert sum(f"to frame {dated}" in each for each in doubtful_marks([{"m": result}])) == warnings


def test_only_watched_good_time_counts_towards_the_rate():
    result = tally(
        [*range(200), *range(300, 500)],  # Ten seconds are lost.
        alarms=[(10, 30)],
        scores=lambda n: None if 50 <= n < 80 or 100 <= n < 130 else 0.0,  # Laser off, then frozen.
        states=lambda n: "idle" if 50 <= n < 80 else "watching",
        change_frame=400,
    )
    assert result.seconds == pytest.approx({"watching": 32.3, "alarm": 2, "idle": 3, "blind": 12.7}, abs=0.11)
    assert sum(result.seconds.values()) == pytest.approx(50)
    assert result.good_watched_s == pytest.approx(result.seconds["watching"] - 10)
    assert tally(100, faulty=True).good_watched_s == 0


def test_a_delay_runs_from_a_first_bad_frame_that_was_lost():
    assert tally([*range(40), *range(60, 99)], [(62, 99)], change_frame=50).delay_s == pytest.approx(1.2)


@pytest.mark.parametrize(("region", "located"), [((2, 4, 4, 4), True), ((5, 4, 4, 4), False), (None, None)])
def test_located_means_wholly_inside(region, located):
    assert tally(20, [(12, 20)], change_frame=10, region=region).located is located


@pytest.mark.parametrize("count", [0, 1, 7, 300])
def test_the_bounds_are_poisson_quantiles(count):
    lower, upper = rate_bounds(count, 2.0)
    assert poisson.cdf(count, 2 * upper) == pytest.approx(0.05)
    assert poisson.sf(count - 1, 2 * lower) == pytest.approx(0.05 if count else 1)


@pytest.mark.parametrize(("hours", "count", "verdict"), [(23, 0, "undecided"), (25, 0, "met"), (8, 4, "missed")])
def test_a_target_is_met_only_when_the_bound_says_so(hours, count, verdict):
    result = tally(1)
    result.good_watched_s, result.false_alarms = hours * 3600, count
    assert summarise_method([result])["false_alarms"]["target"] == verdict


def test_the_median_delay_counts_misses():
    caught, missed = tally(20, [(11, 20)], change_frame=10), tally(20, change_frame=10)
    assert summarise_method([caught, missed, missed])["faults"]["median_delay_s"] is None
    assert summarise_method([caught, caught, missed])["faults"]["median_delay_s"] == 0.1


def test_the_curve_trades_false_alarms_for_delay():
    spikes = {1000: 9.0, 1001: 8.0, 5000: 6.0, 9000: 3.0}
    good = tally(36_000, [(1000, 1002), (5000, 5001)], lambda n: spikes.get(n, 0.0))
    faulty = tally(30, [(6, 30)], float, change_frame=0)
    found = [(p["threshold"], p["per_hour"], p["median_delay_s"]) for p in curve([good, faulty])[0]]
    expected = [(9, 0, 1.0), (6, 1, 0.7), (5, 2, 0.6), (0, 3, 0.1)]
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-3)


@pytest.mark.parametrize("good_s", [30, 300, 1000])
def test_the_line_passes_through_its_dot_however_much_good_footage_there_is(good_s):
    good = tally(good_s * FPS, [(100, 200)], lambda n: 9.2 * (100 <= n < 200))
    faulty = tally(150, [(51, 150)], lambda n: n / 10, change_frame=0, within_s=10)
    method = summarise_method([good, faulty])
    (own,) = (point for point in method["curve"] if point["threshold"] == METHOD.threshold)
    assert (own["per_hour"], own["median_delay_s"]) == (method["false_alarms"]["per_hour"], 5.1)
    assert method["curve"][0]["median_delay_s"] == 9.3

    picture = base64.b64decode(plots.trade_off([method]).partition(",")[2])
    words = [text.text for text in ElementTree.fromstring(picture).iterfind(".//{*}text")]
    assert {"4", "6", "8"} <= set(words) and any("logarithmic above" in each for each in words)


def test_an_alarm_that_the_score_does_not_explain_gives_no_line_and_the_reason():
    method = summarise_method([tally(3000), tally(150, [(20, 150)], lambda n: n / 10, change_frame=0)])
    assert method["curve"] == [] and "would miss its dot" in method["no_curve"]


def test_a_false_alarm_changes_neither_the_time_not_watched_nor_that_with_the_laser_off():
    def coverage(in_alarm):
        result = tally(1)
        for n in range(1, 200):
            off, frozen = 50 <= n < 80, 100 <= n < 130
            state = "alarm" if in_alarm else "idle" if off else "watching"
            result.take(FrameResult(n, n / FPS, state, None if off or frozen else 0.0, 0.0, usable=not frozen))
        return summarise_method([result])["coverage"]

    assert coverage(True) == coverage(False)
    assert (coverage(True)["laser_off_s"], coverage(True)["not_watched_s"]) == pytest.approx((3, 2.7), abs=0.11)


def test_blindness_is_put_down_to_its_own_cause():
    result = tally(10)
    result.add(FrameResult(n, n / FPS, "blind", None, 0.0, cause="900 W was not trained") for n in range(10, 30))
    said = wording.unwatched(summarise_method([result])["coverage"])
    assert said == "Of 3 s, not watched: 2 s (2 s: 900 W was not trained)."


def test_the_plots_show_the_catch_and_every_spike():
    result = tally(9000, [(100, 110), (5003, 6000)], lambda n: float(n == 777), change_frame=5000)
    assert result.shown.frame == 5003
    assert result.close_up[0].frame < 5000 < 5003 < result.close_up[-1].frame
    assert [column.score for column in result.columns].count(1) == 1
    assert sum(column.frames for column in result.columns) == 9000


def test_a_quiet_recording_shows_its_closest_call():
    close_up = tally(3000, scores=lambda n: {500: 2.0, 1500: 4.0, 2500: 3.0}.get(n, 0.0)).close_up
    assert close_up[0].frame < 1500 < close_up[-1].frame


@pytest.mark.slow
def test_memory_stays_level_through_endless_alarms_and_a_rising_score():
    result, held = tally(1, change_frame=0), []
    tracemalloc.start()
    for n in range(1, 51_201):
        result.take(FrameResult(n, n / FPS, "alarm", float(n), float(n), Alarm(n, n / FPS), BELIEF))
        if n in (6400, 51_200):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert result.fault_alarms == 51_200
    assert held[1] - held[0] < 100_000
    assert result.delay_at(40_000) == pytest.approx(4000, rel=0.02)
