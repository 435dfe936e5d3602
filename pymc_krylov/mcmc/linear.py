"""A linear posterior as the Gaussian that a chain moves around."""

import math

import numpy as np

from ..backend import Array, Generators
from ..linear.answers.functionals import condition
from ..linear.gaussian import Gaussian
from ..linear.inversion import Inversion
from ..linear.paper.low_rank import LowRankPosterior
from ..linear.samplers import ExactSampler
from .laplace import LaplaceTarget


class PosteriorGaussian(Gaussian):
    """N(0, Γ), by exact draws and by solves."""

    def __init__(self, posterior: Inversion) -> None:
        self.posterior, self.size = posterior, posterior.problem.domain.size
        self.sampler, self.mean = ExactSampler(posterior, 1000), posterior.flat_mean

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        draws = self.sampler.draw(generators)
        return draws.values - self.mean, draws.stats["prior_error"]

    def apply(self, block: Array) -> Array:
        return condition(self.posterior, block, 1000, 1e-6).images


def linear_target(approximation: LowRankPosterior, tol: float) -> LaplaceTarget:
    """The exact posterior of s − mu, as a reweighting of the low-rank one; the weights average to the evidence."""
    problem = approximation.problem
    normaliser = problem.system.size * math.log(2 * math.pi) + problem.noise_logdet

    def misfit(update: Array) -> tuple[float, Array]:
        residual = problem.white_data - problem.system.push(update[:, None])[:, 0]
        return float(residual @ residual + normaliser) / 2, np.zeros(0)  # the independence sampler needs no gradient

    return LaplaceTarget(misfit, approximation.gaussian(tol), approximation.update, approximation.dual)
