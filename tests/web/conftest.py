from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.conftest import broker, rig, scada
from tests.support.needs import program
from tests.web.screen import PANEL

__all__ = ["broker", "rig", "scada"]

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = program(*BROWSERS)
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def open_page(browser):
    """Fails the test if a script throws, or the page breaks its own content policy."""
    faults = []
    with ExitStack() as stack:

        def open_page(screen=PANEL, **options):
            context = stack.enter_context(browser.new_context(locale="en-GB", **screen, **options))
            context.set_default_timeout(60_000)
            page = context.new_page()
            page.on("pageerror", lambda error: faults.append(error))
            page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
            page.on("console", lambda line: "TypeError: Cannot" in line.text and faults.append(line.text))
            return page

        yield open_page
    assert faults == []


@pytest.fixture
def page(open_page):
    return open_page()
