"""How soon the fleet page shows an alarm, among simulated cells. Usage: python -m benchmarks.fleet [CELLS]"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.fleet.plant import Cells, fleet_page
from tests.support.broker import Broker
from tests.support.needs import program
from tests.web.conftest import QUIET

ALARMS = 40


def main(count: int) -> None:
    delays = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cells(broker.port, count) as cells,
        fleet_page(Path(folder), broker.port) as url,
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET).new_page()
        page.goto(url)
        page.locator("article").nth(count - 1).wait_for()
        for number in range(ALARMS):
            time.sleep(0.037 * (number % 10))  # At any moment between two of the page's requests.
            began = time.monotonic()
            cells.raise_(name := cells.names[-1 - number % count], cause := f"simulated fault {number}.")
            page.wait_for_function("cause => document.querySelector('article').textContent.includes(cause)", arg=cause)
            delays.append(time.monotonic() - began)
            cells.tell(name)
    print(
        f"{count} cells, {ALARMS} alarms: on top after {statistics.median(delays):.2f} s, at most {max(delays):.2f} s"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
