"""The page in headless Chromium, against the real agent."""

import re
import signal

from playwright.sync_api import expect

from blast_agent.sources import open_source
from tests.support.broker import free_port

MARKUP = "<img src=x onerror=alert(1)><b>wall</b>"
OVERFLOW = "[document.documentElement.scrollWidth - innerWidth, document.documentElement.scrollHeight - innerHeight]"
# How many pixels of a canvas have exactly this colour.
PIXELS = """([id, rgb]) => {
  const canvas = document.getElementById(id);
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return data.filter((_, at) => at % 4 === 0 && rgb.every((value, i) => data[at + i] === value)).length;
}"""
ALARM, CLIPPED = [255, 138, 61], [0, 229, 255]


def test_a_night_with_an_alarm(rig, scada, page):
    scada.publish("blast/cell/context", {"recipe": MARKUP, "build": "B" * 128, "layer": 12}, retain=True)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(rig.start().url)
    expect(page.locator("#state")).to_have_text("Watching")
    expect(page.locator("#context")).to_contain_text(MARKUP)
    expect(page.locator("#health")).to_contain_text("Connected")
    assert page.evaluate(PIXELS, ["score", ALARM]) == 0

    rig.camera.showing = "faulty"
    alarm = rig.event("process raised")

    expect(page.locator("#state")).to_have_text("Alarm")
    expect(page.locator("#cause")).to_have_text(alarm["cause"], ignore_case=True)
    for chart in ("score", "posterior", "strip"):
        rig.until(lambda chart=chart: page.evaluate(PIXELS, [chart, ALARM]))
    assert page.evaluate(OVERFLOW) == [0, 0]

    page.get_by_role("button", name="Open incident").click()
    incident = page.get_by_role("dialog")
    expect(incident).to_contain_text(alarm["id"])
    expect(incident).to_contain_text(MARKUP)
    expect(incident).to_contain_text("over 99.9%")
    for name in ("Before", "After", "Change"):
        expect(incident.get_by_alt_text(name)).to_have_js_property("naturalWidth", 400)
    assert page.locator("img").count() == 3
    with page.expect_download() as download:
        incident.get_by_text("Download the clip").click()
    download.value.save_as(clip := rig.folder / download.value.suggested_filename)
    with open_source(clip) as recording:
        assert alarm["frame"] in [frame.number for frame in recording]

    rig.camera.showing = "good"
    expect(incident).to_contain_text("back to good")
    page.set_viewport_size({"width": 360, "height": 740})
    assert incident.evaluate("dialog => dialog.scrollWidth - dialog.clientWidth") == 0
    incident.get_by_text("Close").click()
    expect(page.locator("#state")).to_have_text("Watching")
    assert page.evaluate(OVERFLOW)[0] == 0
    page.locator("#incidents button").click()
    expect(incident).to_contain_text(alarm["id"])
    assert all(url.startswith(rig.url) for url in asked)


def test_the_page_says_when_the_agent_is_blind_or_gone_and_recovers(rig, page):
    token = "0123456789abcdef"
    (rig.folder / "token").write_text(token)
    rig.camera.showing = None
    rig.start(web={"port": free_port(), "token_file": "token"}, blind_after_s=0.1)
    page.goto(f"{rig.url}?token={token}")
    expect(page.locator("#cause")).to_contain_text("No frames")
    expect(page.locator("#state")).to_have_text("Blind")
    assert token not in page.url

    rig.process.send_signal(signal.SIGSTOP)  # Worse than a closed port: requests just hang.

    expect(page.locator("#state")).to_have_text("No contact")
    expect(page).to_have_title(re.compile("No contact"))
    rig.stop(signal.SIGKILL)
    rig.camera.showing = "good"
    rig.start(blind_after_s=60)
    expect(page.locator("#state")).to_have_text("Watching")
    expect(page.locator("#incidents .blind")).to_have_count(1)
    assert rig.stop() == 0
    expect(page.locator("#state")).to_have_text("No contact")
    assert token not in rig.log


def test_aiming_needs_no_bundle_and_gives_the_region_of_interest(rig, page):
    rig.camera.showing = "saturated"
    page.goto(rig.start("--aim", bundle=None).url)
    expect(page.locator("#state")).to_have_text("Aiming")
    expect(page.locator("#aim-advice")).to_contain_text("Shorten the exposure")
    expect(page.locator("#aim-figures")).to_contain_text(re.compile(r"Frame rate[1-9].*32×24"))
    assert page.evaluate(PIXELS, ["picture", CLIPPED]) > 0

    box = page.locator("#picture").bounding_box()
    zoom = min(box["width"] / 32, box["height"] / 24)

    def move_to(x, y):
        page.mouse.move(box["x"] + box["width"] / 2 + (x - 16) * zoom, box["y"] + box["height"] / 2 + (y - 12) * zoom)

    move_to(25, 6)
    page.mouse.down()
    move_to(8, 26)  # Leftwards, and past the bottom edge.
    page.mouse.up()

    expect(page.locator("#roi-setting")).to_have_text("roi: [8, 6, 17, 18]")
    expect(page.locator("#roi-flag")).to_have_text("--roi 8,6,17,18")
    assert rig.stop() == 0
    assert not rig.state.exists()
