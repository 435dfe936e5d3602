"""Peak memory. It needs nothing of the package, so it serves for any commit of it."""

import threading
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def peak_memory():
    """The peak over this process and its children, in GB, with shared pages counted once."""
    peak, done, me = [0.0], threading.Event(), psutil.Process()

    def watch():
        while True:
            with suppress(psutil.Error):
                own = me.memory_info().rss + sum(child.memory_full_info().uss for child in me.children(recursive=True))
                peak[0] = max(peak[0], own / 1e9)
            if done.wait(0.2):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
