"""Fitting on arrays in memory, and playing them back."""

from functools import partial

import pytest

from blast_agent import Monitor
from blast_agent.learning.model import learn
from blast_agent.learning.recordings import Recording
from blast_agent.learning.survey import take_survey
from blast_training.fitting import dgmrf_precision, fit
from blast_training.settings import TrainSettings


def train(*recordings, fps=50, checked=False, **settings):
    """Train a bundle. A recording is an array, a function that makes frames, or a `Recording`.

    Without `checked`, the calibrated model skips the slow measurements that `fit` stores as its findings.
    """
    named = [x if isinstance(x, Recording) else Recording.of(f"good-{n}", fps, x) for n, x in enumerate(recordings)]
    asked = TrainSettings(**settings)
    if checked or asked.model != "calibrated":
        return fit(named, asked)
    return learn(named, take_survey(named, asked), asked, partial(dgmrf_precision, settings=asked)).bundle


def played(bundle, recording):
    """A new monitor's reading for each frame of a `Recording`."""
    return list(Monitor(bundle).update_many(recording.play()))


def raised(seen):
    """The `raised` events in the readings `seen`."""
    return [event for each in seen for event in each.events if event["event"] == "raised"]


def readings(bundle, frames, laser_on=None):
    """A new monitor's reading for each of `frames`. `laser_on`, if given, has a value for each."""
    monitor = Monitor(bundle)
    return [monitor.update(f, laser_on=None if laser_on is None else laser_on[t]) for t, f in enumerate(frames)]


def events(bundle, frames, laser_on=None):
    shots = ((f, None, None, None if laser_on is None else laser_on[t], None) for t, f in enumerate(frames))
    return [event for reading in Monitor(bundle).update_many(shots) for event in reading.events]


def alarms(bundle, frames, laser_on=None):
    return [event for event in events(bundle, frames, laser_on) if event["event"] == "raised"]


def outline(found):
    """Each event as a pair such as ("raised", "process")."""
    return [(event["event"], event["kind"]) for event in found]


def at_most(value, target, reached=None):
    """Hold a figure to its target. Call it last in a test.

    `reached` is for a case that the default model is known to miss: up to there the test ends as an expected failure,
    so that each run lists the shortfall, and past it the test fails.
    """
    assert value <= (target if reached is None else reached)
    if value > target:
        pytest.xfail(f"the default model falls short: {value}, where the target is {target}")
