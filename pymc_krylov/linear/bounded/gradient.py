"""Projection where many cells meet a bound, by accelerated projected gradients on δᵀ(Q⁻¹ + H)δ.

As in the parameter-space solver, the steps use Vecchia's GᵀG for Q⁻¹, in float32. Between cycles the true gradient is
recomputed, and the Q-norm of the part that the bounds do not absorb bounds the error in posterior sds.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ...backend import Array, ConvergenceError, column_dots, column_norms, compiled
from ...covariances.base import BaseCovariance
from ...covariances.roots import ROUNDING
from ...krylov.cg import conjugate_gradients
from ...krylov.vecchia import VecchiaFactor, find_neighbours
from ...operators.base import Blocks, Operator, Product, Selection, Transposed
from ..box import Box
from ..inversion import Inversion
from ..solvers.base import DEFAULT_MAXITER

#: What one cycle asks of its steps. The error of GᵀG would spoil more.
_GAIN = 0.02
#: The step times the largest curvature. With full momentum, steps past 4/3 diverge.
_STEP = 1.28


def _whitener(cov: BaseCovariance) -> Operator:
    """G on the cells that vary, and zero on the others."""
    if len(cells := np.flatnonzero(cov.diagonal() > 0)) == cov.domain.size:
        return cov.inverse_cholesky[0]
    factor = VecchiaFactor(
        find_neighbours(cov.metric_positions()[cells], 30), lambda index: cov.blocks(cells[index]), ROUNDING
    )
    chosen = Selection(cells, cov.domain.size)
    return Product(Transposed(chosen), Product(factor.factor, chosen))


@compiled(fastmath={"contract", "reassoc", "nsz"})
def _advance(
    point: Array, ahead: Array, image: Array, pull: Array, lower: Array, upper: Array, rates: Array, momenta: Array
) -> tuple[Array, Array]:
    """One step from `ahead`, in place. Returns each column's squared step, and its product with the last one."""
    squares, turns = np.zeros(point.shape[1]), np.zeros(point.shape[1])
    for i in range(len(point)):
        rate, weight = rates[i], 1 / rates[i] if rates[i] > 0 else np.float32(0)
        for j in range(point.shape[1]):
            new = min(max(ahead[i, j] - rate * (image[i, j] + pull[i, j]), lower[i, j]), upper[i, j])
            step, move = new - ahead[i, j], new - point[i, j]
            squares[j] += weight * step * step
            turns[j] += weight * step * move
            point[i, j], ahead[i, j] = new, new + momenta[j] * move
    return squares, turns


class ProjectedGradient:
    def __init__(self, posterior: Inversion, box: Box) -> None:
        self.system, self.box, self.maxiter = posterior.system, box, posterior.options.maxiter or DEFAULT_MAXITER
        self.inverse_cholesky = Blocks([_whitener(part) for _, part in self.system.cov.parts.values()])
        (m, n), rng = self.system.forward.shape, np.random.default_rng(0)
        probes = self.system.apply_adjoint(rng.choice([-1.0, 1.0], (m, 32))) + self.inverse_cholesky.adjoint(
            rng.choice([-1.0, 1.0], (n, 32))
        )
        varies = self.system.cov.diagonal() > 0
        scales = np.sqrt(varies / np.where(varies, np.square(probes).mean(axis=1), 1.0))
        scaled = LinearOperator((n, n), lambda x: scales * self._curvature((scales * x)[:, None])[:, 0], dtype=float)
        (largest,) = eigsh(scaled, 1, v0=rng.random(n), tol=1e-3, return_eigenvectors=False)
        self.rates = (_STEP / largest * scales**2).astype(np.float32)

    def _precision(self, block: Array) -> Array:
        return self.inverse_cholesky.adjoint(self.inverse_cholesky.apply(block))

    def _curvature(self, block: Array) -> Array:
        image = self._precision(block)
        image += self.system.hessian(block)
        return image

    def _cycle(self, pull: Array, lower: Array, upper: Array, gains: Array, most: int) -> tuple[Array, int]:
        """The change within these limits under the gradient `pull`. Momentum is full, and is dropped at each overshoot."""
        pull, lower, upper = (np.clip(each, -1e30, 1e30).astype(np.float32, order="C") for each in (pull, lower, upper))
        (point, ahead), first = np.zeros((2, *pull.shape), np.float32), None
        momenta = np.zeros(pull.shape[1], np.float32)
        for count in range(most):
            squares, turns = _advance(point, ahead, self._curvature(ahead), pull, lower, upper, self.rates, momenta)
            momenta, first = (turns >= 0).astype(np.float32), squares if first is None else first
            if (squares <= gains**2 * first).all() and count > 20:
                break
        # On a bound, to the bit, whatever float32 made of it.
        return np.where(point <= lower, -np.inf, np.where(point >= upper, np.inf, point.astype(float))), count + 1

    def project(self, starts: Array, guesses: Array, aims: Array) -> tuple[Array, Array, Array]:
        """As `WorkingSet.project`, from `guesses` within the box."""
        system, lower, upper = self.system, self.box.lower[:, None], self.box.upper[:, None]
        values, starts = np.ascontiguousarray(guesses.T), np.ascontiguousarray(starts.T)
        dual, steps, best, stalls = np.zeros(values.shape), 0, np.inf, 0
        while True:
            moves = values - starts
            gap = moves - system.apply_cov(dual)
            target = np.maximum(0.05 * aims, 1e-3 * column_norms(self.inverse_cholesky.apply(gap)))
            run = conjugate_gradients(system.apply_cov, self._precision, gap, target, 50, preconditioned_norm=True)
            dual += run.solution
            pull = dual + system.hessian(moves)
            left = np.where(((values <= lower) & (pull > 0)) | ((values >= upper) & (pull < 0)), 0.0, pull)
            errors = np.sqrt(np.abs(column_dots(left, system.apply_cov(left)))) + 1.5 * run.residuals
            if (excess := float((errors / aims).max())) <= 1:
                return values.T, errors, np.full(len(aims), steps)
            best, stalls = min(best, excess), 0 if excess < 0.7 * best else stalls + 1
            if steps >= self.maxiter or stalls > 3 or (run.residuals > target).any():
                raise ConvergenceError(
                    f"The projection onto the bounds reached {errors.max():.2g} posterior sd in {steps} steps. The prior is very "
                    "smooth, or the data very precise: lower nu, or raise maxiter or tol."
                )
            gains = np.clip(0.3 * aims / errors, _GAIN, 1.0)
            change, count = self._cycle(pull, lower - values, upper - values, gains, self.maxiter - steps)
            values, steps = np.clip(values + change, lower, upper), steps + count
