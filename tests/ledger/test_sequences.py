"""A quick share of the model-based test in `benchmarks/ledger.py`, and proof that it sees the faults it is for."""

import time
from collections import Counter

import pytest

from benchmarks.ledger import Story, play
from blast_agent.store import clock
from blast_agent.store.writer import Store
from blast_agent.watch import builds
from blast_agent.watch.builds import Builds
from blast_agent.watch.coverage import Coverage
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch

pytestmark = pytest.mark.slow
SEEDS = range(50)


def test_every_reader_agrees_with_the_truth(tmp_path):
    struck = sum((play(tmp_path / str(seed), seed) for seed in SEEDS), Counter())
    assert struck.keys() >= {step.__name__ for step in Story.STEPS}


def begin_after_the_outage(self, name, since, at, known, real=Builds._begin):
    real(self, name, since if known else at, at, True)


def take_up_an_ended_name(self, name, since, at, known, real=Builds._begin):
    if earlier := [build for build in self._recent if name and build.name == name]:
        self.current, earlier[0].ended = earlier[0], False
    else:
        real(self, name, since, at, known)


def begin_at_the_alarm(self, event, real=Watch._trace_back):
    return real(self, event)._replace(since=self.at)


FAULTS = {
    "a stop ends the build": (Builds, "close", lambda self, at, ended, real=Builds.close: real(self, at, True)),
    "an untrained power is laser off": (Supervisor, "_note_unjudged", lambda *_: None),
    "a build that began unseen has no gap": (Builds, "_begin", begin_after_the_outage),
    "an outage is two rows": (Coverage, "blame", lambda *_: None),
    "the wall clock gives lengths": (clock.Clock, "now", lambda self: time.time()),
    "a name that returns is the same build": (Builds, "_begin", take_up_an_ended_name),
    "an early null makes a phantom": (builds, "TAIL_S", 0),
    "a late name makes a phantom": (builds, "NAME_WAIT_S", 0),
    "a build inherits an alarm": (Supervisor, "end_build", lambda *_: []),
    "an acknowledgement leaves no trace": (Store, "acknowledge", lambda *_: None),
    "a blind incident begins at its alarm": (Watch, "_trace_back", begin_at_the_alarm),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_is_put_back_is_seen(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(AssertionError):
        for seed in SEEDS:
            play(tmp_path / str(seed), seed)
