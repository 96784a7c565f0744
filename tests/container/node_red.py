"""The shipped flow in a real Node-RED, against the shipped Mosquitto configuration, for `make test-deployment`."""

import json
import os
import subprocess
from urllib.request import Request, urlopen

from tests.container.under_systemd import CACHE
from tests.links.test_tls import client, etc, secure
from tests.support.broker import free_port, wait_for
from tests.support.commands import ROOT
from tests.support.needs import program

__all__ = ["etc", "secure"]

NODE_RED = "node-red@4.1.18"


def test_the_flow_logs_in_hears_an_alarm_and_sends_context(etc, secure, tmp_path):
    home = CACHE / "node-red"
    if not (red := home / "node_modules/node-red/red.js").exists():
        options = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error", "--prefix", home]
        subprocess.run([program("npm"), "install", *options, NODE_RED], check=True)
    flow = (ROOT / "deploy/node-red/flow.json").read_text()
    here = {
        "broker.plant.example": "127.0.0.1",
        "8883": secure.port,
        "/etc/node-red/blast-ca.crt": etc / "certs/ca.crt",
    }
    for shipped, local in here.items():
        flow = flow.replace(shipped, str(local))
    port, log = free_port(), tmp_path / "node-red.log"
    settings = {"uiHost": "127.0.0.1", "uiPort": port, "telemetry": {"enabled": False}, "credentialSecret": False}
    (tmp_path / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    env = os.environ | {"BLAST_SCADA_PASSWORD": "scada-secret", "BLAST_GATEWAY_PASSWORD": "gateway-secret"}

    def post(path, body=""):
        headers = {"Content-Type": "application/json"}
        urlopen(Request(f"http://127.0.0.1:{port}/{path}", body.encode(), headers), timeout=60).close()

    with log.open("w") as output, client(etc, secure.port, "cell-1", "blast/cell-1/context") as agent:
        command = [program("node"), red, "--userDir", tmp_path, "--settings", tmp_path / "settings.js"]
        process = subprocess.Popen(command, env=env, stdout=output, stderr=output)
        try:
            wait_for(lambda: "Started flows" in log.read_text(), 120)
            post("flows", flow)  # As the editor deploys an imported flow.
            wait_for(lambda: log.read_text().count("Connected to broker") == 2)
            post("inject/blast-example")
            assert json.loads(agent.wait("blast/cell-1/context")[0])["build"] == "example"
            agent.publish("blast/cell-1/alarm", {"cause": "pool area down"})
            wait_for(lambda: "pool area down" in log.read_text())
        finally:
            process.kill()
            process.wait()
            print(log.read_text())
