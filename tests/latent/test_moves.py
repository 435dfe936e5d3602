"""The field's moves around either reference Gaussian, by Geweke's joint test."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import pymc_krylov as pk
from pymc_krylov.latent.chain import Conditional
from pymc_krylov.latent.model import Link

from .test_chain import latent, sampler_for

GRID = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]})
A = np.random.default_rng(0).random((4, 6)) / 3

# For each: how to simulate data, and Φ with its gradient.
LIKELIHOODS = {
    "poisson": (lambda s, r: r.poisson(np.exp(s)), lambda s, y: (np.sum(np.exp(s) - y * s), np.exp(s) - y)),
    "bernoulli": (
        lambda s, r: r.random(6) < special.expit(2 * s),
        lambda s, y: (np.sum(np.logaddexp(0, 2 * s) - 2 * y * s), 2 * special.expit(2 * s) - 2 * y),
    ),
    "student": (
        lambda s, r: s + r.standard_t(3, 6),
        lambda s, y: (2 * np.log1p((s - y) ** 2 / 3).sum(), 4 * (s - y) / (3 + (s - y) ** 2)),
    ),
    "nonlinear": (
        lambda s, r: A @ np.exp(s) + r.normal(size=4),
        lambda s, y: (np.sum((A @ np.exp(s) - y) ** 2) / 2, np.exp(s) * (A.T @ (A @ np.exp(s) - y))),
    ),
}


@dataclass(eq=False)
class Likelihood:
    name: str
    data: np.ndarray
    separable = True

    def misfit(self, predictors):
        return LIKELIHOODS[self.name][1](predictors, self.data)

    link_misfit = misfit

    def link(self, predictors):
        return Link(predictors, self.misfit, [slice(None)], 6)


class ForgetsThePseudoData(Conditional):
    def _misfits(self, vector):
        value, gradient, residual = super()._misfits(vector)
        return value + residual @ residual / 2, gradient, residual


def geweke(name, kernel, rank, kind, sweeps):
    """Alternating new data and one move must keep the prior: the largest z-score of a few of its moments."""
    simulate, rng = LIKELIHOODS[name][0], np.random.default_rng(1)
    lam = 4.0 if kernel == "independence" else 2.0  # its weights have no variance if the data halve the prior's
    likelihood = Likelihood(name, simulate(np.full(6, 0.3), rng))
    sampler = sampler_for(
        lambda x: latent(np.eye(6), np.zeros(6), 2 * pk.Matern(GRID, 1.5, 1.5), 0.0, lam, likelihood), 0, rank
    )
    state = sampler.state_at(np.zeros(6))
    target = kind(*(getattr(state.target, name) for name in Conditional.__dataclass_fields__))
    moments = []
    for _ in range(sweeps):
        likelihood.data = simulate(state.field, rng)
        state = replace(state, target=target, potential=target.potential(state.deviation))
        state = sampler.move_field(state, kernel, 1.0 if kernel == "independence" else 0.7, rng)[0]
        moments.append([state.field.mean(), state.field @ state.field - 12 / lam**2])
    batches = np.reshape(moments, (25, -1, 2)).mean(axis=1)
    return np.abs(batches.mean(axis=0) / stats.sem(batches)).max()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["independence", "pcn", "hmc"])
@pytest.mark.parametrize(("name", "rank"), [("poisson", None), ("bernoulli", 3), ("student", 2), ("nonlinear", None)])
def test_kernels_pass_gewekes_test_which_fails_without_a_term_of_the_weight(name, kernel, rank):
    assert geweke(name, kernel, rank, Conditional, 5000) < 3.5
    assert geweke(name, kernel, rank, ForgetsThePseudoData, 2500) > 4
