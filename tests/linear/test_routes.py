import gc
import weakref

import numpy as np
import pytest
from scipy import linalg, sparse

import pymc_krylov as pk
from pymc_krylov.backend.arrays import backend_of
from pymc_krylov.backend.threads import thread_count
from pymc_krylov.covariances.products.layered import Layered
from pymc_krylov.covariances.products.tiled import Tiled
from pymc_krylov.linear.solvers.base import Route
from pymc_krylov.linear.solvers.parameter_space import ParameterSpace
from pymc_krylov.linear.system import System, counting
from pymc_krylov.operators.sparse import Sparse

from ..helpers import Dense, make_case, matern, points


@pytest.mark.parametrize(("lam", "nu"), [(0.4, 0.5), (3.0, 1.5)])
def test_parameter_space_error_is_below_its_bound(lam, nu):
    case = make_case((18, 24), m=900, lam=lam, nu=nu, noise=0.05)
    problem, dense = case.problem(), case.dense()
    solution = Route.solve(
        ParameterSpace(problem.system, 32, 16, None), problem.system, problem.white_data[:, None], 0.01, None
    )
    assert dense.distance(problem.mu + solution.update[:, 0] - dense.mean) <= solution.errors[0] <= 0.01


@pytest.mark.parametrize("data", ["rich", "fewer than the waves", "blind to a constant", "blind"])
def test_the_bound_in_parameter_space_holds_for_any_residual(data):
    rng, cov = np.random.default_rng(0), 3.0 * pk.Matern(pk.Grid({"y": np.arange(7.0), "x": np.arange(9.0)}), 1.5, 4.0)
    rich = rng.random((90, 63))
    forward = {"rich": rich, "fewer than the waves": rich[:5], "blind": 0 * rich}.get(
        data, rich - rich.mean(1)[:, None]
    )
    system = System(Sparse(sparse.csr_array(20 * forward)), cov)
    residuals = np.column_stack([rng.normal(size=(63, 40)), np.ones(63), rich.T @ np.ones(90)])
    posterior = np.linalg.inv(np.linalg.inv(cov.dense()) + 400 * forward.T @ forward)
    exact, plain = (np.sqrt(np.sum(residuals * (each @ residuals), axis=0)) for each in (posterior, cov.dense()))
    some, every = (ParameterSpace(system, 32, 16, None, waves)._smooth.bound(system, residuals) for waves in (16, 64))
    assert (exact * (1 - 1e-6) <= some).all()
    assert (some <= plain * (1 + 1e-6)).all()
    np.testing.assert_allclose(every, exact, rtol=1e-4)


def test_parameter_space_is_chosen_for_rich_data_and_gives_the_same_draws():
    problem = pk.problems.spherical_means(80).problem(lam=2.0, mu=0.3)
    sampler = problem.posterior(solver="krylov").sampler(1000)
    assert sampler.description["route"].startswith("parameter space")
    gaps = sampler.sample(3, 0).values - problem.posterior(solver="krylov", memory="6 MB").sample(3, rng=0).reshape(
        3, -1
    )
    assert np.linalg.norm(problem.system.forward.apply(gaps.T), axis=0).max() < 0.02


@pytest.mark.parametrize("lam", [1.0, 4.4])
def test_parameter_space_needs_one_proof_for_a_block_with_a_column_of_zeros(lam, monkeypatch):
    problem, states, certify = pk.problems.spherical_means(40).problem(lam=lam), [], ParameterSpace._certify
    monkeypatch.setattr(ParameterSpace, "_certify", lambda *given: states.append(given[-1]) or certify(*given))
    system, rhs = problem.system, problem.white_data[:, None] * [1.0, 0.0, -1e-3]
    solution = ParameterSpace(system, 32, 16, None, 64).solve(system, rhs, 0.01, None)
    A, Q = system.forward.entries.toarray(), system.cov.dense()
    precision = np.linalg.inv(Q) + A.T @ A
    gaps = solution.update - np.linalg.solve(precision, A.T @ rhs)
    assert (np.sqrt(np.sum(gaps * (precision @ gaps), axis=0)) <= solution.errors).all()
    assert len(states) == 2  # the start, and the end


def test_parameter_space_goes_on_where_its_bound_is_far_above_the_residual():
    problem = pk.problems.spherical_means(64).problem(lam=0.2)
    rhs = problem.white_data[:, None] - problem.system.apply_forward(problem.prior.sample(4, rng=0).reshape(4, -1).T)
    assert ParameterSpace(problem.system, 32, 16, None, 4).solve(problem.system, rhs, 0.01, None).errors.max() <= 0.01


def test_parameter_space_gives_up_soon_under_a_prior_that_is_too_smooth_for_it():
    example = pk.problems.spherical_means(64)
    problem = example.problem(lam=0.3, cov=pk.Matern(example.cov.domain, 2.5, 0.5))
    with counting() as products, pytest.raises(pk.ConvergenceError):
        ParameterSpace(problem.system, 32, 16, None).trial(problem.system, problem.white_data[:, None], 0.01, 1000)
    assert products["forward"] < 200


def test_a_route_is_freed_with_its_posterior():
    posterior = pk.problems.spherical_means(80).problem(lam=2.0).posterior(solver="krylov")
    route = weakref.ref(posterior.planner.route(1000))
    assert isinstance(route(), ParameterSpace)
    gc.disable()
    try:
        del posterior
        assert route() is None
    finally:
        gc.enable()


def assert_matches_dense(domain, Q, forward, nu, ls):
    rng = np.random.default_rng(0)
    cov, sd = 2 * pk.Matern(domain, nu, ls), rng.uniform(0.05, 0.2, forward.shape[0])
    d = forward @ (1 + cov.sample(1, rng=1).ravel() / 0.7) + sd * rng.normal(size=len(sd))
    post = pk.LinearProblem(forward, cov, d, noise_sd=sd, lam=0.7, mu=1.0).posterior(solver="krylov")
    dense = Dense(forward.toarray(), 2 * Q / 0.49, d, np.diag(sd**2), 1.0)
    assert "Vecchia" in post.report.route
    assert post.report.iterations < 70
    assert np.abs((post.mean.ravel() - dense.mean) / dense.sd).max() < 0.01
    scores = (post.sample(16, rng=0).reshape(16, -1) - dense.mean) / dense.sd
    assert scores.std() == pytest.approx(1, abs=0.03)
    for name, estimate in vars(post.information(rng=0)).items():
        assert estimate.value == pytest.approx(getattr(dense, name), abs=3.5 * estimate.error)


def test_scattered_sites_with_repeats_match_dense_algebra():
    sites = np.random.default_rng(0).random((3000, 2)) * [1, 2] + 6e6
    sites[:20], sites[20:40] = sites[40:60], sites[60:80] + 1e-8
    domain = pk.Points(sites)
    kernel, x = pk.Matern(domain, 1.5, 0.1).kernel, np.cos(np.arange(3000.0))[:, None]
    np.testing.assert_allclose(
        Tiled(kernel.between, domain.positions()).apply(x), matern(sites - 6e6, 1.5, 0.1) @ x, atol=1e-6
    )
    assert_matches_dense(domain, matern(sites - 6e6, 1.5, [0.1, 0.2]), domain.observe(sites[10:1500]), 1.5, [0.1, 0.2])
    with pytest.raises(ValueError, match="1 of 1 sites are not among"):
        domain.observe([[0.0, 0.0]])


def test_uneven_layers_match_dense_algebra():
    axes = {"y": np.linspace(0, 1, 17), "depth": np.geomspace(1, 0.02, 9), "x": np.linspace(0, 2, 15)}
    grid, sites = pk.Grid(axes), np.random.default_rng(0).uniform([0, 0.02, 0], [1, 1, 2], (700, 3))
    assert_matches_dense(
        grid, matern(points(*axes.values()), 0.5, [0.3, 0.2, 0.5]), grid.observe(sites), 0.5, [0.3, 0.2, 0.5]
    )


@pytest.mark.parametrize("uneven", [(0,), (1,), (2,), (0, 2)])
def test_layered_product_is_the_dense_one(uneven):
    axes = [np.linspace(1, 2, size) ** (2 if number in uneven else 1) for number, size in enumerate((4, 5, 6))]
    grid, x = pk.Grid(dict(zip("abc", axes))), np.random.default_rng(0).normal(size=(120, 11))
    product, expected = Layered(pk.Matern(grid, 1.5, [1, 2, 3]).kernel, grid), matern(points(*axes), 1.5, [1, 2, 3]) @ x
    np.testing.assert_allclose(product.apply(x), expected, atol=1e-11)
    np.testing.assert_allclose(product.apply(x.astype(np.float32)), expected, atol=1e-4)


def test_nearly_noiseless_point_data_converge():
    axis, rng = np.linspace(0, 1, 20), np.random.default_rng(0)
    cov = pk.Matern(pk.Grid({"y": axis, "x": axis}), np.inf, 0.5)
    A = cov.domain.observe(rng.random((500, 2)))
    problem = pk.LinearProblem(A, cov, A @ cov.sample(1, rng=0).ravel() + 1e-3 * rng.normal(size=500), noise_sd=1e-3)
    assert problem.posterior(solver="krylov").report.iterations < 200
    route = problem.posterior(solver="krylov").planner.route(1)
    route.single = True  # float32 stagnates here, and must hand over
    assert route.solve(problem.system, problem.white_data[:, None], 0.01, None).errors[0] <= 0.01


@pytest.mark.parametrize("nu", [0.5, np.inf])
def test_a_factor_of_several_tiles_in_the_fields_space_matches_dense_algebra(nu):
    case = make_case((19, 16), m=1500, nu=nu)
    post, dense = case.problem().posterior(solver="direct"), case.dense()
    assert post.report.route == "Cholesky factor of order 304"
    np.testing.assert_allclose(post.mean.ravel(), dense.mean, atol=1e-6)
    np.testing.assert_allclose(post.sd().value.ravel(), dense.sd, rtol=1e-6)
    assert post.information().dof.value == pytest.approx(dense.dof)


def test_many_draws_from_rich_data_stay_in_parameter_space():
    posterior = pk.problems.spherical_means(96).problem(lam=4.4).posterior(solver="krylov")
    assert posterior.sampler(4000).description["route"].startswith("parameter space")


def test_only_a_huge_factorisation_is_kept_to_one_thread(monkeypatch):
    monkeypatch.setenv("PYMC_KRYLOV_THREADS", "2")
    monkeypatch.setattr(linalg.lapack, "dpotrf", lambda *args, **options: thread_count())
    for order, threads in ((4000, 2), (24_000, 1)):
        matrix = np.broadcast_to(1.0, (order, order))
        assert backend_of(matrix).cholesky(matrix) == threads


@pytest.mark.slow
def test_answers_do_not_depend_on_earlier_calls():
    used, fresh = (pk.problems.spherical_means(40).problem(lam=2.0).posterior(memory="60 MB") for _ in range(2))
    used.sampler(4000), used.loo(rng=0)
    assert used.information(rng=0).kl.value == fresh.information(rng=0).kl.value
    np.testing.assert_array_equal(used.sd(rng=0, draws=16).value, fresh.sd(rng=0, draws=16).value)
