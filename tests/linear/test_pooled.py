"""The preconditioner for dense readings, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

import pymc_krylov as pk
from pymc_krylov.linear.solvers import point_data

from ..helpers import Dense, matern

COUNT = 1203  # which no size of pool divides


def dense_readings(effects):
    rng = np.random.default_rng(0)
    sites, sd = rng.random((COUNT, 2)) * [1, 0.6], rng.uniform(0.3, 0.8, COUNT)
    cov, forward, prior = pk.Matern(pk.Points(sites), 1.5, 0.5), np.eye(COUNT), matern(sites, 1.5, 0.5)
    if effects:
        cov = pk.Fields({"s": cov, "group": pk.Independent(pk.Grid({"group": np.arange(effects)}))})
        forward = np.hstack([forward, np.eye(effects)[rng.integers(effects, size=COUNT)]])
        prior = linalg.block_diag(prior, np.eye(effects))
    data = 0.4 + np.sin(4 * sites[:, 0]) + sd * rng.normal(size=COUNT)
    problem = pk.LinearProblem(sparse.csr_array(forward), cov, data, noise_sd=sd, mu=0.4, lam=0.7)
    return problem, Dense(forward, prior / 0.7**2, data, np.diag(sd**2), 0.4)


@pytest.mark.parametrize("effects", [0, 3, 40])
def test_pools_give_the_dense_answers_in_fewer_steps(effects, monkeypatch):
    problem, dense = dense_readings(effects)
    plain = problem.posterior(solver="krylov").report
    monkeypatch.setattr(point_data, "_MANY_READINGS", 0)
    post = problem.posterior(solver="krylov")
    assert "pools" in post.report.route
    assert post.report.iterations < plain.iterations
    assert np.abs((post.mean - dense.mean) / dense.sd).max() < 0.01
    evidence = post.information(rng=0).log_evidence
    assert abs(evidence.value - dense.log_evidence) < 4 * evidence.error < 1

    preconditioner = post.data_route(1).preconditioner
    root = preconditioner.root(np.eye(COUNT))
    np.testing.assert_allclose(preconditioner.solve(root @ root.T), np.eye(COUNT), atol=1e-7)
    assert preconditioner.logdet == pytest.approx(2 * np.linalg.slogdet(root)[1])


def test_readings_that_differ_more_than_their_noise_are_not_pooled(monkeypatch):
    monkeypatch.setattr(point_data, "_MANY_READINGS", 0)
    cov = pk.Matern(pk.Points(np.random.default_rng(0).random((COUNT, 2))), 0.5, 0.1)
    problem = pk.LinearProblem(sparse.eye_array(COUNT), cov, np.ones(COUNT), noise_sd=0.1)
    assert problem.posterior(solver="krylov").report.route == "data space, Vecchia preconditioner"
