"""The entries between near sites, in dense tiles."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ...backend import Array, compiled, parallel_map, require_memory, thread_count
from ...operators.sparse import Sparse
from ..radial import radial_tile


@compiled(inline="always")
def add_to(source: Array, target: Array) -> None:
    first, second = source.ravel(), target.ravel()
    for entry in range(len(first)):
        second[entry] += first[entry]


@compiled()
def _add_tiles(
    table: Array, sites: Array, tiles: Array, ends: Array, kept: Array, fill: bool, block: Array, out: Array
) -> None:
    """`kept` has room for all tiles, each from its entry of `ends`, or is empty. With `fill` they are computed."""
    scratch = np.empty(np.diff(ends).max() if len(tiles) else 0)
    for number in range(len(tiles)):
        top, bottom, left, right = tiles[number]
        room = kept[ends[number] : ends[number + 1]] if len(kept) else scratch[: ends[number + 1] - ends[number]]
        tile = room.reshape(bottom - top, right - left)
        if fill:
            radial_tile(table, sites[top:bottom], np.ascontiguousarray(sites[left:right].T), tile)
        add_to(np.dot(tile, block[left:right]), out[top:bottom])
        if top != left:
            add_to(np.dot(tile.T, block[top:bottom]), out[left:right])


def tile_ends(tiles: Array) -> Array:
    """Where each tile's entries begin, if all are laid end to end."""
    return np.append(0, np.cumsum((tiles[:, 1] - tiles[:, 0]) * (tiles[:, 3] - tiles[:, 2])))


class NearEntries:
    """A radial `table` between `sites`, on `tiles` of (start, stop, start, stop) and on their mirror images.

    Up to `most_kept` entries are kept between products.
    """

    def __init__(self, table: Array, sites: Array, tiles: Array, most_kept: float) -> None:
        self._entries = table
        self._sites = sites
        self._tiles = tiles
        self._ends = tile_ends(tiles)
        self._room = self._ends[-1] if self._ends[-1] <= most_kept else 0
        self._kept: Array | None = None

    def _near_part(self, block: Array, kept: Array, fill: bool, first: int, last: int) -> Array:
        out = np.zeros(block.shape)
        _add_tiles(
            self._entries, self._sites, self._tiles[first:last], self._ends[first : last + 1], kept, fill, block, out
        )
        return out

    def near_product(self, block: Array, beside: Sequence[Callable[[], None]] = ()) -> Array:
        """With a float64 block. The tasks `beside` it share the threads."""
        known = self._kept
        kept = np.empty(self._room) if known is None else known
        cuts = np.searchsorted(self._ends, np.linspace(0, self._ends[-1], min(thread_count(), 8) + 1))
        own = [partial(self._near_part, block, kept, known is None, *part) for part in pairwise(cuts)]
        tasks: list[Callable[[], Any]] = [*beside, *own]
        total, *others = parallel_map(lambda task: task(), tasks)[len(beside) :]
        for other in others:
            total += other
        self._kept = kept if len(kept) else None
        return total

    @cached_property
    def near_matrix(self) -> Sparse:
        """All entries, for a device."""
        tiles, ends, size = self._tiles, self._ends, len(self._sites)
        require_memory(60.0 * ends[-1], "The near entries of the sites, for a device,", "Use device=None.")
        self._near_part(np.zeros((size, 1)), values := np.empty(ends[-1]), True, 0, len(tiles))
        places = np.hstack(
            [np.mgrid[top:bottom, left:right].reshape(2, -1).astype(np.int32) for top, bottom, left, right in tiles]
        )
        values[np.repeat(tiles[:, 0] == tiles[:, 2], np.diff(ends))] /= 2
        half = sparse.csr_array((values, places), (size, size))
        return Sparse(sparse.csr_array(half + half.T))
