"""Priors on graphs and along one axis, against their dense definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.backend import memory
from pymc_krylov.operators import cholesky

from ..helpers import Dense, icar, random_graph, walk, walk_precision

RNG = np.random.default_rng(0)
W = random_graph(RNG, 23, parts=3, islands=2)
NAMES = [f"area {number}" for number in RNG.permutation(23)]
TABLE = pd.DataFrame(W, NAMES, NAMES)
UNEVEN = np.cumsum(RNG.uniform(0.2, 3, 9))


def line(values, name="t"):
    return pk.Grid({name: values})


@pytest.mark.parametrize("size", [23, 600])
def test_an_icar_is_scaled_and_sums_to_zero_on_each_part(size):
    adjacency = random_graph(RNG, size, parts=3, islands=2) * np.outer(*[RNG.uniform(0.5, 2, size)] * 2)
    pk.testing.check_covariance(pk.ICAR(pk.Graph(sparse.csr_array(adjacency))), icar(adjacency))


def test_an_icar_on_a_grid_joins_the_cells_that_share_a_face():
    cells = np.indices((2, 3, 4)).reshape(3, -1).T
    faces = 1.0 * (np.abs(cells[:, None] - cells).sum(axis=-1) == 1)
    grid = pk.Grid({"z": [0, 1], "y": [5.0, 3.0, 0.0], "x": np.arange(4)})
    pk.testing.check_covariance(pk.ICAR(grid), icar(faces))
    ring = pk.ICAR(pk.Grid({"lat": [0.0], "lon": np.arange(0, 360, 60)}, sphere=1.0))
    np.testing.assert_allclose(ring.diagonal(), 1.0)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("nodes", [np.arange(7.0), UNEVEN, UNEVEN[::-1]])
def test_a_walk_is_scaled_and_has_no_polynomial_part(nodes, order):
    pk.testing.check_covariance(pk.RandomWalk(line(nodes), order), walk(nodes, order))


def test_a_long_smooth_keeps_its_digits():
    nodes = np.linspace(0, 1, 20_001)
    cov = pk.RandomWalk(line(nodes), 2)
    np.testing.assert_allclose(cov.diagonal()[::2000], np.diag(walk(nodes[::50], 2))[::40], rtol=0.02)
    data = np.sin(6 * nodes[::100])
    post = pk.LinearProblem(cov.domain.observe({"t": nodes[::100]}), cov, data, noise_sd=0.1).posterior()
    columns = cov @ cov.domain.observe({"t": nodes[::100]}).T.toarray()
    np.testing.assert_allclose(
        post.mean, columns @ np.linalg.solve(columns[::100] + 0.01 * np.eye(201), data), atol=1e-4
    )


@pytest.mark.parametrize(
    ("axis", "steps"),
    [
        ([2003, 2005, 2007, 2008], [0, 2, 4, 5]),
        ([1.5, 1.25, 0.5], [0, 1, 4]),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-05-31"]), [0, 1, 4]),
        (pd.to_datetime(["2019-07-01", "2020-07-01", "2022-07-01"]), [0, 1, 3]),
        (pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-29"]), [0, 1, 4]),
        (["spring", "summer", "autumn"], [0, 1, 2]),
    ],
)
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
def test_an_autoregression_counts_whole_steps(axis, steps, rho):
    pk.testing.check_covariance(pk.AR1(line(axis), rho), rho ** np.abs(np.subtract.outer(steps, steps)))


def test_any_sparse_precision_with_or_without_a_null_space():
    graph = pk.Graph(connected := random_graph(RNG, 15))
    degrees = np.diag(connected.sum(axis=1))
    car = pk.Precision(graph, [(2.0, sparse.csr_array(degrees)), (-1.8, connected)])
    pk.testing.check_covariance(car, np.linalg.inv(2 * degrees - 1.8 * connected))
    bends, null = walk_precision(UNEVEN, 2), np.column_stack([UNEVEN**0, 2000 + UNEVEN])
    for given in (null, null.T, list(null.T)):
        pk.testing.check_covariance(pk.Precision(line(UNEVEN), bends, given), np.linalg.pinv(bends, 1e-10))
    restored = pickle.loads(pickle.dumps(car)).rebuilt({"weight0": 1.0, "weight1": 0.5})
    np.testing.assert_allclose(restored.dense(), np.linalg.inv(degrees + connected / 2), atol=1e-12)


def test_labels_are_matched_in_the_adjacency_the_precision_and_the_data():
    graph = pk.Graph(TABLE[sorted(NAMES)], name="district")
    assert graph.dims == ("district",) and list(graph.coords["district"]) == NAMES
    precision = pd.DataFrame(np.diag(W.sum(axis=1) + 1) - W, NAMES, NAMES)
    cov = pk.Precision(graph, precision.sort_index())
    data = pd.DataFrame({"district": sorted(NAMES)[3:], "y": np.cos(np.arange(20))})
    mu = pd.Series(np.arange(23.0), NAMES)
    post = pk.LinearProblem(graph.observe(data), cov, data.y, noise_sd=0.5, mu=mu.sort_index()).posterior()
    forward = np.eye(23)[[NAMES.index(name) for name in data.district]]
    dense = Dense(forward, np.linalg.inv(precision), data.y.to_numpy(), 0.25 * np.eye(20), mu.to_numpy())
    np.testing.assert_allclose(post.mean, dense.mean, atol=1e-8)


@pytest.mark.parametrize("kind", ["Graph", "W"])
def test_libpysal_s_graphs_keep_their_labels(kind):
    import libpysal

    neighbours = {name: list(TABLE.columns[TABLE.loc[name] > 0]) for name in NAMES}
    given = (
        libpysal.graph.Graph.from_dicts(neighbours)
        if kind == "Graph"
        else libpysal.weights.W(neighbours, silence_warnings=True)
    )
    graph = pk.Graph(given)
    labels = graph.coords["area"]
    np.testing.assert_allclose(pk.ICAR(graph).dense(), icar(TABLE.loc[labels, labels].to_numpy()), atol=1e-10)


LAPLACIAN = np.diag(W.sum(axis=1)) - W


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: pk.Graph(TABLE.where(np.tri(23) > 0, 0)),
            "symmetric, but has 1 from 'area .*' to 'area .*', and 0 back",
        ),
        (lambda: pk.Graph(LAPLACIAN), "negative entries"),
        (lambda: pk.Graph(np.ones((5, 2))), "a row and a column for each node"),
        (lambda: pk.Graph(TABLE.rename(columns=str.upper)), "other coordinates or labels"),
        (lambda: pk.Graph(TABLE).observe({"area": ["area 1", "Atlantis"]}), "not the graph's: \\['Atlantis'\\]"),
        (lambda: pk.Graph(TABLE).observe({"area": ["Area 1"]}), "spell some labels differently"),
        (lambda: pk.ICAR(pk.Graph(TABLE)) + pk.Independent(pk.Graph(TABLE.sort_index())), "cannot be added"),
        (lambda: pk.ICAR(pk.Points({"x": [0.0, 1.0]})), "needs neighbours"),
        (lambda: pk.Precision(pk.Graph(W), LAPLACIAN), "null space that was not declared"),
        (lambda: pk.Precision(line(np.arange(300)), walk_precision(np.arange(300.0), 2), 1.0), "more null directions"),
        (lambda: pk.Precision(pk.Graph(W), LAPLACIAN - 0.01 * np.eye(23)), "indefinite"),
        (lambda: pk.Precision(pk.Graph(W), LAPLACIAN + np.eye(23), np.ones(23)), "not in the null space"),
        (lambda: pk.Precision(pk.Graph(W), np.tri(23)), "must be symmetric"),
        (lambda: pk.AR1(line([0, 1]), 1.0), "rho must lie between"),
        (lambda: pk.AR1(line(UNEVEN), 0.5), "not whole steps apart"),
        (lambda: pk.RandomWalk(line(UNEVEN), 3), "order must be 1 or 2"),
        (lambda: pk.RandomWalk(line([0, 1]), 2), "at least 3 nodes"),
        (lambda: pk.RandomWalk(line([0, 1e-9, 1]), 2), "nearly coincide"),
        (lambda: pk.RandomWalk(pk.Graph(W)), "a Grid with one axis"),
    ],
)
def test_bad_input_is_refused_by_name(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


def test_a_factor_that_would_not_fit_is_never_begun(monkeypatch):
    grid = pk.Grid({name: np.arange(24) for name in "zyx"})
    for module in (memory, cholesky):
        monkeypatch.setattr(module, "available_memory", lambda: 3e7)
    monkeypatch.setattr(cholesky, "qdldl", None)
    with pytest.raises(ValueError, match="sparse factor of an ICAR on Grid.* would need"):
        pk.ICAR(grid)


def forecast(cov, nodes, new):
    data = np.cos(np.arange(len(nodes)))
    post = pk.LinearProblem(sparse.eye_array(len(nodes)), 2.0 * cov, data, noise_sd=0.3, mu=0.4).posterior()
    return post.predict(sites={"t": new}), data


def assert_forecast(found, data, joint):
    dense = Dense(np.eye(len(data), len(joint)), 2 * joint, data, 0.09 * np.eye(len(data)), 0.4)
    np.testing.assert_allclose([found.mean, found.sd], [dense.mean[len(data) :], dense.sd[len(data) :]], atol=1e-4)


def test_an_autoregression_is_forecast_and_its_gaps_are_filled():
    steps = np.array([0, 1, 4, 5, 9, 2, -1, 4])
    joint = (-0.7) ** np.abs(np.subtract.outer(steps, steps))
    assert_forecast(*forecast(pk.AR1(line(steps[:4]), -0.7), steps[:4], steps[4:]), joint)
    with pytest.raises(ValueError, match="not whole steps apart"):
        forecast(pk.AR1(line(steps[:4]), -0.7), steps[:4], [2.5])


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_goes_on_beyond_its_ends(order):
    nodes = np.array([-1.0, 0, 1, 3, 3.5, 5.5, 7.5, 9.5, 11.5])
    own, new = np.arange(1, 6), np.array([8, 0, 3])
    polynomials = np.vander(nodes, order)
    centring = np.eye(9) - polynomials @ np.linalg.pinv(polynomials[own]) @ np.eye(9)[own]
    joint = (centring @ walk(nodes, order) @ centring.T)[np.ix_(*[np.r_[own, new]] * 2)]
    joint *= walk(nodes[own], order)[0, 0] / joint[0, 0]
    assert_forecast(*forecast(pk.RandomWalk(line(nodes[own]), order), own, nodes[new]), joint)


def test_a_field_is_drawn_on_the_polygons_that_have_its_labels():
    import geopandas as gpd
    import matplotlib.pyplot as plt
    import shapely

    shapes = [
        shapely.box(left, 0, left + 1, 1).difference(shapely.Point(left + 0.5, 0.5).buffer(0.1)) for left in range(23)
    ]
    polygons, graph = gpd.GeoSeries(shapes, NAMES), pk.Graph(TABLE)
    (drawn,) = pk.plots.field(np.arange(23.0), graph, polygons=polygons.sort_index()).collections
    np.testing.assert_array_equal([path.vertices[:, 0].min() for path in drawn.get_paths()], drawn.get_array())
    with pytest.raises(ValueError, match="lacks \\['area 3'\\]"):
        pk.plots.field(np.arange(23.0), graph, polygons=polygons.drop("area 3"))
    with pytest.raises(ValueError, match="have been reordered"):
        pk.plots.field(np.arange(23.0), pk.Graph(W), polygons=gpd.GeoSeries(shapes)[::-1])
    plt.close("all")


def test_lists_of_neighbours():
    areas = pk.Graph({"b": ["a", "c"], "a": ["b"], "c": ["b"], "island": []})
    assert areas.coords["area"].tolist() == ["b", "a", "c", "island"]
    np.testing.assert_array_equal(areas.adjacency.toarray(), [[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
    with pytest.raises(ValueError, match=r"\['z'\], which are not among its keys"):
        pk.Graph({"a": ["z"]})
    with pytest.raises(ValueError, match="symmetric"):
        pk.Graph({"a": ["b"], "b": []})
