"""The fleet page on the example broker."""

import subprocess
import threading
import time

import pytest

from blast_agent.fleet.cells import Fleet
from blast_agent.fleet.subscriber import follow
from blast_agent.links.mqtt.settings import MqttSettings
from tests.links.test_tls import client, etc, login, secure
from tests.support.broker import wait_for
from tests.support.needs import program

__all__ = ["etc", "secure"]


@pytest.fixture
def password(etc):
    subprocess.run([program("mosquitto_passwd"), "-b", etc / "blast.passwords", "fleet", "right"], check=True)
    return etc / "fleet"


def test_the_fleet_says_that_its_password_is_wrong_and_reads_the_example_broker_once_it_is_right(etc, password, secure):
    password.write_text("wrong")
    settings = MqttSettings(
        host="127.0.0.1", port=secure.port, **login(etc, username="fleet", password_file=str(password))
    )
    fleet, stop = Fleet({}, 3600), threading.Event()
    threading.Thread(target=follow, args=(settings, fleet, stop), daemon=True).start()
    try:
        wait_for(lambda: "mqtt.password_file" in fleet.view(time.monotonic())["problem"])
        with client(etc, secure.port, "cell-1") as agent:
            agent.publish("blast/cell-1/state", {"state": "idle"}, retain=True)
        password.write_text("right")
        wait_for(lambda: [cell["condition"] for cell in fleet.view(time.monotonic())["cells"]] == ["idle"])
    finally:
        stop.set()
