"""The Linux control groups by which containers and batch systems limit this process's memory."""

from contextlib import suppress
from pathlib import Path

_PROCESS = Path("/proc/self")


def _folders(controller: str, process: Path) -> list[Path]:
    """The process's own group and all visible ones above it, since the limits of each apply."""
    folders = []
    with suppress(OSError, ValueError):  # not Linux
        groups = [line.split(":", 2)[1:] for line in (process / "cgroup").read_text().splitlines()]
        for line in (process / "mountinfo").read_text().splitlines():
            fields = line.split(" ")
            (root, mount), (kind, _, options) = fields[3:5], fields[-3:]
            if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                key = controller if kind == "cgroup" else ""
                for path in (Path(path) for names, path in groups if key in names.split(",")):
                    below = path.relative_to(root) if path.is_relative_to(root) else Path()
                    folders += [mount / part for part in (below, *below.parents)]
    return folders


def memory_files(process: Path = _PROCESS) -> list[tuple[Path, Path, str]]:
    """For each group, the files of its limit and its usage, and the entry for what cannot be reclaimed."""
    return [
        (folder / name, folder / "memory.stat", key)
        for folder in _folders("memory", process)
        for name, key in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))
        if (folder / name).exists()
    ]
