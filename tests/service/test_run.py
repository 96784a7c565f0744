"""The service from start to stop."""

import json
import os
import signal
import socket
import subprocess
import sys
from datetime import datetime
from itertools import pairwise

import numpy as np
import psutil
import pytest
from PIL import Image

from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, json_lines, run

ALARM, STATE, CONTEXT, COMMAND = (f"blast/cell/{topic}" for topic in ("alarm", "state", "context", "command"))


def test_a_recording_gives_the_events_of_replay_and_ends_once_they_are_delivered(rig, scada):
    np.save(rig.folder / "build.npy", scene(70, faults=[(10, 25), (60, 70)]))
    rig.configure(source={"uri": "build.npy"}, web=None)

    events = json_lines(rig.command("run").stdout)

    replayed = json_lines(run("blast-agent", "replay", "good.npz", "build.npy", "--json", cwd=rig.folder).stdout)
    decided = ("event", "kind", "frame", "change_frame", "region", "bundle_id")
    assert [[e[key] for key in decided] for e in events[:3]] == [[e[key] for key in decided] for e in replayed]
    assert [(e["event"], e["cause"], e["device_id"]) for e in events[3:]] == [("cleared", "the source ended", "cell")]
    scada.sync()
    assert scada.json(ALARM) == events
    assert scada.payloads("blast/cell/status")[-1] == b"stopped"


def test_events_wait_for_a_broker_that_comes_back_after_the_recording_has_ended(rig, broker):
    np.save(rig.folder / "build.npy", scene(20, faults=[(5, 20)]))
    broker.stop()
    rig.start(source={"uri": "build.npy"}).event("process cleared")
    broker.start()

    assert rig.process.wait(60) == 0
    assert [incident["delivered"] for incident in rig.history()["incidents"]] == [True]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"bundle": "absent.npz", "recipes": {"wall": "agent.yaml"}}, ["absent.npz", "recipes.wall"]),
        ({"state_dir": "good.npz"}, ["state_dir", "good.npz"]),
        ({"source": {"uri": "agent.yaml"}}, ["agent.yaml", "not watched"]),
        ({"mqt": {"host": "127.0.0.1"}}, ["'mqt'", "'mqtt'"]),
    ],
)
def test_a_bad_start_exits_2_and_names_the_cause(rig, changes, named):
    rig.configure(**changes)
    done = rig.command("run", status=2)
    assert all(name in done.stderr for name in named)
    assert not done.stdout


def test_a_missing_camera_is_blind_until_it_comes(rig, scada):
    rig.start(source=rig.camera.settings | {"uri": "later"})
    rig.until(lambda: "does not exist" in rig.log)
    rig.reload(blind_after_s=1)
    blind = rig.event("blind raised")
    assert "later" in blind["cause"]
    assert rig.get("healthz")[0] == 503
    wait_for(lambda: blind in scada.json(ALARM) and scada.json(STATE)[-1]["state"] == "blind")

    (rig.folder / "later").symlink_to("camera")

    assert rig.event("blind cleared")["id"] == blind["id"]
    rig.until(lambda: rig.get("healthz")[0] == 200)


def test_a_camera_that_freezes_and_then_stops_is_one_blind_incident(rig):
    rig.start(blind_after_s=2).reaches(state="watching")
    before = len(rig.events)
    rig.camera.showing = "frozen"
    rig.reaches(state="blind")
    rig.camera.showing = None
    rig.reaches(picture=None)
    rig.camera.showing = "good"
    rig.reaches(state="watching")

    assert rig.edges[before : before + 2] == ["blind raised", "blind cleared"]
    assert "process raised" not in rig.edges
    history = rig.history()
    incident = history["incidents"][-1]
    gaps = [gap for gap in history["gaps"] if gap["cause"].startswith(("the picture", "no frames"))]
    gap, silence = [pair for pair in pairwise(gaps) if "frozen" in pair[0]["cause"]][-1]
    assert "no frames" in silence["cause"]
    unseen = datetime.fromisoformat(incident["raised"]) - datetime.fromisoformat(gap["start"])
    assert unseen.total_seconds() > 1, "the gap begins with the last good frame, not with the alarm"


def test_ctrl_c_at_a_terminal_is_a_tidy_stop(rig):
    """It reaches the capture process too."""
    rig.start().reaches(state="watching")
    for child in psutil.Process(rig.process.pid).children():
        child.send_signal(signal.SIGINT)
    assert rig.stop(signal.SIGINT) == 0
    assert "crashed" not in rig.log


def test_a_recording_of_another_size_is_blind_and_then_bad_input(rig):
    np.save(rig.folder / "wide.npy", scene(50, shape=(24, 40)))
    rig.configure(source={"uri": "wide.npy"}, blind_after_s=0.3)

    done = rig.command("run", status=2)

    assert [(e["kind"], e["event"]) for e in json_lines(done.stdout)] == [("blind", "raised"), ("blind", "cleared")]
    assert "40" in done.stderr.splitlines()[-1]


def test_the_machine_chooses_the_bundle_and_labels_events(rig, scada):
    small_bundle(rig.folder / "flange.npz", seed=1, clear_s=0.1)
    small_bundle(rig.folder / "wide.npz", shape=(24, 40))
    scada.publish(CONTEXT, {"build": "B-7", "layer": 3}, retain=True)
    rig.start(recipes={"flange": "flange.npz", "wide": "wide.npz"})
    default = rig.reaches(state="watching", context={"build": "B-7", "layer": 3})["bundle_id"]

    scada.publish(CONTEXT, {"recipe": "cone"})
    rig.reaches(state="learning", bundle_id=None)
    assert '"cone"' in json.loads(scada.wait("blast/cell/notice")[0])["text"]
    scada.publish(CONTEXT, {"recipe": "flange", "layer": 4})
    rig.reaches(state="watching")
    alarm = rig.fault()

    assert alarm["context"] == {"recipe": "flange", "build": "B-7", "layer": 4}
    assert alarm["bundle_id"] != default
    wait_for(lambda: scada.json(STATE)[-1]["recipe"] == "flange")
    scada.publish(CONTEXT, {"recipe": "wide"})
    rig.reload(blind_after_s=1)
    assert "does not fit" in rig.event("blind raised")["cause"]


def test_laser_off_from_the_machine_holds_until_it_goes_stale(rig, scada):
    rig.start(context_timeout_s=600)
    scada.wait("blast/cell/telemetry")
    rig.until(lambda: scada.publish(CONTEXT, {"laser_on": False}) or rig.live()["state"] == "idle")
    rig.camera.showing = "faulty"
    frames = rig.live()["frames"]
    rig.until(lambda: rig.live()["frames"] > frames + 30)
    assert rig.events == []

    rig.reload(context_timeout_s=0.5)

    rig.event("process raised")


def test_a_crash_leaves_no_incident_hanging_and_forgets_neither_build_nor_downtime(rig, scada):
    rig.start().reaches(state="watching")
    rig.until(lambda: scada.publish(CONTEXT, {"build": "B-7"}) or rig.live()["context"])
    rig.until(lambda: "B-7" in (rig.state / "recent.json").read_text())
    assert "another agent" in rig.command("run", status=2).stderr
    rig.camera.showing = "faulty"
    first = rig.event("process raised")
    rig.stop(signal.SIGKILL)

    second = rig.start().event("process raised")

    assert (rig.events[0]["event"], rig.events[0]["id"]) == ("cleared", first["id"])
    assert second["context"] == {"build": "B-7"}
    assert rig.stop() == 0
    assert rig.events[-1]["cause"] == "the agent stopped"
    scada.sync()
    heard = list(dict.fromkeys((event["id"], event["event"]) for event in scada.json(ALARM)))
    assert heard == [(e["id"], edge) for e in (first, second) for edge in ("raised", "cleared")]
    history = rig.history("--build", "B-7")
    assert [build["alarms"] for build in history["builds"]] == [2]
    assert "agent not running" in [gap["cause"] for gap in history["gaps"]]


def test_shadow_mode_publishes_only_tests_until_it_is_switched_off(rig, scada):
    rig.start(shadow=True).reaches(state="watching")
    rig.camera.showing = "faulty"
    hidden = rig.event("process raised")
    rig.command("check", "--test-alarm")
    test = rig.event("test raised")
    scada.wait(ALARM)
    assert scada.json(ALARM)[0] == test

    rig.reload(shadow=None)

    anew = rig.event("process raised", 2)
    wait_for(lambda: anew in scada.json(ALARM))
    assert hidden["id"] not in {event["id"] for event in scada.json(ALARM)}
    assert [row["shadow"] for row in rig.history()["incidents"]] == [True, False, False]


def test_commands_raise_a_test_that_clears_itself_and_reset_an_alarm(rig, scada):
    rig.start().reaches(state="watching", broker_connected=True)
    rig.until(lambda: scada.publish(COMMAND, "test") or "test raised" in rig.edges)
    wait_for(lambda: any(state["test"] for state in scada.json(STATE)))
    assert rig.event("test cleared")["cause"] == "the test is over"
    rig.camera.showing = "faulty"
    rig.event("process raised")

    scada.publish(COMMAND, "reset")

    assert rig.event("process cleared")["cause"] == "reset by command"
    rig.event("process raised", 2)
    telemetry = scada.json("blast/cell/telemetry")[-1]
    assert telemetry["fps"] > 0 and telemetry["threshold"] > 0 and telemetry["measures"]["peak"] > 1400
    assert telemetry["measures"].keys() <= {"peak", "mean", "area", "width", "activity"}


def test_output_and_a_log_that_nobody_reads_do_not_stop_the_watching(rig, scada):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writer, b"x" * 4096)
    os.set_blocking(writer, True)
    rig.start(program=("sh", "-c", 'exec "$@" 2>&1', "-", BIN / "blast-agent"), stdout=writer)
    os.close(writer)

    for count, showing in enumerate(("faulty", "good", "faulty"), 1):
        rig.camera.showing = showing
        scada.wait(ALARM, count)

    assert rig.stop() == 0
    os.close(reader)
    assert [row["cleared"] is not None for row in rig.history()["incidents"]] == [True, True]


def test_a_reader_that_goes_away_does_not_stop_the_watching(rig):
    rig.camera.showing = "faulty"
    rig.start(stdout=subprocess.PIPE).process.stdout.close()
    rig.until(lambda: "missing from standard output" in rig.log)
    rig.camera.showing = "good"
    rig.until(lambda: json.loads(rig.get("api/past")[1])["incidents"][-1]["cleared"])
    assert rig.stop() == 0


def test_frames_that_were_lost_are_time_not_watched(rig):
    (folder := rig.folder / "frames").mkdir()
    for number, pixels in enumerate(scene(100)):
        Image.fromarray(pixels).save(folder / f"{number}.png")
    for number in (*range(20, 30), *range(60, 65)):
        (folder / f"{number}.png").write_bytes((folder / "0.png").read_bytes()[:60])
    rig.configure(source={"uri": "frames", "fps": 50}, web=None)
    rig.command("run")

    history = rig.history()

    # 0.3 s on an idle machine. A loaded one drops frames too, or judges them in bursts.
    assert sum(gap["duration_s"] for gap in history["gaps"] if "corrupt" in gap["cause"]) >= 0.1
    (build,) = history["builds"]
    assert build["not_watched_s"] == pytest.approx(sum(g["duration_s"] for g in history["gaps"]), abs=0.01)


HANGS_ON_REQUEST = """
import os, pathlib, time
from blast_agent import Monitor
from blast_agent.cli.main import main
from blast_agent.web import live

def update(self, *arguments, real=Monitor.update, **options):
    if (hang := pathlib.Path(os.environ["HANG"])).exists():
        hang.write_text("hung")
    while hang.exists():
        time.sleep(0.01)
    return real(self, *arguments, **options)

Monitor.update, live.STALLED_S = update, 1.0
main()
"""


def test_the_watchdog_is_fed_only_while_the_loop_turns(rig):
    name, hang = f"blast-test-{os.getpid()}", rig.folder / "hang"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)

        def queued():
            systemd.setblocking(False)
            messages = []
            with pytest.raises(BlockingIOError):
                while True:
                    messages.append(systemd.recv(4096))
            systemd.settimeout(60)
            return messages

        def expect(message):
            wait_for(lambda: systemd.recv(4096) == message)

        env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000", "HANG": str(hang)}
        rig.camera.showing = None
        rig.start(program=(sys.executable, "-c", HANGS_ON_REQUEST), env=env)
        assert systemd.recv(4096) == b"READY=1"
        expect(b"WATCHDOG=1")
        rig.camera.showing = "good"
        expect(b"STATUS=watching")

        hang.touch()
        rig.until(hang.read_text)
        rig.reaches(stalled=True)
        queued()
        with pytest.raises(subprocess.TimeoutExpired):
            rig.process.wait(1)
        assert queued() == []
        assert rig.get("healthz")[0] == 503

        hang.unlink()
        expect(b"WATCHDOG=1")
        queued()
        assert rig.stop() == 0
        assert b"STOPPING=1" in queued()
