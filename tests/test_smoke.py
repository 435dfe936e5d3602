"""The quick start and a sampler of each kind, short enough to run on every version of PyMC."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_krylov as pk

from .helpers import Dense, make_case, matern, points

CASE = make_case()
RUN = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")  # they are short; the values are checked


def bare(draws, **options):
    return pk.diagnose(pm.sample(draws, compute_convergence_checks=False, **RUN, **options))


def batched(draws, **options):
    return pk.sample(draws, **RUN, **options)


def in_blocks(draws, **options):
    return pk.sample(draws, dtype="float32", **RUN, **options)


def test_quick_start():
    made = {}
    exec(re.search(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text("utf-8"), re.S)[1], made)
    prior = 0.81 * matern(points(*made["grid"].coords.values()), 0.5, 2.0)
    dense = Dense(made["A"].toarray(), prior, made["d"], 0.04 * np.eye(200), 7.0)
    dense.assert_draws_match(made["idata"].posterior["s"].values)


@pytest.mark.parametrize("sample", [bare, batched])
@pytest.mark.parametrize("method", ["exact", "lanczos", "low_rank", "independence"])
def test_fixed_hyperparameters(method, sample):
    with pm.Model():
        rank = 22 if method in ("low_rank", "independence") else None
        pk.KrylovLinearGaussian("s", **CASE.kwargs, method=method, rank=rank)
        idata = sample(200, tune=5)
    CASE.dense().assert_draws_match(idata.posterior["s"].values)
    assert pk.summary(idata).loc["kl", "value"] == pytest.approx(CASE.dense().kl, rel=1e-4)


@pytest.mark.parametrize("sample", [bare, in_blocks])
def test_random_hyperparameter(sample):
    with pm.Model():
        pk.KrylovLinearGaussian("s", **CASE.kwargs | {"lam": pm.LogNormal("lam", 0, 0.5)})
        idata = sample(250, tune=100)
    logs = np.linspace(-2, 1, 100)
    denses = [CASE.dense(lam=lam) for lam in np.exp(logs)]
    weights = np.exp([dense.log_evidence for dense in denses]) * stats.norm(0, 0.5).pdf(logs)
    mean, sd = np.average(logs, weights=weights), np.sqrt(np.cov(logs, aweights=weights, ddof=0))
    assert float(np.log(idata.posterior["lam"]).mean()) == pytest.approx(mean, abs=0.3 * sd)
    assert float(np.log(idata.posterior["lam"]).std()) == pytest.approx(sd, rel=0.2)
    field = np.average([dense.mean for dense in denses], axis=0, weights=weights)
    assert np.abs((idata.posterior["s"].values.mean(axis=(0, 1)).ravel() - field) / CASE.dense().sd).max() < 0.25
    assert pk.summary(idata).loc["surface_error", "value"] <= 0.1


@pytest.mark.parametrize("sample", [bare, in_blocks])
def test_general_likelihood(sample):
    A, d = CASE.kwargs["forward"], CASE.kwargs["observed"]
    with pm.Model():
        s = pk.KrylovGaussian("s", CASE.kwargs["cov"], mu=pm.Normal("level", 0, 2), method="hmc")
        pm.Normal("d", pk.matvec(A, s), 0.5, observed=d)
        idata = sample(250, tune=100)
    Dense(A, CASE.Q + 4, d, 0.25 * np.eye(22)).assert_draws_match(idata.posterior["s"].values, effective=300)
