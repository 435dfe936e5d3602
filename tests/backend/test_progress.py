import logging
import threading
import time

from pymc_krylov.backend import progress


def test_a_long_call_says_what_it_is_doing_and_leaves_no_thread(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_FIRST", 0.01)
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    threads = threading.active_count()

    def wait_for(words):
        deadline = time.monotonic() + 60
        while words not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.01)
        assert words in caplog.text

    with caplog.at_level(logging.INFO, "pymc"), progress.watched("Fitting"), progress.watched("An inner call"):
        wait_for("Fitting, after")
        progress.Progress("Searching")("step 3")
        wait_for("Searching: step 3, after")
    assert "An inner call" not in caplog.text
    assert threading.active_count() == threads
