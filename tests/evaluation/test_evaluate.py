"""`blast-train evaluate`, from files to the report."""

import base64
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle import Bundle, read_bundle
from blast_training import fit
from blast_training.cli.evaluate import evaluate
from blast_training.evaluation.trials import open_recording
from blast_training.export import write_bundle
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


@pytest.mark.slow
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
@pytest.mark.slow
def test_a_recording_without_a_usable_frame_proves_nothing(results, frames):
    np.save("void.npy", np.full((frames, 24, 32), np.nan, np.float32))
    (method,) = results(good=["void.npy"], faulty=["void.npy@0"], output=Path("report.html"))["methods"]
    assert method["false_alarms"]["per_hour_upper"] is None
    assert "nothing watched" in (page := Path("report.html").read_text()) and "quiet" not in page


def test_doubtful_inputs_are_warned_of(results):
    Path("bad.truth.json").write_text(truth(change_frame=200))
    found = " ".join(results(good=["bad.npy", "good.npy#fps=10"], reference=["good.npy"])["warnings"])
    assert all(words in found for words in ("fault from frame 200", "also a reference", "runs at 10"))


def only_result(summary):
    (recording,) = summary["recordings"]
    return recording["results"]["a.npz"]


def test_an_alarm_long_after_the_mark_is_no_catch(results):
    np.save("later.npy", scene(800, faults=[(700, 800)], seed=6))
    result = only_result(results(faulty=["later.npy@50"]))
    assert (result["outcome"], result["delay_s"], result["false_alarms"]) == ("missed", None, 0)
    assert result["late_alarm_s"] == pytest.approx(13.1, abs=0.05)
    assert only_result(results(faulty=["later.npy@50"], within=20))["outcome"] == "caught"


@pytest.mark.parametrize(("mark", "outcome", "false_alarms"), [(215, "caught", 0), (300, "already in alarm", 1)])
def test_a_late_mark_is_pointed_out(results, mark, outcome, false_alarms):
    summary = results(faulty=[f"bad.npy@{mark}"])
    result = only_result(summary)
    assert (result["outcome"], result["false_alarms"]) == (outcome, false_alarms)
    assert [alarm["false"] for alarm in result["alarms"]] == [bool(false_alarms)]
    assert "may be late" in summary["warnings"][0] and "@200" in summary["warnings"][0]
    assert result["delay_s"] in (None, only_result(results(faulty=["bad.npy@200"]))["delay_s"])


def test_a_recording_with_a_blind_alarm_is_not_quiet(results):
    frames = scene(900, seed=5)
    frames[100:350] = frames[99]
    np.save("frozen.npy", frames)
    result = only_result(results(good=["frozen.npy"]))
    assert (result["outcome"], result["blind_alarms"]) == ("blind", 1)


@pytest.mark.parametrize(
    "again", ["./good.npy", "g*.npy", "link.npy", "copy.npy", "good.npy#fps=50", "good.npy#frames=100:300"]
)
def test_a_recording_named_twice_counts_once(results, again):
    Path("link.npy").symlink_to("good.npy")
    shutil.copy("good.npy", "copy.npy")
    summary = results(good=["good.npy", again], faulty=["bad.npy@200", "./bad.npy@200"])
    assert summary["methods"] == results(good=["good.npy"], faulty=["bad.npy@200"])["methods"]
    assert sum("left out" in warning for warning in summary["warnings"]) == 2


def test_cuts_of_one_file_have_their_own_names_and_share_no_time(results):
    cuts = ["bad.npy#frames=0:100", "bad.npy#frames=50:150"]
    summary = results(good=cuts, faulty=["bad.npy@200", "bad.npy@201"])
    assert [each["name"] for each in summary["recordings"]] == [*cuts, "bad.npy@200", "bad.npy@201"]
    assert summary["methods"][0]["false_alarms"]["watched_hours"] * 3600 == pytest.approx(4, abs=0.05)


def test_it_says_how_two_bundles_differ(results, capsys):
    bundle = read_bundle("a.npz")
    provenance = {"settings": {"hours_per_false_alarm": 99}, "references": [{"name": "clip.blast", "frames": 9}]}
    changes = {"alarm": replace(bundle.manifest.alarm, threshold=1e12), "provenance": provenance}
    write_bundle(Bundle.of(bundle.manifest.model_copy(update=changes), bundle.arrays), Path("deaf.npz"))
    shutil.copy("a.npz", "twin.npz")
    np.save("odd.npy", scene(300, faults=[(100, 120)], seed=7))
    evaluate([Path("a.npz"), Path("deaf.npz"), Path("twin.npz")], good=["good.npy", "odd.npy"], faulty=["bad.npy@200"])
    assert capsys.readouterr().out.partition("deaf.npz against a.npz\n")[2].splitlines() == [
        "  hours_per_false_alarm: 8.0 → 99",
        "  also trained on clip.blast",
        "  references compared by file name and length only: an older bundle has no record of their content",
        "  worse on bad.npy: caught in 0.1 s → missed",
        "  better on odd.npy: 1 false alarm → quiet",
        "  On this footage, deaf.npz is better at avoiding false alarms (0 against 1), "
        "but a.npz is better at catching faults (1 against 0).",
        "twin.npz against a.npz",
        "  They are the same bundle.",
        "  On this footage, neither is better overall.",
    ]


@pytest.mark.slow
def test_references_are_compared_by_content_and_a_range_stays_in_the_name(results):
    np.save("monday.npy", scene(200, seed=1))
    fit(["monday.npy"], "first.npz", fps=50)
    first = read_bundle("first.npz")
    for bundle, name, seed in (("renamed.npz", "./copy.npy", 1), ("other.npz", "monday.npy", 2)):
        np.save(name, scene(200, seed=seed))
        digests = [open_recording(name, 50, 50).digest()]
        provenance = {"references": [{"name": name, "frames": 200}], "reference_digests": digests}
        manifest = first.manifest.model_copy(update={"provenance": provenance})
        write_bundle(Bundle.of(manifest, first.arrays), Path(bundle))
    summary = results(["first.npz", "renamed.npz", "other.npz"], good=["copy.npy", "good.npy#frames=0:50"])
    changes = [(each["references_added"], each["references_removed"]) for each in summary["comparisons"]]
    assert changes == [([], []), (["monday.npy"], ["monday.npy"])]
    warned = [each.split()[0] for each in summary["warnings"] if "trained on the frames of copy.npy" in each]
    assert warned == ["first.npz", "renamed.npz"]
    assert summary["recordings"][1]["name"] == "good.npy#frames=0:50"


@pytest.mark.slow
def test_workers_give_what_one_process_gives(results):
    given = {"good": ["good.npy"], "faulty": ["bad.npy@200"], "reference": ["good.npy"]}
    alone, together = results(**given, jobs=1), results(**given, jobs=2)
    assert alone | {"created": ""} == together | {"created": ""}


def test_each_frame_comes_with_its_context(results, monkeypatch):
    Path("log.csv").write_text("time_s,power\n" + "".join(f"{n / 10},{500 + n}\n" for n in range(82)))
    powers, update_many = [], Monitor.update_many

    def note(monitor, shots):
        powers.extend(shot.context["power"] for shot in shots)
        return update_many(monitor, shots)

    monkeypatch.setattr(Monitor, "update_many", note)
    results(good=["good.npy#context=log.csv"])
    assert powers[::100] == pytest.approx([500, 520, 540, 560])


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
        ({"good": ["good.npy"], "within": float("nan")}, None, "--within"),
        ({"good": ["good.npy"], "faulty": ["bad.npy@400"], "jobs": 2}, None, "ends at frame 399"),
        ({"good": ["good.npy"], "output": Path("good.npy")}, None, "must end in .html"),
        ({"good": ["good.npy"], "output": Path("none/r.html")}, None, "does not exist"),
        ({"good": ["good.npy"], "bundles": ["a.npz", "bad.npy"]}, None, "its own --good"),
        ({"good": ["good.npy"], "bundles": ["a.npz", "slow.npz"]}, None, "rates differ"),
        ({"faulty": ["bad.npy"]}, "{", "bad.truth.json is not JSON"),
        ({"faulty": ["bad.npy"]}, "[]", "bad.truth.json"),
        ({"faulty": ["bad.npy"]}, truth(format_version=3), "Upgrade"),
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


def test_only_an_evaluation_is_replaced(results):
    Path("notes.html").write_text("<title>Notes</title>")
    with pytest.raises(InputError, match="is not an evaluation"):
        results(good=["good.npy"], output=Path("notes.html"))
    assert Path("notes.html").read_text() == "<title>Notes</title>"
    for name in ("good.npy", "good.npy#frames=0:150"):
        results(good=[name], output=Path("again.html"))
    assert "frames=0:150" in Path("again.html").read_text()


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
