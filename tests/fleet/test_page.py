"""The fleet page in a real browser, on a real broker."""

from playwright.sync_api import expect

from blast_agent.events import utc_now
from tests.fleet.plant import Cells, fleet_page
from tests.web.conftest import broker, browser, open_page, page, rig

__all__ = ["broker", "browser", "open_page", "page", "rig"]

MARKUP = "<img src=x onerror=alert(1)>"


def card(page, name):
    return page.locator("article").filter(has=page.get_by_text(name, exact=True))


def keep_still_under_a_finger(page, cells):
    aimed_at = card(page, "cell-20").locator(".work")
    aimed_at.hover(force=True)
    page.mouse.down()
    box = aimed_at.bounding_box()
    cells.raise_("cell-3", "a cause that is long enough to make its card a good deal taller " * 3)
    cells.raise_("cell-180", "another")
    expect(card(page, "cell-180").locator(".condition")).to_have_text("alarm")
    assert aimed_at.bounding_box() == box
    under = page.evaluate("({ x, y }) => document.elementFromPoint(x + 5, y + 5).href", box)
    assert under == "http://cell-20.plant.example:8750/"
    page.mouse.move(0, 0)
    page.mouse.up()


def test_two_hundred_cells_worst_first_until_the_broker_and_then_the_server_go(page, broker, tmp_path):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    with Cells(broker.port, 200) as cells, fleet_page(tmp_path, broker.port, "silent_after_s: 3") as url:
        page.goto(url)
        expect(page.locator("#counts span")).to_have_text(["150 watching", "50 idle"])
        cells.hung.add("cell-7")
        cells.raise_("cell-150", MARKUP)
        cells.tell("cell-99", build=MARKUP, page="javascript:alert(1)", notices=[{"time": utc_now(), "text": MARKUP}])
        expect(page.locator("article:nth-child(-n+3) a")).to_have_text(["cell-150", "cell-7", "cell-99"])
        expect(card(page, "cell-150")).to_contain_text(MARKUP)
        expect(card(page, "cell-150")).to_contain_text("B-1149 · layer 143 · blade repair")
        expect(card(page, "cell-150").locator("a")).to_have_attribute("href", "http://cell-150.plant.example:8750/")
        expect(card(page, "cell-7").locator(".condition")).to_have_text("silent")
        assert page.locator("img").count() == card(page, "cell-99").locator("a[href]").count() == 0

        keep_still_under_a_finger(page, cells)

        page.get_by_label("Filter the cells").fill("b-1149")
        expect(page.locator("article a")).to_have_text(["cell-150"])
        broker.kill()
        expect(page.locator("#problem")).to_contain_text("No connection to the broker")
        expect(page.locator("#counts span")).to_have_text(["200 unknown"])
        broker.start()
        expect(page.locator("#problem")).to_be_hidden()
    expect(page.locator("#problem")).to_contain_text("lost its server")
    expect(page.locator("#counts span")).to_have_text(["200 unknown"])
    assert all(each.startswith(url) for each in asked)


def test_a_real_agent_shows_its_build_its_alarm_its_page_and_its_death(page, rig, broker, tmp_path):
    rig.start()
    with fleet_page(tmp_path, broker.port) as url:
        page.goto(url)
        cell = card(page, "cell")
        expect(cell.locator(".condition")).to_have_text("watching")
        expect(cell.locator("a")).to_have_attribute("href", rig.url)
        broker.publish("blast/cell/context", {"build": "B-7", "layer": 12})
        expect(cell.locator(".work")).to_have_text("B-7 · layer 12")
        rig.camera.showing = "faulty"
        expect(cell.locator(".alarm")).to_contain_text(rig.event("process raised")["cause"][:20])
        rig.camera.showing = "frozen"
        expect(cell.locator(".reason")).to_contain_text("Also blind")
        expect(cell.locator(".condition")).to_have_text("alarm")
        expect(cell.locator(".alarm")).to_contain_text(rig.event("process raised")["cause"][:20])
        expect(cell.locator(".alarm")).not_to_contain_text(" for ")
        rig.process.kill()
        expect(cell.locator(".condition")).to_have_text("silent")
        expect(cell.locator(".alarm")).to_contain_text("Last known")
