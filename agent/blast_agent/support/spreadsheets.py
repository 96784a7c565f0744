"""Writing for a spreadsheet."""

from typing import Any


def inert(value: Any) -> Any:
    """A cell that a spreadsheet will not run as a formula, although its text may come from the machine."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
