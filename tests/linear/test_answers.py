import numpy as np
import pytest
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.linear.answers import sensors

from ..helpers import SOLVERS, correlated, make_case


@pytest.mark.slow
def test_errors_cover_the_truth_and_are_not_padded():
    z, sizes = {}, {}
    for seed in range(200):
        case = make_case((8, 11), m=90, lam=0.5 + seed % 3, seed=seed)
        post, dense = case.problem().posterior(solver="krylov", memory="150 kB"), case.dense()
        for name, estimate in (
            vars(post.information(rng=seed, rtol=0.1)) | {"sd": post.sd(rng=seed, draws=48)}
        ).items():
            z.setdefault(name, []).append(np.ravel(estimate.value) - getattr(dense, name))
            sizes.setdefault(name, []).append(np.ravel(estimate.error))
    for name in z:
        coverage = np.mean(np.abs(z[name]) <= 2 * np.array(sizes[name]))
        padding = np.median(sizes[name]) / np.sqrt(np.mean(np.square(z[name])))
        print(name, coverage, padding)
        assert coverage >= 0.9, name
        assert padding < 3, name


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("m", [40, 400])
def test_sds_stay_sane_when_the_noise_spans_four_orders(solver, m):
    case, rng = make_case((9, 12)), np.random.default_rng(0)
    A, noise = np.eye(108)[rng.integers(108, size=m)], np.geomspace(1e-4, 1, m)
    sd = pk.LinearProblem(A, case.kwargs["cov"], None, noise_sd=noise, lam=0.5).posterior(solver=solver).sd(rng=0)
    expected = np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(4 * case.Q) + A.T @ (A / noise[:, None] ** 2))))
    assert (sd.value > 0).all()
    assert (sd.value <= 2 * np.sqrt(1.7) * (1 + 1e-12)).all()
    assert (np.abs(sd.value.ravel() - expected) <= 4.5 * sd.error.ravel() + 1e-6 * expected).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_functionals_predictions_correlation_and_resolution(solver):
    case, rng = make_case((9, 12), m=70, lam=1.5), np.random.default_rng(0)
    post, dense, C = case.problem().posterior(solver=solver, memory="400 kB"), case.dense(), rng.normal(size=(3, 108))
    result = post.functional(C)
    np.testing.assert_allclose(result.mean, C @ dense.mean, atol=0.01 * result.sd.min())
    assert (np.abs(result.cov - C @ dense.cov @ C.T) <= result.cov_error + 1e-10).all()
    assert (np.diag(result.cov_error) <= 1e-4 * np.diag(result.cov)).all()
    assert post.functional(np.ones((9, 12))).sd == pytest.approx(np.sqrt(dense.cov.sum()), rel=1e-4)
    for F in (C, case.grid.observe(rng.uniform([0, 1], [2, 4], (300, 2))).toarray(), rng.normal(size=(300, 108))):
        prediction, expected = post.predict(F, noise_sd=0.5, offset=0), np.sqrt(np.diag(F @ dense.cov @ F.T))
        assert np.mean(((prediction.sd - np.hypot(expected, 0.5)) / (prediction.sd_error + 1e-9)) ** 2) < 2
        assert np.sqrt(np.mean((prediction.field_sd / expected - 1) ** 2)) < 0.026
    correlation = post.correlation({"y": 1.49, "x": 1.8}, rng=0)
    assert (
        np.abs(correlation.value.ravel() - dense.cov[27] / dense.sd / dense.sd[27])
        <= 4.5 * correlation.error.ravel() + 1e-9
    ).all()
    np.testing.assert_allclose(
        post.resolution((2, 3)).ravel(), (dense.cov @ dense.A.T @ np.linalg.solve(dense.R, dense.A))[:, 27], atol=1e-5
    )
    with pytest.raises(ValueError, match="cell must be an index"):
        post.resolution((9, 0))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("changes", [{}, {"noise_sd": 0.4, "noise_cov": correlated(22)}], ids=["plain", "correlated"])
def test_leave_one_out_equals_refits(solver, changes):
    case = make_case()
    given, S = case.kwargs, case.dense(**changes).data_cov
    result, b = (
        case.problem(**changes).posterior(solver=solver).loo(),
        given["observed"] - given["offset"] - given["forward"] @ given["mu"].ravel(),
    )
    for i in range(22):
        rest = np.arange(22) != i
        gain = np.linalg.solve(S[rest][:, rest], S[rest, i])
        mean, sd = gain @ b[rest], np.sqrt(S[i, i] - gain @ S[rest, i])
        assert result.log_density[i] == pytest.approx(stats.norm(mean, sd).logpdf(b[i]), abs=1e-3)
        assert result.mean[i] == pytest.approx(given["observed"][i] - b[i] + mean, abs=1e-3)


def test_probed_leave_one_out_is_within_its_error():
    problem = make_case((12, 15), m=500).problem()
    exact, post = problem.posterior(solver="direct").loo().elpd.value, problem.posterior(solver="krylov", memory="1 MB")
    estimates = [post.loo(rng=seed, probes=32).elpd for seed in range(20)]
    assert 0.3 < np.sqrt(np.mean([((each.value - exact) / each.error) ** 2 for each in estimates])) < 1.5


def test_only_a_wrong_noise_or_prior_is_complained_of():
    for seed in range(30):
        assert not make_case((9, 12), m=200, seed=seed).problem().posterior().check().complaint
    case = make_case((9, 12), m=200)
    for changes, word in (
        ({"noise_sd": 3 * case.kwargs["noise_sd"]}, "noise"),
        ({"noise_sd": 0.1}, "noise"),
        ({"lam": 3.0}, "prior"),
    ):
        with pytest.warns(pk.KrylovWarning, match=f"contradict the stated {word}"):
            case.problem(**changes).posterior().check()


@pytest.mark.parametrize("candidates", [100, 3500])
def test_sensors_match_dense_greedy_selection(candidates):
    case, rng = make_case((14, 17), m=30), np.random.default_rng(0)
    F, noise = case.grid.observe(rng.uniform([0, 1], [2, 4], (candidates, 2))), rng.uniform(0.2, 0.4, candidates)
    design = case.problem(observed=None).posterior(solver="krylov").place_sensors(F, noise, 12, rng=0)
    assert design.exhaustive == (candidates < 4 * 12 + sensors._DRAWS)
    white = F.toarray() / noise[:, None]

    def gains(choose):
        cov, result = case.dense().cov, []
        for pick in range(12):
            variances = np.einsum("ij,ij->i", white @ cov, white)
            best = choose(pick, variances)
            result.append(np.log1p(variances[best]))
            cov = cov - np.outer(cov @ white[best], cov @ white[best]) / (1 + variances[best])
        return result

    np.testing.assert_allclose(design.gains, gains(lambda pick, _: design.indices[pick]), atol=2e-3)
    assert design.gains.sum() >= 0.98 * sum(gains(lambda _, variances: variances.argmax()))


def test_spectrum_is_within_its_errors():
    case = make_case((14, 17), m=300)
    dense, spectrum = case.dense(), case.problem().posterior().spectrum(20)
    expected = np.linalg.eigvals(np.linalg.solve(dense.R, dense.data_cov)).real
    assert (np.abs(np.sort(expected)[::-1][:20] - 1 - spectrum.value) <= spectrum.error + 1e-6).all()


def test_results_have_a_short_text_and_an_escaped_table():
    cov = pk.Matern(pk.Grid({"<b>x": np.arange(300)}), 0.5, 3.0)
    post = pk.LinearProblem(np.eye(9, 300), cov, np.ones(9), noise_sd=1.0).posterior()
    results = [
        post,
        post.report,
        post.information(),
        post.sd(),
        post.loo(),
        post.predict(np.eye(300)),
        post.problem.low_rank(2).bounds,
    ]
    assert max(len(repr(result)) for result in results) < 350
    assert all(result._repr_html_().startswith("<table>") for result in results)
    assert "&lt;b&gt;x" in post._repr_html_()


def test_gains_of_very_precise_sensors_are_right():
    case, rng = make_case((14, 17), m=200, nu=2.5), np.random.default_rng(0)
    F = case.grid.observe(rng.uniform([0, 1], [2, 4], (100, 2))).toarray()
    design = case.problem().posterior(solver="krylov", memory="600 kB").place_sensors(F, 1e-3, 40)
    white = F[design.indices] / 1e-3
    expected = 2 * np.log(np.diag(np.linalg.cholesky(np.eye(40) + white @ case.dense().cov @ white.T)))
    np.testing.assert_allclose(design.gains, expected, atol=2e-3)
