"""Operators whose calls are their cost."""

import warnings
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import pymc_krylov as pk
from pymc_krylov.operators import black_box
from pymc_krylov.operators.adapters import as_operator

from ..helpers import make_case

QUIET = {"chains": 1, "random_seed": 0, "progressbar": False}
CASE = make_case((20, 25), 400)


def counted(A, dtype=float, adjoint=True):
    def product(matrix):
        def call(block):
            box.calls += block.size // matrix.shape[1]
            return matrix.astype(dtype) @ block.astype(dtype)

        return call

    forward, backward = product(A), product(A.conj().T) if adjoint else None
    box = LinearOperator(A.shape, matvec=forward, matmat=forward, rmatvec=backward, rmatmat=backward, dtype=dtype)
    box.calls = 0
    return box


@pytest.mark.parametrize("shape", [(30, 70), (70, 30), (3, 2)])
@pytest.mark.parametrize("density", [0.03, 1.0])
@pytest.mark.parametrize("adjoint", [True, False])
def test_the_matrix_is_formed_once_as_many_calls_have_been_made(shape, density, adjoint):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) * (rng.random(shape) < density)
    operator = as_operator(box := counted(A, adjoint=adjoint), "A")
    for _ in range(100):
        x, y = rng.normal(size=(shape[1], 2)), rng.normal(size=(shape[0], 1))
        np.testing.assert_allclose(operator.apply(x), A @ x, atol=1e-12)
        np.testing.assert_allclose(operator.adjoint(y), A.T @ y, atol=1e-12)
    assert box.calls <= 14 + (2 * min(shape) if adjoint else shape[1] + 2)
    assert (operator.matrix.entries is not None) == (np.mean(A != 0) < 0.1)


@pytest.mark.parametrize("shape", [(20, 40), (40, 20)])
def test_a_complex_matrix_takes_one_call_for_each_row_or_column(shape):
    A = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    cov = pk.Complex(pk.Independent(pk.Grid({"x": np.arange(shape[1])})))
    box = counted(A, complex)
    found = [pk.LinearProblem(each, cov, A[:, 0], noise_sd=1.0).posterior().mean for each in (A, box)]
    np.testing.assert_allclose(*found, atol=1e-8)
    assert box.calls == 14 + 20


def test_without_an_adjoint_or_with_a_wrong_one():
    A, dense = CASE.kwargs["forward"], CASE.dense()
    for own in (counted(A, adjoint=False), SimpleNamespace(shape=A.shape, matvec=A.__matmul__)):
        assert dense.distance(CASE.problem(forward=own).posterior().mean.ravel() - dense.mean) < 0.01
    with pytest.raises(ValueError, match="leave rmatvec out, and the matrix is formed from 500 calls"):
        CASE.problem(forward=LinearOperator(A.shape, A.__matmul__, lambda y: 1.1 * A.T @ y))
    clipped = LinearOperator(A.shape, lambda x: A @ (x if np.count_nonzero(x) > 1 else 0 * x))
    with pytest.raises(ValueError, match="not linear"):
        _ = CASE.problem(forward=clipped).posterior().mean


def test_a_matrix_that_would_not_fit_is_never_formed(monkeypatch):
    A = CASE.kwargs["forward"]
    problem = CASE.problem(forward=counted(A))
    problem.posterior(memory="1 MB").sample(40, rng=0)
    assert problem.system.forward.black_boxes[0].matrix is None
    monkeypatch.setattr(black_box, "available_memory", lambda: 4e5)
    with pytest.raises(MemoryError, match="no adjoint"):
        CASE.problem(forward=(box := counted(A, adjoint=False)))
    assert box.calls < 20
    assert as_operator(counted(sparse.eye_array(500), adjoint=False), "A").adjoint(np.ones((500, 1))).sum() == 500


def test_a_fit_and_a_chain_take_one_matrix_between_them():
    case = make_case((8, 9), 50)
    with pm.Model():
        given = case.kwargs | {"forward": (box := counted(case.kwargs["forward"])), "noise_sd": pm.LogNormal("sd")}
        pk.KrylovLinearGaussian("s", **given)
        with pytest.raises(ValueError, match="max_calls=63 is too small.*least that would do is 64"):
            pk.find_MAP(max_calls=63)
        assert box.calls == 14
        pk.find_MAP(max_calls=64)
        pk.sample(20, diagnostics=False, compute_convergence_checks=False, **QUIET)
    assert box.calls == 64


@pytest.mark.parametrize("limit", [36, 100, 300, 414, 10**6])
def test_max_calls_is_kept_and_the_bounds_hold(limit):
    dense = CASE.dense()
    post = CASE.problem(forward=(box := counted(CASE.kwargs["forward"]))).posterior(max_calls=limit)
    post.sample(300, rng=0)
    error = dense.distance(post.mean.ravel() - dense.mean)[0]
    assert box.calls <= limit
    assert post.report.method == ("exact" if limit >= 414 else "low_rank")
    assert error <= post.report.error + 1e-9
    if limit < 414:
        assert 0 <= dense.d_optimal - post.d_optimal <= post.bounds.d_optimal
        assert np.linalg.norm(post.cov_product(np.eye(500)) - dense.cov) <= post.bounds.covariance
        with pytest.raises(ValueError, match=f"max_calls={limit} is too small"):
            post.grow(390)
        assert box.calls <= limit


def test_too_few_calls_are_refused_before_the_first():
    problem = CASE.problem(forward=(box := counted(CASE.kwargs["forward"])))
    with pytest.raises(ValueError, match="least that would do is 36"):
        problem.posterior(max_calls=35)
    assert box.calls == 14


def test_an_easy_problem_is_exact_within_the_limit_without_its_matrix():
    weights = np.full(30_000, 0.1)
    box, cov = counted(sparse.diags_array(weights)), pk.Independent(pk.Grid({"x": np.arange(30_000)}))
    post = pk.LinearProblem(box, cov, weights, noise_sd=1.0).posterior(max_calls=5000)
    np.testing.assert_allclose(post.mean, 0.01 / 1.01, atol=1e-4)
    assert post.report.method == "exact"
    before = box.calls
    with pytest.raises(ValueError, match="too small for 4096 exact solves"):
        post.sample(3000)
    assert box.calls == before


@pytest.mark.filterwarnings("ignore:At rank")
def test_a_model_within_a_limit_is_named_low_rank_and_has_diagnostics_of_that_rank():
    dense = CASE.dense()

    def model():
        with pm.Model() as made:
            s = pk.KrylovLinearGaussian("s", **CASE.kwargs | {"forward": (box := counted(CASE.kwargs["forward"]))})
            pm.Deterministic("signal", pk.matvec(made["s_obs"].owner.op.specification.forward, s)[0])
        return made, box

    made, box = model()
    idata = pk.sample(50, max_calls=300, model=made, **QUIET)
    table = pk.summary(idata)
    assert box.calls <= 300
    assert (table.attrs["method"], table.attrs["exactness"]) == ("low_rank", "approximate")
    for name in ("d_optimal", "dof", "kl"):
        assert abs(table.loc[name, "value"] - getattr(dense, name)) <= table.loc[name, "error"]
    with pytest.raises(ValueError, match="low rank"):
        pk.loo(idata)
    with pytest.raises(ValueError, match="low rank"):
        pk.diagnose(idata, model=made)
    made, box = model()
    fit = pk.find_MAP(max_calls=300, model=made)
    assert box.calls <= 300 and fit.attrs["method"] == "low_rank"
    assert dense.distance(fit["s"].ravel() - dense.mean) <= fit.attrs["bound_mean"]


@pytest.mark.parametrize("memory", [None, "1 MB"])
def test_a_float32_operator_works_by_default_and_says_how_near_it_came(memory):
    case = make_case((20, 25), 400, noise=3e-4)
    problem, dense = case.problem(forward=counted(case.kwargs["forward"], np.float32)), case.dense()
    post = problem.posterior(memory=memory)
    assert dense.distance(post.mean.ravel() - dense.mean) < 0.1
    assert post.report.error <= 0.1 and (post.report.error > 0.01) == (memory is not None)
    if memory:
        with pytest.raises(pk.ConvergenceError, match="low precision"):
            _ = problem.posterior(memory=memory, tol=0.01).mean


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, counted])
def test_a_jacobian_is_asked_for_once_at_each_point(form):
    rng, points = np.random.default_rng(0), []
    A, cov = rng.random((8, 6)), pk.Matern(pk.Grid({"y": [0, 1], "x": [0, 1, 2]}), 0.5, 2.0)

    def jacobian(x):
        points.append(x.tobytes())
        return form(A * np.exp(x).ravel())

    def fit(**derivative):
        with pm.Model():
            signal = pk.nonlinear(lambda x: A @ np.exp(x).ravel(), pk.KrylovGaussian("s", cov), **derivative)
            pm.Normal("d", signal, 0.2, observed=A @ np.linspace(1, 2, 6))
            return pk.find_MAP()

    found, expected = fit(jacobian=jacobian), fit(vjp=lambda x, g: np.exp(x) * (g @ A).reshape(2, 3))
    np.testing.assert_allclose(found["s"], expected["s"], atol=1e-3)
    assert len(points) == len(set(points)) > found.attrs["simulator_derivatives"] > 0
    with pytest.raises(ValueError, match="jacobian is not the derivative"):
        fit(jacobian=lambda x: A)
    with pytest.raises(TypeError, match="either as vjp"):
        fit()


@pytest.mark.parametrize("adjoint", [True, False])
def test_weak_rows_and_columns_survive_in_the_matrix_of_a_float32_operator(adjoint):
    A = (
        (1 + np.random.default_rng(0).random((12, 20)))
        * np.geomspace(1, 1e-12, 12)[:, None]
        * np.geomspace(1, 1e-9, 20)
    )
    operator = as_operator(counted(A, np.float32, adjoint), "A")
    operator.form()
    np.testing.assert_allclose(operator.apply(np.eye(20))[:, 0], A[:, 0], rtol=1e-5)
    np.testing.assert_allclose(operator.apply(np.eye(20))[0], A[0], rtol=1e-5)


def test_a_prediction_between_the_cells_and_a_direct_solver_keep_to_the_limit():
    weights = np.full(30_000, 0.1)
    box, cov = counted(sparse.diags_array(weights)), pk.Independent(pk.Grid({"x": np.arange(30_000)}))
    problem = pk.LinearProblem(box, cov, weights, noise_sd=1.0)
    post = problem.posterior(max_calls=5000)
    post.predict(sites={"x": [0.5, 7.0]})
    assert post.problem.observations[0].forward.ration.used == box.calls
    with pytest.raises(ValueError, match='solver="direct"'):
        problem.posterior(solver="direct", max_calls=5000)


def test_a_store_of_another_run_is_refused_before_the_calls_are_spent(tmp_path):
    def sample(seed):
        with pm.Model():
            given = CASE.kwargs | {"forward": (box := counted(CASE.kwargs["forward"]))}
            pk.KrylovLinearGaussian("s", **given)
            boxes.append(box)
            return pk.sample(4, max_calls=300, store=tmp_path / "run", **QUIET | {"random_seed": seed})

    boxes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.KrylovWarning)  # of the low rank
        first = sample(0).posterior["s"].values
        with pytest.raises(ValueError, match="differs in random_seed"):
            sample(1)
        np.testing.assert_array_equal(sample(0).posterior["s"], first)
    assert boxes[1].calls < 30 < 200 < boxes[0].calls
