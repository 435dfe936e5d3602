"""The paper's Method 2: draws by Lanczos on F = Q + QHQ, since Γ = QF⁻¹Q."""

from typing import Any, ClassVar

import numpy as np

from ...backend import Array, ConvergenceError, Generators, normal_rows, slices, thread_count
from ...covariances.base import BaseCovariance
from ...covariances.draws import Draws
from ...krylov.cg import BlockMap
from ...krylov.lanczos import lanczos_root
from ...operators.base import Diagonal, Operator
from ..budget import Budget
from ..inversion import SolveOptions
from ..results import Report
from ..samplers import Sampler, join

PRECONDITIONERS = ("vecchia", "laplacian", "none")
_MAXITER = 1500
_CURE = 'Use method="exact", which draws from the same distribution and does not have this weakness.'


def _factor(prior: BaseCovariance, preconditioner: str) -> Operator:
    if preconditioner == "none":
        return Diagonal(np.full(prior.domain.size, prior.variance**-0.5))
    return prior.inverse_cholesky[0] if preconditioner == "vecchia" else prior.laplacian_preconditioner()


class LanczosSampler(Sampler):
    """s = mean + QGᵀ(GFGᵀ)^(-1/2)ε, where `hessian` multiplies by H and GᵀG ≈ Q⁻¹.

    It stops on the residual of conjugate gradients, which in exact arithmetic bounds the error in posterior sds.
    """

    stats: ClassVar[dict[str, Any]] = {"iterations": np.int64, "lanczos_error": np.float64}

    def __init__(
        self,
        prior: BaseCovariance,
        hessian: BlockMap,
        mean: Array,
        options: SolveOptions,
        budget: Budget,
        preconditioner: str = "vecchia",
    ) -> None:
        self.prior, self.hessian, self.mean, self.factor = prior, hessian, mean.ravel(), _factor(prior, preconditioner)
        self.cells, self.tol, self.budget = prior.domain.size, options.tol, budget
        self.maxiter = options.maxiter or _MAXITER
        route = f"Lanczos, preconditioner {preconditioner}"
        self.description = {"algorithm": "Method 2", "solver": "krylov", "route": route}
        # Rounding in the product can spoil the draws before any Ritz value turns negative.
        probe = np.random.default_rng(0).standard_normal((self.cells, 1)) / np.sqrt(self.cells)
        image = self.whitened(probe)
        noise = np.linalg.norm(self.whitened(3 * probe) / 3 - image)
        if noise > max(self.tol, 1e-6) * min(1.0, float(np.linalg.norm(image))):
            raise self._singular(f"rounding changes its products by {noise:.2g}")

    def whitened(self, block: Array) -> Array:
        """GFGᵀ block."""
        dual = self.factor.adjoint(block)
        return self.factor.apply(self.prior.apply(dual + self.hessian(self.prior.apply(dual))))

    @staticmethod
    def _singular(evidence: object) -> ConvergenceError:
        return ConvergenceError(
            f"Method 2's matrix is numerically singular ({evidence}), as for any smooth prior. {_CURE}"
        )

    def _block(self, generators: Generators) -> Draws:
        try:
            run = lanczos_root(
                self.whitened, normal_rows(generators, self.cells).T, 0.9 * self.tol, self.maxiter, inverse=True
            )
        except np.linalg.LinAlgError as error:
            raise self._singular(error) from error
        if (worst := float(run.errors.max())) > self.tol:
            raise ConvergenceError(
                f"Method 2 reached {worst:.2g} posterior sd, not tol={self.tol:g}, in maxiter={self.maxiter} steps. {_CURE}",
                Report("krylov", self.description["route"], False, self.maxiter, worst, "maxiter"),
            )
        values = self.prior.apply(self.factor.adjoint(run.values)).T + self.mean
        return Draws(values, {"iterations": run.iterations, "lanczos_error": run.errors})

    def draw(self, generators: Generators) -> Draws:
        # Each draw keeps its whole basis, typically a few hundred vectors.
        width = int(self.budget.total / thread_count() / (8 * 800 * self.cells))
        return join([self._block(generators[part]) for part in slices(len(generators), width)])
