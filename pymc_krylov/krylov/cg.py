"""Preconditioned conjugate gradients on a block of independent systems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, backend_of, column_dots, column_norms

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
    iterations, active, previous = np.zeros(width, int), np.ones(width, bool), np.ones(width)
    steps: list[Array] = []
    ratios: list[Array] = []
    for iteration in range(maxiter + 1):
        if not preconditioned_norm:
            norms = column_norms(residual)
            active &= norms > target
            if not active.any():
                break
        search = precondition(residual)
        energy = column_dots(residual, search)
        if preconditioned_norm:
            norms = np.sqrt(np.abs(energy))
        if iteration == 0:
            target = np.maximum(target, reduction * norms)
        active &= (norms > target) & (energy > 0)
        if not active.any() or iteration == maxiter:
            break
        ratios.append(np.divide(energy, previous, out=np.zeros(width), where=active))
        backend.combine(direction, ratios[-1], search, active)
        image = apply(direction)
        curvature = column_dots(direction, image)
        active &= curvature > 0
        steps.append(np.divide(energy, curvature, out=np.zeros(width), where=active))
        backend.combine(solution, 1.0, direction, steps[-1])
        backend.combine(residual, 1.0, image, -steps[-1])
        iterations += active
        previous = energy
    return CGRun(solution, iterations, norms, np.reshape(steps, (-1, width)), np.reshape(ratios[1:], (-1, width)))
