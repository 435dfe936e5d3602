"""Preconditioned conjugate gradients on a block of independent systems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, backend_of

BlockMap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class CGRun:
    """`residuals` are the recursive ones: a caller that needs a guarantee recomputes them."""

    solution: Array
    iterations: Array
    residuals: Array
    steps: Array
    ratios: Array

    def tridiagonal(self, column: int) -> tuple[Array, Array]:
        """The diagonal and off-diagonal of the preconditioned matrix's Lanczos form."""
        steps = self.steps[: self.iterations[column], column]
        ratios = self.ratios[: len(steps) - 1, column]
        return 1 / steps + np.append(0.0, ratios / steps[:-1]), np.sqrt(ratios) / steps[:-1]


def conjugate_gradients(
    apply: BlockMap,
    precondition: BlockMap,
    rhs: Array,
    target: Array | float,
    maxiter: int,
    *,
    preconditioned_norm: bool = False,
    reduction: Array | float = 0.0,
) -> CGRun:
    """Iterate in the precision of `rhs` until each column's residual is below `target`, or `maxiter`.

    The residual is measured in the 2-norm, or in the norm of the preconditioner. A column also stops where that has fallen
    by `reduction`, or the matrix proves not to be positive definite. Each step costs one call of both maps.
    """
    backend, width = backend_of(rhs), rhs.shape[1]
    residual, solution, direction = (backend.zeros(rhs.shape, rhs) for _ in range(3))
    residual += rhs
    # All that the loop needs stays where `rhs` is. A column that has stopped takes steps of length zero.
    limit, share, previous, iterations = (backend.numbers(each, rhs) for each in (target, reduction, 1.0, 0.0))
    active = previous > 0
    steps: list[Array] = []
    ratios: list[Array] = []

    def quotient(first: Array, second: Array) -> Array:
        return backend.where(active, first / backend.where(active, second, 1.0), 0.0)

    def stopped(iteration: int) -> bool:
        return iteration == maxiter or (iteration % backend.steps_between_looks == 0 and not active.any())

    for iteration in range(maxiter + 1):
        if preconditioned_norm:
            search = precondition(residual)
            energy = backend.dots(residual, search)
        norms = abs(energy if preconditioned_norm else backend.dots(residual, residual)) ** 0.5
        if iteration == 0:
            limit = backend.where(limit > share * norms, limit, share * norms)
        active &= norms > limit
        if stopped(iteration):
            break
        if not preconditioned_norm:
            search = precondition(residual)
            energy = backend.dots(residual, search)
        active &= energy > 0
        ratios.append(quotient(energy, previous))
        backend.combine(direction, ratios[-1], search, active)
        image = apply(direction)
        curvature = backend.dots(direction, image)
        active &= curvature > 0
        steps.append(quotient(energy, curvature))
        backend.combine(solution, 1.0, direction, steps[-1])
        backend.combine(residual, 1.0, image, -steps[-1])
        iterations += active
        previous = energy
    table = backend.to_host(backend.concatenate([iterations, norms, *steps, *ratios[1:]])).reshape(-1, width)
    return CGRun(solution, table[0].astype(int), table[1], table[2 : 2 + len(steps)], table[2 + len(steps) :])
