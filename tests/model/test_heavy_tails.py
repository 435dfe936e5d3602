"""Edges and Spikes on a few cells, against quadrature and importance sampling from their stated densities."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, special, stats

import pymc_krylov as pk
from pymc_krylov.model.plan import Plan
from pymc_krylov.model.space import HyperSpace
from pymc_krylov.steps.gibbs_chain import GibbsChain

from ..helpers import matern

QUIET = {"chains": 1, "tune": 0, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
SQUARE = pk.Grid({"y": [0, 1], "x": [0, 1]})
PAIRS = np.array([[1, -1, 0, 0], [0, 0, 1, -1], [1, 0, -1, 0], [0, 1, 0, -1]])
A = np.random.default_rng(0).random((5, 4)) + np.eye(5, 4)
DATA, SDS = A @ [0.1, 0.3, 2.0, 1.7] + [0.2, -0.1, 0.0, 0.3, -0.2], np.linspace(0.2, 0.5, 5)
N = 400_000


def assert_matches(idata, reference, logs, atol=0.2):
    """By the ranks of the draws in the weighted reference, since heavy tails have no moments."""
    weights = special.softmax(logs)
    assert 1 / (weights @ weights) > 500
    for name, values in reference.items():
        for draws, own in zip(idata.posterior[name].values[0].reshape(-1, values[0].size).T, values.reshape(N, -1).T):
            order = np.argsort(own)
            scores = stats.norm.ppf(np.interp(draws, own[order], weights[order].cumsum()).clip(1e-4, 1 - 1e-4))
            assert abs(scores.mean()) < atol and abs(scores.std() - 1) < atol, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tails", "lam", "solver"), [(1.0, 0.7, "auto"), (0.5, 1.4, "krylov"), ("laplace", 1.4, "auto")]
)
def test_edges_on_a_loop_with_a_random_scale_noise_and_level(tails, lam, solver):
    with pm.Model():
        edges, noise = pk.Edges(SQUARE, pm.LogNormal("scale", -1, 0.7), tails), pm.LogNormal("noise", 0, 0.3)
        given = {
            "observed": DATA,
            "noise_sd": noise * SDS,
            "mu": pm.Normal("level", 1, 2),
            "lam": lam,
            "solver": solver,
        }
        pk.KrylovLinearGaussian("s", A, edges, **given)
        idata = pk.sample(1500, diagnostics=False, **QUIET)
    rng = np.random.default_rng(0)
    covariance = linalg.inv(A.T / SDS**2 @ A)
    proposal = stats.multivariate_t(covariance @ A.T @ (DATA / SDS**2), covariance, df=4, seed=rng)
    s, scale, noise = proposal.rvs(N), rng.lognormal(-1, 0.7, N), rng.lognormal(0, 0.3, N)
    density = stats.laplace if tails == "laplace" else stats.t(tails)
    logs = density.logpdf(s @ PAIRS.T * lam / scale[:, None]).sum(axis=1) - 3 * np.log(scale)
    logs += stats.norm.logpdf(s.mean(axis=1), 1, 2) - proposal.logpdf(s)
    logs += stats.norm.logpdf(DATA, s @ A.T, noise[:, None] * SDS).sum(axis=1)
    assert_matches(idata, {"s": s, "scale": scale, "noise": noise, "level": s.mean(axis=1)}, logs)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["fields", "sum"])
def test_spikes_beside_a_smooth_field_with_a_random_length(spelling):
    line, data = pk.Grid({"x": [0.0, 1.0, 2.0]}), np.array([0.2, 2.5, 0.6])
    with pm.Model():
        smooth = 0.25 * pk.Matern(line, 0.5, pm.LogNormal("ls", 0.5, 0.7))
        spikes = pk.Spikes(line, pm.LogNormal("scale", -1, 0.7))
        if spelling == "sum":
            s = pk.KrylovGaussian("s", smooth + spikes, mu=0.3)
        else:
            s = pm.Deterministic("s", pk.KrylovGaussian("u", smooth, mu=0.3) + pk.KrylovGaussian("v", spikes))
        pm.Normal("d", s, 0.5, observed=data)
        idata = pk.sample(1500, diagnostics=False, **QUIET)
    rng = np.random.default_rng(0)
    ls, scale = rng.lognormal(0.5, 0.7, N), rng.lognormal(-1, 0.7, N)
    roots = np.linalg.cholesky(matern(np.arange(3.0)[:, None], 0.5, 1.0) ** (1 / ls[:, None, None]))
    s = 0.3 + 0.5 * np.einsum("nij,nj->ni", roots, rng.normal(size=(N, 3)))
    s += scale[:, None] * rng.standard_cauchy((N, 3)) * rng.normal(size=(N, 3))
    assert_matches(idata, {"s": s, "scale": scale, "ls": ls}, stats.norm.logpdf(data, s, 0.5).sum(axis=1))


def test_edges_on_a_graph_with_an_island_match_quadrature():
    graph, data = pk.Graph([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), np.array([1.0, -0.4, 0.9])
    with pm.Model():
        pk.KrylovLinearGaussian("s", np.eye(3), pk.Edges(graph, 0.3, 2.0), observed=data, noise_sd=0.4, mu=0.2)
        idata = pk.sample(700, **QUIET)
    draws, gaps = idata.posterior["s"].values[0] - 0.2, np.linspace(-6, 6, 2001)
    np.testing.assert_allclose(draws[:, 0], -draws[:, 1], atol=1e-8)
    for own, centre, sd in ((2 * draws[:, 0], 1.4, 0.4 * 2**0.5), (draws[:, 2], 0.7, 0.4)):
        weights = special.softmax(stats.t.logpdf(gaps, 2, 0, 0.3) + stats.norm.logpdf(gaps, centre, sd))
        mean = weights @ gaps
        assert (own.mean(), own.var()) == pytest.approx((mean, weights @ (gaps - mean) ** 2), rel=0.2)
    table = pk.summary(idata)
    assert (table.attrs["method"], table.attrs["exactness"]) == ("Gibbs", "exact")
    assert table.loc["max_error", "value"] <= 0.01 and "log_evidence" not in table.index


def test_a_store_goes_on_where_it_stopped_and_knows_its_tails(tmp_path):
    def run(draws, tails=1.0, **options):
        with pm.Model():
            grid = pk.Grid({"z": [0, 1], "y": [0, 1], "x": [0, 1]})
            edges = pk.Edges(grid, pm.LogNormal("scale", -1, 0.7), tails)
            pk.KrylovLinearGaussian("s", np.hstack([A, A[::-1]]), edges, observed=DATA, noise_sd=SDS)
            return pk.sample(draws, diagnostics=False, **QUIET | options).posterior["s"].values

    run(3, store=tmp_path / "run")
    np.testing.assert_allclose(run(8, store=tmp_path / "run"), run(8), atol=1e-8)
    with pytest.raises(ValueError, match="the model of s"):
        run(9, 2.0, store=tmp_path / "run")


def test_prior_draws_have_the_stated_density_or_are_refused():
    line = pk.Grid({"x": np.arange(4)})
    for tails, density in ((0.5, stats.t(0.5, 0, 0.3)), ("laplace", stats.laplace(0, 0.3))):
        assert stats.kstest(np.diff(pk.Edges(line, 0.3, tails).sample(500, rng=0)).ravel(), density.cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="loops"):
        pk.Edges(SQUARE, 1.0).sample(1)


@pytest.mark.parametrize("make", [pk.Edges, pk.Spikes])
def test_what_needs_a_gaussian_refuses_them_by_name(make):
    cov, given = make(SQUARE, 0.5), {"observed": DATA, "noise_sd": SDS}

    def counts():
        pm.Poisson("counts", pm.math.exp(pk.KrylovGaussian("s", cov)), observed=np.ones((2, 2)))
        pk.sample(5)

    def fitted(then):
        return lambda: then(pk.KrylovLinearGaussian("s", A, cov, **given))

    for call in (
        lambda: pk.LinearProblem(A, pk.Matern(SQUARE, 0.5, 1.0) + cov, DATA, noise_sd=SDS),
        lambda: pk.Kronecker(pk.Matern(pk.Grid({"t": [0, 1]}), 0.5, 1.0), cov),
        lambda: pk.Scaled(cov, 2.0),
        lambda: pk.Complex(cov),
        lambda: cov @ np.ones(4),
        lambda: pk.KrylovLinearGaussian("s", A, cov, bounds=(0, 1), **given),
        lambda: pk.KrylovLinearGaussian("s", A, cov, method="low_rank", **given),
        fitted(lambda s: pk.find_MAP()),
        fitted(lambda s: pk.linear_problem("s")),
        fitted(lambda s: pk.conditional("new", s, {"y": [0.5], "x": [0.5]})),
        counts,
    ):
        with pm.Model(), pytest.raises(ValueError, match=make.__name__):
            call()
    for arguments in ((-1.0,), (1.0, 0.0), (1.0, "cauchy")):
        with pytest.raises(ValueError, match="scale|tails"):
            pk.Edges(SQUARE, *arguments)


def test_a_source_moves_between_two_cells_that_the_data_cannot_tell_apart():
    with pm.Model():
        spikes = pk.Spikes(pk.Grid({"x": np.arange(3)}), 1e-3)
        pk.KrylovLinearGaussian("s", [[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]], spikes, observed=[50.0, 0.0], noise_sd=0.1)
        draws = pk.sample(200, diagnostics=False, **QUIET).posterior["s"].values[0]
    first = draws[:, 0] > 25
    assert 0.35 < first.mean() < 0.65 and np.count_nonzero(np.diff(first)) > 30


def test_only_a_variable_that_sets_nothing_but_a_scale_moves_with_the_field_held():
    with pm.Model() as model:
        scale, shared = pm.LogNormal("scale"), pm.LogNormal("shared")
        cov = pk.Matern(SQUARE, 0.5, 1.0) + pk.Edges(SQUARE, scale * shared)
        pk.KrylovLinearGaussian("s", A, cov, observed=DATA, noise_sd=shared)
    plan = Plan(model)
    assert GibbsChain(HyperSpace(plan, plan.others)).sampler.scale_axes == [0]


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_diagnostics_without_the_scale_and_no_leave_one_out_under_correlated_noise():
    with pm.Model():
        pk.KrylovLinearGaussian(
            "s", A, pk.Edges(SQUARE, pm.LogNormal("scale")), observed=DATA, noise_cov=0.1 + np.eye(5)
        )
        idata = pk.sample(40, var_names=["s"], **QUIET)
        assert pk.summary(idata).attrs["method"] == "Gibbs"
        with pytest.raises(ValueError, match=r"lack \['scale'\]"):
            pk.loo(idata)
        with pytest.raises(ValueError, match="correlated"):
            pk.loo(pk.sample(40, **QUIET))
