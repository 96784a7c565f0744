"""The report in its four formats."""

import csv
import io
import json

import numpy as np
import pytest

from blast_agent.report import SUFFIXES, render
from blast_agent.store.verdicts import add_verdict
from blast_agent.views.records import Records
from tests.records.scripted import Script
from tests.web.conftest import browser, open_page, page

__all__ = ["browser", "open_page", "page"]

MARKUP = '=HYPERLINK("x")<script>document.title="run"</script><img src=x>{{ 7*7 }}</style>'


def report(folder, suffix):
    with Records(folder) as records:
        return render(records, records.builds(1)[0]["id"], suffix)


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    script = Script(folder, build=MARKUP, recipe=MARKUP)
    for layer in range(1, 16):
        script.run(3, layer=layer).run(0.02, indication=layer == 3)
        if layer == 9:
            alarm = script.raise_(MARKUP, frames_ago=25)
            script.run(1, "alarm").clear(alarm)
        script.run(3.3 - (layer == 9), "blind" if layer == 12 else "watching").run(0.5, "idle")
    script.stop()
    add_verdict(folder, "real", incident=alarm["id"], note=MARKUP, by=MARKUP)
    add_verdict(folder, "unsure", build=MARKUP, note=f"\t@{MARKUP}")
    return folder


def test_the_json_has_layers_incidents_and_indications(state):
    found = json.loads(report(state, ".json"))

    assert [row["layer"] for row in found["layers"]] == list(range(1, 16))
    for row in found["layers"]:
        total = row["watching_s"] + row["alarm_s"] + row["idle_s"] + row["blind_s"]
        assert total == pytest.approx(row["end_s"] - row["start_s"], abs=0.003) and total == pytest.approx(6.82)
    (incident,), (indication,), (gap,) = found["incidents"], found["indications"], found["gaps"]
    assert (incident["layer"], incident["verdict"], incident["verdicts"][0]["note"]) == (9, "real", MARKUP)
    assert (indication["frame"], indication["layer"], indication["position"][2]) == (2 * 341 + 151, 3, 1.5)
    assert (gap["first_layer"], gap["duration_s"], gap["cause"]) == (12, 3.3, "no light")


@pytest.mark.parametrize(("verdict", "word"), [("false", "good"), ("real", "faulty")])
def test_a_builds_verdict_is_given_in_words_that_read_one_way(tmp_path, verdict, word):
    Script(tmp_path, build="B").run(1).stop()
    add_verdict(tmp_path, verdict, build="B")
    text = report(tmp_path, ".html").decode()
    assert f"<b>{word}</b>" in text and f"<b>{verdict}</b>" not in text


def test_the_csv_says_the_same_and_holds_no_formula(state):
    rows = list(csv.DictReader(io.StringIO(report(state, ".csv").decode(), newline="")))

    layers = [float(row["watching_s"]) for row in rows if row["record"] == "layer"]
    assert layers == [row["watching_s"] for row in json.loads(report(state, ".json"))["layers"]]
    (incident,) = (row for row in rows if row["record"] == "incident")
    assert (incident["z"], incident["verdict"], incident["note"]) == ("4.5", "real", f"'{MARKUP}")
    assert not [cell for row in rows for cell in row.values() if cell.lstrip().startswith(("=", "@", "+"))]


def read_vtp(folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    (path := folder / "part.vtp").write_bytes(report(folder, ".vtp"))
    reader = vtkXMLPolyDataReader(file_name=str(path))
    reader.Update()
    data, arrays = reader.GetOutput(), reader.GetOutput().GetPointData()
    assert data.GetNumberOfVerts() == data.GetNumberOfPoints()
    named = {arrays.GetArrayName(n): vtk_to_numpy(arrays.GetArray(n)) for n in range(arrays.GetNumberOfArrays())}
    return vtk_to_numpy(data.GetPoints().GetData()), named


@pytest.mark.slow
def test_vtk_itself_reads_the_points(state, monkeypatch):
    monkeypatch.setattr("blast_agent.report.vtk._BLOCK", 1024)
    points, arrays = read_vtp(state)

    assert len(points) > 900
    np.testing.assert_allclose(np.hypot(points[:, 0], points[:, 1]), 10, rtol=1e-3)
    np.testing.assert_allclose(points[:, 2], arrays["layer"] / 2)
    assert [set(arrays["layer"][arrays[name] > 0]) for name in ("alarm", "blind", "indication")] == [{9}, {12}, {3}]
    assert arrays["onset"].sum() in (5, 6)
    (incident,) = json.loads(report(state, ".json"))["incidents"]
    np.testing.assert_allclose(points[arrays["incident"] == 1][0], incident["position"], atol=1e-3)
    assert np.nanmedian(arrays["width_mm"]) == pytest.approx(1.5, rel=0.02)


def test_the_page_stands_alone_keeps_text_as_text_and_prints(state, page):
    (path := state / "report.html").write_bytes(report(state, ".html"))
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(path.as_uri())

    assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]
    assert page.locator("script, img").count() == 0 and page.title().startswith(f"Build {MARKUP}")
    assert page.locator("#incident-1 .note").inner_text() == MARKUP
    assert "96.5%" in page.locator(".tiles").inner_text()
    assert page.locator(".layers figure:visible", has=page.locator(".marker")).locator("b").inner_text() == "Layer 9"
    page.locator(".marker").first.click()
    assert page.url.endswith("#incident-1")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.parametrize(("count", "note"), [(3, ""), (9, "5 of 9 incidents are numbered.")])
def test_pins_at_one_place_leave_each_other_s_numbers_in_sight(tmp_path, page, count, note):
    script = Script(tmp_path, build="B")
    for layer in range(1, 9):
        script.run(3, layer=layer)
        for _ in range(count * (layer == 4)):
            script.clear(script.raise_())
    script.stop()
    page.set_content(report(tmp_path, ".html").decode())

    side = page.locator("figure", has_text="From the side, y across").first
    assert side.locator("figcaption").inner_text().strip().endswith(note or "across")
    for number in range(1, min(count, 5) + 1):
        side.locator(f'[href="#incident-{number}"] text').click(trial=True)


@pytest.mark.parametrize(
    ("context", "state", "shows"),
    [
        ({"layer": 2}, "watching", "By layer and time"),
        ({}, "watching", "By time"),
        ({"y": 3.0, "z": 1.0}, "watching", "From the side, y across"),
        ({"x": 1e30, "y": -1e30, "layer": 2**31 - 1}, "alarm", "Layer 2147483647"),
        ({"z": 1.0}, "idle", "watched no pool at all"),
        ({}, "blind", "<b>0%</b>"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_report_comes_of_whatever_the_machine_gave(tmp_path, context, state, shows):
    script = Script(tmp_path, build="B", **context)
    script.placed = False
    script.run(0.02, state, indication=True).raise_()
    script.run(1, state).stop()

    assert all(report(tmp_path, suffix) for suffix in SUFFIXES)
    assert shows in report(tmp_path, ".html").decode()
