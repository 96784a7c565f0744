"""The real installer, unit and playbook under systemd in a clean container. `make test-deployment` runs this.

Each test is one story, as a step needs the machine that the step before it left.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.container.nspawn import Container, prepare
from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import ROOT, json_lines

FIRST_RELEASE = "a7e04a9"
CACHE = Path(os.environ.get("BLAST_CONTAINER_CACHE", ROOT / "build/container"))
BUNDLE = ROOT / "tests/released/evaluation/wall.npz"
SHAPE = (10, 12)
UNIT, CONFIG = "blast-agent@cell-1", "--config /etc/blast-monitor/cell-1.yaml"
SETTINGS = """\
device_id: cell-1
bundle: /etc/blast-monitor/wall.npz
source: {uri: camera.npy, fps: 20, loop: true}
state_dir: /var/lib/blast-monitor/cell-1
mqtt: {host: 127.0.0.1}
web: {port: 8750}
"""
INVENTORY = """\
blast:
  vars: {ansible_connection: local, ansible_become: false, ansible_python_interpreter: /usr/bin/python3}
  hosts: {printer-1: {}}
"""


def build_installer(source, output, *options):
    command = [sys.executable, source / "deploy/build_installer.py", "--python-version=3.11", "-o", output, *options]
    return Path(subprocess.check_output(command, text=True).splitlines()[-1])


@pytest.fixture(scope="module")
def installers(tmp_path_factory):
    """Today's, with every extra for a cell; and the first release's, from the repository's history."""
    prepare(CACHE)
    if not (old := next(CACHE.glob("first-release/*.tar"), None)):
        source = tmp_path_factory.mktemp("first-release")
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        old = build_installer(source, CACHE / "first-release")
    new = build_installer(ROOT, tmp_path_factory.mktemp("dist"), "--extra=genicam", "--extra=opcua")
    yield {"old": old, "new": new}
    new.unlink()


class Cell:
    """The industrial PC, as its administrator sees it."""

    def __init__(self, container, installers):
        self.run, self.root = container.run, container.root
        self.site = self.root / "srv/site/printer-1"
        self.site.mkdir(parents=True)
        for name, archive in installers.items():
            (folder := self.root / "srv" / name).mkdir()
            subprocess.run(["tar", "-xf", archive, "--strip-components=1", "-C", folder], check=True)
        shutil.copy(installers["new"], self.root / "srv/new.tar")
        shutil.copy(BUNDLE, self.site)
        (self.site / "cell-1.yaml").write_text(SETTINGS)
        (self.root / "srv/inventory.yml").write_text(INVENTORY)
        np.save(self.site / "camera.npy", scene(200, SHAPE))
        np.save(self.site / "faulty.npy", scene(80, SHAPE, faults=[(40, 60)]))
        self.run("systemctl start mosquitto")
        self.run("systemd-run --unit=scada -p StandardOutput=file:/srv/alarms mosquitto_sub -q 1 -t blast/+/alarm")

    def copy_site(self):
        self.run("install -m 640 -g blast /srv/site/printer-1/* /etc/blast-monitor/")

    def edit(self, old, new):
        self.run(f"sed -i 's|{old}|{new}|' /etc/blast-monitor/cell-1.yaml")

    def agent(self, words, status=0):
        return self.run(f"cd /; runuser -u blast -- blast-agent {words}", status)

    def show(self, name):
        return self.run(f"systemctl show --value -p {name} {UNIT}").strip()

    def reaches(self, state):
        wait_for(lambda: self.show("StatusText").startswith(state), 120)

    def alarms(self, kind):
        events = json_lines((self.root / "srv/alarms").read_text().rpartition("\n")[0])
        return [event["id"] for event in events if (event["event"], event["kind"]) == ("raised", kind)]

    def state(self):
        return json.loads(self.run("mosquitto_sub -C 1 -W 60 -t blast/cell-1/state"))

    def get(self, url):
        return self.run(f"""python3 -c 'import urllib.request as r; print(r.urlopen("{url}").read())'""", None)

    def ask(self, route, **fields):
        """What the page's server answers. With `fields` it is a write."""
        write = f', b"""{json.dumps(fields)}""", {{"Content-Type": "application/json"}}' * bool(fields)
        request = f'r.Request("http://127.0.0.1:8750/api/{route}"{write})'
        return json.loads(
            self.run(f"python3 -c 'import urllib.request as r; print(r.urlopen({request}).read().decode())'")
        )

    def play(self, *options, status=0):
        playbook = "/srv/new/share/deploy/ansible/playbook.yml"
        return self.run(f"ansible-playbook -i /srv/inventory.yml {playbook} {' '.join(options)}", status)


@pytest.fixture
def cell(installers, tmp_path):
    with Container(CACHE, tmp_path) as container:
        try:
            yield Cell(container, installers)
        finally:
            print(container.run(f"journalctl --no-pager -n 150 -u {UNIT} -u blast-fleet", None))


def test_from_a_clean_system_to_uninstalling(cell):
    cell.run("sh /srv/new/install.sh")
    assert "numpy" in cell.run("cat /opt/blast-monitor/current/LICENSES.txt")
    cell.copy_site()
    cell.edit("^state_dir.*", "")  # A shell must find the service's folder by itself.
    assert "ok    state_dir: /var/lib/blast-monitor/cell-1 " in cell.agent(f"check {CONFIG}")
    cell.agent(f"bundle install /etc/blast-monitor/wall.npz {CONFIG}")

    cell.run(f"systemctl enable --now {UNIT}")
    cell.reaches("watching")
    report = cell.run(f"systemd-analyze security {UNIT}")
    print(exposure := re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[0])
    assert float(exposure.split()[-1]) <= 1.6
    cell.agent(f"check --test-alarm {CONFIG}")
    wait_for(lambda: cell.alarms("test"))

    # The page's button learns a bundle inside the sandbox.
    wait_for(lambda: cell.ask("builds")["rows"][0]["watching_s"] > 8)
    build = cell.ask("builds")["rows"][0]["id"]
    cell.ask("reference", build=build)
    wait_for(lambda: not cell.ask(f"reference?id={build}")["learning"], 120)
    learnt = cell.ask(f"reference?id={build}")
    assert learnt["active"], learnt
    wait_for(lambda: cell.state()["bundle_id"] == learnt["active"]["bundle"])
    assert cell.ask("reference/rollback", build=build, bundle=learnt["active"]["bundle"]) == {"in_use": "wall.npz"}
    wait_for(lambda: cell.state()["bundle_id"] != learnt["active"]["bundle"])

    # A reload takes good settings and refuses bad ones, in the same process.
    pid = cell.show("MainPID")
    cell.edit("camera.npy", "faulty.npy")
    cell.run(f"systemctl reload {UNIT}")
    wait_for(lambda: cell.alarms("process"))
    cell.edit("faulty.npy", "camera.npy")
    cell.edit("^bundle:", "bundel:")
    cell.run(f"systemctl reload {UNIT}", 1)
    cell.edit("^bundel:", "bundle:")
    cell.run(f"systemctl reload {UNIT}")
    cell.reaches("watching")
    assert cell.show("MainPID") == pid

    cell.run(f"kill -STOP {pid}; while [ -d /proc/{pid} ]; do sleep 1; done")
    wait_for(lambda: cell.show("MainPID") not in ("0", pid))
    cell.reaches("watching")
    assert "Watchdog timeout" in cell.run(f"journalctl -u {UNIT}")

    cell.run("mkdir /etc/blast-monitor/fleet; echo 'mqtt: {host: 127.0.0.1}' > /etc/blast-monitor/fleet/fleet.yaml")
    cell.run("cp /opt/blast-monitor/current/share/systemd/blast-fleet.service /etc/systemd/system/")
    cell.run("systemctl enable --now blast-fleet")
    wait_for(lambda: '"condition":"hold"' in cell.get("http://127.0.0.1:8760/api/cells"))  # Nobody acknowledged.
    assert '"ok":true' in cell.get("http://127.0.0.1:8750/healthz")

    cell.run("sh /opt/blast-monitor/current/install.sh --uninstall")
    cell.run("systemctl is-active blast-fleet", 3)
    assert cell.show("ActiveState") == "inactive"
    cell.run("! command -v blast-agent && test ! -e /opt/blast-monitor")
    cell.run("test -f /etc/blast-monitor/cell-1.yaml && test -f /var/lib/blast-monitor/cell-1/events.db")


def test_an_upgrade_from_the_first_release_and_rollouts_by_the_playbook(cell):
    cell.run("sh /srv/old/install.sh")
    cell.copy_site()
    cell.run(f"systemctl enable --now {UNIT}")
    cell.reaches("watching")
    cell.agent(f"check --test-alarm {CONFIG}")
    (delivered,) = wait_for(lambda: cell.alarms("test"))
    cell.agent(f"bundle install --activate /etc/blast-monitor/wall.npz {CONFIG}")
    bundle_id = cell.state()["bundle_id"]
    wait_for(lambda: cell.state()["alarm"] is None)
    cell.edit("127.0.0.1", "127.0.0.1, port: 1884")  # No broker is there, so the next alarm stays in the outbox.
    cell.run(f"systemctl restart {UNIT}")
    cell.agent(f"check --test-alarm {CONFIG}")
    pid = cell.show("MainPID")

    cell.edit("^bundle:", "bundel:")
    assert "refuses the files of the running agent cell-1" in cell.run("sh /srv/new/install.sh", 2)
    assert cell.show("MainPID") == pid
    cell.edit("^bundel:", "bundle:")

    cell.play("-e blast_installer=/srv/new.tar")
    cell.reaches("watching")
    assert cell.show("MainPID") != pid
    kept = wait_for(lambda: set(cell.alarms("test")) - {delivered})
    history = cell.agent(f"history {CONFIG}")
    assert all(incident[:8] in history for incident in (delivered, *kept))
    assert re.search(rf"^\* {bundle_id} .*/var/lib/blast-monitor/", cell.agent(f"bundle list {CONFIG}"), re.MULTILINE)

    (cell.site / "cell-1.yaml").write_text(SETTINGS + "shadwo: true\n")
    assert "shadwo" in cell.play(status=2)
    assert (cell.root / "etc/blast-monitor/cell-1.yaml").read_text() == SETTINGS
    (cell.site / "cell-1.yaml").write_text(SETTINGS)

    pid = cell.show("MainPID")
    small_bundle(cell.site / "wall.npz", SHAPE, fps=20, seed=1)
    cell.play()
    assert cell.state()["bundle_id"] != bundle_id and cell.show("MainPID") == pid
    small_bundle(cell.site / "wall.npz", (24, 32), fps=20)
    assert "blind" in cell.play(status=2).rpartition("TASK")[2].partition("\n")[2]
