"""PyMC's own Gaussian distributions are integrated out with PyMC's own densities, with or without a field."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, sparse

import pymc_krylov as pk
from pymc_krylov.model.plan import Plan

from ..helpers import Dense, icar, random_graph, walk

RNG = np.random.default_rng(0)
W = random_graph(RNG, 6).astype(int)
K = np.minimum.outer(np.arange(1.0, 7), np.arange(1.0, 7))
QUIET = {"random_seed": 0, "progressbar": False, "cores": 1}

TERMS = {
    "MvNormal": lambda h: pm.MvNormal("u", np.arange(6.0), h**2 * K),
    "MvNormal by chol": lambda h: pm.MvNormal("u", 0.3, chol=pt.linalg.cholesky(K + h * np.eye(6))),
    "rows of MvNormal": lambda h: pm.MvNormal("u", np.ones(3), tau=h * K[:3, :3], shape=(2, 3)),
    "walk with drift": lambda h: pm.GaussianRandomWalk("u", 0.2 * h, h, init_dist=pm.Normal.dist(1, 2), shape=6),
    "two walks": lambda h: pm.GaussianRandomWalk(
        "u", sigma=h * np.array([1, 2]), init_dist=pm.Normal.dist([0, 1]), shape=(2, 3)
    ),
    "AR": lambda h: pm.AR("u", [0.5 * h, 0.0, -0.2], sigma=h, init_dist=pm.Normal.dist(0, [1, 2, 3]), shape=6),
    "AR with a constant": lambda h: pm.AR(
        "u", np.array([[1, 0.6], [2, -0.4]]) * h, constant=True, init_dist=pm.Normal.dist(h), shape=(2, 3)
    ),
    "ICAR": lambda h: pm.ICAR("u", W, sigma=h, zero_sum_stdev=0.1),
    "CAR": lambda h: pm.CAR("u", np.full(6, 0.5), W, alpha=h / (1 + h), tau=2 * h),
    "sparse CAR": lambda h: pm.CAR("u", np.zeros(6), sparse.csr_matrix(1.0 * W), alpha=-0.4, tau=h),
}


def by_pymc(model, h):
    """The log of the integral over u of PyMC's joint density, which is quadratic in it; and u's mean and covariance."""
    density = model.compile_logp(mode="FAST_COMPILE")
    shape = model.initial_point()["u"].shape

    def at(u):
        return float(density({"h_log__": np.log(h), "u": u.reshape(shape)}))

    units, origin = np.eye(6), at(np.zeros(6))
    precision = np.array([[at(a) + at(b) - at(a + b) - origin for a in units] for b in units])
    gradient = np.array([at(a) - at(-a) for a in units]) / 2
    mean = np.linalg.solve(precision, gradient)
    return at(mean) - np.linalg.slogdet(precision)[1] / 2, mean, np.linalg.inv(precision)


@pytest.mark.parametrize("name", TERMS)
def test_the_fit_is_that_of_pymc_s_own_density(name):
    with pm.Model() as model:
        u = TERMS[name](pm.LogNormal("h", -0.3, 0.3))
        pm.Normal("y", u.ravel()[[0, 1, 2, 2, 4, 5, 5]], 0.7, observed=np.cos(np.arange(7)))
        fit = pk.find_MAP()
        post = pk.linear_problem("u", point=fit).posterior()
    below, (top, mean, cov), above = (by_pymc(model, fit["h"] * np.exp(step)) for step in (-0.01, 0, 0.01))
    assert abs(above[0] - below[0]) / 2 < 0.6 * (2 * top - above[0] - below[0])  # within 0.006 of the maximum
    np.testing.assert_allclose([fit["u"].ravel(), post.mean], [mean, mean], atol=1e-4)
    np.testing.assert_allclose(post.functional(np.eye(6)).cov, cov, atol=1e-4)


def test_what_cannot_be_integrated_out_is_named_with_the_reason():
    with pm.Model():
        u = pm.ICAR("u", random_graph(RNG, 6, parts=2).astype(int), sigma=pm.HalfNormal("h"))
        pm.Normal("y", u, 0.7, observed=np.arange(6))
        with pytest.raises(ValueError, match="no Gaussian vector.*'u' is none, since PyMC's ICAR is improper"):
            pk.sample(**QUIET)
        pm.Normal("z", u + pk.KrylovGaussian("s", pk.Independent(pk.Graph(W))), 0.7, observed=np.arange(6))
        with pytest.raises(ValueError, match="'u' cannot be integrated out, since PyMC's ICAR is improper"):
            pk.find_MAP()


def test_a_bare_pm_sample_of_a_model_without_a_field_stays_pymc_s_own():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("u", 0, pm.HalfNormal("h"), shape=8)), observed=np.arange(8))
        assert Plan(model).latent.members == [model["u"]]
        _, chosen = pm.sampling.mcmc.assign_step_methods(model)
    assert list(chosen) == [pm.NUTS]


@pytest.mark.parametrize("spelling", ["walk", "AR", "pk"])
def test_a_series_is_forecast(spelling):
    data, years = np.cos(np.arange(6)), 2000 + 2 * np.arange(6)
    with pm.Model(coords={"year": years}):
        start = {"sigma": 0.6, "init_dist": pm.Normal.dist(0, 0.6 if spelling == "walk" else 1.0), "dims": "year"}
        if spelling == "pk":
            u = pk.KrylovGaussian("u", pk.AR1(pk.Grid({"year": years}), np.sqrt(0.8)))
        else:
            u = pm.GaussianRandomWalk("u", **start) if spelling == "walk" else pm.AR("u", [0.8], **start)
        pm.Normal("y", u, 0.3, observed=data)
        idata = pk.sample(1500, chains=1, diagnostics=False, **QUIET)
        pk.conditional("later", u, {"year": [2016, 2012]})
        drawn = pm.sample_posterior_predictive(idata, var_names=["later"], random_seed=0, progressbar=False)
        with pytest.raises(ValueError, match="steps"):
            pk.conditional("between", u, {"year": [2012.5]})
    steps = np.r_[0:6, 8, 6]
    prior = (
        0.36 * np.minimum.outer(steps + 1, steps + 1) if spelling == "walk" else 0.8 ** np.abs(steps - steps[:, None])
    )
    draws = np.hstack([idata.posterior["u"][0], drawn.posterior_predictive["later"][0]])
    Dense(np.eye(6, 8), prior, data, 0.09 * np.eye(6)).assert_draws_match(draws)


def test_random_parameters_of_graph_priors_have_the_dense_maximum():
    rng, years = np.random.default_rng(1), np.array([0, 1, 2, 4, 5])
    adjacency = random_graph(rng, 200, 2, 1)
    graph, time = pk.Graph(adjacency), pk.Grid({"year": years})
    degrees = np.diag(adjacency.sum(axis=1) + 0.1)

    def prior(h):
        smooth = np.kron(np.tanh(h[1]) ** np.abs(years - years[:, None]), np.exp(h[0]) * icar(adjacency))
        car = np.linalg.inv(np.exp(h[2]) * degrees - np.tanh(h[3]) * np.exp(h[2]) * adjacency)
        return smooth + np.kron(np.ones((5, 5)), car) + np.kron(walk(years, 2), np.ones((200, 200)))

    data = rng.multivariate_normal(np.zeros(1000), prior([0, 0.7, 0, 1]) + 0.25 * np.eye(1000), method="cholesky")
    with pm.Model() as model:
        h = pm.Normal("h", shape=4)
        both = pk.KrylovGaussian("both", pt.exp(h[0]) * pk.Kronecker(pk.AR1(time, pt.tanh(h[1])), pk.ICAR(graph)))
        car = pk.Precision(graph, [(pt.exp(h[2]), degrees), (-pt.tanh(h[3]) * pt.exp(h[2]), adjacency)])
        trend = pk.KrylovGaussian("trend", pk.RandomWalk(time, 2))
        pm.Normal("y", both + pk.KrylovGaussian("place", car) + trend[:, None], 0.5, observed=data.reshape(5, 200))
        fit = pk.find_MAP(start={"h": np.zeros(4)})

    def log_evidence(h):
        lower = np.linalg.cholesky(prior(h) + 0.25 * np.eye(1000))
        return (
            -np.log(np.diag(lower)).sum() - np.square(np.linalg.solve(lower, data)).sum() / 2 - 500 * np.log(2 * np.pi)
        )

    assert pk.linear_problem("both", point=fit, model=model).posterior().report.route.startswith("sparse")
    assert fit.attrs["log_evidence"] == pytest.approx(log_evidence(fit["h"]), abs=1e-5)
    gradient = optimize.approx_fprime(fit["h"], lambda h: log_evidence(h) - h @ h / 2, 1e-5)
    assert np.abs(gradient).max() < 0.2


@pytest.mark.slow
def test_two_spellings_of_a_disease_map_match_nuts():
    rng = np.random.default_rng(2)
    adjacency = random_graph(rng, 500)
    scale = np.exp(np.log(np.diag(np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, 1e-10))).mean())
    counts = rng.poisson(4 * np.exp(0.5 * rng.multivariate_normal(np.zeros(500), icar(adjacency) + 0.3 * np.eye(500))))

    def disease_map(plain):
        with pm.Model() as model:
            sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 2, 2)
            if plain:
                smooth = pm.ICAR("smooth", adjacency.astype(int))
                risk = sigma * (pt.sqrt(rho / scale) * smooth + pt.sqrt(1 - rho) * pm.Normal("own", shape=500))
            else:
                graph = pk.Graph(adjacency)
                risk = pk.KrylovGaussian("s", sigma**2 * (rho * pk.ICAR(graph) + (1 - rho) * pk.Independent(graph)))
            level = pm.Deterministic("level", pm.Normal("b") + risk)
            pm.Deterministic("some", level[::100])
            pm.Poisson("y", 4 * pt.exp(level), observed=counts)
        return model

    def table(idata):
        return np.hstack([idata.posterior[name].values.reshape(2000, -1) for name in ("sigma", "rho", "b", "some")])

    nuts = table(pm.sample(1000, chains=2, model=disease_map(True), compute_convergence_checks=False, **QUIET))
    for plain in (False, True):
        own = table(pk.sample(1000, chains=2, model=disease_map(plain), **QUIET))
        np.testing.assert_allclose((own.mean(axis=0) - nuts.mean(axis=0)) / own.std(axis=0), 0, atol=0.4)
        np.testing.assert_allclose(own.std(axis=0) / nuts.std(axis=0), 1, atol=0.25)
