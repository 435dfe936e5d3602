"""Data and calls that cannot give the right number are refused, by name."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_krylov as pk
from pymc_krylov.covariances.kernels import MaternKernel

from ..helpers import Dense, correlated, matern

X = np.arange(8.0)
COV, Q = pk.Matern(pk.Grid({"x": X}), 1.5, 2.0), matern(X[:, None], 1.5, 2.0)
DATA, COUNTS = np.sin(X), np.array([1, 0, 3, 2, 5, 1, 0, 2])
QUICK = {"chains": 1, "random_seed": 0, "progressbar": False, "diagnostics": False, "compute_convergence_checks": False}


def with_row_3(values, value):
    return np.where(X == 3, value, values)


FAULTS = {
    "'y' is -999 in row 3": lambda s: pm.Poisson("y", pm.math.exp(s), observed=with_row_3(COUNTS, -999)),
    "'y' must hold whole numbers, but is 2.5 in row 3": lambda s: pm.Poisson(
        "y", pm.math.exp(s), observed=pm.Data("counts", with_row_3(COUNTS, 2.5))
    ),
    "'y' is 9 in row 3": lambda s: pm.Binomial("y", 6, logit_p=s, observed=with_row_3(COUNTS, 9)),
    "covariate.*'y' depends, is nan in row 3": lambda s: pm.Normal(
        "y", s + pm.Normal("b") * with_row_3(X, np.nan), 1, observed=DATA
    ),
    r"covariate.*'n' depends, is nan in entry \(3, 1\)": lambda s: pm.Poisson(
        "n", pm.math.exp(s + np.c_[X, with_row_3(X, np.nan)] @ pm.Normal("b", shape=2)), observed=COUNTS
    ),
    "'y' is -9999 in row 3.*missing value": lambda s: pm.Normal(
        "y", s, pm.HalfNormal("noise"), observed=xr.DataArray(with_row_3(DATA, -9999), attrs={"_FillValue": -9999})
    ),
}


@pytest.mark.parametrize("call", [pk.find_MAP, pk.sample, pm.sample], ids=["find_MAP", "pk.sample", "pm.sample"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_datum_is_named(message, call):
    with pm.Model():
        FAULTS[message](pk.KrylovGaussian("s", COV))
        with pytest.raises(ValueError, match=message):
            call()


def test_a_fill_value_is_told_from_a_datum_of_that_size():
    with pytest.raises(ValueError, match="observed is -9999 in row 3"):
        pk.LinearProblem(np.eye(8), COV, with_row_3(DATA, -9999), noise_sd=0.1)
    depths = with_row_3(-9000 + 500 * DATA, -9999)
    assert pk.LinearProblem(np.eye(8), 1e6 * COV, depths, noise_sd=0.1).posterior().mean[3] == pytest.approx(-9999)
    with pytest.raises(ValueError, match="coords has no rows"):
        pk.Points({"x": []})


@pytest.mark.parametrize("spelling", ["linear", "correlated", "normal"])
def test_nan_through_set_data_is_dropped(spelling):
    R, kept = 0.04 * (correlated(8) if spelling == "correlated" else np.eye(8)), X != 3
    with pm.Model():
        observed = pm.Data("data", DATA)
        if spelling == "normal":
            pm.Normal("y", pk.KrylovGaussian("s", COV), 0.2, observed=observed)
        else:
            noise = {"noise_cov": R} if spelling == "correlated" else {"noise_sd": 0.2}
            pk.KrylovLinearGaussian("s", np.eye(8), COV, observed=observed, **noise)
        pm.set_data({"data": with_row_3(DATA, np.nan)})
        idata = pk.diagnose(pm.sample(400, tune=0, chains=1, random_seed=0, progressbar=False))
    dense = Dense(np.eye(8)[kept], Q, DATA[kept], R[np.ix_(kept, kept)])
    dense.assert_draws_match(idata.posterior["s"].values)
    assert list(pk.summary(idata).loc[["missing", "log_evidence"], "value"]) == pytest.approx([1, dense.log_evidence])


@pytest.mark.parametrize("spelling", ["offset", "factor", "negative binomial", "zero-inflated"])
def test_no_exposure_and_no_count_is_no_datum(spelling):
    def fit(rows):
        exposure, counts = np.where(COUNTS == 0, 0, 1.5)[rows], COUNTS[rows]
        with pm.Model(), np.errstate(divide="ignore"):
            s = pk.KrylovGaussian("s", pm.LogNormal("eta") ** 2 * COV)[rows]
            rate = pm.math.exp(s + np.log(exposure)) if spelling == "offset" else exposure * pm.math.exp(s)
            if spelling == "negative binomial":
                pm.NegativeBinomial("y", mu=rate, alpha=4.0, observed=counts)
            elif spelling == "zero-inflated":
                pm.ZeroInflatedPoisson("y", 0.8, rate, observed=counts)
            else:
                pm.Poisson("y", rate, observed=counts)
            return pk.find_MAP()

    whole, some = fit(np.arange(8)), fit(np.flatnonzero(COUNTS))
    np.testing.assert_allclose(whole["s"], some["s"], atol=0.01)
    assert whole.attrs["log_evidence"] == pytest.approx(some.attrs["log_evidence"], abs=0.01)


def test_float32_that_would_lose_the_spread_is_refused(tmp_path):
    def model(level):
        with pm.Model() as result:
            pk.KrylovLinearGaussian("s", np.eye(8), COV, observed=DATA, mu=level, offset=-level, noise_sd=0.1)
        return result

    for store in (None, tmp_path / "run"):
        with pytest.raises(ValueError, match="float32 would round away the spread of 's'"):
            pk.sample(3, dtype="float32", store=store, model=model(6.4e6), **QUICK)
    kept = pk.sample(3, dtype="float32", store=tmp_path / "run", model=model(100.0), **QUICK).posterior["s"]
    np.testing.assert_allclose(kept, pk.sample(3, model=model(100.0), **QUICK).posterior["s"], rtol=1e-6)
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", pk.KrylovGaussian("s", COV, mu=1e7), pm.LogNormal("noise", -2, 0.1), observed=DATA + 1e7)
        with pytest.raises(ValueError, match="float32"):
            pk.sample(3, **QUICK)


def test_the_fit_is_the_mode_of_the_log_of_a_scale():
    with pm.Model():
        pm.Normal("y", pk.KrylovGaussian("s", pm.HalfNormal("eta") ** 2 * COV), 1.0, observed=0.3 * DATA)
        fit = pk.find_MAP()

    def density(log):
        evidence = stats.multivariate_normal(cov=np.exp(2 * log) * Q + np.eye(8)).logpdf(0.3 * DATA)
        return evidence - np.exp(2 * log) / 2 + log

    assert np.log(fit["eta"]) == pytest.approx(optimize.minimize_scalar(lambda log: -density(log)).x, abs=0.02)


def test_the_fit_refuses_what_it_cannot_search_but_takes_a_kink():
    def fit(trend):
        with pm.Model():
            pm.Normal("y", pk.KrylovGaussian("s", 0.01 * COV) + trend(), 0.1, observed=np.maximum(X - 4.5, 0))
            return pk.find_MAP()

    with pytest.raises(ValueError, match="'on' are discrete"):
        fit(lambda: pm.Bernoulli("on", 0.5) * X)
    with pytest.raises(ValueError, match="'place' enters the model by a step"):
        fit(lambda: pm.Normal("jump") * (pm.Uniform("place", 0, 7) < X))
    hinge = fit(lambda: pm.math.switch((place := pm.Uniform("place", 0, 7)) < X, X - place, 0))
    assert hinge["place"] == pytest.approx(4.5, abs=0.05)


def test_only_a_number_out_of_range_counts_as_zero_density(monkeypatch):
    with pm.Model():
        pm.Normal("y", pk.KrylovGaussian("s", pk.Matern(COV.domain, 1.5, pm.Normal("ls", 1, 1))), 1.0, observed=DATA)
        idata = pk.sample(300, **QUICK)
        assert idata.posterior["ls"].min() > 0 < idata.sample_stats["s_hyper_invalid"].sum()
        rebuilt = MaternKernel.rebuilt
        monkeypatch.setattr(
            MaternKernel, "rebuilt", lambda self, own: rebuilt(self, own) if own["ls0"] < 2 else int("bug")
        )
        with pytest.raises(ValueError, match="bug"):
            pk.sample(300, **QUICK)


@pytest.mark.parametrize("kept", ["s", "noise"])
def test_a_predictive_draw_needs_all_of_its_variables_in_the_trace(kept):
    with pm.Model():
        pm.Normal("y", pk.KrylovGaussian("s", COV), pm.LogNormal("noise"), observed=DATA)
        idata = pk.sample(5, var_names=[kept], **QUICK)
        with pytest.raises(ValueError, match=f"The trace lacks '{({'s', 'noise'} - {kept}).pop()}'"):
            pm.sample_posterior_predictive(idata, var_names=["y"])


def test_a_predictive_draw_needs_the_models_coordinates():
    def model(x):
        with pm.Model() as result:
            pm.Normal("y", pk.KrylovGaussian("s", pk.Matern(pk.Grid({"x": x}), 1.5, 2.0)), 0.01, observed=DATA)
        return result

    idata = pk.sample(5, model=model(X), **QUICK)
    drawn = pm.sample_posterior_predictive(idata, model(X), var_names=["y"], progressbar=False).posterior_predictive
    np.testing.assert_allclose(drawn["y"][0, 0], DATA, atol=0.1)
    with pytest.raises(ValueError, match="other coordinates along 'x'"):
        pm.sample_posterior_predictive(idata, model(X[::-1]), var_names=["y"])


@pytest.mark.filterwarnings("ignore:.*not mixed in the tails")
def test_the_independence_sampler_corrects_its_proposals_under_a_nonlinear_model():
    """The Laplace approximation is 0.2 sd off here."""
    counts, rng = np.array([0, 1, 0]), np.random.default_rng(0)
    with pm.Model():
        s = pk.KrylovGaussian("s", 2.0 * pk.Matern(pk.Grid({"x": X[:3]}), 1.5, 2.0), mu=0.3, method="independence")
        pm.Poisson("y", pm.math.exp(s), observed=counts)
        draws = pk.sample(4000, tune=100, **QUICK).posterior["s"].values[0]
    prior = rng.multivariate_normal(np.full(3, 0.3), 2 * Q[:3, :3], 400_000)
    weights = np.exp((counts * prior - np.exp(prior)).sum(axis=1))
    mean, cov = np.average(prior, 0, weights), np.cov(prior.T, aweights=weights)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / np.sqrt(np.diag(cov)), 0, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(np.diag(cov)), rtol=0.08)


def test_gaps_need_a_mean_of_their_shape_and_stay_out_of_the_linear_problem():
    rng, cov = np.random.default_rng(0), pk.Matern(pk.Grid({"x": np.arange(5)}), 0.5, 2.0)
    forward, data = rng.random((12, 5)), rng.normal(size=(3, 4))
    data[1, 2] = np.nan

    def problem(shape):
        with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", pk.matvec(forward, pk.KrylovGaussian("s", cov)).reshape(shape), 0.3, observed=data)
            return pk.linear_problem("s")

    expected = pk.LinearProblem(forward, cov, data.ravel(), noise_sd=0.3).posterior().mean
    np.testing.assert_allclose(problem((3, 4)).posterior().mean, expected)
    with pytest.raises(ValueError, match=r"'y' has shape \(3, 4\), but .* \(1, 12\)"):
        problem((12,))
