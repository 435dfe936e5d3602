"""The structure that a model declares: replicates, cells that no datum reads, and a noise that changes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import pymc_krylov as pk
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import replicates
from pymc_krylov.linear.solvers.reweighted import Reweighted

from ..helpers import Dense, linear_map, make_case, matern


def surveys(rng, years, sites, count, shared, lam):
    """A new field each year, and perhaps a lasting one and a slope. A few data read none of the yearly fields."""
    xy = rng.random((sites, 2))
    shape, kernel = pk.Matern(pk.Points(xy), 1.5, 0.3), matern(xy, 1.5, 0.3)
    year, site = rng.integers(years, size=count), rng.integers(sites, size=count)
    covs = {"yearly": 0.5 * pk.Kronecker(pk.Independent(pk.Grid({"year": np.arange(years)})), shape)}
    columns = [np.eye(years * sites)[year * sites + site] * (np.arange(count) > 2)[:, None]]
    priors = [0.5 * np.kron(np.eye(years), kernel)]
    for name, weights in [("place", 1.0), ("slope", rng.normal(size=(count, 1)))][:shared]:
        covs[name] = 2.0 * shape
        columns.append(np.eye(sites)[site] * weights)
        priors.append(2.0 * kernel)
    A, sd, d = np.hstack(columns), rng.uniform(0.2, 0.6, count), rng.normal(size=count)
    mu = rng.normal(size=A.shape[1])
    problem = pk.LinearProblem(sparse.csr_array(A), pk.Fields(covs), d, noise_sd=sd, mu=mu, lam=lam)
    return problem, Dense(A, linalg.block_diag(*priors) / lam**2, d, np.diag(sd**2), mu)


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(0, 2), st.sampled_from([0.6, 1.7]))
def test_the_factor_of_replicates_is_dense_algebra(seed, years, shared, lam):
    problem, dense = surveys(np.random.default_rng(seed), years, 7, 30, shared, lam)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "SOLVERS", {"replicates": replicates.offer})
        post = problem.posterior()
        assert "replicates" in post.report.route
        np.testing.assert_allclose(post.mean, dense.mean, atol=1e-7)
        information = post.information(rng=0)
        np.testing.assert_allclose(information.log_evidence.value, dense.log_evidence, atol=1e-7)
        np.testing.assert_allclose(information.dof.value, dense.dof, atol=1e-7)
        np.testing.assert_allclose(post.loo().sd, np.diag(np.linalg.inv(dense.data_cov)) ** -0.5, rtol=1e-6)
        factor = linear_map(post.sampler(100))[1]
    np.testing.assert_allclose(factor @ factor.T, dense.cov, atol=1e-6)


def test_many_replicates_get_their_factor_by_default():
    rng = np.random.default_rng(0)
    shape = pk.Matern(pk.Points(rng.random((300, 2))), 1.0, 0.2)
    fields = pk.Fields(
        {"yearly": pk.Kronecker(pk.Independent(pk.Grid({"year": np.arange(20)})), shape), "place": shape}
    )
    forward = fields.operator({"yearly": sparse.eye_array(6000), "place": sparse.vstack([sparse.eye_array(300)] * 20)})
    problem = pk.LinearProblem(forward, fields, rng.normal(size=6000), noise_sd=0.5)
    assert "20 replicates" in problem.posterior().report.route
    np.testing.assert_allclose(problem.posterior().mean, problem.posterior(solver="krylov").mean, atol=0.01)


def test_cells_that_no_datum_reads_are_left_out_of_the_solves():
    rng = np.random.default_rng(0)
    xy, read = rng.random((700, 2)), np.arange(0, 700, 9)
    A, d, sd = np.eye(700)[read], rng.normal(size=len(read)), rng.uniform(0.2, 0.5, len(read))
    problem = pk.LinearProblem(A, pk.Matern(pk.Points(xy), 0.5, 0.3), d, noise_sd=sd, mu=0.4, lam=1.5)
    assert problem.system.merged[0].cov.domain.size == len(read)
    dense = Dense(A, matern(xy, 0.5, 0.3) / 1.5**2, d, np.diag(sd**2), 0.4)
    assert dense.distance(problem.posterior(solver="krylov").mean - dense.mean) < 0.01


def test_a_preconditioner_is_rescaled_for_another_noise():
    case = make_case()
    first = case.problem()
    second = case.problem(noise_sd=case.kwargs["noise_sd"] * np.linspace(0.5, 3, 22))
    inner = first.posterior(solver="krylov").data_route(64).preconditioner
    rescaled = Reweighted(inner, first.noise_sds, second.system)
    ratios = first.noise_sds / second.noise_sds
    matrix = np.outer(ratios, ratios) * np.linalg.inv(inner.solve(np.eye(22)))
    np.testing.assert_allclose(rescaled.solve(matrix), np.eye(22), atol=1e-8)
    np.testing.assert_allclose(rescaled.root(np.eye(22)) @ rescaled.root(np.eye(22)).T, matrix, atol=1e-8)
    assert rescaled.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
