"""Recordings and cameras, all giving timestamped frames through `open_source`."""

from blast_agent.sources.base import Frame, Source
from blast_agent.sources.opener import open_source
from blast_agent.sources.options import SourceOptions, SourceSettings

__all__ = ["Frame", "Source", "SourceOptions", "SourceSettings", "open_source"]
