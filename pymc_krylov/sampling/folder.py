"""A store's folder: its path, header, lock and room on the disk."""

import json
import os
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..backend import format_bytes

FORMAT_VERSION = 3
HEADER = "pymc_krylov"
CHECKSUM = "checksum"
#: Inside the store's folder while it is first written. The root's `zarr.json` leaves it last.
UNBORN = ".pymc_krylov-new"
#: Inside it while it is migrated.
MIGRATED = ".pymc_krylov-migrated"


def store_path(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be the path of a folder, not {type(store).__name__}.")
    if re.match(r"[a-zA-Z][\w+.-]+:[/:]", str(store)):  # `Path` turns the two slashes into one
        raise ValueError(
            f"store must be a folder on a file system, which can be locked, not the URL {str(store)!r}. "
            "Sample into a folder, and copy that afterwards."
        )
    return Path(store).expanduser().resolve()


def checksum(text: str) -> int:
    """For what is kept in attributes, which Zarr's own checksum does not cover."""
    return zlib.crc32(text.encode())


def damaged(path: Path, what: str) -> ValueError:
    return ValueError(f"The store {path} is damaged in {what}. Restore that from a copy, or choose another path.")


def read_header(path: Path) -> dict[str, Any] | None:
    """The store's description of its run; None if there is no store yet. It changes nothing."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if (path / UNBORN / "zarr.json").exists() or list(path.glob("*")) == [path / UNBORN]:
        return None
    try:
        root = json.loads((path / "zarr.json").read_text("utf-8"))
        attributes = root["attributes"]
        header = json.loads(attributes[HEADER])
        version = int(header["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        if (path / "progress" / "counts").exists():
            raise damaged(path, "zarr.json") from error
        raise ValueError(f"{path} exists and is not a pymc_krylov store. Choose another path.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. Upgrade pymc_krylov."
        )
    checked = version > 1 or CHECKSUM in attributes
    if (root.get("zarr_format"), root.get("node_type")) != (3, "group") or (
        checked and attributes.get(CHECKSUM) != checksum(attributes[HEADER])
    ):
        raise damaged(path, "zarr.json")
    return header


@contextmanager
def clear_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write to the store {path} ({error.strerror or error}). Finished blocks are safe: free some space "
            "or fix the permissions, and make the same call again.",
        ) from error


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The operating system drops the lock if the process dies."""
    lock = FileLock(path.with_name(f"{path.name}.lock"), timeout=0)
    with clear_errors(path):
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(f"Another run is writing to {path}. Wait for it, or choose another path.") from None
    try:
        yield
    finally:
        lock.release()


def require_space(path: Path, size: float) -> None:
    stored = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    if size - stored > (free := shutil.disk_usage(path if path.exists() else path.parent).free):
        raise ValueError(
            f"The draws would need {format_bytes(size)}, but the disk of {path} has {format_bytes(free)} free. "
            'Ask for fewer, pass dtype="float32", or leave the field out of var_names.'
        )


@contextmanager
def staging(path: Path) -> Iterator[Path]:
    """Room inside the store, and so on its file system, for what is then moved into place in one step."""
    stage = path / "progress" / "counts" / ".staging"  # in an array's folder, where readers look for no members
    shutil.rmtree(stage, ignore_errors=True)
    stage.mkdir(parents=True)
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)
