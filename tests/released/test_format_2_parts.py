"""A stored bundle of format 2 still watches simulated parts as it did. It was fitted to 30 s of seeds 8000 to 8002."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from blast_agent.bundle import read_bundle
from blast_agent.bundle.format2.policy import AlarmPolicy
from blast_agent.bundle.format2.recursion import Recursion
from blast_agent.bundle.format2.watcher import Outliers, Watcher
from blast_training.simulate.cell import PLAIN, Ring
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part
from tests.detection.plain import PlainWatcher
from tests.support.training import played, raised


def changed(recording, change):
    return replace(recording, play=lambda: map(change, recording.play()))


@pytest.fixture(scope="module")
def bundle():
    return read_bundle(Path(__file__).parent / "bundles" / "v2-parts.npz")


def part(seconds, seed, *faults, **changes):
    return simulate_part(seconds, seed, "hexagon", *faults, cell=PLAIN.but(ring=Ring(), **changes))


def test_another_shape_and_a_new_nozzle_give_a_notice_and_no_alarm_also_when_the_log_comes_and_goes(bundle):
    good = part(30, 8010, nozzle_px=(3, -2.5)).recording
    seen = played(bundle, changed(good, lambda shot: shot._replace(context=None) if shot.number % 500 > 350 else shot))
    assert raised(seen) == [] and {notice["subject"] for each in seen for notice in each.notices} == {"pose"}
    assert seen[340].offset == pytest.approx((3, -2.5), abs=1)
    assert seen[-1].map_run_length == seen[-1].run_lengths[-1]


@pytest.mark.parametrize("start_s", [0, 7.5])
@pytest.mark.parametrize(
    ("kind", "size", "quantity", "words"),
    [
        ("power", -0.2, "power", "less power than commanded"),
        ("speed", 0.3, "speed", "more speed than commanded"),
        ("beam", 0.2, "focus", "wider"),
        ("spot", 200, "local", "hotter"),
    ],
)
def test_a_fault_is_one_incident_named_sized_and_placed(bundle, kind, size, quantity, words, start_s):
    made = part(start_s + 7, 8014, Fault(kind, size, start_s))  # Its spot is clear of the saturated core.
    seen, truth = played(bundle, made.recording), made.truth
    (alarm,) = [event for each in seen for event in each.events]
    hidden = 45 * (kind == "spot")  # Beside the ring, the spot is out of view at some headings.
    assert 0 <= alarm["frame"] - truth.change_frame <= 30 + hidden
    assert abs(alarm["change_frame"] - truth.change_frame) <= 8 + hidden
    assert (alarm["deviation"]["quantity"], words in alarm["cause"]) == (quantity, True)
    logged = next(shot.context for shot in made.recording.play() if shot.number == alarm["change_frame"])
    assert alarm["position"] == pytest.approx([logged[axis] for axis in "xyz"], abs=0.01)
    if kind == "spot":
        x, y, width, height = alarm["region"]
        assert x <= truth.region[0] + 2 <= x + width and y <= truth.region[1] + 2 <= y + height and width * height < 400
    else:
        # The ring hides the tail, which tells the speed. With a saturated core it leaves little flank to show a blur.
        rough = kind == "speed" or (kind == "beam" and start_s)
        assert alarm["deviation"]["share"] == pytest.approx(size, rel=0.75 if rough else 0.5)
        assert seen[-1].p_change > 0.99 and seen[-1].map_run_length < seen[-1].run_lengths[-1]


def test_the_tuned_model_gives_the_channels_and_the_score_of_its_plain_twin(bundle, monkeypatch):
    plain, rows, terms, outlying, scores = PlainWatcher(bundle), [], {}, [False], []
    judge, admit, update = Watcher.judge, Outliers.admit, Recursion.update
    twins = {}

    def judging(watcher, step, given, widening):
        terms[step.number] = given
        return judge(watcher, step, given, 1.0)

    def admitting(outliers, evidence):
        level = plain.baseline(np.array(rows))[0]
        step, after = evidence.step, outlying[-1] and not evidence.outlying
        twins[id(evidence.values)] = twin = plain.channels(step, terms[step.number], level, after)
        outlying.append(evidence.outlying)
        spread = np.sqrt(plain.model.variance[0])
        np.testing.assert_allclose(evidence.values / spread, twin / spread, rtol=0.02, atol=0.1)
        return admit(outliers, evidence)

    def updating(recursion, values, likely):
        update(recursion, values, np.inf)
        rows.append(twins[id(values)])
        if len(rows) % 48 == 1:  # The tuned variances are brought up to date once a block.
            scores.append((recursion.score, plain.score(np.array(rows))))

    monkeypatch.setattr(Watcher, "judge", judging)
    monkeypatch.setattr(Outliers, "admit", admitting)
    monkeypatch.setattr(Recursion, "update", updating)
    monkeypatch.setattr(AlarmPolicy, "update", lambda *_: None)  # An alarm would stop the baseline.
    played(bundle, part(8, 8011, Fault("beam", 0.4, 6)).recording)
    assert any(outlying[:250]) and len(scores) > 6 and scores[-1][0] > 100
    np.testing.assert_allclose(*zip(*scores, strict=True), rtol=0.01, atol=0.02)


def test_a_sudden_jump_of_the_pool_is_a_fault(bundle):
    before, after = (list(part(5, 8015, nozzle_px=aside).recording.play()) for aside in ((0, 0), (4, 0)))
    (alarm,) = raised(played(bundle, replace(part(5, 8015).recording, play=(before[:150] + after[150:]).__iter__)))
    assert 150 <= alarm["frame"] < 190 and "has moved" in alarm["cause"]


@pytest.mark.parametrize(
    ("setting", "words"), [((1000.0, 8.0), "power of 1000 W"), ((480.0, 20.0), "speed of 20 mm/s")]
)
def test_a_setting_well_outside_the_trained_range_is_blind_and_named(bundle, setting, words):
    (event,) = raised(played(bundle, part(6, 8016, contour=setting, infill=setting).recording))
    assert (event["kind"], words in event["cause"]) == ("blind", True)
