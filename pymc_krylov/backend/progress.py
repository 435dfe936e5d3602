"""Word of a long call, every few seconds, from a thread that watches it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_pymc = logging.getLogger("pymc")
_log = _pymc.getChild("krylov")  # shown and silenced with PyMC's own messages
if not logging.root.handlers and not _pymc.handlers:  # as PyMC does on import, which may never happen
    _pymc.addHandler(logging.StreamHandler())
    _pymc.setLevel(_pymc.level or logging.INFO)
#: The seconds before the first word, and between later ones.
_FIRST, _INTERVAL = 4.0, 10.0


class _Watch:
    """That of the outermost call. `doing` is what any phase within it last said."""

    current: "_Watch | None" = None

    def __init__(self, call: str) -> None:
        self.doing = call
        self.began = time.monotonic()
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self._run, daemon=True)

    def _run(self) -> None:
        wait = _FIRST
        while not self.ended.wait(wait):
            _log.info("%s, after %.0f s", self.doing, time.monotonic() - self.began)
            wait = _INTERVAL


@contextmanager
def watched(call: str) -> Iterator[None]:
    """It ends its thread on leaving, so that none is there when chains are forked."""
    outer = _Watch.current
    if outer is not None or not _log.isEnabledFor(logging.INFO):
        yield
        return
    _Watch.current = watch = _Watch(call)
    watch.thread.start()
    try:
        yield
    finally:
        _Watch.current = None
        watch.ended.set()
        watch.thread.join()


class Progress:
    """A phase of a call that is `watched`."""

    def __init__(self, phase: str) -> None:
        self.phase = phase

    def __call__(self, state: str) -> None:
        if watch := _Watch.current:
            watch.doing = f"{self.phase}: {state}"
