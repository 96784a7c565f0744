"""The button that makes a build the reference."""

import json

from playwright.sync_api import expect

from blast_agent.store.verdicts import add_verdict
from tests.records.filmed import film
from tests.records.scripted import Script
from tests.support.bundles import scene
from tests.web.screen import PHONE, overflow

NAME = "--recipe=<b>B#1</b>"


def test_a_build_that_the_agent_filmed_becomes_the_reference_and_is_rolled_back(rig, open_page):
    script = Script(rig.state)
    (alarm,) = film(script, NAME, scene(60), [(10, 12, 30)], recipe=None)
    script.stop()
    add_verdict(rig.state, "real", incident=alarm["id"])
    rig.start(bundle=None).reaches(state="learning")
    page = open_page(PHONE)
    page.goto(f"{rig.url}#builds")
    page.get_by_text(NAME).click()
    use = page.get_by_role("button", name="Use as the reference")

    use.click()
    expect(page.locator("#reference-answer")).to_contain_text(f"in build {NAME} has the verdict real")

    rig.until(lambda: sum(path.stat().st_size for path in rig.state.glob("footage/000002-*/*.blast")) > 200_000)
    build = json.loads(rig.get("api/builds")[1])["rows"][0]["id"]
    page.goto(f"{rig.url}#build/{build}")
    expect(page.locator("#build-name")).to_have_text(f"Build {build}")
    use.click()
    expect(page.locator("#reference-progress")).to_be_visible()
    assert page.request.post(f"{rig.url}api/reference", data={"build": build}).status == 409

    expect(page.locator("#reference-judged tr")).to_contain_text(["learnt from", NAME])
    (learnt,) = (path.stem for path in rig.state.glob("bundles/*.npz"))
    expect(page.locator("#reference-text")).to_contain_text(f"Bundle {learnt} was learnt from this build")
    rig.reaches(bundle_id=learnt, state="watching")
    assert rig.fault()["bundle_id"] == learnt
    assert overflow(page)[0] == 0

    page.get_by_role("button", name="Roll back").click()
    expect(page.locator("#reference-answer")).to_have_text("Rolled back. The agent learns by itself again.")
    expect(use).to_be_enabled()
    rig.until(lambda: rig.live()["bundle_id"] != learnt)
