import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.covariances import base

from ..helpers import matern

RNG = np.random.default_rng(0)
SITES = RNG.random((12, 2))
TABLE = pd.DataFrame(SITES, columns=["east", "north"], index=pd.Index([f"well {i}" for i in range(12)], name="well"))
RUN = {"random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("dense_size", [2048, 0])
def test_each_draw_is_kriged_at_its_own_hyperparameters(dense_size, monkeypatch):
    monkeypatch.setattr(base, "DENSE_ROOT_SIZE", dense_size)
    with pm.Model():
        ls, level = pm.LogNormal("ls", -1, 0.7), pm.Normal("level", 2, 1)
        s = pk.KrylovGaussian("s", pk.Matern(pk.Points(TABLE[:8]), 1.5, ls), mu=level, lam=0.6)
        pm.Poisson("counts", pm.math.exp(s), observed=np.arange(8))
        new = pk.conditional("new", s, TABLE[["north", "east"]][7:])
        pm.Deterministic("total", new.sum())
        prior = pm.sample_prior_predictive(300, var_names=["ls", "level", "s"], random_seed=0).prior
        given = prior.to_dataset() if hasattr(prior, "to_dataset") else prior
        drawn = pm.sample_posterior_predictive(given, var_names=["new", "total"], **RUN).posterior_predictive
    assert list(drawn["new"]["well"].values) == list(TABLE.index[7:])
    np.testing.assert_allclose(drawn["total"], drawn["new"].sum("well"))
    np.testing.assert_allclose(drawn["new"][0, :, 0], prior["s"][0, :, 7], atol=1e-12)
    white = []
    for length, mu, own, others in zip(
        *(each.values[0] for each in (prior["ls"], prior["level"], prior["s"], drawn["new"]))
    ):
        Q = matern(SITES, 1.5, length) / 0.36
        gain = np.linalg.solve(Q[:8, :8], Q[:8, 8:]).T
        white.append(
            np.linalg.solve(np.linalg.cholesky(Q[8:, 8:] - gain @ Q[:8, 8:]), others[1:] - mu - gain @ (own - mu))
        )
    assert stats.kstest(np.ravel(white), "norm").pvalue > 0.001
    np.testing.assert_allclose(np.cov(np.transpose(white)), np.eye(4), atol=0.27)


def test_sampling_passes_over_it_and_what_cannot_be_is_refused():
    cov = pk.Matern(pk.Points(TABLE[:8]), 0.5, 0.4)
    with pm.Model():
        s = pk.KrylovLinearGaussian("s", np.eye(8), cov, observed=np.arange(8.0) / 8, noise_sd=0.5)
        new = pk.conditional("new", "s", TABLE[8:])
        assert list(pk.sample(5, chains=1, diagnostics=False, **RUN).posterior.data_vars) == ["s"]
        with pytest.raises(ValueError, match="mu varies"):
            pk.conditional("other", pk.KrylovGaussian("u", cov, mu=np.arange(8.0)), TABLE[8:])
        with pytest.raises(TypeError, match="one of this model's fields or"):
            pk.conditional("other", 2 * s, TABLE[8:])
        with pytest.raises(TypeError, match=r"pk\.conditional"):
            pk.Points(pm.Data("xy", SITES))
        pm.Deterministic("total", new.sum())
        with pytest.raises(ValueError, match="after sampling"):
            pk.sample(5, **RUN)


def test_covariates_of_new_sites_are_matched_by_row_and_by_level():
    with pm.Model(coords={"gear": ["net", "line"]}):
        s = pk.KrylovGaussian("s", pk.Matern(pk.Points({"x": [0.0, 1.0, 3.0]}), 0.5, 1.0))
        pm.Normal("d", s + pm.Normal("u", dims="gear")[[0, 1, 1]], 0.2, observed=[2.0, -1.0, 0.0])
        problem = pk.linear_problem("s")
    new, post = pd.DataFrame({"x": [0.5, 2.0, 9.0], "net": [1, 0, 0], "line": [0, 1, 1]}), problem.posterior()
    plain = post.predict(problem.cov.operator({"u": np.eye(2)[[0, 1, 1]]}), sites=new[["x"]].to_numpy())
    turned = post.predict(problem.cov.operator({"u": new[["line", "net"]]}), sites=new[::-1])
    np.testing.assert_allclose(turned.mean, plain.mean[::-1])
