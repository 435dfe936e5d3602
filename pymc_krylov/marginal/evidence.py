"""The log evidence of any linear problem, and its gradient in whatever the problem depends on.

With Σ = Cov(d) and α = Σ⁻¹b, a derivative is ½αᵀΣ′α − ½ tr Σ⁻¹Σ′ − αᵀb′. The solves in it are the same for all
parameters. Σ′ is needed only in products, which are differences of the products of two neighbouring problems.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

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
        self.budget, at_points = Budget.for_system(system, options.memory), reads_points(system.merged[0])
        #: N probes shift a posterior by 1/√N of its sd at most, and by far less beside a Vecchia factor.
        self.count = 16 if at_points else 32
        probing = self.count * (15 if at_points else 60) * system.cost + 2e6 * system.size * at_points
        fits = 2 * direct_memory(system) < self.budget.total and factor_cost(system) < max(probing, 2e10)
        self.dense = options.solver == "direct" or (options.solver == "auto" and fits) or not system.size
        self.cost = factor_cost(system) if self.dense else probing
        #: Whether its preconditioner's likelihood is a far cheaper guide to it.
        self.guided = at_points and not self.dense and system.size > _GUIDED
        self._near: Preconditioner | None = None
        if options.solver == "direct":
            require_memory(2 * direct_memory(system), 'solver="direct"', 'Use solver="auto" or "krylov".')

    def _solve(self, system: System, route: Route, rhs: Array) -> Solution:
        return route.solve(system, rhs, self.options.tol, self.options.maxiter, aim=1e-4)

    def at(self, problem: LinearModel, *, fresh: bool = False) -> Evaluation:
        """`fresh` makes a new preconditioner. Without it the values are a smooth function of the problem."""
        system, data, probes, solved = problem.system, problem.white_data[:, None], None, None
        route: Route
        lower = None
        if self.dense:
            route = quick = _Cholesky(system)
            if not quick.sound:
                route = Direct(system)
            lower = quick.lower if quick.sound and quick.root is None else None
            logdets = np.array([route.factor.logdet if route.factor else quick.logdet])
        else:
            if fresh or self._near is None:
                near = self._near = Planner(system, "krylov", self.budget).route(64, in_data_space=True).near
            else:
                near = self._near.adapted(system)
            assert near
            route = Merged(DataSpace(near, single=False))
            logs, probes, solved = self._probe(system, near)
            logdets = near.logdet + logs
        mean = self._solve(system, route, data)
        misfit = np.square(data - system.push(mean.update)).sum() + max(float(mean.dual[:, 0] @ mean.update[:, 0]), 0.0)
        constant = misfit + system.size * math.log(2 * math.pi) + problem.noise_logdet - 2 * problem.log_factor
        return Evaluation(problem, route, mean.weights, -(logdets + constant) / 2, probes, solved, lower)

    def _signs(self, size: int, count: int, part: slice) -> Array:
        return sign_columns(self.streams.generators(range(count)[part]), size)

    def _probe(self, system: System, near: Preconditioner) -> tuple[Array, Array, Array]:
        m, maxiter = system.size, self.options.maxiter or DEFAULT_MAXITER
        exact = m <= 8 * self.count

        def run(part: slice) -> tuple[Array, Array, Array]:
            signs = math.sqrt(m) * unit_columns(m, part) if exact else self._signs(m, self.count, part)
            return probe_remainders(system, near, signs, 0.003 if exact else 0.03, maxiter)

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
            return m * self._solve(system, here.route, np.eye(m)).weights, np.eye(m), True
        generators = self.streams.generators(range(_DENSE_PROBES))
        draws = sign_columns(generators, m)  # then given the covariance C
        if here.lower is not None:
            draws = np.tril(here.lower) @ draws
        else:
            draws += system.push(np.ascontiguousarray(system.cov.root.draw(generators, 0.1)[0].T))
        solved = self._solve(system, here.route, draws).weights
        return solved, solved, False

    def slope(
        self, here: Evaluation, neighbours: Iterable[tuple[LinearModel, float]], exact: bool
    ) -> tuple[Array, Array, Array]:
        """The gradient, the covariance of its error, and the average information, which is near the negative Hessian.

        `neighbours` holds, for each parameter, the problem after a small step in it, and that step.
        """
        problem, near, (left, right, errorless) = here.problem, here.route.near, self._trace_vectors(here, exact)
        block = np.hstack([here.weights, right])
        image, samples, changes, shifts = problem.system.merged[0].apply(block), [], [], []
        for other, step in neighbours:
            ratios = (other.noise_sds / problem.noise_sds)[:, None]  # into the whitening of `problem`
            change = (ratios * other.system.merged[0].apply(ratios * block) - image) / step
            shift = (ratios[:, 0] * other.white_data - problem.white_data) / step
            traces = np.einsum("ij,ij->j", left, change[:, 1:])
            if (
                near and here.probes is not None
            ):  # the same trace for the preconditioner is known, and takes most of the variance
                moved = near.adapted(other.system)
                forms = column_dots(here.probes, moved.solve(here.probes / ratios) / ratios - right)
                traces += (moved.logdet + 2 * np.log(ratios).sum() - near.logdet + forms) / step
            known = (other.log_factor - problem.log_factor) / step
            samples.append(known + here.weights[:, 0] @ (change[:, 0] / 2 - shift) - traces / 2)
            changes.append(change[:, 0].copy())
            shifts.append(shift)
        columns = np.transpose([*changes, *shifts])
        sizes = np.linalg.norm(columns, axis=0)
        solved, used = np.zeros_like(columns), sizes > 0
        if used.any():
            solved[:, used] = (
                sizes[used] * self._solve(problem.system, here.route, columns[:, used] / sizes[used]).weights
            )
        gram, count = columns.T @ solved, len(changes)
        information = gram[:count, :count] / 2 + gram[count:, count:]
        noise = 0 * information if errorless else np.atleast_2d(np.cov(samples)) / left.shape[1]
        return np.mean(samples, axis=1), noise, (information + information.T) / 2
