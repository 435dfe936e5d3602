"""The Laplace approximation of exp(−Φ) times a Gaussian, from gradients of Φ and products with the covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Streams, column_dots
from ..krylov.cg import BlockMap, CGRun, conjugate_gradients
from ..krylov.lanczos import ritz_pairs
from ..linear.answers.information import Information
from ..linear.gaussian import Gaussian, Updated
from ..linear.results import Estimate, mean_estimate

#: Φ and its gradient. Φ is infinite where the likelihood is zero or cannot be computed.
Misfit = Callable[[Array], tuple[float, Array]]

_BLOCK = 12


def hessian_at(misfit: Misfit, point: Array) -> BlockMap:
    """Products with the Hessian, by central differences of the gradient, for columns the size of a prior draw or less.

    That works for a solver with only a first derivative, and needs nothing more compiled. Its error, about
    10⁻⁸, only shapes the proposal, which is corrected for.
    """

    def product(block: Array, step: float = 1e-5) -> Array:
        rows = [misfit(point + step * row)[1] - misfit(point - step * row)[1] for row in np.ascontiguousarray(block.T)]
        return np.nan_to_num(np.transpose(rows) / (2 * step), posinf=0, neginf=0)

    return product


def _solve(base: Gaussian, hessian: BlockMap, rhs: Array, rtol: float, maxiter: int) -> CGRun:
    """(Q⁻¹ + H)u = rhs. Each vector carries its image under Q⁻¹ in a lower half, so that Q⁻¹ is never applied."""
    size = base.size

    def apply(block: Array) -> Array:
        norms = np.sqrt(np.abs(column_dots(block[:size], block[size:]))) + 1e-300
        return np.vstack([block[size:] + norms * hessian(block[:size] / norms), np.zeros_like(rhs)])

    def precondition(block: Array) -> Array:
        return np.vstack([base.apply(block[:size]), block[:size]])

    target = rtol * np.sqrt(np.abs(column_dots(rhs, base.apply(rhs))))
    return conjugate_gradients(
        apply, precondition, np.vstack([rhs, np.zeros_like(rhs)]), target, maxiter, preconditioned_norm=True
    )


@dataclass(frozen=True, eq=False)
class Mode:
    """`point` = Q·`dual`. `error` is the gradient's Q-norm, about the distance to the mode in posterior sds at most."""

    point: Array
    dual: Array
    error: float


def find_mode(base: Gaussian, misfit: Misfit, dual: Array | None = None) -> Mode:
    """Newton's method with a line search. Its inner iteration stops at a direction of negative curvature."""
    dual = np.zeros(base.size) if dual is None else dual
    point = base.apply(dual[:, None])[:, 0]
    value, gradient = misfit(point)
    if not math.isfinite(value):
        if dual.any():
            return find_mode(base, misfit)
        raise ValueError(
            "The likelihood is zero or NaN where the search for the mode starts: at the field's prior mean or, if it "
            "has linear data, at its mean given those. Choose another mu, or write a hard constraint as a steep "
            "smooth penalty, or as a transform such as exp(s)."
        )
    value += float(dual @ point) / 2
    for _ in range(100):
        slope = (gradient + dual)[:, None]
        steepest = np.vstack([base.apply(-slope), -slope])
        error = math.sqrt(max(-float(slope[:, 0] @ steepest[: base.size, 0]), 0.0))
        if error <= 0.01:
            break
        run = _solve(base, hessian_at(misfit, point), -slope, max(0.03, 0.005 / error), 300)
        change, dual_change = np.split((run.solution if run.iterations[0] else steepest / error)[:, 0], 2)
        for length in 0.5 ** np.arange(40):
            trial, trial_dual = point + length * change, dual + length * dual_change
            trial_value, trial_gradient = misfit(trial)
            trial_value += float(trial_dual @ trial) / 2
            if trial_value <= value + 1e-4 * length * (slope[:, 0] @ change):
                break
        else:
            break
        point, dual, value, gradient = trial, trial_dual, trial_value, trial_gradient
    # Recomputed, since the weights are exact only if the two match.
    return Mode(base.apply(dual[:, None])[:, 0], dual, error)


class LaplaceTarget:
    """The exact posterior as a reweighting of N(`centre`, `gaussian`), for any centre = Q·`dual`."""

    def __init__(self, misfit: Misfit, gaussian: Updated, centre: Array, dual: Array) -> None:
        self.misfit, self.gaussian, self.centre, self.dual = misfit, gaussian, centre, dual
        self._constant = (float(dual @ centre) + gaussian.logdet) / 2

    @property
    def inner(self) -> "LaplaceTarget":
        """The target as a function of the field itself."""
        return self

    def locate(self, deviation: Array) -> Array:
        return self.centre + deviation

    def potential(self, deviation: Array) -> float:
        """−log(likelihood × prior / proposal)."""
        value = self.misfit(self.centre + deviation)[0]
        return value + float(self.dual @ deviation) - self.gaussian.energy(deviation) + self._constant

    def potential_and_gradient(self, deviation: Array) -> tuple[float, Array]:
        value, gradient = self.misfit(self.centre + deviation)
        pull = self.gaussian.curvature(deviation[:, None])[:, 0]
        return value + float((self.dual - pull / 2) @ deviation) + self._constant, gradient + self.dual - pull


class _Subspace:
    """A block Krylov space of HQ, with VᵀQV = I, Z = QV and T = ZᵀHZ. The vectors are rows."""

    def __init__(self, base: Gaussian, hessian: BlockMap, max_rank: int) -> None:
        self.base, self.hessian, self.rank = base, hessian, 0
        self.duals, self.images = np.empty((2, max_rank, base.size))
        self.projection = np.zeros((max_rank, max_rank))

    def extend(self, block: Array) -> Array:
        """Add what is new in the columns of `block`; return H times the new part of Z."""
        duals, images = self.duals[: self.rank], self.images[: self.rank]
        known = np.square(images @ block).sum(axis=0).max(initial=0.0)
        for again in (False, True):
            for _ in range(2):
                block = block - duals.T @ (images @ block)
            image = self.base.apply(block)
            values, vectors = np.linalg.eigh(block.T @ image)
            floor = 0.25 if again else max(1e-10 * values[-1], 1e-13 * known, 1e-10)
            kept = np.flatnonzero(values > floor)[::-1][: len(self.duals) - self.rank]
            if not kept.size:
                return block[:, :0]
            rotation = vectors[:, kept] / np.sqrt(values[kept])
            block, image = block @ rotation, image @ rotation
        new = slice(self.rank, self.rank + block.shape[1])
        self.duals[new], self.images[new], self.rank = block.T, image.T, new.stop
        curved = self.hessian(image)
        self.projection[: new.stop, new] = self.images[: new.stop] @ curved
        return curved

    def gaussian(self) -> Updated:
        values, vectors = np.linalg.eigh(self.projection[: self.rank, : self.rank], UPLO="U")
        kept = values > 1e-3  # where the curvature is negative the prior's width stays, and the weights correct it
        return Updated(
            self.base,
            values[kept],
            vectors.T[kept] @ self.duals[: self.rank],
            vectors.T[kept] @ self.images[: self.rank],
        )


def laplace_target(
    base: Gaussian, misfit: Misfit, mode: Mode, streams: Streams, max_rank: int, *, patience: float
) -> LaplaceTarget:
    """Grow the rank until what it leaves out spreads the log weights by little, or by less than `patience` times
    what the likelihood's departure from a Gaussian does."""
    hessian = hessian_at(misfit, mode.point)
    space = _Subspace(base, hessian, min(max_rank, base.size))
    for attempt in range(100):
        gaussian = space.gaussian()
        target = LaplaceTarget(misfit, gaussian, mode.point, mode.dual)
        draws = np.ascontiguousarray(gaussian.draw(streams.child(attempt).generators(range(_BLOCK)))[0].T)
        missed = hessian(draws) - gaussian.curvature(draws)
        slopes = np.transpose([target.potential_and_gradient(draw)[1] for draw in draws.T]) - missed
        slopes = np.clip(np.nan_to_num(slopes), -1e100, 1e100)
        linear, nonlinear = (np.median(column_dots(block, gaussian.apply(block))) for block in (missed, slopes))
        before = space.rank
        if (
            linear <= 0.02 * bool(patience)
            or (before and linear <= patience * min(nonlinear, 100))
            or before == len(space.duals)
        ):
            break
        while missed.size and space.rank < min(1.4 * before + _BLOCK, len(space.duals)):
            missed = space.extend(missed)
        if space.rank == before:
            break
    return target


def laplace_information(target: LaplaceTarget, streams: Streams, probes: int = 32) -> Information:
    """The information of the Laplace approximation with the full Hessian: the low-rank part, and probes of the rest."""
    gaussian, full = target.gaussian, hessian_at(target.misfit, target.centre)

    def remainder(block: Array) -> Array:
        return full(block) - gaussian.curvature(block)

    draws = np.ascontiguousarray(gaussian.draw(streams.generators(range(probes)))[0].T)
    missed = remainder(draws)
    run = _solve(gaussian, remainder, missed, 1e-3, 300)
    logs, sizes = column_dots(draws, missed), column_dots(missed, gaussian.apply(missed))
    for column in np.flatnonzero(run.iterations).tolist():
        # gᵀlog(I + R)g = gᵀRg − (Rg)ᵀh(R)(Rg), and only Rg has a known image under the precision.
        values, vectors = ritz_pairs(*run.tridiagonal(column))
        excess = np.where(np.abs(values - 1) < 1e-5, 1e-5, values - 1)
        logs[column] -= sizes[column] * vectors[0] ** 2 @ ((excess - np.log1p(excess)) / excess**2)
    solution, dual = np.split(run.solution, 2)
    dofs = column_dots(draws, dual - gaussian.curvature(solution))
    bias = float(np.mean(run.residuals**2)) + 1e-6 * (1 + gaussian.logdet)
    logdet = mean_estimate(logs, known=gaussian.logdet, bias=bias)
    distance = float(target.dual @ target.centre)
    kl = mean_estimate(
        (logs - dofs) / 2,
        known=(gaussian.logdet - gaussian.dof + distance) / 2,
        bias=bias + 0.01 * math.sqrt(abs(distance)),
    )
    evidence = Estimate(-target.misfit(target.centre)[0] - (distance + logdet.value) / 2, logdet.error / 2 + 0.01)
    return Information(kl, logdet, mean_estimate(dofs, known=gaussian.dof, bias=bias), evidence)
