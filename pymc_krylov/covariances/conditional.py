"""Draws of a field on more cells, given its values on its own."""

from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..backend import Array, ConvergenceError
from ..krylov.cg import BlockMap, conjugate_gradients
from ..operators.allowance import allowing
from .base import DENSE_ROOT_SIZE, BaseCovariance, check_prior_error
from .roots import ROUNDING


class Extension:
    """`wider` is `cov` on more cells, among which its own are at `places`."""

    def __init__(self, cov: BaseCovariance, wider: BaseCovariance, places: Array, tol: float) -> None:
        self.cov, self.wider, self.places, self.tol = cov, wider, places, tol
        # As in the roots, for repeated sites and smooth kernels.
        self.floor = 10 * ROUNDING * cov.diagonal()[:, None]

    @cached_property
    def _precondition(self) -> BlockMap:
        if self.cov.domain.size <= DENSE_ROOT_SIZE:
            return partial(linalg.cho_solve, linalg.cho_factor(self.cov.dense() + np.diag(self.floor[:, 0])))
        inverse_cholesky = self.cov.inverse_cholesky[0]
        return lambda block: inverse_cholesky.adjoint(inverse_cholesky.apply(block))

    def draw(self, deviation: Array, rng: np.random.Generator) -> Array:
        """A prior draw, moved by kriging so that it meets `deviation`."""
        (prior,), errors = self.wider.fixed_noise_root().draw([rng], self.tol / 4)
        check_prior_error(errors, self.tol)
        gap, dual = (deviation - prior[self.places])[:, None], np.zeros((len(prior), 1))
        with allowing(lambda: ROUNDING):
            # In the norm of Q⁻¹ the residual bounds the error of every functional, in its prior sds.
            run = conjugate_gradients(
                lambda block: self.cov.apply(block) + self.floor * block,
                self._precondition,
                gap,
                self.tol / 10,
                1000,
                preconditioned_norm=True,
            )
            if not run.residuals[0] <= self.tol:
                raise ConvergenceError(
                    "The field's values could not be carried to the new sites, since its covariance is nearly singular. Use a "
                    "rougher kernel, or add the sites to its Points."
                )
            dual[self.places] = run.solution
            field = prior + self.wider.apply(dual)[:, 0]
        field[self.places] = deviation
        return field
