import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pymc_krylov as pk
from pymc_krylov.krylov import vecchia as searches
from pymc_krylov.krylov.cg import Iteration, conjugate_gradients
from pymc_krylov.krylov.lanczos import lanczos_root
from pymc_krylov.krylov.nystrom import Nystrom
from pymc_krylov.krylov.vecchia import VecchiaFactor, find_neighbours

from ..helpers import correlated, make_case, matern


def assert_relations(gk, A, Q, R, atol=1e-9):
    np.testing.assert_allclose(A @ Q @ gk.V, gk.U @ gk.B, atol=atol * max(1, np.abs(gk.B).max()))
    np.testing.assert_allclose(gk.V.T @ Q @ gk.V, np.eye(len(gk.alpha)), atol=atol)
    U = gk.U[:, : len(A)]
    np.testing.assert_allclose(U.T @ np.linalg.solve(R, U), np.eye(U.shape[1]), atol=atol)


@pytest.mark.parametrize(("m", "k", "reached"), [(22, 9, 9), (22, 30, 22), (50, 40, 35)])
def test_gen_gk_relations(m, k, reached):
    case = make_case(m=m)
    gk = case.problem(noise_sd=0.5, noise_cov=correlated(m)).gen_gk(k)
    assert gk.B.shape == (reached + 1, reached)
    assert_relations(gk, case.kwargs["forward"], case.Q, 0.25 * correlated(m))
    given = case.kwargs
    np.testing.assert_allclose(
        gk.beta[0] * gk.U[:, 0], given["observed"] - given["offset"] - given["forward"] @ given["mu"].ravel()
    )


@pytest.mark.parametrize(
    ("A", "d"),
    [(linalg.hilbert(12), np.ones(12)), (np.eye(12), np.arange(12.0)), (np.diag([2.0] * 6 + [1.0] * 6), np.zeros(12))],
    ids=["hilbert", "repeated eigenvalues", "zero data"],
)
def test_gen_gk_survives_breakdown(A, d):
    cov = pk.Covariance(pk.Grid({"x": np.arange(12)}), np.eye(12))
    gk = pk.LinearProblem(A, cov, d, noise_sd=1.0).gen_gk(12)
    assert_relations(gk, A, np.eye(12), np.eye(12), atol=1e-7)
    np.testing.assert_allclose(gk.V @ gk.B.T @ gk.B @ gk.V.T, A.T @ A, atol=1e-7)


def spd(size, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return (basis * np.geomspace(1e3, 0.1, size)) @ basis.T


@pytest.mark.parametrize("inverse", [False, True])
def test_lanczos_root_error_is_below_its_bound(inverse):
    M, start = spd(80), np.random.default_rng(1).normal(size=(80, 4))
    start[:, 3] = 0
    root = linalg.sqrtm(M).real
    run = lanczos_root(lambda x: M @ x, start, 1e-2, 80, inverse=inverse)
    gap = root @ run.values - start if inverse else run.values - root @ start
    assert (np.linalg.norm(gap, axis=0) <= run.errors + 1e-12).all()
    assert run.errors.max() <= 1e-2


def test_cg_solves_each_column_to_its_own_target():
    M, rhs = spd(40), np.random.default_rng(1).normal(size=(40, 3))
    run = conjugate_gradients(lambda x: M @ x, lambda x: x / np.diag(M)[:, None], rhs, np.array([1e-1, 1e-8, 1e3]), 999)
    assert (np.linalg.norm(M @ run.solution - rhs, axis=0) < [1e-1, 1e-8, 1e3]).all()
    assert run.iterations[2] == 0 < run.iterations[0] < run.iterations[1]


@pytest.mark.parametrize("size", [0.01, 100.0])
def test_cg_goes_on_after_its_right_hand_side_has_moved(size):
    rng = np.random.default_rng(1)
    M, rhs = spd(40), rng.normal(size=(40, 3)) * [1, 0, 1e3]
    state = Iteration(M.__matmul__, np.copy, rhs)
    for _ in range(3):
        state.advance(0.1 * state.norms(), 999)
        change = size * rng.normal(size=rhs.shape) * state.norms() / 6
        state.shift(change)
        rhs = rhs + change
    state.advance(np.full(3, 1e-8), 999)
    assert len(state.steps) < 999
    assert np.abs(M @ state.solution - rhs).max() < 1e-5


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 12), st.integers(0, 99))
def test_a_lattice_gives_the_nearest_earlier_points_without_a_tree(shape, count, seed):
    steps = np.random.default_rng(seed).normal(size=(len(shape),) * 2)
    points = np.indices(shape).reshape(len(shape), -1).T @ steps
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(searches, "KDTree")
        found = find_neighbours(points, count, tuple(shape))
    ordered = points[found.order]
    for place, own in enumerate(found.sets):
        distances = np.linalg.norm(ordered[:place] - ordered[place], axis=1)
        np.testing.assert_allclose(distances[own[own >= 0][-2::-1]], np.sort(distances)[:count], atol=1e-6)


def test_an_uneven_grid_is_not_taken_for_a_lattice():
    points = np.indices((6, 7)).reshape(2, -1).T ** 2.0
    expected = find_neighbours(points, 5).sets.copy()
    np.testing.assert_array_equal(find_neighbours(points, 5, (6, 7)).sets, expected)


@pytest.mark.parametrize("rank", [70, 11, 0])
def test_nystrom_stays_below_the_matrix_and_reaches_it(rank):
    factor = np.random.default_rng(0).normal(size=(70, rank)) * np.geomspace(1e3, 1e-2, rank)
    K = factor @ factor.T
    nystrom = Nystrom(lambda x: K @ x, 70, 8, 70, np.random.default_rng(0))
    while nystrom.rank < 70:
        nystrom.grow()
        values, vectors = nystrom.eigenpairs()
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=1e-10)
        assert np.linalg.eigvalsh(K - (vectors.T * values) @ vectors)[0] > -1e-3
    np.testing.assert_allclose((vectors.T * values) @ vectors, K, atol=1e-3)


def test_vecchia_factor_whitens_and_is_exact_with_all_neighbours():
    sites = np.random.default_rng(0).random((300, 2))
    Q = matern(sites, 0.5, 0.3)
    for size, count, limit in ((300, 20, 1.5), (25, 24, 1 + 1e-8)):
        vecchia = VecchiaFactor(find_neighbours(sites[:size], count), lambda i: Q[i[:, :, None], i[:, None, :]])
        G = vecchia.factor.apply(np.eye(size))
        assert np.linalg.cond(G @ Q[:size, :size] @ G.T) < limit
        np.testing.assert_allclose(vecchia.inverse.apply(G), np.eye(size), atol=1e-9)
        assert vecchia.logdet == pytest.approx(np.linalg.slogdet(G)[1])
