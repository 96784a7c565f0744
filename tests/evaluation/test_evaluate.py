"""`blast-train evaluate`, from files to the report."""

import base64
import json
import os
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_training.cli.evaluate import evaluate
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, run

ODD_NAME = "<b>$x_&é@7.npy"


def truth(**fields):
    return json.dumps({"format_version": 1, "scenario": "s", "seed": 0, "fps": 50, "frames": 400} | fields)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_bundle(Path("a.npz"))
    np.save("good.npy", scene(400))
    np.save("bad.npy", scene(400, faults=[(200, 400)], seed=2))
    return tmp_path


@pytest.fixture
def results(here, capsys):
    def call(bundles=("a.npz",), **options):
        evaluate([Path(each) for each in bundles], as_json=True, **options)
        return json.loads(capsys.readouterr().out)

    return call


def test_the_command_compares_bundles_and_baselines_without_torch(here):
    small_bundle(Path("<i>$b_.npz"), seed=1)
    np.save("reference.npy", scene(600, seed=3))
    np.save(ODD_NAME, scene(600, faults=[(100, 150)], seed=4))
    Path("blocked").mkdir()
    Path("blocked/torch.py").write_text("raise RuntimeError('torch was imported')")
    done = run(
        *("blast-train", "evaluate", "a.npz", "<i>$b_.npz", "--good", "good.npy", "--good", ODD_NAME),
        *("--faulty", "bad.npy@200", "--reference", "reference.npy", "--json", "-o", "report.html"),
        env=os.environ | {"PYTHONPATH": "blocked"},
    )
    summary = json.loads(done.stdout)
    assert (summary["format"], summary["format_version"]) == ("blast-monitor evaluation", 1)
    methods = {method["name"]: method for method in summary["methods"]}
    assert len(methods) == 8
    for name in ("a.npz", "<i>$b_.npz", "hotelling", "patch-cusum"):
        assert (methods[name]["false_alarms"]["count"], methods[name]["faults"]["caught"]) == (1, 1)

    page = Path("report.html").read_text()
    assert "&lt;b&gt;$x_&amp;é@7.npy" in page
    assert "<b>$" not in page and "<i>" not in page and "<script" not in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    figures = [ElementTree.fromstring(base64.b64decode(x)) for x in re.findall(r'base64,([^"]+)"', page)]
    words = ["".join(figure.itertext()) for figure in figures]
    assert "false alarms per watched hour" in words[0] and "<i>$b_.npz" in words[0]
    assert sum("Run-length posterior" in each for each in words) == 6
    assert sum("Change map" in each for each in words) == 4


def test_alarms_are_those_of_the_monitor(results):
    monitor = Monitor.load("a.npz")
    (event,) = [event for frame in np.load("bad.npy") for event in monitor.update(frame).events]
    summary = results(good=["good.npy"], faulty=["bad.npy@200"])
    (alarm,) = summary["recordings"][1]["results"]["a.npz"]["alarms"]
    assert all(alarm[key] == event[key] for key in ("frame", "change_frame", "region", "cause"))
    (method,) = summary["methods"]
    assert method["faults"]["median_delay_s"] == pytest.approx((event["frame"] - 200) / 50)
    assert method["false_alarms"]["watched_hours"] * 3600 == pytest.approx(12, abs=0.1)
    assert method["false_alarms"]["per_hour_upper"] == pytest.approx(-np.log(0.05) * 300)


def test_an_unknown_start_gives_no_delay_and_no_rate(results):
    (method,) = results(faulty=["bad.npy"], output=Path("report.html"))["methods"]
    assert (method["faults"]["unmarked_alarmed"], method["faults"]["median_delay_s"]) == (1, None)
    assert method["false_alarms"]["per_hour_upper"] is None
    assert "alarmed at frame 2" in Path("report.html").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_truth_file_gives_the_start_the_rate_and_the_place(results, encoding):
    Path("bad.truth.json").write_text(truth(fps=45, change_frame=200, region=[4, 3, 4, 4]), encoding)
    stated, overridden = results(faulty=["bad.*", "bad.npy#frames=100:@190"])["recordings"]
    assert (stated["change_frame"], stated["fps"], stated["results"]["a.npz"]["located"]) == (200, 45, True)
    assert (overridden["change_frame"], overridden["frames"]) == (190, 300)


@pytest.mark.parametrize("spoil", ["frozen", "nan"])
def test_useless_frames_are_not_watched_time(results, spoil):
    frames = scene(400, seed=5).astype(np.float32)
    frames[100:200] = frames[99] if spoil == "frozen" else np.nan
    np.save("spoilt.npy", frames)
    for method in results(good=["spoilt.npy"], reference=["good.npy"])["methods"]:
        assert method["seconds"]["blind"] == pytest.approx(1.9, abs=0.15)
        assert method["false_alarms"]["watched_hours"] * 3600 == pytest.approx(6.1, abs=0.15)


@pytest.mark.parametrize("frames", [1, 300])
def test_a_recording_without_a_usable_frame_proves_nothing(results, frames):
    np.save("void.npy", np.full((frames, 24, 32), np.nan, np.float32))
    (method,) = results(good=["void.npy"], faulty=["void.npy@0"], output=Path("report.html"))["methods"]
    assert method["false_alarms"]["per_hour_upper"] is None
    assert "quiet, nothing watched" in Path("report.html").read_text()


def test_doubtful_inputs_are_warned_of(results):
    Path("bad.truth.json").write_text(truth(change_frame=200))
    found = " ".join(results(good=["bad.npy", "good.npy#fps=10"], reference=["good.npy"])["warnings"])
    assert all(words in found for words in ("fault from frame 200", "also a reference", "runs at 10"))


def test_bundles_of_one_name_stay_apart(results):
    Path("old").mkdir()
    small_bundle(Path("old/a.npz"), seed=1)
    assert len({m["name"] for m in results(["a.npz", "old/a.npz"], good=["good.npy"])["methods"]}) == 2


@pytest.mark.parametrize(
    ("options", "stored", "message"),
    [
        ({}, None, "--good or --faulty"),
        ({"good": ["none*.npy"]}, None, r"none\*.npy"),
        ({"good": ["good.npy@5"]}, None, "with --faulty"),
        ({"faulty": ["bad.npy@400"]}, None, "ends at frame 399"),
        ({"good": ["small.npy"]}, None, "small.npy does not fit a.npz"),
        ({"good": ["good.npy"], "reference": ["small.npy"]}, None, "reference small.npy does not fit"),
        ({"good": ["good.npy"], "reference": ["bad.npy#frames=0:5"]}, None, "baselines need"),
        ({"good": ["good.npy"], "fps": float("nan")}, None, "--fps"),
        ({"good": ["good.npy"], "output": Path("good.npy")}, None, "must end in .html"),
        ({"good": ["good.npy"], "output": Path("none/r.html")}, None, "does not exist"),
        ({"good": ["good.npy"], "bundles": ["a.npz", "bad.npy"]}, None, "its own --good"),
        ({"good": ["good.npy"], "bundles": ["a.npz", "slow.npz"]}, None, "rates differ"),
        ({"faulty": ["bad.npy"]}, "{", "bad.truth.json is not JSON"),
        ({"faulty": ["bad.npy"]}, "[]", "bad.truth.json"),
        ({"faulty": ["bad.npy"]}, truth(format_version=2), "Upgrade"),
        ({"faulty": ["bad.npy"]}, truth(), "has no fault"),
        ({"faulty": ["bad.npy"]}, truth(change_frame=-1), "count from 0"),
        ({"faulty": ["bad.npy"]}, truth(change_frame=9, end_frame=3), "count from 0"),
        ({"faulty": ["bad.npy"]}, truth(change_frame=9, fps=0), "fps"),
    ],
)
def test_bad_input_is_refused(results, options, stored, message):
    np.save("small.npy", scene(30, shape=(8, 8)))
    small_bundle(Path("slow.npz"), fps=25)
    if stored:
        Path("bad.truth.json").write_text(stored)
    with pytest.raises(InputError, match=message):
        results(**options)


def test_the_plain_summary(here, capsys):
    evaluate([Path("a.npz")], good=["good.npy"], faulty=["bad.npy@200"])
    text = capsys.readouterr().out
    assert "No false alarm in 12 s of watched good footage: under 899 an hour" in text
    assert "bad.npy: caught in 0.1" in text


def test_the_report_is_written_although_nobody_reads_the_summary(here):
    reader, writer = os.pipe()
    os.close(reader)
    command = [BIN / "blast-train", "evaluate", "a.npz", "--good", "good.npy", "-o", "report.html"]
    subprocess.run(command, stdout=writer, timeout=300)
    os.close(writer)
    assert "good.npy" in Path("report.html").read_text()
