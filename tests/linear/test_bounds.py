"""The bounded mode and projected draws, against dense bounded least squares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import pymc_krylov as pk
from pymc_krylov.linear.bounded import projection

from ..helpers import SOLVERS, Dense, make_case, matern, points


def projected(precision, rows, lower, upper):
    root = np.linalg.cholesky(precision).T
    limits = [
        np.broadcast_to(np.ravel(end if own is None else own), len(root))
        for own, end in ((lower, -np.inf), (upper, np.inf))
    ]
    return np.array(
        [optimize.lsq_linear(root, root @ row, limits, "bvls", tol=1e-13).x for row in rows.reshape(-1, len(root))]
    )


@pytest.mark.parametrize("method", ["working set", "gradient"])
@given(st.data())
def test_projections_are_those_of_bounded_least_squares(method, monkeypatch, data):
    if method == "gradient":
        monkeypatch.setattr(projection, "_FEW_CELLS", 0)
        monkeypatch.setattr(projection, "_MOST_CELLS", 0)
    choices = {"lam": [0.6, 1.7], "nu": [0.5, 1.5], "seed": range(5), "noise": [0.3, 0.05]}
    case = make_case((6, 9), **{key: data.draw(st.sampled_from(own)) for key, own in choices.items()})
    ragged = np.where(np.arange(54).reshape(6, 9) % 3, np.linspace(-1, 1.4, 9), -np.inf)
    bounds = data.draw(st.sampled_from([(0.0, None), (None, 1.0), (ragged, 1.5), (0.9, 1.1)]))
    post, dense = case.problem().posterior(solver=data.draw(st.sampled_from(SOLVERS))), case.dense()
    assert (
        dense.distance(post.mode(bounds=bounds).ravel() - projected(dense.precision, dense.mean, *bounds)).max() < 0.01
    )
    free, drawn = case.problem().posterior(tol=1e-7).sample(3, rng=1), post.sample(3, rng=1, bounds=bounds)
    assert dense.distance(drawn.reshape(3, -1) - projected(dense.precision, free, *bounds)).max() < 0.01
    np.testing.assert_array_equal(drawn, np.clip(drawn, *bounds))


def test_inactive_bounds_change_nothing():
    post = make_case().problem().posterior(solver="krylov")
    for bounds in [(None, None), (-50, np.inf)]:
        np.testing.assert_array_equal(post.sample(5, rng=0, bounds=bounds), post.sample(5, rng=0))
        np.testing.assert_array_equal(post.mode(bounds=bounds), post.mean)
    assert post.sample(0, bounds=(0, 1)).shape == (0, 5, 7)


@pytest.mark.parametrize("few", [0, 1200])
def test_several_fields_with_a_support(few, monkeypatch):
    monkeypatch.setattr(projection, "_FEW_CELLS", few)
    monkeypatch.setattr(projection, "_MOST_CELLS", 0)
    case, sd = make_case(), np.where(np.arange(35) % 4, np.linspace(0.3, 2, 35), 0)
    level = pk.Covariance(pk.Grid({"term": ["level"]}), [[4.0]])
    fields, A = pk.Fields({"s": pk.Scaled(case.kwargs["cov"], sd), "b": level}), case.kwargs["forward"]
    forward, d = fields.operator({"s": A, "b": np.ones((22, 1))}), case.kwargs["observed"]
    post, kept = pk.LinearProblem(forward, fields, d, noise_sd=0.3, mu=0.2).posterior(), np.append(sd > 0, True)
    prior = linalg.block_diag(np.outer(sd, sd) * case.Q, 4)[np.ix_(kept, kept)]
    dense = Dense(
        np.column_stack([A, np.ones(22)])[:, kept], prior, d - 0.2 * A[:, sd == 0].sum(axis=1), 0.09 * np.eye(22), 0.2
    )
    ends = [np.append(np.full(26, own), free) for own, free in ((0, -np.inf), (1, np.inf))]
    mode = post.mode(bounds=({"s": 0}, {"s": 1}))
    assert dense.distance(mode[kept] - projected(dense.precision, dense.mean, *ends)).max() < 0.01
    assert (mode[~kept] == 0.2).all()
    with pytest.raises(ValueError, match="no variance and mu is outside"):
        post.mode(bounds=(0.5, None))


def test_a_smooth_prior_falls_back_on_the_working_set(monkeypatch):
    monkeypatch.setattr(projection, "_FEW_CELLS", 0)
    x = np.linspace(0, 1, 80)
    Q, A, d = matern(points(x), np.inf, 0.15), np.eye(80)[::8], np.sin(9 * x[::8])
    mode = (
        pk.LinearProblem(A, pk.Matern(pk.Grid({"x": x}), np.inf, 0.15), d, noise_sd=0.2)
        .posterior()
        .mode(bounds=(-0.5, None))
    )
    dense = Dense(A, Q, d, 0.04 * np.eye(10))
    values, vectors = np.linalg.eigh(dense.cov)
    root = vectors[:, -25:] * np.sqrt(values[-25:].clip(0))
    within = optimize.LinearConstraint(root, -0.5 - dense.mean)
    best = optimize.minimize(
        lambda u: (u @ u / 2, u), np.zeros(25), jac=True, constraints=within, method="SLSQP", tol=1e-12
    )
    assert (np.abs(mode - dense.mean - root @ best.x) < 0.01 * dense.sd).all()


def test_bounds_follow_their_labels_and_bad_ones_are_refused():
    case = make_case()
    post, values = case.problem().posterior(), np.where(np.eye(5, 7), -np.inf, np.linspace(0, 1, 35).reshape(5, 7))
    lower = xr.DataArray(values, case.grid.coords, case.grid.dims)
    np.testing.assert_allclose(post.mode(bounds=(lower.T.sortby("y"), None)), post.mode(bounds=(values, None)))
    for bounds, cause in [
        ((1, 0), "no room"),
        ((np.nan, 1), "NaN"),
        ((lower.assign_coords(x=lower.x + 0.2), None), "lower bound"),
        ((None, pd.Series(np.ones(35), [f"cell {i}" for i in range(35)])), "upper bound"),
        ((values.T, None), "transposed"),
        (0.5, "pair"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            post.sample(2, bounds=bounds)
    with pytest.raises(ValueError, match="with bounds"):
        post.sample(2, bounds=(0, 1), method="lanczos")
