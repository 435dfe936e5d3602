import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_krylov as pk
from pymc_krylov.linear.samplers import ExactSampler

from ..helpers import SOLVERS, Dense, correlated, linear_map, make_case


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("lam", [0.3, 4.0])
@pytest.mark.parametrize(("m", "nu"), [(22, 0.5), (130, 1.5), (22, np.inf)])
@pytest.mark.parametrize("noise", ["unequal", "correlated"])
def test_exact_draws_have_dense_mean_and_covariance(solver, lam, m, nu, noise):
    case = make_case(m=m, lam=lam, nu=nu)
    changes = {"noise_sd": 0.4, "noise_cov": correlated(m)} if noise == "correlated" else {}
    centre, factor = linear_map(ExactSampler(case.problem(**changes).posterior(tol=1e-8, solver=solver), 50))
    np.testing.assert_allclose(centre, case.dense(**changes).mean, atol=1e-7)
    np.testing.assert_allclose(factor @ factor.T, case.dense(**changes).cov, atol=1e-7)


@pytest.fixture(scope="module")
def larger():
    case = make_case((24, 30), m=600, noise=0.02)
    return case, case.dense()


@pytest.mark.parametrize("tol", [0.3, 0.01, 1e-5])
def test_true_error_of_a_draw_is_below_its_reported_bound_and_tol(larger, tol):
    case, dense = larger
    exact = case.problem().posterior(solver="direct", tol=1e-7).sample(8, rng=3).reshape(8, -1)
    post = case.problem().posterior(solver="krylov", tol=tol, memory="2 MB")
    draws = ExactSampler(post, 8).sample(8, 3)
    assert draws.stats["iterations"].min() > 3
    assert (dense.distance(draws.values - exact) <= draws.stats["error"] + 1e-7).all()
    assert draws.stats["error"].max() <= tol
    assert dense.distance(post.mean.ravel() - dense.mean) <= post.report.error + 1e-6


def test_a_draw_depends_only_on_its_seed_and_index(larger):
    case, dense = larger
    post = case.problem().posterior(solver="krylov")
    few = post.sample(3, rng=7)
    assert dense.distance(post.sample(70, rng=7)[:3] - few).max() < 0.02
    assert dense.distance(case.problem().posterior(memory="1 MB").sample(3, rng=7) - few).max() < 0.02
    np.testing.assert_array_equal(post.sample(3, rng=7), few)
    assert dense.distance(post.sample(3, rng=8) - few).min() > 10


@pytest.mark.parametrize("solver", SOLVERS)
def test_information_is_within_its_errors(larger, solver):
    for case, dense in (larger, (tall := make_case(m=300, lam=3.0), tall.dense())):
        information = case.problem().posterior(solver=solver).information(rng=0)
        for name, estimate in vars(information).items():
            assert abs(estimate.value - getattr(dense, name)) <= 3 * estimate.error + 1e-6
            assert estimate.error < 0.02 * dense.d_optimal


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 60), st.floats(0.1, 10), st.sampled_from([0.5, 2.5]))
def test_krylov_and_direct_agree(rows, columns, m, lam, nu):
    case = make_case((rows, columns), m, lam, nu)
    krylov, direct = (case.problem().posterior(solver=solver).sample(3, rng=0) for solver in SOLVERS)
    assert case.dense().distance(krylov - direct).max() < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_several_kinds_of_data_on_a_masked_grid(solver):
    case, rng = make_case(), np.random.default_rng(1)
    mask = rng.random((5, 7)) < 0.7
    cov = 1.7 * pk.Matern(pk.Grid(case.grid.coords, mask=mask), 0.5, [0.7, 1.1])
    A, d = case.kwargs["forward"] * mask.ravel(), case.kwargs["observed"]
    problem = pk.LinearProblem(
        {"rays": A[:15, mask.ravel()], "wells": A[15:]},
        cov,
        {"wells": d[15:], "rays": d[:15]},
        noise_sd={"rays": 0.3},
        noise_cov={"wells": correlated(7)},
        offset={"wells": 2.0},
    )
    R = np.diag(np.full(22, 0.09))
    R[15:, 15:] = correlated(7)
    dense, post = Dense(A, case.Q, d - 2 * (np.arange(22) >= 15), R), problem.posterior(solver=solver)
    assert dense.distance(post.mean.ravel() - dense.mean) < 0.01
    assert post.information(rng=0).log_evidence.value == pytest.approx(dense.log_evidence, abs=1e-3)


def test_unconverged_solve_raises_with_its_report(larger):
    with pytest.raises(pk.ConvergenceError, match="maxiter=2") as caught:
        larger[0].problem().posterior(solver="krylov", maxiter=2).sample(2, rng=0)
    report = pickle.loads(pickle.dumps(caught.value)).report
    assert (report.converged, report.iterations) == (False, 2)
    with pytest.raises(pk.ConvergenceError, match="rounding"):
        larger[0].problem().posterior(solver="krylov", tol=1e-17).sample(1, rng=0)


def test_inputs_are_neither_changed_nor_shared():
    case = make_case()
    before = copy.deepcopy({key: value for key, value in case.kwargs.items() if isinstance(value, np.ndarray)})
    first, later = case.problem().posterior().sample(2, rng=0), case.problem()
    for key, value in before.items():
        np.testing.assert_array_equal(case.kwargs[key], value)
        case.kwargs[key] += 1
    np.testing.assert_array_equal(later.posterior().sample(2, rng=0), first)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": np.zeros(21)}, "22 rows"),
        ({"observed": np.full(22, np.inf)}, "is inf in row 0"),
        ({"forward": np.ones((22, 34))}, "needs 35 columns"),
        ({"forward": np.full((22, 35), np.nan)}, "finite"),
        ({"noise_sd": 0.0}, "noise_sd must be positive"),
        ({"noise_sd": np.ones(3)}, "one for each of 22"),
        ({"noise_sd": None}, "Give the noise"),
        ({"noise_cov": np.eye(22)}, "must be one number"),
        ({"noise_sd": 1.0, "noise_cov": np.ones((22, 22))}, "not positive definite"),
        ({"lam": -1.0}, "lam must be positive"),
        ({"mu": np.zeros(6)}, "mu has shape"),
        ({"offset": np.nan}, "finite"),
        ({"cov": np.eye(35)}, "Covariance"),
        ({"observed": {"a": np.zeros(22)}}, "forward must be one too"),
    ],
)
def test_bad_input_is_refused_at_once(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_case().problem(**changes)


@pytest.mark.parametrize(
    ("size", "m", "nnz", "total", "norm"),
    [(16, 368, 4581, 371.7838287, 11.89428062), (32, 1440, 36127, 1446.048084, 23.39295864)],
)
def test_spherical_means_equals_ir_tools(size, m, nnz, total, norm):
    example = pk.problems.spherical_means(size)
    clean = example.forward @ example.truth.ravel()
    assert (len(clean), example.forward.nnz) == (m, nnz)
    assert (example.forward.sum(), np.linalg.norm(clean)) == pytest.approx((total, norm))
    assert np.linalg.norm(example.observed - clean) == pytest.approx(0.02 * norm)
