"""Numbers as JSON can hold them, and as people read them."""

import math
from collections.abc import Mapping
from typing import Any


def plain(value: Any) -> Any:
    """A deep copy that any JSON parser accepts: Python's own numbers, and None for NaN and infinity."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def finite(value: float) -> float | None:
    """The value to five significant digits, or None for NaN and infinity, which JSON lacks."""
    return float(f"{value:.5g}") if math.isfinite(value) else None


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} high × {shape[1]} wide"
