"""install.sh, always into a scratch root."""

import os
import subprocess
import sys

import pytest

UNIT = "etc/systemd/system/blast-agent@.service"


class Machine:
    """A scratch root that seems to run systemd, with a `systemctl` that only takes notes."""

    def __init__(self, folder):
        self.root, self._notes, tools = folder / "root", folder / "systemctl.log", folder / "tools"
        (self.root / "run/systemd/system").mkdir(parents=True)
        tools.mkdir()
        (tools / "systemctl").write_text(f'#!/bin/sh\necho "$@" >> "{self._notes}"\n')
        (tools / "systemctl").chmod(0o755)
        self._env = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}"}

    def install(self, folder, *flags, status=0):
        self._notes.write_text("")
        command = ["sh", folder / "install.sh", "--root", self.root, "--python", sys.executable, *flags]
        done = subprocess.run(command, capture_output=True, text=True, env=self._env)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    @property
    def version(self):
        return subprocess.check_output([self.root / "usr/local/bin/blast-agent"], text=True).strip()

    @property
    def releases(self):
        return sorted(path.name.split("-")[0] for path in (self.root / "opt/blast-monitor/releases").iterdir())

    @property
    def systemctl(self):
        return [line for line in self._notes.read_text().splitlines() if not line.startswith("list-units")]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_install_upgrade_go_back_and_uninstall_keep_settings_and_state(machine, small_installer):
    one, two, three = (small_installer(version)[0] for version in "123")
    machine.install(one)
    assert machine.version == "1" and (machine.root / UNIT).is_file()
    assert (machine.root / "var/lib/blast-monitor").is_dir()
    kept = [machine.root / "etc/blast-monitor/cell-1.yaml", machine.root / "var/lib/blast-monitor/cell-1/events.db"]
    for path in kept:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    assert kept[0].parent.stat().st_mode & 0o777 == 0o750

    assert "already installed" in machine.install(one)
    assert not machine.systemctl

    machine.install(two)
    assert machine.version == "2"
    assert machine.systemctl == ["daemon-reload", "try-restart blast-agent@*.service blast-fleet*.service"]
    machine.install(one)
    assert machine.version == "1"
    machine.install(three)
    assert (machine.version, machine.releases) == ("3", ["1", "3"])

    (wants := machine.root / "etc/systemd/system/multi-user.target.wants").mkdir()
    (wants / "blast-agent@cell-1.service").symlink_to(machine.root / UNIT)
    machine.install(machine.root / "opt/blast-monitor/current", "--uninstall")
    assert machine.systemctl == ["stop blast-agent@*.service blast-fleet*.service", "daemon-reload"]
    assert not list(machine.root.rglob("blast-agent*"))
    assert [path.read_text() for path in kept] == ["mine", "mine"]


def test_a_bad_installer_leaves_the_installed_version_running(machine, small_installer):
    machine.install(small_installer("1")[0])
    damaged = small_installer("2")[0]
    next(damaged.glob("wheels/blast*")).write_bytes(b"cut short")
    for folder, words in [
        (damaged, "damaged"),
        (small_installer("3", python="3.99")[0], "is for Python 3.99"),
        (small_installer("4", main="import sys; sys.exit('selftest' in sys.argv)")[0], "untouched"),
    ]:
        assert words in machine.install(folder, status=2)
        assert (machine.version, machine.releases, machine.systemctl) == ("1", ["1"], [])
