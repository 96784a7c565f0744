import re
import subprocess

from tests.support.commands import BIN, ROOT
from tests.support.needs import program

UNIT = (ROOT / "systemd" / "blast-agent@.service").read_text()


def analyze(tmp_path, text, *words):
    """`verify` wants the program to exist, so the unit is pointed at the one under test."""
    unit = tmp_path / "blast-agent@cell-1.service"
    unit.write_text(text.replace("/opt/blast-monitor/current/bin", str(BIN)))
    return subprocess.run([program("systemd-analyze"), *words, unit], capture_output=True, text=True)


def test_the_unit_verifies_and_a_misspelt_key_would_not(tmp_path):
    verify = ("verify", "--recursive-errors=no")
    done = analyze(tmp_path, UNIT, *verify)
    assert (done.returncode, done.stderr) == (0, "")
    assert analyze(tmp_path, UNIT.replace("WatchdogSec", "WatchdogSecs"), *verify).returncode


def test_the_unit_is_hardened(tmp_path):
    report = analyze(tmp_path, UNIT, "security", "--offline=true").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 1.6
