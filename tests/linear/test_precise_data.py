"""Noise of 10⁻⁶ of the prior's sd, against least squares by QR."""

import numpy as np
import pytest
from scipy import linalg

import pymc_krylov as pk

from ..helpers import matern

CELLS, NOISE = 80, 1e-6


class Precise:
    def __init__(self, rows, nu, blurred=False):
        rng, x = np.random.default_rng(0), np.arange(float(CELLS))
        values, vectors = np.linalg.eigh(matern(x[:, None], nu, 12.0))
        root = vectors * np.sqrt(np.maximum(values, 0))
        A = rng.normal(size=(rows, CELLS)) / 9
        if blurred:
            A = np.exp(-(np.subtract.outer(np.linspace(0, CELLS, rows), x) ** 2) / 30) / 9
        d = A @ root @ rng.normal(size=CELLS) + NOISE * rng.normal(size=rows)
        self.problem, self.white = (
            pk.LinearProblem(A, pk.Matern(pk.Grid({"x": x}), nu, 12.0), d, noise_sd=NOISE),
            A / NOISE,
        )
        basis, upper = np.linalg.qr(np.vstack([self.white @ root, np.eye(CELLS)]))
        white_mean = linalg.solve_triangular(upper, basis[:rows].T @ d / NOISE)
        factor = linalg.solve_triangular(upper, root.T, trans="T")
        self.mean, self.cov, self.sd = root @ white_mean, factor.T @ factor, np.linalg.norm(factor, axis=0)
        self.d_optimal, self.dof = 2 * np.log(np.abs(np.diag(upper))).sum(), np.square(basis[:rows]).sum()
        self.kl = (self.d_optimal - self.dof + white_mean @ white_mean) / 2
        self.root, self.upper = root, upper


@pytest.mark.parametrize("solver", ["auto", "direct", "krylov"])
@pytest.mark.parametrize("shape", [(240, 0.5), (84, 0.5), (240, 2.5), (240, 0.5, True)])
def test_every_answer_matches_least_squares(shape, solver):
    exact = Precise(*shape)
    post = exact.problem.posterior(solver=solver)
    distance = np.linalg.norm(exact.upper @ np.linalg.solve(exact.root, post.mean - exact.mean))
    assert distance <= post.report.error + 1e-7 <= 0.01  # the reference is rounded too
    scores = np.linalg.solve(exact.root, (post.sample(30, rng=0) - exact.mean).T)
    assert (exact.upper @ scores).std() == pytest.approx(1, abs=0.06)
    sd = post.sd(rng=0, rtol=0.05)
    assert (np.abs(sd.value - exact.sd) <= 5 * sd.error + 1e-6 * exact.sd).all()
    np.testing.assert_allclose(post.functional(np.eye(CELLS)[:3]).cov, exact.cov[:3, :3], atol=2e-4 * exact.cov[0, 0])
    information = post.information(rng=0)
    for name in ("d_optimal", "dof", "kl"):
        estimate = getattr(information, name)
        assert estimate.value == pytest.approx(getattr(exact, name), abs=4 * estimate.error)
    assert post.check(rng=0).noise_ratio == pytest.approx(1, abs=0.9)


def test_data_that_resolve_the_rounding_of_a_smooth_prior_warn():
    exact = Precise(240, np.inf)
    post = exact.problem.posterior()
    with pytest.raises(pk.ConvergenceError, match="rounding of cov"):
        assert np.linalg.norm(exact.white @ (post.mean - exact.mean)) < post.report.error < 1
