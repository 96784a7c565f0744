"""Watches a stream of frames for departures from a good reference.

The names here are the package's Python interface; its submodules are internal.
"""

from typing import TYPE_CHECKING, Any

from blast_agent.errors import InputError
from blast_agent.events import Event

if TYPE_CHECKING:
    from blast_agent.model.reading import Reading
    from blast_agent.monitor import Monitor
    from blast_agent.sources.public import open_source

__all__ = ["Event", "InputError", "Monitor", "Reading", "open_source"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the capture process does not load the detector.
    if name == "open_source":
        from blast_agent.sources import public

        return public.open_source
    if name in __all__:
        from blast_agent import monitor

        return getattr(monitor, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
