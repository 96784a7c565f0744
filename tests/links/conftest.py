import pytest

from blast_agent.links.mqtt.publisher import Publisher
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.store.writer import Store
from tests.support.broker import Broker
from tests.support.events import status


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "state")
    yield store
    store.close()


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


@pytest.fixture
def start(store):
    """`start(port, **mqtt)` gives a running publisher for cell-1, with `.contexts` and `.commands` heard."""
    running = []

    def start(port, sparkplug=None, store=store, on_context=None, shown=None, translator=None, **mqtt):
        contexts, commands = [], []
        publisher = Publisher(
            "cell-1",
            store,
            MqttSettings(**{"host": "127.0.0.1", "port": port, **mqtt}),
            sparkplug,
            translator=translator,
            on_context=lambda message: (on_context or contexts.append)(message.values),
            on_command=commands.append,
        )
        publisher.contexts, publisher.commands = contexts, commands
        publisher.show(shown or status("watching"))
        publisher.start()
        running.append(publisher)
        return publisher

    yield start
    for publisher in running:
        publisher.stop(1)
