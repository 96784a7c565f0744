import json
import random
import re
import subprocess
import sys

import pytest

from benchmarks.fault_injection import AGENT, BROKER, CAMERA, CLOCK, DISK, plan
from benchmarks.faults.audit import audit, recorded, shown
from tests.support.commands import ROOT
from tests.support.events import alarm, clear
from tests.support.needs import program


def test_a_short_run_of_mixed_faults_loses_and_reorders_nothing():
    """The limits in seconds are left to the benchmark, since this machine may be busy."""
    program("mosquitto"), program("gcc")
    if subprocess.run(["unshare", "--map-root-user", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow user namespaces")
    command = [sys.executable, "-m", "benchmarks.fault_injection", "--faults=18", "--cells=3", "--seed=23", "--no-fit"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    kept = ("lost", "reordered", "not_stored", "left_open", "lost_notices", "incomplete", "tracebacks")
    assert {name: result["failures"][name] for name in kept} == dict.fromkeys(kept, 0)
    assert result["builds"] >= 3 and not [
        line for line in result["remarks"] if re.search("add up|differ|builds are", line)
    ]
    assert result["faults"].keys() >= {"killed_in_alarm", "broker_killed", "disk_full", "state_folder_deleted"}
    assert result["incidents"] >= result["rounds"] and result["clock_steps_seen"] and result["refused_writes"]


def test_the_full_plan_has_a_thousand_faults_and_every_kind():
    struck = [fault for main, beside in plan(1000, random.Random(0)) for fault in (main, *(each[0] for each in beside))]
    assert len(struck) == 1000
    assert set(struck) == {*CAMERA, *AGENT, *BROKER, *DISK, *CLOCK}


def span(seconds, **times):
    return {"at": 0, "until": seconds, "blind_s": 0, "alarm_s": 0, "idle_s": 0} | times


def test_the_audit_tells_a_true_history_from_one_that_claims_to_have_watched():
    truths = ["good"] * 20 + ["useless"] * 30 + ["faulty"] * 10 + ["dark"] * 20 + ["good"] * 21
    true = shown([(100 + n / 10, truth) for n, truth in enumerate(truths)], 101, 110)
    stepped = [span(1.9), span(3.1, blind_s=3.1), span(1, alarm_s=1), span(4, idle_s=2)]
    assert true == pytest.approx((3.1, 1, 2))
    assert recorded(stepped, 110, 101, 110) == pytest.approx(true)
    assert recorded([span(10)], 110, 101, 110) == (0, 0, 0)


@pytest.mark.parametrize(
    ("stored", "heard", "failures"),
    [
        ("0123", "011223", []),
        ("0123", "013", ["lost"]),
        ("0123", "0213", ["reordered"]),
        ("0123", "01023", ["reordered"]),
        ("01", "0123", ["not_stored"]),
        ("012", "012", ["left_open"]),
    ],
)
def test_the_audit_sees_each_kind_of_failure(stored, heard, failures):
    events = [first := alarm(), clear(first), second := alarm(), clear(second)]
    stored, heard = ([events[int(digit)] for digit in digits] for digits in (stored, heard))
    assert [name for name, count in audit(stored, stored, heard).items() if count] == failures
