"""Stores of earlier formats. They open as they are, and are migrated before they take more draws.

Format 2 has today's layout, so only its header changes. Format 1 has no checksums, so it is copied beside itself and then moved
into place. The states of their chains are of samplers that no longer exist: a chain goes on by being tuned again.
"""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pymc import Model

from ..backend import Array, warn
from ..output.findings import GROUP
from .folder import FORMAT_VERSION, MIGRATED, damaged, require_space, staging
from .identity import describe_labels
from .repair import UNREADABLE, bad_chunks, finished_draws
from .schema import block_arrays, create, lengthen, open_array, open_dataset, write_checkpoint, write_header
from .sinks import Layout

#: The migrated copy is whole once it holds this file.
_WHOLE = "whole"


def held_labels(path: Path, layout: Layout) -> dict[str, Any]:
    """Format 1 has its coordinates only in its groups; those of a field that was left out, in the diagnostics."""
    try:
        sampled = dict(open_dataset(path / "posterior").data_vars)
        observed = open_dataset(path / "observed_data").data_vars if (path / "observed_data").exists() else {}
    except UNREADABLE as error:
        raise damaged(path, f"its coordinates or metadata ({error})") from error
    with suppress(*UNREADABLE):
        sampled |= {name: open_dataset(path / GROUP)[f"{name}_mean"] for name in layout.summarised}
    return describe_labels(sampled, observed)


def _intact_draws(path: Path, layout: Layout, sequential: bool) -> Array:
    """The finished draws in each block of format 1, which left out the chunks that were all NaN."""
    counts = finished_draws(path, layout, sequential)[0]
    numbers = [f"posterior/{name}" for name, each in layout.examples["posterior"].items() if np.isfinite(each).any()]
    needed = [*numbers, *(f"progress/{name}_moments" for name in layout.summarised)]
    try:
        arrays = block_arrays(path)
    except UNREADABLE as error:
        raise damaged(path, f"the description of its arrays ({error})") from error
    for name in needed:
        if name not in arrays:
            raise damaged(path, f"{name}/zarr.json")
    for name in arrays:
        for place, file in bad_chunks(path / name):
            if place[1] < counts.shape[1] and counts[place[:2]] and (file.exists() or name in needed):
                where = file.relative_to(path).as_posix()
                if sequential:
                    raise damaged(path, f"{where}, which MCMC cannot draw again")
                warn(f"The store {path} was damaged in {where}. That is made again. Check its disk.")
                counts[place[:2]] = 0
    return counts


def _copy(path: Path, copy: Path, model: Model, layout: Layout, run: dict[str, Any], counts: Array) -> None:
    old = block_arrays(path)
    statistics = {name.partition("/")[2]: np.zeros(()) for name in old if name.startswith("sample_stats/")}
    copy.mkdir()
    create(copy, model, replace(layout, examples=layout.examples | {"sample_stats": statistics}), run)
    lengthen(copy, max(array.shape[1] for name, array in old.items() if not name.startswith("progress")), layout.block)
    for name, array in block_arrays(copy).items():
        for chain, index in np.argwhere(counts).tolist():
            part = index if name.startswith("progress") else slice(index * layout.block, (index + 1) * layout.block)
            array[chain, part] = old[name][chain, part]
    open_array(copy / "progress/counts")[:, : counts.shape[1]] = counts


def finish_migration(path: Path) -> None:
    """Move a whole copy into place, or drop a partial one. After a kill it goes on where it was. Call it under the lock."""
    copy = path / MIGRATED
    if (copy / _WHOLE).exists():
        shutil.rmtree(path / GROUP, ignore_errors=True)  # more draws are coming, for which it does not hold
        entries = [entry for entry in copy.iterdir() if entry.name != _WHOLE]
        for entry in sorted(entries, key=lambda each: each.name == "zarr.json"):
            if entry.is_dir():
                shutil.rmtree(path / entry.name, ignore_errors=True)
            entry.replace(path / entry.name)
    shutil.rmtree(copy, ignore_errors=True)


def migrate_format_1(path: Path, model: Model, layout: Layout, run: dict[str, Any], sequential: bool) -> None:
    """It changes nothing if the store already holds all draws of `layout`."""
    counts = _intact_draws(path, layout, sequential)
    wanted = np.clip(layout.draws - layout.block * np.arange(-(-layout.draws // layout.block)), 0, layout.block)
    if counts.shape[1] >= len(wanted) and (counts[:, : len(wanted)] >= wanted).all():
        return
    require_space(path, layout.size * (1 + counts.sum() / (layout.chains * layout.draws)))
    _copy(path, path / MIGRATED, model, layout, run, counts)
    for chain in range(layout.chains) if sequential else ():
        write_checkpoint(path / MIGRATED, chain, int(counts[chain].sum()), None)
    (path / MIGRATED / _WHOLE).touch()
    finish_migration(path)


def migrate_format_2(path: Path, header: dict[str, Any]) -> None:
    with staging(path) as stage:
        write_header(stage, header | {"format_version": FORMAT_VERSION})
        (stage / "zarr.json").replace(path / "zarr.json")
