"""The page says only what is so: verdicts, lists, the banner and signing in, in Chromium against the real agent."""

import re
import signal

from playwright.sync_api import expect

from tests.records.scripted import Script
from tests.support.broker import free_port
from tests.web.screen import PHONE, overflow

TOKEN = "0123456789abcdef"
BEARER = {"Authorization": f"bearer {TOKEN}"}
SMALL_PHONE = PHONE | {"viewport": {"width": 320, "height": 568}}


def test_a_shift_on_a_small_phone(rig, broker, scada, open_page):
    script = Script(rig.state, build="earlier")
    script.run(1, layer=1).clear(script.raise_("no light", "blind"))
    script.run(1).clear(script.raise_("pool area down 22% for 0.32 s"))
    script.run(0.02).clear(script.raise_("at the same place"))
    script.run(1).stop()
    (rig.folder / "token").write_text(TOKEN)
    scada.publish("blast/cell/context", {"build": "Düse-17", "layer": 11}, retain=True)
    rig.start(web={"port": free_port(), "token_file": "token"}, context_timeout_s=600)
    rig.until(lambda: rig.get("healthz", **BEARER)[0] == 200)
    page = open_page(SMALL_PHONE)
    sign_in(page, rig)
    see_where_the_alarm_is(page, rig, broker, scada)
    see_it_end_in_a_list_that_it_has_left(page, rig)
    give_a_verdict_and_then_its_reason(page, rig)
    read_the_same_numbers_as_in_the_report(page)
    ask_for_a_night_without_a_record(page)
    lose_contact(page, rig)


def go(page, address):
    page.evaluate("address => { location.hash = address; }", address)


def sign_in(page, rig):
    page.goto(rig.url)
    expect(page.get_by_role("alert")).to_have_count(0)
    page.get_by_label("Token").fill(TOKEN[:-1])
    page.get_by_role("button", name="Open").click()
    expect(page.get_by_role("alert")).to_contain_text("That is not the token")
    assert TOKEN[:-1] not in page.url
    page.get_by_label("Token").fill(f"{TOKEN} ")
    page.get_by_role("button", name="Open").click()
    expect(page.locator("#state")).to_have_text("Watching")
    assert page.url == rig.url
    assert rig.get("healthz", Authorization="Bearer other")[1].startswith(b"That is not the token")


def see_where_the_alarm_is(page, rig, broker, scada):
    expect(page.locator("#context")).to_contain_text("Layer11")
    scada.publish("blast/cell/context", {"x": 12.5, "y": -3, "z": 6, "layer": 12})
    expect(page.locator("#context")).to_contain_text("Layer12")
    rig.camera.showing = "faulty"
    expect(page.locator("#since")).to_contain_text("Layer 12, x 12.5, y -3.0, z 6.0 mm.")
    broker.stop()
    expect(page.locator("#warning")).to_contain_text("Alarms are not reaching the SCADA")
    expect(page.locator("#hold")).to_be_visible()
    assert page.locator("#top").bounding_box()["height"] < 568 / 3 and overflow(page)[0] == 0


def see_it_end_in_a_list_that_it_has_left(page, rig):
    for typed in ("düse-17", "SE-1"):
        go(page, "#incidents?build=other")
        expect(page.locator("#incident-count")).to_have_text("0 incidents")
        go(page, f"#incidents?verdict=none&build={typed}")
        expect(page.locator("#incident-rows li")).to_contain_text(["still open"])
    page.locator("#incident-rows a").focus()
    rig.command("review", rig.event("process raised")["id"], "--verdict", "unsure")
    rig.camera.showing = "good"
    expect(page.locator("#incident-rows li")).to_contain_text([re.compile(r"Unsure\d.* s$")])


def give_a_verdict_and_then_its_reason(page, rig):
    page.locator("#incident-rows a").click()
    card = page.locator("#incident-verdict")
    note, status, false = (
        card.get_by_label("Note"),
        card.get_by_role("status"),
        card.get_by_role("button", name="False"),
    )
    card.get_by_label("Your name").fill("Ana")
    note.fill("spatter")
    for _ in range(2):
        false.click()
        expect(status).to_have_text("Saved.")
    saved_look = status.evaluate("status => getComputedStyle(status).backgroundColor")
    note.fill("spatter on\nthe glass")
    expect(status).to_contain_text("Not saved yet")
    assert status.evaluate("status => getComputedStyle(status).backgroundColor") != saved_look
    page.go_back()
    page.go_forward()
    expect(card.locator("li p")).to_have_text(["spatter on the glass", "spatter", ""])
    assert re.search(r"false +Ana .* spatter on the glass", rig.command("history").stdout)


def read_the_same_numbers_as_in_the_report(page):
    go(page, "#build/earlier")
    expect(page.locator("#build-incidents .tag")).to_have_text(["Alarm 2", "Alarm 3", "Blind 1"])
    expect(page.locator("#above-marks a")).to_have_count(2)
    for number in "23":  # Neither pin hides the other.
        page.locator("#above-marks").get_by_text(number).click(trial=True)
    report = page.evaluate("async () => (await fetch('api/build/report?id=earlier&format=html')).text()")
    assert "<h3>2. Pool area down 22% <" in report and "when the change was 0.32 s old" in report
    assert set(re.findall(r'marker process">.*?>(\d+)</text>', report)) == {"2", "3"} and "for 0.32 s" not in report


def ask_for_a_night_without_a_record(page):
    go(page, "#unwatched?from=2020-01-01T18:00&to=2020-01-02T06:00")
    expect(page.locator("#unwatched-totals dd")).to_have_text(["Not known", "Not known", "12 h"])
    expect(page.locator("#gap-rows")).to_have_attribute("data-empty", "There is no record of this period.")


def lose_contact(page, rig):
    go(page, f"#incident/{rig.event('process raised')['id']}")
    card = page.locator("#incident-verdict")
    expect(card).to_be_visible()
    rig.stop(signal.SIGKILL)
    card.get_by_role("button", name="Real").click()
    expect(card.locator(".status.unsaved")).to_contain_text("Not saved. The agent did not answer")
    for address, rows in (("#notices", "notice"), ("#incidents?kind=test", "incident"), ("#unwatched", "gap")):
        go(page, address)
        expect(page.locator(f"#{rows}-rows")).to_be_hidden()
        expect(page.locator("#problem")).to_contain_text("Not known")
