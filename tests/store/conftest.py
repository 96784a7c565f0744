import pytest

from blast_agent.store.writer import Store


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "state")
    yield store
    store.close()
