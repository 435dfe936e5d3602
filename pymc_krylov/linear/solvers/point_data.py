"""Data that read the field at points. They are not of low rank, but each is predicted well by its neighbours."""

import math
from functools import partial

import numpy as np

from ...backend import Array, compiled, slices
from ...krylov.vecchia import Neighbours, VecchiaFactor, find_neighbours
from ...operators.sparse import padded_rows
from ..system import System
from .base import SINGLE_LIMIT, DataSpace, Offer, Request, Route

_MOST_CELLS = 16


def reads_points(system: System) -> bool:
    """Whether each row of `forward` holds a few cells that lie close together."""
    cov = system.cov
    if not cov.has_entries or (rows := padded_rows(system.forward, _MOST_CELLS)) is None:
        return False
    cells, weights = (each[:: 1 + len(each) // 1000] for each in rows)
    index = np.stack(np.unravel_index(cells, cov.domain.shape), axis=-1)
    return bool((np.abs(index - index[:, :1]).max(axis=-1) * (weights != 0)).max() <= 3)


def _sizes(system: System) -> tuple[int, int]:
    """The most cells in a reading, and the neighbours that each reading gets."""
    cells = int(np.diff(system.forward.entries.indptr).max())
    return cells, system.cov.neighbour_count if cells <= 4 else 16


def data_neighbours(system: System) -> Neighbours:
    weights = abs(system.forward.entries)
    totals = weights.sum(axis=1)
    sites = weights @ system.cov.metric_positions() / np.where(totals > 0, totals, 1.0)[:, None]
    return find_neighbours(sites, _sizes(system)[1])


@compiled(fastmath=True)
def _data_covariances(between_cells: Array, weights: Array, out: Array) -> None:
    """The lower triangles of I + W Q Wᵀ, for sets of readings that have `weights` (set, reading, cell)."""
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
                total = 1.0 * (i == j)
                for cell in range(cells):
                    total += half[j * cells + cell]
                out[item, i, j] = total


class PointPreconditioner:
    """P = (GᵀG)⁻¹ ≈ C, for the Vecchia factor G of the data's covariance."""

    name = "Vecchia preconditioner"

    def __init__(self, system: System, neighbours: Neighbours) -> None:
        cov, rows = system.cov, padded_rows(system.forward, _MOST_CELLS)
        assert rows is not None
        cells, weights = rows
        cov.product  # noqa: B018  built now, so that the threads share it and a sum has one table

        def blocks(index: Array) -> Array:
            count, size = index.shape
            out = np.empty((count, size, size))
            for part in slices(count, 2**16 // (size * cells.shape[1]) ** 2):
                between_cells = cov.blocks(cells[index[part]].reshape(-1, size * cells.shape[1]))
                _data_covariances(between_cells, weights[index[part]], out[part])
            return out

        self.vecchia = VecchiaFactor(neighbours, blocks)
        self.values, self.vectors = np.zeros(0), np.zeros((0, system.size))
        self.logdet = -2 * self.vecchia.logdet
        self.inverse_trace = float(np.square(self.vecchia.lower.data).sum())

    def precondition(self, block: Array) -> Array:
        return self.vecchia.factor.adjoint(self.vecchia.factor.apply(block))

    solve = precondition

    def root(self, block: Array) -> Array:
        return self.vecchia.inverse.apply(block)


def _route(system: System) -> Route:
    largest = system.signal(np.ones((system.size, 1))).max()  # about ‖K‖, since its entries are mostly positive
    return DataSpace(PointPreconditioner(system, data_neighbours(system)), single=bool(largest < SINGLE_LIMIT))


def offer(request: Request) -> Offer | str:
    system = request.system
    if not reads_points(system) or 600 * system.size >= request.budget.total:
        return "the data are not readings at points, or too many for the memory"
    setup = system.size * (2e5 + 100.0 * math.prod(_sizes(system)) ** 2)
    cost = setup + 15 * request.solves * (system.cost + 400 * system.size)
    return Offer(cost, partial(_route, system), decisive=True, reusable=True)
