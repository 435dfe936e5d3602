"""The same solve in the field's own space, for data that are rich and even."""

import math

import numpy as np
from scipy import fft, ndimage

from .._checks import Array
from .._errors import ConvergenceError
from .._random import Streams, sign_columns
from .._threads import parallel_map, slices, thread_count
from ..covariances.base import BaseCovariance
from ..solvers._numba import column_dots
from ..solvers.cg import conjugate_gradients
from .system import Route, Solution, System


class ParameterSpace(Route):
    """Solves (Q⁻¹ + H)δ = Ãᵀrhs, with the matrix's diagonal in the cosine basis as preconditioner.

    The iterate is x = Q⁻¹δ, so the Q-norm of the residual, which bounds the error in posterior sds, is exact. Each
    correction uses Vecchia's GᵀG in place of Q⁻¹, and so costs no FFT; the next one repairs the difference.
    """

    name = "parameter space, cosine preconditioner"
    gain = 3e-4

    def __init__(self, system: System, probes: int, width: int, fallback: Route) -> None:
        assert isinstance(system.cov, BaseCovariance)
        self.shape, self.factor, self.fallback = system.cov.domain.shape, system.cov.whitener[0], fallback
        (m, n), streams = system.forward.shape, Streams((0,))

        def power(part: slice) -> Array:
            generators = streams.generators(range(probes)[part])
            block = system.forward.adjoint(sign_columns(generators, m)) + self.factor.adjoint(
                sign_columns(generators, n)
            )
            return np.square(self._cosines(block)).sum(axis=-1)

        diagonal = np.sum(parallel_map(power, slices(probes, min(width, 16))), axis=0) / probes
        smooth = np.exp(ndimage.uniform_filter(np.log(diagonal), 3, mode="nearest"))
        corner = tuple(slice(3) for _ in self.shape)
        smooth[corner] = diagonal[corner]  # where it falls too steeply to be smoothed
        self._inverse = 1 / smooth[..., None]
        self.step_cost = 0.55 * (2 * system.forward.cost + 2 * self.factor.cost + (24 * math.log2(n) + 150) * n)
        self.cycle_cost = 2 * system.cost + 4 * (system.cov.cost + 2 * self.factor.cost)

    def _cosines(self, block: Array) -> Array:
        return fft.dctn(
            block.reshape(*self.shape, -1), axes=range(len(self.shape)), norm="ortho", workers=thread_count()
        )

    def _precondition(self, block: Array) -> Array:
        waves = self._cosines(block)
        waves *= self._inverse.astype(block.dtype, copy=False)
        options = {"axes": range(len(self.shape)), "norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        return fft.idctn(waves, **options).reshape(block.shape)

    def _precision(self, block: Array) -> Array:
        return self.factor.adjoint(self.factor.apply(block))

    def _certify(self, system: System, rhs: Array, state: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        dual = np.zeros((system.cov.shape[0], rhs.shape[1])) if state is None else state
        update = dual if state is None else system.cov.apply(dual)
        weights = rhs if state is None else rhs - system.forward.apply(update)
        residual = system.forward.adjoint(weights) - dual
        return weights, dual, update, np.sqrt(np.abs(column_dots(residual, system.cov.apply(residual)))), residual

    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        def apply(block: Array) -> Array:
            image = self._precision(block)
            image += system.hessian(block)
            return image

        def norms(block: Array, image: Array) -> Array:
            return np.sqrt(np.abs(column_dots(block, image)))

        target = np.maximum(0.5 * reduction, 0.1 * self.gain) * norms(residual, self._precondition(residual))
        run = conjugate_gradients(apply, self._precondition, residual, target, maxiter, preconditioned_norm=True)
        target = 1e-5 * norms(run.solution, self._precision(run.solution))
        dual = conjugate_gradients(
            system.cov.apply, self._precision, run.solution, target, 30, preconditioned_norm=True
        )
        return dual.solution, run.iterations

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        try:
            return super().solve(system, rhs, tol, maxiter, aim=aim)
        except ConvergenceError:  # its bound is the more easily stalled by rounding
            return self.fallback.solve(system, rhs, tol, maxiter, aim=aim)
