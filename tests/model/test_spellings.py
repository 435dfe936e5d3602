"""One model, written in several ways, has one route and one answer."""

import tracemalloc

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pymc_krylov as pk
from pymc_krylov.model.plan import Plan
from pymc_krylov.steps.dispatch import suits_own_chain

from ..helpers import SOLVERS, Dense, matern, points

SPELLINGS = st.fixed_dictionaries(
    {
        "component": st.sampled_from(["linear", "prior", "dims"]),
        "trend": st.sampled_from(["mu", "offset"]),
        "centred": st.booleans(),
        "stacked": st.booleans(),
    }
)


class Study:
    """A field, a trend in two rasters, and a group effect; with unknown scales."""

    def __init__(self, seed, shape, lam):
        rng = np.random.default_rng(seed)
        self.axes, self.lam = (np.linspace(2, 0, shape[0]), np.linspace(0, 3, shape[1])), lam
        self.rasters, self.forward = rng.normal(size=(*shape, 2)), rng.random((9, np.prod(shape))) ** 3
        self.group, self.factors, self.data = rng.integers(3, size=9), rng.uniform(0.5, 2, 9), rng.normal(1, 2, 9)
        self.point = {"sigma": rng.uniform(0.2, 1), "tau": rng.uniform(0.3, 2)}

    def model(self, component, trend, centred, stacked, solver="auto"):
        grid = pk.Grid(dict(zip("yx", self.axes)))
        with pm.Model(coords={"datum": range(9)}) as model:
            sigma, tau, b = pm.LogNormal("sigma"), pm.LogNormal("tau"), pm.Normal("b", 0.5, 2, shape=2)
            effect = pm.Normal("z", 0, tau, shape=3) if centred else tau * pm.Normal("z", shape=3)
            surface = 0.4 + (self.rasters @ b if stacked else (self.rasters.reshape(-1, 2) @ b).reshape(grid.shape))
            prior = {"mu": surface if trend == "mu" else 0.0, "lam": self.lam, "solver": solver}
            offset = effect[self.group] + (0.0 if trend == "mu" else self.forward @ surface.ravel())
            cov, noise = pk.Matern(grid, 0.5, 1.2), sigma * self.factors
            if component == "linear":
                pk.KrylovLinearGaussian(
                    "s", self.forward, cov, observed=self.data, noise_sd=noise, offset=offset, **prior
                )
                return model
            mean = pk.matvec(self.forward, pk.KrylovGaussian("s", cov, **prior)) + offset
            if component == "prior":
                pm.Normal("d", mean, noise, observed=self.data)
            else:
                mean, noise, data = (pmd.as_xtensor(each, dims=("datum",)) for each in (mean, noise, self.data))
                pmd.Normal("d", mean, noise, observed=data)
        return model

    def dense(self):
        """Of the field's deviation, the coefficients and the effects."""
        forward = np.hstack([self.forward, self.forward @ self.rasters.reshape(-1, 2), np.eye(3)[self.group]])
        field = matern(points(*self.axes), 0.5, 1.2) / self.lam**2
        prior = linalg.block_diag(field, 4 * np.eye(2), self.point["tau"] ** 2 * np.eye(3))
        mu = np.r_[np.full(len(field), 0.4), 0.5, 0.5, np.zeros(3)]
        return Dense(forward, prior, self.data, np.diag((self.point["sigma"] * self.factors) ** 2), mu)


@pytest.mark.parametrize("solver", SOLVERS)
@given(st.builds(Study, st.integers(0, 99), st.sampled_from([(2, 5), (4, 3)]), st.sampled_from([0.6, 1.7])), SPELLINGS)
def test_every_spelling_has_one_route_and_the_dense_answer(solver, study, spelling):
    model, dense = study.model(**spelling, solver=solver), study.dense()
    plan = Plan(model)
    (group,) = plan.collapsed
    assert suits_own_chain(plan)
    assert ({rv.name for rv in group.members}, {rv.name for rv in plan.others}) == ({"s", "b", "z"}, {"sigma", "tau"})
    problem = pk.linear_problem("s", point=study.point, model=model)
    post = problem.posterior(solver=solver, tol=1e-7)
    # From the dense variables to the model's own.
    cells = study.forward.shape[1]
    mix = np.diag(np.r_[np.ones(cells + 2), np.full(3, 1 if spelling["centred"] else 1 / study.point["tau"])])
    shift = np.r_[np.full(cells, -0.4), np.zeros(5)]
    if spelling["trend"] == "mu":
        mix[:cells, cells : cells + 2], shift = study.rasters.reshape(-1, 2), 0.0
    np.testing.assert_allclose(post.mean, mix @ dense.mean + shift, atol=1e-6)
    np.testing.assert_allclose(post.functional(np.eye(cells + 5)).cov, mix @ dense.cov @ mix.T, atol=1e-6)
    evidence = post.information(rng=0).log_evidence
    assert evidence.value == pytest.approx(dense.log_evidence, abs=4 * evidence.error + 1e-6)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("sample", [pk.sample, pm.sample])
def test_a_model_in_named_dims_gives_the_draws_of_the_plain_one(sample):
    x, groups = np.linspace(0, 3, 6), np.arange(6) % 2
    cov, data, found = pk.Matern(pk.Grid({"x": x}), 0.5, 1.0), np.sin(x), []
    for named in (False, True):
        with pm.Model(coords={"group": ["a", "b"]}):
            s, lib = pk.KrylovGaussian("s", cov), pmd if named else pm
            effect, noise = lib.Normal("effect", 0, 2, dims="group"), lib.HalfNormal("noise", 0.5)
            if named:
                mean = pmd.as_xtensor(s, dims=("x",)) + effect.isel(group=pmd.as_xtensor(groups, dims=("x",)))
                pmd.Normal("d", pmd.Deterministic("mean", mean), noise, observed=pmd.as_xtensor(data, dims=("x",)))
            else:
                pm.Normal("d", pm.Deterministic("mean", s + effect[groups], dims="x"), noise, observed=data)
            idata = sample(20, tune=0, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False)
            found.append((pk.diagnose(idata).posterior, pk.find_MAP()))
    for name in ("s", "effect", "noise", "mean"):
        assert found[0][0][name].dims == found[1][0][name].dims
        np.testing.assert_allclose(found[0][0][name], found[1][0][name], atol=1e-5)
        np.testing.assert_allclose(found[0][1][name], found[1][1][name], atol=1e-5)


@pytest.mark.parametrize(
    ("way", "dense"),
    [
        (lambda s: s - s.mean(), lambda s: s - s.mean()),
        (lambda s: pt.cumsum(s.ravel()), np.cumsum),
        (lambda s: np.tri(90) @ s @ np.tri(70), lambda s: np.tri(90) @ s @ np.tri(70)),
    ],
    ids=["centred", "cumulative", "separable"],
)
def test_what_would_be_a_dense_matrix_stays_an_operator(way, dense):
    rng = np.random.default_rng(0)
    with pm.Model():
        mean = way(pk.KrylovGaussian("s", pk.Matern(pk.Grid({"y": np.arange(90), "x": np.arange(70)}), 0.5, 5.0)))
        pm.Normal("d", mean.ravel(), 1.0, observed=np.zeros(6300))
        tracemalloc.start()
        forward = pk.linear_problem("s").observations[0].forward
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * 6300**2 / 10
    fields, weights = rng.normal(size=(2, 6300, 3))
    images = np.transpose([dense(field.reshape(90, 70)).ravel() for field in fields.T])
    np.testing.assert_allclose(forward.apply(fields), images, atol=1e-9)
    np.testing.assert_allclose(forward.adjoint(weights).T @ fields, weights.T @ images)


def test_what_cannot_be_integrated_out_is_named_and_not_maximised_with_its_scale():
    cov = pk.Matern(pk.Grid({"x": np.arange(6.0)}), 0.5, 1.0)
    with pm.Model():
        pm.Normal("d", pm.Normal("gain", 1, 0.1) * pk.KrylovGaussian("s", cov), 0.5, observed=np.ones(6))
        assert pk.find_MAP().attrs["not_integrated"] == "'gain', since it multiplies 's'"
    with pm.Model(), pytest.raises(ValueError, match="'log_sd' cannot be integrated out, since it enters Exp"):
        log_sd = pm.Normal("log_sd", 0, pm.HalfNormal("tau"), shape=3)
        pm.Normal("d", pk.KrylovGaussian("s", cov), pt.exp(log_sd)[np.arange(6) % 3], observed=np.ones(6))
        pk.find_MAP()
