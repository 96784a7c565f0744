import pytest

from benchmarks.fault_injection import FAULTS, audit, inject
from tests.support.events import alarm, clear
from tests.support.needs import program


def test_one_of_each_fault_loses_and_reorders_nothing(tmp_path):
    program("mosquitto")
    result = inject(tmp_path, alarms=1, seed=0)
    assert result["failures"] == {"lost": 0, "reordered": 0, "not_stored": 0, "left_open": 0}
    assert len(result["faults"]) == len(FAULTS)
    assert result["alarms"] >= 10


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
