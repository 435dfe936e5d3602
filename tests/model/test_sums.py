"""Models with several Gaussian terms. The dense answers come from PyTensor's own values of the user's graph."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.replace import clone_replace
from scipy import linalg, special, stats

import pymc_krylov as pk
from pymc_krylov.backend.random import Streams
from pymc_krylov.model.plan import Plan
from pymc_krylov.model.space import HyperSpace

from ..helpers import SOLVERS, Dense, correlated, matern, points

RNG = np.random.default_rng(0)
Y, X = np.linspace(2, 0, 3), np.linspace(1, 4, 4)
GRID, SITES = pk.Grid({"y": Y, "x": X}), points(Y, X)
COV, Q = pk.Matern(GRID, 1.5, [0.7, 1.1]), matern(SITES, 1.5, [0.7, 1.1])
ROW, COLUMN, DESIGN, A = (
    RNG.integers(3, size=12),
    RNG.integers(4, size=12),
    RNG.normal(size=(12, 4)),
    RNG.random((12, 12)),
)
D, SD = RNG.normal(size=12), RNG.uniform(0.3, 0.6, 12)
RUN = {"chains": 2, "random_seed": 0, "progressbar": False}

#: From a 3 × 4 term to 12 values.
WAYS = [
    lambda s: s[ROW, COLUMN],
    lambda s: s.T.reshape((12,)) / (1 + SD),
    lambda s: -DESIGN @ s[1] + 2.0,
    lambda s: pk.matvec(A, s),
    lambda s: (DESIGN * s[ROW]).sum(axis=1),
    lambda s: s.mean() - s[::-1, 1:][ROW, 0],
    lambda s: pt.concatenate([s[0], np.ones(4), s[2] - s[1]]),
    lambda s: (s @ DESIGN[:4]).ravel() + (DESIGN[:3, :3] @ s).flatten(),
    lambda s: (np.stack([DESIGN[:3, :3], DESIGN[3:6, :3]] * 2) @ s.T[:, :, None]).ravel(),
    lambda s: (s[:, None] @ DESIGN[:, :4].reshape(3, 4, 4)).ravel(),
    lambda s: (pt.as_tensor(DESIGN.reshape(3, 4, 4)) @ s[0]).ravel(),
    lambda s: pt.where(ROW > 0, s.ravel(), 1.0),
    lambda s: pt.cumsum(s, axis=1).ravel(),
    lambda s: pt.set_subtensor(pt.zeros(12)[2:6], s[0]) + pt.tile(s[:, 0], 4),
    lambda s: pm.Deterministic(f"{s.name}_seen", pt.stack([s[0, 0], s[1, 1], s[2, 2]]))[ROW],
]
#: A 3 × 4 term, the factor on it, its mean and its covariance.
TERMS = [
    lambda name, solver: (
        pk.KrylovGaussian(name, COV, mu=X[None], lam=1.6, solver=solver),
        1,
        np.tile(X, 3),
        Q / 1.6**2,
    ),
    lambda name, solver: (pm.Normal(name, 0.5, X, shape=(3, 4)), 1, np.full(12, 0.5), np.diag(np.tile(X, 3) ** 2)),
    lambda name, solver: (pm.Normal(name, shape=(3, 4)), 0.4, np.zeros(12), np.eye(12)),
    lambda name, solver: (
        pm.ZeroSumNormal(name, 0.7, shape=(3, 4)),
        1,
        np.zeros(12),
        0.49 * np.kron(np.eye(3), np.eye(4) - 1 / 4),
    ),
]


def dense_for(means, variables, mu, prior, d, R):
    inputs = [variable.type() for variable in variables]
    graph = clone_replace(pt.concatenate(means), dict(zip(variables, inputs)))
    function = pytensor.function(inputs, graph, mode=pytensor.compile.mode.Mode("py", None), on_unused_input="ignore")
    values = np.array([function(*row.reshape(-1, 3, 4)) for row in np.eye(len(mu) + 1, len(mu))])
    return Dense((values[:-1] - values[-1]).T, prior, d - values[-1], R, mu)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.sampled_from(TERMS), st.sampled_from(WAYS)), max_size=3), st.sampled_from(WAYS), st.booleans()
)
def test_random_sums_in_a_model_match_dense_algebra(solver, terms, second_way, gaps):
    kept = np.arange(12) % 5 > 0 if gaps else np.ones(12, bool)
    with pm.Model():
        terms = [(TERMS[0], WAYS[0]), *terms]
        variables, factors, mus, priors = zip(*(make(f"u{number}", solver) for number, (make, _) in enumerate(terms)))
        mean = sum(
            way(factor * each if factor != 1 else each) for (_, way), each, factor in zip(terms, variables, factors)
        )
        other = second_way(pm.Deterministic("again", 1.0 * variables[-1]))
        pm.Normal("first", mean, SD, observed=np.where(kept, D, np.nan))
        pm.Normal("second", other, 0.5, observed=D[::-1])
        problem = pk.linear_problem("u0")
    noise = np.diag(np.append(SD[kept], [0.5] * 12) ** 2)
    dense = dense_for(
        [mean[kept], other],
        variables,
        np.concatenate(mus),
        linalg.block_diag(*priors),
        np.append(D[kept], D[::-1]),
        noise,
    )
    post = problem.posterior(solver=solver, tol=1e-7)
    cells = np.arange(problem.domain.size)
    if problem.domain.members:
        cells = np.concatenate([problem.cov.split(cells)[each.name].ravel() for each in variables])
    np.testing.assert_allclose(post.mean.ravel()[cells], dense.mean, atol=1e-6)
    np.testing.assert_allclose(post.functional(np.eye(problem.domain.size)[cells]).cov, dense.cov, atol=1e-6)
    evidence = post.information(rng=0).log_evidence
    assert evidence.value == pytest.approx(dense.log_evidence, abs=4 * evidence.error + 1e-6)


def flat(idata, *names):
    return np.hstack([idata.posterior[name].values.reshape(-1, idata.posterior[name][0, 0].size) for name in names])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(("sample", "solver"), [(pk.sample, "krylov"), (pm.sample, "direct")])
def test_every_term_comes_back_under_its_own_name(sample, solver):
    with pm.Model(coords={"station": list("abc")}):
        level = pm.Normal("level", 1.0, 2.0)
        station = pm.ZeroSumNormal("effect", 0.8, dims="station")
        u = pk.KrylovLinearGaussian(
            "u", A, COV, observed=D, noise_cov=correlated(12), mu=level, offset=station[ROW], solver=solver
        )
        v = pk.KrylovGaussian("v", 0.5 * COV, mu=0.3 * u)
        pm.Normal("well", v[0, :3] + station, 0.4, observed=np.array([1.0, np.nan, 0.5]))
        options = {} if sample is pk.sample else {"tune": 0, "cores": 1, "compute_convergence_checks": False}
        idata = pk.diagnose(sample(3000, **RUN, **options))
    # From the independent parts (level, effect, u, v, the missing datum's noise) to the variables.
    mix = np.eye(29)
    mix[4:16, 0] = 1
    mix[16:28] += 0.3 * mix[4:16]
    wells = mix[16:19] + mix[1:4]
    mix[28] += wells[1]
    prior = mix @ linalg.block_diag(4, 0.64 * (np.eye(3) - 1 / 3), Q, 0.5 * Q, 0.16) @ mix.T
    unit = np.eye(29)
    forward = np.vstack([A @ unit[4:16] + unit[1:4][ROW], (unit[16:19] + unit[1:4])[::2]])
    dense = Dense(
        forward, prior, np.append(D, [1, 0.5]), linalg.block_diag(correlated(12), 0.16 * np.eye(2)), mix[:, 0]
    )
    draws = flat(idata, "level", "effect", "u", "v", "well_unobserved")
    dense.assert_draws_match(draws)
    np.testing.assert_allclose(np.corrcoef(draws.T), dense.cov / np.outer(dense.sd, dense.sd), atol=0.08)
    assert (idata.posterior["effect"].dims, idata.posterior["v"].dims) == (
        ("chain", "draw", "station"),
        ("chain", "draw", "y", "x"),
    )
    for name in ("u", "v", "effect", None):
        table = pk.summary(idata, name)
        assert (table.attrs["method"], table.attrs["exactness"]) == ("exact", "exact")
        assert table.loc["log_evidence", "value"] == pytest.approx(dense.log_evidence, abs=0.01)
    assert table.filter(like="dof[", axis=0)["value"].sum() == pytest.approx(dense.dof, abs=0.01)
    assert pk.loo(idata, "v").n_data_points == 14
    assert [bar.get_width() for bar in pk.plots.shares(idata).patches] == pytest.approx(
        table.filter(like="dof[", axis=0)["value"].tolist()
    )


@pytest.mark.parametrize(
    ("mean", "sd", "reason"),
    [
        (lambda u, v: u * v, lambda u, v: 0.5, "product of 'u', 'v'"),
        (lambda u, v: u * u + v, lambda u, v: 0.5, "product of 'u'"),
        (lambda u, v: v, lambda u, v: pt.exp(u / 2), "spread of 'data'"),
        (lambda u, v: pt.exp(u) + v, lambda u, v: 0.5, "Exp"),
        (lambda u, v: v / (9 + u), lambda u, v: 0.5, "TrueDiv"),
        (lambda u, v: pt.where(u > 0, u, 0) + v, lambda u, v: 0.5, "GT"),
        (lambda u, v: u.astype(int) + v, lambda u, v: 0.5, "Cast"),
        (lambda u, v: u.max() + v, lambda u, v: 0.5, "Max"),
    ],
)
def test_what_only_looks_linear_is_named_and_left_to_mcmc(mean, sd, reason):
    with pm.Model() as model:
        u, v = pk.KrylovGaussian("u", COV), pk.KrylovGaussian("v", COV)
        pm.Normal("data", mean(u, v), sd(u, v), observed=D.reshape(3, 4))
    plan = Plan(model)
    assert (plan.linear, plan.latent.members) == ([], [u, v])
    assert reason in plan.obstacle


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["product", "noise"])
@pytest.mark.filterwarnings("ignore:.*(not mixed|diverged)")
def test_look_alikes_are_sampled_right(kind):
    cov, d, rng = pk.Matern(pk.Grid({"x": [0.0, 1.0]}), 0.5, 1.0), np.array([1.5, 0.4]), np.random.default_rng(0)
    with pm.Model():
        u, v = pk.KrylovGaussian("u", 0.25 * cov, mu=1.0), pk.KrylovGaussian("v", cov)
        pm.Normal("data", *((u * v, 0.7) if kind == "product" else (v, pt.exp(u - 1.3))), observed=d)
        idata = pk.sample(1500, tune=200, cores=1, **RUN)
    us, vs = rng.multivariate_normal([0, 0], cov.dense(), (2, 200_000))
    us = 1 + us / 2
    weights = stats.norm(*((us * vs, 0.7) if kind == "product" else (vs, np.exp(us - 1.3)))).pdf(d).prod(axis=1)
    np.testing.assert_allclose(
        flat(idata, "u", "v").mean(axis=0), np.average(np.hstack([us, vs]), 0, weights), atol=0.08
    )
    assert pk.summary(idata, "u").attrs["route"].startswith("MCMC, since it")


DAYS = pd.date_range("2024-01-01", periods=12, freq="2D")
KNOWN, GROUP = RNG.uniform(0.1, 0.3, 12), np.arange(12) % 2


def varying(kind, h, lib):
    """A prior, a mean and a noise sd that depend on one real number h: as graphs, or as dense matrices."""
    cov, noise, times = COV if lib is pt else Q, 0.4 * np.ones(12), 1.0
    if kind == "sd":
        sd = (1 + X) ** h * (Y[:, None] + X > 1)
        cov = pk.Scaled(COV, sd) if lib is pt else np.outer(sd, sd) * Q
    elif kind == "angle":
        turn = [[np.cos(h), -np.sin(h)], [np.sin(h), np.cos(h)]] if lib is np else None
        cov = pk.Matern(GRID, 0.5, [4, 0.5], rotation=h) if lib is pt else matern(SITES @ turn, 0.5, [4, 0.5])
    elif kind == "days":
        cov = (
            pk.Matern(pk.Grid({"day": DAYS}), 1.5, 3 * lib.exp(h))
            if lib is pt
            else matern(2.0 * np.arange(12)[:, None], 1.5, 3 * np.exp(h))
        )
    elif kind == "noise":
        noise = lib.sqrt(KNOWN**2 + lib.exp(2 * h) * GROUP)
    else:
        times = 1 + h * KNOWN * 5
    return cov, times, noise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "solver"), [("sd", "auto"), ("angle", "auto"), ("days", "auto"), ("noise", "krylov"), ("factor", "krylov")]
)
@pytest.mark.filterwarnings("ignore:.*data contradict")
def test_any_kind_of_hyperparameter_has_its_dense_posterior(kind, solver):
    d, nodes = 2 * np.sin(np.arange(12)), np.linspace(-2.5, 2.5, 201)
    with pm.Model():
        cov, times, noise = varying(kind, pm.Normal("h", 0, 0.5), pt)
        s = pk.KrylovGaussian("s", cov, solver=solver)
        pm.Normal("data", times * s.ravel() + pm.Normal("b", 0, 2), noise, observed=d)
        idata, best = pk.sample(700, **RUN), pk.find_MAP()
    dense = []
    for prior, times, noise in (varying(kind, h, np) for h in nodes):
        forward = np.column_stack([np.diag(times * np.ones(12)), np.ones(12)])
        dense.append(Dense(forward, linalg.block_diag(prior, 4), d, np.diag(noise**2)))
    logs = np.array([each.log_evidence for each in dense]) + stats.norm.logpdf(nodes, 0, 0.5)
    weights, h = special.softmax(logs), flat(idata, "h")
    np.testing.assert_allclose((h < nodes).mean(axis=0), np.cumsum(weights) - weights / 2, atol=0.05)
    np.testing.assert_allclose(flat(idata, "s", "b").mean(axis=0), weights @ [each.mean for each in dense], atol=0.15)
    assert best["h"] == pytest.approx(nodes[logs.argmax()], abs=0.02)
    assert best.attrs["log_evidence"] + stats.norm.logpdf(best["h"], 0, 0.5) == pytest.approx(logs.max(), abs=0.02)
    # Each draw of the field belongs to the same draw of h.
    own = [dense[index] for index in np.abs(h - nodes).argmin(axis=1)]
    scores = [(b - each.mean[-1]) / each.sd[-1] for b, each in zip(flat(idata, "b")[:, 0], own)]
    assert np.std(scores) == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_an_lkj_covariance_between_two_outputs():
    line, rng = np.linspace(0, 6, 20), np.random.default_rng(1)
    K = matern(line[:, None], 0.5, 0.5)
    d = rng.multivariate_normal(np.zeros(40), np.kron([[1, 1.1], [1.1, 2]], K) + 0.09 * np.eye(40))
    with pm.Model():
        chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))
        outputs = pk.Covariance(pk.Grid({"species": ["cod", "ling"]}), chol @ chol.T)
        s = pk.KrylovGaussian("s", pk.Kronecker(outputs, pk.Matern(pk.Grid({"x": line}), 0.5, 0.5)))
        pm.Normal("data", s, 0.3, observed=d.reshape(2, 20))
        idata = pk.sample(400, **RUN)
    sds, rho = rng.lognormal(0, 0.3, (6000, 2)), 2 * rng.beta(2, 2, 6000) - 1
    covs = (np.kron(np.outer(own, own) * [[1, r], [r, 1]], K) + 0.09 * np.eye(40) for own, r in zip(sds, rho))
    weights = special.softmax([-(np.linalg.slogdet(each)[1] + d @ np.linalg.solve(each, d)) / 2 for each in covs])
    assert float(idata.posterior["chol_corr"][..., 0, 1].mean()) == pytest.approx(weights @ rho, abs=0.03)
    assert list(idata.posterior["s"]["species"]) == ["cod", "ling"]
    assert [line.get_label() for line in pk.plots.posterior(idata).lines] == ["cod", "ling"]


def test_a_store_of_a_sum_with_hyperparameters_goes_on_where_it_stopped(tmp_path):
    with pm.Model():
        effect = pm.LogNormal("tau", 0, 0.5) * pm.Normal("z", shape=3)
        pm.Normal("data", pk.KrylovGaussian("s", COV).ravel() + effect[ROW], SD, observed=D)
        options = RUN | {"diagnostics": False, "compute_convergence_checks": False}
        whole, _ = pk.sample(30, **options), pk.sample(11, store=tmp_path / "run", **options)
        parts = pk.sample(30, store=tmp_path / "run", **options)
    np.testing.assert_allclose(flat(parts, "tau", "z", "s"), flat(whole, "tau", "z", "s"), atol=1e-6)
    assert np.ptp(flat(whole, "tau")) > 0.5


@pytest.mark.slow
def test_many_other_variables_move_by_their_own_steps():
    with pm.Model():
        tau = pm.LogNormal("tau", 0, 0.3)
        pm.Laplace("others", 0, tau, shape=35)
        pm.Normal("data", tau * pk.KrylovGaussian("s", COV).ravel(), SD, observed=2 * D)
        idata = pk.sample(400, tune=200, compute_convergence_checks=False, diagnostics=False, **RUN)
    logs = np.linspace(-1.5, 1.5, 151)
    evidence = [Dense(np.eye(12), np.exp(2 * log) * Q, 2 * D, np.diag(SD**2)).log_evidence for log in logs]
    weights = special.softmax(evidence + stats.norm.logpdf(logs, 0, 0.3))
    assert np.log(flat(idata, "tau")).mean() == pytest.approx(weights @ logs, abs=0.06)


@pytest.mark.parametrize("kind", ["sd", "angle", "days", "noise", "factor"])
def test_the_gradient_in_any_kind_of_hyperparameter_is_the_dense_one(kind):
    d = 2 * np.sin(np.arange(12))
    with pm.Model() as model:
        cov, times, noise = varying(kind, h := pm.Normal("h", 0.3, 1), pt)
        pm.Normal("data", times * pk.KrylovGaussian("s", cov).ravel() + h**3, noise, observed=d)
    target = HyperSpace(Plan(model), model.free_RVs[:1]).posterior(Streams((0,)))

    def dense(h):
        prior, times, noise = varying(kind, h, np)
        return Dense(np.diag(times * np.ones(12)), prior, d - h**3, np.diag(noise**2)).log_evidence

    found = target.derivatives(target.at(np.zeros(1)), np.ones(1))
    assert found.gradient[0] == pytest.approx((dense(0.30001) - dense(0.29999)) / 2e-5, rel=3e-3, abs=3e-3)


@pytest.mark.parametrize(("solver", "data"), [("direct", "points"), ("krylov", "points"), ("krylov", "averages")])
def test_probed_gradients_lie_within_their_error(solver, data):
    rng, y, x = np.random.default_rng(0), np.linspace(0, 1, 18), np.linspace(0, 1.2, 21)
    grid, sites, group = pk.Grid({"y": y, "x": x}), points(y, x), rng.integers(5, size=300)
    forward = grid.observe(rng.random((300, 2))) if data == "points" else rng.normal(size=(300, 378)) / 20
    matrix, d, start = forward @ np.eye(378), rng.normal(0, 0.5, 300), np.array([-0.3, -1.0, -1.5, 0.4, -1.0, -1.2])
    with pm.Model() as model:
        h = pm.Normal("h", start, 1)
        cov = pt.exp(2 * h[0]) * pk.Matern(grid, 0.5, pt.exp(h[1:3]), rotation=h[3])
        effect = pm.Normal("effect", 0, pt.exp(h[4]), shape=5)[group]
        pm.Normal(
            "data", pk.matvec(forward, pk.KrylovGaussian("s", cov, solver=solver)) + effect, pt.exp(h[5]), observed=d
        )

    def dense(h):
        turn = [[np.cos(h[3]), -np.sin(h[3])], [np.sin(h[3]), np.cos(h[3])]]
        signal = np.exp(2 * h[0]) * matrix @ matern(sites @ turn, 0.5, np.exp(h[1:3])) @ matrix.T
        rest = np.exp(2 * h[4]) * (group[:, None] == group) + np.exp(2 * h[5]) * np.eye(300)
        return stats.multivariate_normal(cov=signal + rest).logpdf(d)

    target = HyperSpace(Plan(model), model.free_RVs[:1]).posterior(Streams((0,)))
    found = target.derivatives(target.at(np.zeros(6)), np.full(6, 0.1))
    expected = [(dense(start + step) - dense(start - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    errors = np.sqrt(np.diag(found.noise))
    assert (np.abs(found.gradient - expected) < 4 * errors + 0.02 + 1e-3 * np.abs(expected)).all()
    assert (errors < 0.5 * np.sqrt(np.diag(found.curvature))).all()
