"""The default model on real melt pools. These recordings were also used in development."""

import csv

import numpy as np
import pytest

from blast_agent.sources import open_source
from tests.support.training import readings, train


def test_single_porous_frames_are_indications_and_only_the_porous_first_layers_alarm(data):
    frames = np.load(data / "thin-wall" / "frames.npz")["frames"]
    pores = [int(row["frame"]) for row in csv.DictReader((data / "thin-wall" / "pores.csv").read_text().splitlines())]
    seen = readings(train(frames[66:416], fps=6.56), frames)
    porous, flagged = np.isin(np.arange(416, len(frames)), pores), np.array([each.indication for each in seen[416:]])
    assert flagged[porous].mean() >= 0.9 and flagged[~porous].mean() <= 0.02
    assert seen[20].state == "alarm" and np.mean([each.state == "alarm" for each in seen[416:]]) <= 0.05


@pytest.mark.parametrize("fps", [3, 30])
def test_a_lasting_change_of_a_third_stays_in_alarm_and_dark_frames_raise_none(data, fps):
    frames = np.load(data / "in718" / "frames.npz")["frames"]
    bundle = train(frames[139:277], fps=fps)
    for part, expected in ((frames[:139], True), (frames[278:], True), (frames[139:277], False)):
        assert np.mean([(each.state == "alarm") == expected for each in readings(bundle, part)[15:]]) >= 0.9


def test_neither_a_cooler_weld_nor_flicker_teaches_a_gate(data):
    welds = (np.load(data / "welds" / f"{run}.npz")["frames"][100:700] for run in ("TF033", "TF035"))
    with open_source(f"{data}/laser-welds/steady.mp4#frames=0:600") as source:
        steady = np.array([frame.pixels[48::8, ::8] for frame in source])
    assert train(*welds, fps=25).manifest.gate is train(steady, fps=30).manifest.gate is None
