"""docs/architecture.md against the tree."""

import re

import pytest

from tests.support.commands import ROOT

CODE = (ROOT / "docs" / "architecture.md").read_text().partition("## The code")[2].partition("\n## ")[0]
TABLES = re.findall(r"(?:In `(\S+)`|Beside them)[^|]*((?:\|.*\n)+)", CODE)


@pytest.mark.parametrize("index", range(3))
def test_each_path_named_exists_and_each_package_is_named(index):
    folder, table = TABLES[index]
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", table))
    assert [name for name in named if not (ROOT / folder / name).exists()] == []
    if folder:
        assert {f"{path.parent.name}/" for path in (ROOT / folder).glob("*/__init__.py")} <= named
