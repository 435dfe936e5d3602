import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_krylov as pk
from pymc_krylov.covariances import base

from ..helpers import Dense, correlated, matern, points
from .test_linear import CASE, QUIET

GRID = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]})
SITES, COUNTS = points(*GRID.coords.values()), np.array([[3, 0, 1], [7, 2, 4]])
N = 400_000


def prior_draws(rng, nu=0.5, ls=1.5):
    return rng.multivariate_normal(np.zeros(6), matern(SITES, nu, ls), N)


def assert_matches(draws, reference, log_weights, atol=0.2):
    """Compare MCMC draws with weighted draws from the prior."""
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > 1000
    mean = np.average(reference, axis=0, weights=weights)
    sd = np.sqrt(np.average((reference - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=atol)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=atol * 0.75)


def columns(idata, *names):
    return np.hstack(
        [
            idata.posterior[name].values.reshape(idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"], -1)
            for name in names
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pcn"])
def test_counts_with_a_confounded_intercept(method):
    with pm.Model():
        b = pm.Normal("b", 0.5, 2.0)
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 1.5), mu=-0.3, lam=1.6, method=method)
        pm.Poisson("counts", pt.exp(b + s), observed=COUNTS)
        idata = pk.sample(1200, tune=200, chains=2, random_seed=0, progressbar=False)
    rng = np.random.default_rng(0)
    reference = np.column_stack([rng.normal(0.5, 2, N), prior_draws(rng) / 1.6 - 0.3])
    logs = stats.poisson(np.exp(reference[:, :1] + reference[:, 1:])).logpmf(COUNTS.ravel()).sum(axis=1)
    assert_matches(columns(idata, "b", "s"), reference, logs)
    table = pk.summary(idata)
    assert table.loc["log_evidence", "value"] == pytest.approx(np.log(np.exp(logs).mean()), abs=0.1)
    assert np.log(np.exp(idata.krylov["s_log_weights"]).mean()) == pytest.approx(np.log(np.exp(logs).mean()), abs=0.1)
    assert table.loc["pareto_k", "value"] < 1
    assert "Laplace" in table.attrs["approximation"]
    assert ("pcn" in table.attrs["method"]) == (method == "pcn")
    assert np.ptp(idata.sample_stats["s_step_size"].values, axis=1).max() == 0


@pytest.mark.slow
@pytest.mark.parametrize("root", ["dense", "circulant"])
@pytest.mark.filterwarnings("ignore:.*too long for an exact root")
def test_random_scale_length_and_dispersion(root, monkeypatch):
    monkeypatch.setattr(base, "DENSE_PRODUCT_SIZE", 2048 if root == "dense" else 0)
    y = np.array([[0.3, 1.9, 0.8], [0.1, 1.1, 1.0]])
    with pm.Model():
        eta, ls, sigma = (pm.LogNormal(name, mu, 0.5) for name, mu in (("eta", 0), ("ls", 0), ("sigma", -0.4)))
        s = pk.KrylovGaussian("s", eta**2 * pk.Matern(GRID, 0.5, ls), method="hmc")
        pm.StudentT("data", nu=4, mu=s, sigma=sigma, observed=y)
        idata = pm.sample(1200, tune=200, chains=2, cores=2, random_seed=0, **QUIET)
    rng = np.random.default_rng(0)
    logs = rng.normal([0, 0, -0.4], 0.5, (N, 3))
    factors = np.linalg.cholesky(matern(SITES, 0.5, 1.0) ** np.exp(-logs[:, 1, None, None]))
    fields = np.exp(logs[:, :1]) * np.einsum("nij,nj->ni", factors, rng.normal(size=(N, 6)))
    weights = stats.t(4, fields, np.exp(logs[:, 2:])).logpdf(y.ravel()).sum(axis=1)
    draws = np.hstack([np.log(columns(idata, "eta", "ls", "sigma")), columns(idata, "s")])
    assert_matches(draws, np.hstack([logs, fields]), weights)


def test_a_linear_field_with_a_second_likelihood():
    with pm.Model():
        s = pk.KrylovLinearGaussian("s", **CASE.kwargs)
        pm.Potential("well", pm.logp(pm.Normal.dist(s[0, :3], 0.2), np.array([2.0, 1.0, 0.0])))
        idata = pk.sample(600, tune=100, chains=1, random_seed=0, progressbar=False)
    given = CASE.kwargs
    data, sds = np.append(given["observed"] - given["offset"], [2, 1, 0]), np.append(given["noise_sd"], [0.2] * 3)
    dense = Dense(np.vstack([given["forward"], np.eye(3, 35)]), CASE.dense().prior, data, np.diag(sds**2), given["mu"])
    dense.assert_draws_match(idata.posterior["s"].values)
    assert pk.summary(idata).loc["acceptance", "value"] > 0.97
    assert pk.summary(idata).loc["log_evidence", "value"] == pytest.approx(dense.log_evidence, abs=0.01)


def test_a_likelihood_that_is_nan_for_some_fields():
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 1.5), mu=0.5)
        pm.Potential("positive", pt.log(s[0, 0]))
        idata = pm.sample(2000, tune=150, chains=1, random_seed=0, **QUIET)
    reference = prior_draws(np.random.default_rng(0)) + 0.5
    assert_matches(columns(idata, "s"), reference, np.log(np.maximum(reference[:, 0], 1e-300)))


def test_a_chain_that_sticks_says_so():
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 1.5), method="independence", rank=1)
        pm.Normal("data", s, 0.01, observed=COUNTS / 5)
        with pytest.warns(pk.KrylovWarning, match='has not mixed.*method="hmc"'):
            pm.sample(100, tune=0, chains=1, random_seed=0, **QUIET)


def test_heavy_tailed_weights_warn_and_are_avoided():
    def run(method):
        with pm.Model():
            s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 0.3), method=method)
            pm.Normal("total", pt.exp(s).sum(), 1.0, observed=8.0)
            return pm.sample(1000, tune=400, chains=1, random_seed=0, **QUIET)

    with pytest.warns(pk.KrylovWarning, match="not mixed"):
        run("independence")
    assert (run("auto").sample_stats["s_kernel"] == 2).all()


@pytest.mark.slow
def test_a_random_bound_on_the_scale_sees_the_data():
    y = np.array([[3.0, 1.9, -2.0], [2.5, 0.0, -3.0]])
    with pm.Model():
        eta = pm.Uniform("eta", 0, pm.LogNormal("bound", 0, 1))
        pm.Normal("data", pk.KrylovGaussian("s", eta**2 * pk.Matern(GRID, 0.5, 1.5), method="hmc"), 1.0, observed=y)
        idata = pm.sample(1500, tune=200, chains=1, random_seed=0, **QUIET)
    rng = np.random.default_rng(0)
    bounds = rng.lognormal(size=N)
    etas, (values, vectors) = bounds * rng.random(N), np.linalg.eigh(matern(SITES, 0.5, 1.5))
    logs = stats.norm(0, np.sqrt(1 + etas[:, None] ** 2 * values)).logpdf(y.ravel() @ vectors).sum(axis=1)
    assert_matches(np.log(columns(idata, "bound", "eta")), np.log(np.column_stack([bounds, etas])), logs, atol=0.3)


@pytest.mark.slow
def test_a_discrete_variable_a_hierarchy_and_imputed_counts_beside_the_field():
    counts = np.ma.masked_equal([3, 0, 1, 7, -1, 0], -1)
    with pm.Model():
        s = pk.KrylovGaussian(
            "s", pm.LogNormal("eta", 0, 0.4) ** 2 * pk.Matern(GRID, 0.5, 1.5), mu=0.3, lam=1.4
        ).ravel()
        effort = 1 + pm.Bernoulli("doubled", pm.math.sigmoid(s[0]))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("counts", effort * pt.exp(s + pm.StudentT("level", 5, sigma=0.5)), observed=counts)
        idata = pm.sample(2500, tune=200, chains=1, random_seed=0, **QUIET)
    rng = np.random.default_rng(0)
    eta, level = rng.lognormal(0, 0.4, (N, 1)), 0.5 * rng.standard_t(5, (N, 1))
    s = 0.3 + eta * prior_draws(rng) / 1.4
    doubled = rng.random((N, 1)) < special.expit(s[:, :1])
    rates = (1 + doubled) * np.exp(np.minimum(s + level, 30))
    logs = stats.poisson(rates[:, ~counts.mask]).logpmf(counts.compressed()).sum(axis=1)
    draws = columns(idata, "eta", "level", "doubled", "s", "counts_unobserved").astype(float)
    draws[:, -1] = np.log1p(draws[:, -1])
    assert_matches(draws, np.column_stack([eta, level, doubled, s, np.log1p(rng.poisson(rates[:, 4]))]), logs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spread", "correlated", "mean"])
def test_likelihoods_that_are_no_sum_over_the_predictors(kind):
    y, rng = np.array([0.3, 1.9, 0.8, 0.1, 1.1, 1.0]), np.random.default_rng(0)
    s, u = prior_draws(rng) / 2, prior_draws(rng, ls=0.7) / 1.5
    with pm.Model():
        first = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 1.5), lam=2.0)
        second = pk.KrylovGaussian(
            "u", pk.Matern(GRID, 0.5, 0.7), lam=1.5, mu=pt.exp(first) if kind == "mean" else 0.0
        ).ravel()
        if kind == "spread":
            pm.Normal("data", second, pt.exp(first.ravel()), observed=y)
            logs = stats.norm(u, np.exp(s)).logpdf(y).sum(axis=1)
        elif kind == "correlated":
            pm.MvNormal("data", first.ravel() + second, correlated(6), observed=y)
            logs = stats.multivariate_normal(y, correlated(6)).logpdf(s + u)
        else:
            pm.Normal("data", second, 0.7, observed=y)
            u = u + np.exp(s)
            logs = stats.norm(u, 0.7).logpdf(y).sum(axis=1)
        idata = pm.sample(1500, tune=200, chains=1, random_seed=0, **QUIET)
    assert_matches(columns(idata, "s", "u"), np.hstack([s, u]), logs)


def test_chains_start_in_both_signs_of_a_squared_field_and_the_fit_is_refused():
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 1.5, 9.0))
        pm.Normal("data", s**2, 0.1, observed=np.full((2, 3), 2.0))
        with pytest.warns(pk.KrylovWarning, match="mixed|modes"):
            idata = pk.sample(30, tune=10, chains=2, cores=1, random_seed=0, progressbar=False)
        with pytest.raises(pk.ConvergenceError, match="another mode"):
            pk.find_MAP()
    np.testing.assert_allclose(np.sort(idata.posterior["s"].mean(["draw", "y", "x"])), [-(2**0.5), 2**0.5], atol=0.05)
    assert pk.summary(idata).attrs["exactness"].startswith("in doubt")
