import pytest

from blast_agent.store.writer import Store
from tests.support.clocks import Clocks


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "state")
    yield store
    store.close()


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)
