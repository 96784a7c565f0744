"""Signals as flags, which the main loop reads between frames."""

import signal


class Signals:
    def __init__(self) -> None:
        self.stop = self.reload = False

    def listen(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "stop", True))
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "reload", True))
