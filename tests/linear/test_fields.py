"""Several fields, varying sds, rotated lengths, the sphere and labels, against dense algebra."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk
from pymc_krylov.covariances.products.zonal import ZonalFFT
from pymc_krylov.covariances.white import ZeroSum
from pymc_krylov.domains.cells import Cells
from pymc_krylov.testing import check_covariance

from ..helpers import SOLVERS, Dense, linear_map, matern, points

Y, X = np.linspace(2, 0, 4), np.linspace(1, 4, 5)
GRID, SITES = pk.Grid({"y": Y, "x": X}), points(Y, X)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def part(kind, rng):
    """A covariance and its matrix."""
    sd, scattered = rng.uniform(0, 2, (4, 5)) * (rng.random((4, 5)) < 0.8), rng.random((7, 2))
    return {
        "grid": (0.7 * pk.Matern(GRID, 1.5, [0.7, 1.1]), 0.7 * matern(SITES, 1.5, [0.7, 1.1])),
        "scaled": (pk.Scaled(pk.Matern(GRID, 0.5, 2.0), sd), np.outer(sd, sd) * matern(SITES, 0.5, 2.0)),
        "rotated": (pk.Matern(GRID, 0.5, [3, 0.5], rotation=0.6), matern(SITES @ turn(0.6), 0.5, [3, 0.5])),
        "points": (pk.Matern(pk.Points(scattered), 2.5, 0.4), matern(scattered, 2.5, 0.4)),
        "effect": (4 * pk.Independent(Cells((3,))), 4 * np.eye(3)),
        "zero sum": (ZeroSum(Cells((2, 3)), 1), np.kron(np.eye(2), np.eye(3) - 1 / 3)),
    }[kind]


@pytest.mark.parametrize("solver", SOLVERS)
@given(
    st.lists(st.sampled_from(["grid", "scaled", "rotated", "points", "effect", "zero sum"]), min_size=1, max_size=4),
    st.sampled_from([np.asarray, sparse.csr_array, aslinearoperator]),
    st.sampled_from([0.5, 2.0]),
    st.integers(0, 99),
)
def test_random_sums_of_fields_match_dense_algebra(solver, kinds, form, lam, seed):
    rng = np.random.default_rng(seed)
    covs, matrices = zip(*(part(kind, rng) for kind in kinds))
    fields, by_size = pk.Fields(dict(zip("abcd", covs))), {}
    # Parts of one size are seen alike, so that the data cannot tell them apart.
    seen = [
        by_size.setdefault(len(Q), rng.normal(size=(15, len(Q))) * (rng.random((15, len(Q))) < 0.3)) for Q in matrices
    ]
    seen[-1] = seen[-1] * (seed % 4 > 0 or len(seen) == 1)
    forward = fields.operator({name: form(A) for name, A in zip("abcd", seen) if A.any()})
    d, sd, mu = rng.normal(size=15), rng.uniform(0.2, 0.6, 15), rng.normal(size=fields.domain.size)
    post = pk.LinearProblem(forward, fields, d, noise_sd=sd, mu=mu, lam=lam).posterior(solver=solver, tol=1e-7)
    dense = Dense(np.hstack(seen), linalg.block_diag(*matrices) / lam**2, d, np.diag(sd**2), mu)
    centre, factor = linear_map(post.sampler(100))
    np.testing.assert_allclose(centre, dense.mean, atol=1e-6)
    np.testing.assert_allclose(factor @ factor.T, dense.cov, atol=1e-6)
    np.testing.assert_allclose(post.functional(np.eye(len(mu))).cov, dense.cov, atol=1e-6)
    spread, evidence = post.sd(rng=0), post.information(rng=0).log_evidence
    assert (np.abs(spread.value - np.sqrt(np.abs(np.diag(dense.cov)))) <= 5 * spread.error + 1e-6).all()
    assert evidence.value == pytest.approx(dense.log_evidence, abs=4 * evidence.error + 1e-6)
    precision = np.linalg.inv(dense.data_cov)
    np.testing.assert_allclose(post.loo(rng=0).sd, np.diag(precision) ** -0.5, rtol=1e-4)
    for (name, share), A, Q, cov in zip(post.shares(rng=0).items(), seen, matrices, covs):
        assert share.value == pytest.approx(np.trace(precision @ A @ Q @ A.T) / lam**2, abs=4 * share.error)
        assert fields.split(np.zeros((2, 3, len(mu))))[name].shape == (2, 3, *cov.domain.shape)


@pytest.mark.parametrize("second", ["same cells", "other cells"])
def test_point_data_keep_their_preconditioner_beside_effects(second):
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 52)
    grid, sites, group = pk.Grid({"y": axis, "x": axis}), rng.random((900, 2)), rng.integers(40, size=900)
    other = grid if second == "same cells" else pk.Grid({"y": axis[::3], "x": axis[::3]})
    covs = {
        "u": pk.Matern(grid, 0.5, 0.1),
        "v": 2 * pk.Matern(other, 1.5, 0.5),
        "g": 0.5 * pk.Independent(Cells((40,))),
        "b": 100 * pk.Independent(Cells((2,))),
    }
    seen = {"u": grid.observe(sites), "v": other.observe(sites), "g": np.eye(40)[group], "b": rng.normal(size=(900, 2))}
    fields, sd = pk.Fields(covs), rng.uniform(0.05, 0.2, 900)
    forward = fields.operator(seen)
    d = forward @ fields.sample(1, rng=0)[0] + sd * rng.normal(size=900)
    post = pk.LinearProblem(forward, fields, d, noise_sd=sd).posterior(solver="krylov")
    signals = {name: seen[name] @ (cov @ sparse.csr_array(seen[name]).T.toarray()) for name, cov in covs.items()}
    dense = Dense(np.eye(900), sum(signals.values()), d, np.diag(sd**2))
    assert ("Vecchia" in post.report.route, post.report.iterations < 25) == (True, True)
    assert np.abs((forward @ post.mean - dense.mean) / dense.sd).max() < 0.01
    for name, estimate in vars(post.information(rng=0)).items():
        assert estimate.value == pytest.approx(getattr(dense, name), abs=4 * estimate.error)
    for name, share in post.shares(rng=0).items():
        assert share.value == pytest.approx(
            np.trace(np.linalg.solve(dense.data_cov, signals[name])), abs=4 * share.error
        )


@pytest.mark.parametrize(("nu", "ls"), [(0.5, [0.4, 0.1]), (1.5, [0.1, 0.25]), (np.inf, [0.05, 0.12])])
def test_a_rotated_kernel_on_a_grid_with_a_descending_axis(nu, ls):
    axes = np.linspace(1, 0, 19), np.linspace(0, 1.5, 24)
    cov = pk.Matern(pk.Grid(dict(zip("yx", axes))), nu, ls, rotation=0.5)
    assert cov.root.name == "circulant embedding"
    check_covariance(cov, matern(points(*axes) @ turn(0.5), nu, ls))


def test_rotations_in_space_on_uneven_grids_and_points():
    R, axes = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0],
        (np.geomspace(1, 2, 7), *[np.linspace(0, 1, 8)] * 2),
    )
    for domain in (pk.Grid(dict(zip("zyx", axes))), pk.Points(points(*axes))):
        check_covariance(
            pk.Matern(domain, 1.5, [1, 0.2, 0.5], rotation=R), matern(points(*axes) @ R, 1.5, [1, 0.2, 0.5])
        )
    along = pk.Matern(pk.Points([[0, 0], [1, 1], [1, -1]]), 0.5, [10, 1], rotation=np.pi / 4).dense()[0]
    np.testing.assert_allclose(along, np.exp(-np.sqrt(2) * np.array([0, 0.1, 1])))


def chords(lat, lon, radius):
    lat, lon = np.radians(lat), np.radians(lon)
    return radius * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@pytest.mark.parametrize("names", [("lat", "lon"), ("Longitude", "Latitude")])
def test_the_sphere_has_the_matern_of_the_chord_and_wraps(names):
    lat, lon = np.linspace(80, -70, 14) ** 3 / 6400, np.arange(0, 360, 12.0)
    axes = dict(zip(names, (lat, lon) if names[0] == "lat" else (lon, lat)))
    grid, cells = pk.Grid(axes, sphere=6371), points(*axes.values())[:, :: 1 if names[0] == "lat" else -1]
    cov, expected = pk.Matern(grid, 1.5, 3000.0), matern(chords(*cells.T, 6371), 1.5, 3000.0)
    assert isinstance(cov.product, ZonalFFT)
    check_covariance(cov, expected)
    table = pd.DataFrame({"name": "a", "lon": cells[:, 1] - 360, "lat": cells[:, 0]})
    np.testing.assert_allclose(pk.Matern(pk.Points(table, sphere=6371), 1.5, 3000.0).dense(), expected, atol=1e-9)
    assert pk.Points(table, sphere=6371).observe({"lat": cells[5:6, 0], "lon": cells[5:6, 1]}).indices == [5]
    sites = dict(zip(names[:: 1 if names[0] == "lat" else -1], ([lat[3]] * 3, [-3.0, 357.0, 372.0])))
    np.testing.assert_allclose(grid.observe(sites) @ (cells[:, 1] + 1), [88, 88, 13])


def test_two_lengths_on_the_sphere_follow_the_local_compass():
    axes = {"lat": np.linspace(-80, 80, 15), "lon": np.r_[150:181:2, -178:-150:2.0]}
    cov = pk.Matern(pk.Grid(axes, sphere=1.0), 0.5, [0.9, 0.2], rotation=0.4)
    assert isinstance(cov.product, ZonalFFT)
    check_covariance(cov)
    steps = 1e-3 * np.random.default_rng(0).normal(size=(6, 2))  # north and east, small enough to be flat
    for lat in (0.0, 60.0):
        sites = {
            "lat": lat + np.degrees(steps[:, 0]),
            "lon": 179.99 + np.degrees(steps[:, 1]) / np.cos(np.radians(lat)),
        }
        near = pk.Matern(pk.Points(sites, sphere=1.0), 0.5, [4e-3, 1e-3], rotation=0.4)
        np.testing.assert_allclose(near.dense(), matern(steps @ turn(0.4), 0.5, [4e-3, 1e-3]), atol=3e-3)


def test_an_axis_of_labels():
    species, matrix = pk.Grid({"species": ["cod", "ling"]}), np.array([[1.0, 0.6], [0.6, 2.0]])
    table = pd.DataFrame(matrix, ["cod", "ling"], ["cod", "ling"]).iloc[::-1, ::-1]
    cov = pk.Kronecker(pk.Covariance(species, table), pk.Matern(GRID, 0.5, 1.0))
    check_covariance(cov, np.kron(matrix, matern(SITES, 0.5, 1.0)))
    assert cov.domain.observe({"species": ["ling", "cod"], "y": [2, 2], "x": [1, 4]}).indices.tolist() == [20, 4]
    with pytest.raises(ValueError, match="hake.*has the labels"):
        cov.domain.observe({"species": ["hake"], "y": [2], "x": [1]})


def test_scaled_broadcasts_and_holds_empty_cells_at_mu():
    smooth, by_depth = pk.Matern(GRID, 0.5, 2.0), np.array([0.0, 1, 2, 3])
    for sd in (by_depth[:, None], xr.DataArray(by_depth, {"y": Y}).sortby("y"), np.repeat(by_depth, 5)):
        np.testing.assert_allclose(pk.Scaled(2 * smooth, sd).diagonal(), 2 * np.repeat(by_depth, 5) ** 2)
    np.testing.assert_allclose(pk.Scaled(smooth, X).diagonal(), np.tile(X, 4) ** 2)
    problem = pk.LinearProblem(np.ones((1, 20)), pk.Scaled(smooth, by_depth[:, None]), [3.0], noise_sd=0.1, mu=7.0)
    assert (problem.posterior().sample(3, rng=0)[:, 0] == 7).all()


LINE = pk.Matern(pk.Grid({"t": [0, 1]}), 0.5, 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pk.Matern(GRID, 0.5, [1, 2], rotation=[[1, 0.1], [0, 1]]), "rotation must be orthogonal"),
        (lambda: pk.Matern(GRID, 0.5, [1, 2], rotation=np.eye(3)), "rotation has shape"),
        (lambda: pk.Matern(LINE.domain, 0.5, 1, rotation=0.3), "rotation has shape"),
        (lambda: pk.Scaled(LINE, [1, -1]), "sd must not be negative"),
        (lambda: pk.Scaled(LINE, [1, 1, 1]), "sd has shape"),
        (lambda: pk.Grid({"lat": [0, 91], "lon": [0, 1]}, sphere=1), "'lat' is a latitude"),
        (lambda: pk.Points({"lat": [140], "lon": [30]}, sphere=1), "swapped"),
        (lambda: pk.Points([[10, 20]], sphere=1), "bare array"),
        (lambda: pk.Grid({"y": Y, "x": X}, sphere=1), "needs one latitude"),
        (lambda: pk.Matern(pk.Grid({"species": ["cod", "ling"]}), 0.5, 1.0), "'species' holds labels"),
        (lambda: pk.Fields({"u": np.eye(2)}), "'u' must be a covariance"),
        (lambda: pk.Fields({"u": LINE}).operator({"w": np.eye(2)}), "names .'u'., not .'w'."),
        (lambda: pk.Fields({"u": LINE}).operator({"u": np.eye(3)}), r"forward\['u'\] has shape"),
        (lambda: pk.Fields({"u": LINE, "v": LINE}).operator({"u": np.eye(2), "v": [[1, 1]]}), "'u': 2, 'v': 1"),
        (lambda: pk.Fields({"u": LINE}).split(np.zeros(3)), "last axis"),
    ],
)
def test_bad_parts_are_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_lone_field_takes_the_route_that_it_takes_outside_fields():
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 12)
    cov = pk.Matern(grid := pk.Grid({"y": axis, "x": axis[:9]}), 0.5, 0.3)
    given = {
        "forward": grid.observe(0.7 * rng.random((50, 2))),
        "observed": rng.normal(size=50),
        "noise_sd": 0.3,
        "lam": 1.4,
    }
    bare, wrapped = (
        pk.LinearProblem(cov=each, **given).posterior(solver="krylov") for each in (cov, pk.Fields({"s": cov}))
    )
    assert "Vecchia" in bare.report.route == wrapped.report.route
    np.testing.assert_allclose(wrapped.mean, bare.mean.ravel(), atol=1e-4)


@pytest.mark.parametrize("effects", [False, True])
def test_a_covariance_is_freed_without_the_garbage_collector(effects):
    """A chain makes a new one for every move."""
    grid = pk.Grid({"x": np.arange(30.0)})
    cov = pk.Matern(grid, 0.5, 3.0)
    whole = pk.Fields({"s": cov, "b": pk.Covariance(pk.Grid({"i": [0]}), np.eye(1))}) if effects else 2.0 * cov
    system = pk.LinearProblem(sparse.csr_array(np.ones((30, 30 + effects))), whole, np.ones(30), noise_sd=1.0).system
    gc.disable()
    try:
        assert system.merged[0].cov.parts
        left = weakref.ref(cov)
        del cov, whole, system
        assert left() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("shape", [(4, 5), (20,)])
def test_weights_for_one_of_several_fields_name_the_remedy(shape):
    cov = pk.Fields({"s": pk.Matern(GRID, 0.5, 1.0), "u": pk.Matern(pk.Grid({"t": [0.0, 1.0]}), 0.5, 1.0)})
    post = pk.LinearProblem(np.eye(22), cov, np.arange(22.0), noise_sd=1.0).posterior()
    with pytest.raises(ValueError, match=r"holds \['s', 'u'\].*operator\(\{'s': C.reshape\(1, -1\)\}\)"):
        post.functional(np.ones(shape))
    total = post.functional(cov.operator({"s": np.ones(shape).reshape(1, -1)}))
    assert total.mean == pytest.approx(
        (cov.dense() @ np.linalg.solve(cov.dense() + np.eye(22), np.arange(22)))[:20].sum()
    )
