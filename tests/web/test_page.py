"""The live views in headless Chromium, against the real agent."""

import json
import re
import signal
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from blast_agent.sources import open_source
from tests.service import scripted
from tests.support.broker import free_port
from tests.support.bundles import scene, small_bundle
from tests.web.month import MARKUP
from tests.web.screen import ALARM, CLIPPED, DOWN, PHONE, overflow, pixels

CONTEXT = "blast/cell/context"


def test_a_night_with_an_alarm(rig, broker, scada, page):
    scada.publish(CONTEXT, {"recipe": MARKUP, "build": "B/" * 64, "layer": 12}, retain=True)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(rig.start(context_timeout_s=600).url)
    expect(page.locator("#state")).to_have_text("Watching")
    expect(page.locator("#context")).to_contain_text(MARKUP)
    expect(page.locator("#health")).to_contain_text("Connected")
    assert pixels(page, "score", ALARM) == 0

    scada.publish(CONTEXT, {"x": 0, "y": 0, "z": 6})
    rig.camera.showing = "faulty"
    alarm = rig.event("process raised")

    expect(page.locator("#state")).to_have_text("Alarm")
    expect(page.locator("#cause")).to_contain_text(alarm["cause"][:12], ignore_case=True)
    expect(page.locator("#cause")).not_to_contain_text(" for ")
    expect(page.locator("#since")).to_contain_text(re.compile(r"Open for \d.*, since \d\d:\d\d:\d\d [A-Z]"))
    for chart in ("score", "drift", "strip"):
        rig.until(lambda chart=chart: pixels(page, chart, ALARM))
    assert overflow(page) == [0, 0]
    page.get_by_role("link", name="Aim").click()
    expect(page.locator("#aim-figures")).to_contain_text("Pool is off byIn place")

    page.get_by_role("link", name="Open incident").click()
    incident = page.locator("#incident")
    expect(incident).to_contain_text(alarm["id"])
    expect(incident).to_contain_text("over 99.9%")
    for name in ("After", "Change"):
        expect(incident.get_by_alt_text(name)).to_have_js_property("naturalWidth", 400)
    with page.expect_download() as download:
        incident.get_by_text("Download the clip").click()
    download.value.save_as(clip := rig.folder / download.value.suggested_filename)
    with open_source(clip) as recording:
        assert alarm["frame"] in [frame.number for frame in recording]

    rig.camera.showing = "good"
    expect(incident).to_contain_text("back to good")
    expect(page.locator("#hold")).to_contain_text("is over, but not acknowledged")
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator("#hold")).to_be_hidden()
    assert not rig.live()["hold"]

    incident.get_by_role("link", name="Map of").click()
    expect(page.locator("#above-marks a")).to_have_count(1)
    page.get_by_label("Layer above").click()
    scada.publish(CONTEXT, {"layer": 13, "x": 5, "y": 5, "z": 6.5})
    expect(page.locator("#build-figures")).to_contain_text("Layers2")
    page.get_by_label("Layer above").click()
    scada.publish(CONTEXT, {"layer": 14, "z": 7})
    expect(page.locator("#above-title")).to_contain_text("Layer 14")  # From the top, it follows the build.

    broker.stop()
    expect(page.locator("#warning")).to_contain_text("Alarms are not reaching the SCADA")
    expect(page.locator("#context")).to_contain_text("Last heard")
    assert all(url.startswith(rig.url) for url in asked)


def test_on_a_phone_nothing_hides_a_new_alarm_or_a_crash(rig, open_page):
    token = "0123456789+abc&def"
    (rig.folder / "token").write_text(token)
    page = open_page(PHONE)
    rig.start(web={"port": free_port(), "token_file": "token"})
    rig.until(lambda: rig.get("healthz", Authorization=f"Bearer {token}")[0] == 200)
    first = rig.fault()
    page.goto(f"{rig.url}#incident/{first['id']}")
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Open").click()
    page.get_by_text(first["id"]).scroll_into_view_if_needed()
    assert token not in page.url and page.evaluate("scrollY") > 0

    rig.camera.showing = "faulty"
    expect(page.locator("#state")).to_have_text("Alarm")
    expect(page.locator("#cause")).to_be_in_viewport(ratio=1)
    page.get_by_role("link", name="Open incident").click()
    expect(page.locator("#incident-summary")).to_contain_text("Still open")
    rig.process.send_signal(signal.SIGSTOP)  # Worse than a closed port: the server still answers.
    stopped = time.time()
    expect(page.locator("#state")).to_have_text("Stalled")
    assert rig.get("healthz", Authorization=f"Bearer {token}")[0] == 503

    rig.stop(signal.SIGKILL)
    page.locator("#incident-facts").scroll_into_view_if_needed()
    expect(page.locator("#state")).to_have_text("No contact")
    expect(page.locator("#state")).to_be_in_viewport(ratio=1)
    expect(page).to_have_title(re.compile("No contact"))
    expect(page.locator("#incident-summary")).to_contain_text("Open when last heard")
    page.get_by_role("link", name="Builds").click()
    rig.camera.showing, restarted = "good", time.time()
    rig.start()
    expect(page.locator("#state")).to_have_text("Watching")
    expect(page.locator("#hold")).to_contain_text(re.compile(r"alarm of \d\d:\d\d.* not acknowledged"))
    *_, held = (row for row in rig.history()["incidents"] if row["kind"] == "process")
    expect(page.get_by_role("link", name="Open", exact=True)).to_have_attribute("href", f"#incident/{held['id']}")

    rows = json.loads(rig.get("api/unwatched", Authorization=f"Bearer {token}")[1])["rows"]
    (down_s,) = (row["duration_s"] for row in rows if row["cause"] == "agent not running")
    assert restarted - stopped <= down_s <= time.time() - stopped + 2
    page.get_by_role("link", name="Watch", exact=True).click()
    rig.until(lambda: pixels(page, "strip", ALARM) and pixels(page, "strip", DOWN))
    assert overflow(page)[0] == 0 and token not in rig.log


def test_a_crowded_header_a_frozen_camera_and_a_list_that_keeps_still(rig, scada, page):
    scada.publish(CONTEXT, {"recipe": "W" * 30, "build": "B" * 40, "layer": 1234}, retain=True)
    page.goto(rig.start(shadow=True).url)
    layer = page.locator("#context dd", has_text="1234")
    expect(page.locator("#shadow")).to_be_visible()
    expect(layer).to_be_in_viewport(ratio=1)
    assert layer.evaluate("dd => dd.scrollWidth === dd.clientWidth && dd.clientWidth > 30")

    for count in range(1, 6):
        rig.fault()
        expect(page.locator("#latest li")).to_have_count(count)
    oldest = page.locator("#latest a").last
    oldest.focus()
    before = oldest.bounding_box()["y"]
    assert page.locator("#latest").evaluate("list => list.scrollTop") > 0
    rig.camera.showing = "frozen"

    expect(page.locator("#state")).to_have_text("Blind")
    expect(page.locator("#health .bad")).to_contain_text("frozen")
    expect(page.locator("#latest li")).to_have_count(6)
    expect(oldest).to_be_focused()
    assert oldest.bounding_box()["y"] == pytest.approx(before, abs=1)


@pytest.mark.parametrize("flags", [(), ("--aim",)], ids=["watching", "aiming"])
def test_the_aim_view_marks_an_assumed_rate(rig, page, flags):
    np.save(rig.folder / "untimed.npy", scene(300))
    small_bundle(rig.folder / "assumed.npz", fps=30, rate_assumed=True)
    source = {"uri": "untimed.npy", "loop": True}
    page.goto(rig.start(*flags, bundle="assumed.npz", source=source).url + "#aim")
    expect(page.locator("#aim-figures")).to_contain_text("/s (assumed)")
    assert rig.stop() == 0

    page.goto(rig.start(*flags, source=source | {"fps": 60}).url + "#aim")
    expect(page.locator("#aim-advice")).to_contain_text(re.compile(r"trained at 30\S* frames/s \(assumed\)"))
    expect(page.locator("#aim-figures")).not_to_contain_text("assumed")


def test_aiming_needs_no_bundle_and_keeps_the_region_of_interest(rig, page):
    rig.camera.showing = "saturated"
    page.goto(rig.start("--aim", bundle=None, web={"port": free_port()}).url)
    expect(page.locator("#state")).to_have_text("Aiming")
    expect(page.locator("#aim-advice")).to_contain_text("Shorten the exposure")
    expect(page.locator("#aim-figures")).to_contain_text(re.compile(r"Frame rate[1-9].*32×24"))
    assert pixels(page, "picture", CLIPPED) > 0
    box, setting = page.locator("#picture").bounding_box(), page.locator("#roi-setting")
    zoom = min(box["width"] / 32, box["height"] / 24)

    def drag(*corners):
        for (x, y), then in zip(corners, (page.mouse.down, page.mouse.up), strict=True):
            middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
            page.mouse.move(middle[0] + (x - 16) * zoom, middle[1] + (y - 12) * zoom)
            then()

    drag((25, 6), (8, 26))  # Leftwards, and past the bottom edge.
    expect(setting).to_have_text("roi: [8, 6, 17, 18]")
    drag((3, 3), (5, 5))  # A slip.
    page.reload()
    expect(page.locator("#roi-flag")).to_have_text("--roi 8,6,17,18")

    page.get_by_label("Width", exact=True).select_text()
    page.keyboard.type("25")  # The 2 alone would fit.
    page.locator("#aim-advice").click()
    with page.expect_response(re.compile(r"api/live.*roi=8%2C6%2C17%2C18")):
        expect(page.locator("#region-note")).to_contain_text("beyond the picture")
    expect(page.get_by_label("Width", exact=True)).to_have_value("25")
    expect(page.locator("#roi-flag")).to_be_empty()
    for name, value in {"x": "0", "Width": "3"}.items():
        page.get_by_label(name, exact=True).fill(value)
    expect(setting).to_have_text("roi: [0, 6, 3, 18]")
    expect(page.locator("#aim-figures")).to_contain_text("Saturated, of the poolNo pool")
    assert rig.stop() == 0
    assert not rig.state.exists()

    rig.start("--aim", source=rig.camera.settings | {"shape": [12, 64]})
    expect(page.locator("#region-note")).to_contain_text("was 32×24 px and is now 64×12 px")
    expect(setting).to_have_text("roi: [0, 0, 64, 12]")


def test_the_banner_shows_the_newest_open_incident_with_its_onset_and_latest_size(rig, scada, page):
    scada.publish(CONTEXT, {"layer": scripted.DRIFT}, retain=True)
    page.goto(rig.start(**scripted.AGENT).url)
    for layer, words in (
        (scripted.BOTH, "Looks like laser power −9%. It began suddenly."),
        (scripted.REFINED, "Looks like laser power −15%. It began suddenly."),
        (scripted.DRIFT, "Looks like laser power −5%. It began gradually."),
    ):
        rig.event("process raised")
        scada.publish(CONTEXT, {"layer": layer})
        expect(page.locator("#since")).to_contain_text(words)
    page.get_by_role("link", name="Open incident").first.click()
    expect(page.locator("#incident-summary")).to_contain_text("It began gradually.")

    say = """async (share) => (await import("./words.js")).deviation(
        { cause: "looks like 9% less power", deviation: { quantity: "power", share } })"""
    assert [page.evaluate(say, share) for share in (-0.09, -0.15)] == [None, "The latest estimate is laser power −15%."]
