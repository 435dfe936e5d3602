"""The whitened system C = I + ÃQÃᵀ behind every posterior quantity, and the routes that solve it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._checks import Array
from .._errors import ConvergenceError
from .._threads import limit_threads
from ..operators.base import Operator
from ..solvers._numba import column_dots, column_norms
from ..solvers.cg import conjugate_gradients
from .results import Report

DEFAULT_MAXITER = 10_000


@dataclass(frozen=True, eq=False)
class System:
    """`forward` is Ã = WA, and `cov` is the prior covariance with λ already in it."""

    forward: Operator
    cov: Operator

    #: What set-ups for different numbers of solves can share.
    shared: dict[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.forward.shape[0]

    @property
    def prefers_wide_blocks(self) -> bool:
        return self.cov.prefers_wide_blocks

    @property
    def cost(self) -> float:
        return 2 * self.forward.cost + self.cov.cost + 100.0 * self.size

    @cached_property
    def norm(self) -> float:
        """About ‖K‖, from below."""
        image = self.signal(np.random.default_rng(0).normal(size=(self.size, 1)))
        return float(np.linalg.norm(self.signal(image)) / (np.linalg.norm(image) or 1.0))

    def signal(self, block: Array) -> Array:
        """K block, where K = ÃQÃᵀ."""
        return self.forward.apply(self.cov.apply(self.forward.adjoint(block)))

    def hessian(self, block: Array) -> Array:
        """ÃᵀÃ block."""
        return self.forward.adjoint(self.forward.apply(block))

    def apply(self, block: Array) -> Array:
        image = self.signal(block)
        image += block
        return image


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


class Preconditioner(Protocol):
    name: str
    cost: float

    def precondition(self, block: Array) -> Array: ...


class Route(ABC):
    """A way to solve a system, set up once for many right-hand sides.

    Corrections may be rough, and made in float32. What is returned rests only on the error bound, which is
    recomputed in float64 after each of them.
    """

    solver = "krylov"
    name: str
    single = True
    #: How far one correction in float32 is asked to reduce the error.
    gain = 1e-4
    #: The cost of a solve in data space, which diagnostics need, where that is far above this route's own.
    data_space_cost = 0.0

    @abstractmethod
    def _certify(self, system: System, rhs: Array, state: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        """The weights, dual, update, error bounds and residual of an iterate; None stands for zero."""

    @abstractmethod
    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        """A change of the iterate that scales the error by about `reduction`, and its numbers of steps."""

    def report(self, errors: Array, iterations: Array, tol: float) -> Report:
        worst = float(errors.max(initial=0.0))
        return Report(self.solver, self.name, worst <= tol, int(iterations.max(initial=0)), worst)

    @limit_threads()
    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        """Solve to within `tol`, or raise; go on towards a smaller `aim` while that makes progress."""
        aim, maxiter = min(tol, aim or tol), maxiter or DEFAULT_MAXITER
        state, iterations, single, stalls = None, np.zeros(rhs.shape[1], int), self.single, 0
        *parts, errors, residual = self._certify(system, rhs, None)
        while not (errors <= aim).all() and iterations.max() < maxiter and stalls < 2:
            reduction = np.where(errors <= aim, 2.0, 0.8 * aim / np.maximum(errors, aim))
            if single:  # equal cycles, so that the last is not a short one
                reduction **= 1 / max(1, np.ceil(np.log(reduction.min()) / np.log(self.gain)))
            # Float32 can stagnate without breaking down, and must leave steps for float64.
            left = int(maxiter - iterations.max())
            allowed = min(1000, (left + 1) // 2) if single else left
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = residual.astype(np.float32 if single else np.float64)
                change, steps = self._correct(system, scaled, reduction, allowed)
            iterations += steps
            trial = change.astype(np.float64) + (0.0 if state is None else state)
            *trial_parts, trial_errors, trial_residual = self._certify(system, rhs, trial)
            if not trial_errors.max() <= max(0.2 * errors.max(), 2 * aim):
                stalls, single = stalls + (not single), False
            elif trial_errors.max() > max(0.9 * errors.max(), aim):
                stalls += 1
            if trial_errors.max() < errors.max():
                state, parts, errors, residual = trial, trial_parts, trial_errors, trial_residual
        if not (errors <= tol).all():
            cause = (
                f"in maxiter={maxiter} steps. Raise maxiter, or memory for a better preconditioner"
                if iterations.max() >= maxiter
                else "and rounding lets it go no further: the operator is of low precision, or the noise is tiny "
                "against the signal. Use a float64 operator, or raise tol"
            )
            raise ConvergenceError(
                f"The solve reached {errors.max():.2g} posterior sd, not tol={tol:g}, {cause}.",
                self.report(errors, iterations, tol),
            )
        return Solution(parts[0], parts[1], parts[2], errors, iterations)


class DataSpace(Route):
    """Conjugate gradients on C. The residual's 2-norm bounds the error in posterior sds.

    Where K is huge, it magnifies the rounding of Ãᵀy beyond `tol`. So a `stiff` iterate holds the dual x below y,
    and sums its corrections apart. The bound is then ‖rhs − y − ÃQx‖ plus the Q-norm of Ãᵀy − x.
    """

    def __init__(self, preconditioner: Preconditioner, *, single: bool) -> None:
        self.preconditioner, self.single, self.stiff = preconditioner, single, not single
        self.name = f"data space, {preconditioner.name}"

    def _certify(self, system: System, rhs: Array, state: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        if state is None:
            zero = np.zeros((system.cov.shape[0], rhs.shape[1]))
            return np.zeros_like(rhs), zero, zero, column_norms(rhs), rhs
        weights = state[: system.size]
        pulled = system.forward.adjoint(weights)
        dual = state[system.size :] if self.stiff else pulled
        update = system.cov.apply(dual)
        residual = rhs - weights - system.forward.apply(update)
        errors = column_norms(residual)
        if self.stiff:
            errors += np.sqrt(np.abs(column_dots(pulled - dual, system.cov.apply(pulled - dual))))
        return weights, dual, update, errors, residual

    def _change(self, system: System, weights: Array) -> Array:
        return np.vstack([weights, system.forward.adjoint(weights.astype(np.float64))]) if self.stiff else weights

    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        target = reduction * column_norms(residual)
        run = conjugate_gradients(system.apply, self.preconditioner.precondition, residual, target, maxiter)
        return self._change(system, run.solution), run.iterations
