"""The real installer, installed and used in a network namespace that has only loopback."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.rig import PipeCamera
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import ROOT, json_lines
from tests.support.needs import package_index, program
from tests.support.schema import validate
from tests.web.conftest import BROWSERS, QUIET

# Root needs no user namespace, and outside one it can give the scratch root its own `blast` group.
UNSHARE = ["unshare", "--net"] if os.geteuid() == 0 else ["unshare", "--net", "--map-current-user", "--keep-caps"]
OFFLINE = [*UNSHARE, "sh", "-c", 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && exec "$@"', "-"]


def with_no_bundle(folder, root, env):
    """After the installer, two commands lead to a true alarm on the page. The camera's time runs ten times as fast."""
    source = "{uri: camera, shape: [24, 32], dtype: uint16, fps: 5}"
    subprocess.run(f"echo '{{source: {source}, web: {{}}}}' > first.yaml", shell=True, cwd=folder, check=True)
    command = [root / "usr/local/bin/blast-agent", "run", "--config", "first.yaml"]
    with (
        closing(PipeCamera(folder / "camera")) as camera,
        subprocess.Popen(command, cwd=folder, env={"PATH": env["PATH"]}, stdout=subprocess.PIPE) as agent,
        sync_playwright() as playwright,
    ):
        try:
            page = playwright.chromium.launch(executable_path=program(*BROWSERS), args=QUIET).new_page()
            wait_for(lambda: listens(8750))
            page.goto("http://127.0.0.1:8750/")
            expect(page.locator("#state")).to_have_text("Watching", timeout=60_000)
            camera.showing = "faulty"
            expect(page.locator("#state")).to_have_text("Alarm", timeout=60_000)
        finally:
            agent.terminate()
        alarm, end = json_lines(agent.stdout.read())
    x, y, width, height = alarm["region"]
    assert x <= 3 < 9 <= x + width <= 16 and y <= 2 < 8 <= y + height <= 12, "the region is the faulty patch"
    assert end["cause"] == "the agent stopped"


def listens(port):
    with socket.socket() as client:
        return not client.connect_ex(("127.0.0.1", port))


def on_the_offline_machine(folder):
    links = json.loads(subprocess.check_output(["ip", "-json", "link", "show", "up"]))
    assert [link["ifname"] for link in links if link] == ["lo"]
    root, env = folder / "root", {"PATH": "/usr/sbin:/usr/bin:/bin"}
    (script,) = folder.glob("blast-monitor-*/install.sh")
    subprocess.run([script, "--root", root, "--python", sys._base_executable], check=True, env=env)
    installed = {path.name.split("-")[0] for path in root.glob("opt/*/current/lib/*/site-packages/*.dist-info")}
    assert "blast_monitor" in installed and "torch" not in installed
    licences = (root / "opt/blast-monitor/current/LICENSES.txt").read_text()
    carried = set(re.findall(r"^(\S+) (\d\S*): \S", licences, re.MULTILINE))
    assert len(carried) == len(installed) and "libavcodec" in licences
    pinned = (ROOT / "constraints.txt").read_text().lower().replace("_", "-").split()
    loose = {name for name, version in carried if f"{name}=={version}".lower().replace("_", "-") not in pinned}
    assert loose == {"blast-monitor", "pip"}

    etc, unit = root / "etc/blast-monitor", (root / "etc/systemd/system/blast-agent@.service").read_text()
    small_bundle(etc / "wall.npz", clear_s=0.1)
    np.save(etc / "build.npy", scene(100, faults=[(30, 70)]))
    line = next(line for line in unit.splitlines() if line.startswith("ExecStart="))
    words = shlex.split(line.removeprefix("ExecStart=").replace("%i", "cell-1"))
    command = [f"{root}{word}" if word.startswith("/") else word for word in words]
    env["STATE_DIRECTORY"] = str(root / "var/lib/blast-monitor/cell-1")
    with Broker(folder) as broker, Subscriber(broker.port, "blast/#", "spBv1.0/#") as scada:
        (etc / "cell-1.yaml").write_text(
            "device_id: cell-1\nbundle: wall.npz\nsource: {uri: build.npy, fps: 50}\nweb: {port: 0}\n"
            f"mqtt: {{host: 127.0.0.1, port: {broker.port}}}\nsparkplug: {{group_id: plant}}\n"
        )
        printed = subprocess.run(command, env=env, cwd="/", check=True, stdout=subprocess.PIPE, timeout=120).stdout
        scada.sync()
    alarms = scada.json("blast/cell-1/alarm")
    assert alarms == json_lines(printed)
    assert [event["event"] for event in alarms if event["kind"] == "process"] == ["raised", "cleared"]
    assert scada.payloads("spBv1.0/plant/NBIRTH/cell-1")
    for name in ("alarm", "state", "telemetry"):
        for payload in scada.payloads(f"blast/cell-1/{name}"):
            validate(name, json.loads(payload))

    with_no_bundle(folder, root, env)

    subprocess.run([script, "--root", root, "--uninstall"], check=True, env=env)
    assert not (root / "opt/blast-monitor").exists()
    assert (etc / "cell-1.yaml").exists() and Path(env["STATE_DIRECTORY"], "events.db").exists()


def test_the_installer_gives_an_agent_that_publishes_an_alarm(tmp_path):
    program("ip")
    program("mosquitto")
    program(*BROWSERS)
    if subprocess.run([*OFFLINE, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow network namespaces")
    package_index(tmp_path)
    build = [sys.executable, ROOT / "deploy/build_installer.py", "--output", tmp_path]
    archive = Path(subprocess.check_output(build, text=True).splitlines()[-1])
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path], check=True)
    archive.unlink()
    command = [*OFFLINE, sys.executable, "-m", "tests.deploy.test_offline", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    on_the_offline_machine(Path(sys.argv[1]))
