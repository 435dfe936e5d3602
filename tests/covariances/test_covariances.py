import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk
from pymc_krylov.covariances.circulant import circulant_root
from pymc_krylov.covariances.kernels import matern_correlation
from pymc_krylov.covariances.products.toeplitz import Toeplitz, toeplitz_blocks
from pymc_krylov.covariances.roots import LanczosRoot
from pymc_krylov.testing import check_operator

from ..helpers import matern, points


def grid_of(*shape):
    axes = [np.linspace(0, 1 + i, size)[:: (-1) ** i] for i, size in enumerate(shape)]
    return pk.Grid(dict(zip("abcd", axes))), points(*axes)


def root_covariance(root):
    factor = root.apply(np.eye(root.size), 1e-9)[0]
    return factor.T @ factor


@pytest.mark.parametrize("shape", [(450,), (19, 24), (7, 9, 8), (4, 5, 3, 7), (1, 430), (3, 4)])
@pytest.mark.parametrize("nu", [0.3, 0.5, 1.5, 2.5, 3.7, np.inf])
def test_matern_product_is_the_dense_one(shape, nu):
    grid, sites = grid_of(*shape)
    ls = [0.3, 0.8, 0.5, 1.2][: len(shape)]
    x = np.random.default_rng(0).normal(size=(grid.size, 3))
    cov, expected = pk.Matern(grid, nu, ls), matern(sites, nu, ls) @ x
    np.testing.assert_allclose(cov @ x, expected, atol=1e-10)
    np.testing.assert_allclose(aslinearoperator(cov) @ x[:, 0], expected[:, 0], atol=1e-10)
    check_operator(cov, matern(sites, nu, ls))


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.integers(1, 5))
def test_fft_product_equals_its_own_entries(shape, width):
    rng = np.random.default_rng(0)
    matrix = Toeplitz(rng.normal(size=shape))
    x = rng.normal(size=(matrix.shape[0], width))
    np.testing.assert_allclose(
        matrix.apply(x), toeplitz_blocks(matrix.table, np.arange(len(x))[None])[0] @ x, atol=1e-11
    )


def test_large_nu_joins_the_bessel_form_and_the_gaussian():
    r = np.linspace(0, 6, 50)
    np.testing.assert_allclose(matern_correlation(r, 30 + 1e-9), matern_correlation(r, 30), atol=1e-11)
    np.testing.assert_allclose(matern_correlation(r, 1e7), np.exp(-(r**2) / 2), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "nu", "ls"),
    [((30,), 2.5, 3.0), ((6, 8), 0.5, 3.0), ((6, 8), 2.5, 0.8), ((3, 4, 3), 1.5, 0.6), ((1, 9), 1.5, 1.0)],
)
def test_circulant_root_is_exact_in_every_cell_for_long_ranges(shape, nu, ls):
    grid, sites = grid_of(*shape)
    root = circulant_root(pk.Matern(grid, nu, ls).kernel, grid, 64)
    np.testing.assert_allclose(root_covariance(root), matern(sites, nu, ls), atol=1e-9)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_lanczos_root_is_exact_and_its_error_estimate_holds(nu):
    grid, sites = grid_of(9, 12)
    cov = 3 * pk.Matern(grid, nu, 2.0)
    root = LanczosRoot(cov.apply, *cov.inverse_cholesky)
    Q = 3 * matern(sites, nu, 2.0)
    np.testing.assert_allclose(root_covariance(root), Q, atol=1e-7)
    noise = np.random.default_rng(0).normal(size=(5, grid.size))
    rough, errors = root.apply(noise, 1e-2)
    gap = rough - root.apply(noise, 1e-9)[0]
    assert (np.sqrt(np.einsum("ij,ji->i", gap, np.linalg.solve(Q, gap.T))) < 1.5 * errors).all()


@pytest.mark.parametrize(("nu", "ls"), [(0.5, 0.3), (2.5, 5.0), (np.inf, 0.5)])
def test_draws_on_a_large_grid_have_the_right_variogram(nu, ls):
    grid, sites = grid_of(44, 50)
    draws = (4 * pk.Matern(grid, nu, ls)).sample(400, rng=1).reshape(400, -1)
    cells = [0, 1, 49, 1234, 2199]
    Q = 4 * matern(sites[cells], nu, ls)
    white = np.linalg.solve(np.linalg.cholesky(Q), draws[:, cells].T)
    np.testing.assert_allclose(white @ white.T / 400, np.eye(5), atol=0.28)


def test_sums_kronecker_products_and_given_matrices():
    grid, sites = grid_of(21, 20)
    time, days = pk.Grid({"t": [0.0, 1.0, 2.5]}), np.array([[0.0], [1.0], [2.5]])
    Q, T = 2 * matern(sites, 0.5, 0.1) + matern(sites, 1.5, 0.05) / 4, 3 * matern(days, 2.5, 2.0)
    total = np.float64(2) * pk.Matern(grid, 0.5, 0.1) + pk.Matern(grid, 1.5, {"b": 0.05, "a": 0.05}) / 4
    joint = pk.Kronecker(3 * pk.Matern(time, 2.5, 2.0), pk.Matern(grid, 0.5, 0.1))
    assert joint.sample(2, rng=0).shape == (2, 3, 21, 20)
    swapped = pk.Kronecker(pk.Covariance(grid, Q), pk.Covariance(time, T))
    pairs = [(total, Q), (joint, np.kron(T, matern(sites, 0.5, 0.1))), (swapped, np.kron(Q, T))]
    pairs += [(pk.Covariance(grid, source), Q) for source in (sparse.csr_array(Q), aslinearoperator(Q))]
    for cov, expected in pairs:
        np.testing.assert_allclose(cov @ np.eye(len(expected)), expected, atol=1e-11)
        np.testing.assert_allclose((2 * cov).dense(), 2 * expected, atol=1e-11)
        np.testing.assert_allclose(root_covariance(cov.root), expected, atol=1e-8)


def test_observe_is_multilinear_and_exact_at_nodes():
    grid, nodes = grid_of(4, 5, 3)
    sites = np.random.default_rng(0).random((30, 3)) * [1, 2, 3]
    f = lambda p: (1 + p[:, 0]) * (2 - p[:, 1]) * (p[:, 2] + 3)  # noqa: E731
    np.testing.assert_allclose(grid.observe(sites) @ f(nodes), f(sites))
    assert (grid.observe(nodes) != sparse.eye_array(grid.size)).nnz == 0
    with pytest.raises(ValueError, match="2 of 3 sites lie outside"):
        grid.observe([[0, 0, 0], [2, 0, 0], [0, 0, -1]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: pk.Matern(g, 0.5, 0.0), "ls along 'a' must be positive"),
        (lambda g: pk.Matern(g, 0.5, np.inf), "finite"),
        (lambda g: pk.Matern(g, -1, 1.0), "nu must be positive"),
        (lambda g: pk.Matern(g, 0.5, [1, 2, 3]), "one for each"),
        (lambda g: pk.Matern(g, 0.5, {"a": 1}), "keys"),
        (lambda g: -1 * pk.Matern(g, 0.5, 1), "positive"),
        (lambda g: pk.Matern(g, 0.5, 1) + pk.Matern(grid_of(3, 2)[0], 0.5, 1), "cannot be added"),
        (lambda g: pk.Kronecker(pk.Matern(g, 0.5, 1), pk.Matern(g, 0.5, 1)), "distinct axis names"),
        (lambda g: pk.Covariance(g, np.tri(6)), "symmetric"),
        (lambda g: pk.Covariance(g, np.diag([1, 1, 1, 1, 1, -1])), "not positive semidefinite"),
        (lambda g: pk.Covariance(g, np.eye(5)), "needs"),
        (lambda g: pk.Grid({"x": [0, 2, 1]}), "sorted"),
    ],
)
def test_bad_covariances_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(grid_of(2, 3)[0])


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 2.5, 7.0, np.inf])
def test_tabulated_kernels_are_exact_to_rounding(nu):
    sites = np.append(0, np.geomspace(1e-9, 1e5, 400))[:, None] * [0.6, 0.8]
    cov, weights = 1.7 * pk.Matern(pk.Points(sites), nu, [0.7, 1.3]), np.linspace(1, 2, 401)
    cov.add_blocks(np.arange(401)[None], weights[None], out := np.ones((1, 401, 401)))
    expected = 1.7 * np.nan_to_num(matern(sites, nu, [0.7, 1.3]))
    np.testing.assert_allclose(np.tril(out[0]), np.tril(1 + np.outer(weights, weights) * expected), rtol=0, atol=5e-12)
    np.testing.assert_allclose(cov.dense(), expected, rtol=0, atol=1e-12)


def test_blocks_of_a_sum_of_rotated_and_plain_kernels_on_a_grid():
    y, x, turn = np.linspace(2, 0, 19), np.linspace(0, 3, 23), np.array([[0.8, -0.6], [0.6, 0.8]])
    grid, sites = pk.Grid({"y": y, "x": x}), points(y, x)
    cov = 2 * pk.Matern(grid, 0.5, [0.3, 0.9], rotation=turn) + pk.Matern(grid, 1.5, 0.4)
    expected = 2 * matern(sites @ turn, 0.5, [0.3, 0.9]) + matern(sites, 1.5, 0.4)
    np.testing.assert_allclose(cov @ np.eye(437), expected, atol=1e-12)
    index = np.random.default_rng(0).integers(437, size=(5, 9))
    cov.add_blocks(index, np.ones((5, 9)), out := np.zeros((5, 9, 9)))
    np.testing.assert_allclose(np.tril(out), np.tril(expected[index[:, :, None], index[:, None]]), atol=1e-12)
