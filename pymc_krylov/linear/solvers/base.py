"""What a solver offers for a request, and the route that it sets up if the planner takes the offer."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ...backend import (
    Array,
    ConvergenceError,
    Generators,
    backend_of,
    column_dots,
    column_norms,
    limit_threads,
    running_on,
    sign_columns,
    to_device,
    to_host,
)
from ...krylov.cg import conjugate_gradients
from ...operators.base import Operator
from ..budget import Budget
from ..results import Report
from ..system import System, counting
from .reweighted import noise_ratios, reweighted

DEFAULT_MAXITER = 10_000
#: The error in a row of C that corrections and probes can bear.
ROUGH = 1e-4
#: Float32 leaves no digits for the small eigenvalues once ‖K‖ passes this.
SINGLE_LIMIT = 1e8
#: The flops that fit in the time that Python takes for one step of an iteration.
STEP_OVERHEAD = 3e6
#: The steps in which a factor solves a nearby system.
_NEARBY_STEPS = 12


class UnsetTolerance(float):
    """The `tol` that the user left unset. Where an operator's own rounding keeps a solve from it, `loosest` will do."""

    loosest = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """y = C⁻¹ rhs and the field's `update` = Q·`dual`, with dual = Ãᵀy, in columns.

    `errors` bounds the error of `update` in posterior sds, and that of `weights` (y) in the 2-norm.
    """

    weights: Array
    dual: Array
    update: Array
    errors: Array
    iterations: Array
    report: Report

    def like(self, block: Array) -> "Solution":
        """With its vectors moved from the host to where `block` is."""
        weights, dual, update = (
            backend_of(block).convert(each, block) for each in (self.weights, self.dual, self.update)
        )
        return replace(self, weights=weights, dual=dual, update=update)


class Iterate(NamedTuple):
    """What a route corrects, the vectors of a `Solution` that follow from it, their error bounds, and what is left to solve."""

    state: Array | float
    weights: Array
    dual: Array
    update: Array
    errors: Array
    residual: Array


class Preconditioner(Protocol):
    """A matrix P = SSᵀ near C, with known log det P, and perhaps tr P⁻¹. Its part of low rank, if any, is I + ÛΛÛᵀ.

    Attributes
    ----------
    values, vectors
        Λ, and the rows of Ûᵀ.
    spare
        The columns that S has beyond its rows.
    """

    name: str
    logdet: float
    values: Array
    vectors: Array
    spare: int

    @property
    def inverse_trace(self) -> float | None: ...

    def precondition(self, block: Array) -> Array: ...

    def solve(self, block: Array) -> Array: ...

    def root(self, block: Array) -> Array: ...

    def adapted(self, system: Any, brief: bool = False) -> "Preconditioner":
        """One for a nearby system, as a smooth function of that system; itself if none is cheap, and then `Reweighted` serves.

        `brief` says that it will be applied only once or twice.
        """


class Factor(Protocol):
    """What a factorisation of C knows exactly: log det C, tr KC⁻¹, and the diagonals behind sds and leave-one-out."""

    logdet: float
    #: Whether `precondition` is C⁻¹ to eight digits, so that its results need no refinement.
    mild: bool

    @property
    def dof(self) -> float: ...

    def precondition(self, block: Array) -> Array: ...

    def inverse_draws(self, generators: Generators) -> Array:
        """A column for each generator, with the covariance C⁻¹."""

    def variances(self, operator: Operator | None, prior: Array | None) -> tuple[Array, Array] | None:
        """Those of `operator`·s, or of s, and their rounding errors, if they are cheap. It may need their `prior` ones."""

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None: ...


def inverse_draws_by_prior(system: System, factor: Factor, generators: Generators) -> Array:
    """As `Factor.inverse_draws`, from draws of the data."""
    signs = sign_columns(generators, system.size)
    prior = system.cov.root.draw(generators, 0.1)[0]
    return factor.precondition(signs + system.apply_forward(np.ascontiguousarray(prior.T)))


class Route:
    """A way to solve a system, set up once for many right-hand sides.

    Corrections may be rough, and made in float32. What is returned rests only on the error bound, which is
    recomputed in float64 after each of them.

    Attributes
    ----------
    gain
        How far one correction in float32 is asked to reduce the error.
    data_space_cost
        The cost of a solve in data space, which diagnostics need, where that is far above this route's own.
    single
        Whether its corrections start in float32.
    preconditioner, factor
        What it knows besides solves. Diagnostics need one of the two, and a route that has one works in data space.
    widest
        The columns in a block that suit it.
    steps_for_a_factor
        The steps on a nearby system that take as long as a new factor; 0 if it has none.
    device
        Where it iterates and certifies.
    """

    solver = "krylov"
    name: str
    single = True
    stiff = False
    gain = 1e-4
    data_space_cost = 0.0
    preconditioner: Preconditioner | None = None
    factor: Factor | None = None
    widest = 32
    steps_for_a_factor = 0
    device: str | None = None

    def on(self, device: str | None) -> Self:
        self.device = device
        return self

    def suited(self, budget: Budget) -> Budget:
        """How its draws are best cut into blocks."""
        return replace(budget, widest=self.widest)

    def for_system(self, system: System, solves: float) -> "Route":
        """The route for about so many `solves` of a nearby system: itself, unless a new one would be quicker."""
        return self

    def for_others(self) -> "Route":
        """The route that serves best for very many systems near its own, which it never solves."""
        return self

    def vectors(self, system: System, rhs: Array, tol: float, maxiter: int | None) -> tuple[Array, Array, Array]:
        """The weights, dual and update of `solve`. A factor that is known to be exact enough skips the proof of it."""
        solution = self.solve(system, rhs, tol, maxiter)
        return solution.weights, solution.dual, solution.update

    def _certify(self, system: System, rhs: Array, state: Array | None) -> Iterate:
        """All that follows from a `state`; None stands for the first one."""
        raise NotImplementedError

    def _correct(
        self, system: System, residual: Array, errors: Array, reduction: Array, maxiter: int
    ) -> tuple[Array, Array]:
        """A change of the iterate that scales its `errors` by about `reduction`, and its numbers of steps."""
        raise NotImplementedError

    @limit_threads()
    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        """Solve to within `tol`, or raise; go on towards a smaller `aim` while that makes progress.

        The solution's vectors are where `rhs` is: on the host, or on the route's device.
        """
        maxiter = maxiter or DEFAULT_MAXITER
        # The weights are about standard normal, and a product that is not exact may take a tenth of `tol`.
        allowed, aim = (
            tol / (20 * math.sqrt(system.size + 1)),
            min(0.9 * tol if system.cov.inexact else tol, aim or tol),
        )
        with counting() as products, system.allowing(allowed) as allowance, running_on(self.device) as copied:
            (_, *parts, errors, _), iterations = self._refine(system, to_device(rhs, self.device), aim, maxiter)
            weights, dual, update = map(to_host, parts) if isinstance(rhs, np.ndarray) else parts
        if allowance.achieved:
            sizes = column_norms(backend_of(weights).contiguous(weights))
            errors = errors + 2 * max(allowance.achieved) * system.sharpness * sizes
        worst, steps = float(errors.max(initial=0.0)), int(iterations.max(initial=0))
        reason = "the error bound is within tol" if worst <= tol else "maxiter" if steps >= maxiter else "rounding"
        if reason == "rounding" and isinstance(tol, UnsetTolerance) and system.of_low_precision:
            tol = tol.loosest
        report = Report(
            self.solver,
            self.name,
            worst <= tol,
            steps,
            worst,
            reason,
            products,
            device=self.device,
            copied=tuple(sorted(copied)),
        )
        if not report.converged:
            cause = (
                f"in maxiter={maxiter} steps. Raise maxiter, or memory for a better preconditioner"
                if steps >= maxiter
                else "and rounding lets it go no further: the operator is of low precision, or the noise is tiny "
                "against the signal. Use a float64 operator, or raise tol"
            )
            if (
                allowance.achieved
                and 2 * max(allowance.achieved) * system.sharpness * math.sqrt(system.size) > tol / 10
            ):
                cause = "since the product on scattered sites is not exact enough for so little noise. Raise tol, or use a Grid"
            raise ConvergenceError(f"The solve reached {worst:.2g} posterior sd, not tol={tol:g}, {cause}.", report)
        return Solution(weights, dual, update, errors, iterations, report)

    def _refine(self, system: System, rhs: Array, aim: float, maxiter: int) -> tuple[Iterate, Array]:
        iterations, single, stalls, margin = np.zeros(rhs.shape[1], int), self.single, 0, 0.8
        best = self._certify(system, rhs, None)
        while not ((errors := best.errors) <= aim).all() and iterations.max() < maxiter and stalls < 2:
            reduction = np.where(errors <= aim, 2.0, margin * aim / np.maximum(errors, aim))
            if single:  # equal cycles, so that the last is not a short one
                reduction **= 1 / max(1, np.ceil(np.log(reduction.min()) / np.log(self.gain)))
            # Float32 can stagnate without breaking down, and must leave steps for float64.
            left = int(maxiter - iterations.max())
            allowed = min(1000, (left + 1) // 2) if single else left
            with np.errstate(over="ignore", invalid="ignore"), system.allowing(ROUGH) if not stalls else nullcontext():
                scaled = backend_of(rhs).cast(best.residual, np.float32 if single else np.float64)
                change, steps = self._correct(system, scaled, errors, reduction, allowed)
            iterations += steps
            state = backend_of(rhs).cast(change, np.float64)
            state += best.state
            trial = self._certify(system, rhs, state)
            if not trial.errors.max() <= max(0.2 * errors.max(), 2 * aim):
                stalls, single = stalls + (not single), False
            elif trial.errors.max() > max(0.9 * errors.max(), aim):
                stalls += 1
            if trial.errors.max() < errors.max():
                best = trial
            else:  # a correction measures its progress in a norm of its own, so a short one can do harm
                margin /= 30
        return best, iterations


class DataSpace(Route):
    """Conjugate gradients on C. The residual's 2-norm bounds the error in posterior sds.

    Where K is huge, it magnifies the rounding of Ãᵀy beyond `tol`. So a `stiff` iterate holds the dual x below y,
    and sums its corrections apart. The bound is then ‖rhs − y − ÃQx‖ plus the Q-norm of Ãᵀy − x.
    """

    def __init__(self, preconditioner: Preconditioner, system: System, *, single: bool) -> None:
        self.preconditioner = preconditioner
        self.precondition = preconditioner.precondition
        self.noise_sds = system.noise_sds
        self.single = single
        self.stiff = not single or system.of_low_precision
        self.name = f"data space, {preconditioner.name}"

    def _certify(self, system: System, rhs: Array, state: Array | None) -> Iterate:
        if state is None:
            zero = backend_of(rhs).zeros((system.cov.shape[0], rhs.shape[1]), rhs)
            return Iterate(0.0, backend_of(rhs).zeros(rhs.shape, rhs), zero, zero, column_norms(rhs), rhs)
        weights = state[: system.size]
        pulled = system.apply_adjoint(weights)
        dual = state[system.size :] if self.stiff else pulled
        update = system.apply_cov(dual)
        residual = rhs - weights - system.apply_forward(update)
        errors = column_norms(residual)
        if self.stiff:
            errors += np.sqrt(np.abs(column_dots(pulled - dual, system.apply_cov(pulled - dual))))
        return Iterate(state, weights, dual, update, errors, residual)

    def _change(self, system: System, weights: Array) -> Array:
        backend = backend_of(weights)
        return (
            backend.concatenate([weights, system.apply_adjoint(backend.cast(weights, np.float64))])
            if self.stiff
            else weights
        )

    def _correct(
        self, system: System, residual: Array, errors: Array, reduction: Array, maxiter: int
    ) -> tuple[Array, Array]:
        target = reduction * column_norms(residual)
        precondition = reweighted(self.precondition, noise_ratios(self.noise_sds, system.noise_sds))
        run = conjugate_gradients(system.apply, precondition, residual, target, maxiter)
        return self._change(system, run.solution), run.iterations


class Factored(DataSpace):
    """The `factor` solves its own system in one step, and preconditions nearby ones. It stays on the host.

    `cost` is that of the factor, and `solve_cost` that of one column's solve with it.
    """

    solver, single, stiff = "direct", False, True
    factor: Factor

    def __init__(self, system: System, factor: Factor, name: str, cost: float, solve_cost: float) -> None:
        self.system = system
        self.noise_sds = system.noise_sds
        self.factor = factor
        self.precondition = factor.precondition
        self.name = name
        self.steps_for_a_factor = int(cost / (solve_cost + system.cost + STEP_OVERHEAD))

    def on(self, device: str | None) -> Self:
        return self

    def refactored(self, system: System) -> "Factored":
        """The same kind of route for another system."""
        raise NotImplementedError

    def for_system(self, system: System, solves: float) -> Route:
        if system is self.system:
            return self
        ratios = noise_ratios(self.noise_sds, system.noise_sds)
        steps = _NEARBY_STEPS * (1.0 if ratios is None else max(1.0, ratios.max() / ratios.min() / 2))
        return self.refactored(system) if self.steps_for_a_factor < solves * steps else self

    def vectors(self, system: System, rhs: Array, tol: float, maxiter: int | None) -> tuple[Array, Array, Array]:
        if system is not self.system or not self.factor.mild:
            return super().vectors(system, rhs, tol, maxiter)
        return self._exact_vectors(rhs)

    def _exact_vectors(self, rhs: Array) -> tuple[Array, Array, Array]:
        weights = self.factor.precondition(rhs)
        dual = self.system.apply_adjoint(weights)
        return weights, dual, self.system.apply_cov(dual)

    def _correct(
        self, system: System, residual: Array, errors: Array, reduction: Array, maxiter: int
    ) -> tuple[Array, Array]:
        if system is not self.system:
            return super()._correct(system, residual, errors, reduction, maxiter)
        return self._step(residual), np.zeros(residual.shape[1], int)

    def _step(self, residual: Array) -> Array:
        """The change of the iterate for its own system."""
        return self._change(self.system, self.factor.precondition(residual))


@dataclass(frozen=True, eq=False)
class Request:
    """About `solves` right-hand sides. `solver` is the user's choice, and `rival` the cost of the best offer so far.

    Attributes
    ----------
    in_data_space
        Whether the route must know a `factor` or a preconditioner in data space, as diagnostics need.
    fallback
        Makes such a route, for a solver that may stall.
    """

    system: System
    solves: int
    budget: Budget
    solver: str
    in_data_space: bool
    fallback: Callable[[], Route]
    rival: float = math.inf


@dataclass(frozen=True, eq=False)
class Offer:
    """The cost of a request in dense flops, set-up included, and how to set up.

    Attributes
    ----------
    decisive
        Whether the solvers after this one need not be asked.
    reusable
        Whether the route is the same for any number of solves, and so is set up only once.
    """

    cost: float
    build: Callable[[], Route]
    decisive: bool = False
    reusable: bool = False


#: It answers with an offer, or with the reason why it makes none.
Solver = Callable[[Request], Offer | str]
