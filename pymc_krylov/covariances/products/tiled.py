"""The exact product with a kernel matrix on any cells, computed tile by tile."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...backend import Array, Stored, parallel_map, slices, thread_count, via_host
from ...operators.base import Symmetric

_TILE = 256
#: Up to this many cells a device keeps the whole matrix.
_MOST_KEPT = 8192


class Tiled(Symmetric):
    """n²/2 kernel values for each product, whatever the block's width, in memory linear in n.

    `between` gives those for two sets of `positions`, in a dtype.
    """

    portable = True
    prefers_wide_blocks = True

    def __init__(self, between: Callable[..., Array], positions: Array) -> None:
        self.between = between
        self.positions = positions
        self.shape = (len(positions), len(positions))
        self.cost = 4.0 * len(positions) ** 2

    @cached_property
    def _whole(self) -> Stored:
        return Stored(self.between(self.positions, self.positions))

    def apply(self, block: Array) -> Array:
        if isinstance(block, np.ndarray) or len(block) > _MOST_KEPT:
            return self._by_tiles(block)
        return self._whole.like(block) @ block

    @via_host
    def _by_tiles(self, block: Array) -> Array:
        tiles = slices(len(block), _TILE)
        shares = min(thread_count(), len(tiles))

        def run(share: int) -> Array:
            out = np.zeros(block.shape, block.dtype)
            for number in range(share, len(tiles), shares):
                rows = tiles[number]
                for columns in tiles[: number + 1]:
                    tile = self.between(self.positions[rows], self.positions[columns], block.dtype)
                    out[rows] += tile @ block[columns]
                    if columns != rows:
                        out[columns] += tile.T @ block[rows]
            return out

        return np.sum(parallel_map(run, range(shares)), axis=0)
