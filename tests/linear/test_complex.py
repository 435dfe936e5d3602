"""Complex operators, data and fields, against the stacked real problem."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pylops
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymc_krylov as pk
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import parameter_space
from pymc_krylov.linear.solvers.base import Offer

from ..helpers import Dense, correlated, linear_map, matern, points

Y, X = np.linspace(0, 1, 3), np.linspace(0, 2, 4)
COV, Q = pk.Matern(pk.Grid({"y": Y, "x": X}), 0.5, 0.8), matern(points(Y, X), 0.5, 0.8)
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "scipy": aslinearoperator}
FORMS["pylops"] = lambda A: pylops.MatrixMult(A, dtype=A.dtype)


def numbers(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def parts(z):
    return np.concatenate([z.real, z.imag])


def stacked(A, d, R, mu, lam, complex_field):
    if complex_field:
        A, prior, mu = np.hstack([A, 1j * A]), np.kron(np.eye(2), Q), parts(np.broadcast_to(mu, (3, 4)).ravel())
    return Dense(parts(A), (prior if complex_field else Q) / lam**2, parts(d), np.kron(np.eye(2), R), mu)


@pytest.mark.parametrize("solver", ["direct", "krylov", "parameter space"])
@given(st.integers(0, 10**6), st.sampled_from(list(FORMS)), st.sampled_from(["real field", "complex", "real forward"]))
def test_a_complex_problem_is_the_stacked_real_one(solver, seed, form, kind):
    rng = np.random.default_rng(seed)
    m, lam, complex_field = rng.integers(3, 20), rng.choice([0.6, 1.7]), kind != "real field"
    A = rng.normal(size=(m, 12)) if kind == "real forward" else numbers(rng, m, 12)
    d, offset, sd = numbers(rng, m), numbers(rng, m), rng.uniform(0.3, 1, m)
    mu = [0.5, numbers(rng, 3, 4)][seed % 2] if complex_field else rng.normal(size=(3, 4))
    d[1] = np.nan
    kept = np.arange(m) != 1
    dense = stacked(A[kept], (d - offset)[kept], np.diag(sd[kept] ** 2), mu, lam, complex_field)
    cov = pk.Complex(COV) if complex_field else COV
    problem = pk.LinearProblem(FORMS[form](A), cov, d, noise_sd=sd, offset=offset, mu=mu, lam=lam)
    with pytest.MonkeyPatch.context() as patch:
        if solver == "parameter space":
            route = parameter_space.ParameterSpace(problem.system, 32, 8, None, 8)
            patch.setattr(planner, "SOLVERS", {"it": lambda request: Offer(0, lambda: route)})
        post = problem.posterior(solver="direct" if solver == "direct" else "krylov", tol=1e-6)
        assert post.mean.shape == ((2, 3, 4) if complex_field else (3, 4))
        np.testing.assert_allclose(post.mean.ravel(), dense.mean, atol=1e-5)
        factor = linear_map(post.sampler(10))[1]
    np.testing.assert_allclose(factor @ factor.T, dense.cov, atol=1e-4)


def test_labels_correlated_noise_and_the_evidence():
    rng = np.random.default_rng(0)
    A, d, R, names = numbers(rng, 5, 12), numbers(rng, 5), correlated(5), list("abcde")
    observed, noise = pd.Series(d, names)[::-1], pd.DataFrame(R, names, names)
    post = pk.LinearProblem(pd.DataFrame(A, names), pk.Complex(COV), observed, noise_cov=noise, mu=1j).posterior()
    dense = stacked(A, d, R, 1j, 1.0, True)
    np.testing.assert_allclose(post.mean.ravel(), dense.mean, atol=1e-6)
    assert post.information().log_evidence.value == pytest.approx(dense.log_evidence)
    np.testing.assert_allclose(post.predict(A[:2]).mean, parts(np.hstack([A, 1j * A])[:2]) @ dense.mean, atol=1e-6)


def test_a_complex_field_beside_a_real_one():
    rng = np.random.default_rng(0)
    A, B, d = numbers(rng, 6, 12), rng.normal(size=(6, 12)), numbers(rng, 6)
    fields = pk.Fields({"z": pk.Complex(COV), "u": COV})
    mean = pk.LinearProblem(fields.operator({"z": A, "u": B}), fields, d, noise_sd=0.5).posterior().mean
    dense = Dense(parts(np.hstack([A, 1j * A, B])), np.kron(np.eye(3), Q), parts(d), 0.25 * np.eye(12))
    np.testing.assert_allclose(mean, dense.mean, atol=1e-6)


def test_what_is_refused():
    A = numbers(np.random.default_rng(0), 5, 12)
    unconjugated = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=complex)
    for cov in (COV, pk.Complex(COV)):
        with pytest.raises(ValueError, match=r"y·\(Ax\) is -?\d.*x is -?\d.*conjugate transpose"):
            pk.LinearProblem(unconjugated, cov, A[:, 0], noise_sd=1.0)
    with pytest.raises(TypeError, match="observed is real"):
        pk.LinearProblem(A, COV, np.ones(5), noise_sd=1.0)
    with pytest.raises(TypeError, match="observed is complex"):
        pk.LinearProblem(A.real, COV, A[:, 0], noise_sd=1.0)


@pytest.mark.parametrize("spelling", ["component", "matvec"])
def test_a_model_has_the_parts_on_an_axis_and_plots_magnitude_and_phase(spelling):
    rng = np.random.default_rng(0)
    A = numbers(rng, 20, 12)
    d = A @ (0.5 + np.linalg.cholesky(Q) @ numbers(rng, 12)) + numbers(rng, 20)
    with pm.Model():
        noise, mu = pm.Data("noise", 1.0), pm.Data("level", 0.5)
        if spelling == "component":
            pk.KrylovLinearGaussian("s", aslinearoperator(A), pk.Complex(COV), observed=d, noise_sd=noise, mu=mu)
        else:
            pm.Normal(
                "d", pk.matvec(A, pk.KrylovGaussian("s", pk.Complex(COV), mu=mu)), noise, observed=[d.real, d.imag]
            )
        idata = pk.sample(1000, chains=1, random_seed=0, progressbar=False)
    draws = idata.posterior["s"]
    assert draws.dims[2:] == ("part", "y", "x") and list(draws["part"].values) == ["real", "imag"]
    stacked(A, d, np.eye(20), 0.5, 1.0, True).assert_draws_match(draws.values)
    mean = draws.mean(("chain", "draw")).values
    for ax, function in zip(pk.plots.posterior(idata), (np.abs, np.angle)):
        np.testing.assert_allclose(ax.collections[0].get_array(), function(mean[0] + 1j * mean[1]))
    sd = np.sqrt(draws.var(("chain", "draw")).mean("part"))
    np.testing.assert_allclose(pk.plots.posterior(idata, kind="sd").collections[0].get_array(), sd)
    plt.close("all")


def test_the_sds_of_two_parts_are_never_drawn_as_a_phase():
    cov, A = pk.Complex(COV), numbers(np.random.default_rng(0), 5, 12)
    sds = pk.LinearProblem(A, cov, A[:, 0], noise_sd=1.0).posterior().sd(rng=0).value * [[[1.0]], [[2.0]]]
    for values, expected in ((sds, sds), (sds[0] + 1j * sds[1], [np.hypot(*sds), np.arctan2(*sds[::-1])])):
        np.testing.assert_allclose(
            [ax.collections[0].get_array() for ax in pk.plots.field(values, cov.domain)], expected
        )
    plt.close("all")


def test_new_complex_readings_take_an_offset_and_a_noise_as_the_data_do():
    A = numbers(np.random.default_rng(0), 5, 12)
    post = pk.LinearProblem(A, COV, A[:, 0], noise_sd=1.0).posterior()
    plain, new = post.predict(A[:2]), post.predict(A[:2], [1.0, 2.0], offset=0.5)
    np.testing.assert_allclose(new.mean - plain.mean, [0.5, 0.5, 0, 0])
    np.testing.assert_allclose(new.sd**2 - plain.sd**2, [1, 4, 1, 4])
    with pytest.raises(TypeError, match="complex"):
        post.place_sensors(A, 1.0, 2)


@pytest.mark.parametrize("cov", [COV, pk.Complex(COV)])
def test_a_transposed_complex_image_is_refused(cov):
    image = xr.DataArray(numbers(np.random.default_rng(0), 3, 4), {"y": Y, "x": X})
    pk.LinearProblem(1j * Q, cov, image, noise_sd=1.0)
    with pytest.raises(ValueError, match="in another order"):
        pk.LinearProblem(1j * Q, cov, image.T, noise_sd=1.0)


def test_an_image_of_weights_gives_both_parts_of_its_sum():
    rng, grid = np.random.default_rng(0), pk.Grid({"y": np.arange(3), "x": np.arange(4)})
    forward, weights = rng.normal(size=(7, 12, 2)) @ [1, 1j], rng.random((3, 4))
    given = {"cov": pk.Complex(pk.Matern(grid, 0.5, 2.0)), "observed": rng.normal(size=(7, 2)) @ [1, 1j]}
    post = pk.LinearProblem(forward, noise_sd=0.3, **given).posterior()
    np.testing.assert_allclose(post.functional(weights).mean, (post.mean * weights).sum(axis=(1, 2)))
    with pytest.raises(TypeError, match="Whiten"):
        pk.LinearProblem(forward, noise_cov=np.eye(7) + 0j, **given)
