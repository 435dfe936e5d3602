"""The sparse route and the Krylov ones, on sums and products of priors with a sparse precision, against dense algebra."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import pymc_krylov as pk
from pymc_krylov.backend import Streams
from pymc_krylov.linear import planner
from pymc_krylov.linear.inversion import SolveOptions
from pymc_krylov.linear.solvers import separable, sparse_factor
from pymc_krylov.marginal import evidence

from ..helpers import Dense, icar, linear_map, matern, random_graph, walk


def by_sparse_factor(problem):
    """However small it is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "SOLVERS", {"sparse factor": sparse_factor.offer})
        patch.setattr(sparse_factor, "direct_cost", lambda *_: np.inf)
        post = problem.posterior(solver="direct")
    assert post.report.route.startswith("sparse Cholesky")
    return post


def on_areas(rng, kind, adjacency):
    graph, size = pk.Graph(adjacency), len(adjacency)
    if kind == "icar":
        return pk.ICAR(graph), icar(adjacency)
    if kind == "bym":
        return 0.7 * pk.ICAR(graph) + 0.2 * pk.Independent(graph), 0.7 * icar(adjacency) + 0.2 * np.eye(size)
    if kind == "scaled":
        sd = rng.uniform(0.5, 2, size) * (np.arange(size) > 0)
        return pk.Scaled(pk.ICAR(graph), sd), np.outer(sd, sd) * icar(adjacency)
    if kind == "car":
        precision = np.diag(adjacency.sum(axis=1) + 0.3) - 0.9 * adjacency
        return pk.Precision(graph, precision), np.linalg.inv(precision)
    return pk.Independent(graph), np.eye(size)


def in_time(rng, kind):
    steps = np.cumsum(rng.integers(1, 3, rng.integers(3, 7)))
    grid = pk.Grid({"t": steps})
    if kind in (1, 2):
        return pk.RandomWalk(grid, kind), walk(steps, kind)
    if kind == "ar":
        rho = rng.uniform(-0.9, 0.9)
        return pk.AR1(grid, rho) + pk.RandomWalk(grid), rho ** np.abs(steps - steps[:, None]) + walk(steps, 1)
    return (
        (pk.Matern(grid, 1.5, 3.0), matern(steps[:, None], 1.5, 3.0))
        if kind == "matern"
        else (pk.Independent(grid), np.eye(grid.size))
    )


def problem_of(rng, cov, prior, count):
    size = len(prior)
    forward = sparse.csr_array(
        np.eye(size)[rng.integers(size, size=count)] + 0.3 * np.eye(size)[rng.integers(size, size=count)]
    )
    design = np.column_stack([np.ones(count), rng.choice([-1.0, 1.0], count)])
    fields = pk.Fields({"s": cov, "b": 25 * pk.Independent(pk.Grid({"term": [0, 1]}))})
    mu, sds, lam = rng.normal(size=size + 2), rng.uniform(0.2, 1, count), rng.choice([0.4, 2.5])
    whole = fields.operator({"s": forward, "b": design})
    data = whole @ mu + rng.normal(size=count)
    dense = Dense(whole.toarray(), linalg.block_diag(prior, 25 * np.eye(2)) / lam**2, data, np.diag(sds**2), mu)
    return pk.LinearProblem(whole, fields, data, noise_sd=sds, mu=mu, lam=lam), dense


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["icar", "bym", "scaled", "car", "white"]),
    st.sampled_from([None, 1, 2, "ar", "matern", "white"]),
    st.sampled_from([(1, 0), (3, 2), (10, 1)]),
    st.booleans(),
)
def test_sums_and_products_match_dense_algebra(seed, space, time, pieces, time_first):
    rng = np.random.default_rng(seed)
    factors = [on_areas(rng, space, random_graph(rng, int(rng.integers(22, 30)), *pieces))]
    if time is not None:
        factors.insert(not time_first, in_time(rng, time))
    covs, matrices = zip(*factors)
    problem, dense = problem_of(
        rng, pk.Kronecker(*covs) if time else covs[0], reduce(np.kron, matrices), int(rng.integers(5, 90))
    )

    exact = by_sparse_factor(problem)
    information, spread = exact.information(), exact.sd()
    np.testing.assert_allclose([exact.mean, spread.value], [dense.mean, dense.sd], atol=1e-6)
    assert spread.solves == 0
    found = [information.log_evidence.value, information.dof.value, information.kl.value]
    np.testing.assert_allclose(found, [dense.log_evidence, dense.dof, dense.kl], atol=1e-6)

    krylov = problem.posterior(solver="krylov")
    assert (np.abs(krylov.mean - dense.mean) <= 0.01 * dense.sd + 1e-9).all()
    np.testing.assert_allclose(krylov.functional(np.eye(len(dense.sd))[::7]).sd, dense.sd[::7], rtol=0.01, atol=1e-6)
    value = krylov.information(rng=0).log_evidence
    assert value.value == pytest.approx(dense.log_evidence, abs=5 * value.error + 1e-6)


def test_its_draws_have_the_posterior_s_covariance():
    rng = np.random.default_rng(1)
    problem, dense = problem_of(rng, *on_areas(rng, "bym", random_graph(rng, 25, 3, 2)), 30)
    centre, factor = linear_map(by_sparse_factor(problem).sampler(100))
    np.testing.assert_allclose(centre, dense.mean, atol=1e-6)
    np.testing.assert_allclose(factor @ factor.T, dense.cov, atol=1e-6)


@pytest.mark.parametrize("noise", [1e-5, 1.0, 1e4])
def test_the_planner_takes_it_for_sparse_data_at_any_noise(noise):
    rng = np.random.default_rng(2)
    cov, prior = on_areas(rng, "icar", random_graph(rng, 900, 2, 3))
    forward = sparse.eye_array(900, format="csr")[rng.permutation(900)[:700]]
    data = forward @ cov.sample(1, rng=0)[0] + noise * rng.normal(size=700)
    post = pk.LinearProblem(forward, cov, data, noise_sd=noise).posterior()
    dense = Dense(forward.toarray(), prior, data, noise**2 * np.eye(700))
    assert post.report.route.startswith("sparse Cholesky")
    assert (np.abs(post.mean - dense.mean) < 0.01 * dense.sd).all()
    assert post.information().log_evidence.value == pytest.approx(dense.log_evidence, abs=1e-4)
    np.testing.assert_allclose(post.sd().value, dense.sd, rtol=2e-3)
    rays = pk.LinearProblem(sparse.csr_array(rng.random((600, 900))), cov, data[:600], noise_sd=1.0).posterior()
    assert "each datum reads too many cells" in rays.report.plan


def test_one_factor_preconditions_the_evidence_of_problems_with_other_weights(monkeypatch):
    rng = np.random.default_rng(3)
    cov, prior = on_areas(rng, "bym", random_graph(rng, 800, 2))
    data, sds = rng.normal(size=800), rng.uniform(0.2, 2, 800)
    first, second = (
        pk.LinearProblem(sparse.eye_array(800), cov, data, noise_sd=own, lam=lam)
        for own, lam in ((sds, 1.0), (sds**1.1, 1.1))
    )
    likelihood = evidence.Evidence(first, SolveOptions(), Streams((0,)))
    assert likelihood.sparse
    likelihood.factored = False
    found = likelihood.at(second, likelihood.at(first)).estimate
    assert 0 < found.error < 0.5
    assert found.value == pytest.approx(
        Dense(np.eye(800), prior / 1.21, data, np.diag(sds**2.2)).log_evidence, abs=4 * found.error
    )


@pytest.mark.parametrize("kind", [1, "ar"])
def test_a_map_in_many_years_is_preconditioned_by_the_one_with_even_weights(kind, monkeypatch):
    monkeypatch.setattr(separable, "_LEAST_CELLS", 0)
    rng, years = np.random.default_rng(4), np.arange(9)
    space, map_prior = on_areas(rng, "icar", random_graph(rng, 110, 2, 1))
    grid = pk.Grid({"t": years})
    time, prior = (
        (pk.RandomWalk(grid), walk(years, 1))
        if kind == 1
        else (pk.AR1(grid, 0.8), 0.8 ** np.abs(years - years[:, None]))
    )
    fields = pk.Fields({"change": 0.3 * pk.Kronecker(time, space), "place": space})
    forward = fields.operator({"change": sparse.eye_array(990), "place": sparse.vstack([sparse.eye_array(110)] * 9)})
    data, sds = rng.normal(size=990), np.tile(rng.uniform(0.05, 1, 110), 9) * rng.uniform(0.8, 1.25, 990)
    post = pk.LinearProblem(forward, fields, data, noise_sd=sds, mu=0.2, lam=0.8).posterior()
    joint = linalg.block_diag(0.3 * np.kron(prior, map_prior), map_prior) / 0.64
    dense = Dense(forward.toarray(), joint, data, np.diag(sds**2), 0.2)
    assert post.report.plan.startswith("separable") and post.report.iterations < 25
    assert (np.abs(post.mean - dense.mean) < 0.01 * dense.sd).all()
    found = post.information(rng=0)
    for own, expected in ((found.log_evidence, dense.log_evidence), (found.dof, dense.dof)):
        assert own.value == pytest.approx(expected, abs=4 * own.error)
