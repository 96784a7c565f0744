"""`blast_agent.open_source`: recordings and cameras for other people's programs."""

from pathlib import Path
from typing import Any

from blast_agent.sources import opener
from blast_agent.sources.base import Source
from blast_agent.sources.options import SourceOptions
from blast_agent.userfiles import validate


def open_source(uri: str | Path, **options: Any) -> Source:
    """Open a recording, folder or camera. Use it in a `with` block, and iterate over it for its frames.

    Each frame has `pixels`, `time_s`, `number` and `context`. `time_s` is None if a recording states no rate and
    no `fps` is given; `Monitor.update` then takes the trained rate. The options are those of docs/sources.md, as
    keywords or after a `#` in `uri`. Whatever cannot be read raises `InputError`.
    """
    source = opener.open_source(uri, validate(options, SourceOptions, "The options of open_source"))
    source.numbers_as_times = False
    return source
