"""Scattered sites in nested boxes, and which pairs of boxes are near or far. It knows nothing of the kernel."""

from dataclasses import dataclass

import numpy as np

from ...backend import Array
from .near import tile_ends

#: About the terms of an expansion, by dimension. A far pair of boxes costs their square.
_TERMS = {1: 30, 2: 100, 3: 200}
_LONGEST_TILE = 512


@dataclass(frozen=True, eq=False)
class TreeLevel:
    """The boxes of one size that hold expansions.

    Attributes
    ----------
    centres, parents, corners
        For each box its centre, its parent's number on the level above, and which child of that it is.
    runs
        Rows of (start, stop, box): the sites for which that box is the smallest with an expansion.
    pairs
        For each offset in boxes, the far pairs that have it: the second box lies that far from the first.
    crowd
        The mean number of sites that a site meets through those pairs.
    """

    side: float
    centres: Array
    parents: Array
    corners: Array
    runs: Array
    pairs: list[tuple[Array, Array, Array]]
    crowd: float


def _expanded(counts: Array) -> tuple[Array, Array]:
    """For the items of groups of these sizes: each one's group, and its number within that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def _combinations(first: Array, second: Array, starts: Array, counts: Array) -> tuple[Array, Array]:
    """All pairs of the parts of two boxes, each pair once."""
    pair, number = _expanded(counts[first] * counts[second])
    left, right = np.divmod(number, counts[second][pair])
    left, right = left + starts[first][pair], right + starts[second][pair]
    return left[left <= right], right[left <= right]


def _tiles(edges: Array, first: Array, second: Array) -> Array:
    """Rows of (start, stop, start, stop) for the pairs of boxes whose sites begin at `edges`."""
    counts = -(-np.diff(edges) // _LONGEST_TILE)
    box, number = _expanded(counts)
    cuts = np.append(edges[box] + number * _LONGEST_TILE, edges[-1])
    left, right = _combinations(first, second, np.cumsum(counts) - counts, counts)
    return np.column_stack([cuts[left], cuts[left + 1], cuts[right], cuts[right + 1]])


def _z_order(cells: Array, depth: int) -> Array:
    keys, dim = np.zeros(len(cells), np.int64), cells.shape[1]
    spread = sum(((np.arange(1024) >> bit) & 1) << (dim * bit) for bit in range(10))
    for axis in range(dim):
        for low in range(0, depth, 10):
            keys |= np.take(spread, (cells[:, axis] >> low) & 1023) << (dim * low + axis)
    return keys


class BoxTree:
    """`sites` are the distinct ones in the order of the boxes, and `places` says which one each given site is.

    Two boxes that touch are split for as long as that saves work. What is left of them, and far pairs with few sites,
    are the `tiles` whose entries are computed one by one.
    """

    def __init__(self, sites: Array) -> None:
        (count, dim), sites = sites.shape, sites - sites.min(axis=0)
        depth, side = min(60 // dim, 40), (float(sites.max()) or 1.0) * (1 + 1e-9)
        cells = (sites * (2**depth / side)).astype(np.int64)
        order = np.argsort(keys := _z_order(cells, depth), kind="stable")
        new = np.append(True, np.diff(sites[order], axis=0).any(axis=1))
        self.places = np.empty(count, np.int64)
        self.places[order] = np.cumsum(new) - 1
        self.sites, cells, keys = sites[order[new]], cells[order[new]], keys[order[new]]
        worth, edges = _TERMS[dim] ** 2 / 3, np.array([0, len(keys)])
        first = second = np.zeros(1, np.int64)
        tiles, found = [], []
        for level in range(depth + 1):
            coarse, sizes = cells[edges[:-1]] >> (depth - level), np.diff(edges)
            finer = np.append(np.flatnonzero(np.diff(keys >> (dim * max(depth - level - 1, 0)), prepend=-1)), len(keys))
            children = np.searchsorted(finer, edges)
            counts, entries = np.diff(children), sizes[first] * sizes[second]
            apart = np.abs(coarse[second] - coarse[first]).max(axis=1) > 1
            far = apart & (entries > worth)
            split = ~apart & (entries > worth * np.maximum(counts[first] * counts[second], 4)) & (level < depth)
            tiles.append(_tiles(edges, first[~far & ~split], second[~far & ~split]))
            found.append((edges, coarse, first[far], second[far]))
            if not split.any():
                break
            (first, second), edges = _combinations(first[split], second[split], children[:-1], counts), finer
        self.tiles = np.concatenate(tiles)
        self.tiles = self.tiles[np.argsort(self.tiles[:, 0], kind="stable")]
        self.ends = tile_ends(self.tiles)
        self.levels = self._levels(found[2:], side / 4)

    def _levels(self, found: list[tuple[Array, Array, Array, Array]], side: float) -> list[TreeLevel]:
        """From the smallest boxes up, since a box needs an expansion if any within it does."""
        levels, homeless, below = list[TreeLevel](), np.ones(len(self.sites), bool), np.zeros(0, np.int64)
        for number, (edges, coarse, first, second) in reversed(list(enumerate(found))):
            parents, sizes = np.searchsorted(edges, below, "right") - 1, np.diff(edges)
            if not (used := np.unique(np.concatenate([first, second, parents]))).size:
                continue
            if levels:
                levels[-1].parents[:] = np.searchsorted(used, parents)
            (numbers := np.full(len(sizes), -1))[used] = np.arange(len(used))
            homes = np.where(homeless, np.repeat(numbers, sizes), -1)
            cuts = np.flatnonzero(np.diff(homes, prepend=-2, append=-2))
            runs = np.column_stack([cuts[:-1], cuts[1:], homes[cuts[:-1]]])
            offsets = coarse[second] - coarse[first]
            kinds = (offsets + 3) @ 7 ** np.arange(offsets.shape[1])
            groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
            pairs = [(offsets[group[0]], numbers[first[group]], numbers[second[group]]) for group in groups]
            own, corners = side / 2**number, (coarse[used] & 1) @ 2 ** np.arange(offsets.shape[1])
            crowd = 2.0 * (sizes[first] @ sizes[second]) / len(homes)
            levels.append(
                TreeLevel(own, (coarse[used] + 0.5) * own, 0 * used, corners, runs[runs[:, 2] >= 0], pairs, crowd)
            )
            homeless, below = homeless & (homes < 0), edges[used]
        return levels
