"""The record as the real agent keeps it, and the commands that read and judge it."""

import json
import signal
import time
import zipfile

import numpy as np
import pytest

from blast_agent import open_source
from blast_agent.errors import InputError
from blast_agent.views.pack import is_pack, open_pack
from blast_agent.views.records import Records
from blast_agent.watch.spans import TIMES
from tests.records.scripted import Script
from tests.service.conftest import broker, rig, scada
from tests.service.rig import DARK
from tests.support.bundles import scene, small_bundle
from tests.support.commands import run

__all__ = ["broker", "rig", "scada"]


def newest(rig):
    with Records(rig.state) as records:
        return next(iter(records.builds(1)), {})


def report(rig, *flags):
    rig.command("report", *flags, "-o", rig.folder / "report.json")
    return json.loads((rig.folder / "report.json").read_text())


def test_a_kill_in_mid_build_keeps_the_record_and_the_verdict_and_shows_the_gap(rig, broker):
    broker.publish("blast/cell/context", '{"build": "B-1", "layer": 3, "x": 1, "y": 2, "z": 3}', retain=True)
    rig.start(context_timeout_s=600).until(lambda: newest(rig).get("id") == "B-1" and newest(rig)["watching_s"])
    alarm = rig.fault()
    rig.command("review", alarm["id"][:8], "--verdict", "real", "--note", "=1+1 <b>", "--by", "QA")
    rig.until(lambda: newest(rig)["alarms"])
    rig.stop(signal.SIGKILL)
    killed = time.time()
    before = report(rig, "--build", "B-1")
    restarted = time.time()
    rig.start().until(lambda: newest(rig)["watching_s"] > before["build"]["watching_s"] + 0.5)
    assert newest(rig)["status"] == "running" and rig.stop() == 0

    after = report(rig, "--build", "B-1")
    assert before["build"]["status"] == "interrupted"
    (gap,) = (gap for gap in after["gaps"] if gap["cause"] == "agent not running")
    assert gap["start"] == before["build"]["end"] and gap["duration_s"] >= restarted - killed
    assert sum(layer[name] for layer in after["layers"] for name in TIMES) == pytest.approx(
        after["build"]["end_s"], abs=0.02
    )
    (incident,) = (each for each in after["incidents"] if each["id"] == alarm["id"])
    assert (incident["layer"], incident["verdict"], incident["verdicts"][0]["note"]) == (3, "real", "=1+1 <b>")
    assert "'=1+1 <b>" in rig.command("history", "--csv", "incidents").stdout
    rig.command("report", "-o", rig.folder / "report.html")
    assert (rig.folder / "report.html").read_text().count("data:image/jpeg") == 3
    assert "B-1" in rig.command("report").stdout


def test_a_recipe_without_a_bundle_is_measured_and_its_limits_alarm(rig, broker, scada):
    broker.publish("blast/cell/context", '{"build": "B-2", "recipe": "new"}', retain=True)
    limits = {"recipes": {"new": {"peak": {"min": 1400}, "hold_s": 0.2}}}
    rig.start(recipes={"old": "good.npz"}, limits=limits, pool={"pixel_mm": 0.1, "level": 1000})
    rig.reaches(state="learning")
    rig.until(lambda: newest(rig).get("width_mm"))
    rig.camera.showing = "saturated"
    alarm = rig.event("process raised")
    rig.until(lambda: alarm["id"] in [event["id"] for event in scada.json("blast/cell/alarm")])
    rig.stop()

    found = report(rig)
    assert (
        "below its fixed limit of 1400" in alarm["cause"]
        and (rig.state / "evidence" / alarm["id"] / "after.png").exists()
    )
    assert found["build"]["width_mm"] == pytest.approx(0.8, abs=0.1) and found["build"]["limits_only_s"] > 0.2
    assert found["build"]["alarm_s"] > 0 and "limits" in found["build"]["watched_by"]
    assert found["setups"][-1]["bundle_id"] is None and found["setups"][-1]["limits"]["peak"] == {"min": 1400}


def test_limits_need_no_bundle_at_all(rig):
    rig.camera.showing = "saturated"
    rig.start(bundle=None, limits={"peak": {"min": 1400}, "hold_s": 0.1}).event("process raised")
    assert "the agent learns" in rig.command("check", "--files-only").stdout
    rig.reload(limits={"peak": {"min": 1200}})

    assert rig.event("process cleared")["cause"] == "the limits changed"
    rig.reaches(state="learning")
    assert "blind raised" not in rig.edges


@pytest.fixture
def part(tmp_path):
    """Three layers of 2 s, along x at 10 mm/s. A fault begins 12 mm into the second."""
    small_bundle(tmp_path / "good.npz", clear_s=0.1)
    np.save(tmp_path / "part.npy", frames := scene(300, faults=[(160, 190)]))
    rows = (f"{n},P-1,{n // 100},{n % 100 / 5},0,{n // 100 / 2}\n" for n in range(300))
    (tmp_path / "part.csv").write_text("frame,build,layer,x,y,z\n" + "".join(rows))
    return frames


def test_replay_reports_a_recording(tmp_path, part):
    for name in ("part.json", "part.html"):
        run("blast-agent", "replay", "good.npz", "part.npy#context=part.csv", "--report", name, cwd=tmp_path)

    found = json.loads((tmp_path / "part.json").read_text())
    (incident,) = found["incidents"]
    assert incident["layer"] == 1 and incident["position"] == pytest.approx([12, 0, 0.5], abs=0.5)
    assert [sum(layer[name] for name in TIMES) for layer in found["layers"]] == pytest.approx([2, 2, 2])
    assert found["build"]["start"] is None and incident["began_s"] == pytest.approx(
        incident["change_frame"] / 50, abs=0.002
    )
    assert (tmp_path / "part.html").read_text().count("data:image/jpeg") == 3


@pytest.mark.parametrize(("name", "message"), [("part.csv", "overwrite an input"), ("part.pdf", ".html, .json")])
def test_replay_refuses_a_bad_name_for_its_report(tmp_path, part, name, message):
    arguments = "replay", "good.npz", "part.npy#context=part.csv", "--report", name
    assert message in run("blast-agent", *arguments, cwd=tmp_path, status=2).stderr


def test_a_reviewed_build_is_packed_with_its_lossless_footage_and_context(rig, part):
    source = {"uri": "part.npy#context=part.csv", "fps": 50}
    assert rig.start(source=source, records={"footage_mb": 10}, web=None).process.wait(120) == 0
    assert "blast-agent review" in rig.command("pack", "-o", rig.folder / "pack.zip", status=2).stderr
    alarm = next(event for event in rig.events if event["kind"] == "process")
    rig.command("review", "--build", "P-1", "--verdict", "real")
    rig.command("review", alarm["id"], "--verdict", "false")
    rig.command("pack", "-o", rig.folder / "pack.zip")

    with open_pack(rig.folder / "pack.zip") as pack:
        incident, build = pack.reviewed
        assert (incident.verdict, incident.recordings[0].name, build.verdict) == ("false", "clip.blast", "real")
        assert (build.incidents[0].id, build.incidents[0].verdict) == (alarm["id"], "false")
        with open_source(str(build.recordings[0])) as footage:
            frames = list(footage)
        assert build.recordings[0].stat().st_size < 0.8 * sum(frame.pixels.nbytes for frame in frames)
    assert len(frames) == 300 or "was not kept" in rig.log or "dropped" in rig.log
    for frame in frames:
        assert np.array_equal(frame.pixels, part[frame.number]) and frame.context["layer"] == frame.number // 100


def test_by_default_the_wait_for_the_first_light_is_not_filmed(rig):
    np.save(rig.folder / "late.npy", np.concatenate([DARK[:170], scene(30)]))
    (rig.folder / "late.csv").write_text(
        "frame,build,laser_on\n" + "".join(f"{n},B,{int(n >= 170)}\n" for n in range(200))
    )

    assert rig.start(source={"uri": "late.npy#context=late.csv", "fps": 50}, web=None).process.wait(120) == 0

    numbers = {frame.number for path in rig.state.glob("footage/*/*.blast") for frame in open_source(path)}
    assert not numbers & set(range(130, 165))
    assert numbers >= set(range(175, 200)) or "was not kept" in rig.log or "dropped" in rig.log


def test_a_trend_across_builds_is_published_as_a_notice(rig, broker, scada):
    script = Script(rig.state, fps=10)
    for number, script.brightness in enumerate([1, 0.99, 0.98, 0.97, 0.96]):
        script.run(3, build=f"B{number}")
    script.stop()

    rig.start().until(lambda: any("dimmed" in each["text"] for each in scada.json("blast/cell/notice")))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"version": 1}, "damaged at created"),
        (None, "not a whole pack"),
    ],
)
def test_a_newer_or_damaged_pack_is_refused(tmp_path, index, message):
    with zipfile.ZipFile(path := tmp_path / "pack.zip", "w") as archive:
        archive.writestr("pack.json", json.dumps(index))
    if index is None:
        path.write_bytes(path.read_bytes()[:-30])

    assert is_pack(path)
    with pytest.raises(InputError, match=message), open_pack(path):
        pass
