from contextlib import closing

import pytest

from tests.service.rig import Rig
from tests.support.broker import Subscriber, any_broker


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        yield rig


@pytest.fixture
def broker(rig):
    with any_broker(rig.folder) as broker:
        rig.configure(mqtt={"host": "127.0.0.1", "port": broker.port, "commands": True})
        yield broker


@pytest.fixture
def scada(broker):
    with Subscriber(broker.port, "blast/#") as subscriber:
        yield subscriber
