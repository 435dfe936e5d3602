"""Draws on disk, as a Zarr hierarchy that xarray opens. The manual describes the format."""

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._checks import Array
from .._memory import format_bytes
from ..output.datasets import SAMPLE_DIMS, data_groups, labelled
from .identity import differences
from .jobs import Block, merge_moments
from .sinks import Layout, Sink

try:
    import dask.array
    import zarr
    from filelock import FileLock, Timeout
except ImportError as error:
    raise ImportError('store= needs Zarr and Dask: pip install "pymc_krylov[zarr]"') from error

FORMAT_VERSION = 1
_KEY = "pymc_krylov"
_OPTIONS: dict[str, Any] = {"zarr_format": 3, "consolidated": False}


def read_header(path: Path) -> dict[str, Any] | None:
    """The store's description of its run; None if there is no store yet. It changes nothing."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    try:
        header = json.loads((path / "zarr.json").read_text("utf-8"))["attributes"][_KEY]
        header = json.loads(header)
        version = int(header["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} exists and is not a pymc_krylov store. Choose another path.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. Upgrade pymc_krylov."
        )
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


def require_same_run(path: Path, run: dict[str, Any]) -> dict[str, Any] | None:
    if (header := read_header(path)) is not None and (found := differences(header["run"], run)):
        raise ValueError(
            f"{path} belongs to another run: it differs in {', '.join(found)}. Choose another path, or delete it."
        )
    return header


def require_space(path: Path, layout: Layout) -> None:
    stored = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    if layout.size - stored > (free := shutil.disk_usage(path.parent).free):
        raise ValueError(
            f"The draws would need {format_bytes(layout.size)}, but the disk of {path} has {format_bytes(free)} free. "
            'Ask for fewer, pass dtype="float32", or leave the field out of var_names.'
        )


@contextmanager
def _staged(target: Path, beside: Path) -> Iterator[Path]:
    """A folder that becomes `target` in one step, so that a killed run never leaves half of it."""
    stage = beside.with_name(f".{beside.name}.pymc_krylov-staging")
    shutil.rmtree(stage, ignore_errors=True)
    try:
        yield stage / "new"
        if target.exists():
            target.rename(stage / "old")
        (stage / "new").rename(target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _create(path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
    header = {"format_version": FORMAT_VERSION, "block": layout.block, "run": run}
    root = zarr.open_group(path, mode="w-", attributes={_KEY: json.dumps(header)})
    for group, examples in layout.examples.items():
        # Floats throughout, so that what is unfinished can read as NaN.
        kinds = {name: each.dtype if each.dtype.kind == "f" else float for name, each in examples.items()}
        shapes = {name: (layout.chains, 1, *each.shape) for name, each in examples.items()}
        dataset = labelled(
            model,
            {name: dask.array.empty(shapes[name], dtype=kinds[name], chunks=-1) for name in examples},
            SAMPLE_DIMS,
        )
        chunks = {name: (1, layout.block, *(max(size, 1) for size in shape[2:])) for name, shape in shapes.items()}
        encoding = {name: {"chunks": chunks[name], "compressors": None, "fill_value": np.nan} for name in examples}
        encoding |= {"draw": {"chunks": (2**16,)}} if examples else {}  # type: ignore[dict-item]
        dataset.to_zarr(path, group=group, mode="a", encoding=encoding, compute=False, safe_chunks=False, **_OPTIONS)
    for group, dataset in data_groups(model).items():
        dataset.to_zarr(path, group=group, mode="a", **_OPTIONS)
    progress, blocks = root.create_group("progress"), (layout.chains, 1)
    progress.create_array(
        "counts", shape=blocks, chunks=(1, 1024), dtype="int64", fill_value=0, dimension_names=("chain", "block")
    )
    for name, shape in layout.summarised.items():
        dims = ("chain", "block", "moment", *(f"{name}_{axis}" for axis in range(len(shape))))
        options: dict[str, Any] = {
            "dtype": "float64",
            "fill_value": np.nan,
            "dimension_names": dims,
            "compressors": None,
        }
        progress.create_array(f"{name}_moments", shape=(*blocks, 3, *shape), chunks=(1, 1, 3, *shape), **options)
    for chain in range(layout.chains):
        progress.create_group(f"chain_{chain}")


class StoreSink(Sink):
    """Workers write whole chunks, each file in one step; only the driver then records that a block is finished."""

    def __init__(self, path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
        self.path, header = path, require_same_run(path, run)
        self.layout = layout if header is None else replace(layout, block=header["block"])
        with clear_errors(path):
            if header is None:
                with _staged(path, path) as stage:
                    _create(stage, model, layout, run)
            self._extend()
        root = self._root()
        self.counts = root["progress/counts"][:]
        saved = {chain: root[f"progress/chain_{chain}"].attrs.get("checkpoint") for chain in range(layout.chains)}
        self.states = {chain: json.loads(text)["state"] for chain, text in saved.items() if text}
        for chain in self.states:  # the checkpoint is written first, so it is the one to believe
            starts = self.layout.block * np.arange(self.counts.shape[1])
            self.counts[chain] = np.clip(json.loads(saved[chain])["draws"] - starts, 0, self.layout.block)

    def _root(self) -> Any:
        return zarr.open_group(self.path, mode="r+")

    def _extend(self) -> None:
        """Lengthen every array; this also completes a lengthening that was cut short."""
        root, layout = self._root(), self.layout
        length = max(
            [layout.draws]
            + [array.shape[1] for group in layout.examples for _, array in root[group].arrays() if array.ndim > 1]
        )
        for group in (*layout.examples, "progress"):
            wanted = -(-length // layout.block) if group == "progress" else length
            for name, array in root[group].arrays():
                if name == "draw" and (array.shape != (length,) or array[-1] != length - 1):
                    array.resize((length,))
                    array[:] = np.arange(length)
                elif array.ndim > 1 and array.shape[1] < wanted:
                    array.resize((array.shape[0], wanted, *array.shape[2:]))

    def write(self, block: Block) -> Block:
        span, size = block.span, self.layout.block
        with clear_errors(self.path):
            root = self._root()
            for group, arrays in block.groups.items():
                for name, values in arrays.items():
                    root[group][name][span.chain, span.start : span.stop] = values
            for name, moments in block.moments.items():
                array, index, before = root[f"progress/{name}_moments"], span.start // size, span.start % size
                if before:  # a chain goes on inside a block, and may have been killed doing so before
                    old = array[span.chain, index]
                    if old[2].flat[0] != before:
                        continue
                    moments = merge_moments(old, before, moments, span.stop - span.start)
                array[span.chain, index] = np.concatenate(
                    [moments, np.full_like(moments[:1], span.stop - index * size)]
                )
        return Block(span, {}, {}, block.state)

    def commit(self, block: Block) -> None:
        span, index = block.span, block.span.start // self.layout.block
        count = span.stop - index * self.layout.block
        with clear_errors(self.path):
            root = self._root()
            if block.state is not None:
                root[f"progress/chain_{span.chain}"].attrs["checkpoint"] = json.dumps(
                    {"draws": span.stop, "state": block.state}
                )
            root["progress/counts"][span.chain, index] = count
        self.counts[span.chain, index], self.states[span.chain] = count, block.state

    def _open(self, group: str) -> xr.Dataset:
        return xr.open_zarr(self.path, group=group, consolidated=False)

    def datasets(self, model: Any) -> dict[str, xr.Dataset]:
        """Fields stay lazy. Small variables are read, since ArviZ's statistics refuse lazy arrays."""
        groups = {group: self._open(group) for group in self.layout.examples}
        for dataset in groups.values():
            for variable in dataset.data_vars.values():
                if variable.ndim == 2 or (
                    variable.size <= 10 * math.prod(variable.shape[:2]) and variable.nbytes < 1e8
                ):
                    variable.load()
        return groups

    def moments(self, name: str) -> tuple[Array, int]:
        stored, total, count = self._root()[f"progress/{name}_moments"], np.zeros((2, *self.layout.summarised[name])), 0
        for chain, index in np.argwhere(self.counts).tolist():
            own = stored[chain, index]
            total = merge_moments(total, count, own, more := int(own[2].flat[0]))
            count += more
        return total, count

    def diagnostics(self) -> xr.Dataset | None:
        """The stored group `krylov`, if it was made for the draws that are now finished."""
        if not (self.path / "krylov").exists():
            return None
        group = self._open("krylov")
        return group.load() if group.attrs.get("draws") == int(self.counts.sum()) else None

    def save_diagnostics(self, group: xr.Dataset) -> None:
        with clear_errors(self.path), _staged(self.path / "krylov", self.path) as stage:
            text = {name: each.astype(object) for name, each in group.coords.items() if each.dtype.kind == "U"}
            group.assign_coords(text).assign_attrs(draws=int(self.counts.sum())).to_zarr(stage, **_OPTIONS)

    def __getstate__(self) -> dict[str, Any]:
        """Workers need only to know where to write."""
        return {"path": self.path, "layout": replace(self.layout, examples={})}
