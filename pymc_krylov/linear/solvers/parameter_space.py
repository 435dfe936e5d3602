"""The same solve in the field's own space, for data that are rich and even."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from ...backend import (
    Array,
    ConvergenceError,
    Stored,
    Streams,
    backend_of,
    column_norms,
    map_slices,
    running_on,
    sign_columns,
    to_device,
    to_host,
)
from ...backend.cosines import CosineFilter, cosine_transform
from ...krylov.cg import BlockMap, Iteration
from ..system import System
from .base import Iterate, Offer, Request, Route, Solution

#: What the residual falls by before the dual catches up. Further on, the difference of GᵀG from Q⁻¹ would be most of it.
_STAGE = 0.025
_MOST_STAGES = 24
#: About the ratio of the error's bound to the residual's norm in the preconditioner.
_LOOSENESS = 4.0
#: A trial first solves to this rough `tol`. A whole solve takes about `_SLOWING` times its steps.
_ROUGH_TOL, _SLOWING = 3.0, 3


def _whitening(gram: Array, least: float) -> Array:
    """B with BᵀGB = I, but for columns of zeros where an eigenvalue is under the share `least` of the largest."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > least * values[-1]
    return vectors * kept / np.sqrt(np.where(kept, values, 1.0))


class _SmoothFields:
    """The fields QÃᵀU, where the orthonormal columns of U are the data of some long `waves`. The data fix these best."""

    def __init__(self, system: System, waves: Array) -> None:
        data, convert = system.apply_forward(waves), partial(backend_of(waves).convert, like=waves)
        duals = system.apply_adjoint(data @ convert(_whitening(to_host(data.T @ data), 1e-9)))
        fields = system.apply_cov(duals)
        data, gram = system.apply_forward(fields), to_host(duals.T @ fields)
        basis = _whitening(gram + to_host(data.T @ data), 1e-14)  # orthonormal in the posterior's norm
        self._duals, self._fields = Stored(to_host(duals)), Stored(to_host(fields))
        self._basis, self._data = Stored(basis), Stored(to_host(data @ convert(basis)))
        self._best = Stored(np.linalg.inv(np.eye(len(gram)) + gram))
        values = np.abs(np.linalg.eigvalsh(gram))
        #: About how far the data magnify an error in the prior's norm: in these fields, and in the `bound` of the others.
        self.magnification = 1 + math.sqrt(values.max()) + np.median(values) * math.sqrt(len(gram) / len(duals))

    def nearest(self, rhs: Array) -> tuple[Array, Array]:
        """The dual of the one that is nearest to the solution, and what it leaves of `rhs`."""
        rough = backend_of(rhs).cast(rhs, np.float32)  # any shares will do, if both results follow from them exactly
        shares = backend_of(rhs).cast(self._data.like(rough).T @ rough, np.float64)
        rest = self._data.like(rhs) @ -shares
        rest += rhs
        return self._duals.like(rhs) @ (self._basis.like(rhs) @ shares), rest

    def bound(self, system: System, residual: Array) -> Array:
        """Bounds √(rᵀΣr), the error in posterior sds that a residual r stands for.

        For any v, rᵀΣr ≤ (r − Ãᵀv)ᵀQ(r − Ãᵀv) + vᵀv. With v = 0 the bound can be thousands of times too high, all of it in
        the smooth fields. So v is the best one in the span of U.
        """
        data = self._best.like(residual) @ (self._fields.like(residual).T @ residual)
        rest = self._duals.like(residual) @ -data
        rest += residual
        dots = backend_of(residual).dots
        return np.sqrt(to_host(abs(dots(rest, system.apply_cov(rest))) + dots(data, data)))


class _Dual:
    """Follows a growing update δ with an x whose image Qx is near it. The iteration takes x + GᵀG(δ − Qx) for Q⁻¹δ."""

    def __init__(self, cov: BlockMap, precision: BlockMap, like: Array) -> None:
        self.cov, self.precision, self.backend = cov, precision, backend_of(like)
        self.dual, self.image = (self.backend.zeros(like.shape, like) for _ in range(2))

    def follow(self, update: Array) -> Array:
        """Close most of the gap, and return what that changes in the residual."""
        inner = Iteration(self.cov, self.precision, update - self.image)
        change = inner.preconditioned
        inner.advance(0.1 * to_host(inner.norms()), 10, first=1)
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
    gain = 1e-7
    on_trial = False

    def __init__(
        self,
        system: System,
        probes: int,
        width: int,
        fallback: Callable[[], Route],
        waves: int = 16,
        device: str | None = None,
    ) -> None:
        self.shape, self.inverse_cholesky = system.cov.domain.shape, system.cov.inverse_cholesky[0]
        self.fallback, self.device = fallback, device
        (m, n), streams = system.forward.shape, Streams((0,))

        def power(part: slice) -> Array:
            generators = streams.generators(range(probes)[part])
            block = system.apply_adjoint(to_device(sign_columns(generators, m), device))
            block += self.inverse_cholesky.adjoint(to_device(sign_columns(generators, n), device))
            return to_host((cosine_transform(block, self.shape) ** 2).sum(-1))

        diagonal = np.sum(map_slices(power, probes, min(width, 16), 1 if device else None), axis=0) / probes
        smooth = np.exp(ndimage.uniform_filter(np.log(diagonal), 3, mode="nearest"))
        corner = tuple(slice(3) for _ in self.shape)
        smooth[corner] = diagonal[corner]  # where it falls too steeply to be smoothed
        self._precondition = CosineFilter(1 / smooth)
        self._smooth = _SmoothFields(system, to_device(self._longest_waves(waves), device))
        precision = 2 * self.inverse_cholesky.cost
        self.step_cost = 0.7 * (2 * system.forward.cost + precision + (24 * math.log2(n) + 150) * n)
        #: That of what surrounds the steps: the start, the dual and the error bound.
        self.cycles_cost = 3 * system.cost + 10 * (system.cov.cost + precision)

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
        if state is None:  # corrections start from a better place than zero, but no claim rests on that
            state, rest = self._smooth.nearest(rhs)
            residual = system.apply_adjoint(backend_of(rhs).cast(rest, np.float32))
            residual -= state
            zero = backend_of(rhs).zeros(state.shape, rhs)
            return Iterate(state, rhs, zero, zero, column_norms(rhs), residual)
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
        final, norms, stage, reached = goal / _LOOSENESS, to_host(main.norms()), _STAGE, False
        for _ in range(_MOST_STAGES if np.isfinite(norms).all() else 0):
            start = np.maximum(norms, final)
            stages = max(1, math.ceil(math.log((final / start).min()) / math.log(stage)))
            norms = main.advance(start * (final / start) ** (1 / stages), maxiter)
            if len(main.steps) == maxiter:
                break
            if stages == 1:
                excess = self._smooth.bound(system, main.residual) / goal
                if reached := (excess <= 1).all():
                    break
                final = np.where(excess > 1, 0.9 * norms / np.fmax(excess, 1), final)
            main.shift(dual.follow(main.solution))
            before, norms = norms, to_host(main.norms())
            # The smoother the prior, the further GᵀG is from Q⁻¹, and the shorter a stage must be.
            setback = float(np.max(np.sqrt(np.abs(norms**2 - before**2)) / start))
            if not setback < 0.7:
                break
            stage = np.clip(2 * setback, _STAGE, 0.3)
        if self.on_trial and not reached:
            raise ConvergenceError("The trial is too slow.")
        return dual.finish(main.solution, goal / self._smooth.magnification), np.full(len(goal), len(main.steps))

    def trial(self, system: System, rhs: Array, tol: float, most: int) -> int:
        """The steps of a solve. It raises as soon as a cycle takes over `most`."""
        self.on_trial = True
        try:
            return super().solve(system, rhs, tol, 2 * most).report.iterations
        finally:
            self.on_trial = False

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        try:
            with system.few_columns():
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
    with system.few_columns(), running_on(request.budget.device):
        return _tried(request)


def _tried(request: Request) -> Offer | str:
    system, solves, budget, cells = request.system, request.solves, request.budget, request.system.cov.domain.size
    waves = min(int(np.clip(solves // 4, 32, 64)), int(2 * budget.total / budget.column))
    route = ParameterSpace(system, 32 if solves < 256 else 64, budget.width(16), request.fallback, waves, budget.device)
    route.data_space_cost, rng = request.rival / solves, np.random.default_rng(0)
    affordable = int(min((request.rival / (solves + 1) - route.cycles_cost) / route.step_cost, 1000))
    if system.forward.black_boxes:  # a trial that fails must waste few calls
        affordable = min(affordable, 8 * solves)
    if affordable <= 10:
        return "its steps would be too dear"
    field = system.cov.inverse_cholesky[1].apply(rng.standard_normal((cells, 1)))
    rhs = to_host(system.apply_forward(to_device(field, budget.device))) + rng.standard_normal((system.size, 1))
    try:
        # For few solves a whole trial is dear, so a rough one may settle it either way.
        steps = _SLOWING * route.trial(system, rhs, _ROUGH_TOL, affordable // 2) if solves <= 64 else affordable
        if 2 * steps > affordable:
            steps = route.trial(system, rhs, 0.01, affordable)
    except ConvergenceError:
        return "its trial was too slow"
    return Offer(solves * (steps * route.step_cost + route.cycles_cost), lambda: route)
