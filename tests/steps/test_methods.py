import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_krylov as pk

from .test_linear import CASE, QUIET, model_of


def test_method_two_in_a_model():
    idata = pk.sample(200, chains=2, random_seed=0, model=model_of(method="lanczos"), progressbar=False)
    CASE.dense().assert_draws_match(idata.posterior["s"].values)
    assert pk.summary(idata).attrs["algorithm"] == "Method 2"
    assert 0 < pk.summary(idata).loc["max_lanczos_error", "value"] <= 0.01


def test_low_rank_output_is_labelled_and_carries_its_bounds():
    with pytest.warns(pk.KrylovWarning, match="may be far from the posterior"):
        idata = pk.sample(500, chains=1, random_seed=0, model=model_of(method="low_rank", rank=4), progressbar=False)
    approximation, table = CASE.problem().low_rank(4), pk.summary(idata)
    np.testing.assert_allclose(idata.posterior["s"].var(["chain", "draw"]), approximation.variance, rtol=0.28)
    assert table.attrs["exactness"] == "approximate"
    assert idata.sample_stats["s_approximate"].all()
    assert table.loc["bound_kl", "value"] == pytest.approx(approximation.bounds.kl)


def test_independence_sampler_corrects_a_rough_proposal():
    changes = {"noise_sd": 2.0}
    rank = next(k for k, bounds in enumerate(CASE.problem(**changes).low_rank(22).history) if bounds.acceptance > 0.4)
    with model_of(method="independence", rank=rank, **changes):
        idata = pk.diagnose(pm.sample(3000, tune=50, chains=2, random_seed=0, **QUIET))
    assert 0.4 < pk.summary(idata).loc["acceptance", "value"] < 0.8
    CASE.dense(**changes).assert_draws_match(idata.posterior["s"].values, effective=1500)


def test_independence_sampler_picks_its_rank_and_warns_of_a_low_one():
    idata = pk.sample(900, tune=5, chains=1, random_seed=0, model=model_of(method="independence"), progressbar=False)
    assert float(idata.sample_stats["s_accepted"].mean()) > 0.7
    with pytest.warns(pk.KrylovWarning, match='rank 2 leaves out.*method="exact"'):
        pm.sample(50, tune=5, chains=1, random_seed=0, model=model_of(method="independence", rank=2), **QUIET)


def test_fitted_lam_is_recorded_and_follows_the_data():
    example = pk.problems.heat(64)
    with pm.Model():
        data = pm.Data("d", example.observed)
        s = pk.KrylovLinearGaussian(
            "s", example.forward, example.cov, observed=data, noise_sd=example.noise_sd, lam="wgcv"
        )
        assert pm.draw(s, 300, random_seed=0).std() == pytest.approx(1 / example.problem().hybrid().lam, rel=0.1)
        other = pk.problems.heat(64, rng=1).observed
        pm.set_data({"d": other})
        table = pk.summary(pk.sample(2, progressbar=False))
    assert table.loc["lam", "value"] == pytest.approx(example.problem(observed=other).hybrid().lam)
    assert "fitted to the data" in table.attrs["lam_source"]


@pytest.mark.parametrize(
    "changes", [{"method": "lanczos"}, {"method": "low_rank"}, {"method": "independence"}, {"lam": "wgcv"}]
)
def test_named_methods_refuse_what_they_cannot_do(changes):
    with pm.Model(), pytest.raises(ValueError, match="'sigma' are random"):
        pk.KrylovLinearGaussian("s", **(CASE.kwargs | changes | {"noise_sd": pm.HalfNormal("sigma")}))
    with pytest.raises(ValueError, match="rank belongs|Krylov algorithm"):
        model_of(**changes, solver="direct", rank=3)


def test_prior_draws_have_the_lam_of_the_current_data():
    with pm.Model() as model:
        given = CASE.kwargs | {"observed": pm.Data("d", CASE.kwargs["observed"]), "lam": "discrepancy"}
        s = pk.KrylovLinearGaussian("s", **given)
        pm.set_data({"d": 5 * CASE.kwargs["observed"]})
    lam = CASE.problem(observed=5 * CASE.kwargs["observed"]).hybrid("discrepancy").lam
    for field in (s, cloudpickle.loads(cloudpickle.dumps(model))["s"]):
        assert np.std(pm.draw(field, 200, random_seed=0) - given["mu"]) == pytest.approx(1.7**0.5 / lam, rel=0.1)
