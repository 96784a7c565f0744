"""The server, in this process, on loopback."""

import base64
import json
import socket
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from blast_agent import InputError, Monitor
from blast_agent.status import Condition, Status
from blast_agent.store.clips import ClipWriter
from blast_agent.web import server
from blast_agent.web.live import LiveView, posterior_rows
from blast_agent.web.settings import WebSettings
from blast_agent.web.site import Site
from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle

TOKEN = "a long enough token"
INCIDENT = "0" * 36


@pytest.fixture
def live():
    health = {"camera": Condition(True, "fine"), "broker": Condition(False, "refused")}
    return LiveView(Status('cell "1"\\', "watching", health, frames=70, dropped=2, measures={"area": 9.5}))


@pytest.fixture
def serve(live, tmp_path):
    with ExitStack() as stack:

        def serve(**settings):
            find = ClipWriter(tmp_path / "evidence", 1).find
            site = stack.enter_context(Site(WebSettings(port=0, **settings), live, evidence=find))
            return "127.0.0.1", urlsplit(site.url).port

        yield serve


def ask(address, path, method="GET", **headers):
    with closing(HTTPConnection(*address, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        answer.body = answer.read()
        return answer


def test_only_known_host_names_are_answered(serve):
    address = serve(names=("Panel.plant.example",))
    hosts = {"localhost:1": 200, "[::1]:8750": 200, "panel.plant.example": 200, "": 403, "[": 403}
    hosts |= dict.fromkeys(["other.example", "127.0.0.1.other.example", "localhost.other.example"], 403)
    assert {host: ask(address, "/api/live", Host=host).status for host in hosts} == hosts


def test_a_token_guards_every_route(serve, tmp_path):
    (token_file := tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    address = serve(token_file=token_file)
    paths = ("/", "/api/live", "/api/past", "/healthz", "/metrics", f"/evidence/{INCIDENT}/after.png")
    for headers in ({}, {"Authorization": "Bearer wrong é"}, {"Cookie": f"blast_{address[1]}="}):
        assert {ask(address, path, **headers).status for path in (*paths, "/?token=wrong")} == {401}

    cookie = ask(address, f"/?token={TOKEN.replace(' ', '%20')}").headers["Set-Cookie"]

    assert "HttpOnly" in cookie and TOKEN not in cookie
    assert ask(address, "/api/live", Cookie=f"other=1; {cookie.split(';')[0]}").status == 200
    assert ask(address, "/metrics", Authorization=f"Bearer {TOKEN}").status == 200
    token_file.write_text("short")
    with pytest.raises(InputError, match="at least 16"):
        serve(token_file=token_file)


def test_nothing_can_be_changed_and_only_evidence_can_be_fetched(serve, tmp_path):
    (folder := tmp_path / "evidence" / INCIDENT).mkdir(parents=True)
    for path in (folder / "after.png", folder / "notes.txt", tmp_path / "after.png"):
        path.write_text("content")
    address = serve()

    assert ask(address, f"/evidence/{INCIDENT}/after.png").body == b"content"
    assert ask(address, "/", "HEAD").body == b""
    for path in (f"/evidence/{INCIDENT}/notes.txt", "/evidence/../after.png", "/../site.py", "*"):
        assert ask(address, path).status == 404
    assert {ask(address, "/api/live", method).status for method in ("POST", "PUT", "DELETE")} == {501}


def test_health_and_metrics(serve, live):
    address = serve()
    live.post(live.status, None)
    health = ask(address, "/healthz")
    assert (health.status, json.loads(health.body)) == (200, {"ok": True, "state": "watching", "problems": ["refused"]})
    families = text_string_to_metric_families(ask(address, "/metrics").body.decode())
    samples = {(sample.name, *sample.labels.values()): sample.value for f in families for sample in f.samples}
    expected = {
        ("blast_frames_total",): 70,
        ("blast_frames_dropped_total",): 2,
        ("blast_state", "watching"): 1,
        ("blast_state", "blind"): 0,
        ("blast_healthy", "broker"): 0,
        ("blast_pool", "area"): 9.5,
        ("blast_info", 'cell "1"\\'): 1,
    }
    assert samples.items() >= expected.items()
    live.status.state = "blind"
    assert ask(address, "/healthz").status == 503


def test_silent_and_endless_requests_are_dropped(serve, monkeypatch):
    monkeypatch.setattr(server, "REQUEST_S", 0.2)
    address = serve()
    with ExitStack() as stack:
        silent = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(server.CONNECTIONS + 5)]
        assert {viewer.recv(1) for viewer in silent} == {b""}
    with socket.create_connection(address, 60) as endless:
        endless.sendall(b"GET /".ljust(server.REQUEST_BYTES, b"a"))
        assert endless.recv(1) == b""
    wait_for(lambda: ask(address, "/").status == 200)


def test_costly_requests_are_held_to_their_share_of_the_processor(monkeypatch):
    """Only a least time is asserted, which a loaded machine cannot break."""
    monkeypatch.setattr(server, "BURST_S", 0.0)

    def costly(target, headers):
        while time.thread_time() < 0.01:
            pass
        return server.Response(200, b"")

    busy = server.Server("127.0.0.1", 0, costly)
    busy.start()
    began = time.monotonic()
    for _ in range(8):
        with socket.create_connection(busy.server_address, 60) as viewer:
            viewer.sendall(b"GET / HTTP/1.0\r\n\r\n")
            assert viewer.makefile("rb").read().startswith(b"HTTP/1.0 200")
    busy.stop()
    assert time.monotonic() - began > 5 * 0.01 / server.CPU_SHARE


@pytest.mark.parametrize(
    "pixels",
    [
        np.full((4, 6), np.nan),
        np.array([[1e300, -np.inf], [3e38, -3e38]]),
        np.zeros((1024, 1280, 3), np.uint8),
        np.ones((1, 1), np.int16),
    ],
)
def test_any_frame_makes_a_small_picture_in_strict_json(live, pixels):
    live.post(live.status, pixels)
    picture = json.loads(json.dumps(live.latest(0), allow_nan=False))["picture"]
    assert picture["shape"] == list(pixels.shape[:2])
    assert len(base64.b64decode(picture["levels"])) == picture["width"] * picture["height"] <= 400 * 400


def test_saturation_is_the_share_of_clipped_pixels(live):
    (frame,) = scene(1)
    clipped, dark, white = (np.minimum(frame, 1300), np.full_like(frame, 500), np.full(frame.shape, 255, np.uint8))
    for pixels, share in ((frame, 0), (clipped, np.mean(frame >= 1300)), (dark, 0), (white, 1)):
        live.post(live.status, pixels)
        assert live.latest(0)["picture"]["saturated"] == pytest.approx(share)


def test_the_heat_map_drops_to_short_runs_at_a_change(tmp_path):
    monitor = Monitor.load(small_bundle(tmp_path / "good.npz"))
    rows = [posterior_rows(monitor.update(pixels)) for pixels in scene(60, faults=[(50, 60)])]
    assert np.argmax(rows[49]) == len(rows[49]) - 1
    assert min(np.argmax(row) for row in rows[50:]) <= 2
