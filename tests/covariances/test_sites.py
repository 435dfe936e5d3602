"""The multipole and mesh products on scattered sites, and prediction off the sites, against dense algebra."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import pymc_krylov as pk
from pymc_krylov.backend import limit_threads
from pymc_krylov.covariances import base, stationary
from pymc_krylov.covariances.products import expansions, mesh, multipole, tree
from pymc_krylov.marginal.varied import PerDrawSampler
from pymc_krylov.operators.allowance import allowing

from ..helpers import SOLVERS, Dense, matern


def scattered(kind, count, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    own, uniform = rng.integers(min(6, count), size=count), rng.random((count, dim))
    if kind == "clusters":
        return uniform[own] + np.geomspace(1e-3, 0.1, 6)[own, None] * rng.normal(size=(count, dim))
    if kind == "lines":
        return uniform[own] + np.outer(uniform[:, 0], np.arange(dim, 0, -1))
    return uniform[rng.integers(count // 2 + 1, size=count)] if kind == "repeats" else uniform


@pytest.fixture
def forced(monkeypatch):
    """The multipole product, with small boxes, on few sites."""
    monkeypatch.setattr(stationary, "MULTIPOLE_SIZE", 0)
    monkeypatch.setattr(base, "DENSE_PRODUCT_SIZE", 0)
    monkeypatch.setattr(base, "DENSE_ROOT_SIZE", 0)
    monkeypatch.setattr(tree, "_TERMS", dict.fromkeys((1, 2, 3), 25))
    monkeypatch.setattr(multipole.Multipole, "_cost", lambda self, degree: 1.0)


@given(st.data())
def test_the_product_is_as_exact_as_it_says(forced, data):
    kind, dim = data.draw(st.sampled_from(["uniform", "clusters", "lines", "repeats"])), data.draw(st.integers(1, 3))
    nu, count = data.draw(st.sampled_from([0.5, 1.0, 2.5, np.inf])), data.draw(st.sampled_from([1, 30, 500]))
    sites, ls = scattered(kind, count, dim), data.draw(st.sampled_from([0.03, 0.3, 3])) * np.array([1, 2.5, 0.7])[:dim]
    turn, wanted = (
        linalg.qr(scattered("uniform", dim, dim))[0],
        1e-4 if dim == 3 else data.draw(st.sampled_from([1e-5, 1e-9])),
    )
    block = np.random.default_rng(1).normal(size=(count, 3))
    with allowing(lambda: wanted) as allowance:
        image = pk.Matern(pk.Points(sites + 100), nu, ls, rotation=turn) @ block
    (claimed,) = allowance.achieved
    assert claimed <= 1.01 * wanted
    assert np.sqrt(np.mean((image - matern(sites @ turn, nu, ls) @ block) ** 2)) <= 3 * claimed + 1e-10


@given(st.data())
def test_the_mesh_is_as_exact_as_it_says(data):
    kind, dim = data.draw(st.sampled_from(["uniform", "lines", "repeats"])), data.draw(st.integers(2, 3))
    nu, ls = data.draw(st.sampled_from([0.5, 1.0, 2.5, np.inf])), data.draw(st.sampled_from([0.1, 0.5, 3]))
    sites = scattered(kind, 600, dim) * np.array([1, 0.4, 0.7])[:dim]
    wanted, width = data.draw(st.sampled_from([(1e-4, 19), (1e-7, 3)]))
    block = np.random.default_rng(1).normal(size=(600, width))
    with allowing(lambda: wanted) as allowance:
        image = mesh.Mesh(nu, sites / ls + 100, multipole=None).apply(block)
    (claimed,) = allowance.achieved
    assert np.sqrt(np.mean((image - matern(sites, nu, ls) @ block) ** 2)) <= 2 * claimed + 1e-11 <= 2.1 * wanted


def test_spread_sites_get_a_mesh_and_clumped_ones_the_multipole():
    sites, block = scattered("uniform", 12_000), np.random.default_rng(1).normal(size=(12_000, 2))
    cov = pk.Matern(pk.Points(sites), 1.5, [0.1, 0.3], rotation=0.4)
    assert isinstance(cov.product, mesh.Mesh)
    assert isinstance(pk.Matern(pk.Points(np.vstack([sites, [50, 90]])), 1.5, 0.2).product, multipole.Multipole)
    exact = cov.kernel.between(sites[:50], sites) @ block
    for threads, dtype, error in ((1, np.float64, 1e-9), (3, np.float64, 1e-9), (3, np.float32, 1e-3)):
        with limit_threads(threads):
            np.testing.assert_allclose(cov.apply(block.astype(dtype))[:50], exact, atol=error)
    with allowing(lambda: 1e-3) as allowance, mock.patch.object(mesh, "available_memory", lambda: 0):
        np.testing.assert_allclose(cov.apply(block)[:50], exact, atol=1e-2)
        assert allowance.achieved == [cov.product.multipole.degrees(1e-3)[1]]


def test_factorised_far_matrices_keep_the_claimed_error(forced):
    sites, block = scattered("uniform", 2000), np.random.default_rng(1).normal(size=(2000, 3))
    cov = pk.Matern(pk.Points(sites), 1.5, 0.2)
    with allowing(lambda: 1e-9) as allowance:
        image = cov @ block
    assert any(len(factors) == 2 for factors in cov.product._far.values())
    assert np.sqrt(np.mean((image - matern(sites, 1.5, 0.2) @ block) ** 2)) <= allowance.achieved[0] <= 1e-9


def test_the_sphere_and_a_time_axis(forced):
    lat, lon = (scattered("uniform", 400) * [170, 360] - [85, 180]).T
    space = pk.Matern(pk.Points({"lat": lat, "lon": lon}, sphere=10.0), 1.5, 4.0)
    cov, x = pk.Kronecker(pk.Matern(pk.Grid({"t": [0.0, 1.0]}), 0.5, 1.0), space), np.cos(np.arange(800))
    with allowing(lambda: 1e-3) as allowance:
        np.testing.assert_allclose(cov @ x, cov.dense() @ x, atol=2e-3)
    assert cov.inexact
    assert allowance.achieved


@pytest.mark.parametrize(
    ("kind", "nu", "noise"), [("uniform", 0.5, 0.01), ("clusters", 1.5, 0.3), ("lines", 2.5, 0.02)]
)
def test_answers_through_the_multipole_product(forced, kind, nu, noise):
    rng, sites = np.random.default_rng(0), scattered(kind, 900)
    Q, sd = matern(sites, nu, 0.2) / 1.3**2, noise * rng.uniform(0.7, 1.5, 600)
    d = 0.4 + rng.multivariate_normal(np.zeros(900), Q, method="eigh")[:600] + sd * rng.normal(size=600)
    cov, dense = pk.Matern(pk.Points(sites[:600]), nu, 0.2), Dense(np.eye(600, 900), Q, d, np.diag(sd**2), 0.4)
    post = pk.LinearProblem(sparse.eye_array(600), cov, d, noise_sd=sd, mu=0.4, lam=1.3).posterior(solver="krylov")
    assert cov.product.tree.levels
    assert np.abs((post.mean - dense.mean[:600]) / dense.sd[:600]).max() < post.report.error < 0.01
    evidence, new = post.information(rng=0).log_evidence, post.predict(sites=sites[600:])
    assert abs(evidence.value - dense.log_evidence) < 4 * evidence.error
    assert np.abs((new.mean - dense.mean[600:]) / dense.sd[600:]).max() < 0.01
    assert np.mean(np.abs(new.sd - dense.sd[600:]) < 3 * new.sd_error + 1e-4 * new.sd) > 0.9
    np.testing.assert_allclose(post.sample(100, rng=0).std(axis=0).mean(), dense.sd[:600].mean(), rtol=0.05)


def test_a_product_that_is_too_rough_for_the_noise_raises(forced, monkeypatch):
    monkeypatch.setitem(expansions.MOST_DEGREE, 2, 8)
    monkeypatch.setattr(multipole, "_MOST_EXACT", 0)
    cov = pk.Matern(pk.Points(scattered("uniform", 600)), 0.5, 0.2)
    problem = pk.LinearProblem(sparse.eye_array(600), cov, np.cos(np.arange(600)), noise_sd=0.1)
    with pytest.raises(pk.ConvergenceError, match="scattered sites is not exact"):
        problem.posterior(solver="krylov", tol=1e-4).mean  # noqa: B018


@pytest.mark.parametrize("solver", SOLVERS)
def test_prediction_with_coefficients_needs_few_draws_and_keeps_its_labels(solver):
    rng, sites = np.random.default_rng(0), scattered("uniform", 700)
    sites[-1], sites[-2], sites[-3] = 50.0, sites[0], sites[-4]  # far away, at a datum, and twice
    X, Q = np.column_stack([np.ones(700), rng.normal(size=700)]), matern(sites, 0.5, 0.2)
    d = rng.normal(size=400)
    coefficients = pk.Covariance(pk.Grid({"term": ["level", "slope"]}), 25 * np.eye(2))
    fields = pk.Fields(
        {"beta": coefficients, "s": pk.Matern(pk.Points({"x": sites[:400, 0], "y": sites[:400, 1]}), 0.5, 0.2)}
    )
    forward = fields.operator({"s": sparse.eye_array(400), "beta": X[:400]})
    post = pk.LinearProblem(forward, fields, d, noise_sd=0.4, lam=0.8).posterior(solver=solver)
    table = pd.DataFrame({"Y": sites[400:, 1], "x": sites[400:, 0]}, index=[f"p{i}" for i in range(300)])
    dense = Dense(
        np.hstack([X[:400], np.eye(400, 700)]), linalg.block_diag(25 * np.eye(2), Q) / 0.64, d, 0.16 * np.eye(400)
    )
    for trend in (0, 1):
        new = post.predict(fields.operator({"beta": X[400:]}) if trend else None, sites=table, field="s", rtol=0.005)
        rows = np.hstack([trend * X[400:], np.eye(700)[400:]])
        np.testing.assert_allclose(new.mean, rows @ dense.mean, atol=1e-3)
        sds = np.sqrt(np.diag(rows @ dense.cov @ rows.T))
        assert np.mean(np.abs(new.sd - sds) < 3 * new.sd_error + 1e-6) > 0.93
        np.testing.assert_allclose(new.sd, sds, rtol=0.03)
    assert list(new.index) == list(table.index)
    assert post.sd(rng=0).solves <= 16


def test_prediction_in_space_and_time_and_what_is_refused():
    sites, days = scattered("uniform", 9), pk.Matern(pk.Grid({"t": [0.0, 1.0]}), 0.5, 2.0)
    space = pk.Matern(pk.Points({"x": sites[:8, 0], "y": sites[:8, 1]}), 1.5, 0.5)
    d, new = np.cos(np.arange(16)), {"t": [1.0], "x": sites[8:, 0], "y": sites[8:, 1]}

    def predict(cov, table=new, **given):
        return (
            pk.LinearProblem(np.eye(16), pk.Kronecker(days, cov), d, noise_sd=0.3, **given)
            .posterior()
            .predict(sites=table)
        )

    dense = Dense(
        np.kron(np.eye(2), np.eye(8, 9)), 4 * np.kron(days.dense(), matern(sites, 1.5, 0.5)), d, 0.09 * np.eye(16), 2
    )
    found = predict(pk.Scaled(space, 2.0), mu=2.0)
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [dense.mean[-1], dense.sd[-1]], atol=1e-4)
    for cov, table, changes, cause in [
        (space, new, {"mu": d}, "mu varies"),
        (pk.Scaled(space, np.arange(8)), new, {}, "Give it there as sd="),
        (space, new | {"x": [np.nan]}, {}, "lack a coordinate"),
        (space, {"t": [1.0], "east": [0.0], "y": [0.0]}, {}, "no column for the axes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            predict(cov, table, **changes)


@pytest.mark.parametrize(("own_length", "expected"), [(False, 32), (True, 3)])
def test_problems_with_matrices_of_their_own_are_drawn_within_the_memory(own_length, expected):
    sites = pk.Points(scattered("uniform", 700))
    kernels = [pk.Matern(sites, 0.5, 0.2), pk.Matern(sites, 0.5, 0.3)]
    typical, other = (
        pk.LinearProblem(sparse.eye_array(700), scale * kernel, np.ones(700), noise_sd=0.3)
        for scale, kernel in ((1.5, kernels[0]), (2.0, kernels[own_length]))
    )
    three_matrices = 3 * 8 * 700**2
    with limit_threads(1):
        assert PerDrawSampler(typical.posterior(memory=3.5 * three_matrices), other, 32).round_size(32) == expected
