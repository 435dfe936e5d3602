"""The matched Gaussian, by totals that are known exactly; and its reported distance."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_krylov as pk

from ..helpers import SOLVERS

RUN = {"chains": 2, "random_seed": 0, "progressbar": False, "approximate": True}
LINE = pk.Grid({"x": np.arange(300.0)})


def sparse_counts(scale, solver="auto"):
    """Under a vague intercept the total of the rates is Gamma(the counts' sum, 1), whatever the field's prior."""
    rng, cov = np.random.default_rng(0), pk.Matern(LINE, 0.5, 6.0)
    counts = rng.poisson(np.exp(-0.5 + 1.5 * cov.sample(1, rng=rng).ravel()))
    log_rate = pm.Normal("b", 0, 100) + pk.KrylovGaussian("s", scale**2 * cov, mu=0.3, lam=0.8, solver=solver)
    pm.Poisson("counts", pt.exp(log_rate), observed=counts)
    pm.Deterministic("total", pt.exp(log_rate).sum())
    return counts.sum()


def assert_is_gamma(totals, count):
    assert abs(totals.mean() - count) < 0.25 * np.sqrt(count)
    assert totals.std() == pytest.approx(np.sqrt(count), rel=0.2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_total_from_the_linear_problem_is_unbiased(solver):
    with pm.Model():
        count = sparse_counts(1.2, solver)
        fit = pk.find_MAP()
        problem = pk.linear_problem("s", point=fit)
    draws = problem.cov.split(problem.posterior().sample(1500, rng=0))
    assert_is_gamma(np.exp(draws["s"] + draws["b"]).sum(axis=1), count)
    assert fit["total"] == pytest.approx(count, rel=1e-3)  # the fit stays the mode
    assert problem.posterior().report.method == "matched"


@pytest.mark.slow
def test_approximate_draws_have_the_total_and_say_how_far_off_they_are(tmp_path):
    with pm.Model():
        count = sparse_counts(pm.LogNormal("eta", 0, 0.5))
        pk.sample(11, store=tmp_path / "run", diagnostics=False, **RUN)
        idata = pk.sample(500, store=tmp_path / "run", **RUN)
        np.testing.assert_allclose(
            pk.sample(20, diagnostics=False, **RUN).posterior["s"], idata.posterior["s"][:, :20], atol=1e-3
        )
        with pytest.raises(ValueError, match="differs in approximate"):
            pk.sample(5, store=tmp_path / "run", **RUN | {"approximate": False})
        exact = pk.sample(
            500,
            tune=100,
            cores=1,
            **RUN | {"approximate": False, "diagnostics": False, "compute_convergence_checks": False},
        )
    assert_is_gamma(idata.posterior["total"].values, count)
    eta = np.log(exact.posterior["eta"].values)
    assert abs(np.log(idata.posterior["eta"].values).mean() - eta.mean()) < 0.4 * eta.std()
    table = pk.summary(idata)
    assert (table.attrs["exactness"], table.loc["hyperparameter_draws", "value"]) == ("approximate", 1000)
    assert 0.05 < table.loc["approximation_distance", "value"] < 0.5


def test_the_reported_distance_is_near_the_kl_divergence():
    counts = np.arange(40) % 6
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(pk.Grid({"x": np.arange(40)}), 0.5, 1e-3), mu=0.5, lam=1.3)
        pm.Poisson("counts", pt.exp(s), observed=counts)
        idata = pk.sample(2000, **RUN)
    nodes, draws = np.linspace(-6, 5, 2201)[:, None], idata.posterior["s"]
    exact = stats.norm.pdf(nodes, 0.5, 1 / 1.3) * stats.poisson.pmf(counts, np.exp(nodes))
    matched = stats.norm.pdf(nodes, draws.mean(["chain", "draw"]), draws.std(["chain", "draw"]))
    kl = stats.entropy(matched, exact + 1e-300).sum()
    assert pk.summary(idata).loc["approximation_kl", "value"] == pytest.approx(kl, rel=0.3)


def test_sums_of_exponentials_are_matched_too():
    """Every column of the forward matrix sums to the same, so the counts fix the total."""
    rng, cov = np.random.default_rng(0), pk.Matern(pk.Grid({"x": np.arange(60.0)}), 0.5, 3.0)
    forward = rng.random((15, 60)) ** 4
    forward *= 50 / forward.sum(axis=0)
    counts = rng.poisson(forward @ np.exp(cov.sample(1, rng=rng).ravel()))
    with pm.Model():
        pm.Poisson("counts", pk.matvec(forward, pt.exp(pk.KrylovGaussian("s", cov, mu=0.1))), observed=counts)
        post = pk.linear_problem("s", point=pk.find_MAP()).posterior()
        quick = pk.sample(300, **RUN).posterior["s"].values.reshape(600, 60)
    for draws in (post.sample(600, rng=0), quick):
        assert np.exp(draws).sum(axis=1).mean() == pytest.approx(counts.sum() / 50, rel=0.06)
    between = post.predict(sites={"x": [30.0, 30.5, 31.0]}).mean
    assert between[1] - 0.1 == pytest.approx((between[0] + between[2] - 0.2) / 2 / np.cosh(1 / 6), abs=1e-3)


def test_a_linear_model_stays_exact_and_a_discrete_variable_is_refused():
    cov = pk.Matern(pk.Grid({"x": [0.0, 1.0]}), 0.5, 1.0)
    with pm.Model():
        pm.Normal("d", pk.KrylovGaussian("s", cov), 1.0, observed=[1.0, 0.0])
        assert pk.summary(pk.sample(5, **RUN)).attrs["exactness"] == "exact"
    with pm.Model(), pytest.raises(ValueError, match="approximate=True takes.*not 'k'"):
        pm.Poisson("d", pt.exp(pk.KrylovGaussian("s", cov) + pm.Bernoulli("k", 0.5)), observed=[1, 0])
        pk.sample(5, **RUN)
