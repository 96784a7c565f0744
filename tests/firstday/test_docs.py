"""The commands of the README and the commissioning guide, run as they are written."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import yaml

from tests.service.rig import Rig
from tests.sources.samples import video
from tests.support.broker import Subscriber, any_broker, wait_for
from tests.support.bundles import scene
from tests.support.commands import BIN, ROOT, run
from tests.support.needs import program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|yaml)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def shell(script, folder, path=f"{BIN}:/usr/bin:/bin"):
    env = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")} | {"PATH": path}
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, f"{script}\n{done.stdout}{done.stderr}"
    return done.stdout


def test_the_readme_shows_an_alarm_with_make_demo():
    demo, test = (line.partition("#")[0] for line in blocks("README.md")[0][1].splitlines())
    installed = f"VENV={sys.prefix} --old-file={sys.prefix}/demo-installed"
    make = program("make")

    printed = shell(f"{demo.replace('make', make)} {installed}", ROOT)

    alarms = [json.loads(text) for text in re.findall(r"blast/demo/alarm:\n(\{.*?\n\})", printed, re.DOTALL)]
    assert (alarms[-1]["event"], alarms[-1]["kind"]) == ("raised", "process")
    assert 500 <= alarms[-1]["frame"] < 600
    assert "pytest" in shell(f"{test.replace('make', make)} --dry-run", ROOT)  # It is what runs this test.


def test_the_readme_finds_the_fault_in_ones_own_recording(tmp_path):
    (tmp_path / ".venv").symlink_to(sys.prefix)
    video(tmp_path / "good.avi", scene(500))
    video(tmp_path / "today.avi", scene(300, faults=[(200, 300)], seed=2))
    (_, (_, script)) = blocks("README.md")

    (frame,) = re.findall(r"frame +(\d+) .* process raised", shell(script, tmp_path, "/usr/bin:/bin"))

    assert 200 <= int(frame) < 230


class Week:
    """Follows the guide. The camera is a pipe, and only addresses, sizes and lengths are changed."""

    def __init__(self, rig, port):
        self.rig, self.said = rig, {}
        rig.settings = {"blind_after_s": 60}
        camera = "/dev/v4l/by-id/usb-camera-video-index0"
        self.changes = {
            f"probe {camera}": "probe 'camera#shape=24x32&dtype=uint16' --seconds 0.5",
            f"uri: {camera}": "uri: camera, shape: 24x32, dtype: uint16, fps: 50",
            "port: 8750": "port: 0",
            "host: broker.plant.example": f"host: 127.0.0.1, port: {port}",
            "--seconds 600": "--seconds 3",
            "--roi 4,4,56,56": "--roi 2,2,28,20 --grid 10x14 --layers 1",
            "@1200": "@100",
        }
        rig.config = rig.folder / "cell-1.yaml"

    def follow(self, kind, text):
        for written, here in self.changes.items():
            text = text.replace(written, here)
        if kind == "yaml":
            return self.rig.configure(**yaml.safe_load(text))
        for line in text.splitlines():
            if line.startswith("blast-agent run"):
                self.start(line)
                continue
            if line.endswith("history --config cell-1.yaml"):
                self.cause_an_alarm()
            self.said[line] = shell(line, self.rig.folder)
            if "--activate" in line:
                self.rig.reaches(bundle_id=self.said[line].strip())

    def start(self, line):
        rig = self.rig
        assert rig.process is None or rig.stop(signal.SIGINT) == 0
        rig.start(program=("sh", "-c", f"cd '{rig.folder}' && exec {BIN}/{line}", "-"))
        rig.until(lambda: rig.live()["frames"] > 0)
        if "--aim" in line:
            assert rig.stop(signal.SIGINT) == 0
            rig.process = None

    def cause_an_alarm(self):
        self.alarm = self.rig.fault()
        self.changes["c2a93b80"] = self.alarm["id"][:8]
        self.rig.until((self.rig.state / "evidence" / self.alarm["id"] / "clip.blast").exists)

    def output(self, words):
        return next(said for line, said in self.said.items() if words in line)


def test_the_commissioning_guide_from_aiming_to_the_audit(tmp_path):
    np.save(tmp_path / "clog.npy", scene(200, faults=[(100, 200)], seed=2))
    run("blast-agent", "record", "clog.npy#fps=50", "-o", "clog.blast", cwd=tmp_path)
    with (
        closing(Rig(tmp_path)) as rig,
        any_broker(tmp_path) as broker,
        Subscriber(broker.port, "blast/cell-1/alarm") as scada,
    ):
        week = Week(rig, broker.port)
        for kind, text in blocks("docs/commissioning.md"):
            week.follow(kind, text)

        rig.reaches(bundle_id=week.alarm["bundle_id"])
        wait_for(lambda: scada.messages)
    assert {event["kind"] for event in scada.json("#")} == {"test"}
    assert "24 high × 32 wide" in week.output("probe")
    assert "Caught 1 of 1" in week.output("-o report.html")
    assert "process raised" in week.output("replay")
    assert week.alarm["id"][:8] in week.output("history")
    assert "false-alarm-1.blast" in week.output("-o wall-2.npz")
    assert "wall-2.npz" in week.output("evaluate wall.npz wall-2.npz")
    assert "agent not running" in (tmp_path / "not-watched.csv").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
