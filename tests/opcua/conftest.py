from contextlib import closing

import pytest

from tests.opcua.controller import Controller
from tests.service.conftest import broker, rig, scada  # noqa: F401


@pytest.fixture(scope="package")
def controller(tmp_path_factory):
    with closing(Controller(tmp_path_factory.mktemp("controller"))) as controller:
        yield controller
