"""The alert rules: on made-up series with promtool, and on a real agent with a real Prometheus."""

import json
import re
import shutil
import subprocess
import urllib.request
from contextlib import suppress

import yaml

from tests.service.conftest import broker, rig
from tests.support.broker import free_port, wait_for
from tests.support.commands import ROOT
from tests.support.needs import program
from tests.support.proxy import Proxy

__all__ = ["broker", "rig"]

FOLDER = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((FOLDER / "blast.rules.yml").read_text())["groups"][0]["rules"]
GOOD = {
    "up{": "1x999",
    'blast_state{state="alarm",': "0x999",
    'blast_state{state="blind",': "0 1 0x999",
    'blast_state{state="learning",': "1 1 0x9 1 0x999",
    'blast_healthy{part="store",': "1 0 0 1x999",
    "blast_shadow{": "0x999",
    "blast_alarms_total{": "0 1 2x999",
    "blast_outbox_events{": "0 1 0x999",
    "blast_frames_total{": "0+1500x999",
    "blast_frames_dropped_total{": "0+1x999",
    "blast_frames_corrupt_total{": "0x999",
}
"""A cell that has only passing troubles, with a sample every 30 s."""
CASES = [
    ({}, None),
    ({"up{": "1 0 1x999"}, None),
    ({"up{": "0x999"}, "BlastAgentDown"),
    ({"up{": "_"}, "BlastNoAgents"),
    ({'blast_state{state="alarm",': "1x999"}, "BlastProcessAlarm"),
    ({'blast_state{state="alarm",': "1x999", "blast_shadow{": "1x999"}, None),
    ({'blast_state{state="blind",': "1x999"}, "BlastBlind"),
    ({'blast_state{state="learning",': "1x999"}, "BlastLongLearning"),
    ({"blast_alarms_total{": "0+1x999"}, "BlastFrequentAlarms"),
    ({'blast_healthy{part="store",': "0x999"}, "BlastPartUnhealthy"),
    ({"blast_outbox_events{": "3x999"}, "BlastEventsUndelivered"),
    ({"blast_frames_dropped_total{": "0+30x999"}, "BlastFramesLost"),
    ({"blast_frames_corrupt_total{": "0+30x999"}, "BlastFramesLost"),
]


def test_each_rule_fires_on_its_trouble_and_on_no_other(tmp_path):
    assert {alert for _, alert in CASES} == {None, *(rule["alert"] for rule in RULES)}

    def case(changes, alert):
        series = [{"series": f'{key}job="blast",instance="a"}}', "values": x} for key, x in (GOOD | changes).items()]
        ever = 'group by (alertname) (max_over_time(ALERTS{alertstate="firing"}[20m]))'
        expected = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        check = {"expr": ever, "eval_time": "20m", "exp_samples": expected}
        return {"interval": "30s", "input_series": series, "promql_expr_test": [check]}

    tests = [case(*each) for each in CASES]
    file = tmp_path / "cases.yml"
    file.write_text(
        json.dumps({"rule_files": [str(FOLDER / "blast.rules.yml")], "evaluation_interval": "30s", "tests": tests})
    )
    done = subprocess.run([program("promtool"), "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


class Relay(Proxy):
    """An HTTP proxy to one port on loopback, whatever host is asked for."""

    hosts = frozenset()

    def _upstream(self, client, server, deaf):
        with suppress(OSError):
            while data := client.recv(65536):
                self.hosts |= set(re.findall(rb"Host: (\S+)", data))
                server.sendall(re.sub(rb"^GET http://[^/]+", b"GET ", data))


def test_a_real_prometheus_sees_an_alarm_and_a_dead_agent(rig, broker, tmp_path):
    (tmp_path / "blast.token").write_text("0123456789abcdef\n")
    rig.start(web={"port": 0, "token_file": "blast.token"})
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "200ms"}
    # The relay stands in for the name service, so that the request bears the example's own host name.
    relay = Relay(int(rig.url.split("/")[2].rpartition(":")[2]))
    del config["scrape_configs"][0]["static_configs"][0]["targets"][1:]
    config["scrape_configs"][0]["proxy_url"] = f"http://127.0.0.1:{relay.port}"
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    shutil.copy(FOLDER / "blast.rules.yml", tmp_path)
    port, opener = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path):
        try:
            with opener.open(f"http://127.0.0.1:{port}/api/v1/{path}", timeout=60) as answer:
                return json.load(answer)["data"]
        except OSError:  # It is still starting.
            return []

    def alerts():
        return {each["labels"]["alertname"]: each["state"] for each in ask("alerts")["alerts"]}

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{port}"]
    server = subprocess.Popen([program("prometheus"), *options], cwd=tmp_path)
    try:
        used = {name for rule in RULES for name in re.findall(r"blast_\w+", rule["expr"])}
        wait_for(lambda: used <= set(ask("label/__name__/values")))
        assert "BlastProcessAlarm" not in alerts()
        rig.camera.showing = "faulty"
        wait_for(lambda: alerts().get("BlastProcessAlarm") == "firing")
        rig.stop()
        wait_for(lambda: alerts().get("BlastAgentDown") == "pending")
    finally:
        server.kill()
        server.wait()
        relay.__exit__()
    assert relay.hosts == {b"printer-1.example:8750"}
