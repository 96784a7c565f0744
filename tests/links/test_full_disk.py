"""A disk that is really full: a small tmpfs, mounted in a namespace of the test's own."""

import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

from blast_agent.links.mqtt.publisher import Publisher
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.store.history import History
from blast_agent.store.writer import Store
from tests.support.broker import Subscriber, wait_for
from tests.support.commands import ROOT
from tests.support.events import ALARM, commit_incidents


def fill(disk):
    with suppress(OSError), (disk / "filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def scenario(disk, port, when):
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
        assert len(store.incidents()) == len(sent) // 2

        (disk / "filler").unlink()
        store.note("blind", None)
        assert store.problem is None
        with History(folder) as history:
            saved = [(i.raised, i.delivered) for i in reversed(history.incidents())]
        assert saved == [(event, True) for event in sent[::2]]
    assert not list(folder.glob("*corrupt*"))


@pytest.mark.parametrize("when", ["while running", "between runs", "before the first start"])
def test_a_full_disk_stops_no_alarm_and_is_caught_up_later(tmp_path, broker, when):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && "$@"', disk]
    if subprocess.run([*mount, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow user namespaces")
    command = [*mount, sys.executable, "-m", "tests.links.test_full_disk", disk, str(broker.port), when]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    scenario(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
