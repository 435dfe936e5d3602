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
    to_host,
)
from ...backend.cosines import CosineFilter, cosine_transform
from ...krylov.cg import BlockMap, Iteration
from ..system import System
from .base import Iterate, Offer, Request, Route, Solution

#: What the residual falls by before the dual catches up. Further on, the difference of GᵀG from Q⁻¹ would be most of it.
_STAGE = 0.04
_MOST_STAGES = 16
#: About the ratio of the error's bound to the residual's norm in the preconditioner.
_LOOSENESS = 4.0


class _SmoothFields:
    """The fields QÃᵀU, where the orthonormal columns of U are the data of some long `waves`. The data fix these best."""

    def __init__(self, system: System, waves: Array) -> None:
        data = system.apply_forward(waves)
        values, vectors = np.linalg.eigh(data.T @ data)
        seen = values > 1e-9 * values[-1]
        duals = system.apply_adjoint(data @ (vectors * seen / np.sqrt(np.where(seen, values, 1.0))))
        fields = system.apply_cov(duals)
        data, gram = system.apply_forward(fields), duals.T @ fields
        self._duals, self._fields, self._data = map(Stored, (duals, fields, data))
        self._best = Stored(np.linalg.inv(np.eye(len(gram)) + gram))
        self._nearest = Stored(np.linalg.pinv(gram + data.T @ data, 1e-14, hermitian=True))
        values = np.abs(np.linalg.eigvalsh(gram))
        #: About how far the data magnify an error in the prior's norm: in these fields, and in the `bound` of the others.
        self.magnification = 1 + math.sqrt(values.max()) + np.median(values) * math.sqrt(len(gram) / len(duals))

    def nearest(self, rhs: Array) -> tuple[Array, Array, Array]:
        """The weights, dual and update of the one that is nearest to the solution."""
        data = self._data.like(rhs)
        shares = self._nearest.like(rhs) @ (data.T @ rhs)
        return rhs - data @ shares, self._duals.like(rhs) @ shares, self._fields.like(rhs) @ shares

    def bound(self, system: System, residual: Array) -> Array:
        """Bounds √(rᵀΣr), the error in posterior sds that a residual r stands for.

        For any v, rᵀΣr ≤ (r − Ãᵀv)ᵀQ(r − Ãᵀv) + vᵀv. With v = 0 the bound can be thousands of times too high, all of it in
        the smooth fields. So v is the best one in the span of U.
        """
        data = self._best.like(residual) @ (self._fields.like(residual).T @ residual)
        rest = residual - self._duals.like(residual) @ data
        return np.sqrt(np.abs(column_dots(rest, system.apply_cov(rest))) + column_dots(data, data))


class _Dual:
    """Follows a growing update δ with an x whose image Qx is near it. The iteration takes x + GᵀG(δ − Qx) for Q⁻¹δ."""

    def __init__(self, cov: BlockMap, precision: BlockMap, like: Array) -> None:
        self.cov, self.precision, self.backend = cov, precision, backend_of(like)
        self.dual, self.image = (self.backend.zeros(like.shape, like) for _ in range(2))

    def follow(self, update: Array) -> Array:
        """Close most of the gap, and return what that changes in the residual."""
        inner = Iteration(self.cov, self.precision, update - self.image)
        change = inner.preconditioned
        inner.advance(0.1 * inner.norms(), 10)
        self.dual += inner.solution
        self.image = update - inner.residual
        return change - inner.solution - inner.preconditioned

    def finish(self, update: Array, limit: Array) -> Array:
        """x in float64, with a gap within `limit` in the prior's norm. Float32 could not even measure that."""
        dual = self.backend.cast(self.dual, np.float64)
        gap = self.backend.cast(update - self.cov(dual), np.dtype(f"f{update.itemsize}"))
        inner = Iteration(self.cov, self.precision, gap)
        inner.advance(limit, 30)
        dual += inner.solution
        return dual


class ParameterSpace(Route):
    """Solves (Q⁻¹ + H)δ = Ãᵀrhs, with the matrix's diagonal in the cosine basis as preconditioner.

    The iterate is x = Q⁻¹δ, so the residual, which bounds the error in posterior sds, is exact. The steps use
    Vecchia's GᵀG in place of Q⁻¹, and so cost no FFT. The difference is repaired on the way, without a restart.
    """

    name = "parameter space, cosine preconditioner"
    gain = 1e-6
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
            return np.square(cosine_transform(block, self.shape)).sum(axis=-1)

        diagonal = np.sum(map_slices(power, probes, min(width, 16)), axis=0) / probes
        smooth = np.exp(ndimage.uniform_filter(np.log(diagonal), 3, mode="nearest"))
        corner = tuple(slice(3) for _ in self.shape)
        smooth[corner] = diagonal[corner]  # where it falls too steeply to be smoothed
        self._precondition = CosineFilter(1 / smooth)
        self._smooth = _SmoothFields(system, self._longest_waves(waves))
        self.step_cost = 0.55 * (
            2 * system.forward.cost + 2 * self.inverse_cholesky.cost + (24 * math.log2(n) + 150) * n
        )
        #: That of the cycles around the steps: their duals and their error bounds.
        self.cycles_cost = 5 * system.cost + 10 * (system.cov.cost + 2 * self.inverse_cholesky.cost)

    def _longest_waves(self, count: int) -> Array:
        frequencies = sum(np.square(index) for index in np.indices(self.shape, sparse=True))
        chosen = np.argsort(frequencies, axis=None, kind="stable")[:count]
        waves = np.ones((1, len(chosen)))
        for size, index in zip(self.shape, np.unravel_index(chosen, self.shape)):
            waves = (waves[:, None] * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, index))).reshape(
                -1, len(chosen)
            )
        return waves

    def _precision(self, block: Array) -> Array:
        return self.inverse_cholesky.adjoint(self.inverse_cholesky.apply(block))

    def _certify(self, system: System, rhs: Array, state: Array | None) -> Iterate:
        if state is None:  # this residual only starts a correction in float32
            weights, state, update = self._smooth.nearest(rhs)
            residual = system.apply_adjoint(backend_of(rhs).cast(weights, np.float32)) - state
            errors = np.sqrt(column_dots(weights, weights) + np.abs(column_dots(state, update)))
            return Iterate(state, weights, state, update, errors, residual)
        update = system.apply_cov(state)
        weights = rhs - system.apply_forward(update)
        residual = system.apply_adjoint(weights) - state
        return Iterate(state, weights, state, update, self._smooth.bound(system, residual), residual)

    def _correct(
        self, system: System, residual: Array, errors: Array, reduction: Array, maxiter: int
    ) -> tuple[Array, Array]:
        def apply(block: Array) -> Array:
            image = self._precision(block)
            image += system.hessian(block)
            return image

        main, dual = Iteration(apply, self._precondition, residual), _Dual(system.apply_cov, self._precision, residual)
        goal = np.minimum(reduction, 0.1) * errors + 1e-30  # a cycle costs as much as a few steps, so none is short
        final, norms, reached = goal / _LOOSENESS, to_host(main.norms()), False
        for _ in range(_MOST_STAGES if np.isfinite(norms).all() else 0):
            start = np.maximum(norms, final)
            stages = max(1, math.ceil(math.log((final / start).min()) / math.log(_STAGE)))
            main.advance(start * (final / start) ** (1 / stages), maxiter)
            if len(main.steps) == maxiter:
                break
            if stages == 1:
                excess = self._smooth.bound(system, main.residual) / goal
                if reached := (excess <= 1).all():
                    break
                final = np.where(excess > 1, 0.9 * to_host(main.norms()) / np.fmax(excess, 1), final)
            main.shift(dual.follow(main.solution))
            norms = to_host(main.norms())
            if not (norms <= np.maximum(0.5 * start, 4 * final)).all():
                break  # under a very smooth prior, GᵀG can be too far from Q⁻¹
        if self.on_trial and not reached:
            raise ConvergenceError("The trial is too slow.")
        return dual.finish(main.solution, goal / self._smooth.magnification), to_host(main.counts).astype(int)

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
