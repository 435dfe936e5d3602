import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import linalg, optimize, special, stats

import pymc_krylov as pk
from pymc_krylov.backend.random import Streams
from pymc_krylov.covariances.base import BaseCovariance
from pymc_krylov.marginal import evidence, varied
from pymc_krylov.marginal.chain import HyperSampler
from pymc_krylov.marginal.modes import Peak
from pymc_krylov.marginal.proposal import fit_mixture
from pymc_krylov.marginal.surface import Box, Surface
from pymc_krylov.model.collapsed import Collapsed
from pymc_krylov.model.fields import find_fields
from pymc_krylov.model.monitors import mixing
from pymc_krylov.model.optimise import hyperparameter_mode
from pymc_krylov.model.plan import Plan
from pymc_krylov.model.space import HyperSpace
from pymc_krylov.ops.evidence import EvidenceOp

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


def fitted(case, solver):
    model, centre = case.model(solver), np.array([-1.1, -0.9, 0.2, 0.1, 0.8, -0.3, 0.5])
    collapsed = Collapsed(find_fields(model)[0], case.point(centre + 0.4))
    x = centre + 0.03 * np.random.default_rng(1).normal(size=(60, 7))
    members = collapsed.members([case.point(row) for row in x])
    box = Box.around(collapsed.family.coordinates(members.logs))
    collapsed.surface = Surface(collapsed.family, box, Streams((0,)), rough=False)
    collapsed.surface.fit(members, 0.02)
    return collapsed, members, x


@pytest.mark.parametrize(("solver", "m"), [("direct", 20), ("direct", 300), ("krylov", 50), ("krylov", 300)])
def test_surface_equals_the_dense_likelihood_within_its_errors(solver, m):
    case = TwoKinds(m)
    collapsed, members, x = fitted(case, solver)
    surface = collapsed.surface
    errors = [
        surface.evaluate(*pair)[0] - case.log_likelihood(row) for *pair, row in zip(members.logs, members.trends, x)
    ]
    probed = (solver, m) == ("krylov", 300)
    assert (surface.probe_shift(members) > 1e-14) == probed
    assert np.std(errors) < 0.01 + 4 * surface.probe_shift(members)
    assert np.abs(errors).max() < 0.02


def test_evidence_op_has_the_right_gradient_and_is_not_merged():
    case = TwoKinds(20)
    (first, _, x), (second, _, _) = fitted(case, "direct"), fitted(case, "direct")
    second.surface.polynomial.surpluses[0, 0] += 10  # lowers its value by 5
    op, rng = EvidenceOp(first), np.random.default_rng(0)
    for shift in (0.3, 0.0):  # the first is outside the box
        inputs = [first.values(case.point(x[0] + shift))[index] for index in first.random]
        verify_grad(lambda *args: op(*args)[0], inputs, rng=rng, mode="FAST_COMPILE")
    symbols = [pt.as_tensor_variable(value).type() for value in inputs]
    total = pytensor.function(symbols, op(*symbols)[0] + EvidenceOp(second)(*symbols)[0])(*inputs)
    assert total == pytest.approx(2 * case.log_likelihood(x[0]) - 5, abs=0.04)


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
    expected = optimize.minimize(lambda x: 2 * x @ x + x.sum() - dense(x).log_evidence, np.zeros(3)).x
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
        (
            lambda a: {"noise_sd": a + np.linspace(0, 1, 22), "mu": pm.Bernoulli("k", 0.5)},
            "depends on 'a' other than as one scale",
        ),
        (lambda a: {"mu": pt.sin(9 * a * np.arange(35)) + pm.Bernoulli("k", 0.5)}, "not linear in 'a'"),
        (lambda a: {"noise_sd": a, "lam": 1 + pm.Bernoulli("k", 0.5)}, "discrete variables 'k'"),
        (lambda a: {"mu": pm.Bernoulli("k", 0.5)}, "discrete variables 'k'"),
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
    with pm.Model() as model:
        mu = pm.Normal("slope", 0.01, 0.01) * pt.maximum(x - pm.Normal("corner", 550, 1000), 0)
        cov, data = 0.05**2 * pk.Matern(pk.Grid({"x": x}), 0.5, 100.0), 0.01 * np.maximum(x - 1450, 0)
        pk.KrylovLinearGaussian("s", np.eye(20), cov, observed=data, noise_sd=0.05, mu=mu)
        assert pk.find_MAP()["corner"] == pytest.approx(1450, abs=3)
    with pytest.raises(ValueError, match="not linear in 'slope', 'corner'"):
        hyperparameter_mode(Plan(model, joint=False), model.initial_point(), Streams((0,)))


def test_discrete_offsets_and_a_scale_with_a_random_bound_have_the_dense_likelihood():
    case, flags = make_case(), np.arange(22) % 3 == 0
    with pm.Model() as model:
        lam, outliers = pm.Uniform("lam", 0, pm.LogNormal("bound")), pm.Bernoulli("outliers", 0.1, shape=22)
        pk.KrylovLinearGaussian("s", **case.kwargs | {"lam": lam, "offset": 5 * outliers})
    point = model.initial_point() | {"bound_log__": np.array(1.0), "outliers": flags.astype(int)}
    collapsed = Collapsed(find_fields(model)[0], model.initial_point())
    members = collapsed.members([point])
    box = Box(collapsed.family.coordinates(members.logs[0]), np.eye(1))
    value = Surface(collapsed.family, box, Streams((0,)), rough=False).evaluate(members.logs[0], members.trends[0])[0]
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
        return -white @ white / 2 - np.log(np.diag(lower)).sum() - np.sum((x - centres) ** 2) / 2 - x.sum()

    with pm.Model():
        noise, eta, ls, fine, short = (pm.LogNormal(name, centre, 1) for name, centre in zip("abcde", centres))
        cov = eta**2 * pk.Matern(grid, 0.5, ls) + fine**2 * pk.Matern(grid, 1.5, short)
        pk.KrylovLinearGaussian("s", grid.observe(sites), cov, observed=data, noise_sd=noise, solver="krylov")
        best = pk.find_MAP()
    found = np.log([best[name] for name in "abcde"])
    polished = optimize.minimize(lambda x: -log_density(x), found, method="L-BFGS-B", options={"maxiter": 4})
    assert -polished.fun - log_density(found) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_the_proposal_follows_a_narrow_bent_tail(seed):
    def bend(t):
        return -np.exp(2 * t), 0.1 + 0.5 * special.expit(4 * t)

    def density(x):  # as towards zero noise: the likelihood levels off, and the other parameter is pinned
        centre, sd = bend(x[0])
        return -(x[0] ** 2) / 2 + np.log(0.15 + np.exp(-8 * x[0] ** 2)) - ((x[1] - centre) / sd) ** 2 / 2 - np.log(sd)

    rng, nodes = np.random.default_rng(seed), np.linspace(-3, -1, 9)
    peak = Peak(np.array([0.0, -1.0]), 0.0, None, np.array([[0.06, -0.12], [-0.12, 0.36]]), 0.0)
    mixture = fit_mixture(density, [peak], rng, 160).mixture
    tail, total = np.column_stack([nodes, bend(nodes)[0]]), 2 * np.pi * (0.15 + 17**-0.5)
    assert (np.exp([density(x) for x in tail] - mixture.log_density(tail)) / total).max() < 5


def test_a_quasi_periodic_kernel_has_an_exact_root():
    years, gp = np.arange(2200) / 52, pm.gp.cov
    cov = pk.Covariance(pk.Grid({"year": years}), gp.ExpQuad(1, ls=400.0) * gp.Periodic(1, period=1.0, ls=0.6))
    rows, errors = cov.root.apply(np.eye(cov.root.size), 0.01)
    expected = np.exp(-((years / 400) ** 2) / 2 - (np.sin(np.pi * years) / 0.6) ** 2 / 2)
    np.testing.assert_allclose(rows[:, 0] @ rows, expected, atol=1e-9)
    assert not errors.any()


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
def test_a_surrogate_on_the_guide_is_corrected_to_the_exact_likelihood(monkeypatch):
    """With two neighbours Vecchia's likelihood is far off, and the surrogate must not be."""
    monkeypatch.setattr(evidence, "_GUIDED", 0)
    monkeypatch.setattr(BaseCovariance, "neighbour_count", 2)
    rng = np.random.default_rng(0)
    sites = rng.random((120, 2))
    d = np.linalg.cholesky(matern(sites, 1.5, 0.3) + 0.01 * np.eye(120)) @ rng.normal(size=120)
    with pm.Model() as model:
        h = pm.Normal("h", [0, -1], 0.5)
        cov = pm.math.exp(2 * h[0]) * pk.Matern(pk.Points(sites), 1.5, pm.math.exp(h[1]))
        pm.Normal("d", pk.KrylovGaussian("s", cov, solver="krylov"), 0.1, observed=d)
    space = HyperSpace(Plan(model), model.initial_point(), Streams((0,)))
    sampler = HyperSampler(space.posterior, space.spread, rng)
    draws, exact = sampler.fit.resample(rng, 40), []
    for x in draws:
        eta, ls = np.exp(space.point(x)["h"])
        exact.append(stats.multivariate_normal(cov=eta**2 * matern(sites, 1.5, ls) + 0.01 * np.eye(120)).logpdf(d))
    assert np.std([space.posterior.guide.at(x).likelihood for x in draws] - np.array(exact)) > 0.5
    assert np.std([sampler.surrogate.likelihood(x) for x in draws] - np.array(exact)) < 0.2


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("linear", [False, True], ids=["chain", "surface"])
def test_a_random_length_limits_the_draws_that_are_made_at_once(linear, monkeypatch):
    seen, real = [], varied._unshared_bytes
    monkeypatch.setattr(varied, "_unshared_bytes", lambda *covs: seen.append(real(*covs)) or seen[-1])
    sites, d = np.linspace(0, 1, 12) ** 2, np.cos(np.arange(12))
    with pm.Model():
        cov = pk.Matern(pk.Points({"x": sites}), 0.5, pm.LogNormal("ls", -1, 0.2))
        if linear:
            pk.KrylovLinearGaussian("s", np.eye(12), cov, observed=d, noise_sd=0.5, solver="krylov")
        else:
            pm.Normal("d", pk.KrylovGaussian("s", cov, solver="krylov"), 0.5, observed=d)
        pk.sample(2, tune=2, chains=1, random_seed=0, progressbar=False, diagnostics=False)
    assert seen == [3 * 8 * 12**2]
