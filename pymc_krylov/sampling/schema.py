"""A store's groups and arrays, as the manual describes them."""

import json
import shutil
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from ..output.datasets import SAMPLE_DIMS, data_groups, labelled
from .folder import CHECKSUM, FORMAT_VERSION, HEADER, UNBORN, checksum
from .sinks import Layout

#: Zarr would leave out a chunk that holds only the fill value, and a lost chunk could not be told from such a one.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_CHECKED = (Crc32cCodec(),)


def open_array(path: Path) -> Any:
    array = zarr.open_array(path, mode="r+", zarr_format=3)
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=_EVERY_CHUNK))


def open_dataset(path: Path, **options: Any) -> xr.Dataset:
    dates = xr.coders.CFDatetimeCoder(time_unit="s")  # or finer where they need it; nanoseconds end at 1678
    return xr.open_zarr(path, consolidated=False, decode_times=dates, **options)


def nodes(path: Path) -> list[str]:
    """The groups and arrays below `path`."""
    files = [*path.glob("*/zarr.json"), *path.glob("*/*/zarr.json")]
    return sorted(file.parent.relative_to(path).as_posix() for file in files)


def describe(path: Path) -> int:
    """A checksum of what a node's `zarr.json` means, however Zarr words it, less what changes as a run goes on."""
    node = zarr.open(store=path, mode="r", zarr_format=3)
    facts: list[Any] = [{key: value for key, value in node.attrs.items() if key not in (CHECKSUM, "checkpoint")}]
    written = json.loads((path / "zarr.json").read_bytes())
    facts += [written["zarr_format"], written["node_type"]]  # Zarr would guess them, but other readers need them
    if isinstance(node, zarr.Array):
        meta: Any = node.metadata
        dims = meta.dimension_names or ()
        facts += [dims, [size for dim, size in zip(dims, node.shape) if dim not in ("draw", "block")], node.chunks]
        facts += [node.dtype.kind, [codec.to_dict()["name"] for codec in meta.codecs], meta.encode_chunk_key((0, 0))]
        facts += [node.dtype.itemsize, str(node.fill_value)] if node.dtype.kind in "fiu" else []
    return checksum(json.dumps(facts, sort_keys=True))


def describe_all(path: Path) -> int:
    return checksum(json.dumps({name: describe(path / name) for name in [".", *nodes(path)]}))


def _storable(index: pd.Index) -> np.ndarray:
    """Zarr has no time zones, and no labels but numbers, dates and text."""
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    values = index.to_numpy()
    return values if values.dtype.kind in "biufm" else np.array([str(label) for label in index], object)


def write_dataset(dataset: xr.Dataset, path: Path, encoding: dict[str, Any] | None = None) -> None:
    """Lazy variables are laid out, but not written."""
    dataset = dataset.assign_coords({name: _storable(index) for name, index in dataset.indexes.items()})
    encoding = {
        str(name): {"compressors": _CHECKED} | (encoding or {}).get(str(name), {}) for name in dataset.variables
    }
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "safe_chunks": False, **_EVERY_CHUNK}
    dataset.to_zarr(path, mode="w-", encoding=encoding, compute=False, **options)


def lay_out(path: Path, model: Any, layout: Layout) -> None:
    """All groups of a store that has no draws yet."""
    for group, examples in layout.examples.items():
        # Floats throughout, so that what is unfinished can read as NaN.
        kinds = {name: each.dtype if each.dtype.kind == "f" else float for name, each in examples.items()}
        shapes = {name: (layout.chains, 1, *each.shape) for name, each in examples.items()}
        empty = {name: dask.array.empty(shapes[name], dtype=kinds[name], chunks=-1) for name in examples}
        encoding: dict[str, Any] = {
            name: {"chunks": (1, layout.block, *(max(size, 1) for size in shape[2:])), "fill_value": np.nan}
            for name, shape in shapes.items()
        }
        write_dataset(labelled(model, empty, SAMPLE_DIMS), path / group, encoding | {"draw": {"chunks": (2**12,)}})
    for group, dataset in data_groups(model).items():
        write_dataset(dataset, path / group)
    progress, blocks = zarr.create_group(path / "progress"), (layout.chains, 1)
    options: dict[str, Any] = {"compressors": _CHECKED, "config": _EVERY_CHUNK}
    progress.create_array(
        "counts", shape=blocks, chunks=(1, 1024), dtype="int64", dimension_names=("chain", "block"), **options
    )[:] = 0
    for name, shape in layout.summarised.items():
        dims = ("chain", "block", "moment", *(f"{name}_{axis}" for axis in range(len(shape))))
        options |= {"dtype": "float64", "fill_value": np.nan, "dimension_names": dims}
        progress.create_array(f"{name}_moments", shape=(*blocks, 3, *shape), chunks=(1, 1, 3, *shape), **options)
    for chain in range(layout.chains):
        progress.create_group(f"chain_{chain}")


def write_header(path: Path, header: dict[str, Any]) -> None:
    text = json.dumps(header)
    zarr.create_group(path, attributes={HEADER: text, CHECKSUM: checksum(text)})


def write_checkpoint(path: Path, chain: int, draws: int, state: Any) -> None:
    text = json.dumps({"draws": draws, "state": state, "format_version": FORMAT_VERSION})
    group = zarr.open_group(path / f"progress/chain_{chain}", mode="r+")
    group.update_attributes({"checkpoint": text, CHECKSUM: checksum(text)})


def create(path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
    """Fill the folder, which may be the working directory or a mount point, and so is never replaced."""
    stage = path / UNBORN
    for left in sorted(path.glob("*"), key=lambda each: each == stage):  # by a run that was killed here
        if left.name in (UNBORN, *layout.examples, "observed_data", "constant_data", "progress"):
            shutil.rmtree(left)
    lay_out(stage, model, layout)
    header = {
        "format_version": FORMAT_VERSION,
        "block": layout.block,
        "run": run,
        "statistics": {name: each.dtype.name for name, each in layout.examples["sample_stats"].items()},
        "nodes": {name: describe(stage / name) for name in nodes(stage)},
    }
    write_header(stage, header)
    for entry in sorted(stage.iterdir(), key=lambda each: each.name == "zarr.json"):
        entry.rename(path / entry.name)
    stage.rmdir()


def block_arrays(path: Path) -> dict[str, Any]:
    """The arrays with one chunk for each block of each chain."""
    files = [file for pattern in ("posterior/*", "sample_stats/*", "progress/*_moments") for file in path.glob(pattern)]
    arrays = {file.relative_to(path).as_posix(): open_array(file) for file in files if (file / "zarr.json").exists()}
    return {name: array for name, array in arrays.items() if array.ndim > 1}


def lengthen(path: Path, draws: int, block: int) -> None:
    """Make room for at least `draws` in every array; this also completes a lengthening that was cut short."""
    arrays = block_arrays(path) | {"progress/counts": open_array(path / "progress/counts")}
    length = max([draws] + [array.shape[1] for name, array in arrays.items() if not name.startswith("progress")])
    for name, array in arrays.items():
        if array.shape[1] < (wanted := -(-length // block) if name.startswith("progress") else length):
            array.resize((array.shape[0], wanted, *array.shape[2:]))
    for array in (open_array(each) for group in ("posterior", "sample_stats") for each in path.glob(f"{group}/draw")):
        if array.shape != (length,) or array[-1] != length - 1:
            array.resize((length,))
            array[:] = np.arange(length)
