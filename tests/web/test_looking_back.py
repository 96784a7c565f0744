"""Finding and judging what has happened, in Chromium, on a panel and on a phone."""

import re
import shutil
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.web.month import DAY, FROZEN, HOUR, MARKUP, make_month
from tests.web.screen import ALARM, BLIND, DOWN, OUTLINE, PANEL, PHONE, overflow, pixels


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    return make_month(tmp_path_factory.mktemp("month") / "state")


@pytest.mark.parametrize("screen", [PANEL, PHONE], ids=["panel", "phone"])
def test_the_morning_after(rig, month, open_page, screen):
    shutil.copytree(month.state, rig.state)
    page = open_page(screen, timezone_id=month.zone)
    page.goto(rig.start().url)
    for errand in (judge_one_incident_of_5000, find_the_fault_on_the_part, read_off_last_night, read_the_notice):
        errand(page, rig, month)
        assert overflow(page)[0] == 0


def tab(page, name):
    page.locator("#views").get_by_role("link", name=name).click()


def judge_one_incident_of_5000(page, rig, month):
    wanted, count, filters = month.wanted, page.locator("#incident-count"), page.locator("#incident-filters")
    tab(page, "Incidents")
    expect(count).to_have_text("1 to 50 of 5,000 incidents")
    page.get_by_role("link", name="Oldest").click()
    expect(count).to_have_text("4,951 to 5,000 of 5,000 incidents")
    day = datetime.fromtimestamp(month.midnight - 7 * DAY + month.east * HOUR, UTC).date().isoformat()
    filters.get_by_label("From").fill(day)
    filters.get_by_label("To").fill(day)
    expect(count).to_have_text("1 to 50 of 576 incidents")  # One each 150 s.
    filters.get_by_label("Build").fill("W-50")
    filters.get_by_label("Build").press("Enter")
    expect(count).to_have_text("40 incidents")
    filters.get_by_label("Kind").select_option("Alarm")
    expect(count).to_have_text("27 incidents")
    assert overflow(page)[0] == 0
    row = page.locator("#incident-rows a", has_text="110 counts brighter")
    row.scroll_into_view_if_needed()
    scrolled = page.evaluate("scrollY")
    row.click()

    assert page.url.endswith(f"#incident/{wanted['id']}")
    expect(page.locator("#incident-cause")).to_have_text("A patch is up to 110 counts brighter")
    expect(page.locator("#incident-summary")).to_contain_text(re.compile(r"(GMT|UTC).*0.18 s after the change began"))
    expect(page.locator("#incident-facts")).to_contain_text(MARKUP)
    expect(page.locator("#clip-time")).to_contain_text(f"At the alarm · frame {wanted['frame']}")
    assert pixels(page, "clip", OUTLINE) > 0
    page.get_by_label("Frame of the clip").fill("0")
    expect(page.locator("#clip-time")).to_contain_text("before the alarm · frame 0")
    assert pixels(page, "clip", OUTLINE) == 0
    page.get_by_label("Frame of the clip").fill(str(wanted["frame"] + 70))
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#clip-time")).to_contain_text(re.compile(r"2\.0\d s after the alarm"))

    verdict = page.locator("#incident-verdict")
    verdict.get_by_label("Note").fill(f"=1+1 {MARKUP}")
    verdict.get_by_label("Your name").fill("Night shift")
    verdict.get_by_role("button", name="False").click()
    expect(verdict.locator("li")).to_contain_text(f"=1+1 {MARKUP}")
    assert page.locator("img").count() == 3 and overflow(page)[0] == 0
    judged = {row["id"]: row["verdict"] for row in rig.history("--build", "W-50")["incidents"] if row["verdict"]}
    assert judged == {wanted["id"]: "false"}

    page.go_back()
    expect(row).to_contain_text("False")
    assert scrolled > 0 and page.evaluate("scrollY") == pytest.approx(scrolled, abs=100)
    expect(row).to_be_in_viewport()
    page.locator("#incident-rows a").first.click()
    expect(page.locator("#incident-missing")).to_contain_text("The oldest are deleted to keep under evidence.max_mb")
    page.get_by_role("button", name="Back").click()
    filters.get_by_label("Verdict").select_option("None yet")
    expect(count).to_have_text("26 incidents")
    filters.get_by_role("link", name="Clear").click()
    expect(count).to_contain_text("5,000")
    filters.get_by_label("Verdict").select_option("False")
    expect(count).to_have_text("1 incident")


def find_the_fault_on_the_part(page, rig, month):
    tab(page, "Builds")
    page.get_by_label("Recipe").select_option("316L ring")
    expect(page.locator("#trend-texts")).to_contain_text("check the cover glass")
    assert pixels(page, "trend-alarms", ALARM) > 0 and overflow(page)[0] == 0
    page.locator("#build-rows a", has_text="316L ring").filter(has_text="1 alarm").click()
    expect(page.locator("#build-name")).to_have_text("Build B-107")
    title, mark = page.locator("#above-title"), page.locator("#above-marks a")
    expect(title).to_contain_text("Layer 6")

    for layer, blind in ((7, False), (8, True)):
        page.get_by_label("Layer above").click()
        expect(title).to_contain_text(f"Layer {layer}")
        assert (mark.count(), pixels(page, "above-map", ALARM)) == (0, 0)
        assert bool(pixels(page, "above-map", BLIND)) == blind
    page.get_by_label("Layer", exact=True).fill("5")
    expect(title).to_contain_text("Layer 6")
    assert pixels(page, "above-map", ALARM) > 0 and overflow(page)[0] == 0
    # The ring's radius is 10 mm, and it fills five sixths of the plot, which leaves room for the axes.
    box = page.locator("#above-map").bounding_box()
    wide, tall = box["width"] - 44, box["height"] - 20
    left, top = mark.evaluate("({ offsetLeft, offsetTop }) => [offsetLeft, offsetTop]")
    drawn_at = [pixel * 24 / min(wide, tall) for pixel in (left - 44 - wide / 2, tall / 2 - top)]
    assert drawn_at == pytest.approx([month.fault.x, month.fault.y], abs=1.5)
    page.locator("#map-colour").select_option(label="powder")
    expect(page.locator("#by-layer-title")).to_have_text("powder by layer")
    assert pixels(page, "above-map", ALARM) == 0
    page.locator("#map-colour").select_option("state")
    with page.expect_download() as download:
        page.get_by_role("link", name="Report").click()
    assert "B-107" in download.value.path().read_text()
    mark.click()

    expect(page.locator("#incident-cause")).to_have_text("Pool area down 22%")
    assert page.url.endswith(month.fault.id)
    page.go_back()
    expect(title).to_contain_text("Layer 6")


def read_off_last_night(page, rig, month):
    tab(page, "Not watched")
    page.get_by_role("link", name="Last night").click()
    expect(page.locator("#period-title")).to_contain_text(re.compile("18:00 to .* 06:00"))
    expect(page.locator("#unwatched-totals")).to_contain_text("Not watched33 min 33 s")
    expect(page.locator("#gap-rows li")).to_have_text(
        [
            re.compile(r"^02:00:00 to 02:21:03\s*21 min 3 s\s*Agent not running"),
            re.compile(rf"23:00:00 to 23:12:30\s*12 min 30 s\s*{FROZEN}", re.IGNORECASE),
        ]
    )
    # The alarm that was open while blind hides none of that time.
    assert all(pixels(page, "period-strip", colour) for colour in (ALARM, BLIND, DOWN))


def read_the_notice(page, rig, month):
    tab(page, "Notices")
    expect(page.locator("#notice-rows")).to_contain_text(f"The picture has dimmed 3% {MARKUP}")
