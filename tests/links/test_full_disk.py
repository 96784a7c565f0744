"""A disk that is really full: a small tmpfs, mounted in a namespace of the test's own."""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest

from blast_agent.cli.history import read_tables
from blast_agent.links.mqtt.publisher import Publisher
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.store.writer import Store
from tests.records.scripted import Script
from tests.service.rig import Rig
from tests.support.broker import Subscriber, free_port, wait_for
from tests.support.commands import ROOT
from tests.support.events import ALARM, alarm, clear, commit_incidents, drain, incidents


def fill(disk):
    with suppress(OSError), (disk / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def caught_up(disk, port, when):
    folder, sent = disk / "state", []
    if when == "before the first start":
        fill(disk)
    store = Store(folder)
    if when != "before the first start":
        sent += commit_incidents(store, 2)
        if when == "between runs":
            store.close()
        fill(disk)
        if when == "between runs":
            store = Store(folder)
    sent += commit_incidents(store, 20)
    assert ("held in memory" if when == "before the first start" else "is full") in store.problem
    with closing(store), Subscriber(port, ALARM) as scada:
        publisher = Publisher("cell-1", store, MqttSettings(host="127.0.0.1", port=port))
        publisher.start()
        scada.wait(ALARM, len(sent))
        wait_for(lambda: not store.outbox_depth)
        publisher.stop()
        assert scada.json(ALARM) == sent
        assert when == "before the first start" or len(incidents(store)) == len(sent) // 2

        (disk / "filler").unlink()
        wait_for(lambda: store.upkeep(5000) or store.save() or store.problem is None)
        saved = [(each["id"], each["delivered"]) for each in reversed(incidents(store))]
        assert saved == [(event["id"], True) for event in sent[::2]]
    assert not list(folder.glob("*corrupt*"))


def killed(disk, port, _):
    """With no broker, the reserve carries events, their delivery and the time watched from run to run."""
    folder = disk / "state"
    script = Script(folder, build="A").run(1)
    store, waiting = script.store, []
    for number in range(15):
        store._file._retry_at = math.inf  # As just after another fault: an event must not wait for the next try.
        fill(disk)  # It takes whatever is freed, as a runaway log would.
        (placed,) = script.watch.place([opened := alarm(build="A")])
        store.commit(placed)
        store.commit(*script.watch.place([ended := clear(opened)]))
        script.run(1).save()
        waiting += [opened, ended]
        if number == 4:
            assert drain(store) == waiting
            waiting = []
    script.run(1, build="B").save()
    shutil.copytree(folder, elsewhere := Path(tempfile.mkdtemp()) / "as kill -9 leaves it")
    store.close()
    assert store.lost == 0
    fill(disk)
    for each in (folder, elsewhere):
        builds = [
            (row["build"], row["alarms"], row["watched_s"]) for row in read_tables(each)["builds"] if row["build"]
        ]
        assert builds == [("A", 15, 16), ("B", 0, 1)], builds
        with closing(Store(each)) as store:
            assert (store.alarm_count, drain(store)) == (15, waiting)
    shutil.rmtree(elsewhere.parent)


def stopped(disk, port, when):
    """The whole agent, which is told to stop with an alarm open and no broker, and starts again with the disk full."""
    with tempfile.TemporaryDirectory() as folder, closing(Rig(Path(folder))) as rig:
        if when == "with no reserve":
            fill(disk)
        rig.start(state_dir=str(disk / "state"), web=None, mqtt={"host": "127.0.0.1", "port": free_port()})
        rig.until(lambda: "Watching" in rig.log)
        fill(disk)
        rig.camera.showing = "faulty"
        rig.event("process raised")
        status = rig.stop()
        if when == "with no reserve":
            assert status == 2 and "2 events are lost" in rig.log.splitlines()[-1]
            return
        events = rig.events
        fill(disk)
        rig.camera.showing = "good"
        rig.start().until(lambda: any(gap["cause"] == "agent not running" for gap in rig.history()["gaps"]))
        rig.until(lambda: rig.history()["builds"][-1]["status"] == "running")
        assert rig.stop() == 0
        rig.command("report", "-o", rig.folder / "report.json")
        report, history = json.loads((rig.folder / "report.json").read_text()), rig.history()
        events += rig.events  # The camera's pipe may still have held faulty frames.
        for found in (report, history):
            assert [each["id"] for each in found["incidents"]] == [event["id"] for event in events[::2]]
        own = [gap for gap in history["gaps"] if gap["build"] == report["build"]["id"]]
        assert [gap["duration_s"] for gap in report["gaps"]] == [gap["duration_s"] for gap in own]
        with closing(Store(disk / "state")) as store:
            assert (status, drain(store)) == (0, events)


def on_a_small_disk(tmp_path, name, port=0, when="", module="tests.links.test_full_disk"):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=4m none "$0" && "$@"', disk]
    if subprocess.run([*mount, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow user namespaces")
    command = [*mount, sys.executable, "-m", module, name, disk, str(port), when]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("when", ["while running", "between runs", "before the first start"])
def test_a_full_disk_stops_no_alarm_and_is_caught_up_later(tmp_path, broker, when):
    on_a_small_disk(tmp_path, "caught_up", broker.port, when)


def test_a_full_disk_and_a_crash_lose_nothing(tmp_path):
    on_a_small_disk(tmp_path, "killed")


@pytest.mark.parametrize("when", ["with a reserve", "with no reserve"])
def test_a_stop_with_a_full_disk_and_no_broker_keeps_the_alarms_or_fails_loudly(tmp_path, when):
    on_a_small_disk(tmp_path, "stopped", when=when)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
