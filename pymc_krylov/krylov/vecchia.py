"""Vecchia's sparse inverse Cholesky factor G, with GᵀG ≈ M⁻¹, from a few entries of M."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..backend import Array, parallel_map, slices, thread_count
from ..operators.sparse import Sparse, TriangularInverse, Unprepared, permuted
from .loops import coarse_to_fine, conditional_rows, nearest_earlier


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Row i of `sets` holds positions in `order`: the nearest earlier points, then i. Padding is -1."""

    order: Array
    sets: Array

    @cached_property
    def counts(self) -> Array:
        return (self.sets >= 0).sum(axis=1)

    @cached_property
    def members(self) -> Array:
        """`sets`, by the points' own numbers."""
        return self.order[self.sets]

    @cached_property
    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The factor in `order` and in the points' own, with each entry's place in `sets` for its value."""
        kind, used = np.int32 if self.sets.size < 2**31 else np.int64, self.sets >= 0
        parts = np.flatnonzero(used).astype(kind), self.sets[used], np.append(0, np.cumsum(self.counts)).astype(kind)
        lower = sparse.csr_array(parts, shape=(len(used), len(used)))
        return lower, permuted(lower, self.order)


#: One length for all directions changes no neighbours, so the problems of a chain share them.
_IN_USE: WeakValueDictionary[tuple[bytes, tuple[int, ...], int], Neighbours] = WeakValueDictionary()


def find_neighbours(points: Array, count: int, shape: tuple[int, ...] = ()) -> Neighbours:
    """Order `points` (n, dim) from coarse to fine, and find `count` earlier neighbours of each.

    If they are the cells of a grid, its `shape` may speed that up.
    """
    # Rounding makes ties, of which a grid has many, fall the same way whatever the units.
    points = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0), 10)
    key = hashlib.sha256(points.tobytes()).digest(), points.shape, count
    return _IN_USE.get(key) or _IN_USE.setdefault(key, _searched(points, count, shape))


def _searched(points: Array, count: int, shape: tuple[int, ...]) -> Neighbours:
    size = len(points)
    shuffle = np.random.default_rng(0).permutation(size)
    order = shuffle[np.argsort(coarse_to_fine(points, 1.0)[shuffle], kind="stable")]
    sets = np.full((size, count + 1), -1, np.int32)
    sets[:, -1] = np.arange(size)
    shape = (1,) * (3 - len(shape)) + shape
    if (steps := _lattice_steps(points, shape)) is None:
        _search_tree(points[order], sets)
    else:
        _search_lattice(steps, shape, order, sets)
    return Neighbours(order, sets)


def _lattice_steps(points: Array, shape: tuple[int, ...]) -> Array | None:
    """The step along each of three axes, if the points are a lattice of this `shape`."""
    if len(shape) > 3 or math.prod(shape) != len(points):
        return None
    grid = points.reshape(*shape, -1)
    ends = np.array([grid[-1, 0, 0], grid[0, -1, 0], grid[0, 0, -1]])
    steps = (ends - points[0]) / np.maximum(np.array(shape) - 1, 1)[:, None]
    return steps if np.abs(np.indices(shape).reshape(3, -1).T @ steps + points[0] - points).max() < 1e-8 else None


def _search_lattice(steps: Array, shape: tuple[int, ...], order: Array, sets: Array) -> None:
    lags = np.indices([2 * size - 1 for size in shape], np.int32).reshape(3, -1).T - (np.array(shape, np.int32) - 1)
    lags = lags[np.argsort(np.square(lags @ steps).sum(axis=1).round(14), kind="stable")]
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    nearest_earlier(np.column_stack(np.unravel_index(order, shape)), lags, places.reshape(shape), sets)


def _search_tree(points: Array, sets: Array) -> None:
    size, count = len(points), sets.shape[1] - 1
    start = 1
    while start < size:
        stop = min(size, max(start + count, int(1.3 * start)))
        tree, pending, asked = KDTree(points[:stop]), np.arange(start, stop), int(1.5 * count) + 2
        while pending.size:
            asked = min(asked, stop)
            found = tree.query(points[pending], asked, workers=thread_count())[1]
            earlier = found < pending[:, None]
            place = np.cumsum(earlier, axis=1)
            rows, columns = np.nonzero(earlier & (place <= count))
            sets[pending[rows], count - place[rows, columns]] = found[rows, columns]
            pending = pending[place[:, -1] < np.minimum(count, pending)]
            asked *= 2
        start = stop


class VecchiaFactor:
    """G, from `blocks`, which maps (k, p) indices to the k submatrices (p, p) of M; their lower triangles will do.

    G only preconditions, so the jitter that keeps its small factorisations stable changes no result.
    """

    def __init__(self, neighbours: Neighbours, blocks: Callable[[Array], Array], jitter: float = 1e-12) -> None:
        self.neighbours, members, counts = neighbours, neighbours.members, neighbours.counts
        self.rows = np.empty(members.shape)

        def run(part: slice) -> None:
            for piece in slices(part.stop - part.start, 128):  # which stay in the cache
                self.rows[part][piece] = conditional_rows(blocks(members[part][piece]), counts[part][piece], jitter)

        parallel_map(run, slices(len(members), 1024))
        #: log det G
        self.logdet = float(np.log(self.rows[:, -1]).sum())

    def _filled(self, pattern: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array((self.rows.take(pattern.data), pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def factor(self) -> Sparse:
        return Sparse(self._filled(self.neighbours.patterns[1]))

    @cached_property
    def unprepared(self) -> Unprepared:
        """`factor`, for a product or two."""
        return Unprepared(self._filled(self.neighbours.patterns[1]))

    @cached_property
    def inverse(self) -> TriangularInverse:
        return TriangularInverse(self._filled(self.neighbours.patterns[0]), self.neighbours.order)
