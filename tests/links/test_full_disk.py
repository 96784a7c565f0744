"""A disk that is really full: a small tmpfs, mounted in a namespace of the test's own."""

import shutil
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest

from blast_agent.links.mqtt.publisher import Publisher
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.store.history import History
from blast_agent.store.writer import Store
from tests.service.rig import Rig
from tests.support.broker import Subscriber, free_port, wait_for
from tests.support.commands import ROOT
from tests.support.events import ALARM, commit_incidents, drain, incidents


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
    store.note("watching", None)
    assert "held in memory" in store.problem
    with closing(store), Subscriber(port, ALARM) as scada:
        publisher = Publisher("cell-1", store, MqttSettings(host="127.0.0.1", port=port))
        publisher.start()
        scada.wait(ALARM, len(sent))
        wait_for(lambda: not store.outbox_depth)
        publisher.stop()
        assert scada.json(ALARM) == sent
        assert when == "before the first start" or len(incidents(store)) == len(sent) // 2

        (disk / "filler").unlink()
        wait_for(lambda: store.note("blind", None) or store.problem is None)
        with History(folder) as history:
            saved = [(i.raised, i.delivered) for i in reversed(history.incidents())]
        assert saved == [(event, True) for event in sent[::2]]
    assert not list(folder.glob("*corrupt*"))


def killed(disk, port, _):
    """With no broker, the reserve carries events, their delivery and the time watched from run to run."""
    folder = disk / "state"
    store = Store(folder)
    store.note("watching", "A")
    fill(disk)
    heard = commit_incidents(store, 5, build="A")
    assert drain(store) == heard
    waiting = commit_incidents(store, 10, build="A")
    store.note("watching", "B")
    shutil.copytree(folder, elsewhere := Path(tempfile.mkdtemp()) / "as kill -9 leaves it")
    store.close()
    assert store.lost == 0
    fill(disk)
    for each in (folder, elsewhere):
        with History(each) as history:
            builds = history.builds()
            assert [(build.build, build.alarms) for build in builds] == [("A", 15), ("B", 0)], builds
        with closing(Store(each)) as store:
            assert (store.alarm_count, drain(store)) == (15, waiting)
    shutil.rmtree(elsewhere.parent)


def stopped(disk, port, when):
    """The whole agent, which is told to stop with an alarm open and no broker."""
    with tempfile.TemporaryDirectory() as folder, closing(Rig(Path(folder))) as rig:
        if when == "with no reserve":
            fill(disk)
        rig.start(state_dir=str(disk / "state"), web=None, mqtt={"host": "127.0.0.1", "port": free_port()})
        rig.until(lambda: "Watching" in rig.log)
        fill(disk)
        rig.camera.showing = "faulty"
        rig.event("process raised")
        status = rig.stop()
        (disk / "filler").unlink()
        if when == "with no reserve":
            assert status == 2 and "2 events are lost" in rig.log.splitlines()[-1]
        else:
            with closing(Store(disk / "state")) as store:
                assert (status, drain(store)) == (0, rig.events)


def on_a_small_disk(tmp_path, name, port=0, when=""):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && "$@"', disk]
    if subprocess.run([*mount, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow user namespaces")
    command = [*mount, sys.executable, "-m", "tests.links.test_full_disk", name, disk, str(port), when]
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
