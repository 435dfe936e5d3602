"""Exact draws in blocks, where each column has hyperparameters of its own."""

from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from ..._threads import parallel_map, slices
from ...covariances.base import BaseCovariance
from ...operators.base import Diagonal, Operator, Product
from ..posterior import ExactSampler, Posterior
from ..problem import LinearProblem
from ..results import Draws
from ..samplers import Generators, join, perturb_and_solve
from ..system import System


class _Columnwise(Operator):
    def __init__(self, covs: Sequence[BaseCovariance]) -> None:
        self.covs, self.shape, self.cost = covs, covs[0].shape, covs[0].cost

    def apply(self, block: Array) -> Array:
        rows = np.ascontiguousarray(block.T)
        return np.ascontiguousarray(np.stack([cov.apply(row[:, None])[:, 0] for cov, row in zip(self.covs, rows)]).T)

    def adjoint(self, block: Array) -> Array:
        return self.apply(block)


def _priors(problems: Sequence[LinearProblem]) -> Operator:
    terms = [problem.prior.terms for problem in problems]
    if all(len(own) == 1 and own[0][1] is terms[0][0][1] for own in terms):
        weights = np.array([own[0][0] for own in terms])
        return Product(Diagonal(np.broadcast_to(weights, (problems[0].domain.size, len(weights)))), terms[0][0][1])
    return _Columnwise([problem.prior for problem in problems])


class VariedSampler:
    """One preconditioner, built for the `typical` hyperparameters, serves the draws for all nearby ones."""

    def __init__(self, typical: Posterior, draws: int) -> None:
        self.sampler = ExactSampler(typical, draws, in_data_space=True)
        self.problem, self.options = typical.problem, typical.options

    def _block(self, problems: Sequence[LinearProblem], generators: Generators) -> Draws:
        tol = self.options.tol
        priors = [problem.prior.root.draw([generator], tol / 4) for problem, generator in zip(problems, generators)]
        ratios = self.problem.noise_sds[:, None] / np.column_stack([problem.noise_sds for problem in problems])
        system = System(Product(Diagonal(ratios), self.problem.system.forward), _priors(problems))
        data = np.column_stack([problem.white_data for problem in problems])
        rows = np.concatenate([values for values, _ in priors])
        draws = perturb_and_solve(system, self.sampler.route, rows, data, generators, tol, self.options.maxiter)
        errors = np.concatenate([errors for _, errors in priors])
        return Draws(draws.values + [problem.mu for problem in problems], draws.stats | {"prior_error": errors})

    def draw(self, problems: Sequence[LinearProblem], generators: Generators) -> Draws:
        """One draw from the posterior of each problem."""
        parts = slices(len(problems), self.sampler.budget.width(len(problems)))
        draws = join(parallel_map(lambda part: self._block(problems[part], generators[part]), parts))
        self.sampler.check(draws.stats)
        return draws
