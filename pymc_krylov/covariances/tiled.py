"""The exact product with a kernel matrix on any cells, computed tile by tile."""

import numpy as np

from ..backend import Array, parallel_map, slices, thread_count
from ..operators.base import Symmetric
from .kernels import Kernel

_TILE = 256


class Tiled(Symmetric):
    """n²/2 kernel values for each product, whatever the block's width, in memory linear in n."""

    prefers_wide_blocks = True

    def __init__(self, kernel: Kernel, positions: Array) -> None:
        self.kernel, self.positions = kernel, positions
        self.shape = (len(positions), len(positions))
        self.cost = 4.0 * len(positions) ** 2

    def apply(self, block: Array) -> Array:
        tiles = slices(len(block), _TILE)
        shares = min(thread_count(), len(tiles))

        def run(share: int) -> Array:
            out = np.zeros(block.shape, block.dtype)
            for number in range(share, len(tiles), shares):
                rows = tiles[number]
                for columns in tiles[: number + 1]:
                    tile = self.kernel.between(self.positions[rows], self.positions[columns], block.dtype)
                    out[rows] += tile @ block[columns]
                    if columns != rows:
                        out[columns] += tile.T @ block[rows]
            return out

        return np.sum(parallel_map(run, range(shares)), axis=0)
