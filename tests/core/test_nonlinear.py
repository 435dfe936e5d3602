import numpy as np
import pytest
from scipy import optimize, special, stats

import pymc_krylov as pk
from pymc_krylov.backend.random import Streams
from pymc_krylov.covariances.circulant import circulant_root
from pymc_krylov.linear.gaussian import BlockDiagonal, Independent, PriorGaussian
from pymc_krylov.mcmc.laplace import LaplaceTarget, find_mode, laplace_information, laplace_target
from pymc_krylov.mcmc.moves import Proposals, State, hmc_move, pcn_move
from pymc_krylov.mcmc.whitened import Colouring, WhiteTarget, retarget

from ..helpers import matern, points

GRID = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]})
SITES = points(*GRID.coords.values())
Q, BASE = 0.5 * matern(SITES, 1.5, 1.5), PriorGaussian(0.5 * pk.Matern(GRID, 1.5, 1.5), 1e-9)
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


def target_for(name, y, rank=6):
    misfit = lambda s: LIKELIHOODS[name][1](s, y)  # noqa: E731
    return laplace_target(BASE, misfit, find_mode(BASE, misfit), Streams((0,)), rank, patience=0.0)


class ForgetsTheCurvature(LaplaceTarget):
    def potential(self, deviation):
        return super().potential(deviation) + self.gaussian.energy(deviation)

    def potential_and_gradient(self, deviation):
        return self.potential(deviation), super().potential_and_gradient(deviation)[1]


def geweke(name, kernel, kind, sweeps=5000):
    """Alternating new data and one move must keep the prior: the largest z-score of a few of its moments."""
    (simulate, misfit), rng = LIKELIHOODS[name], np.random.default_rng(1)
    fitted = target_for(name, simulate(np.full(6, 0.3), rng))
    target, proposals = (
        kind(None, fitted.gaussian, fitted.centre, fitted.dual),
        Proposals(fitted.gaussian, Streams((2,))),
    )
    s, moments = np.zeros(6), []
    for _ in range(sweeps):
        target.misfit = lambda s, y=simulate(s, rng): misfit(s, y)  # noqa: B008
        state, draw = State(s - target.centre, target.potential(s - target.centre)), proposals.take()[0]
        if kernel == "hmc":
            move = hmc_move(target, state, draw, 0.7, 2, rng.random())
        else:
            move = pcn_move(target, state, draw, 1.0 if kernel == "independence" else 0.7, rng.random())
        s = target.locate(move.state.deviation)
        moments.append([s.mean(), s @ s - 3])
    batches = np.reshape(moments, (25, -1, 2)).mean(axis=1)
    return np.abs(batches.mean(axis=0) / stats.sem(batches)).max()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["independence", "pcn", "hmc"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_kernels_pass_gewekes_test_which_fails_without_a_term_of_the_weight(name, kernel):
    assert geweke(name, kernel, LaplaceTarget) < 3.5
    assert geweke(name, kernel, ForgetsTheCurvature, 2500) > 4


@pytest.mark.parametrize("rank", [2, 6])
@pytest.mark.parametrize("name", ["student", "nonlinear"])
def test_laplace_figures_match_dense_algebra(name, rank):
    y = np.array([6.0, -0.5, 0.2, 1.0, 0.3, 2.5])[: 6 if name == "student" else 4]
    target, precision = target_for(name, y, rank), np.linalg.inv(Q)
    mode = optimize.minimize(lambda s: target.misfit(s)[0] + s @ precision @ s / 2, np.zeros(6), tol=1e-12).x
    np.testing.assert_allclose(target.centre, mode, atol=0.01)
    H = optimize.approx_fprime(target.centre, lambda s: target.misfit(s)[1])
    assert np.linalg.eigvalsh(H)[0] < 0
    logdet, dof = np.linalg.slogdet(np.eye(6) + Q @ H)[1], np.trace(np.linalg.solve(precision + H, H))
    information, distance = laplace_information(target, Streams((1,)), 200), mode @ precision @ mode
    expected = {"d_optimal": logdet, "dof": dof, "kl": (logdet - dof + distance) / 2}
    for key, value in (expected | {"log_evidence": -target.misfit(mode)[0] - (distance + logdet) / 2}).items():
        assert getattr(information, key).value == pytest.approx(value, abs=3.5 * getattr(information, key).error)
        assert getattr(information, key).error < 0.1


@pytest.mark.parametrize("ls", [0.7, 2.0])
def test_white_state_has_the_dense_acceptance_ratio_for_a_new_length(ls):
    reference, cov = target_for("poisson", np.array([3, 0, 1, 7, 2, 0]), rank=3), pk.Matern(GRID, 1.5, ls)
    root = circulant_root(cov.kernel, GRID, 64)
    inner = retarget(reference, BlockDiagonal([PriorGaussian(1.69 * cov, 1e-9)]))
    target = WhiteTarget(inner, BlockDiagonal([Independent(np.ones(root.size))]), [Colouring([1.3], [root])])
    factor = np.transpose([target.locate(row) - inner.centre for row in np.eye(root.size)])
    prior, proposal = (
        stats.multivariate_normal(np.zeros(6), 1.69 * matern(SITES, 1.5, ls)),
        stats.multivariate_normal(inner.centre, factor @ factor.T),
    )
    noise = np.random.default_rng(0).normal(size=root.size)
    s, (value, gradient) = target.locate(noise), target.potential_and_gradient(noise)
    assert value == pytest.approx(target.potential(noise))
    assert -value == pytest.approx(-reference.misfit(s)[0] + prior.logpdf(s) - proposal.logpdf(s))
    np.testing.assert_allclose(gradient, optimize.approx_fprime(noise, target.potential), atol=1e-5)
