"""The server in its own process, on loopback, fed by a live view that the test posts to."""

import json
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import quote_plus, urlsplit

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from blast_agent import InputError
from blast_agent.settings import Settings
from blast_agent.status import Condition, Status
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.web import live as live_view
from blast_agent.web.live import LiveView
from blast_agent.web.server.connections import CONNECTIONS
from blast_agent.web.site import Site
from tests.support.broker import wait_for
from tests.support.events import alarm

TOKEN = "a+long&enough%41token=é"
BEARER = {"Authorization": f"Bearer {TOKEN}".encode()}
JSON = {"Content-Type": "application/json"}


class Served:
    """A site whose store holds one alarm, `incident`, for which the hold is set."""

    def __init__(self, folder, stack):
        self.folder, self.acknowledged, self._stack = folder, [], stack
        health = {"camera": Condition(True, "fine"), "broker": Condition(False, "refused")}
        with closing(Store(folder)) as store:
            store.commit(event := alarm(build="B"))
        self.incident = event["id"]
        self.status = Status('cell "1"\\', "watching", health, frames=70, dropped=2, measures={"area": 9.5})
        self.status.hold, self.status.held_for = True, event
        self.live = LiveView(self.status)

    def settings(self, **web):
        return Settings(device_id="cell", source={"uri": "x"}, state_dir=self.folder, web={"port": 0, **web})

    def start(self, **web):
        self.site = self._stack.enter_context(Site(self.settings(**web), self.live, self._acknowledge))
        self.address = "127.0.0.1", urlsplit(self.site.url).port
        return self

    def ask(self, path, method="GET", body=None, **headers):
        with closing(HTTPConnection(*self.address, timeout=60)) as connection:
            connection.request(method, path, body, headers)
            answer = connection.getresponse()
            answer.body = answer.read()
            return answer

    def write(self, **headers):
        """Try both writes, and return their statuses."""
        bodies = {"verdicts": {"verdict": "false"}, "acknowledge": {}}
        return [
            self.ask(f"/api/{route}", "POST", json.dumps(body | {"incident": self.incident}), **headers).status
            for route, body in bodies.items()
        ]

    def learn(self, **headers):
        """Try to learn from a build that is not there, and to roll that back. Past the guard, each gives 404."""
        return {
            self.ask(f"/api/reference{end}", "POST", '{"build": "x"}', **headers).status for end in ("", "/rollback")
        }

    @property
    def changes(self):
        with Records(self.folder) as records:
            return len(records.verdicts("incident", self.incident)), len(self.acknowledged)

    def _acknowledge(self, by, incident, through):
        self.acknowledged.append(incident)
        self.status.hold = incident != self.incident
        self.live.post(self.status, None)


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setattr(live_view, "STALLED_S", 600)
    with ExitStack() as stack:
        yield Served(tmp_path, stack)


def test_only_known_host_names_are_answered_and_only_evidence_can_be_fetched(served, tmp_path):
    (folder := tmp_path / "evidence" / served.incident).mkdir(parents=True)
    for path in (folder / "after.png", folder / "clip.blast", folder / "notes.txt", tmp_path / "after.png"):
        path.write_text("content")
    served.start(names=("Panel.plant.example",))
    hosts = {"localhost:1": 200, "[::1]:8750": 200, "panel.plant.example": 200, "": 403, "[": 403}
    hosts |= dict.fromkeys(["other.example", "127.0.0.1.other.example", "localhost.other.example"], 403)
    assert {host: served.ask("/api/live", Host=host).status for host in hosts} == hosts

    assert served.ask(f"/evidence/{served.incident}/after.png").body == b"content"
    assert served.ask(f"/api/incidents/{served.incident}/clip").body == b""  # It is no recording.
    assert served.ask("/", "HEAD").body == b""
    for path in (f"/evidence/{served.incident}/notes.txt", "/evidence/../after.png", "/../site.py", "/api/live/"):
        assert served.ask(path).status == 404
    assert {served.ask("/api/live", method, **JSON).status for method in ("POST", "PUT", "DELETE")} == {405}

    # What the first release's page asked for is still there.
    past, live = (json.loads(served.ask(f"/api/{name}").body) for name in ("past", "live"))
    assert [(row["id"], row["files"]) for row in past["incidents"]] == [(served.incident, ["after.png", "clip.blast"])]
    assert past["strip"]["shares"].keys() >= {"watching", "idle", "alarm", "blind"}
    assert live.keys() >= {"run", "time", "stalled", "trend", "picture", "change", "open", "health", "revision"}

    bad = ["incidents?page=x", "incidents?kind=a", "incidents?since=nan", "live?roi=1,2", "unwatched?since=9e10"]
    assert {served.ask(f"/api/{path}").status for path in bad} == {400}
    assert {served.ask(f"/api/{path}").status for path in ("incidents/x", "build?id=%ff", "build/map")} == {404}
    assert json.loads(served.ask(f"/api/incidents?page={'9' * 18}").body)["page"] == 1


def test_a_token_guards_every_route_until_it_is_replaced(served, tmp_path):
    (token_file := tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    served.start(token_file=token_file)
    paths = ("/", "/api/live", "/api/past", "/healthz", "/metrics", f"/evidence/{served.incident}/after.png")
    for headers in ({}, {"Authorization": "Bearer wrong é"}, {"Cookie": f"blast_{served.address[1]}="}):
        assert {served.ask(path, **headers).status for path in (*paths, "/?token=wrong", "/?token=")} == {401}
        assert served.write(**JSON, **headers) == [401, 401] and served.learn(**JSON, **headers) == {401}
    assert served.changes == (0, 0)

    pasted, encoded = TOKEN.replace("é", "%C3%A9"), quote_plus(TOKEN)
    (cookie,) = {served.ask(f"/?token={token}").headers["Set-Cookie"] for token in (pasted, encoded)}
    assert "HttpOnly" in cookie and TOKEN not in cookie
    admitted = [BEARER, {"Cookie": f"other=1; {cookie.split(';')[0]}"}]
    assert [served.ask("/metrics", **headers).status for headers in admitted] == [200, 200]

    token_file.write_text("short")
    with pytest.raises(InputError, match="at least 16"):
        served.site.apply(served.settings(token_file=token_file))
    token_file.write_text("another token, as long")
    served.site.apply(served.settings(token_file=token_file))
    assert [served.ask("/metrics", **headers).status for headers in admitted] == [401, 401]
    assert served.ask("/metrics", Authorization="Bearer another token, as long").status == 200


def test_a_forged_or_malformed_write_changes_nothing(served):
    own = f"http://127.0.0.1:{served.start().address[1]}"
    forged = [
        {},
        {"Content-Type": "text/plain", "Origin": own},
        {"Content-Type": "application/x-www-form-urlencoded"},
        JSON | {"Origin": "http://other.example"},
        JSON | {"Origin": "http://127.0.0.1:1"},
        JSON | {"Origin": "null"},
        JSON | {"Origin": own, "Sec-Fetch-Site": "same-site"},
        JSON | {"Origin": "http://other.example", "Host": "other.example"},
        JSON | {"X-Forwarded-For": "192.0.2.1"},
    ]
    assert [served.write(**headers) for headers in forged] == [[403, 403]] * len(forged)
    assert [served.learn(**headers) for headers in forged] == [{403}] * len(forged)
    assert served.ask(f"/api/verdicts?incident={served.incident}&verdict=false").status == 405
    assert "Access-Control-Allow-Origin" not in served.ask("/api/verdicts", "OPTIONS", Origin=own).headers
    named = {"incident": served.incident}
    for body in (
        "{",
        "[]",
        "[" * 50_000,
        named,
        named | {"verdict": 1},
        named | {"verdict": "real", "note": "x" * 4001},
    ):
        text = body if isinstance(body, str) else json.dumps(body)
        assert served.ask("/api/verdicts", "POST", text, **JSON).status == 400
    assert served.changes == (0, 0)

    assert served.ask("/api/acknowledge", "POST", '{"incident": "an older one"}', **JSON).status == 409
    assert served.status.hold
    assert served.write(**JSON, Origin=own) == [200, 200] and served.learn(**JSON, Origin=own) == {404}
    assert served.changes == (1, 1) and not served.status.hold


def test_beyond_loopback_writing_is_off_unless_the_settings_allow_it(served, tmp_path):
    (token_file := tmp_path / "token").write_text(TOKEN)
    served.start()
    # The port stays on loopback, and the server is told that it is not.
    served.site.apply(served.settings(host="0.0.0.0", token_file=token_file))
    assert served.write(**JSON, **BEARER) == [403, 403] and served.changes == (0, 0)
    assert served.learn(**JSON, **BEARER) == {403}
    assert "web.allow_writes" in json.loads(served.ask("/api/live", **BEARER).body)["read_only"]
    served.site.apply(served.settings(host="0.0.0.0", token_file=token_file, allow_writes=True))
    assert served.write(**JSON, **BEARER) == [200, 200]


def test_health_and_metrics_outlast_idle_connections_and_a_killed_server(served, monkeypatch):
    health = served.start().ask("/healthz")
    assert (health.status, json.loads(health.body)) == (200, {"ok": True, "state": "watching", "problems": ["refused"]})
    families = text_string_to_metric_families(served.ask("/metrics").body.decode())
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

    (server,) = (child for child in psutil.Process().children() if "blast_agent.web.server.main" in child.cmdline())
    with ExitStack() as stack:
        for number in range(2 * CONNECTIONS):
            viewer = stack.enter_context(socket.create_connection(served.address, 60))
            viewer.sendall(b"GET / HTTP/1.1\r\n" * (number % 2))
            if number % 32 == 31:
                assert served.ask("/healthz").status == 200
        assert server.num_fds() < CONNECTIONS + 20

    server.kill()
    wait_for(lambda: not server.is_running())
    assert served.ask("/healthz").status == 200
    monkeypatch.setattr(live_view, "STALLED_S", 0)
    served.live.post(served.status, None)
    wait_for(lambda: b"the main loop has stalled" in served.ask("/healthz").body)
    assert served.ask("/healthz").status == 503


def test_a_reload_replaces_the_token(rig):
    tokens = ["the first of two tokens", "the second of two tokens"]
    (rig.folder / "token").write_text(tokens[0])
    rig.start(web={"port": 0, "token_file": "token"})
    assert [rig.get("metrics", Authorization=f"Bearer {token}")[0] for token in tokens] == [200, 401]
    (rig.folder / "token").write_text(tokens[1])
    rig.reload()
    rig.until(lambda: "Reloaded" in rig.log)
    assert [rig.get("metrics", Authorization=f"Bearer {token}")[0] for token in tokens] == [401, 200]
    assert "failed" not in rig.log
