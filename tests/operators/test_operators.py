import threading
import time
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pymc_krylov.backend import sparse_product
from pymc_krylov.operators.adapters import as_operator
from pymc_krylov.operators.base import DenseSymmetric
from pymc_krylov.operators.noise import factor_noise
from pymc_krylov.operators.sparse import Sparse
from pymc_krylov.testing import check_operator, check_posterior

from ..helpers import correlated, make_case

FORMS = [
    np.asarray,
    sparse.csr_array,
    sparse.coo_matrix,
    sparse.csc_array,
    sparse.dok_array,
    sparse.lil_matrix,
    aslinearoperator,
    pylops.MatrixMult,
]


@given(st.integers(0, 30), st.integers(1, 30), st.integers(1, 47), st.sampled_from([np.float32, np.float64]))
def test_compiled_sparse_product_equals_numpy(m, n, width, dtype):
    rng = np.random.default_rng(m + n)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3)
    operator, x, y = as_operator(sparse.csr_array(A), "A"), rng.normal(size=(width, n)).T, rng.normal(size=(m, width))
    tolerance = 300 * np.finfo(dtype).eps
    assert operator.apply(x.astype(dtype)).dtype == dtype
    np.testing.assert_allclose(operator.apply(x.astype(dtype)), A @ x, atol=tolerance)
    np.testing.assert_allclose(operator.adjoint(y.astype(dtype)), A.T @ y, atol=tolerance)


@pytest.mark.parametrize("shape", [(3001, 900), (301, 9000)], ids=["whole rows", "rows cut into strips"])
def test_threaded_sparse_product_equals_scipy(shape, monkeypatch):
    monkeypatch.setattr(sparse_product, "_THREADED_WORK", 0)
    A, x = sparse.random_array(shape, density=0.05, rng=0), np.random.default_rng(0).normal(size=(shape[1], 61))
    rows, columns = map(np.arange, shape)
    A = sparse.coo_array(A * (rows % 7 > 0)[:, None] * (columns // 4096 != 1))  # empty rows, and an empty strip
    A.eliminate_zeros()
    np.testing.assert_allclose(as_operator(A, "A").apply(x), A @ x, atol=1e-12)
    np.testing.assert_allclose(as_operator(A.T, "A").adjoint(np.float32(x)), A @ x, atol=1e-3)


@pytest.mark.parametrize("columns", [2**16, 2**16 + 1])
@pytest.mark.parametrize("width", [1, 5])
def test_a_large_sparse_product_reaches_its_last_column(columns, width):
    rng = np.random.default_rng(0)
    A, x = sparse.csr_array(rng.normal(size=(5, columns))), rng.normal(size=(columns, width))
    np.testing.assert_allclose(as_operator(A, "A").apply(x), A @ x, atol=1e-10)
    np.testing.assert_allclose(as_operator(A.T, "A").adjoint(x), A @ x, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_forward_gives_the_same_posterior(form):
    case = make_case()
    check_operator(form(case.kwargs["forward"]), case.kwargs["forward"])
    check_posterior(case.problem(forward=form(case.kwargs["forward"])))
    mean = case.problem(forward=form(case.kwargs["forward"])).posterior(solver="krylov").mean
    assert case.dense().distance(mean.ravel() - case.dense().mean) < 0.01


def test_wrong_adjoint_and_affine_maps_are_refused():
    A = np.random.default_rng(0).normal(size=(4, 6))
    with pytest.raises(ValueError, match="relative mismatch of 0.0099"):
        as_operator(LinearOperator(A.shape, lambda x: A @ x, lambda y: 1.01 * A.T @ y), "forward")
    with pytest.raises(ValueError, match="not linear"):
        as_operator(LinearOperator(A.shape, lambda x: A @ x + 1, lambda y: A.T @ y), "forward")


def test_an_operator_is_never_called_from_two_threads_at_once():
    case, busy = make_case(), threading.Lock()
    A = case.kwargs["forward"]

    def guarded(matrix):
        def product(x):
            assert busy.acquire(blocking=False)
            time.sleep(1e-5)
            busy.release()
            return matrix @ x

        return product

    problem = case.problem(forward=LinearOperator(A.shape, guarded(A), guarded(A.T)))
    draws = problem.posterior(solver="krylov").sample(40, rng=0)
    assert case.dense().distance(draws - case.problem().posterior().sample(40, rng=0)).max() < 0.02


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_noise_factor_whitens(form):
    R = correlated(9) * (np.abs(np.subtract.outer(range(9), range(9))) != 2) + np.eye(9)
    factor = factor_noise(form(R), "noise_cov", 9, np.ones(9, bool))
    W, L = factor.whiten.apply(np.eye(9)), factor.colour.apply(np.eye(9))
    np.testing.assert_allclose(L @ L.T, R, atol=1e-12)
    np.testing.assert_allclose(W @ L, np.eye(9), atol=1e-12)
    np.testing.assert_allclose(factor.whiten.adjoint(np.eye(9)), W.T, atol=1e-12)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(R)[1])
    for bad in (np.ones((9, 9)), R - 2 * np.eye(9)):
        with pytest.raises(ValueError, match="not positive definite"):
            factor_noise(form(bad), "noise_cov", 9, np.ones(9, bool))


def test_matmat_is_used_even_without_rmatmat():
    A, widths = np.arange(12.0).reshape(3, 4), []
    source = SimpleNamespace(
        shape=A.shape, matvec=A.dot, rmatvec=A.T.dot, matmat=lambda x: widths.append(x.shape[1]) or A @ x
    )
    np.testing.assert_allclose(as_operator(source, "forward").inner.apply(np.eye(4)), A)
    assert widths[-1] == 4


def test_sorting_one_operator_leaves_those_that_share_its_indices_alone():
    matrix = sparse.csr_array(([1.0, 2.0, 3.0], [2, 0, 1], [0, 3]), shape=(1, 3))
    operator = Sparse(matrix)
    operator.scaled(np.array([2.0])).entries.sort_indices()
    np.testing.assert_array_equal(operator.apply(np.eye(3)), [[2, 3, 1]])


def test_an_adjoint_whose_entries_are_rounded_to_float32_is_taken():
    A = 1 + 5e-8 + np.eye(4) * 8
    rounded = LinearOperator((4, 4), A.__matmul__, (A * (1 + 2e-7)).__matmul__, dtype=np.float32)
    np.testing.assert_allclose(as_operator(rounded, "A").apply(np.eye(4)), A)


@pytest.mark.parametrize(("size", "width", "dtype"), [(1000, 1, float), (1003, 9, float), (1001, 2, np.float32)])
def test_a_few_columns_times_a_large_symmetric_matrix(size, width, dtype):
    rng = np.random.default_rng(0)
    matrix, block = rng.normal(size=(size, size)), rng.normal(size=(size, width)).astype(dtype)
    found = DenseSymmetric(matrix + matrix.T).apply(block)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, (matrix + matrix.T) @ block, atol=1e4 * np.finfo(dtype).eps)
