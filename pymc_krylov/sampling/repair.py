"""Finds what is damaged in a store, and mends what can be made again."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..backend import Array, warn
from ..output.findings import GROUP
from .folder import CHECKSUM, checksum, damaged, staging
from .schema import block_arrays, describe, describe_all, lay_out, lengthen, nodes, open_array, open_dataset
from .sinks import Layout

#: What Zarr and its codecs raise on bytes that they cannot read. An error of the disk itself is not taken for damage.
UNREADABLE = (ValueError, TypeError, LookupError, RuntimeError, AttributeError, AssertionError, FileNotFoundError)
_COUNTS = "progress/counts"


def bad_chunks(path: Path) -> Iterator[tuple[tuple[int, ...], Path]]:
    """The place and the file of each chunk of an array that is missing or cannot be read."""
    array = open_array(path)
    for place in np.ndindex(array.cdata_shape if array.ndim else ()):
        if not (file := path / array.metadata.encode_chunk_key(place)).exists():
            yield place, file
            continue
        try:
            array[tuple(slice(index * size, (index + 1) * size) for index, size in zip(place, array.chunks))]
        except UNREADABLE:
            yield place, file


def _is_fixed(path: Path) -> bool:
    """Whether this is an array that follows from the model alone: data or coordinates."""
    node = zarr.open(store=path, mode="r", zarr_format=3)
    return isinstance(node, zarr.Array) and (node.ndim < 2 or path.parent.name.endswith("_data"))


def _is_whole(path: Path, description: int) -> bool:
    try:
        return describe(path) == description and not (_is_fixed(path) and any(bad_chunks(path)))
    except UNREADABLE:
        return False


def _rewrite_from_model(path: Path, model: Any, layout: Layout, header: dict[str, Any]) -> list[str]:
    """Metadata, coordinates and data are taken from an empty store of the same run."""
    if not (broken := [name for name, known in header["nodes"].items() if not _is_whole(path / name, known)]):
        return []
    statistics = {name: np.zeros((), kind) for name, kind in header["statistics"].items()}
    with staging(path) as stage:
        lay_out(stage, model, replace(layout, examples=layout.examples | {"sample_stats": statistics}))
        for name in broken:
            if not _is_whole(stage / name, header["nodes"][name]):
                raise damaged(path, name)
        for name in broken:
            (path / name).mkdir(exist_ok=True)
            if _is_fixed(stage / name):
                shutil.rmtree(path / name)
                (stage / name).rename(path / name)
            else:
                (stage / name / "zarr.json").replace(path / name / "zarr.json")
    return broken


def read_checkpoints(path: Path, chains: int) -> dict[int, Any]:
    """The number of draws and the state of each MCMC chain that has some."""
    found = {}
    for chain in range(chains):
        try:
            attributes: Any = zarr.open_group(path / (name := f"progress/chain_{chain}"), mode="r").attrs
            if text := attributes.get("checkpoint"):
                found[chain] = json.loads(text)
        except UNREADABLE as error:
            raise damaged(path, name) from error
        if CHECKSUM in attributes and attributes[CHECKSUM] != checksum(text or ""):
            raise damaged(path, name)
    return found


def finished_draws(path: Path, layout: Layout, sequential: bool) -> tuple[Array, list[Path]]:
    """The draws in each block according to the store's own records, and the chunks of those that are damaged."""
    array = open_array(path / _COUNTS)
    counts, bad = np.zeros(array.shape, int), dict(bad_chunks(path / _COUNTS))
    for place in set(np.ndindex(array.cdata_shape)) - set(bad):
        part = place[0], slice(place[1] * array.chunks[1], (place[1] + 1) * array.chunks[1])
        counts[part] = array[part]
    if sequential:  # the checkpoint is written first, so it is the one to believe
        saved = read_checkpoints(path, layout.chains)
        for chain in range(layout.chains):
            if (draws := saved.get(chain, {"draws": 0})["draws"]) < counts[chain].sum():
                raise damaged(path, f"progress/chain_{chain}")
            counts[chain] = np.clip(draws - layout.block * np.arange(counts.shape[1]), 0, layout.block)
    return counts, [file for place, file in bad.items() if file.exists() or place[1] == 0]


def _drop_damaged_blocks(path: Path, layout: Layout, sequential: bool) -> list[str]:
    counts, files = finished_draws(path, layout, sequential)
    intact = counts.copy()
    for name in block_arrays(path):
        for place, file in bad_chunks(path / name):
            if file.exists() or counts[place[:2]]:
                if sequential and counts[place[:2]]:  # the chain's state before that block is not kept
                    raise damaged(path, f"{file.relative_to(path).as_posix()}, which MCMC cannot draw again")
                intact[place[:2]] = 0
                files.append(file)
    for file in files:
        if file.is_relative_to(path / _COUNTS):
            file.unlink(missing_ok=True)
    if files or (open_array(path / _COUNTS)[:] != intact).any():
        open_array(path / _COUNTS)[:] = intact
    for file in files:
        if not file.is_relative_to(path / _COUNTS):
            file.unlink(missing_ok=True)
    return [file.relative_to(path).as_posix() for file in files]


def _diagnostics_are_whole(path: Path) -> bool:
    try:
        attributes = open_dataset(path, chunks=None).load().attrs
        return attributes[CHECKSUM] == describe_all(path) and not any(
            any(bad_chunks(path / name)) for name in nodes(path)
        )
    except UNREADABLE:
        return False


def repair(path: Path, model: Any, layout: Layout, header: dict[str, Any], sequential: bool) -> None:
    """Read every chunk. Afterwards all that the store counts as finished is whole."""
    if sequential:  # before a damaged one is taken for metadata that can be written again
        read_checkpoints(path, layout.chains)
    mended = _rewrite_from_model(path, model, layout, header)
    try:
        lengthen(path, 1, layout.block)
    except UNREADABLE as error:
        raise damaged(path, f"the description of its arrays ({error})") from error
    mended += _drop_damaged_blocks(path, layout, sequential)
    if (path / GROUP).exists() and not _diagnostics_are_whole(path / GROUP):
        shutil.rmtree(path / GROUP)
        mended.append(GROUP)
    if mended:
        more = f" and {len(mended) - 3} more" if len(mended) > 3 else ""
        warn(f"The store {path} was damaged in {', '.join(mended[:3])}{more}. That is made again. Check its disk.")
