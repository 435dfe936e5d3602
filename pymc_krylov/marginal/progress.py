"""Word of a long phase, every few seconds."""

import logging
import time

_log = logging.getLogger("pymc.krylov")  # shown and silenced with PyMC's own messages
_INTERVAL = 5.0


class Progress:
    def __init__(self, phase: str) -> None:
        self.phase, self.began = phase, time.monotonic()
        self._due = self.began + _INTERVAL

    def __call__(self, state: str) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _INTERVAL
            _log.info("%s: %s, after %.0f s", self.phase, state, now - self.began)
