"""Vecchia's factor for readings so dense that their neighbours would do little but average the noise.

Near readings form a pool. The pools' averages have less noise, so they screen each other well, and get the usual factor.
Each pool's readings are then predicted from the nearest averages. The result is still a product of exact conditionals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..backend import Array, map_slices, slices, thread_count
from ..operators.base import Operator, Product, Summed
from ..operators.sparse import Identity, Sparse
from .vecchia import Neighbours, VecchiaFactor, find_neighbours

#: It maps sets of readings to the lower triangles of their covariances, in units of the noise.
Blocks = Callable[[Array], Array]

#: The entries of the blocks that are made at once, which stay in the cache.
_ENTRIES = 2**17
#: The pools on which a size is tried, and the signal, in units of the noise, that averages may leave in nine of ten.
_TRIAL, _MOST_LEFT = 48, 0.5
_NEAREST_PER_AXIS = 5


@dataclass(frozen=True, eq=False)
class Pools:
    """Each row of `members` is a pool, padded at its end by -1. `count` is the number of neighbours that an average gets."""

    members: Array
    centres: Array
    count: int

    def nearest(self, pools: Array) -> Array:
        """The pools that predict the readings of each of `pools`, with itself last."""
        wanted = _NEAREST_PER_AXIS * self.centres.shape[1]
        return KDTree(self.centres).query(self.centres[pools], wanted, workers=thread_count())[1][:, ::-1]

    @cached_property
    def all_nearest(self) -> Array:
        return self.nearest(np.arange(len(self.members)))

    @cached_property
    def neighbours(self) -> Neighbours:
        return find_neighbours(self.centres, self.count)


class _Averages:
    """Each has unit noise, and weighs its readings by their `sizes`: their response to a field that is constant."""

    def __init__(self, pools: Pools, blocks: Blocks, sizes: Array) -> None:
        self.members = pools.members
        self.blocks = blocks
        weights = np.where(pools.members >= 0, sizes[pools.members] + 1e-100, 0.0)
        self.weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)

    def _covariances(self, sets: Array) -> tuple[Array, Array]:
        """Those among the averages in each set; and those of its last pool's readings with all of its readings."""
        (count, pools), size = sets.shape, self.members.shape[1]
        lower, weights = self.blocks(self.members[sets].reshape(count, -1)), self.weights[sets]
        lower.reshape(count, -1)[:, :: pools * size + 1] /= 2  # so that the matrix is `lower` plus its transpose
        rows = weights[:, :, None] @ lower.reshape(count, pools, size, -1)
        half = np.einsum("sijk,sjk->sij", rows.reshape(count, pools, pools, size), weights)
        last = lower[:, -size:].copy()
        last[..., -size:] += lower[:, -size:, -size:].mT
        return half + half.mT, last

    def _in_parts(self, sets: Array) -> list[Array]:
        width = _ENTRIES // (sets.shape[1] * self.members.shape[1]) ** 2
        parts = [self._covariances(sets[part]) for part in slices(len(sets), width)]
        return [np.concatenate(each) for each in zip(*parts)]

    def among(self, sets: Array) -> Array:
        return self._in_parts(sets)[0]

    def regress(self, sets: Array) -> tuple[Array, Array]:
        """For the readings of each set's last pool: their regression on its averages, and the covariance that is left.

        Nothing is left along the pool's own average, so that gets a variance of 1.
        """
        (among, last), weights = self._in_parts(sets), self.weights[sets]
        cross = np.einsum("sijk,sjk->sij", last.reshape(*last.shape[:2], *weights.shape[1:]), weights)
        regression = np.linalg.solve(among, cross.mT).mT
        own = weights[:, -1]
        return regression, last[..., -own.shape[1] :] - regression @ cross.mT + own[:, :, None] * own[:, None]


def find_pools(sites: Array, blocks: Blocks, sizes: Array, most: int, count: int) -> Pools | None:
    """The largest pools, of up to `most` readings, that the averages predict well; None if not even small ones are."""
    rng = np.random.default_rng(0)
    # Without ties, every split is at the median.
    sites = sites + rng.uniform(0, 1e-7 * (np.ptp(sites) or 1.0), sites.shape)
    order, halvings = KDTree(sites, leafsize=2).indices, [np.array([0, len(sites)])]
    while np.diff(edges := halvings[-1]).min() >= 5:
        halvings.append(np.union1d(edges, (edges[:-1] + edges[1:]) // 2))
    best = None
    for edges in reversed(halvings):
        lengths = np.diff(edges)
        if lengths.max() > most:
            break
        members = np.full((len(lengths), lengths.max()), -1)
        members[np.arange(lengths.max()) < lengths[:, None]] = order
        pools = Pools(members, np.add.reduceat(sites[order], edges[:-1]) / lengths[:, None], count)
        sample = rng.choice(np.flatnonzero(lengths == lengths.max()), _TRIAL)
        left = _Averages(pools, blocks, sizes).regress(pools.nearest(sample))[1]
        if not np.quantile(np.trace(left, axis1=1, axis2=2) - lengths.max(), 0.9) <= _MOST_LEFT:
            break
        best = pools
    return best


class PooledFactor:
    """G = L⁻¹(I − WVᵀ + V·F·Vᵀ), with GᵀG ≈ M⁻¹ as for `VecchiaFactor`.

    Vᵀ takes the averages, and F is their factor. W predicts the readings from them, and LLᵀ is the covariance of the rest.
    """

    def __init__(self, pools: Pools, blocks: Blocks, sizes: Array) -> None:
        self.members = members = pools.members
        averages, nearest = _Averages(pools, blocks, sizes), pools.all_nearest
        self.coarse = VecchiaFactor(pools.neighbours, averages.among)
        parts = map_slices(lambda part: averages.regress(nearest[part]), len(members), 256)
        regression, left = map(np.concatenate, zip(*parts))
        self._lower = np.linalg.cholesky(left)
        self._spread = self._rows(averages.weights[..., None], np.arange(len(members))[:, None], len(members))
        self._predict = self._rows(regression, nearest, len(members))
        #: log det G
        self.logdet = self.coarse.logdet - float(np.log(self._lower.diagonal(0, 1, 2)[members >= 0]).sum())

    def _rows(self, values: Array, columns: Array, width: int) -> sparse.csr_array:
        """The matrix with a row for each reading, from `values` (pool, member, entry) in each pool's `columns`."""
        used = self.members >= 0
        pools, slots = (each[np.argsort(self.members[used])] for each in np.nonzero(used))
        values, columns = values[pools, slots], columns[pools].clip(0).astype(np.int32)
        pointers = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        matrix = sparse.csr_array((values.ravel(), columns.ravel(), pointers), shape=(len(pools), width))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def _within_pools(self, lower: Array) -> Sparse:
        return Sparse(self._rows(np.tril(lower), self.members, self._spread.shape[0]))

    def _plus_identity(self, of_averages: Operator) -> Operator:
        through = Product(of_averages, Sparse(sparse.csr_array(self._spread.T)))
        return Summed([(1.0, through), (1.0, Identity(self._spread.shape[0]))])

    @cached_property
    def factor(self) -> Operator:
        whitened = Summed([(-1.0, Sparse(self._predict)), (1.0, Product(Sparse(self._spread), self.coarse.factor))])
        return Product(self._within_pools(np.linalg.inv(self._lower)), self._plus_identity(whitened))

    @cached_property
    def inverse(self) -> Operator:
        restored = Summed([(-1.0, Sparse(self._spread)), (1.0, Product(Sparse(self._predict), self.coarse.inverse))])
        return Product(self._plus_identity(restored), self._within_pools(self._lower))
