"""The process behind the page's button: `learn --activate` on one build.

Its task comes as JSON on standard input, since a build's id may be any text. It answers in lines of JSON, and ends once
nobody reads them.
"""

import json
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from blast_agent.errors import InputError
from blast_agent.learning.cell import give_way, learn_from
from blast_agent.learning.progress import Advance, reporting_to
from blast_agent.web.server.reference import registry_of

TELL_S = 0.25


def _tell(**news: object) -> None:
    try:
        print(json.dumps(news), flush=True)
    except BrokenPipeError:
        os._exit(1)


@contextmanager
def _progress(label: str, total: int | None) -> Iterator[Advance]:
    done, due = 0, 0.0

    def advance(steps: int) -> None:
        nonlocal done, due
        done += steps
        if time.monotonic() > due:
            due = time.monotonic() + TELL_S
            _tell(stage=label.partition(", footage#")[0], share=total and min(done / total, 1))

    advance(0)
    yield advance
    _tell(share=None)


def main() -> None:
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    give_way()
    task = json.load(sys.stdin)
    registry = registry_of(task["state_dir"], task["bundles"])
    try:
        with reporting_to(_progress):
            learn_from(registry.folder.parent, registry, [task["build"]], activate=True)
    except (InputError, OSError) as error:
        _tell(refusal=str(error))


if __name__ == "__main__":
    main()
