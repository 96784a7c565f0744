"""What every model promises through `Monitor`, also when the machine's context comes and goes."""

import json
from pathlib import Path

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle import read_bundle
from blast_training.export import write_bundle
from tests.support.bundles import scene
from tests.support.training import train

STORED = Path(__file__).parents[1] / "released" / "bundles"
SHAPE = (12, 16)
FRAMES = scene(160, SHAPE, faults=[(150, 160)])
NAMES = ["v1-calibrated.npz", "v1-cosine.onnx", "v1-paper.npz", "v1-unstructured.onnx", "v2.npz"]


@pytest.fixture(scope="module", params=[*NAMES, pytest.param(3, marks=pytest.mark.xdist_group("learning"))])
def bundle(request):
    return train(scene(300, SHAPE, seed=0)) if request.param == 3 else read_bundle(STORED / request.param)


def outline(seen):
    return [(each.state, each.score, [event["cause"] for event in each.events]) for each in seen]


def test_a_gross_fault_alarms_and_each_reading_is_well_formed(bundle):
    monitor = Monitor(bundle)
    seen = [monitor.update(frame) for frame in FRAMES]
    assert (seen[-1].state, seen[-1].p_change > 0.5 or bundle.manifest.model != "calibrated") == ("alarm", True)
    for each in seen:
        assert each.posterior.shape == each.run_lengths.shape and each.posterior.sum() == pytest.approx(1)
        assert 0 <= each.p_change <= 1 and np.isfinite(each.score)
        json.dumps([each.events, each.notices, each.measures, each.deviations, each.indication], allow_nan=False)
    assert monitor.change_map().shape == bundle.manifest.preparation.grid
    assert np.abs(monitor.expected_picture() - FRAMES[:100].mean(axis=0)).mean() < 30


def test_context_that_comes_and_goes_places_the_alarm_and_changes_no_judgement(bundle):
    def context(t):
        return [{"x": t, "y": 2.0, "z": 0.5, "power": 700, "layer": 1}, None, {"speed": np.nan, "x": None}][t // 50 % 3]

    plain, told = Monitor(bundle), Monitor(bundle)
    seen = [told.update(frame, context=context(t)) for t, frame in enumerate(FRAMES)]
    assert outline(seen) == outline(map(plain.update, FRAMES))
    for event in (event for each in seen for event in each.events):
        began = event["change_frame"]
        assert event["position"] == ([began, 2, 0.5] if began // 50 % 3 == 0 else None)


def test_bad_input_changes_nothing(bundle):
    monitor, seen = Monitor(bundle), []
    for frame in FRAMES:
        for bad in ({"frame": frame.T}, {"frame": frame, "time_s": np.inf}, {"frame": frame, "context": {"x": "a"}}):
            with pytest.raises(InputError):
                monitor.update(**bad)
        seen.append(monitor.update(frame))
    assert outline(seen) == outline(map(Monitor(bundle).update, FRAMES))


def test_finish_clears_the_incident_and_starts_afresh(bundle):
    monitor = Monitor(bundle)
    first = outline(map(monitor.update, FRAMES))
    assert [event["cause"] for event in monitor.finish("stopped")] == ["stopped"]
    assert [each[:2] for each in outline(map(monitor.update, FRAMES))] == [each[:2] for each in first]


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
def test_either_file_keeps_the_version_and_the_judgement(bundle, suffix, tmp_path):
    write_bundle(bundle, tmp_path / f"copy{suffix}")
    copy = read_bundle(tmp_path / f"copy{suffix}")
    assert copy.header() == bundle.header()
    states = [[each.state for each in map(Monitor(either).update, FRAMES)] for either in (copy, bundle)]
    assert states[0] == states[1]
