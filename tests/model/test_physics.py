"""Bounds in a model, and forward models from plain functions."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, optimize

import pymc_krylov as pk
from pymc_krylov.model import link

from ..helpers import Dense, matern
from ..linear.test_bounds import projected
from ..steps.test_linear import CASE
from ..steps.test_nonlinear import GRID, SITES, assert_matches, columns, prior_draws

RUN = {"chains": 1, "random_seed": 0, "progressbar": False}
A, D = np.random.default_rng(0).random((4, 6)), np.array([3.0, 2.5, 4.0, 3.5])


def test_bounded_draws_are_the_projected_unbounded_ones_in_a_store_too(tmp_path):
    def model(**bounds):
        with pm.Model() as made:
            pk.KrylovLinearGaussian(
                "s", **CASE.kwargs | {"offset": CASE.kwargs["offset"] + pm.Normal("b", 0, 2)}, **bounds
            )
        return made

    free = columns(pk.sample(6, model=model(), diagnostics=False, **RUN), "s", "b")
    idata = pk.sample(6, model=model(bounds=(0, 2)), store=tmp_path / "run", **RUN)
    given, ends = CASE.kwargs, (np.append(np.zeros(35), -np.inf), np.append(np.full(35, 2), np.inf))
    forward, prior = np.column_stack([given["forward"], np.ones(22)]), linalg.block_diag(CASE.dense().prior, 4)
    dense = Dense(forward, prior, given["observed"] - given["offset"], CASE.dense().R, np.append(given["mu"], 0))
    assert dense.distance(columns(idata, "s", "b") - projected(dense.precision, free, *ends)).max() < 0.01
    fit, table = pk.find_MAP(model=model(bounds=(0, 2))), pk.summary(idata)
    assert dense.distance(np.append(fit["s"], fit["b"]) - projected(dense.precision, dense.mean, *ends)).max() < 0.01
    assert table.attrs["method"] == fit.attrs["method"] == "projected"
    assert 0.1 < table.loc["on_bounds", "value"] < 0.9
    bounded = pk.linear_problem("s", model=model(bounds=(0, 2))).posterior()
    np.testing.assert_allclose(bounded.mode(), np.append(fit["s"], fit["b"]), atol=1e-6)
    with pytest.raises(ValueError, match="bounds of s"):
        pk.sample(6, model=model(bounds=(0, 3)), store=tmp_path / "run", **RUN)
    with model(bounds=(0, 2)) as counted, pytest.raises(ValueError, match="drawn exactly"):
        pm.Poisson("count", pm.math.exp(counted["s"][0, 0]), observed=2)
        pk.sample(2, **RUN)


def test_hyperparameters_are_those_of_the_unbounded_model():
    runs = []
    for bounds in (None, (0, None)):
        with pm.Model():
            pk.KrylovLinearGaussian("s", **CASE.kwargs | {"lam": pm.LogNormal("lam", -0.5, 0.4)}, bounds=bounds)
            runs.append(pk.sample(4, diagnostics=False, compute_convergence_checks=False, **RUN))
    np.testing.assert_array_equal(runs[0].posterior["lam"], runs[1].posterior["lam"])
    for lam, free, moved in zip(columns(runs[0], "lam"), *(columns(run, "s") for run in runs)):
        dense = CASE.dense(lam=lam.item())
        assert dense.distance(moved - projected(dense.precision, free, 0, None)).max() < 0.01


class Physics:
    def __init__(self, limit=np.inf, budget=np.inf):
        self.seen, self.limit, self.budget = [], limit, budget

    def __call__(self, x):
        self.seen.append(x.tobytes())
        if len(self.seen) > self.budget:
            raise MemoryError("the mesh is too fine")
        return A @ np.exp(x).ravel() if x[0, 0] < self.limit else np.nan

    def vjp(self, x, g):
        return (g @ A).reshape(x.shape) * np.exp(x)

    def jvp(self, x, v):
        return A @ (np.exp(x) * v).ravel()


def physical(physics, **derivatives):
    with pm.Model() as model:
        s = pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, 1.5), mu=-0.2, lam=1.5)
        pm.Normal("d", pk.nonlinear(physics, s, **{"vjp": physics.vjp} | derivatives), 0.8, observed=D)
    return model


@pytest.mark.parametrize(("few", "jvp"), [(300, False), (0, False), (0, True)])
def test_the_laplace_fit_with_and_without_jvp(few, jvp, monkeypatch):
    monkeypatch.setattr(link, "_FEW_ROWS", few)
    model = physical(physics := Physics(), jvp=physics.jvp if jvp else None)
    before, fit = len(physics.seen), pk.find_MAP(model=model)
    assert fit.attrs["simulator_calls"] == len(physics.seen) - before
    assert fit.attrs["simulator_calls"] < 60 or not (jvp or few)
    root = np.linalg.cholesky(matern(SITES, 0.5, 1.5)) / 1.5
    best = optimize.least_squares(
        lambda u: np.append((A @ np.exp(root @ u - 0.2) - D) / 0.8, u), np.zeros(6), ftol=1e-13
    )
    np.testing.assert_allclose(fit["s"].ravel(), root @ best.x - 0.2, atol=2e-3)
    post = pk.linear_problem("s", point=fit, model=model).posterior()
    jacobian = A * np.exp(post.mean.ravel()) @ root / 0.8  # the matched Gaussian is linearised near its own mean
    sds = np.sqrt(np.diag(root @ np.linalg.solve(np.eye(6) + jacobian.T @ jacobian, root.T)))
    np.testing.assert_allclose(post.sd().value.ravel(), sds, rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*(not mixed|diverged)")
def test_a_simulator_is_counted_never_repeated_and_may_fail():
    model = physical(physics := Physics(limit=0.6))
    before = len(physics.seen)
    idata = pk.sample(1500, tune=100, model=model, diagnostics=False, **RUN)
    made = len(physics.seen) - before
    with pytest.warns(pk.KrylovWarning, match="calls of the simulator gave NaN"):
        table = pk.summary(pk.diagnose(idata, model=model))
    assert table.loc["simulator_calls", "value"] == made
    assert len(set(physics.seen)) == len(physics.seen)
    s = prior_draws(np.random.default_rng(0)) / 1.5 - 0.2
    assert_matches(
        columns(idata, "s"),
        s,
        np.where(s[:, 0] < 0.6, -np.square((np.exp(s) @ A.T - D) / 0.8).sum(axis=1) / 2, -np.inf),
    )


def test_a_simulator_that_raises_leaves_the_draws_so_far(tmp_path):
    options = RUN | {"tune": 0, "diagnostics": False, "compute_convergence_checks": False}
    whole = pk.sample(19, model=physical(first := Physics()), store=tmp_path / "whole", **options).posterior["s"].values
    model = physical(physics := Physics(budget=len(first.seen) - 4))
    with pytest.raises(MemoryError, match="too fine"):
        pk.sample(19, model=model, store=tmp_path / "run", **options)
    kept = xr.open_zarr(tmp_path / "run", group="posterior", consolidated=False)["s"].values
    np.testing.assert_array_equal(kept[:, :14], whole[:, :14])
    physics.budget = np.inf
    assert np.isfinite(pk.sample(19, model=model, store=tmp_path / "run", **options).posterior["s"].values).all()


@pytest.mark.parametrize(
    ("derivatives", "cause"),
    [
        (
            {"vjp": lambda x, g: (g @ A).reshape(2, 3) * np.exp(-0.2)},
            r"vjp is not .* = -?[\d.]+, but differences of function give -?[\d.]+",
        ),
        ({"jvp": lambda x, v: A @ (np.exp(x) * v).T.ravel()}, "jvp is not"),
        ({"vjp": lambda x, g: g}, "shape"),
    ],
)
def test_wrong_derivatives_are_refused_at_once(derivatives, cause):
    with pytest.raises(ValueError, match=cause):
        physical(Physics(), **derivatives)
