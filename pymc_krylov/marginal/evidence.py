"""The log evidence of any linear problem, and its gradient in whatever the problem depends on.

With Σ = Cov(d) and α = Σ⁻¹b, a derivative is ½αᵀΣ′α − ½ tr Σ⁻¹Σ′ − αᵀb′. The solves in it are the same for all
parameters. Σ′ is needed only in products, which are differences of the products of two neighbouring problems.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend import Array, ConvergenceError, Streams, column_dots, require_memory, sign_columns, unit_columns
from ..linear.answers.information import probe_remainders
from ..linear.budget import Budget
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.planner import Planner
from ..linear.results import Estimate, mean_estimate
from ..linear.solvers.base import DEFAULT_MAXITER, STEP_OVERHEAD, DataSpace, Preconditioner, Route, Solution
from ..linear.solvers.direct import Direct
from ..linear.solvers.merged import Merged
from ..linear.solvers.point_data import reads_points
from ..linear.solvers.replicates import BlockDirect, Blocks, find_blocks
from ..linear.solvers.reweighted import Reweighted
from ..linear.solvers.separable import evened
from ..linear.solvers.small_matrix import direct_memory, factor_cost
from ..linear.solvers.sparse_factor import SparseDirect, SparseFactor, Structure, find_structure
from ..linear.system import System
from ..operators.base import Diagonal

#: For the gradient of a factorised problem, whose probes are cheap.
_FACTORED_PROBES = 128
#: Up to this many data a trace can be taken exactly.
_MOST_EXACT = 4000
#: From this many data at points, Vecchia's likelihood is worth fitting first.
_MANY_POINTS = 5000
#: A factorisation of up to this cost, about a second, is taken even if probes would be cheaper.
_CHEAP_FACTOR = 2e10
#: The most products with the system that a sparse factor may cost.
_DEAREST_FACTOR = 2e4
#: The error of solves, in posterior sds, that differences of their results can bear.
_SOLVE_AIM = 1e-4
#: A cost at which no chain evaluates its states, and draws are made in blocks. Each would take passes of its own.
_DEAREST = 1e11
#: The fewest solves that a search for hyperparameters takes.
_SOLVES = 1000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`samples` holds the log evidence by each probe, or just the exact one. `weights` is C⁻¹b̃.

    `probes` have the covariance of the route's preconditioner, and `solved` is C⁻¹ times them.
    """

    problem: LinearModel
    route: Route
    weights: Array
    samples: Array
    probes: Array | None = None
    solved: Array | None = None

    @cached_property
    def estimate(self) -> Estimate:
        if len(self.samples) == 1:
            return Estimate(float(self.samples[0]), 0.0)
        return mean_estimate(self.samples)


class Derivatives(NamedTuple):
    """`noise` is the covariance of the gradient's error, and `curvature` is near the negative Hessian."""

    gradient: Array
    noise: Array
    curvature: Array

    @classmethod
    def from_samples(cls, samples: Array, curvature: Array) -> "Derivatives":
        """From a row of samples of the gradient for each parameter."""
        noise = np.zeros_like(curvature)
        if samples.shape[1] > 1:
            noise = np.atleast_2d(np.cov(samples)) / samples.shape[1]
        return cls(samples.mean(axis=1), noise, (curvature + curvature.T) / 2)


#: For each parameter, the problem after a small step in it, and that step.
Neighbours = Iterable[tuple[Any, float]]


class MarginalLikelihood(Protocol):
    """Evaluates the problems of one model.

    Attributes
    ----------
    factored
        Whether its values come from a factorisation, and so are exact. Otherwise they rest on fixed probes.
    cost
        That of one value, in flops.
    has_vecchia
        Whether Vecchia's likelihood is a far cheaper approximation of it.
    """

    factored: bool
    cost: float
    has_vecchia: bool

    def at(self, problem: Any, near: Any = None, *, fresh: bool = False, uses: int = 2) -> Evaluation:
        """It starts from the evaluation `near`, and keeps the form of that one's preconditioner unless it is `fresh`.

        A new preconditioner is made for about `uses` evaluations.
        """

    def derivatives(self, here: Any, neighbours: Neighbours, exact: bool) -> Derivatives:
        """`exact` asks for traces without probes, where those are affordable."""


class Evidence:
    """The `MarginalLikelihood` of linear problems that are like `reference`."""

    def __init__(self, reference: LinearModel, options: SolveOptions, streams: Streams) -> None:
        system = reference.system
        self.options = options
        self.streams = streams
        self.budget = Budget.for_system(system, options.memory, options.device)
        system.forward.expect(_SOLVES, self.budget.limit)
        #: What the problems' sparse factors share, if those are taken.
        self.sparse = self._sparse_structure(system)
        self.at_points = not self.sparse and reads_points(system.merged[0])
        # N probes shift a posterior by 1/√N of its sd at most, and by far less beside a Vecchia factor.
        self.count = 16 if self.at_points else 32
        self._blocks = None if self.sparse else self._replicates(system)
        self.cost, fits = self._factor_cost(system)
        probing = self._probing_cost(system)
        cheap = options.solver == "auto" and fits and self.cost < max(probing, _CHEAP_FACTOR)
        self.factored = cheap or options.solver == "direct" or not system.size
        if system.forward.chunked:
            self.factored |= options.solver == "auto" and fits  # from what one set of passes gave
            self.cost = max(self.cost if self.factored else probing, _DEAREST)
        elif not self.factored:
            self.cost = probing
        self.has_vecchia = self.at_points and not self.factored and system.size > _MANY_POINTS

    def _replicates(self, system: System) -> Blocks | None:
        blocks = find_blocks(system)
        return (
            blocks
            if isinstance(blocks, Blocks) and blocks.fits(self.budget) and blocks.cost < factor_cost(system)
            else None
        )

    def _factor_cost(self, system: System) -> tuple[float, bool]:
        """That of the cheapest factor, and whether two of them fit in memory."""
        if structured := self.sparse or self._blocks:
            return structured.cost, True
        if self.options.solver == "direct":
            require_memory(2 * direct_memory(system), 'solver="direct"', 'Use solver="auto" or "krylov".')
        return factor_cost(system), 2 * direct_memory(system) < self.budget.total

    def _probing_cost(self, system: System) -> float:
        if self.sparse:  # one factor preconditions the probes of many problems
            return 4 * self.count * (self.sparse.solve_cost / 3 + system.cost)
        if self.at_points:
            return 15 * self.count * system.cost + 2e6 * system.size
        return 60 * self.count * system.cost

    def _sparse_structure(self, system: System) -> Structure | None:
        iterating = self.options.solver == "krylov" or (self.options.solver == "auto" and evened(system))
        structure = None if iterating else find_structure(system)
        if not isinstance(structure, Structure) or not structure.fits(self.budget):
            return None
        if structure.cost > min(factor_cost(system), _DEAREST_FACTOR * system.cost):
            return None
        try:
            return SparseFactor(system).structure if structure.cost < _CHEAP_FACTOR else structure
        except ConvergenceError:
            return None

    def solve(self, system: System, route: Route, rhs: Array) -> Solution:
        return route.solve(system, rhs, self.options.tol, self.options.maxiter, aim=_SOLVE_AIM)

    def route(self, system: System, like: Route | None = None, *, many_solves: bool = False, uses: int = 2) -> Route:
        """With a preconditioner `like` an earlier route's, it is a smooth function of the system."""
        if self.sparse and (self.factored or (many_solves and like is None)):
            return SparseDirect(system)
        if self.factored:
            return BlockDirect(system) if self._blocks else Direct(system, many_solves=many_solves)
        if like is not None:
            assert like.preconditioner
            preconditioner = like.preconditioner.adapted(system)
        else:
            like = (
                SparseDirect(system)
                if self.sparse
                else Planner(system, "krylov", self.budget).route(32 * uses, in_data_space=True)
            )
            assert like.preconditioner
            preconditioner = like.preconditioner
            if not self.at_points:
                preconditioner = Reweighted(preconditioner, system.noise_sds, system)
        return Merged(DataSpace(preconditioner, system, single=like.single)).on(self.options.device)

    def at(
        self, problem: LinearModel, near: Evaluation | None = None, *, fresh: bool = False, uses: int = 2
    ) -> Evaluation:
        like = None if fresh or near is None else near.route
        return self.by_route(problem, self.route(problem.system, like, uses=uses))

    def by_route(self, problem: LinearModel, route: Route) -> Evaluation:
        system = problem.system
        data = problem.white_data[:, None]
        probes = solved = None
        if route.factor:
            logdets = np.array([route.factor.logdet])
        else:
            assert route.preconditioner
            remainders, probes, solved = self._probe(system, route.preconditioner)
            logdets = route.preconditioner.logdet + remainders
        if route.factor and (route.factor.mild or (system.kept and not route.stiff)):
            weights = route.factor.precondition(data)
            misfit = data[:, 0] @ weights[:, 0]
        else:  # in this form the error is of second order in that of the solve
            mean = self.solve(system, route, data)
            weights = mean.weights
            misfit = np.square(data - system.apply_forward(mean.update)).sum()
            misfit += max(float(mean.dual[:, 0] @ mean.update[:, 0]), 0.0)
        constant = misfit + system.size * math.log(2 * math.pi) + problem.noise_logdet - 2 * problem.log_factor
        return Evaluation(problem, route, weights, -(logdets + constant) / 2, probes, solved)

    def _probe(self, system: System, preconditioner: Preconditioner) -> tuple[Array, Array, Array]:
        """Samples of log det C − log det P, the probes behind them, and C⁻¹ times those."""
        size = system.size
        maxiter = self.options.maxiter or DEFAULT_MAXITER
        exact = size <= 8 * self.count and not preconditioner.spare

        def run(part: slice) -> tuple[Array, Array, Array]:
            if exact:
                signs = math.sqrt(size) * unit_columns(size, part)
            else:
                signs = sign_columns(self.streams.generators(range(self.count)[part]), size + preconditioner.spare)
            return probe_remainders(
                system, preconditioner, signs, 0.003 if exact else 0.03, maxiter, self.options.device
            )

        remainders, probes, solved = map(np.hstack, zip(*self.budget.map(run, size if exact else self.count)))
        logs = remainders[0]
        return logs.mean(keepdims=True) if exact else logs, probes, solved

    def _trace_vectors(self, here: Evaluation, exact: bool) -> tuple[Array, Array, bool]:
        """Columns l and r for which lᵀMr averages to tr C⁻¹M, and whether that leaves no error."""
        system = here.problem.system
        size = system.size
        if here.route.preconditioner and here.probes is not None and here.solved is not None:
            return here.solved, here.route.preconditioner.solve(here.probes), len(here.samples) == 1
        if size <= 2 * _FACTORED_PROBES or (exact and size <= _MOST_EXACT):
            return size * self.solve(system, here.route, np.eye(size)).weights, np.eye(size), True
        assert here.route.factor
        solved = here.route.factor.inverse_draws(self.streams.generators(range(_FACTORED_PROBES)))
        return solved, solved, False

    def precisions(self, here: Evaluation) -> Array:
        """The diagonal of C⁻¹, or an unbiased estimate of it."""
        if here.route.factor:
            ones = np.ones(here.problem.system.size)
            diagonal = here.route.factor.precisions(Diagonal(ones), ones)
            if diagonal is not None:
                return diagonal
        left, right, _ = self._trace_vectors(here, False)
        return (left * right).mean(axis=1)

    def differences(
        self, here: Evaluation, neighbours: Neighbours, exact: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each neighbour: samples of tr Σ⁻¹Σ′, or just its value; then Σ′α and b′, whitened."""
        problem = here.problem
        preconditioner = here.route.preconditioner
        factor = here.route.factor
        refactoring = factor is not None and factor.mild and self._refactors(problem.system, exact)
        none = np.zeros((problem.system.size, 0))
        left, right, errorless = (none, none, True) if refactoring else self._trace_vectors(here, exact)
        block = np.hstack([here.weights, right])
        image = problem.system.merged[0].apply(block)
        for other, step in neighbours:
            ratios = (other.noise_sds / problem.noise_sds)[:, None]  # into the whitening of `problem`
            by_noise = 2 * np.log(ratios).sum()
            change = (ratios * other.system.merged[0].apply(ratios * block) - image) / step
            traces = np.einsum("ij,ij->j", left, change[:, 1:])
            if factor and refactoring:
                nearby = self.route(other.system, here.route).factor
                assert nearby
                traces = np.array([nearby.logdet + by_noise - factor.logdet]) / step
            # The same trace for the preconditioner is known, and takes most of the variance.
            if preconditioner and here.probes is not None:
                moved = preconditioner.adapted(other.system, True)
                forms = column_dots(here.probes, moved.solve(here.probes / ratios) / ratios - right)
                traces += (moved.logdet + by_noise - preconditioner.logdet + forms) / step
            shift = (ratios[:, 0] * other.white_data - problem.white_data) / step
            yield traces.mean(keepdims=True) if errorless else traces, change[:, 0].copy(), shift

    def _refactors(self, system: System, exact: bool) -> bool:
        """Whether a trace is better taken from the determinant of a neighbour's own factor than from products."""
        return exact or self.cost < 2 * _FACTORED_PROBES * (system.cost + STEP_OVERHEAD / 16)

    def solve_scaled(self, here: Evaluation, columns: Array, accuracy: float = _SOLVE_AIM) -> Array:
        """C⁻¹ times `columns`, each as accurate for its own size."""
        sizes = np.linalg.norm(columns, axis=0)
        units = np.ascontiguousarray(columns / np.where(sizes > 0, sizes, 1.0))
        tol = max(self.options.tol, accuracy)
        return sizes * here.route.solve(here.problem.system, units, tol, self.options.maxiter, aim=accuracy).weights

    def gradient(self, here: Evaluation, neighbours: Neighbours) -> list[float]:
        """As in `derivatives`, for problems without a `log_factor`, and without the solves of the curvature."""
        weights = here.weights[:, 0]
        found = self.differences(here, neighbours, True)
        return [float((change / 2 - shift) @ weights - traces.mean() / 2) for traces, change, shift in found]

    def derivatives(self, here: Evaluation, neighbours: Neighbours, exact: bool) -> Derivatives:
        """The curvature is the average information: the mean of the observed and the expected one."""
        by_factor = []

        def noting_factors() -> Neighbours:
            for other, step in neighbours:
                by_factor.append((other.log_factor - here.problem.log_factor) / step)
                yield other, step

        traces, changes, shifts = map(np.array, zip(*self.differences(here, noting_factors(), exact)))
        columns = np.vstack([changes, shifts]).T
        gram = columns.T @ self.solve_scaled(here, columns)
        count = len(changes)
        by_misfit = by_factor + (changes / 2 - shifts) @ here.weights[:, 0]
        information = gram[:count, :count] / 2 + gram[count:, count:]
        return Derivatives.from_samples(by_misfit[:, None] - traces / 2, information)
