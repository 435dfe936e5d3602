"""Replicates, such as a new field each year, beside terms that all of them share.

The noise and the replicates make a block diagonal D, and C = D + ZEEᵀZᵀ is inverted by Woodbury's identity.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from ...backend import (
    Array,
    ConvergenceError,
    Generators,
    available_memory,
    backend_of,
    compiled,
    parallel_map,
    thread_count,
)
from ...covariances.base import BaseCovariance
from ...operators.base import Operator
from ...operators.sparse import Sparse
from ..budget import Budget
from ..system import System
from .base import STEP_OVERHEAD, Factored, Offer, Request, inverse_draws_by_prior
from .small_matrix import ENTRY_COST

#: The most cells of the shared terms, and the most replicates.
_MOST_SHARED, _MOST_BLOCKS = 8000, 5000
#: Up to this trace of the matrices that are factorised, a plain solve keeps eight digits.
_MILD = 1e8


@dataclass(frozen=True, eq=False)
class Blocks:
    """The data of each replicate of the part `name`, with those that read none of it left out."""

    name: object
    rows: list[Array]
    cost: float
    solve_cost: float
    memory: float

    def fits(self, budget: Budget) -> bool:
        return self.memory <= (budget.total if budget.given else available_memory() / 4)


def find_blocks(system: System) -> Blocks | str:
    """Or the reason why there are none."""
    covs = {name: system.cov.parts[name][1] for name, columns in system.columns.items() if columns.nnz}
    replicated = [name for name, cov in covs.items() if cov.has_entries and cov.replicates is not None]
    if not replicated:
        return "the prior has no replicates"
    name = max(replicated, key=lambda name: covs[name].domain.size)
    columns, labels = system.columns[name], covs[name].replicates
    shared = np.array([cov.domain.size for key, cov in covs.items() if key != name], float)
    if np.diff(columns.indptr).max() > 1 or shared.sum() > _MOST_SHARED:
        return "a datum reads several cells of the replicates, or the other terms are large"
    assert labels is not None
    labels = labels[columns.indices]
    order = np.argsort(labels, kind="stable")
    cuts = np.flatnonzero(np.diff(labels[order])) + 1
    if len(cuts) >= _MOST_BLOCKS:
        return "the replicates are too many"
    rows = np.split(np.flatnonzero(np.diff(columns.indptr))[order], cuts)
    sizes, rank = np.array([len(each) for each in rows], float), shared.sum()
    reads = (system.forward.entries.nnz - columns.nnz) / system.size
    entries = float(sizes @ sizes)
    by_blocks = float((sizes**3).sum()) + (ENTRY_COST + 20 * reads) * entries + STEP_OVERHEAD * len(rows)
    by_shared = 3 * rank * (shared @ shared) + rank**3 / 3 + 10 * system.size * rank * reads
    solve = 30 * entries + 15 * rank**2 + STEP_OVERHEAD / 10 * len(rows)
    return Blocks(name, rows, by_blocks + by_shared, solve, 8 * entries + 32 * rank**2 + 24 * sizes.max() ** 2)


@compiled(fastmath=True)
def _add_gram(inverse: Array, starts: Array, cells: Array, weights: Array, out: Array) -> None:
    """Add Zᵀ·inverse·Z to `out`, for a CSR matrix Z."""
    row = np.empty(len(out))
    for first in range(len(inverse)):
        row[:] = 0.0
        for second in range(len(inverse)):
            for entry in range(starts[second], starts[second + 1]):
                row[np.uint32(cells[entry])] += inverse[first, second] * weights[entry]
        for entry in range(starts[first], starts[first + 1]):
            weight, target = weights[entry], out[cells[entry]]
            for column in range(len(row)):
                target[column] += weight * row[column]


def _factorised(matrix: Array) -> tuple[Array, float, float]:
    """The Cholesky factor of I + `matrix`, from its lower triangle; the log determinant; and the trace."""
    matrix[np.diag_indices(len(matrix))] += 1
    trace = float(matrix.trace())
    lower, failed = backend_of(matrix).cholesky(matrix, overwrite=True)
    if failed:
        raise ConvergenceError(
            "The data's covariance is not positive definite in float64. Check the units of noise_sd and cov."
        )
    return lower, 2 * float(np.log(np.diag(lower)).sum()), trace


def _block_inverse(cov: BaseCovariance, columns: sparse.csr_array, rows: Array) -> tuple[Array, float, float]:
    entries = columns.indptr[rows]
    matrix = np.zeros((1, len(rows), len(rows)))
    cov.add_blocks(columns.indices[entries][None].astype(np.int64), columns.data[entries][None], matrix)
    lower, logdet, trace = _factorised(matrix[0])
    inverse = linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0].T
    inverse += np.triu(inverse, 1).T
    return inverse, logdet, trace


class BlockFactor:
    """A `Factor`."""

    def __init__(self, system: System, blocks: Blocks) -> None:
        self.system = system
        self.rows = blocks.rows
        parts = system.cov.parts
        made = parallel_map(partial(_block_inverse, parts[blocks.name][1], system.columns[blocks.name]), self.rows)
        self.inverses, logdets, traces = zip(*made)
        shared = [name for name, columns in system.columns.items() if columns.nnz and name != blocks.name]
        self.roots = [parts[name][1].dense_factor for name in shared]
        ends = np.cumsum([0, *map(len, self.roots)])
        self._spans = [slice(start, stop) for start, stop in pairwise(ends)]
        columns = [sparse.csr_array((system.size, 0)), *(system.columns[name] for name in shared)]
        self.shared = Sparse(sparse.csr_array(sparse.hstack(columns, "csr")))
        self.lower, logdet, trace = _factorised(self._core())
        self.logdet = sum(logdets) + logdet
        self.mild = max(trace, *traces) < _MILD and not system.cov.inexact
        self.name = f"Cholesky factors of {len(self.rows)} replicates, and one of order {ends[-1]}"

    def _core(self) -> Array:
        """The lower triangle of EᵀZᵀD⁻¹ZE."""
        matrix, size = self.shared.entries, self.shared.shape[1]

        def run(share: int) -> Array:
            total = np.zeros((size, size))
            for rows, inverse in list(zip(self.rows, self.inverses))[share::shares]:
                own = matrix[rows]
                _add_gram(inverse, own.indptr, own.indices, own.data, total)
            return total

        shares = min(thread_count(), 2)
        gram = sum(parallel_map(run, range(shares)), Sparse(matrix[self._others]).gram().toarray())
        core = np.zeros((size, size), order="F")
        for number, (rows, left) in enumerate(zip(self._spans, self.roots)):
            for columns, right in list(zip(self._spans, self.roots))[: number + 1]:
                core[rows, columns] = left.T @ (gram[rows, columns] @ right)
        return core

    @cached_property
    def _others(self) -> Array:
        return np.setdiff1d(np.arange(self.system.size), np.concatenate(self.rows))

    def _within(self, block: Array) -> Array:
        """D⁻¹ block."""
        out = block.copy()

        def run(share: int) -> None:
            for rows, inverse in list(zip(self.rows, self.inverses))[share::shares]:
                out[rows] = inverse @ block[rows]

        shares = thread_count() if sum(each.size for each in self.inverses) * block.shape[1] > 4e6 else 1
        parallel_map(run, range(shares))
        return out

    def _covariance(self, block: Array) -> Array:
        """That of the shared terms in the posterior, times `block`."""
        white = np.vstack([root.T @ block[span] for span, root in zip(self._spans, self.roots)])
        white = linalg.lapack.dpotrs(self.lower, white, lower=True)[0]
        return np.vstack([root @ white[span] for span, root in zip(self._spans, self.roots)])

    def precondition(self, block: Array) -> Array:
        solved = self._within(block)
        if self.roots:
            solved -= self._within(self.shared.apply(self._covariance(self.shared.adjoint(solved))))
        return solved

    @cached_property
    def _diagonal(self) -> Array:
        """That of C⁻¹."""
        matrix, size = self.shared.entries, self.shared.shape[1]
        covariance = self._covariance(np.eye(size)) if self.roots else np.zeros((0, 0))
        diagonal = np.empty(self.system.size)

        def run(number: int) -> None:
            rows, inverse = self.rows[number], self.inverses[number]
            between = matrix[rows] @ (matrix[rows] @ covariance).T
            diagonal[rows] = np.diag(inverse) - np.einsum("ij,ij->i", inverse @ between, inverse)

        parallel_map(run, range(len(self.rows)))
        for rows in np.array_split(self._others, 1 + len(self._others) // 1000):
            diagonal[rows] = 1 - matrix[rows].multiply(matrix[rows] @ covariance).sum(axis=1)
        return diagonal

    @property
    def dof(self) -> float:
        return self.system.size - float(self._diagonal.sum())

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None:
        return None if independent is None or self._diagonal.min() < 1e-7 else independent * self._diagonal

    def variances(self, operator: Operator | None, prior: Array | None) -> None:
        return None

    def inverse_draws(self, generators: Generators) -> Array:
        return inverse_draws_by_prior(self.system, self, generators)


class BlockDirect(Factored):
    widest = 64

    def __init__(self, system: System) -> None:
        blocks = find_blocks(system)
        if isinstance(blocks, str):
            raise ConvergenceError(f"The model's structure changes with its hyperparameters: {blocks}.")
        factor = BlockFactor(system, blocks)
        super().__init__(system, factor, factor.name, blocks.cost, blocks.solve_cost)
        self.stiff = not factor.mild

    def refactored(self, system: System) -> "BlockDirect":
        return BlockDirect(system)


def offer(request: Request) -> Offer | str:
    system = request.system
    blocks = "not asked for" if request.solver == "krylov" else find_blocks(system)
    if isinstance(blocks, str):
        return blocks
    if not blocks.fits(request.budget):
        return "its blocks are too large for the memory"
    cost = blocks.cost + request.solves * (blocks.solve_cost / 6 + 2 * system.cost)
    return Offer(cost, partial(BlockDirect, system), reusable=True)
