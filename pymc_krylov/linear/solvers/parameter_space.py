"""The same solve in the field's own space, for data that are rich and even."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import ndimage

from ...backend import (
    Array,
    ConvergenceError,
    Stored,
    Streams,
    backend_of,
    column_dots,
    column_norms,
    map_slices,
    sign_columns,
    thread_count,
    to_host,
)
from ...krylov.cg import conjugate_gradients
from ..system import System
from .base import Offer, Request, Route, Solution


class _ErrorBound:
    """Bounds √(rᵀΣr), the error in posterior sds that a residual r stands for.

    For any v, rᵀΣr ≤ (r − Ãᵀv)ᵀQ(r − Ãᵀv) + vᵀv. With v = 0 the bound can be thousands of times too high, all of it in the
    smooth fields, which the data fix best. So v is the best one among the data that the `smooth` fields give.
    """

    def __init__(self, system: System, smooth: Array) -> None:
        data = system.apply_forward(smooth)
        values, vectors = np.linalg.eigh(data.T @ data)
        seen = values > 1e-9 * values[-1]
        pulled = system.apply_adjoint(
            data @ (vectors * seen / np.sqrt(np.where(seen, values, 1.0)))
        )  # of orthonormal data
        spread = system.apply_cov(pulled)
        values, vectors = np.linalg.eigh(pulled.T @ spread)
        best = ((vectors / (1 + np.abs(values))) @ vectors.T) @ spread.T
        self._pulled, self._best = Stored(pulled), Stored(best)

    def __call__(self, system: System, residual: Array) -> Array:
        data = self._best.like(residual) @ residual
        rest = residual - self._pulled.like(residual) @ data
        return np.sqrt(np.abs(column_dots(rest, system.apply_cov(rest))) + column_dots(data, data))


class ParameterSpace(Route):
    """Solves (Q⁻¹ + H)δ = Ãᵀrhs, with the matrix's diagonal in the cosine basis as preconditioner.

    The iterate is x = Q⁻¹δ, so the residual, which bounds the error in posterior sds, is exact. Each
    correction uses Vecchia's GᵀG in place of Q⁻¹, and so costs no FFT; the next one repairs the difference.
    """

    name = "parameter space, cosine preconditioner"
    gain = 3e-4
    on_trial = False

    def __init__(self, system: System, probes: int, width: int, fallback: Callable[[], Route], waves: int = 16) -> None:
        self.shape, self.inverse_cholesky, self.fallback = (
            system.cov.domain.shape,
            system.cov.inverse_cholesky[0],
            fallback,
        )
        (m, n), streams = system.forward.shape, Streams((0,))

        def power(part: slice) -> Array:
            generators = streams.generators(range(probes)[part])
            block = system.apply_adjoint(sign_columns(generators, m)) + self.inverse_cholesky.adjoint(
                sign_columns(generators, n)
            )
            return np.square(self._cosines(block)).sum(axis=-1)

        diagonal = np.sum(map_slices(power, probes, min(width, 16)), axis=0) / probes
        smooth = np.exp(ndimage.uniform_filter(np.log(diagonal), 3, mode="nearest"))
        corner = tuple(slice(3) for _ in self.shape)
        smooth[corner] = diagonal[corner]  # where it falls too steeply to be smoothed
        self._inverse = Stored(1 / smooth[..., None])
        self._bound = _ErrorBound(system, self._longest_waves(waves))
        self.step_cost = 0.55 * (
            2 * system.forward.cost + 2 * self.inverse_cholesky.cost + (24 * math.log2(n) + 150) * n
        )
        #: That of the cycles around the steps: their duals and their error bounds.
        self.cycles_cost = 5 * system.cost + 10 * (system.cov.cost + 2 * self.inverse_cholesky.cost)

    def _cosines(self, block: Array) -> Array:
        return backend_of(block).fft.dctn(
            block.reshape(*self.shape, -1), axes=range(len(self.shape)), norm="ortho", workers=thread_count()
        )

    def _longest_waves(self, count: int) -> Array:
        frequencies = sum(np.square(index) for index in np.indices(self.shape, sparse=True))
        chosen = np.argsort(frequencies, axis=None, kind="stable")[:count]
        waves = np.ones((1, len(chosen)))
        for size, index in zip(self.shape, np.unravel_index(chosen, self.shape)):
            waves = (waves[:, None] * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, index))).reshape(
                -1, len(chosen)
            )
        return waves

    def _precondition(self, block: Array) -> Array:
        waves = self._cosines(block)
        waves *= self._inverse.like(block)
        options = {"axes": range(len(self.shape)), "norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        return backend_of(block).fft.idctn(waves, **options).reshape(block.shape)

    def _precision(self, block: Array) -> Array:
        return self.inverse_cholesky.adjoint(self.inverse_cholesky.apply(block))

    def _certify(self, system: System, rhs: Array, state: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        if state is None:  # this residual only starts a correction in float32
            zero = backend_of(rhs).zeros((system.cov.shape[0], rhs.shape[1]), rhs)
            return rhs, zero, zero, column_norms(rhs), system.apply_adjoint(backend_of(rhs).cast(rhs, np.float32))
        update = system.apply_cov(state)
        weights = rhs - system.apply_forward(update)
        residual = system.apply_adjoint(weights) - state
        return weights, state, update, self._bound(system, residual), residual

    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        def apply(block: Array) -> Array:
            image = self._precision(block)
            image += system.hessian(block)
            return image

        solve = partial(conjugate_gradients, target=0.0, preconditioned_norm=True)
        # A cycle costs as much as a few steps, so none is short.
        wanted = np.where(reduction < 1, np.clip(reduction, 0.1 * self.gain, 0.01), 1.0)
        run = solve(apply, self._precondition, residual, maxiter=maxiter, reduction=wanted)
        if self.on_trial and run.iterations.max() == maxiter:
            raise ConvergenceError("The trial is too slow.")
        # The data magnify what separates Q·dual from the update.
        dual = solve(
            system.apply_cov, self._precision, run.solution, maxiter=30, reduction=np.maximum(wanted / 100, 1e-5)
        )
        return dual.solution, run.iterations

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        try:
            return super().solve(system, rhs, tol, maxiter, aim=aim)
        except ConvergenceError:  # its bound is the more easily stalled by rounding
            return self.fallback().solve(system, to_host(rhs), tol, maxiter, aim=aim).like(rhs)


def offer(request: Request) -> Offer | str:
    """Only a trial on a typical right-hand side can tell whether the data are even enough."""
    system, solves, cells = request.system, request.solves, request.system.cov.domain.size
    domain = system.cov.domain.of_each_part or system.cov.domain
    if request.in_data_space or not (system.cov.has_entries and domain.even):
        return "needs an even grid and the entries of cov, and gives no diagnostics"
    if system.forward.chunked:
        return "its many steps would each be two passes"
    cheap = request.rival < 1e6 * min(cells, 1e5) + 15 * (solves + 1) * system.cost
    if cheap or 20 * system.size < cells or request.budget.total < 1000 * cells:  # the last is for its Vecchia factor
        return "not worth a trial"
    probes, budget = int(np.clip(4 * solves, 32, 256)), request.budget
    waves = min(max(solves, 16), 64, int(2 * budget.total / budget.column))
    route = ParameterSpace(system, probes, budget.width(16), request.fallback, waves)
    route.on(budget.device)
    route.data_space_cost, rng = request.rival / solves, np.random.default_rng(0)
    affordable = int((request.rival / (solves + 1) - route.cycles_cost) / route.step_cost)
    # The first cycle gets half of the trial's steps, and takes about three quarters of a solve's.
    steps = min(3 * affordable // 2, 3000)
    if system.forward.black_boxes:  # a trial that fails must waste few calls
        steps = min(steps, 15 * solves)
    if affordable > 10:
        rhs = system.apply_forward(system.cov.inverse_cholesky[1].apply(rng.standard_normal((cells, 1))))
        route.on_trial = True
        with suppress(ConvergenceError):
            trial = Route.solve(route, system, rhs + rng.standard_normal(rhs.shape), 0.01, steps)
            route.on_trial = False
            return Offer(solves * (trial.report.iterations * route.step_cost + route.cycles_cost), lambda: route)
    return "its trial was too slow"
