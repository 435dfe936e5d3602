"""Where blocks go, and what is known to be finished."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..backend import Array
from ..output.datasets import SAMPLE_DIMS, labelled
from .jobs import Block, Span, merge_moments


@dataclass(frozen=True, eq=False)
class Layout:
    """`examples` holds one draw of each variable by group, and `summarised` the shapes of the fields not kept."""

    chains: int
    draws: int
    block: int
    examples: dict[str, dict[str, Array]]
    summarised: dict[str, tuple[int, ...]]

    @property
    def size(self) -> float:
        """The bytes of all draws."""
        return (
            float(self.chains)
            * self.draws
            * sum(each.nbytes for group in self.examples.values() for each in group.values())
        )


class Sink(ABC):
    """`counts` holds the finished draws of each chain's blocks, and `states` the latest state of each chain."""

    layout: Layout
    counts: Array
    states: dict[int, Any]

    def pending(self, *, sequential: bool) -> Iterator[Span]:
        """Chain by chain. MCMC goes on where it stopped; an unfinished independent block is made whole, for its moments."""
        layout = self.layout
        for chain in range(layout.chains):
            for index, start in enumerate(range(0, layout.draws, layout.block)):
                stop, done = min(start + layout.block, layout.draws), int(self.counts[chain, index])
                if start + done < stop:
                    yield Span(chain, start + done, stop) if sequential else Span(chain, start, stop, done)

    def finished(self) -> tuple[Array, int]:
        """The chains, and their common length, that hold the most draws without a gap."""
        whole = np.cumprod(self.counts == self.layout.block, axis=1).sum(axis=1)
        rest = np.pad(self.counts, ((0, 0), (0, 1)))[np.arange(len(whole)), whole]
        lengths = np.minimum(whole * self.layout.block + rest, self.layout.draws)
        length = int(max(lengths, key=lambda each: each * np.count_nonzero(lengths >= each)))
        return np.flatnonzero(lengths >= length), length

    def write(self, block: Block) -> Block:
        """Called where the block was made; what it returns goes to `commit`."""
        return block

    @abstractmethod
    def commit(self, block: Block) -> None:
        """Called in the driver's process, once a block is whole."""

    @abstractmethod
    def datasets(self, model: Any) -> dict[str, xr.Dataset]: ...

    @abstractmethod
    def moments(self, name: str) -> tuple[Array, int]:
        """A field's mean and summed squared deviations over all finished draws, and their number."""

    def diagnostics(self) -> xr.Dataset | None:
        """The group `krylov`, if it has kept one for the draws that are now finished."""
        return None

    def save_diagnostics(self, group: xr.Dataset) -> None:  # noqa: B027
        """Keep that group, if it keeps anything between calls."""


class MemorySink(Sink):
    def __init__(self, layout: Layout) -> None:
        self.layout, self.states = layout, {}
        self.counts = np.zeros((layout.chains, -(-layout.draws // layout.block)), int)
        self._arrays = {
            group: {
                name: np.empty((layout.chains, layout.draws, *each.shape), each.dtype)
                for name, each in examples.items()
            }
            for group, examples in layout.examples.items()
        }
        self._moments = {name: np.zeros((2, *shape)) for name, shape in layout.summarised.items()}

    def commit(self, block: Block) -> None:
        span = block.span
        for group, arrays in block.groups.items():
            for name, values in arrays.items():
                self._arrays[group][name][span.chain, span.start : span.stop] = values
        for name, moments in block.moments.items():
            self._moments[name] = merge_moments(
                self._moments[name], int(self.counts.sum()), moments, span.stop - span.start
            )
        self.counts[span.chain, span.start // self.layout.block] = span.stop - span.start
        self.states[span.chain] = block.state

    def datasets(self, model: Any) -> dict[str, xr.Dataset]:
        return {group: labelled(model, arrays, SAMPLE_DIMS) for group, arrays in self._arrays.items()}

    def moments(self, name: str) -> tuple[Array, int]:
        return self._moments[name], int(self.counts.sum())
