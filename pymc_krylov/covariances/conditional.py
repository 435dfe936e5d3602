"""Draws of a field at targets, given its values on its own cells."""

import numpy as np

from ..backend import Array, ConvergenceError
from ..krylov.cg import conjugate_gradients
from ..operators.allowance import allowing
from .base import BaseCovariance, Subset, Widened, check_prior_error
from .roots import ROUNDING

_MAX_STEPS = 1000


class Kriging:
    """For the covariance `cov`, which is `widened` to the targets. Only the cells that are `known` are conditioned on."""

    def __init__(self, cov: BaseCovariance, widened: Widened, known: Array, tol: float) -> None:
        self.wide = widened.cov
        self.targets = widened.targets
        self.tol = tol
        variances = cov.diagonal()
        self.cells = np.flatnonzero(known & (variances > 0))
        self.places = widened.own[self.cells]
        self.cov = cov if len(self.cells) == cov.domain.size else Subset(cov, self.cells)
        # As in the roots, for repeated sites and smooth kernels.
        self.floor = 10 * ROUNDING * variances[self.cells, None]

    def _weights(self, gap: Array) -> Array:
        """Q⁻¹·gap. In the norm of Q⁻¹ the residual bounds the error of every functional, in its prior sds."""
        run = conjugate_gradients(
            lambda block: self.cov.apply(block) + self.floor * block,
            self.cov.approximate_inverse.apply,
            gap[:, None],
            self.tol / 10,
            _MAX_STEPS,
            preconditioned_norm=True,
        )
        if not run.residuals[0] <= self.tol:
            raise ConvergenceError(
                "The field's values could not be carried to the new sites, since its covariance is nearly singular. Use a "
                "rougher kernel, or add the sites to its Points."
            )
        return run.solution[:, 0]

    def draw(self, deviation: Array, rng: np.random.Generator) -> Array:
        """A prior draw, moved by kriging so that it meets `deviation`."""
        field = np.zeros(self.wide.domain.size)
        if not np.isin(self.targets, self.places).all():
            (field,), errors = self.wide.fixed_noise_root().draw([rng], self.tol / 4)
            check_prior_error(errors, self.tol)
            with allowing(lambda: ROUNDING):
                weights = self._weights(deviation[self.cells] - field[self.places]) if len(self.cells) else np.zeros(0)
                field = field + self.wide.apply(np.bincount(self.places, weights, len(field))[:, None])[:, 0]
        field[self.places] = deviation[self.cells]
        return field[self.targets]
