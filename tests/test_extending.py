"""What the interfaces promise to someone who adds a part, and the checks that they are given."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator

import pymc_krylov as pk
from pymc_krylov.backend.arrays import BACKENDS, Backend
from pymc_krylov.covariances.base import BaseCovariance
from pymc_krylov.covariances.roots import DenseRoot
from pymc_krylov.krylov.cg import conjugate_gradients
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers.base import DataSpace, Offer
from pymc_krylov.operators.black_box import BlackBox
from pymc_krylov.testing import check_covariance, check_operator, check_posterior

from .helpers import Dense, make_case


class Brownian(BaseCovariance):
    """Brownian motion that starts at `start` with an sd of 1: cov(t, u) = 1 + rate·(min(t, u) − start)."""

    def __init__(self, domain, rate):
        super().__init__(domain)
        self.rate, self.times = rate, domain.positions()[:, 0]

    def settings(self):
        return {"rate": self.rate}

    def rebuilt(self, settings):
        return Brownian(self.domain, settings["rate"])

    def blocks(self, index):
        times = self.times[index]
        return 1 + self.rate * np.minimum(times[:, :, None], times[:, None, :])


TIMES = np.linspace(0, 3, 30)
GRID = pk.Grid({"t": TIMES})


def brownian(rate):
    return 1 + rate * np.minimum.outer(TIMES, TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("random", ["scale", "rate"])
def test_a_covariance_from_outside_samples_with_a_random_parameter(random):
    check_covariance(2 * Brownian(GRID, 0.7), 2 * brownian(0.7))
    A, d, logs = np.eye(30)[::2], 3 * np.sin(2 * TIMES[::2]), np.linspace(-2, 4, 200)
    priors = [np.exp(log) * brownian(0.7) if random == "scale" else brownian(np.exp(log)) for log in logs]
    dense = [Dense(A, prior, d, 0.09 * np.eye(15)) for prior in priors]
    weights = stats.norm.pdf(logs) * np.exp([each.log_evidence for each in dense])
    weights /= weights.sum()
    with pm.Model():
        value = pm.LogNormal("value")
        cov = value * Brownian(GRID, 0.7) if random == "scale" else Brownian(GRID, value)
        pk.KrylovLinearGaussian("s", A, cov, observed=d, noise_sd=0.3)
        draws = pk.sample(
            700,
            tune=200,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            diagnostics=False,
            compute_convergence_checks=False,
        ).posterior
    assert float(np.log(draws["value"]).mean()) == pytest.approx(weights @ logs, abs=0.06)
    np.testing.assert_allclose(draws["s"].mean(["chain", "draw"]), weights @ [each.mean for each in dense], atol=0.07)


class Jacobi:
    name, values, spare = "diagonal", np.zeros(0), 0

    def __init__(self, system):
        self.diagonal, self.vectors = np.diag(system.apply(np.eye(system.size)))[:, None], np.zeros((0, system.size))
        self.logdet, self.inverse_trace = np.log(self.diagonal).sum(), (1 / self.diagonal).sum()

    def solve(self, block):
        return block / self.diagonal

    precondition = solve

    def adapted(self, system):
        return Jacobi(system)

    def root(self, block):
        return block * np.sqrt(self.diagonal)


def test_a_new_solver_is_one_offer_in_the_planner(monkeypatch):
    def offer(job):
        return Offer(1.0, lambda: DataSpace(Jacobi(job.system), job.system, single=False))

    monkeypatch.setitem(planner.SOLVERS, "Jacobi", offer)
    problem = make_case().problem()
    check_posterior(problem)
    report = problem.posterior(solver="krylov").report
    assert report.route == "data space, diagonal"
    assert report.plan.startswith("Jacobi, the cheapest")
    assert "direct: not asked for" in report.plan


def test_a_back_end_is_chosen_by_the_type_of_the_block(monkeypatch):
    class Marked(np.ndarray):
        pass

    class Marking(Backend):
        calls = 0

        def zeros(self, shape, like):
            return np.zeros(shape, like.dtype).view(Marked)

        def combine(self, target, keep, source, add):
            self.calls += 1
            target[:] = keep * target + add * source

    monkeypatch.setitem(BACKENDS, Marked, backend := Marking())
    matrix, rhs = brownian(0.7), np.eye(30, 2)
    run = conjugate_gradients(matrix.__matmul__, np.copy, rhs.view(Marked), 1e-10, 200)
    np.testing.assert_allclose(run.solution, np.linalg.solve(matrix, rhs), atol=1e-7)
    assert backend.calls == 3 * run.iterations.max()


@pytest.mark.parametrize("solver", ["krylov", "direct"])
def test_a_report_counts_every_product_and_says_why_it_stopped(solver, monkeypatch):
    monkeypatch.setattr(BlackBox, "form", lambda self: None)  # so that each product is a call
    case, counts = make_case((12, 15), m=150, noise=0.05), {"forward": 0, "adjoint": 0, "cov": 0}

    def counted(name, matrix):
        def product(x):
            counts[name] += 1
            return matrix @ x

        return product

    A = case.kwargs["forward"]
    forward = LinearOperator(A.shape, counted("forward", A), counted("adjoint", A.T), dtype=float)
    cov = pk.Covariance(case.grid, LinearOperator(case.Q.shape, counted("cov", case.Q), dtype=float))
    problem = case.problem(forward=forward, cov=cov)
    assert problem.white_data.size == 150
    counts.update(dict.fromkeys(counts, 0))
    report = problem.posterior(solver=solver).report
    assert {key: report.products[key] + report.setup_products[key] for key in counts} == counts
    assert report.products["forward"] > report.iterations
    assert report.reason == "the error bound is within tol"
    with pytest.raises(pk.ConvergenceError) as failure:
        problem.posterior(solver="krylov", maxiter=2, memory="100 kB").mean  # noqa: B018
    assert (failure.value.report.reason, failure.value.report.converged) == ("maxiter", False)


def test_a_run_leaves_nothing_on_the_models_graph():
    with pm.Model() as model:
        field = pk.KrylovLinearGaussian("s", **make_case().kwargs)
    before = dict(vars(field.owner.op.specification))
    pk.sample(3, model=model, progressbar=False)
    assert vars(field.owner.op.specification) == before
    with pytest.raises(AttributeError):
        field.owner.op.specification.method = "low_rank"


def test_the_checks_catch_planted_faults(monkeypatch):
    A, case = np.arange(12.0).reshape(3, 4), make_case()
    check_operator(sparse.csr_array(A), A)
    with pytest.raises(AssertionError, match="not its matvec's adjoint"):
        check_operator(LinearOperator(A.shape, A.__matmul__, (A + 1).T.__matmul__, dtype=float))
    with pytest.raises(AssertionError, match="not that with matrix"):
        check_operator(A, 1.001 * A)
    wrong_root, lopsided = Brownian(GRID, 0.7), Brownian(GRID, 0.7)
    wrong_root.make_root = lambda: DenseRoot(np.linalg.cholesky(brownian(0.7)).T)
    lopsided.blocks = lambda index: np.tril(brownian(0.7))[None] + 30 * np.eye(30)
    for cov, message in ((wrong_root, "EEᵀ is not Q"), (lopsided, "not its transpose")):
        with pytest.raises(AssertionError, match=message):
            check_covariance(cov)
    solve = DataSpace.solve
    monkeypatch.setattr(DataSpace, "solve", lambda *a, **k: replace(r := solve(*a, **k), update=0.9 * r.update))
    with pytest.raises(AssertionError, match="the mean by"):
        check_posterior(case.problem())
