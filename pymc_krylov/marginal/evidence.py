"""The log evidence of any linear problem, and its gradient in whatever the problem depends on.

With Σ = Cov(d) and α = Σ⁻¹b, a derivative is ½αᵀΣ′α − ½ tr Σ⁻¹Σ′ − αᵀb′. The solves in it are the same for all
parameters. Σ′ is needed only in products, which are differences of the products of two neighbouring problems.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..backend import Array, Streams, backend_of, column_dots, require_memory, sign_columns, unit_columns
from ..linear.answers.information import probe_remainders
from ..linear.budget import Budget
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.planner import Planner
from ..linear.results import Estimate, mean_estimate
from ..linear.solvers.base import DEFAULT_MAXITER, DataSpace, Preconditioner, Route, Solution
from ..linear.solvers.direct import Direct, direct_memory, factor_cost, small_matrix
from ..linear.solvers.merged import Merged
from ..linear.solvers.point_data import reads_points
from ..linear.system import System

#: For the gradient of a factorised problem, whose probes are cheap.
_DENSE_PROBES = 128
#: Up to this many data a trace can be taken exactly.
_MOST_EXACT = 4000
_GUIDED = 5000


class _Cholesky(DataSpace):
    """As `Direct`, without the inverse of the factor, which pays only over many solves."""

    solver, single, stiff = "direct", False, False

    def __init__(self, system: System) -> None:
        matrix, self.root = small_matrix(system)
        matrix[np.diag_indices(len(matrix))] += 1
        self.system, self.name, size = system, f"Cholesky factor of order {len(matrix)}", np.trace(matrix)
        self.lower, failed = backend_of(matrix).cholesky(matrix, overwrite=True)
        #: Whether rounding leaves the logarithms good to a thousandth.
        self.sound = not failed and size < 1e12
        #: Whether a plain solve keeps eight digits, and so needs no refinement.
        self.mild = size < 1e7 and system.size > 0
        self.logdet = 2 * float(np.log(np.diag(self.lower)).sum()) if self.sound else math.nan

    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        block = residual if self.root is None else self.root.T @ system.pull(residual)
        block = linalg.cho_solve((self.lower, True), block, check_finite=False)
        return block if self.root is None else residual - system.push(self.root @ block), np.zeros(block.shape[1], int)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`samples` holds the log evidence by each probe, or just the exact one. `weights` is C⁻¹b̃.

    `probes` have the covariance of the route's preconditioner, and `solved` is C⁻¹ times them. `lower` is the
    Cholesky factor of C, if that was formed.
    """

    problem: LinearModel
    route: Route
    weights: Array
    samples: Array
    probes: Array | None = None
    solved: Array | None = None
    lower: Array | None = None

    @cached_property
    def estimate(self) -> Estimate:
        return mean_estimate(self.samples) if len(self.samples) > 1 else Estimate(float(self.samples[0]), 0.0)


class Evidence:
    """Evaluates problems that are like `reference`: by a factor if it is `dense`, and otherwise by fixed probes."""

    def __init__(self, reference: LinearModel, options: SolveOptions, streams: Streams) -> None:
        system, self.options, self.streams = reference.system, options, streams
        self.budget, at_points = (
            Budget.for_system(system, options.memory, options.device),
            reads_points(system.merged[0]),
        )
        #: N probes shift a posterior by 1/√N of its sd at most, and by far less beside a Vecchia factor.
        self.count = 16 if at_points else 32
        probing = self.count * (15 if at_points else 60) * system.cost + 2e6 * system.size * at_points
        fits = 2 * direct_memory(system) < self.budget.total and factor_cost(system) < max(probing, 2e10)
        self.dense = options.solver == "direct" or (options.solver == "auto" and fits) or not system.size
        self.cost = factor_cost(system) if self.dense else probing
        #: Whether its preconditioner's likelihood is a far cheaper guide to it.
        self.guided = at_points and not self.dense and system.size > _GUIDED
        self._near: Preconditioner | None = None
        self.at_points, self._single, self.inexact = at_points, False, system.cov.inexact
        if options.solver == "direct":
            require_memory(2 * direct_memory(system), 'solver="direct"', 'Use solver="auto" or "krylov".')

    def solve(self, system: System, route: Route, rhs: Array) -> Solution:
        return route.solve(system, rhs, self.options.tol, self.options.maxiter, aim=1e-4)

    def route(self, system: System, *, fresh: bool = False) -> Route:
        """`fresh` makes a new preconditioner. Without it the route is a smooth function of the system."""
        if self.dense:
            return quick if (quick := _Cholesky(system)).sound else Direct(system)
        if fresh or self._near is None:
            planned = Planner(system, "krylov", self.budget).route(64, in_data_space=True)
            near, self._near, self._single = planned.near, planned.near, planned.single
        else:
            near = self._near.adapted(system)
        assert near
        return Merged(DataSpace(near, single=self._single)).on(self.options.device)

    def at(self, problem: LinearModel, *, fresh: bool = False) -> Evaluation:
        return self.by_route(problem, self.route(problem.system, fresh=fresh))

    def by_route(self, problem: LinearModel, route: Any) -> Evaluation:
        system, data, probes, solved, lower = problem.system, problem.white_data[:, None], None, None, None
        if self.dense:
            lower = None if route.factor or route.root is not None else route.lower
            logdets = np.array([(route.factor or route).logdet])
        else:
            logs, probes, solved = self._probe(system, route.near)
            logdets = route.near.logdet + logs
        if lower is not None and route.mild and not self.inexact:
            weights = linalg.cho_solve((lower, True), data, check_finite=False)
            misfit = data[:, 0] @ weights[:, 0]
        else:
            weights, dual, update = (mean := self.solve(system, route, data)).weights, mean.dual, mean.update
            misfit = np.square(data - system.push(update)).sum() + max(float(dual[:, 0] @ update[:, 0]), 0.0)
        constant = misfit + system.size * math.log(2 * math.pi) + problem.noise_logdet - 2 * problem.log_factor
        return Evaluation(problem, route, weights, -(logdets + constant) / 2, probes, solved, lower)

    def _signs(self, size: int, count: int, part: slice) -> Array:
        return sign_columns(self.streams.generators(range(count)[part]), size)

    def _probe(self, system: System, near: Preconditioner) -> tuple[Array, Array, Array]:
        m, maxiter = system.size, self.options.maxiter or DEFAULT_MAXITER
        exact = m <= 8 * self.count

        def run(part: slice) -> tuple[Array, Array, Array]:
            signs = math.sqrt(m) * unit_columns(m, part) if exact else self._signs(m, self.count, part)
            return probe_remainders(system, near, signs, 0.003 if exact else 0.03, maxiter, self.options.device)

        remainders, probes, solved = map(np.hstack, zip(*self.budget.map(run, m if exact else self.count)))
        return remainders[0].mean(keepdims=True) if exact else remainders[0], probes, solved

    def can_be_exact(self, evaluation: Evaluation) -> bool:
        return self.dense and evaluation.problem.system.size <= _MOST_EXACT

    def _trace_vectors(self, here: Evaluation, exact: bool) -> tuple[Array, Array, bool]:
        """Columns l and r for which lᵀMr averages to tr C⁻¹M, and whether that leaves no error."""
        system, m = here.problem.system, here.problem.system.size
        if here.route.near and here.probes is not None and here.solved is not None:
            return here.solved, here.route.near.solve(here.probes), len(here.samples) == 1
        if m <= 2 * _DENSE_PROBES or (exact and self.can_be_exact(here)):
            return m * self.solve(system, here.route, np.eye(m)).weights, np.eye(m), True
        generators = self.streams.generators(range(_DENSE_PROBES))
        draws = sign_columns(generators, m)  # then given the covariance C
        if here.lower is not None:
            draws = np.tril(here.lower) @ draws
        else:
            draws += system.push(np.ascontiguousarray(system.cov.root.draw(generators, 0.1)[0].T))
        solved = self.solve(system, here.route, draws).weights
        return solved, solved, False

    def differences(
        self, here: Evaluation, neighbours: Iterable[tuple[LinearModel, float]], exact: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each neighbour: samples of tr Σ⁻¹Σ′, or just its value; then Σ′α and b′, whitened."""
        problem, near, (left, right, errorless) = here.problem, here.route.near, self._trace_vectors(here, exact)
        block = np.hstack([here.weights, right])
        image = problem.system.merged[0].apply(block)
        for other, step in neighbours:
            ratios = (other.noise_sds / problem.noise_sds)[:, None]  # into the whitening of `problem`
            change = (ratios * other.system.merged[0].apply(ratios * block) - image) / step
            traces = np.einsum("ij,ij->j", left, change[:, 1:])
            # The same trace for the preconditioner is known, and takes most of the variance.
            if near and here.probes is not None:
                moved = near.adapted(other.system, True)
                forms = column_dots(here.probes, moved.solve(here.probes / ratios) / ratios - right)
                traces += (moved.logdet + 2 * np.log(ratios).sum() - near.logdet + forms) / step
            shift = (ratios[:, 0] * other.white_data - problem.white_data) / step
            yield traces.mean(keepdims=True) if errorless else traces, change[:, 0].copy(), shift

    def solve_scaled(self, here: Evaluation, columns: Array, accuracy: float = 1e-4) -> Array:
        """C⁻¹ times `columns`, each as accurate for its own size."""
        sizes, tol = np.linalg.norm(columns, axis=0), max(self.options.tol, accuracy)
        units = np.ascontiguousarray(columns / np.where(sizes > 0, sizes, 1.0))
        return sizes * here.route.solve(here.problem.system, units, tol, self.options.maxiter, aim=accuracy).weights

    def slope(
        self, here: Evaluation, neighbours: Iterable[tuple[LinearModel, float]], exact: bool
    ) -> tuple[Array, Array, Array]:
        """The gradient, the covariance of its error, and the average information, which is near the negative Hessian.

        `neighbours` holds, for each parameter, the problem after a small step in it, and that step.
        """
        known = []

        def noted() -> Iterator[tuple[LinearModel, float]]:
            for other, step in neighbours:
                known.append((other.log_factor - here.problem.log_factor) / step)
                yield other, step

        traces, changes, shifts = map(np.array, zip(*self.differences(here, noted(), exact)))
        columns, count = np.vstack([changes, shifts]).T, len(changes)
        gram = columns.T @ self.solve_scaled(here, columns)
        fits = known + (changes / 2 - shifts) @ here.weights[:, 0]
        return summed_slope(fits[:, None] - traces / 2, gram[:count, :count] / 2 + gram[count:, count:])


def summed_slope(samples: Array, information: Array) -> tuple[Array, Array, Array]:
    """What `Evidence.slope` returns, from a row of samples for each parameter."""
    noise = np.atleast_2d(np.cov(samples)) / samples.shape[1] if samples.shape[1] > 1 else 0 * information
    return samples.mean(axis=1), noise, (information + information.T) / 2
