"""The commands of the README and the commissioning guide, and the Python examples, run as they are written."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest
import yaml

from blast_agent.events import split_age
from blast_agent.settings import read_settings
from blast_training.demo import FAULT, FPS
from tests.service.rig import Rig
from tests.sources.samples import video
from tests.support.broker import Subscriber, any_broker, wait_for
from tests.support.bundles import scene
from tests.support.commands import BIN, ROOT, run
from tests.support.needs import program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|yaml|json|python)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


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
    return done.stdout + done.stderr


def test_the_readme_shows_an_alarm_and_a_report_with_make_demo(tmp_path):
    demo, test = (line.partition("#")[0] for line in blocks("README.md")[1][1].splitlines())
    report = tmp_path / "new" / "part.html"
    here = f"VENV={sys.prefix} --old-file={sys.prefix}/demo-installed DEMO_REPORT={report}"
    make = program("make")

    printed = shell(f"{demo.replace('make', make)} {here}", ROOT)

    (alarm,) = map(json.loads, re.findall(r"blast/demo/alarm:\n(\{.*?\n\})", printed, re.DOTALL))
    assert (alarm["event"], alarm["kind"]) == ("raised", "process")
    assert FAULT.start_s <= alarm["frame"] / FPS < FAULT.stop_s
    assert alarm["deviation"] == {"quantity": "power", "share": pytest.approx(FAULT.size, abs=0.07)}
    assert "layer 0, at x = {:.1f}, y = {:.1f}".format(*alarm["position"]) in printed
    assert report.as_uri() in printed
    assert all(words in report.read_text() for words in split_age("process", alarm["cause"]) if words)
    assert "pytest" in shell(f"{test.replace('make', make)} --dry-run", ROOT)  # It is what runs this test.


def test_the_readme_finds_the_fault_in_ones_own_recording(tmp_path):
    video(tmp_path / "today.avi", scene(450, faults=[(400, 450)], seed=2), fps=12)
    _, replay, settings, _ = blocks("README.md")[0][1].splitlines()

    (frame,) = re.findall(r"frame +(\d+) .* process raised", shell(f"{replay}\n{settings}", tmp_path))

    assert 400 <= int(frame) < 410 and "cannot know whether" in (tmp_path / "today.html").read_text()
    assert read_settings(tmp_path / "cell.yaml").web.port == 8750


class Machine:
    """Publishes `context` 20 times a second, once there is one."""

    def __init__(self, client):
        self.context, self._client, self._closing = None, client, threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def _send(self):
        while not self._closing.wait(0.05):
            if self.context:
                self._client.send("blast/cell-1/context", json.dumps(self.context))

    def close(self):
        self._closing.set()
        self._thread.join()


class Week:
    """Follows the guide. The camera is a pipe, and only addresses, sizes and lengths are changed."""

    def __init__(self, rig, machine, port):
        self.rig, self.machine, self.said = rig, machine, {}
        rig.settings = {"blind_after_s": 60}
        camera = "/dev/v4l/by-id/usb-camera-video-index0"
        self.changes = {
            f"probe {camera}": "probe 'camera#shape=24x32&dtype=uint16' --seconds 0.5",
            f"uri: {camera}": "uri: camera, shape: 24x32, dtype: uint16, fps: 50",
            "port: 8750": "port: 0",
            "host: broker.plant.example": f"host: 127.0.0.1, port: {port}",
            "{source: /dev/video0, web: {}}": '{source: "camera#shape=24x32&dtype=uint16&fps=50", web: {port: 0}}',
            "--seconds 10": "--seconds 2",
            "--seconds 600 -o spare": "--seconds 2 -o spare",
            "--seconds 600": "--seconds 5",
            "--roi 4,4,56,56": "--roi 2,2,28,20 --grid 10x14 --layers 1",
            "@1200": "@100",
        }
        rig.config = rig.folder / "cell-1.yaml"

    def follow(self, kind, text):
        for written, here in self.changes.items():
            text = text.replace(written, here)
        if kind == "json":
            self.machine.context = json.loads(text)
        elif kind == "yaml":
            self.rig.configure(**yaml.safe_load(text))
        else:
            for line in text.splitlines():
                self.type(line)

    def type(self, line):
        if line.startswith("blast-agent run"):
            return self.start(line)
        if line.endswith("history --config cell-1.yaml"):
            self.build_a_good_part_and_a_bad_one()
        if "--files-only" in line:
            shutil.copy(self.rig.folder / "wall.npz", self.rig.folder / "bracket.npz")
        self.said[line] = shell(line, self.rig.folder)
        if "--activate" in line:
            self.rig.reaches(bundle_id=self.said[line].split()[0])

    def start(self, line):
        rig = self.rig
        rig.start(program=("sh", "-c", f"cd '{rig.folder}' && exec {BIN}/{line}", "-"))
        rig.until(lambda: rig.live()["frames"] > 0)
        if "first.yaml" in line:
            rig.reaches(state="learning")
        if "--aim" in line or "first.yaml" in line:
            assert rig.stop(signal.SIGINT) == 0
            rig.process = None

    def build_a_good_part_and_a_bad_one(self):
        rig = self.rig
        self.build("B-1042", 200)
        self.build("B-1043", 220)  # Long enough for the alarm's clip to hold none of the first.
        self.alarm = rig.fault()
        self.changes["c2a93b80"] = self.alarm["id"][:8]
        rig.until((rig.state / "evidence" / self.alarm["id"] / "clip.blast").exists)

    def build(self, name, frames):
        rig = self.rig
        self.machine.context = self.machine.context | {"build": name}
        rig.until(lambda: name in json.dumps(rig.live()))
        end = rig.live()["frames"] + frames
        rig.until(lambda: time.sleep(0.2) or rig.live()["frames"] > end)

    def output(self, words):
        return next(said for line, said in self.said.items() if words in line)


def test_the_commissioning_guide_from_connecting_to_the_report(tmp_path):
    np.save(tmp_path / "clog.npy", scene(200, faults=[(100, 200)], seed=2))
    run("blast-agent", "record", "clog.npy#fps=50", "-o", "clog.blast", cwd=tmp_path)
    with (
        closing(Rig(tmp_path)) as rig,
        any_broker(tmp_path) as broker,
        Subscriber(broker.port, "blast/cell-1/alarm") as scada,
        closing(Machine(scada)) as machine,
    ):
        week = Week(rig, machine, broker.port)
        unconnected = {
            "device_id": "a",
            "source": rig.camera.settings,
            "mqtt": {"host": "127.0.0.1", "port": broker.port},
        }
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(unconnected))
        assert "has no context" in shell("blast-agent record --config a.yaml --seconds 0.2 -o a.blast", tmp_path)

        for kind, text in blocks("docs/commissioning.md"):
            week.follow(kind, text)

        rig.reaches(bundle_id=week.alarm["bundle_id"])
        wait_for(lambda: scada.messages)
    assert {event["kind"] for event in scada.json("#")} == {"test"}
    assert "24 high × 32 wide" in week.output("probe")
    assert "build, laser_on, layer, power, recipe, speed, x, y, z" in week.output("trial.blast")
    assert "power 480" in week.output("train fit")
    assert "Caught 1 of 1" in week.output("evaluate")
    assert "process raised" in week.output("replay") and (tmp_path / "clog.html").exists()
    assert week.alarm["position"] == [7, 0, 18.5]
    assert week.alarm["id"][:8] in week.output("history")
    assert "build B-1042" in week.output("refit") and f"incident {week.alarm['id'][:8]}" in week.output("refit")
    assert "passed CT" in (tmp_path / "B-1042.html").read_text()
    assert "no frame yet" in (tmp_path / "not-watched.csv").read_text()
    assert "recipes.bracket" in week.output("--files-only")


def test_the_python_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    video(tmp_path / "good-1.avi", scene(150))
    np.save(tmp_path / "good-2.npy", scene(150, seed=2))
    video(tmp_path / "today.avi", scene(200, faults=[(150, 200)], seed=3))
    (tmp_path / "today.csv").write_text("time_s,x,y,z\n" + "".join(f"{n / 10},{n / 10},2,3\n" for n in range(100)))

    for kind, example in blocks("docs/architecture.md"):
        assert kind == "python"
        exec(example, {})

    printed = capsys.readouterr().out
    assert "good-1.avi (150 frames), array 2 (150 frames)" in printed
    ((frame, position),) = re.findall(r"raised process at frame (\d+), at (\[.*?\])", printed)
    assert 150 <= int(frame) < 180 and json.loads(position)[1:] == [2, 3]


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
