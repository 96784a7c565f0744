import pytest

from tests.support.cell import Cell
from tests.support.clocks import Clocks


@pytest.fixture
def clocks(monkeypatch):
    monkeypatch.setattr("blast_agent.store.ballast.SIZE", 20_000)
    return Clocks(monkeypatch)


@pytest.fixture
def make_cell(tmp_path, clocks):
    cells = []

    def make_cell(**options):
        cells.append(Cell(tmp_path / "state", clocks, **options))
        return cells[-1]

    yield make_cell
    for cell in cells:
        if cell.store:
            cell.kill()


@pytest.fixture
def cell(make_cell):
    """An agent that has been running for two seconds, at a machine that is idle and names no build."""
    return make_cell().show("dark", 2, build=None)
