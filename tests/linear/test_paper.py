import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import pymc_krylov as pk
from pymc_krylov.latent.set_up import method_one_sampler
from pymc_krylov.linear.inversion import SolveOptions
from pymc_krylov.linear.paper.low_rank import LowRankSampler
from pymc_krylov.linear.paper.method_two import LanczosSampler

from ..helpers import Dense, linear_map, make_case, matern

EXAMPLES = {"heat": lambda: pk.problems.heat(96), "rays": lambda: pk.problems.straight_rays(9, angles=8, rays=11)}


class Truth:
    """The errors of each rank, in the coordinates where the prior is white."""

    def __init__(self, example, lam):
        self.lam, n = lam, example.truth.size
        self.problem = example.problem(lam=lam, mu=0.2)
        self.root = linalg.sqrtm(example.cov @ np.eye(n)).real
        white = example.forward @ self.root / example.noise_sd
        self.H, self.gk = white.T @ white, self.problem.gen_gk(n)
        self.precision = np.eye(n) + self.H / lam**2
        data = (example.observed - example.forward @ np.full(n, 0.2)) / example.noise_sd
        self.mean = np.linalg.lstsq(np.vstack([white / lam, np.eye(n)]), np.append(data, np.zeros(n)))[0]

    def errors(self, approximation, noise):
        k, lam, n = approximation.rank, self.lam, len(self.mean)
        factor = self.root @ self.gk.V[:, :k] @ self.gk.B[: k + 1, :k].T
        precision = np.eye(n) + factor @ factor.T / lam**2
        gap = lam * np.linalg.solve(self.root, approximation.mean.ravel() - 0.2) - self.mean
        ratios = linalg.eigvalsh(self.precision, precision)
        exact, rough = np.linalg.inv(self.precision), np.linalg.inv(precision)
        logdet = np.linalg.slogdet(self.precision)[1]
        middle = (exact + rough) / 2
        distance = gap @ np.linalg.solve(middle, gap) / 8 + np.log((1 + ratios) / 2 / np.sqrt(ratios)).sum() / 2
        return {
            "omega": np.linalg.norm(self.H - factor @ factor.T),
            "theta": np.trace(self.H - factor @ factor.T),
            "mean": np.sqrt(gap @ self.precision @ gap),
            "covariance": np.linalg.norm(self.root @ (exact - rough) @ self.root) / lam**2,
            "kl": (kl := (np.sum(ratios - 1 - np.log(ratios)) + gap @ self.precision @ gap) / 2),
            "kl_paper": kl,
            "hellinger": np.sqrt(max(-np.expm1(-distance), 0)),
            "total_variation": max(-np.expm1(-distance), 0),  # a lower bound on it
            "d_optimal": logdet - approximation.d_optimal,
            "information": abs((np.trace(exact) - n + logdet + self.mean @ self.mean) / 2 - approximation.kl),
            "draw": np.linalg.norm(gap + (linalg.sqrtm(rough) - linalg.sqrtm(exact)).real @ noise),
        }


def holds(bounds, errors, noise):
    value = lambda name: bounds.draw(np.linalg.norm(noise)) if name == "draw" else getattr(bounds, name)  # noqa: E731
    return {name: error <= value(name) * (1 + 1e-8) + 1e-6 for name, error in errors.items()}


@pytest.mark.parametrize("lam", [0.3, 5.0])
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_bound_holds_at_every_rank(name, lam):
    truth = Truth(EXAMPLES[name](), lam)
    full, noise = truth.problem.low_rank(1000, probes=1000), np.random.default_rng(0).normal(size=len(truth.mean))
    assert full.bounds.rigorous
    assert full.bounds.kl < 1e-9
    for k, bounds in enumerate(full.history):
        errors = truth.errors(full.grow(k), noise)
        assert all(holds(bounds, errors, noise).values()), (k, errors, bounds)
        assert (bounds.omega, bounds.theta) == pytest.approx((errors["omega"], errors["theta"]), rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(("name", "rank"), [("heat", 4), ("heat", 25), ("rays", 30)])
def test_probed_bounds_hold_for_nine_seeds_in_ten(name, rank):
    truth = Truth(EXAMPLES[name](), 2.0)
    noise = np.ones(len(truth.mean))
    errors = truth.errors(truth.problem.low_rank(rank), noise)
    bounds = [truth.problem.low_rank(rank, rng=seed).bounds for seed in range(40)]
    assert not bounds[0].rigorous
    assert np.mean([all(holds(each, errors, noise).values()) for each in bounds]) >= 0.9
    assert np.median([each.omega for each in bounds]) < 1.5 * errors["omega"]


def test_the_printed_kl_bounds_fail_where_the_corrected_ones_hold():
    cov = pk.Covariance(pk.Grid({"x": [0, 1]}), np.eye(2))
    truth = Truth(pk.problems.Example(np.diag([0.1, 0.2]), cov, np.array([30.02, 30.04]), 1.0, np.zeros(2)), 0.1)
    approximation = truth.problem.low_rank(1)
    errors, b = truth.errors(approximation, np.ones(2)), approximation.bounds
    share = b.omega / (0.01 + b.omega) * b.gradient**2
    assert (errors["kl"], 50 * (b.theta + b.omega * share)) == pytest.approx((74.03, 37.53), abs=0.01)
    assert (errors["information"], 100 * b.theta + share) == pytest.approx((68.43, 33.10), abs=0.01)
    assert min(b.kl, b.kl_paper) >= errors["kl"]
    assert b.information >= errors["information"]


@given(st.floats(1e-3, 1e3), st.integers(1, 12))
def test_rescaling_the_prior_with_lam_changes_nothing(scale, rank):
    case = make_case()
    plain = case.problem().low_rank(rank)
    scaled = case.problem(cov=scale**2 * case.kwargs["cov"], lam=scale * case.kwargs["lam"]).low_rank(rank)
    np.testing.assert_allclose(scaled.sample(2, rng=0), plain.sample(2, rng=0), atol=1e-7)
    for name in ("mean", "kl", "kl_paper", "covariance", "information", "d_optimal"):
        assert getattr(scaled.bounds, name) == pytest.approx(getattr(plain.bounds, name), rel=1e-6)


@pytest.mark.parametrize("lam", [0.3, 4.0])
def test_method_one_and_its_lanczos_variant_have_the_low_rank_covariance(lam):
    case = make_case(lam=lam)
    approximation, gk = case.problem().low_rank(2).grow(6), case.problem().gen_gk(6)
    expected = np.linalg.inv(lam**2 * np.linalg.inv(case.Q) + gk.V @ gk.B.T @ gk.B @ gk.V.T)
    np.testing.assert_allclose(approximation.cov_product(np.eye(35)), expected, atol=1e-9)
    np.testing.assert_allclose(approximation.variance.ravel(), np.diag(expected), atol=1e-9)
    problem, curvature = approximation.problem, approximation.gaussian().curvature
    variant = LanczosSampler(problem.prior, curvature, approximation.mean, SolveOptions(1e-9), approximation.budget)
    for sampler in (LowRankSampler(approximation, 1e-9), variant):
        centre, factor = linear_map(sampler)
        np.testing.assert_allclose(centre, approximation.mean.ravel())
        np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-7)
    assert approximation.sample(3, rng=0, method="lanczos").shape == (3, 5, 7)


@pytest.mark.parametrize("lam", [0.3, 4.0])
@pytest.mark.parametrize("preconditioner", ["vecchia", "laplacian", "none"])
def test_method_two_has_the_exact_covariance(lam, preconditioner):
    case = make_case(lam=lam)
    centre, factor = linear_map(case.problem().posterior(tol=1e-8).sampler(1, "lanczos", preconditioner))
    np.testing.assert_allclose(centre, case.dense().mean, atol=1e-7)
    np.testing.assert_allclose(factor @ factor.T, case.dense().cov, atol=1e-7)


def test_method_two_meets_tol_or_raises():
    case = make_case((14, 16), m=150)
    rough, exact = (case.problem().posterior(tol=tol).sample(4, rng=0, method="lanczos") for tol in (0.1, 1e-7))
    assert 1e-4 < case.dense().distance(rough - exact).max() < 0.1
    with pytest.raises(pk.ConvergenceError, match='singular.*method="exact"'):
        make_case((14, 16), nu=np.inf).problem().posterior().sample(1, rng=0, method="lanczos")
    with pytest.raises(pk.ConvergenceError, match="maxiter=3"):
        case.problem().posterior(maxiter=3).sample(1, rng=0, method="lanczos")
    with pytest.raises(ValueError, match="Krylov algorithm"):
        case.problem().posterior(solver="direct").sample(1, method="lanczos")


@pytest.mark.parametrize("rank", [5, 22])
def test_weight_is_likelihood_times_prior_over_proposal(rank):
    case = make_case()
    approximation, dense = case.problem().low_rank(rank), case.dense()
    proposal = stats.multivariate_normal(approximation.mean.ravel(), approximation.cov_product(np.eye(35)))
    sampler = method_one_sampler(case.problem(), rank, SolveOptions(1e-8))
    for s in approximation.sample(3, rng=0).reshape(3, -1):
        expected = stats.multivariate_normal(dense.mean, dense.cov).logpdf(s) + dense.log_evidence - proposal.logpdf(s)
        state = sampler.state_at(s - case.problem().mu)
        pseudo_evidence = state.target.problem.posterior().information(rng=0).log_evidence.value
        assert pseudo_evidence - state.potential == pytest.approx(expected)


def test_acceptance_picks_nearly_the_smallest_sufficient_rank():
    truth = Truth(pk.problems.heat(), 0.7)
    smallest = next(k for k, b in enumerate(truth.problem.low_rank(150, probes=256).history) if b.acceptance >= 0.8)
    assert smallest - 1 <= truth.problem.low_rank(rng=0).rank <= 1.2 * smallest
    with pytest.warns(pk.KrylovWarning, match="not of low rank"):
        pk.problems.spherical_means(16).problem().low_rank(rng=0, memory="300 kB")


@pytest.mark.parametrize("rule", ["wgcv", "gcv", "discrepancy"])
def test_hybrid_solves_its_projected_problem(rule):
    example = pk.problems.heat(128)
    fit = example.problem(mu=0.1, lam=7.0).hybrid(rule, stop="paper")
    np.testing.assert_allclose(fit.mean, example.problem(mu=0.1, lam=fit.lam).low_rank(fit.rank).mean, atol=1e-9)
    assert np.linalg.norm(fit.mean - example.truth) < 0.3 * np.linalg.norm(example.truth)
    if rule == "discrepancy":
        assert np.std(example.observed - example.forward @ fit.mean) == pytest.approx(example.noise_sd, rel=0.01)
    with pytest.raises(pk.ConvergenceError, match="maxiter=3"):
        example.problem().hybrid(rule, maxiter=3)
    with pytest.raises(ValueError, match="no signal"):
        example.problem(observed=np.zeros(128)).hybrid(rule)


@pytest.mark.parametrize(
    ("rows", "noise", "scale"), [(300, 0.3, 1.0), (600, 1.0, 1.0), (150, 0.01, 0.04), (200, 3.0, 400.0)]
)
def test_a_settled_lam_is_that_of_dense_gcv(rows, noise, scale):
    rng, x = np.random.default_rng(1), np.arange(400.0)
    A, Q = np.exp(-np.abs(x - rng.uniform(0, 400, (rows, 1))) / 8) / 16, matern(x[:, None], 0.5, 10.0)
    sd = noise * rng.uniform(0.7, 1.4, rows)
    data = A @ (2 + scale**0.5 * np.linalg.cholesky(Q) @ rng.normal(size=400)) + sd * rng.normal(size=rows)
    fit = pk.LinearProblem(A, pk.Matern(pk.Grid({"x": x}), 0.5, 10.0), data, noise_sd=sd, mu=2.0).hybrid()
    values, vectors = np.linalg.eigh((A @ Q @ A.T) / np.outer(sd, sd))
    lams = np.geomspace(1e-3, 1e3, 2000)
    left = 1 / (1 + values.clip(0) / lams[:, None] ** 2)
    scores = left**2 @ (vectors.T @ ((data - 2 * A.sum(axis=1)) / sd)) ** 2 / left.sum(axis=1) ** 2
    assert fit.lam == pytest.approx(lams[scores.argmin()], rel=0.15)
    dense = Dense(A, Q / fit.lam**2, data, np.diag(sd**2), 2.0)
    assert dense.distance(fit.mean - dense.mean) < 0.01


def test_gcv_at_full_rank_minimises_the_dense_criterion():
    case = make_case((2, 2), m=5, noise=0.05, seed=1)
    case.kwargs["forward"][:4] += 0.02 * np.eye(4)
    fit, A, sd = case.problem().hybrid("gcv"), case.kwargs["forward"], case.kwargs["noise_sd"]
    K, data = (A / sd[:, None]) @ case.Q @ (A / sd[:, None]).T, case.problem().white_data

    def gcv(lam):
        left = np.linalg.inv(np.eye(5) + K / lam**2)
        return np.sum((left @ data) ** 2) / np.trace(left) ** 2

    assert fit.rank == 4
    assert gcv(fit.lam) < min(gcv(0.98 * fit.lam), gcv(1.02 * fit.lam))


def test_problems_match_their_definitions():
    heat = pk.problems.heat()
    figures = np.linalg.norm(heat.forward), heat.forward.sum(), np.linalg.norm(heat.forward @ heat.truth)
    assert figures == pytest.approx((0.4400344934, 71.88366272, 0.7477843978))
    coarse, fine = (pk.problems.straight_rays(size).forward for size in (5, 32))
    np.testing.assert_allclose(coarse.sum(axis=1), fine.sum(axis=1))
    assert fine.sum(axis=1)[24] == pytest.approx(1 / np.cos(np.pi * 0.3 / 18))
    dynamic = pk.problems.dynamic(8, frames=3)
    assert (dynamic.truth.shape, dynamic.forward.shape) == ((3, 8, 8), (3 * 18 * 11, 192))
    assert dynamic.forward[: 18 * 11, 64:].nnz == 0
