"""Small problems, by a Cholesky factor of the smaller of the two equivalent matrices."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import linalg

from ...backend import (
    Array,
    ConvergenceError,
    Generators,
    Stored,
    available_memory,
    backend_of,
    column_norms,
    compiled,
    parallel_map,
    require_memory,
    sign_columns,
    slices,
    unit_columns,
)
from ...covariances.base import DENSE_ROOT_SIZE
from ...krylov.cg import BlockMap
from ...operators.base import Operator
from ..system import System
from .base import SINGLE_LIMIT, STEP_OVERHEAD, Factored, Iterate, Offer, Request, Solution, inverse_draws_by_prior
from .small_matrix import direct_cost, direct_memory, direct_size, factor_cost, in_panels, small_matrix, upper_root

#: Triangular matrices are multiplied in tiles of this order, to skip their zeros.
_TILE = 256
_FEW_COLUMNS = 16
#: A Cholesky factor loses about as many digits as its matrix's condition has. Past this, QR takes over.
_STIFF = 1e9
#: Up to this condition, a plain solve keeps eight digits.
_MILD = 1e7
#: A factorisation this cheap is not worth weighing against anything.
_TRIVIAL_COST = 1e10
#: Past this order a flop of the factor takes so many times as long as one of an iteration, as measured on tomography.
_LARGE_ORDER, _OUT_OF_CACHE = 3000, 2.1
#: Past this ‖K‖, rounding stalls iterations so often that a factor is taken if it costs under a minute or so.
_STIFF_LIMIT, _BEARABLE_COST = 1e11, 2e12


def _divide(lower: Array, other: Array) -> Array:
    """lower⁻¹·other, in place, for two lower triangular matrices: a third of the work of a general solve."""
    tiles = slices(len(lower), _TILE)
    inverses = [linalg.lapack.dtrtri(lower[tile, tile], lower=True)[0] for tile in tiles]

    def run(number: int) -> None:
        own = tiles[number]
        for tile, inverse in zip(tiles[number:], inverses[number:]):
            done = slice(own.start, tile.start)
            other[tile, own] = inverse @ (other[tile, own] - lower[tile, done] @ other[done, own])

    parallel_map(run, range(len(tiles)))
    return other


@compiled(fastmath=True)
def _gram_product(lower: Array, vectors: Array) -> Array:
    """lowerᵀ·lower times each row of `vectors`."""
    out = np.zeros(vectors.shape, vectors.dtype)
    for number in range(len(lower)):
        row = lower[number, : number + 1]
        for column in range(len(vectors)):
            vector, target, total = vectors[column], out[column], vectors.dtype.type(0)
            for k in range(len(row)):
                total += row[k] * vector[k]
            for k in range(len(row)):
                target[k] += total * row[k]
    return out


def _stacked_factor(system: System, root: Array) -> Array:
    """The Cholesky factor of I + EᵀÃᵀÃE from the QR factorisation of [I; ÃE], which squares no condition number."""
    upper = np.eye(len(root), order="F")
    for part in slices(system.size, min(_TILE, 2**24 // system.size)):
        rows = system.apply_adjoint(unit_columns(system.size, part)).T @ root
        upper = linalg.lapack.dtpqrt(0, min(32, len(root)), upper, rows, overwrite_a=True, overwrite_b=True)[0]
    upper *= np.sign(np.diag(upper))[:, None]
    return upper.T


class Factorisation:
    """C⁻¹ = FᵀF; or, with the posterior covariance FᵀF from I + EᵀÃᵀÃE, Woodbury's C⁻¹ = I − ÃFᵀFÃᵀ.

    For `many_solves` the triangular F is formed at once, since products with it run faster than solves and free the GIL.
    """

    def __init__(self, system: System, many_solves: bool) -> None:
        matrix, root = small_matrix(system)
        m, n = system.forward.shape
        self._system = system
        matrix[np.diag_indices(len(matrix))] += 1
        diagonal = np.diag(matrix).copy()
        lower, failed = backend_of(matrix).cholesky(matrix, overwrite=True)
        condition = diagonal.sum()
        self.mild = bool(m and not failed and condition < _MILD and not system.cov.inexact)
        if root is None:  # no Woodbury, so fewer digits cancel
            condition /= 100
            if condition > _STIFF and not failed:
                inverse = linalg.lapack.dtrtri(lower, lower=True)[0]
                condition = diagonal @ np.einsum("ij,ij->j", inverse, inverse) / 100
        self.stiff = bool(failed or condition > _STIFF)
        #: E and the factor L of I + EᵀÃᵀÃE, kept where the system must be solved as least squares.
        self.least_squares: tuple[Array, Array] | None = None
        if self.stiff and (root is not None or (n <= max(m, DENSE_ROOT_SIZE) and 32 * n**2 < available_memory())):
            del matrix, lower
            root = upper_root(system) if root is None else root
            lower = _stacked_factor(system, root)
            self.least_squares = root, lower
        elif failed:
            raise ConvergenceError(
                "The data's covariance is not positive definite in float64: the noise is too small against the "
                "signal, or cov is not positive semidefinite. Check the units of noise_sd and cov."
            )
        self._in_data = root is None
        self.order = len(lower)
        self.cost = factor_cost(system)
        self.name = f"Cholesky factor of order {self.order}"
        #: log det C
        self.logdet = 2 * float(np.log(np.diag(lower)).sum())
        #: The Cholesky factor and E, unless F has taken their place.
        self._parts: tuple[Array, Array | None] | None = lower, root
        if many_solves:
            self._factor = self._inverse(overwrite=not self.least_squares)
            self._parts = None

    def _inverse(self, overwrite: bool = False) -> Array:
        assert self._parts
        lower, root = self._parts
        if root is not None:
            return _divide(lower, (root if overwrite else root.copy(order="F")).T)
        return linalg.lapack.dtrtri(lower, lower=True, overwrite_c=overwrite)[0] if len(lower) else lower

    _factor = cached_property(_inverse)

    @cached_property
    def _stored(self) -> Stored:
        return Stored(self._factor)

    def inverse_draws(self, generators: Generators) -> Array:
        if not (self._in_data and self._parts):
            return inverse_draws_by_prior(self._system, self, generators)
        signs = sign_columns(generators, self._system.size)
        return linalg.solve_triangular(self._parts[0], signs, lower=True, trans="T", check_finite=False)

    @cached_property
    def dof(self) -> float:
        """tr KC⁻¹"""
        if self._in_data:
            return len(self._factor) - float(np.einsum("ij,ij", self._factor, self._factor))
        return float(self._leverages.sum())

    @cached_property
    def _leverages(self) -> Array:
        return self._squares(self._system.apply_forward, self._system.size)

    def _squares(self, image: BlockMap, size: int) -> Array:
        """The row sums of squares of image(Fᵀ)."""

        def run(rows: Array, part: slice) -> Array:
            return np.square(image(np.ascontiguousarray(rows[part].T))).sum(axis=1)

        total = np.zeros(size)
        for chunk in slices(len(self._factor), self._system.panel if self._system.forward.chunked else 512):
            rows = self._factor[chunk]
            total += np.sum(in_panels(self._system, partial(run, rows), len(rows), 16), axis=0)
        return total

    def variances(self, operator: Operator | None, prior: Array | None) -> tuple[Array, Array] | None:
        if prior is None:
            return None

        def image(block: Array) -> Array:
            block = self._system.apply_cov(self._system.apply_adjoint(block)) if self._in_data else block
            return block if operator is None else operator.apply(block)

        total = self._squares(image, len(prior))
        return (prior - total, 1e-12 * prior) if self._in_data else (total, 1e-9 * total)

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None:
        """The diagonal of WᵀC⁻¹W, where that is cheap. `independent` is the diagonal of WᵀW, if W is diagonal."""
        if self._in_data:
            return self._squares(whitener.adjoint, whitener.shape[0])
        if independent is None or self._leverages.max() > 1 - 1e-9:
            return None
        return independent * (1 - self._leverages)

    def _small_solve(self, block: Array) -> Array:
        if self._parts and len(block):
            lower, root = self._parts
            solved = linalg.lapack.dpotrs(lower, block if root is None else root.T @ block, lower=True)[0]
            return np.ascontiguousarray(solved) if root is None else root @ solved
        panels, factor = slices(len(block), _TILE), self._stored.like(block)
        half, out = (backend_of(block).zeros(block.shape, block) for _ in range(2))
        for part in panels:
            half[part] = factor[part, : part.stop] @ block[: part.stop]
        for part in panels:
            out[part] = factor[part.start :, part].T @ half[part.start :]
        return out

    def for_few_columns(self, dtype: type) -> BlockMap:
        """A `precondition` that reads F once, in that precision. BLAS would first copy it, for each of its two products."""
        lower: Array = np.ascontiguousarray(self._factor, dtype)

        def solve(block: Array) -> Array:
            if block.dtype != dtype or block.shape[1] > _FEW_COLUMNS:
                return self._small_solve(block)
            return np.ascontiguousarray(_gram_product(lower, np.ascontiguousarray(block.T)).T)

        return partial(self._inverse_by, solve)

    def _inverse_by(self, small_solve: BlockMap, block: Array) -> Array:
        if self._in_data:
            return small_solve(block)
        return block - self._system.apply_forward(small_solve(self._system.apply_adjoint(block)))

    def precondition(self, block: Array) -> Array:
        return self._inverse_by(self._small_solve, block)


class Direct(Factored):
    factor: Factorisation

    def __init__(self, system: System, *, many_solves: bool = True) -> None:
        factor = Factorisation(system, many_solves)
        super().__init__(system, factor, factor.name, factor.cost + 4 * STEP_OVERHEAD, 15.0 * factor.order**2)
        self.stiff = factor.stiff or system.of_low_precision
        # A factor that is too large for the cache is read once for each block, so wider ones pay.
        self.widest = 128 if factor.order > 2000 else 32
        self._floor = self._rounding_of_prior() if factor.least_squares else 0.0

    def on(self, device: str | None) -> Self:
        self.device = None if self.factor.least_squares else device
        return self

    def for_others(self) -> "Direct":
        """As a preconditioner alone, a factor in data space can be in float32."""
        if self.device:
            return self
        twin = copy.copy(self)
        twin.single = not self.stiff and self.factor.order == self.system.size and self.system.norm < SINGLE_LIMIT
        twin.precondition = self.factor.for_few_columns(np.float32 if twin.single else np.float64)  # type: ignore[assignment]
        return twin

    def refactored(self, system: System) -> "Direct":
        return Direct(system, many_solves=False).on(self.device)

    def _rounding_of_prior(self) -> float:
        """About how many posterior sds a solution moves if Q is replaced by EEᵀ, which equals it only to rounding."""
        assert self.factor.least_squares is not None
        system, root = self.system, self.factor.least_squares[0]
        dual = self._certify(system, np.random.default_rng(0).normal(size=(system.size, 8)), None).dual
        gap = system.apply_forward(system.apply_cov(dual) - root @ (root.T @ dual))
        _, weights, *_, step = self._certify(system, gap, None)
        return 3 * float(np.hypot(column_norms(weights), column_norms(np.ascontiguousarray(step))).max())

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        solution = super().solve(system, rhs, tol, maxiter, aim=aim)
        if system is not self.system or not self._floor:
            return solution
        report = replace(solution.report, error=solution.report.error + self._floor)
        if self._floor > tol:
            raise ConvergenceError(
                f"The data are so precise that the rounding of cov can move the results by {self._floor:.2g} posterior "
                f"sd, above tol={tol:g}. Use a rougher prior or a larger noise_sd, or raise tol.",
                replace(report, converged=False, reason="rounding"),
            )
        return replace(solution, errors=solution.errors + self._floor, report=report)

    def _certify(self, system: System, rhs: Array, state: Array | None) -> Iterate:
        if system is not self.system or self.factor.least_squares is None:
            return super()._certify(system, rhs, state)
        # The iterate u minimises ‖rhs − ÃEu‖² + ‖u‖². For its gradient g, ‖L⁻¹g‖ is the error in posterior sds.
        root, lower = self.factor.least_squares
        state = np.zeros((len(root), rhs.shape[1])) if state is None else state
        update = root @ state
        weights = rhs - system.apply_forward(update)
        half = linalg.solve_triangular(lower, root.T @ system.apply_adjoint(weights) - state, lower=True)
        step = linalg.solve_triangular(lower, half, lower=True, trans="T")
        weights -= system.apply_forward(root @ step)  # or Ãᵀ would magnify their rounding
        # L is exact only to rounding, and a gradient this small is mostly rounding too.
        errors = 2 * column_norms(np.ascontiguousarray(half)) + 1e-15 * column_norms(rhs)
        return Iterate(state, weights, system.apply_adjoint(weights), update, errors, step)

    def _step(self, residual: Array) -> Array:
        return residual if self.factor.least_squares else super()._step(residual)


def offer(request: Request) -> Offer | str:
    system, budget, build = request.system, request.budget, partial(Direct, request.system)
    if request.solver == "direct" and request.rival < direct_cost(system, request.solves):
        return "another factor is quicker"
    if request.solver == "direct" or system.size == 0:
        advice = 'Use solver="auto" or "krylov", which factorise nothing large.'
        require_memory(direct_memory(system), 'solver="direct"', advice, budget=budget.total if budget.given else None)
        return Offer(direct_cost(system, request.solves), build, decisive=True, reusable=True)
    if request.solver == "krylov" or direct_memory(system) > budget.total:
        return "not asked for" if request.solver == "krylov" else "too large for the memory"
    if any(box.short_of_calls for box in system.forward.black_boxes):
        return "max_calls does not allow it"
    cost = direct_cost(system, request.solves)
    trivial = cost <= _TRIVIAL_COST + 12 * request.solves * system.cost
    decisive = trivial or (cost <= _BEARABLE_COST and system.norm > _STIFF_LIMIT)
    if direct_size(system) > _LARGE_ORDER and not (request.in_data_space or system.forward.chunked):
        cost *= _OUT_OF_CACHE
    return Offer(cost, build, decisive, reusable=True)
