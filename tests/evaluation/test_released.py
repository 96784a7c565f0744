"""Truth files and an evaluation that release 0.1.0 wrote. Keys may be added; those that it had keep their meaning."""

import json
from pathlib import Path

import pytest

from blast_training.cli.evaluate import evaluate
from blast_training.evaluation.labels import read_truth
from tests.support.commands import ROOT

FOLDER = ROOT / "tests/released/evaluation"


def assert_holds(released, today, where=""):
    if isinstance(released, dict):
        for key in released.keys() - {"created", "release"}:
            assert_holds(released[key], today[key], f"{where}.{key}")
    elif isinstance(released, list):
        for index, pair in enumerate(zip(released, today, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert today == (pytest.approx(released, rel=1e-3) if isinstance(released, float) else released), where


@pytest.mark.parametrize("name", ["lded", "spot"])
def test_a_truth_file_opens_whole(name):
    stored = json.loads((FOLDER / f"{name}.truth.json").read_text())
    assert_holds(stored, read_truth(str(FOLDER / f"{name}.npy")).model_dump(mode="json"))


def test_the_same_evaluation_gives_the_same_figures(monkeypatch, capsys):
    monkeypatch.chdir(FOLDER)
    evaluate([Path("wall.npz")], good=["good.npy"], faulty=["spot.npy", "unmarked.npy"], as_json=True)
    released = json.loads(Path("evaluation.json").read_text())
    today = json.loads(capsys.readouterr().out)
    # That release's line missed its own dot. Only the left end, where the good footage is just cleared, stands.
    (method,), line = today["methods"], released["methods"][0].pop("curve")
    assert_holds(released, today)
    assert_holds(line[0], method["curve"][0])
    (own,) = (point for point in method["curve"] if point["threshold"] == method["threshold"])
    assert own["per_hour"] == method["false_alarms"]["per_hour"]
    assert own["median_delay_s"] == method["faults"]["median_delay_s"]
