"""Exact draws in blocks, where each column has hyperparameters of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import Array, Generators, backend_of
from ..covariances.base import BaseCovariance, check_prior_error
from ..covariances.draws import Draws
from ..krylov.cg import BlockMap
from ..linear.inversion import Inversion, SolveOptions
from ..linear.model import LinearModel
from ..linear.samplers import ExactSampler, join, perturb_and_solve
from ..linear.solvers.base import Route
from ..linear.system import System
from ..operators.base import Diagonal, Operator, Product


def _by_column(products: Sequence[BlockMap], block: Array) -> Array:
    backend = backend_of(block)
    images = [product(row[:, None]).T for product, row in zip(products, backend.contiguous(block.T))]
    return backend.contiguous(backend.concatenate(images).T)


class _Columnwise(BaseCovariance):
    """Another covariance for each column of a block. It serves solves alone."""

    portable = True

    def __init__(self, covs: Sequence[BaseCovariance]) -> None:
        super().__init__(covs[0].domain)
        self.covs = covs

    @property
    def inexact(self) -> bool:  # type: ignore[override]
        return self.covs[0].inexact

    @cached_property
    def variance(self) -> float:
        return max(part.variance for cov in self.covs for _, part in cov.parts.values() if part.inexact)

    def apply(self, block: Array) -> Array:
        terms = [cov.terms for cov in self.covs]
        if all(len(own) == 1 and own[0][1] is terms[0][0][1] for own in terms):
            weights = np.array([own[0][0] for own in terms], float)
            return terms[0][0][1].apply(block) * backend_of(block).convert(weights, block)
        if len((parts := [cov.parts for cov in self.covs])[0]) > 1:
            return backend_of(block).concatenate(
                [
                    _Columnwise([own[name][1] for own in parts]).apply(block[cells])
                    for name, (cells, _) in parts[0].items()
                ]
            )
        return _by_column([cov.apply for cov in self.covs], block)


class _EachItsOwn(Operator):
    """Another forward operator for each column of a block."""

    portable = True

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators, self.shape, self.cost = operators, operators[0].shape, operators[0].cost

    def apply(self, block: Array) -> Array:
        return _by_column([each.apply for each in self.operators], block)

    def adjoint(self, block: Array) -> Array:
        return _by_column([each.adjoint for each in self.operators], block)


@dataclass(frozen=True, eq=False)
class _Systems(System):
    """That of a block whose columns have the systems `own`. Where those keep their K, a step takes no pass over Ã."""

    own: Sequence[System] = ()

    def signal(self, block: Array) -> Array:
        if self.own and all(each.kept and each.kept.is_known for each in self.own):
            return _by_column([each.signal for each in self.own], block)
        return super().signal(block)


def draw_alone(problem: LinearModel, route: Route, options: SolveOptions, generator: np.random.Generator) -> Draws:
    """One draw, by a route that was made for this very problem."""
    prior, errors = problem.prior.root.draw([generator], options.tol / 4)
    data = problem.white_data[:, None]
    draws = perturb_and_solve(problem.system, route, prior, data, [generator], options.tol, options.maxiter)
    check_prior_error(errors, options.tol)
    return Draws(draws.values + problem.mu, draws.stats | {"prior_error": errors})


def _unshared_bytes(first: BaseCovariance, second: BaseCovariance) -> float:
    """About what the product and the root take, for the terms that are built anew for each problem."""
    total = 0.0
    for (_, own), (_, other) in zip(first.parts.values(), second.parts.values()):
        for (_, term), (_, counterpart) in zip(own.terms, other.terms):
            if term is not counterpart:  # a multipole product keeps its near entries, a matrix all, and an FFT few
                entries = term.domain.size**2
                total += 0.5 * term.cost if term.inexact else 24 * entries if term.cost >= entries else 0.15 * term.cost
    return total


class PerDrawSampler:
    """One preconditioner, built for the `typical` hyperparameters, serves the draws for all nearby ones.

    `other` is the problem at other hyperparameters, which shows what they share.
    """

    def __init__(self, typical: Inversion, other: LinearModel, draws: int) -> None:
        self.sampler = ExactSampler(typical, draws, in_data_space=True)
        self.problem, self.options = typical.problem, typical.options
        self._most = typical.budget.total / (1 + _unshared_bytes(self.problem.prior, other.prior))

    def round_size(self, draws: int) -> int:
        """How many problems to draw for at once."""
        return max(1, int(min(self.sampler.round_size(draws), self._most)))

    def _block(self, problems: Sequence[LinearModel], generators: Generators) -> Draws:
        tol = self.options.tol
        priors = [problem.prior.root.draw([generator], tol / 4) for problem, generator in zip(problems, generators)]
        noise_sds = np.column_stack([problem.noise_sds for problem in problems])
        ratios = self.problem.noise_sds[:, None] / noise_sds
        forward: Operator = Product(Diagonal(ratios), self.problem.system.forward)
        if any(
            own.forward is not kind.forward for own, kind in zip(problems[0].observations, self.problem.observations)
        ):
            forward = _EachItsOwn([each.system.forward for each in problems])
        own = [each.system for each in problems] if self.problem.system.kept else []
        system = _Systems(forward, _Columnwise([each.prior for each in problems]), len(problems), noise_sds, own=own)
        data = np.column_stack([problem.white_data for problem in problems])
        rows = np.concatenate([values for values, _ in priors])
        draws = perturb_and_solve(system, self.sampler.route, rows, data, generators, tol, self.options.maxiter)
        errors = np.concatenate([errors for _, errors in priors])
        return Draws(draws.values + [problem.mu for problem in problems], draws.stats | {"prior_error": errors})

    def draw(self, problems: Sequence[LinearModel], generators: Generators) -> Draws:
        """One draw from the posterior of each problem."""
        draws = join(self.sampler.budget.map(lambda part: self._block(problems[part], generators[part]), len(problems)))
        self.sampler.check(draws.stats)
        return draws
