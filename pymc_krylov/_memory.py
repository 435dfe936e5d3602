"""Memory budgets, and the refusal of requests that cannot fit."""

import re
from contextlib import suppress
from pathlib import Path

import psutil

from ._cgroups import memory_files
from ._checks import positive_number

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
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
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def parse_memory(memory: float | str) -> float:
    """Bytes, from a number or from text such as "2 GB" or "512MiB"."""
    if not isinstance(memory, str):
        return positive_number(memory, "memory")
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", memory.lower())
    if match is None:
        raise ValueError(f'memory must be a number of bytes or text such as "2 GB", not {memory!r}.')
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return positive_number(float(match[1]) * unit, "memory")


def require_memory(size: float, what: str, advice: str, *, budget: float | None = None) -> None:
    """Raise if `size` bytes exceed `budget`, which is by default the memory available."""
    if budget is None and size < 1e7:
        return
    limit = available_memory() if budget is None else budget
    if size > limit:
        raise ValueError(
            f"{what} would need {format_bytes(size)}, but {format_bytes(limit)} of memory is available. {advice}"
        )
