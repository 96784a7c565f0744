"""A real Mosquitto on a free loopback port, and a client that records what it hears."""

import getpass
import json
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.needs import IN_CI, find_program, program


def wait_for(condition, timeout=60):
    """Poll `condition()` and return its first true value. Fail after `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """A Mosquitto process. `config` is appended to its configuration. It keeps no messages across a restart."""

    def __init__(self, folder, config="allow_anonymous true", port=None):
        self.port = port or free_port()
        self.config = config
        self.log = folder / f"mosquitto-{self.port}.log"
        self._file = folder / f"mosquitto-{self.port}.conf"
        self._process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self._configure()
        with self.log.open("a") as log:
            self._process = subprocess.Popen(self._command(), stdout=log, stderr=log)
        wait_for(lambda: self._process.poll() is not None or listening(self.port))
        assert self._process.poll() is None, self.log.read_text()
        return self

    def _command(self):
        return [program("mosquitto"), "-c", self._file]

    def _configure(self):
        self._file.write_text(
            f"user {getpass.getuser()}\nmax_queued_messages 0\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{self.config}\n"
        )

    def reload(self):
        self._configure()
        self._process.send_signal(signal.SIGHUP)

    def stop(self):
        self._process.terminate()
        self._process.wait(30)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait(30)

    def freeze(self):
        """Suspend the process, so that its connections stay open and get no answer."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def publish(self, topic, payload, retain=False):
        with Subscriber(self.port) as client:
            client.publish(topic, payload, retain)

    def retained(self, topic):
        """The retained payload on `topic`, or None."""
        with Subscriber(self.port, topic) as late:
            late.sync()
            return next((message.payload for message in late.messages if message.retain), None)


class EmbeddedBroker(Broker):
    """The demo's broker, amqtt, which speaks only MQTT 3.1.1."""

    def _command(self):
        serve = f"with embedded_broker({self.port}): signal.pause()"
        return [sys.executable, "-c", f"import signal; from blast_training.demo import embedded_broker\n{serve}"]


def any_broker(folder):
    """Mosquitto; or, outside CI, the embedded broker where Mosquitto is not installed."""
    return (Broker if IN_CI or find_program("mosquitto") else EmbeddedBroker)(folder)


class Subscriber:
    """An MQTT client that collects `messages`. It is subscribed once constructed, and again after each reconnection."""

    def __init__(self, port, *topics, qos=1, login=None, tls=None):
        self.messages = []
        self.subscribed = threading.Event()
        self._echo = f"echo/{uuid.uuid4().hex}"
        self._echoes = threading.Semaphore(0)
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:20])
        client.on_connect = lambda *_: client.subscribe([(topic, qos) for topic in (*topics, self._echo)])
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = self._on_message
        client.reconnect_delay_set(0.05, 0.2)
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set(**tls)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert self.subscribed.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def _on_message(self, _client, _data, message):
        if message.topic == self._echo:
            self._echoes.release()
        else:
            self.messages.append(message)

    def publish(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(60)

    def send(self, topic, payload):
        """Publish at QoS 0, without waiting."""
        self._client.publish(topic, payload)

    def sync(self):
        """Wait until all that the broker has queued for this client has arrived, by sending a message to itself."""
        self.publish(self._echo, "!")
        assert self._echoes.acquire(timeout=60)

    def payloads(self, topic):
        return [m.payload for m in list(self.messages) if paho.topic_matches_sub(topic, m.topic)]

    def json(self, topic):
        return [json.loads(payload) for payload in self.payloads(topic)]

    def wait(self, topic, count=1):
        """The payloads on `topic`, once there are `count` of them."""
        wait_for(lambda: len(self.payloads(topic)) >= count)
        return self.payloads(topic)
