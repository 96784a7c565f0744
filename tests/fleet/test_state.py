"""What an agent adds to its `state` topic for the fleet page."""

import socket

import pytest

from blast_agent import events
from blast_agent.service.dispatcher import Dispatcher
from blast_agent.settings import Settings
from blast_agent.store.writer import Store
from blast_agent.web.settings import WebSettings
from tests.support.events import status


def test_recent_notices_outlast_a_restart_one_a_subject_for_a_day(tmp_path):
    store = Store(tmp_path)
    store.commit_notice(events.notice("pose", "stale", 0) | {"time": "2020-01-01T00:00:00.000Z"})
    for subject, text in (("brightness", "first"), ("idle", "second"), ("brightness", "third")):
        store.commit_notice(events.notice(subject, text, 0))
    store.close()
    for folder, texts in ((tmp_path, ["third", "second"]), (tmp_path / "absent", [])):
        with Dispatcher(Settings(device_id="cell", source={"uri": "x"}, state_dir=folder)) as dispatcher:
            dispatcher.describe(shown := status())
        assert [notice["text"] for notice in shown.notices] == texts


@pytest.mark.parametrize(
    ("host", "names", "url", "public"),
    [
        ("127.0.0.1", [], "http://127.0.0.1:8750/", "http://127.0.0.1:8750/"),
        ("0.0.0.0", [], "http://0.0.0.0:8750/", f"http://{socket.gethostname()}:8750/"),
        ("::", ["printer-1.example"], "http://[::]:81/", "http://printer-1.example:81/"),
    ],
)
def test_the_address_of_the_page_is_one_that_others_can_open(host, names, url, public):
    assert WebSettings(host=host, names=names, token_file="token").public(url) == public
