"""One writer, and nothing lost: not to a deleted folder, and not to a command."""

import os
import shutil
import signal
import sqlite3
import subprocess
import threading
from contextlib import closing

import numpy as np
import pytest
from PIL import Image

from blast_agent.cli.probe import probe
from blast_agent.cli.replay import replay
from blast_agent.cli.report import report
from blast_agent.errors import InputError
from blast_agent.store import database, verdicts
from blast_agent.store.verdicts import add_verdict
from blast_agent.store.writer import Store
from blast_agent.views.pack import write_pack
from blast_agent.views.records import Records
from tests.records.scripted import Script
from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN
from tests.support.events import drain


def test_beside_an_agent_a_verdict_is_written_by_the_agent(cell, monkeypatch):
    cell.show("good", 1, build="B")
    monkeypatch.setattr(database, "open_for_writing", None)
    giving = threading.Thread(target=add_verdict, args=(cell.folder, "real"), kwargs={"build": "B"})
    giving.start()
    wait_for(cell.store.take_verdicts)
    giving.join()

    assert cell.builds()["B"]["verdict"] == "real" and not list(cell.folder.glob("verdict-*"))


def test_a_verdict_that_a_hung_agent_did_not_take_waits_and_is_stored_once(cell, monkeypatch):
    cell.show("good", 1, build="B")
    monkeypatch.setattr(verdicts, "WAIT_S", 0.05)
    with pytest.raises(InputError, match="It waits in"):
        add_verdict(cell.folder, "real", build="B")
    (request,) = cell.folder.glob("verdict-*")
    content = request.read_bytes()
    cell.kill().start().store.take_verdicts()
    request.write_bytes(content)  # As if a crash had come before it was deleted.
    cell.store.take_verdicts()

    assert [each["verdict"] for each in cell.report("B")["verdicts"]] == ["real"]


def test_a_deleted_state_folder_is_written_again_with_all_its_records(cell):
    cell.show("good", 30, build="A").show("faulty", 1).show("good", 20, build="B")
    shutil.rmtree(cell.folder)
    cell.show("good", 2)
    cell._keep(), cell.store.save()

    assert "deleted" in cell.store.problem
    found = [(b["duration_s"], b["alarms"], b["thinned_s"], b["complete"]) for b in cell.builds().values()]
    assert found == [(31, 1, 0, True), (22, 0, 0, True)]
    with Records(cell.folder) as records:
        assert len(records.samples("A")["time"]) == 31 * 8


@pytest.mark.parametrize("suffix", ["-wal", "-shm"])
def test_so_is_what_was_in_a_deleted_log(cell, suffix):
    cell.show("faulty", 1, build="B")
    (cell.folder / f"events.db{suffix}").unlink()
    cell.show("good", 1).kill()

    assert cell.builds()["B"]["alarm_s"] == 1 and drain(cell.start().store) == cell.printed


def test_an_alarm_outlasts_a_crash_while_another_program_locks_the_store(cell):
    cell.show("good", 1, build="B")
    with closing(sqlite3.connect(cell.store.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        cell.show("faulty", 0.25).show("good", 0.125).kill(1)
    cell.start().show("good", 1)

    assert drain(cell.store) == cell.printed and len(cell.printed) == 2 and cell.hold.active
    assert (cell.builds()["B"]["alarms"], cell.builds()["B"]["alarm_s"]) == (1, 0.25)
    assert not (cell.folder / "unsaved.json").exists()


def test_a_pack_is_replaced_only_by_one_that_holds_all_of_it(tmp_path):
    Script(state := tmp_path / "state", build="A").run(1).run(1, build="B").stop()
    with Records(state) as records:
        (footage := records.footage("A")).mkdir(parents=True)
    (footage / "0001.blast").write_bytes(b"the only copy")
    path = tmp_path / "pack.zip"
    for build in "AB":
        add_verdict(state, "false", build=build)
        assert len(write_pack(path, state, "cell").reviewed) == "AB".index(build) + 1
    packed = path.read_bytes()
    shutil.rmtree(footage)

    with pytest.raises(InputError, match=r"more of build A .* Choose another name"):
        write_pack(path, state, "cell")
    assert path.read_bytes() == packed
    path.write_bytes(b"something else")
    with pytest.raises(InputError, match="no whole pack"):
        write_pack(path, state, "cell")


def test_a_command_replaces_only_what_it_can_make_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Script(tmp_path / "state", build="A").run(1).run(1, build="B").stop()
    (config := tmp_path / "cell.yaml").write_text("{device_id: cell, source: {uri: x.npy}}")
    bundle = small_bundle(tmp_path / "good.npz")
    np.save("good.npy", scene(20))
    commands = {f"report.{suffix}": lambda path: report(config, "A", path) for suffix in ("html", "json", "csv", "vtp")}
    commands["trace.csv"] = lambda path: replay(bundle, "good.npy", trace=path)
    commands["replayed.json"] = lambda path: replay(bundle, "good.npy", report=path)
    commands |= dict.fromkeys(("preview.png", "preview.jpg"), lambda path: probe("good.npy#fps=50", preview=path))
    for name, command in commands.items():
        (path := tmp_path / name).write_text("the machine's only log")
        with pytest.raises(InputError, match="is kept"):
            command(path)
        assert path.read_text() == "the machine's only log"
        path.unlink()
        command(path), command(path)

    store = Store(tmp_path / "state")
    store.upkeep(0.01), store.upkeep(0.01), store.close()
    with pytest.raises(InputError, match="thinned out"):
        report(config, "A", tmp_path / "report.html")


def test_a_report_is_kept_once_it_has_the_only_pictures_of_an_alarm(cell, tmp_path):
    cell.show("faulty", 1, build="A").show("good", 1, build="B").stop()
    (config := tmp_path / "cell.yaml").write_text("{device_id: cell, source: {uri: x.npy}}")
    (evidence := cell.folder / "evidence" / cell.printed[0]["id"]).mkdir(parents=True)
    Image.new("L", (8, 8)).save(evidence / "after.png")
    for build in "AABA":
        report(config, build, path := tmp_path / "report.html")

    (evidence / "after.png").unlink()
    with pytest.raises(InputError, match="pictures of alarms"):
        report(config, "A", path)
    assert "<img " in path.read_text()


def test_sigterm_leaves_no_half_written_file(tmp_path):
    os.mkfifo(tmp_path / "camera")
    small_bundle(tmp_path / "good.npz")
    words = [BIN / "blast-agent", "replay", "good.npz", "camera#shape=24x32&dtype=uint16", "--trace", "trace.csv"]
    with subprocess.Popen(words, cwd=tmp_path) as command, (tmp_path / "camera").open("r+b", buffering=0) as camera:
        camera.write(scene(5).tobytes())
        wait_for(lambda: list(tmp_path.glob(".*.part")))
        command.terminate()

        assert command.wait(60) == -signal.SIGTERM
    assert sorted(path.name for path in tmp_path.iterdir()) == ["camera", "good.npz"]
