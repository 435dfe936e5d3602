"""Non-Gaussian data with effects: the Laplace fit against a dense one, and the chain against importance sampling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, special, stats

import pymc_krylov as pk
from pymc_krylov.model.plan import Plan

from ..helpers import SOLVERS, matern, points
from ..steps.test_nonlinear import N, assert_matches, columns

RNG, Y, X = np.random.default_rng(0), np.linspace(1, 0, 4), np.linspace(0, 2, 5)
GRID, SITES = pk.Grid({"y": Y, "x": X}), points(Y, X)
CELL, GROUP, COVARIATE = RNG.integers(20, size=45), np.arange(45) % 4, RNG.normal(size=45)
COUNTS = RNG.negative_binomial(4, 4 / (4 + np.exp(1.5 + np.sin(3 * SITES[CELL, 1]) + 0.3 * COVARIATE)))


def dense_laplace(prior, misfit, curvature=None):
    """The log evidence, mode and covariance. `misfit` gives its value and gradient at a deviation from the prior mean."""
    root = np.linalg.cholesky(prior)

    def objective(white):
        value, gradient = misfit(root @ white)
        return value + white @ white / 2, root.T @ gradient + white

    best = optimize.minimize(objective, np.zeros(len(prior)), jac=True, method="BFGS", options={"gtol": 1e-8})
    mode = root @ best.x
    hessian = np.eye(len(prior)) + root.T @ curvature(mode) @ root
    return -best.fun - np.linalg.slogdet(hessian)[1] / 2, mode, root @ np.linalg.solve(hessian, root.T)


def best_of(log_posterior, size):
    result = optimize.minimize(
        lambda h: -log_posterior(h), np.zeros(size), method="BFGS", options={"eps": 1e-4, "gtol": 2e-3}
    )
    return result.x


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_laplace_fit_is_the_dense_one(solver):
    with pm.Model():
        h = pm.Normal("h", 0, 1, shape=4)
        cov = pt.exp(2 * h[0]) * pk.Matern(GRID, 1.5, pt.exp(h[1]))
        s = pk.KrylovGaussian("s", cov, mu=0.7, lam=1.4, solver=solver)
        rate = (
            s.ravel()[CELL] + (0.3 * pt.exp(h[2]) * pm.Normal("z", shape=4))[GROUP] + pm.Normal("b", 0.1, 2) * COVARIATE
        )
        pm.NegativeBinomial("data", mu=pt.exp(rate), alpha=3 * pt.exp(h[3]), observed=COUNTS)
        fit = pk.find_MAP()
        post = pk.linear_problem("s", point=fit).posterior()

    def parts(h):
        forward = np.column_stack([np.eye(20)[CELL], 0.3 * np.exp(h[2]) * np.eye(4)[GROUP], COVARIATE])
        prior = linalg.block_diag(np.exp(2 * h[0]) * matern(SITES, 1.5, np.exp(h[1])) / 1.4**2, np.eye(4), 4)
        alpha = 3 * np.exp(h[3])

        def terms(eta):
            chance = special.expit(eta + 0.7 + 0.1 * COVARIATE - np.log(alpha))
            weight = (COUNTS + alpha) * chance
            return -stats.nbinom.logpmf(COUNTS, alpha, 1 - chance), weight - COUNTS, weight * (1 - chance)

        return forward, prior, terms

    def dense(h):
        forward, prior, terms = parts(h)
        return dense_laplace(
            prior,
            lambda z: (terms(forward @ z)[0].sum(), terms(forward @ z)[1] @ forward),
            lambda z: forward.T * terms(forward @ z)[2] @ forward,
        )

    np.testing.assert_allclose(fit["h"], best_of(lambda h: dense(h)[0] - h @ h / 2, 4), atol=0.03)
    evidence, mode, covariance = dense(fit["h"])
    mu = np.r_[np.full(20, 0.7), np.zeros(4), 0.1]
    assert (fit.attrs["method"], post.report.method) == ("Laplace", "matched")
    assert fit.attrs["log_evidence"] == pytest.approx(evidence, abs=0.005)
    np.testing.assert_allclose(np.r_[fit["s"].ravel(), fit["z"], fit["b"]], mu + mode, atol=2e-3)

    forward, prior, terms = parts(fit["h"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    centre = mode
    for _ in range(30):  # Newton's steps on the likelihood's average over the Gaussian itself
        spread = np.sqrt(np.diag(forward @ covariance @ forward.T))
        _, gradient, curvature = (
            weights @ each / weights.sum() for each in terms(forward @ centre + nodes[:, None] * spread)
        )
        covariance = np.linalg.inv(np.linalg.inv(prior) + forward.T * curvature @ forward)
        centre = centre - covariance @ (gradient @ forward + np.linalg.solve(prior, centre))
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((mode - centre) / sds).max() > 0.07
    np.testing.assert_allclose((post.mean - mu - centre) / sds, 0, atol=0.02)
    np.testing.assert_allclose((post.functional(np.eye(25)).cov - covariance) / np.outer(sds, sds), 0, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [12, 320])
def test_a_nonlinear_forward_has_the_gauss_newton_fit(rows):
    rng = np.random.default_rng(1)
    forward = rng.random((rows, 20)) ** 4
    data = forward @ np.exp(np.sin(3 * SITES[:, 1])) + rng.normal(0, 0.3, rows)
    with pm.Model():
        h = pm.Normal("h", 0, 1, shape=2)
        s = pk.KrylovGaussian("s", pt.exp(2 * h[0]) * pk.Matern(GRID, 0.5, 0.8), mu=0.1)
        pm.Normal("d", pk.matvec(forward, pt.exp(s)), 0.4 * pt.exp(h[1]), observed=data)
        fit = pk.find_MAP(start={"h": np.zeros(2)})

    def dense(h):
        sd = 0.4 * np.exp(h[1])

        def misfit(z):
            predicted = forward @ np.exp(z + 0.1)
            return -stats.norm.logpdf(data, predicted, sd).sum(), (predicted - data) @ forward * np.exp(z + 0.1) / sd**2

        prior = np.exp(2 * h[0]) * matern(SITES, 0.5, 0.8)
        return dense_laplace(
            prior, misfit, lambda z: forward.T @ forward * np.outer(np.exp(z + 0.1), np.exp(z + 0.1)) / sd**2
        )

    np.testing.assert_allclose(fit["h"], best_of(lambda h: dense(h)[0] - h @ h / 2, 2), atol=0.03)
    assert fit.attrs["curvature"] == "Gauss-Newton"
    assert fit.attrs["log_evidence"] == pytest.approx(dense(fit["h"])[0], abs=0.01)
    np.testing.assert_allclose(fit["s"].ravel(), dense(fit["h"])[1] + 0.1, atol=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The chains have not mixed")
def test_a_hurdle_model_with_effects_is_sampled_exactly_and_goes_on_in_a_store(tmp_path):
    line, site, group = np.array([0.0, 0.5, 1.5]), np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 0, 1, 0, 1])
    catch = np.array([2.5, 1.1, 0.0, 0.4, 0.0, 0.0])
    with pm.Model():
        eta, ls, tau, shape = (
            pm.LogNormal(name, mu, 0.5) for name, mu in (("eta", 0), ("ls", 0), ("tau", -1), ("shape", 1))
        )
        s = pk.KrylovGaussian(
            "s", eta**2 * pk.Matern(pk.Grid({"x": line}), 0.5, ls), mu=pm.Normal("b", 0.3, 1), lam=0.8
        )
        pm.Bernoulli("present", logit_p=s[site] + (tau * pm.Normal("z", shape=2))[group], observed=catch > 0)
        pm.Gamma("catch", shape, shape / pt.exp(s[site[catch > 0]] / 2), observed=catch[catch > 0])
        options = {"tune": 100, "chains": 1, "random_seed": 0, "progressbar": False}
        pk.sample(7, store=tmp_path / "run", diagnostics=False, **options)
        idata = pk.sample(400, store=tmp_path / "run", **options)
        bare = pm.sample(12, compute_convergence_checks=False, **options)
        spread = idata.copy()  # whose weights have a heavy tail whatever the draws are
        spread.posterior["s"] = 5 * idata.posterior["s"]
        with pytest.raises(ValueError, match="Pareto k is high.*hold out"):
            assert pk.loo(spread).pareto_k.shape == (9,)
    names = ("eta", "ls", "tau", "shape", "b", "z", "s")
    np.testing.assert_allclose(columns(bare, *names), columns(idata, *names)[:12], atol=1e-3)
    rng = np.random.default_rng(0)
    logs, b, z = rng.normal([0, 0, -1, 1], 0.5, (N, 4)), rng.normal(0.3, 1, (N, 1)), rng.normal(size=(N, 2))
    factors = np.linalg.cholesky(matern(line[:, None], 0.5, 1.0) ** np.exp(-logs[:, 1, None, None]))
    s = b + np.exp(logs[:, :1]) * np.einsum("nij,nj->ni", factors, rng.normal(size=(N, 3))) / 0.8
    weights = special.log_expit(np.where(catch > 0, 1, -1) * (s[:, site] + np.exp(logs[:, 2:3]) * z[:, group])).sum(
        axis=1
    )
    shape = np.exp(logs[:, 3:])
    weights += stats.gamma.logpdf(catch[catch > 0], shape, scale=np.exp(s[:, site[catch > 0]] / 2) / shape).sum(axis=1)
    draws = np.hstack([np.log(columns(idata, *names[:4])), columns(idata, *names[4:])])
    assert_matches(draws, np.hstack([logs, b, z, s]), weights)
    assert pk.summary(idata).loc["hyper_acceptance", "value"] > 0.5


def test_what_is_latent_and_what_is_a_hyperparameter():
    with pm.Model() as model:
        s = pm.Normal("factor") * pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 0.8)).ravel()[CELL]
        rate = pt.exp(s + pm.ZeroSumNormal("effect", shape=4)[GROUP] + pm.Flat("level"))
        pm.ZeroInflatedPoisson("data", pm.math.sigmoid(pm.Normal("logit")), rate, observed=COUNTS)
    group = Plan(model).latent
    assert [rv.name for rv in group.members] == ["s", "effect"]
    assert {rv.name for rv in group.hyperparameters} == {"factor", "level", "logit"}


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("kind", ["zeros", "separation"])
def test_data_with_no_maximum_converge_or_say_why_not(kind, flat):
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 0.8)).ravel()[CELL]
        b = pm.Flat("b") if flat else pm.Normal("b", 0, 30)
        if kind == "zeros":
            pm.Poisson("data", pt.exp(b + s), observed=0 * COUNTS)
        else:
            pm.Bernoulli("data", logit_p=b * np.sign(COVARIATE) + s, observed=COVARIATE > 0)
        if flat:
            with pytest.raises(pk.ConvergenceError, match="proper"):
                pk.find_MAP()
            return
        fit = pk.find_MAP()
    predictors = fit["s"].ravel()[CELL] + fit["b"] * (1 if kind == "zeros" else np.sign(COVARIATE))
    pull = -np.exp(predictors).sum() if kind == "zeros" else special.expit(-np.abs(predictors)).sum()
    assert pull == pytest.approx(fit["b"] / 900, rel=0.03)


def test_outliers_under_student_t_are_named_and_a_kink_is_refused():
    data = np.sin(SITES[CELL, 1]) + 0.1 * COVARIATE + 8 * (np.arange(45) < 2)
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 1.5, 0.8))
        pm.StudentT("data", nu=3, mu=s.ravel()[CELL], sigma=0.15, observed=data)
        with pytest.warns(pk.KrylovWarning, match="not log-concave at 2 of 45"):
            mode = pk.find_MAP()["s"].ravel()
    residuals = data - mode[CELL]
    pull = np.eye(20)[CELL].T @ (4 * residuals / (3 * 0.15**2 + residuals**2))
    np.testing.assert_allclose(np.linalg.solve(matern(SITES, 1.5, 0.8), mode), pull, atol=0.03)
    with pm.Model(), pytest.raises(pk.ConvergenceError, match="kink"):
        pm.Laplace("data", pk.KrylovGaussian("s", pk.Matern(GRID, 1.5, 0.8)).ravel()[CELL], 0.1, observed=data)
        pk.find_MAP()
