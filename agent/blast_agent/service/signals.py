"""Signals as flags, which the main loop reads between frames."""

import signal


class Signals:
    """`stop` is set by SIGTERM or Ctrl-C, and `reload` by SIGHUP, once `listen` has been called."""

    def __init__(self) -> None:
        self.stop = self.reload = False

    def listen(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_stop)
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "reload", True))

    def _on_stop(self, number: int, _: object) -> None:
        self.stop = True
        if number == signal.SIGINT:  # A second Ctrl-C does not wait for a tidy end.
            signal.signal(number, signal.SIG_DFL)
