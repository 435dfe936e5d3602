from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, special, stats

import pymc_krylov as pk
from pymc_krylov.backend import Streams
from pymc_krylov.covariances.base import BaseCovariance
from pymc_krylov.marginal import evidence
from pymc_krylov.marginal.chain import HyperSampler
from pymc_krylov.model.plan import Plan
from pymc_krylov.model.space import HyperSpace
from pymc_krylov.steps import draws as draw_steps
from pymc_krylov.steps.monitors import checked_figures, mixing
from pymc_krylov.steps.pymc_steps import collapsed_submodel

from ..helpers import SOLVERS, Dense, correlated, make_case, matern, points
from .test_linear import QUIET


class TwoKinds:
    """Unknown: two noise scales, the prior's scale and length, a plane, and an offset; in that order, first logs."""

    names = ("sigma", "tau", "eta", "ls", "beta", "shift")

    def __init__(self, m=50):
        rng, self.m = np.random.default_rng(0), m
        self.case = make_case((6, 8), m=m)
        self.sites = points(*self.case.grid.coords.values())
        self.X = np.column_stack([np.ones(48), self.sites[:, 1]])
        self.wells = self.case.grid.observe(rng.uniform([0, 1], [2, 4], (30, 2))).toarray()
        self.A, self.factors = np.vstack([self.case.kwargs["forward"], self.wells]), rng.uniform(0.5, 2, m)
        mean, prior, R, offset = self.parts(np.array([-1.2, -1.0, 0.3, 0.0, 1.0, -0.5, 0.7]))
        self.d = rng.multivariate_normal(self.A @ mean + offset, self.A @ prior @ self.A.T + R)

    def parts(self, x):
        sigma, tau, eta, ls = np.exp(x[:4])
        R = np.diag(np.append((sigma * self.factors) ** 2, np.zeros(30)))
        R[self.m :, self.m :] = tau**2 * correlated(30)
        return self.X @ x[4:6], eta**2 * matern(self.sites, 0.5, ls) / 4, R, x[6] * (np.arange(self.m + 30) >= self.m)

    def dense(self, x):
        mean, prior, R, offset = self.parts(x)
        return Dense(self.A, prior, self.d - offset, R, mean)

    def log_likelihood(self, x):
        mean, prior, R, offset = self.parts(x)
        lower = np.linalg.cholesky(self.A @ prior @ self.A.T + R)
        white = np.linalg.solve(lower, self.d - offset - self.A @ mean)
        return -white @ white / 2 - np.log(np.diag(lower)).sum() - len(white) * np.log(2 * np.pi) / 2

    def log_density(self, x):
        return self.log_likelihood(x) - np.sum(((x - [-1, -1, 0, 0, 0, 0, 0]) / [0.5, 0.5, 0.5, 0.5, 3, 3, 3]) ** 2) / 2

    def model(self, solver):
        with pm.Model() as model:
            sigma, tau, eta, ls = (pm.LogNormal(name, mu, 0.5) for name, mu in zip(self.names, [-1, -1, 0, 0]))
            beta, shift = pm.Normal("beta", 0, 3, shape=2), pm.Normal("shift", 0, 3)
            pk.KrylovLinearGaussian(
                "s",
                {"rays": self.A[: self.m], "wells": self.wells},
                eta**2 * pk.Matern(self.case.grid, 0.5, ls),
                observed={"rays": self.d[: self.m], "wells": self.d[self.m :]},
                noise_sd={"rays": sigma * self.factors, "wells": tau},
                noise_cov={"wells": correlated(30)},
                offset={"wells": shift},
                mu=self.X @ beta,
                lam=2.0,
                solver=solver,
            )
        return model

    def vector(self, draws):
        columns = [np.reshape(np.asarray(draws[name]), (-1, 2 if name == "beta" else 1)) for name in self.names]
        return np.hstack([np.log(np.hstack(columns[:4])), *columns[4:]])

    def point(self, x):
        return {f"{name}_log__": np.array(value) for name, value in zip(self.names[:4], x)} | {
            "beta": x[4:6],
            "shift": np.array(x[6]),
        }


def importance_moments(log_density, draws, count=3000):
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.2 * np.cov(draws.T), df=10, seed=0)
    x = proposal.rvs(count).reshape(count, -1)
    logs = np.array([log_density(row) for row in x]) - proposal.logpdf(x)
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > count / 4
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))


@pytest.mark.slow
def test_two_kinds_with_every_hyperparameter_unknown_match_dense_algebra():
    case = TwoKinds()
    with case.model("auto"):
        idata = pk.diagnose(pm.sample(600, tune=200, chains=2, cores=2, random_seed=0, **QUIET))
    x, s = case.vector(idata.posterior), idata.posterior["s"].values.reshape(1200, -1)
    mean, sd = importance_moments(case.log_density, x)
    np.testing.assert_allclose((x.mean(axis=0) - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(x.std(axis=0), sd, rtol=0.12)
    assert mixing(x.reshape(2, 600, -1))[0] < 1.02
    # Only this shows that each field was drawn for its own hyperparameters.
    chi_squares = [(dense := case.dense(x[i])).distance(s[i] - dense.mean)[0] ** 2 for i in range(0, 1200, 3)]
    assert np.mean(chi_squares) == pytest.approx(48, abs=4 * np.sqrt(96 / 400))
    table = pk.summary(idata)
    assert table.loc["surface_error", "value"] <= 0.1
    assert "sigma = " in table.attrs["conditional_on"]


@pytest.mark.parametrize(("solver", "m"), [("direct", 20), ("direct", 300), ("krylov", 50)])
def test_the_density_for_pymcs_steps_and_its_gradient_are_the_dense_ones(solver, m):
    case, x = TwoKinds(m), np.array([-1.1, -0.9, 0.2, 0.1, 0.8, -0.3, 0.5])
    plan = Plan(case.model(solver), held=["beta", "shift"])
    submodel, _ = collapsed_submodel(plan, case.point(x + 0.3), Streams((0,)))
    evidence = submodel.density - plan.other_density()
    gradient = pt.concatenate([each.ravel() for each in pt.grad(evidence, submodel.value_vars)])
    value, gradient = submodel.compile_fn([evidence, gradient], mode="FAST_COMPILE")(case.point(x))
    assert value == pytest.approx(case.log_likelihood(x), abs=0.01)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(x, case.log_likelihood, 1e-6), rtol=3e-3, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_find_map_with_a_gp_kernel_and_a_sum(solver):
    case = make_case((6, 8), m=60)
    given, sites = case.kwargs, points(*case.grid.coords.values())

    def dense(x):
        prior = np.exp(2 * x[0]) * matern(sites, 1.5, np.exp(x[1:3])) + 0.3 * matern(sites, 0.5, 0.2)
        return Dense(
            given["forward"],
            prior / 0.36,
            given["observed"] - given["offset"],
            np.diag(given["noise_sd"] ** 2),
            given["mu"],
        )

    with pm.Model():
        eta, ls = pm.LogNormal("eta", 0, 0.5), pm.LogNormal("ls", 0, 0.5, shape=2)
        cov = pk.Covariance(case.grid, eta**2 * pm.gp.cov.Matern32(2, ls=ls)) + 0.3 * pk.Matern(case.grid, 0.5, 0.2)
        pk.KrylovLinearGaussian("s", **(given | {"cov": cov}), solver=solver)
        best = pk.find_MAP()
        with pytest.raises(ValueError, match="'eta', 'ls'; give their values"):
            pk.linear_problem("s")
    expected = optimize.minimize(lambda x: 2 * x @ x - dense(x).log_evidence, np.zeros(3)).x
    np.testing.assert_allclose(np.log([best["eta"], *best["ls"]]), expected, atol=0.02)
    assert dense(expected).distance(best["s"].ravel() - dense(expected).mean) < 0.2


@pytest.mark.slow
def test_noise_that_the_data_cannot_see_has_a_wide_posterior():
    axis = np.linspace(0, 1, 25)
    grid, Q = pk.Grid({"x": axis}), matern(axis[:, None], 0.5, 0.02)
    d = np.random.default_rng(0).normal(size=25)
    with pm.Model():
        sigma, lam, eta = pm.HalfNormal("sigma"), pm.LogNormal("lam", 0, 0.3), pm.HalfNormal("eta")
        with pytest.warns(pk.KrylovWarning, match="only their ratio"):
            pk.KrylovLinearGaussian(
                "s",
                np.eye(25),
                eta**2 * pk.Matern(grid, 0.5, 0.02),
                observed=d,
                noise_sd=sigma,
                lam=lam,
                solver="krylov",
            )
        draws = pm.sample(400, tune=200, chains=1, random_seed=0, target_accept=0.9, **QUIET).posterior
    rng = np.random.default_rng(1)
    sigmas, ratios = np.abs(rng.normal(size=10**5)), np.abs(rng.normal(size=10**5)) / rng.lognormal(0, 0.3, 10**5)
    values, vectors = np.linalg.eigh(Q)
    variances = sigmas[:, None] ** 2 + ratios[:, None] ** 2 * values
    weights = np.exp(-(np.log(variances) + (d @ vectors) ** 2 / variances).sum(axis=1) / 2)
    mean = np.average(sigmas, weights=weights)
    assert float(draws["sigma"].mean()) == pytest.approx(mean, abs=0.1)
    assert float(draws["sigma"].std()) == pytest.approx(
        np.sqrt(np.average((sigmas - mean) ** 2, weights=weights)), rel=0.2
    )


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (lambda a: {"forward": a * np.ones((22, 35))}, "forward depends on the random variables 'a'"),
        (lambda a: {"noise_sd": 1.0, "noise_cov": a * np.eye(22)}, "noise_cov depends on the random variables 'a'"),
        (lambda a: {"mu": pm.Normal.dist()}, "not part of this model"),
        (lambda a: {"cov": pk.Matern(make_case().grid, a, 1.0)}, "nu must be a number, but is the variable a"),
    ],
)
def test_random_variables_in_the_wrong_place_are_named(place, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        pk.KrylovLinearGaussian("s", **(make_case().kwargs | place(pm.HalfNormal("a"))))
        pm.sample(2, **QUIET)


@pytest.mark.slow
def test_a_trend_that_is_linear_only_near_the_start_is_not_taken_for_linear():
    x = 100.0 * np.arange(20)
    with pm.Model():
        mu = pm.Normal("slope", 0.01, 0.01) * pt.maximum(x - pm.Normal("corner", 550, 1000), 0)
        cov, data = 0.05**2 * pk.Matern(pk.Grid({"x": x}), 0.5, 100.0), 0.01 * np.maximum(x - 1450, 0)
        pk.KrylovLinearGaussian("s", np.eye(20), cov, observed=data, noise_sd=0.05, mu=mu)
        assert pk.find_MAP()["corner"] == pytest.approx(1450, abs=3)


def test_discrete_offsets_and_a_scale_with_a_random_bound_have_the_dense_likelihood():
    case, flags = make_case(), np.arange(22) % 3 == 0
    with pm.Model() as model:
        lam, outliers = pm.Uniform("lam", 0, pm.LogNormal("bound")), pm.Bernoulli("outliers", 0.1, shape=22)
        pk.KrylovLinearGaussian("s", **case.kwargs | {"lam": lam, "offset": 5 * outliers})
    point = model.initial_point() | {"bound_log__": np.array(1.0), "outliers": flags.astype(int)}
    _, (collapsed,) = collapsed_submodel(Plan(model), model.initial_point(), Streams((0,)))
    value = collapsed.value(collapsed.arguments(point))
    assert value == pytest.approx(case.dense(lam=np.e / 2, offset=5.0 * flags).log_evidence)


@pytest.mark.slow
def test_find_map_follows_the_narrow_ridges_of_two_scales():
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 36)
    grid, sites = pk.Grid({"y": axis, "x": axis}), points(axis, axis)

    def covariance(x):
        noise, eta, ls, fine, short = np.exp(x)
        return eta**2 * matern(sites, 0.5, ls) + fine**2 * matern(sites, 1.5, short) + noise**2 * np.eye(len(sites))

    data = np.linalg.cholesky(covariance(np.log([0.05, 1.0, 0.5, 0.7, 0.08]))) @ rng.normal(size=len(sites))
    centres = np.array([-1.0, 1.0, 0.0, -1.5, -3.5])

    def log_density(x):
        lower = np.linalg.cholesky(covariance(x))
        white = linalg.solve_triangular(lower, data, lower=True)
        return -white @ white / 2 - np.log(np.diag(lower)).sum() - np.sum((x - centres) ** 2) / 2

    with pm.Model():
        noise, eta, ls, fine, short = (pm.LogNormal(name, centre, 1) for name, centre in zip("abcde", centres))
        cov = eta**2 * pk.Matern(grid, 0.5, ls) + fine**2 * pk.Matern(grid, 1.5, short)
        pk.KrylovLinearGaussian("s", grid.observe(sites), cov, observed=data, noise_sd=noise, solver="krylov")
        best = pk.find_MAP()
    found = np.log([best[name] for name in "abcde"])
    polished = optimize.minimize(lambda x: -log_density(x), found, method="L-BFGS-B", options={"maxiter": 4})
    assert -polished.fun - log_density(found) < 0.05


@pytest.mark.slow
def test_two_modes_are_sampled_by_their_mass_and_find_map_names_the_other():
    case = make_case()
    with pm.Model():
        h = pm.Normal("h", 0.1, 0.6)  # the data see only its square
        pk.KrylovLinearGaussian("s", **case.kwargs | {"offset": case.kwargs["offset"] + 9 * (h**2 - 1)})
        draws = pk.sample(500, chains=2, random_seed=0, progressbar=False).posterior["h"].values
        with pytest.warns(pk.KrylovWarning, match=r"Another mode .* h = -"):
            assert pk.find_MAP()["h"] > 0
    nodes = np.linspace(-1.4, 1.4, 281)
    logs = np.array([case.dense(offset=case.kwargs["offset"] + 9 * (x**2 - 1)).log_evidence for x in nodes])
    weights = special.softmax(logs - ((nodes - 0.1) / 0.6) ** 2 / 2)
    assert (draws > 0).mean() == pytest.approx(weights[nodes > 0].sum(), abs=0.06)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_search_that_is_cut_short_says_so(steps, monkeypatch):
    monkeypatch.setattr("pymc_krylov.marginal.modes._MAX_STEPS", steps)
    with pm.Model(), pytest.raises((pk.ConvergenceError, pk.KrylovWarning), match="did not settle"):
        pk.KrylovLinearGaussian("s", **make_case().kwargs | {"noise_sd": pm.LogNormal("sigma", 0, 3)})
        pk.find_MAP(start={"sigma": 300.0})


@pytest.mark.slow
def test_an_emulator_on_vecchias_likelihood_is_corrected_to_the_exact_likelihood(monkeypatch):
    """With two neighbours Vecchia's likelihood is far off, and the emulator must not be."""
    monkeypatch.setattr(evidence, "_MANY_POINTS", 0)
    monkeypatch.setattr(BaseCovariance, "neighbour_count", 2)
    rng = np.random.default_rng(0)
    sites = rng.random((120, 2))
    d = np.linalg.cholesky(matern(sites, 1.5, 0.3) + 0.01 * np.eye(120)) @ rng.normal(size=120)
    with pm.Model() as model:
        h = pm.Normal("h", [0, -1], 0.5)
        cov = pm.math.exp(2 * h[0]) * pk.Matern(pk.Points(sites), 1.5, pm.math.exp(h[1]))
        pm.Normal("d", pk.KrylovGaussian("s", cov, solver="krylov"), 0.1, observed=d)
    plan = Plan(model)
    space = HyperSpace(plan, plan.others)
    sampler = HyperSampler(space.posterior(Streams((0,))), rng)
    draws, exact = sampler.fit.resample(rng, 40), []
    for x in draws:
        eta, ls = np.exp(space.point(x)["h"])
        exact.append(stats.multivariate_normal(cov=eta**2 * matern(sites, 1.5, ls) + 0.01 * np.eye(120)).logpdf(d))
    assert np.std([sampler.target.by_vecchia().at(x).likelihood for x in draws] - np.array(exact)) > 0.5
    assert np.std([sampler.emulator.likelihood(x) for x in draws] - np.array(exact)) < 0.2


def test_independent_draws_correct_a_rough_emulator_or_are_refused(monkeypatch):
    with pm.Model() as model:
        h = pm.Normal("h", 0, 0.5)
        cov = pm.math.exp(2 * h) * pk.Covariance(pk.Grid({"x": np.arange(9.0)}), np.eye(9))
        pm.Normal("d", pk.KrylovGaussian("s", cov), 1.0, observed=np.full(9, 2.0))
    space, rng = HyperSpace(plan := Plan(model), plan.others), np.random.default_rng(0)
    sampler, grid = HyperSampler(space.posterior(Streams((0,))), rng), np.linspace(-3, 3, 2001)
    weights = special.softmax(9 * stats.norm.logpdf(2.0, 0, np.sqrt(1 + np.exp(2 * grid))) - 2 * grid**2)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    right = sampler.emulator.likelihood
    monkeypatch.setattr(sampler.emulator, "likelihood", lambda x: right(x) + 0.7 * float(space.point(x)["h"]) / sd)
    sampler.emulator.error = 0.7
    draws = [space.point(sampler.independent_draw(rng))["h"] for _ in range(500)]
    assert abs(np.mean(draws) - mean) < 0.2 * sd
    assert checked_figures(space, sampler, independent=True)["surface_error"] <= 0.1
    sampler.emulator.error = 5.0
    with pytest.raises(pk.ConvergenceError, match="could only be interpolated"):
        checked_figures(space, sampler, independent=True)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_random_length_limits_the_draws_that_are_made_at_once(monkeypatch):
    """Each has a matrix of its own, of 1.3 MB with its root."""
    blocks, real = [], draw_steps.ConditionalDraws.add_problems
    monkeypatch.setattr(
        draw_steps.ConditionalDraws,
        "add_problems",
        lambda self, problems: blocks.append(len(problems)) or real(self, problems),
    )
    sites, d = np.linspace(0, 1, 230) ** 2, np.cos(np.arange(230) / 9)
    with pm.Model():
        cov = pk.Matern(pk.Points({"x": sites}), 0.5, pm.LogNormal("ls", -1, 0.2))
        pm.Normal("d", pk.KrylovGaussian("s", cov, solver="krylov", memory="5 MB"), 0.5, observed=d)
        pk.sample(12, chains=1, random_seed=0, progressbar=False, diagnostics=False)
    assert blocks == [3] * 4


def small_model(noise, **changes):
    case = make_case()
    return case, pk.KrylovLinearGaussian("s", **case.kwargs | {"noise_sd": noise} | changes)


@pytest.mark.slow
def test_a_discrete_length_has_its_dense_posterior_and_evidence():
    case, lengths = make_case(), np.array([0.3, 0.8, 2.0])
    with pm.Model():
        cov = 1.7 * pk.Matern(case.grid, 0.5, pt.constant(lengths)[pm.Categorical("k", [0.2, 0.3, 0.5])])
        small_model(pm.LogNormal("sigma", -1, 0.5), cov=cov)
        idata = pk.sample(1500, tune=200, chains=2, random_seed=0, progressbar=False)
    logs, sites = np.linspace(-3.5, 1.5, 60), points(*case.grid.coords.values())
    priors = [replace(case, Q=1.7 * matern(sites, 0.5, ls)) for ls in lengths]
    table = np.array([[each.dense(noise_sd=np.exp(log)).log_evidence for log in logs] for each in priors])
    table += np.log([[0.2], [0.3], [0.5]]) + stats.norm.logpdf(logs, -1, 0.5) + np.log(logs[1] - logs[0])
    assert idata.posterior.sizes["draw"] == 1500
    shares = np.bincount(idata.posterior["k"].values.ravel(), minlength=3) / 3000
    np.testing.assert_allclose(shares, special.softmax(table).sum(axis=1), atol=0.05)
    value, error = pk.summary(idata).loc["log_evidence"]
    assert abs(value - special.logsumexp(table)) < 3 * error < 0.2


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_log_evidence_integrates_over_the_hyperparameters(solver):
    with pm.Model():
        case, _ = small_model(pm.HalfNormal("sigma", 3), solver=solver)
        table = pk.summary(pk.sample(50, chains=1, random_seed=0, progressbar=False))
    sds = np.arange(0.01, 8, 0.02)
    terms = [case.dense(noise_sd=sd).log_evidence + stats.halfnorm.logpdf(sd, 0, 3) for sd in sds]
    value, error = table.loc["log_evidence"]
    assert abs(value - special.logsumexp(terms) - np.log(0.02)) < 3 * error < 0.3
    assert table.loc["conditional_log_evidence", "value"] > value


@pytest.mark.slow
def test_more_than_thirty_noise_scales_match_nuts_on_the_dense_model():
    rng, axis = np.random.default_rng(0), np.arange(6.0)
    cell, group = np.arange(120) % 6, np.arange(120) // 3
    data = np.sin(cell) + rng.lognormal(-1, 0.5, 40)[group] * rng.normal(size=120)
    cov, found = pk.Matern(pk.Grid({"x": axis}), 0.5, 2.0), []
    for field in (lambda: pk.KrylovGaussian("s", cov, mu=0.3), lambda: pm.MvNormal("s", np.full(6, 0.3), cov.dense())):
        with pm.Model():
            pm.Normal("y", field()[cell], pm.LogNormal("noise", -1, 0.5, shape=40)[group], observed=data)
            draws = pm.sample(700, tune=300, chains=1, random_seed=0, **QUIET).posterior
        found.append(np.hstack([np.log(draws["noise"][0]), draws["s"][0]]))
    np.testing.assert_allclose((found[0].mean(axis=0) - found[1].mean(axis=0)) / found[1].std(axis=0), 0, atol=0.25)
    np.testing.assert_allclose(found[0].std(axis=0), found[1].std(axis=0), rtol=0.22)


@pytest.mark.slow
def test_a_wall_in_a_potential_is_kept_to():
    with pm.Model():
        sigma = pm.LogNormal("sigma", -1, 1)
        pm.Potential("wall", pt.switch(sigma < 0.2, 0, -np.inf))
        case, _ = small_model(sigma)
        draws = pm.sample(600, tune=100, chains=2, cores=1, random_seed=0, initvals={"sigma": 0.1}, **QUIET).posterior
    sds = np.linspace(0.001, 0.2, 200)
    weights = special.softmax(
        [case.dense(noise_sd=sd).log_evidence + stats.lognorm.logpdf(sd, 1, 0, np.exp(-1)) for sd in sds]
    )
    mean = weights @ sds
    assert float(draws["sigma"].mean()) == pytest.approx(mean, abs=0.2 * np.sqrt(weights @ (sds - mean) ** 2))


@pytest.mark.slow
def test_the_dominant_frequency_is_found():
    case, times = make_case(), np.linspace(0, 10, 22) ** 1.1
    with pm.Model():
        offset = case.kwargs["offset"] + 6 * (pt.sin(pm.Uniform("f", 0.1, 12) * times) - np.sin(4.3 * times))
        small_model(case.kwargs["noise_sd"], offset=offset)
        assert pk.find_MAP()["f"] == pytest.approx(4.3, abs=0.1)


def test_a_search_does_not_end_at_a_start_that_is_a_minimum():
    with pm.Model():
        small_model(0.3, offset=make_case().kwargs["offset"] + 9 * (pm.Normal("h", 0, 0.6) ** 2 - 1))
        assert abs(pk.find_MAP(start={"h": 0.0})["h"]) == pytest.approx(1, abs=0.15)
