"""Data that read the field at points. They are not of low rank, but each is predicted well by its neighbours."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...backend import Array, column_dots, compiled, slices, unit_columns
from ...covariances.base import DEAR_PRODUCT, BaseCovariance
from ...covariances.roots import dense_root
from ...krylov.pooled import PooledFactor, Pools, find_pools
from ...krylov.vecchia import Neighbours, VecchiaFactor, find_neighbours
from ...operators.base import Dense, Operator, Product
from ...operators.sparse import Sparse, padded_rows
from ..system import System
from .base import SINGLE_LIMIT, DataSpace, Offer, Request, Route

_MOST_CELLS = 16
#: Up to this many effects are solved for by a dense matrix of their own.
_MOST_EFFECTS = 2500
#: From this many readings on, dense ones are pooled.
_MANY_READINGS = 8000


def _is_local(matrix: Any, cov: BaseCovariance) -> bool:
    """Whether each row holds a few cells that lie close together."""
    if not cov.has_entries or (rows := padded_rows(Sparse(matrix), _MOST_CELLS)) is None:
        return False
    cells, weights = (each[:: 1 + len(each) // 1000] for each in rows)
    index = cov.domain.lattice_index(cells)
    return bool((np.abs(index - index[:, :1]).max(axis=-1) * (weights != 0)).max() <= 3)


def _sorted_parts(system: System) -> tuple[list[tuple[Any, BaseCovariance]], list[tuple[Any, BaseCovariance]]]:
    """The matrices and covariances of the large parts of the field, and of the small ones."""
    seen = [(matrix, system.cov.parts[name][1]) for name, matrix in system.columns.items() if matrix.nnz]
    seen.sort(key=lambda part: part[1].domain.size)
    small = int(np.searchsorted(np.cumsum([cov.domain.size for _, cov in seen[:-1]]), _MOST_EFFECTS, "right"))
    return seen[small:], seen[:small]


def reads_points(system: System) -> bool:
    large = _sorted_parts(system)[0]
    return bool(large) and all(_is_local(*part) for part in large)


def _sizes(system: System, solves: int) -> tuple[int, int]:
    """The most cells in a reading, and the neighbours that each reading gets."""
    large = _sorted_parts(system)[0]
    cells = max(int(np.diff(matrix.indptr).max()) for matrix, _ in large)
    cov = large[-1][1]
    dear = cov.cost * max(1, solves / 12) > DEAR_PRODUCT * cov.domain.size
    return cells, 16 if cells > 4 else cov.neighbour_count if dear else min(cov.neighbour_count, 30)


def data_sites(system: System) -> Array:
    """By the field that changes fastest. Readings that miss it lie apart, and go by the next."""
    parts = [(abs(matrix), cov.metric_positions()) for matrix, cov in _sorted_parts(system)[0]]
    sites, placed = np.zeros((system.size, max(cells.shape[1] for _, cells in parts))), np.zeros(system.size, bool)
    for weights, cells in sorted(parts, key=lambda part: -np.ptp(part[1], axis=0).max()):
        totals = weights.sum(axis=1)
        new, apart = (totals > 0) & ~placed, 2 * np.abs(sites).max()
        sites[new, : cells.shape[1]] = apart + (weights @ cells)[new] / totals[new, None]
        placed |= new
    return sites


def data_neighbours(system: System, solves: int = 1) -> Neighbours:
    return find_neighbours(data_sites(system), _sizes(system, solves)[1])


def _responses(parts: list[tuple[Any, BaseCovariance]]) -> Array:
    """Those of the readings to fields that are one sd everywhere."""
    return sum((matrix @ np.sqrt(cov.diagonal()) for matrix, cov in parts), np.zeros(()))


def _pattern(system: System, solves: int) -> Neighbours | Pools:
    if system.size >= _MANY_READINGS:
        large, (cells, count) = _sorted_parts(system)[0], _sizes(system, solves)
        pools = find_pools(
            data_sites(system), PointData(large), _responses(large), _MOST_CELLS // cells, min(count, 30)
        )
        if pools and (count <= 30 or pools.members.shape[1] > 4):  # small pools lose to twice the neighbours
            return pools
    return data_neighbours(system, solves)


@compiled(fastmath=True)
def _data_covariances(between_cells: Array, weights: Array, out: Array) -> None:
    """Add the lower triangles of W Q Wᵀ to `out`, for sets of readings that have `weights` (set, reading, cell)."""
    count, size, cells = weights.shape
    half = np.empty(size * cells)
    for item in range(count):
        own = weights[item].ravel()
        for i in range(size):
            half[:] = 0.0
            for source in range(i * cells, (i + 1) * cells):
                for target in range((i + 1) * cells):
                    half[target] += own[source] * between_cells[item, source, target] * own[target]
            for j in range(i + 1):
                total = 0.0
                for cell in range(cells):
                    total += half[j * cells + cell]
                out[item, i, j] += total


class _Effects:
    """Powers of I + UUᵀ, where U = G·Z·E for the effects' sparse matrix Z and the root E of their covariance."""

    def __init__(self, factor: Operator, parts: list[tuple[Any, BaseCovariance]]) -> None:
        columns = sparse.hstack([matrix for matrix, _ in parts], format="csr")
        self.seen: Operator
        if columns.shape[1] <= 16:
            self.seen = Dense(seen := factor.apply(columns.toarray()))
            gram = seen.T @ seen
        elif factor.entries is None:
            self.seen = Product(factor, Sparse(columns))
            count = columns.shape[1]
            gram = np.hstack(
                [self.seen.adjoint(self.seen.apply(unit_columns(count, part))) for part in slices(count, 32)]
            )
        else:
            self.seen = Sparse(seen := sparse.csr_array(factor.entries @ columns))
            gram = (seen.T @ seen).toarray()
        root = linalg.block_diag(*[dense_root(cov.dense()) for _, cov in parts])
        values, vectors = linalg.eigh(root.T @ gram @ root, driver="evd")
        self.values, self.rotation = np.maximum(values, 1e-300), root @ vectors
        self._cores = {p: Dense(self.rotation * self.gains(p) @ self.rotation.T) for p in (-1.0, 0.5)}

    def gains(self, power: float) -> Array:
        return np.expm1(power * np.log1p(self.values)) / self.values

    def power(self, block: Array, power: float) -> Array:
        change = self.seen.apply(self._cores[power].apply(self.seen.adjoint(block)))
        change += block
        return change


class PointData:
    """Small blocks of I + ÃQÃᵀ, for the `parts` of the field that are read at points. The last row may have no noise."""

    def __init__(self, parts: list[tuple[Any, BaseCovariance]], last_noise: float = 1.0) -> None:
        self.last_noise = last_noise
        self.observations: list[Any] = [(cov, padded_rows(Sparse(matrix), _MOST_CELLS)) for matrix, cov in parts]
        for _, cov in parts:
            if cov.domain.even:
                cov.product.signed  # noqa: B018  built now, so that the threads share it and a sum has one table

    def __call__(self, index: Array) -> Array:
        count, size = index.shape
        out = np.zeros((count, size, size))
        out.reshape(count, -1)[:, :: size + 1] = 1.0
        out[:, -1, -1] = self.last_noise
        for cov, (cells, weights) in self.observations:
            if cells.shape[1] == 1:
                cov.add_blocks(cells.take(index), weights.take(index), out)
                continue
            for part in slices(count, 2**16 // (size * cells.shape[1]) ** 2):
                between_cells = cov.blocks(cells[index[part]].reshape(-1, size * cells.shape[1]))
                _data_covariances(between_cells, weights[index[part]], out[part])
        return out


class PointPreconditioner:
    """P = G⁻¹(I + UUᵀ)G⁻ᵀ ≈ C. G is the Vecchia factor of the noise and the large fields, and U holds the effects."""

    spare = 0

    def __init__(self, system: System, neighbours: Neighbours | Pools, brief: bool = False) -> None:
        large, small = _sorted_parts(system)
        self.neighbours = neighbours
        self.vecchia: VecchiaFactor | PooledFactor
        self.factor: Operator
        if isinstance(neighbours, Pools):
            self.name = f"Vecchia preconditioner on pools of {neighbours.members.shape[1]}"
            self.vecchia = PooledFactor(neighbours, PointData(large), _responses(large))
            self.factor = self.vecchia.factor
        else:
            self.name = "Vecchia preconditioner"
            self.vecchia = VecchiaFactor(neighbours, PointData(large))
            self.factor = self.vecchia.unprepared if brief else self.vecchia.factor
        self.effects = _Effects(self.factor, small) if small else None
        self.values, self.vectors = np.zeros(0), np.zeros((0, system.size))
        self.logdet = -2 * self.vecchia.logdet + (float(np.log1p(self.effects.values).sum()) if self.effects else 0.0)

    @cached_property
    def inverse_trace(self) -> float | None:
        if isinstance(self.vecchia, PooledFactor):
            return None
        total, effects = float(np.square(self.vecchia.rows).sum()), self.effects
        for part in slices(len(effects.values), 32) if effects else ():
            assert effects
            columns = self.factor.adjoint(effects.seen.apply(np.ascontiguousarray(effects.rotation[:, part])))
            total += float(effects.gains(-1.0)[part] @ column_dots(columns, columns))
        return total

    def precondition(self, block: Array) -> Array:
        white = self.factor.apply(block)
        return self.factor.adjoint(self.effects.power(white, -1.0) if self.effects else white)

    solve = precondition

    def root(self, block: Array) -> Array:
        return self.vecchia.inverse.apply(self.effects.power(block, 0.5) if self.effects else block)

    def form(self, block: Array) -> Array:
        """blockᵀ·P·block."""
        half = self.vecchia.inverse.adjoint(block)
        half = self.effects.power(half, 0.5) if self.effects else half
        return half.T @ half

    def adapted(self, system: System, brief: bool = False) -> "PointPreconditioner":
        return PointPreconditioner(system.merged[0], self.neighbours, brief)


def _route(system: System, solves: int) -> Route:
    largest = system.signal(np.ones((system.size, 1))).max()  # about ‖K‖, since its entries are mostly positive
    preconditioner = PointPreconditioner(system, _pattern(system, solves))
    # Taking an effect off again cancels as many digits as its eigenvalue has.
    return DataSpace(
        preconditioner,
        system,
        single=bool(
            max(largest, 100 * preconditioner.effects.values[-1] if preconditioner.effects else 0) < SINGLE_LIMIT
        ),
    )


def offer(request: Request) -> Offer | str:
    system = request.system
    if not reads_points(system) or 600 * system.size >= request.budget.total:
        return "the data are not readings at points, or too many for the memory"
    setup = (
        system.size * (2e5 + 100.0 * math.prod(_sizes(system, request.solves)) ** 2)
        + 20.0 * sum(cov.domain.size for _, cov in _sorted_parts(system)[1]) ** 3
    )
    cost = setup + 15 * request.solves * (system.cost + 400 * system.size)
    return Offer(cost, partial(_route, system, request.solves), decisive=True, reusable=True)
