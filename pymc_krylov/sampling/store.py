"""Draws on disk, as a Zarr hierarchy that xarray opens. The manual describes the format."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..backend import Array
from ..model.dims import site_coordinates
from ..output.datasets import with_model_labels
from ..output.findings import GROUP
from .folder import CHECKSUM, FORMAT_VERSION, clear_errors, read_header, staging
from .identity import differences
from .jobs import Block, merge_moments
from .migration import finish_migration, held_labels, migrate_format_1, migrate_format_2
from .repair import read_checkpoints, repair
from .schema import create, describe_all, lengthen, open_array, open_dataset, write_checkpoint, write_dataset
from .sinks import Layout, Sink


def _is_on_sites(part: dict[str, Any], model: Any) -> bool:
    labels = [own for name, own in part["exact"].items() if name.startswith("the dims")]
    return any(dim in site_coordinates(model) for own in labels for dim, _ in own)


def require_same_run(path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> dict[str, Any] | None:
    if (header := read_header(path)) is None:
        return None
    stored = header["run"]
    if header["format_version"] == 1:
        stored = stored | {"parts": stored.get("parts", {}) | held_labels(path, layout)}
    if not stored.get("labelled_sites"):  # it has its sites by their numbers
        run = run | {"parts": {key: part for key, part in run["parts"].items() if not _is_on_sites(part, model)}}
    if found := differences(stored, run):
        raise ValueError(
            f"{path} belongs to another run: it differs in {', '.join(found)}. Choose another path, or delete it."
        )
    return header


def check_early(path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
    """Call it under the lock, with the parts of `run` that cost nothing to know."""
    with clear_errors(path):
        finish_migration(path)
        require_same_run(path, model, layout, run)


def check(path: Path, model: Any, layout: Layout, run: dict[str, Any], sequential: bool) -> None:
    """Call it after `check_early`, before the set-up."""
    with clear_errors(path):
        header = require_same_run(path, model, layout, run)
        if header is None:
            return
        layout = replace(layout, block=header["block"])
        if header["format_version"] == 1:
            migrate_format_1(path, model, layout, run, sequential)
        else:
            repair(path, model, layout, header, sequential)


class StoreSink(Sink):
    """Workers write whole chunks, each file in one step; only the driver then records that a block is finished."""

    def __init__(self, path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
        header = read_header(path)
        self.path = path
        self.model = model
        self.layout = layout if header is None else replace(layout, block=header["block"])
        with clear_errors(path):
            if header is None:
                create(path, model, layout, run)
            lengthen(path, layout.draws, self.layout.block)
            self.counts = open_array(path / "progress/counts")[:]
            if header and header["format_version"] == 2 and any(self.pending(sequential=True)):
                migrate_format_2(path, header)
        checkpoints = read_checkpoints(path, layout.chains).items()
        self.states = {
            chain: each["state"] for chain, each in checkpoints if each.get("format_version") == FORMAT_VERSION
        }
        #: A store keeps the statistics that it began with, whatever the present sampler reports.
        self.names = {group: [str(name) for name in open_dataset(path / group)] for group in layout.examples}

    def write(self, block: Block) -> Block:
        span, size = block.span, self.layout.block
        with clear_errors(self.path):
            for group, names in self.names.items():
                for name in names:
                    values = block.groups[group][name][span.held :] if name in block.groups[group] else np.nan
                    open_array(self.path / group / name)[span.chain, span.start + span.held : span.stop] = values
            for name, moments in block.moments.items():
                array = open_array(self.path / f"progress/{name}_moments")
                index, before = divmod(span.start, size)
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
            if block.state is not None:
                write_checkpoint(self.path, span.chain, span.stop, block.state)
            open_array(self.path / "progress/counts")[span.chain, index] = count
        self.counts[span.chain, index], self.states[span.chain] = count, block.state

    def _open(self, group: str, **options: Any) -> xr.Dataset:
        return with_model_labels(self.model, open_dataset(self.path / group, **options))

    def datasets(self, model: Any) -> dict[str, xr.Dataset]:
        """Fields stay lazy. Small variables are read, since ArviZ's statistics refuse lazy arrays."""
        groups = {group: self._open(group) for group in self.layout.examples}
        for dataset in groups.values():
            for variable in dataset.data_vars.values():
                if variable.ndim == 2 or (
                    variable.size <= 10 * math.prod(variable.shape[:2]) and variable.nbytes < 1e8
                ):
                    variable.load(scheduler="synchronous")  # not on a cluster that happens to be the default
        return groups

    def moments(self, name: str) -> tuple[Array, int]:
        stored = open_array(self.path / f"progress/{name}_moments")
        total, count = np.zeros((2, *self.layout.summarised[name])), 0
        for chain, index in np.argwhere(self.counts).tolist():
            own = stored[chain, index]
            total = merge_moments(total, count, own, more := int(own[2].flat[0]))
            count += more
        return total, count

    def diagnostics(self) -> xr.Dataset | None:
        """The stored group `krylov`, if it was made for the draws that are now finished."""
        if not (self.path / GROUP).exists():
            return None
        group = self._open(GROUP, chunks=None).load()
        group.attrs.pop(CHECKSUM, None)
        return group if group.attrs.get("draws") == int(self.counts.sum()) else None

    def save_diagnostics(self, group: xr.Dataset) -> None:
        with clear_errors(self.path), staging(self.path) as stage:
            write_dataset(group.compute().assign_attrs(draws=int(self.counts.sum())), new := stage / "new")
            zarr.open_group(new, mode="r+").attrs[CHECKSUM] = describe_all(new)
            if (self.path / GROUP).exists():
                (self.path / GROUP).rename(stage / "old")
            new.rename(self.path / GROUP)

    def __getstate__(self) -> dict[str, Any]:
        """Workers need only to know where to write."""
        return {"path": self.path, "names": self.names, "layout": replace(self.layout, examples={})}
