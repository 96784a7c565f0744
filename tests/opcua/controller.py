"""A controller to test against: node-opcua in a process of its own."""

import json
import shutil
import signal
import ssl
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from blast_agent.links.opcua.certificates import make_certificate
from tests.support.broker import free_port, wait_for
from tests.support.needs import missing, program

HERE = Path(__file__).parent


def node(name):
    return f"nsu=urn:test:plc;s={name}"


class Controller:
    """`written` has the last value that a client wrote to each node, and `writes` each with its Unix time."""

    def __init__(self, folder):
        if not (HERE / "node_modules" / "node-opcua").is_dir():
            missing("node-opcua is not installed")
        self.folder, self.port = folder, free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.written, self.writes = {}, []
        self._lock = threading.Lock()
        make_certificate(folder / "client.pem", folder / "client.key", "cell")
        (folder / "password").write_text("sésame 7\n")
        trusted = folder / "server" / "trusted" / "certs"
        trusted.mkdir(parents=True)
        shutil.copy(folder / "client.pem", trusted)
        self._make_server_certificate()
        self.secure = {
            "url": self.url,
            "security": "Basic256Sha256",
            "certificate": str(folder / "client.pem"),
            "key": str(folder / "client.key"),
            "server_certificate": str(folder / "server" / "own" / "certs" / "certificate.pem"),
            "username": "monitor",
            "password_file": str(folder / "password"),
        }
        self.start()

    def _make_server_certificate(self):
        """As a SINUMERIK's, it spells out `critical: FALSE`."""
        own, basic_constraints = self.folder / "server" / "own", bytes.fromhex("0603551d130101")
        make_certificate(own / "certs" / "made.der", own / "private" / "private_key.pem", "plc")
        der = (own / "certs" / "made.der").read_bytes()
        assert basic_constraints + b"\xff" in der
        flawed = der.replace(basic_constraints + b"\xff", basic_constraints + b"\0")
        (own / "certs" / "certificate.pem").write_text(ssl.DER_cert_to_PEM_cert(flawed))

    def start(self):
        command = [program("node"), HERE / "server.js", str(self.port), self.folder]
        self.process = process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.written, ready = {}, threading.Event()

        def listen():
            with process.stdout:
                for said in (json.loads(line) for line in process.stdout if line.startswith('{"')):
                    if said.get("ready"):
                        ready.set()
                    else:
                        self.writes.append(said)
                        self.written[said["node"]] = said["value"]

        threading.Thread(target=listen, daemon=True).start()
        wait_for(lambda: ready.is_set() or process.poll() is not None, 180)
        assert ready.is_set()

    def set(self, **values):
        """None gives a node a bad status. `time` is the source timestamp; server.js lists the other words."""
        with self._lock, suppress(BrokenPipeError, ValueError):
            self.process.stdin.write(json.dumps(values) + "\n")
            self.process.stdin.flush()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def close(self):
        self.process.kill()
        self.process.wait()
        with self._lock, suppress(BrokenPipeError):
            self.process.stdin.close()
