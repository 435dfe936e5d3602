"""The chain on pseudo-data by simulation-based calibration, and the roots that it holds its noise by."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.backend import Streams
from pymc_krylov.covariances import base
from pymc_krylov.latent import chain
from pymc_krylov.latent.laplace import LaplaceEvidence
from pymc_krylov.latent.model import Latent, Link
from pymc_krylov.linear.inversion import SolveOptions
from pymc_krylov.marginal.posterior import HyperPosterior
from pymc_krylov.mcmc import moves

GRID, RNG = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 0.7, 1.4]}), np.random.default_rng(0)
FORWARD, OFFSET = RNG.random((5, 6)) ** 3, RNG.normal(0, 0.3, 5)


@dataclass(eq=False)
class Counts:
    observed: np.ndarray

    def misfit(self, predictors):
        return float((np.exp(predictors) - self.observed * predictors).sum()), np.exp(predictors) - self.observed

    def link(self, predictors):
        return Link(predictors, None, self.misfit, [slice(None)])


@cache
def sampler():
    """Its stand-in is made for one set of counts and then kept for all, so that the moves have much to correct."""
    counts = Counts(np.array([2.0, 1, 3, 0, 2]))

    def problems(x):
        cov = np.exp(0.8 * x[0]) * pk.Matern(GRID, 0.5, np.exp(0.5 * x[1]))
        return [Latent(pk.LinearProblem(FORWARD, cov, 0 * OFFSET, noise_sd=1, offset=OFFSET, mu=0.2, lam=1.3), counts)]

    evidence = LaplaceEvidence(problems(np.zeros(2))[0], SolveOptions(), Streams((0,)))
    target = HyperPosterior(lambda x: -x @ x / 2, problems, np.ones(2, bool), [evidence])
    own = chain.LatentSampler(target, np.ones(2), Streams((1,)))
    own.tilt = np.array([1.0, -0.8])  # any must be right
    return own, counts


def replicate(move, rng):
    """Functions of a truth from the prior, less those of one draw that starts from it. Each is as often above 0 as below."""
    own, counts = sampler()
    size, x = own.like.size + 5, rng.normal(size=2)
    zero = own.state(own.link(x), np.zeros(size))
    truth = zero.target.problem.prior.sample(1, rng=rng).ravel() + 0.2
    counts.observed = rng.poisson(np.exp(FORWARD @ truth + OFFSET))
    factor = np.transpose([zero.target.split(zero.target.vector(unit)[0])[1] for unit in np.eye(size)])
    white = rng.normal(size=size)
    state = first = own.state(zero.link, white + np.linalg.pinv(factor) @ (truth - zero.field - factor @ white))
    for _ in range(4):
        state = own.move_field(state, 0.7, rng)[0] if move == "hmc" else own.move_parameters(state, move, rng)[0]
    state = own.state(state.link, state.white)  # the noise that is kept must be that of the field

    def functions(each):
        misfit = counts.misfit(FORWARD @ each.field + OFFSET)[0]
        return np.array([*each.link.x, each.link.x @ each.link.x, each.white @ each.white, misfit, each.field[0]])

    return functions(state) - functions(first)


@pytest.mark.slow
@pytest.mark.parametrize("planted", [False, True], ids=["right", "planted"])
@pytest.mark.parametrize("move", ["hmc", None, 1.0], ids=["hmc", "jump", "walk"])
def test_each_move_passes_calibration_and_fails_with_a_wrong_ratio(move, planted, monkeypatch):
    right = moves.metropolis
    if planted and move is None:
        monkeypatch.setattr(
            chain, "metropolis", lambda old, new, u, extra: right(old, replace(new, potential=old.potential), u)
        )
    elif planted:
        monkeypatch.setattr(
            moves if move == "hmc" else chain, "metropolis", lambda old, new, u, extra: right(old, new, u)
        )
    rng = np.random.default_rng(1)
    changes = np.array([replicate(move, rng) for _ in range(160)]).round(7)
    assert changes.any(axis=1).mean() > 0.4
    chance = min(stats.wilcoxon(column).pvalue for column in changes.T if column.any())
    assert chance < 1e-4 if planted else chance > 2e-3


def test_the_proposals_are_centred_on_the_exact_posterior_of_a_scale():
    """Sparse counts in independent cells, whose evidence is a product of integrals over one variable each."""
    rng, cells = np.random.default_rng(0), pk.Matern(line(200), 0.5, 1e-5)
    counts = Counts(rng.poisson(np.exp(rng.normal(-2.5, 2.0, 200))))

    def problems(x):
        cov = np.exp(2 * x[0]) * cells
        return [Latent(pk.LinearProblem(np.eye(200), cov, np.zeros(200), noise_sd=1, mu=-2.5), counts)]

    evidence = LaplaceEvidence(problems(np.zeros(1))[0], SolveOptions(), Streams((0,)))
    target = HyperPosterior(lambda x: -x @ x / 2, problems, np.ones(1, bool), [evidence])
    own = chain.LatentSampler(target, np.ones(1), Streams((1,)))
    logs, nodes = np.linspace(0, 1.4, 141), np.linspace(-14, 8, 800)
    evidences = stats.poisson.pmf(counts.observed[:, None], np.exp(nodes)) @ stats.norm.pdf(
        nodes[:, None], -2.5, np.exp(logs)
    )
    best, peak = logs[np.argmax(np.log(evidences).sum(axis=0) - logs**2 / 2)], own.hyper.peaks[0]
    assert peak.distance(best) < 0.5
    assert peak.distance(best + peak.covariance @ own.tilt) > 0.7


def line(size, name="x"):
    return pk.Grid({name: np.linspace(0, 1, size)})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda ls: pk.Matern(line(12), 1.5, ls) + 2 * pk.Matern(line(12), 0.5, 0.3), "dense factor + dense factor"),
        (lambda ls: pk.Scaled(pk.Matern(line(40), 0.5, ls), np.linspace(0, 2, 40)), "circulant embedding"),
        (lambda ls: pk.Matern(pk.Points(np.random.default_rng(0).random((60, 2))), 1.0, [ls, 0.2]), "Lanczos"),
        (lambda ls: pk.Kronecker(pk.Matern(line(3, "t"), 0.5, ls), pk.Matern(line(35), 0.5, ls)), "x circulant"),
        (lambda ls: pk.Fields({"u": pk.Matern(line(40), 2.5, ls), "v": pk.Matern(line(4), 0.5, ls)}), ", dense"),
    ],
)
def test_steady_roots_are_roots_and_move_smoothly(make, name, monkeypatch):
    monkeypatch.setattr(base, "DENSE_PRODUCT_SIZE", 30)
    monkeypatch.setattr(base, "DENSE_ROOT_SIZE", 100)
    like, factors = make(0.1).steady_root(), []
    assert name in like.name
    for ls in (0.08, 0.0801, 3.0):  # the last is too long for the torus
        root = (cov := make(ls)).steady_root(like)
        factors.append(factor := root.apply(np.eye(like.size), 1e-7)[0].T)
        np.testing.assert_allclose(factor @ factor.T, cov.dense(), atol=1e-6)
        np.testing.assert_allclose(root.adjoint(vector := np.cos(np.arange(root.cells))), vector @ factor, atol=2e-3)
    assert np.abs(factors[1] - factors[0]).max() < 0.005
