"""The same solve in the field's own space, for data that are rich and even."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import ndimage

from ...backend import (
    Array,
    ConvergenceError,
    Stored,
    Streams,
    backend_of,
    column_dots,
    map_slices,
    sign_columns,
    thread_count,
)
from ...krylov.cg import conjugate_gradients
from ..system import System
from .base import Offer, Request, Route, Solution


class ParameterSpace(Route):
    """Solves (Q⁻¹ + H)δ = Ãᵀrhs, with the matrix's diagonal in the cosine basis as preconditioner.

    The iterate is x = Q⁻¹δ, so the Q-norm of the residual, which bounds the error in posterior sds, is exact. Each
    correction uses Vecchia's GᵀG in place of Q⁻¹, and so costs no FFT; the next one repairs the difference.
    """

    name = "parameter space, cosine preconditioner"
    gain = 3e-4

    def __init__(self, system: System, probes: int, width: int, fallback: Callable[[], Route]) -> None:
        self.shape, self.whitener, self.fallback = system.cov.domain.shape, system.cov.whitener[0], fallback
        (m, n), streams = system.forward.shape, Streams((0,))

        def power(part: slice) -> Array:
            generators = streams.generators(range(probes)[part])
            block = system.pull(sign_columns(generators, m)) + self.whitener.adjoint(sign_columns(generators, n))
            return np.square(self._cosines(block)).sum(axis=-1)

        diagonal = np.sum(map_slices(power, probes, min(width, 16)), axis=0) / probes
        smooth = np.exp(ndimage.uniform_filter(np.log(diagonal), 3, mode="nearest"))
        corner = tuple(slice(3) for _ in self.shape)
        smooth[corner] = diagonal[corner]  # where it falls too steeply to be smoothed
        self._inverse = Stored(1 / smooth[..., None])
        self.step_cost = 0.55 * (2 * system.forward.cost + 2 * self.whitener.cost + (24 * math.log2(n) + 150) * n)
        self.cycle_cost = 2 * system.cost + 4 * (system.cov.cost + 2 * self.whitener.cost)

    def _cosines(self, block: Array) -> Array:
        return backend_of(block).fft.dctn(
            block.reshape(*self.shape, -1), axes=range(len(self.shape)), norm="ortho", workers=thread_count()
        )

    def _precondition(self, block: Array) -> Array:
        waves = self._cosines(block)
        waves *= self._inverse.like(block)
        options = {"axes": range(len(self.shape)), "norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        return backend_of(block).fft.idctn(waves, **options).reshape(block.shape)

    def _precision(self, block: Array) -> Array:
        return self.whitener.adjoint(self.whitener.apply(block))

    def _certify(self, system: System, rhs: Array, state: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        dual = backend_of(rhs).zeros((system.cov.shape[0], rhs.shape[1]), rhs) if state is None else state
        update = dual if state is None else system.smooth(dual)
        weights = rhs if state is None else rhs - system.push(update)
        residual = system.pull(weights) - dual
        return weights, dual, update, np.sqrt(np.abs(column_dots(residual, system.smooth(residual)))), residual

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
        dual = conjugate_gradients(system.smooth, self._precision, run.solution, target, 30, preconditioned_norm=True)
        return dual.solution, run.iterations

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        try:
            return super().solve(system, rhs, tol, maxiter, aim=aim)
        except ConvergenceError:  # its bound is the more easily stalled by rounding
            return self.fallback().solve(system, rhs, tol, maxiter, aim=aim)


def offer(request: Request) -> Offer | str:
    """Only a trial on a typical right-hand side can tell whether the data are even enough."""
    system, solves, cells = request.system, request.solves, request.system.cov.domain.size
    if request.in_data_space or not (system.cov.has_entries and system.cov.domain.even):
        return "needs an even grid and the entries of cov, and gives no diagnostics"
    cheap = request.rival < 1e6 * min(cells, 1e5) + 25 * (solves + 1) * system.cost
    if cheap or 20 * system.size < cells or request.budget.total < 1000 * cells:  # the last is for its Vecchia factor
        return "not worth a trial"
    route = ParameterSpace(system, int(np.clip(4 * solves, 32, 256)), request.budget.width(16), request.fallback)
    route.on(request.budget.device)
    route.data_space_cost, rng = request.rival / solves, np.random.default_rng(0)
    # A margin, since this route's operations run more slowly than its rivals' matrix products.
    if (affordable := int((request.rival / 1.4 / (solves + 1) - 4 * route.cycle_cost) / route.step_cost)) > 10:
        rhs = system.push(system.cov.whitener[1].apply(rng.standard_normal((cells, 1))))
        with suppress(ConvergenceError):
            trial = Route.solve(route, system, rhs + rng.standard_normal(rhs.shape), 0.01, min(affordable, 3000))
            return Offer(solves * (trial.report.iterations * route.step_cost + 4 * route.cycle_cost), lambda: route)
    return "its trial was too slow"
