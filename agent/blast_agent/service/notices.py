"""The recent notices, for the retained `state` topic and so for the fleet page."""

import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.events import Notice
from blast_agent.store.history import History

MOST, NEWS_S = 3, 86_400


class RecentNotices:
    """The newest notice on each of the last few subjects, for a day, also across a restart."""

    def __init__(self, state_dir: Path) -> None:
        self._notices: list[Notice] = []
        with suppress(InputError, OSError), History(state_dir) as history:
            for notice in reversed(history.notices(limit=10 * MOST)):
                self.add(notice)

    def add(self, notice: Notice) -> None:
        others = [each for each in self._notices if each["subject"] != notice["subject"]]
        self._notices = [notice, *others][:MOST]

    def current(self) -> list[Notice]:
        """Newest first."""
        since = time.time() - NEWS_S
        return [each for each in self._notices if datetime.fromisoformat(each["time"]).timestamp() > since]
