"""Draws on disk, as a Zarr hierarchy that xarray opens. The manual describes the format."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..backend import Array
from ..output.datasets import with_model_labels
from ..output.findings import GROUP
from .folder import CHECKSUM, checksum, clear_errors, damaged, read_header, staging
from .identity import describe_labels, differences
from .jobs import Block, merge_moments
from .repair import UNREADABLE, read_checkpoints, repair
from .schema import create, describe_all, lengthen, open_array, open_dataset, write_dataset
from .sinks import Layout, Sink


def _held_labels(path: Path, layout: Layout) -> dict[str, Any]:
    """Format 1 has its coordinates only in its groups; those of a field that was left out, in the diagnostics."""
    try:
        groups = [open_dataset(path / "posterior"), *map(open_dataset, path.glob("observed_data"))]
    except UNREADABLE as error:
        raise damaged(path, f"its coordinates or metadata ({error})") from error
    variables = dict(groups[0].data_vars)
    with suppress(*UNREADABLE):
        variables |= {name: open_dataset(path / GROUP)[f"{name}_mean"] for name in layout.summarised}
    return describe_labels(variables, groups[1].data_vars if groups[1:] else {})


def require_same_run(path: Path, layout: Layout, run: dict[str, Any]) -> dict[str, Any] | None:
    if (header := read_header(path)) is None:
        return None
    stored = header["run"]
    if header["format_version"] == 1:
        stored = stored | {"parts": stored.get("parts", {}) | _held_labels(path, layout)}
    if found := differences(stored, run):
        raise ValueError(
            f"{path} belongs to another run: it differs in {', '.join(found)}. Choose another path, or delete it."
        )
    return header


def check(path: Path, model: Any, layout: Layout, run: dict[str, Any], sequential: bool) -> None:
    """Call it under the lock, before the set-up."""
    if (header := require_same_run(path, layout, run)) is not None:
        with clear_errors(path):
            repair(path, model, layout, header, sequential)


class StoreSink(Sink):
    """Workers write whole chunks, each file in one step; only the driver then records that a block is finished."""

    def __init__(self, path: Path, model: Any, layout: Layout, run: dict[str, Any]) -> None:
        self.path, header = path, read_header(path)
        self.layout = layout if header is None else replace(layout, block=header["block"])
        self.model, self.checked = model, header is None or header["format_version"] > 1
        with clear_errors(path):
            if header is None:
                create(path, model, layout, run)
            lengthen(path, layout.draws, self.layout.block)
        self.counts = open_array(path / "progress/counts")[:]
        self.states = {chain: saved["state"] for chain, saved in read_checkpoints(path, layout.chains).items()}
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
                text = json.dumps({"draws": span.stop, "state": block.state})
                chain = zarr.open_group(self.path / f"progress/chain_{span.chain}", mode="r+")
                chain.update_attributes({"checkpoint": text} | ({CHECKSUM: checksum(text)} if self.checked else {}))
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
