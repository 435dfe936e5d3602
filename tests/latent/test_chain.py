"""Each move of the latent chain, by simulation-based calibration."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.backend import Streams
from pymc_krylov.latent import chain, moves
from pymc_krylov.latent.laplace import LaplaceEvidence
from pymc_krylov.latent.model import Latent, Link
from pymc_krylov.latent.set_up import ChainSettings, fit_samplers
from pymc_krylov.linear.data import Observations
from pymc_krylov.linear.inversion import SolveOptions
from pymc_krylov.marginal.posterior import HyperPosterior
from pymc_krylov.operators.adapters import as_operator

GRID, RNG = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 0.7, 1.4]}), np.random.default_rng(0)
FORWARD, OFFSET = RNG.random((5, 6)) ** 3, RNG.normal(0, 0.3, 5)


@dataclass(eq=False)
class Counts:
    observed: np.ndarray
    separable = True

    def misfit(self, predictors):
        return float((np.exp(predictors) - self.observed * predictors).sum()), np.exp(predictors) - self.observed

    link_misfit = misfit

    def link(self, predictors):
        return Link(predictors, self.misfit, [slice(None)], len(predictors))


def latent(forward, offset, cov, mu, lam, likelihood):
    prior = pk.LinearProblem.from_observations([Observations.empty(cov.domain.size)], cov, mu, lam)
    return Latent(prior, as_operator(forward, "forward"), offset, likelihood)


def sampler_for(problem, size, rank=None):
    evidence = LaplaceEvidence(problem(np.zeros(size)), SolveOptions(), Streams((0,)))
    target = HyperPosterior(
        lambda x: -x @ x / 2, lambda x: [problem(x)], [evidence], np.ones(size, bool), np.ones(size)
    )
    return fit_samplers(target, ChainSettings(rank=rank), Streams((1,)))[0]


@cache
def sampler(rank):
    """Its reference is made for one set of counts and then kept for all, so that the moves have much to correct."""
    counts = Counts(np.array([2.0, 1, 3, 0, 2]))

    def problem(x):
        return latent(FORWARD, OFFSET, np.exp(0.8 * x[0]) * pk.Matern(GRID, 0.5, np.exp(0.5 * x[1])), 0.2, 1.3, counts)

    own = sampler_for(problem, 2, rank)
    return own, counts


def replicate(move, rank, rng):
    """Functions of a truth from the prior, less those of one draw that starts from it. Each is as often above 0 as below."""
    own, counts = sampler(rank)
    size, x = own.root.size + (5 if rank is None else rank + 1), rng.normal(size=2)
    zero = own.state(own.hyper_state(x), np.zeros(size))
    truth = zero.target.problem.prior.sample(1, rng=rng).ravel() + 0.2
    counts.observed = rng.poisson(np.exp(FORWARD @ truth + OFFSET))
    factor = np.transpose([zero.target.split(zero.target.draw(unit)[0]).deviation for unit in np.eye(size)])
    white = rng.normal(size=size)
    state = first = own.state(zero.hyper, white + np.linalg.pinv(factor) @ (truth - zero.field - factor @ white))
    for _ in range(4):
        if move in ("hmc", "pcn"):
            state = own.move_field(state, move, 0.7, rng)[0]
        else:
            state = own.move_hyperparameters(state, {"jump": None, "walk": 1.0}[move], rng)[0]
    state = own.state(state.hyper, state.white)  # the noise that is kept must be that of the field

    def functions(each):
        misfit = counts.misfit(FORWARD @ each.field + OFFSET)[0]
        return np.array([*each.hyper.x, each.hyper.x @ each.hyper.x, each.white @ each.white, misfit, each.field[0]])

    return functions(state) - functions(first)


@pytest.mark.slow
@pytest.mark.parametrize("planted", [False, True], ids=["right", "planted"])
@pytest.mark.parametrize("rank", [None, 2], ids=["pseudo-data", "rank k"])
@pytest.mark.parametrize("move", ["hmc", "pcn", "jump", "walk"])
def test_each_move_passes_calibration_and_fails_with_a_wrong_ratio(move, rank, planted, monkeypatch):
    right = moves.metropolis

    def without_the_weight(old, new, uniform, extra=0.0):
        return replace(right(old, replace(new, potential=old.potential), uniform), state=new)

    def without_the_rest(old, new, uniform, extra):
        return right(old, new, uniform)

    sampler(rank)
    if planted:
        wrong = without_the_weight if move in ("pcn", "jump") else without_the_rest
        monkeypatch.setattr(moves if move in ("hmc", "pcn") else chain, "metropolis", wrong)
    rng = np.random.default_rng(1)
    changes = np.array([replicate(move, rank, rng) for _ in range(300)]).round(7)
    assert changes.any(axis=1).mean() > 0.4
    chance = min(stats.wilcoxon(column).pvalue for column in changes.T if column.any())
    assert chance < 1e-4 if planted else chance > 2e-3


def test_the_proposals_are_centred_on_the_exact_posterior_of_a_scale():
    """Sparse counts in independent cells, whose evidence is a product of integrals over one variable each."""
    rng, cells = np.random.default_rng(0), pk.Matern(pk.Grid({"x": np.arange(200)}), 0.5, 1e-3)
    counts = Counts(rng.poisson(np.exp(rng.normal(-2.5, 2.0, 200))))
    own = sampler_for(lambda x: latent(np.eye(200), np.zeros(200), np.exp(2 * x[0]) * cells, -2.5, 1.0, counts), 1)
    logs, nodes = np.linspace(0, 1.4, 141), np.linspace(-14, 8, 800)
    evidences = stats.poisson.pmf(counts.observed[:, None], np.exp(nodes)) @ stats.norm.pdf(
        nodes[:, None], -2.5, np.exp(logs)
    )
    best, mode = logs[np.argmax(np.log(evidences).sum(axis=0) - logs**2 / 2)], own.hyper.modes[0]
    assert mode.distance(best) < 0.5
    assert mode.distance(best + mode.covariance @ own.tilt) > 0.7
