"""Make the state folder beside this file, with the code of release 883b21b.

    git archive 883b21b agent tests | tar -x -C OLD
    PYTHONPATH=OLD:OLD/agent unshare --map-root-user --mount python tests/released/records/make.py

The agent records four builds with footage, of which one has no name and one is named twice. It is stopped in mid-build,
loses its camera and its broker, and is killed on a full disk, with an alarm open that only the reserve knows of.
"""

import json
import signal
import subprocess
import tarfile
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

from tests.service.rig import Rig
from tests.support.broker import Broker, Subscriber

HERE = Path(__file__).parent


def main(folder):
    (disk := folder / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600m", "none", disk], check=True)
    with closing(Rig(folder)) as rig, Broker(folder) as broker, Subscriber(broker.port, "blast/cell/alarm") as scada:

        def build(name, layer, seconds):
            context = {"build": name, "layer": layer, "x": layer, "y": 2, "z": layer / 2}
            broker.publish("blast/cell/context", json.dumps(context), retain=True)
            time.sleep(seconds)

        rig.state, mqtt = disk / "state", {"host": "127.0.0.1", "port": broker.port}
        rig.start(state_dir=str(rig.state), web=None, mqtt=mqtt, blind_after_s=1.5, records={"footage_mb": 50})
        rig.until(lambda: "Watching" in rig.log)
        time.sleep(3)
        build("B-1", 1, 1)
        build("B-1", 2, 0.5)
        first = rig.fault()
        build("B-2", 1, 1)
        rig.camera.showing = None
        rig.event("blind raised")
        rig.camera.showing = "good"
        rig.event("blind cleared")
        build("B-1", 3, 1)
        build("B-3", 1, 1)
        rig.command("review", first["id"], "--verdict", "unsure", "--by", "QA")
        rig.command("review", first["id"], "--verdict", "real", "--note", "a pore", "--by", "QA")
        rig.command("review", "--build", "B-2", "--verdict", "false", "--by", "QA")
        rig.stop()
        printed = rig.events
        time.sleep(2)
        rig.start().until(lambda: "Watching" in rig.log)
        build("B-3", 2, 2)
        heard = len(scada.json("blast/cell/alarm"))
        broker.kill()
        rig.fault()
        time.sleep(3)
        with suppress(OSError), (disk / "filler").open("wb", buffering=0) as file:
            while True:
                file.write(bytes(4096))
        time.sleep(2)
        rig.camera.showing = "faulty"
        rig.event("process raised", 2)
        time.sleep(1)
        rig.stop(signal.SIGKILL)
        (disk / "filler").unlink()
        (rig.state / "events.db-shm").unlink()
        (rig.state / "records.db-shm").unlink()
        with tarfile.open(HERE / "state.tar.xz", "w:xz") as archive:
            archive.add(rig.state, "state")
        expected = {"printed": printed + rig.events, "heard": heard, "history": rig.history(), "reports": {}}
        for row in rig.command("report").stdout.splitlines()[2:]:
            rig.command("report", "--build", name := row.split()[0], "-o", folder / "report.json")
            expected["reports"][name] = json.loads((folder / "report.json").read_text())
        (HERE / "expected.json").write_text(json.dumps(expected).replace(f"{disk}/", "").replace(f"{folder}/", ""))
    subprocess.run(["umount", disk], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
