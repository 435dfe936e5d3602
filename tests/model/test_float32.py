"""Models under floatX="float32"."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_krylov as pk

from ..helpers import Dense, matern, points
from ..steps.test_linear import CASE, model_of
from ..steps.test_nonlinear import GRID, SITES, N, assert_matches, columns

RUN = {"chains": 1, "random_seed": 0, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")  # they are short; the values are checked


@pytest.fixture(autouse=True)
def single():
    with pytensor.config.change_flags(floatX="float32"):
        yield


@pytest.mark.parametrize("method", ["exact", "independence"])
def test_fixed_hyperparameters_beside_another_variable(method):
    with model_of(method=method, noise_sd=0.4):
        pm.Normal("z", 3.0)
        idata = pk.sample(300, tune=50, **RUN)
        replicas = pm.sample_posterior_predictive(idata, var_names=["s_obs"], random_seed=0, progressbar=False)
    CASE.dense(noise_sd=0.4).assert_draws_match(idata.posterior["s"].values, effective=200)
    assert float(idata.posterior["z"].mean()) == pytest.approx(3, abs=0.4)
    assert float(replicas.posterior_predictive["s_obs"].std("draw").mean()) == pytest.approx(0.4 * 2**0.5, rel=0.1)


def test_data_that_float32_cannot_hold_warn():
    with pytest.raises(ValueError, match="rounds observed"):
        pk.linear_problem("s", model=model_of(observed=CASE.kwargs["observed"] + 5e6, offset=5e6))


@pytest.mark.slow
def test_random_scale_length_and_trend():
    sites, given = points(*CASE.grid.coords.values()), CASE.kwargs
    X = np.column_stack([np.ones(35), sites[:, 0]]).astype("float32")

    def model():
        with pm.Model() as made:
            eta, ls, beta = pm.LogNormal("eta", 0, 0.3), pm.LogNormal("ls", 0, 0.3), pm.Normal("beta", shape=2)
            cov = pk.Covariance(CASE.grid, eta**2 * pm.gp.cov.Matern12(2, ls=ls))
            pk.KrylovLinearGaussian("s", **given | {"cov": cov, "mu": X @ beta, "noise_sd": 0.3 * eta})
        return made

    best, idata = pk.find_MAP(model=model()), pk.sample(400, tune=100, model=model(), **RUN)
    with pytensor.config.change_flags(floatX="float64"):
        expected = pk.find_MAP(model=model())
    for name in ("eta", "ls", "beta", "s"):
        np.testing.assert_allclose(best[name], expected[name], atol=0.01)
    distances = []
    for eta, ls, beta, s in zip(
        *(idata.posterior[name].values[0, ::2].astype(float) for name in ("eta", "ls", "beta", "s"))
    ):
        prior, noise = (eta / 0.6) ** 2 * matern(sites, 0.5, ls), (0.3 * eta) ** 2 * np.eye(22)
        dense = Dense(given["forward"], prior, given["observed"] - given["offset"], noise, X @ beta)
        distances.append(dense.distance(s.ravel() - dense.mean)[0] ** 2)
    assert np.mean(distances) == pytest.approx(35, abs=4 * np.sqrt(70 / 200))


@pytest.mark.slow
def test_general_likelihood_with_a_coefficient_a_scale_and_a_dispersion():
    y = np.array([[0.3, 1.9, 0.8], [0.1, 1.1, 1.0]])
    with pm.Model():
        eta, sigma, b = pm.LogNormal("eta", 0, 0.3), pm.LogNormal("sigma", 0, 0.3), pm.Normal("b")
        pm.Normal(
            "data", b + pk.KrylovGaussian("s", eta**2 * pk.Matern(GRID, 0.5, 1.5), method="hmc"), sigma, observed=y
        )
        idata = pk.sample(800, tune=100, **RUN)
    rng = np.random.default_rng(0)
    scales, b = rng.lognormal(0, 0.3, (N, 2)), rng.normal(size=(N, 1))
    s = scales[:, :1] * rng.multivariate_normal(np.zeros(6), matern(SITES, 0.5, 1.5), N)
    logs = stats.norm(b + s, scales[:, 1:]).logpdf(y.ravel()).sum(axis=1)
    assert_matches(columns(idata, "eta", "sigma", "b", "s"), np.hstack([scales, b, s]), logs, atol=0.3)
    assert idata.posterior["b"].dtype == np.float32
