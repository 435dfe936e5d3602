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


class Iteration:
    """The state of conjugate gradients, in the precision and the place of `rhs`. A step calls both maps once.

    A column that is not `active` takes steps of length zero. It stops being so if the matrix proves not to be positive definite.
    """

    def __init__(self, apply: BlockMap, precondition: BlockMap, rhs: Array) -> None:
        self.apply, self.precondition, self.backend = apply, precondition, backend_of(rhs)
        self.residual, self.solution, self._direction = (self.backend.empty(rhs.shape, rhs) for _ in range(3))
        self.residual[...], self.solution[...], self._direction[...] = rhs, 0, 0
        self.counts, self._previous = (self.backend.numbers(each, rhs) for each in (0.0, 1.0))
        self.active = self._previous > 0
        self.steps: list[Array] = []
        self.ratios: list[Array] = []
        self._searched: tuple[Array, Array] | None = None
        self._before_shift: Array | None = None
        #: The last direction's image and curvature.
        self._last: tuple[Array, Array]

    def _search(self) -> tuple[Array, Array]:
        if self._searched is None:
            search = self.precondition(self.residual)
            self._searched = search, self.backend.dots(self.residual, search)
        return self._searched

    @property
    def preconditioned(self) -> Array:
        """The preconditioner times the residual."""
        return self._search()[0]

    def norms(self, preconditioned: bool = True) -> Array:
        """Of the residuals: in the norm of the preconditioner, or else in the 2-norm."""
        return abs(self._search()[1] if preconditioned else self.backend.dots(self.residual, self.residual)) ** 0.5

    def shift(self, change: Array) -> None:
        """Add to the right-hand side. If that is small against the residual, the next direction is conjugate to the last."""
        if self.steps:
            self._before_shift = self._search()[1]
        self.residual += change
        self._searched = None
        if self.steps:
            image, curvature = self._last
            self._move(self._quotient(self.backend.dots(self._direction, self.residual), curvature), image)

    def _move(self, length: Array, image: Array) -> None:
        self.backend.combine(self.solution, 1.0, self._direction, length)
        self.backend.combine(self.residual, 1.0, image, -length)

    def _quotient(self, first: Array, second: Array) -> Array:
        return self.backend.where(self.active, first / self.backend.where(self.active, second, 1.0), 0.0)

    def step(self) -> None:
        backend, (search, energy) = self.backend, self._search()
        self.active &= energy > 0
        if self._before_shift is None:
            self.ratios.append(self._quotient(energy, self._previous))
        else:
            conjugate = -self._quotient(backend.dots(search, self._last[0]), self._last[1])
            self.ratios.append(backend.where(energy < 2 * self._before_shift, conjugate, 0.0))
        backend.combine(self._direction, self.ratios[-1], search, self.active)
        image = self.apply(self._direction)
        curvature = backend.dots(self._direction, image)
        self.active &= curvature > 0
        self.steps.append(self._quotient(energy, curvature))
        self._move(self.steps[-1], image)
        self.counts += self.active
        self._previous, self._last = energy, (image, curvature)
        self._searched = self._before_shift = None

    def advance(self, limit: Array, maxiter: int, first: int | None = None) -> Array:
        """Step with all columns, until all `norms` are within `limit`, or there have been `maxiter` steps in all.

        It takes `first` steps before it looks, by default the back end's usual number. It returns the norms, on the host.
        """
        batch = self.backend.steps_between_looks if first is None else first
        while True:
            for _ in range(min(batch, maxiter - len(self.steps))):
                self.step()
            batch, norms = self.backend.steps_between_looks, self.backend.to_host(self.norms() * self.active)
            if len(self.steps) >= maxiter or not (norms > limit).any():
                return norms


def conjugate_gradients(
    apply: BlockMap,
    precondition: BlockMap,
    rhs: Array,
    target: Array | float,
    maxiter: int,
    *,
    preconditioned_norm: bool = False,
) -> CGRun:
    """Iterate until each column's residual is below `target`, or `maxiter`. Each column stops on its own.

    The residual is measured in the 2-norm, or in the norm of the preconditioner.
    """
    backend, state = backend_of(rhs), Iteration(apply, precondition, rhs)
    limit = backend.numbers(target, rhs)
    for count in range(maxiter + 1):
        norms = state.norms(preconditioned_norm)
        state.active &= norms > limit
        if count == maxiter or (count % backend.steps_between_looks == 0 and not state.active.any()):
            break
        state.step()
    table = backend.to_host(backend.concatenate([state.counts, norms, *state.steps, *state.ratios[1:]]))
    counts, residuals, steps, ratios = np.split(table.reshape(-1, rhs.shape[1]), [1, 2, 2 + len(state.steps)])
    return CGRun(state.solution, counts[0].astype(int), residuals[0], steps, ratios)
