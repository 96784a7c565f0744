import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.conftest import broker, rig, scada
from tests.support.needs import program

__all__ = ["broker", "rig", "scada"]

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    """Fails the test if a script throws, or the page breaks its own content policy."""
    faults = []
    with browser.new_context(viewport={"width": 1024, "height": 768}) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        yield page
    assert faults == []
