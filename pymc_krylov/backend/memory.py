"""Memory budgets, and the refusal of requests that cannot fit."""

from contextlib import suppress
from pathlib import Path

import psutil
from rich import filesize

from .cgroups import memory_files

_CONTAINER_FILES = memory_files()


def available_memory() -> float:
    """The bytes that this process can still take, under the machine's, container's and its own limits."""
    limits = [float(psutil.virtual_memory().available)]
    for limit_file, usage_file, key in _CONTAINER_FILES:
        with suppress(OSError, ValueError, KeyError):  # no container, or no limit
            usage = dict(line.split() for line in Path(usage_file).read_text().splitlines())
            limits.append(int(Path(limit_file).read_text()) - int(usage[key]))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    return max(0.0, min(limits))


def format_bytes(size: float) -> str:
    return filesize.decimal(int(size))


def require_memory(size: float, what: str, advice: str, *, budget: float | None = None) -> None:
    """Raise if `size` bytes exceed `budget`, which is by default the memory available."""
    if budget is None and size < 1e7:
        return
    limit = available_memory() if budget is None else budget
    if size > limit:
        raise ValueError(
            f"{what} would need {format_bytes(size)}, but {format_bytes(limit)} of memory is available. {advice}"
        )
