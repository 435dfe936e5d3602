"""Singular covariances are accepted, indefinite ones refused, and units do not matter."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymc_krylov as pk
from pymc_krylov.backend.random import Streams, normal_rows

from ..helpers import SOLVERS, Dense, matern, points

FORMS = [np.asarray, sparse.csr_array, aslinearoperator]


def line(size, name="x"):
    return pk.Grid({name: np.arange(float(size))})


def exponential(size, ls):
    return matern(np.arange(float(size))[:, None], 0.5, ls)


def ensemble(size, members, seed=0):
    return np.cov(np.random.default_rng(seed).normal(size=(size, members)).cumsum(axis=0))


def assert_root_matches(cov, Q):
    factor, sds = cov.root.apply(np.eye(cov.root.size), 1e-6)[0], np.sqrt(np.diag(Q))
    assert (np.abs(factor.T @ factor - Q) <= 1e-6 * np.outer(sds, sds) + 1e-13 * Q.max() * (Q == 0)).all()


@pytest.mark.parametrize("form", FORMS)
def test_low_rank_covariances_are_accepted_alone_in_sums_and_as_factors(form):
    for seed in range(8):
        for size, members in [(1, 3), (30, 2), (60, 3), (60, 10), (200, 20)]:
            Q = np.atleast_2d(ensemble(size, members, seed))
            assert_root_matches(pk.Covariance(line(size), form(Q)), Q)
    Q, T = ensemble(30, 4), ensemble(5, 3)
    cov, zero = pk.Covariance(line(30), form(Q)), pk.Covariance(line(30), form(0 * Q))
    assert_root_matches(pk.Kronecker(pk.Covariance(line(5, "t"), form(T)), cov), np.kron(T, Q))
    assert_root_matches(2 * cov + zero + pk.Matern(line(30), 0.5, 3.0), 2 * Q + exponential(30, 3.0))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rows", [15, 200])
def test_posterior_under_an_ensemble_covariance(form, solver, rows):
    rng, Q = np.random.default_rng(0), ensemble(60, 6)
    A = rng.normal(size=(rows, 60)) / 30
    d = A @ Q[0] + rng.normal(size=rows)
    post = pk.LinearProblem(A, pk.Covariance(line(60), form(Q)), d, noise_sd=1.0).posterior(solver=solver)
    Dense(A, Q, d, np.eye(rows)).assert_draws_match(post.sample(400, rng=0))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_a_conditioned_covariance_is_accepted_and_an_indefinite_part_is_not(form, unit):
    Q = exponential(40, 7.0)
    pinned = Q - Q[:, ::5] @ np.linalg.solve(Q[::5, ::5], Q[::5])
    assert np.abs(pk.Covariance(line(40), form(unit * pinned)).sample(5, rng=0)[:, ::5]).max() < 1e-6 * unit**0.5
    both = linalg.block_diag(pinned, unit**2 * Q)
    factor = pk.Covariance(line(80), form(both)).root.apply(np.eye(80), 0.01)[0]
    np.testing.assert_allclose((factor.T @ factor)[40:, 40:] / unit**2, Q, atol=1e-6)
    wrong = linalg.block_diag(Q, unit**2 * (Q - 0.2 * np.eye(40)))
    with pytest.raises(ValueError, match="semidefinite"):
        pk.Covariance(line(80), form(wrong))


def test_one_slightly_negative_eigenvalue_is_refused():
    Q = exponential(300, 20.0)
    values, vectors = np.linalg.eigh(Q)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        pk.Covariance(line(300), Q - 1.01 * values[0] * np.outer(vectors[:, 0], vectors[:, 0]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("Q", [exponential(60, 5.0), ensemble(60, 8)], ids=["full", "singular"])
def test_small_covariances_in_two_units(form, Q):
    for scale in (np.repeat([1e6, 1e-2], 30), np.tile([1e-2, 1e6], 30)):
        assert_root_matches(pk.Covariance(line(60), form(Q * scale * scale[:, None])), Q * scale * scale[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1e3, 1e8])
@pytest.mark.parametrize("kind", ["operator", "low rank", "sparse", "singular sparse"])
def test_large_covariances_in_two_units(kind, ratio):
    size, rng = 2200, np.random.default_rng(0)
    scale = np.where(np.arange(size) < 1200, ratio, 1.0) / 100
    factor = sparse.diags_array([1.0, 0.7, 0.4], offsets=[0, 1, -1100], shape=(size, size)).tocsr()
    if kind == "low rank":
        factor = sparse.csr_array(rng.normal(size=(size, 12)))
    elif kind == "singular sparse":
        factor = sparse.kron(sparse.eye_array(size // 4), [[1.0, 0], [1, 2], [0, 0], [1, -1]]).tocsr()
    factor = sparse.diags_array(scale) @ factor
    source = factor @ factor.T if "sparse" in kind else aslinearoperator(factor) @ aslinearoperator(factor.T)
    draws, sds = pk.Covariance(line(size), source).sample(200, rng=0), sparse.linalg.norm(factor, axis=1)
    for part in (slice(1200), slice(1200, None)):
        assert np.mean(draws[:, part] ** 2) / np.mean(sds[part] ** 2) == pytest.approx(
            1, abs=0.1 if "low" in kind else 0.02
        )
    assert np.abs(draws[:, sds == 0]).max(initial=0) < 1e-9


def test_roots_stay_symmetric_where_sds_differ_moderately():
    """Which root is used decides a seed's draws."""
    for size in (100, 2200):
        factor = np.random.default_rng(0).normal(size=(size, 9)) * np.geomspace(1, 1e-3, size)[:, None]
        source = LinearOperator((size, size), lambda x, factor=factor: factor @ (factor.T @ x))
        vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
        expected = normal_rows(Streams.from_seed(0).generators(range(3)), size) @ (vectors * values) @ vectors.T
        gaps = pk.Covariance(line(size), source).sample(3, rng=0) - expected
        assert np.abs(gaps / np.linalg.norm(factor, axis=1)).max() < 0.01


class Box(pm.gp.cov.Stationary):
    def full_from_distance(self, dist, squared=False):
        return 1.0 * (dist < 1)


DOMAINS = {
    "small grid": lambda: pk.Grid({"y": np.arange(12.0), "x": np.arange(12.0)}),
    "large grid": lambda: pk.Grid({"y": np.arange(150.0), "x": np.arange(150.0)}),
    "uneven grid": lambda: pk.Grid({"y": np.arange(60.0) ** 1.1, "x": np.arange(60.0)}),
    "many points": lambda: pk.Points(100 * np.random.default_rng(0).random((20_000, 2))),
}


@pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)
def test_indefinite_kernels_are_refused_as_soon_as_they_have_numbers(domain):
    cov, domain = pm.gp.cov, domain()
    for kernel in (cov.Cosine(2, ls=5.0), Box(2, ls=4.0), 2 * cov.Cosine(2, ls=5.0) + cov.Matern32(2, ls=3.0)):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            pk.Covariance(domain, kernel)
    damped = pk.Covariance(domain, cov.Cosine(2, ls=5.0) * cov.Exponential(2, ls=pt.dscalar()))
    damped.bind(dict.fromkeys(damped.parameters, 0.3))
    with pytest.raises(ValueError, match="at 30.*not positive semidefinite"):
        damped.bind(dict.fromkeys(damped.parameters, 30.0))


def test_kernels_that_only_look_doubtful_are_accepted():
    cov, axis = pm.gp.cov, np.arange(5.0)
    waves = cov.Cosine(2, ls=5.0, active_dims=[0]) * cov.Cosine(2, ls=3.0, active_dims=[1])
    for kernel in (waves, cov.ExpQuad(2, ls=9.0) ** 0.5, cov.Cosine(2, ls=5.0) + cov.WhiteNoise(4.0)):
        factor = pk.Covariance(pk.Grid({"y": axis, "x": axis}), kernel).root.apply(np.eye(25), 0.01)[0]
        np.testing.assert_allclose(factor.T @ factor, kernel(points(axis, axis)).eval(), atol=1e-5)
