"""What is reported and warned of, and that it comes from the given output alone."""

import tracemalloc

import arviz as az
import dask.array
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.backend.random import Streams
from pymc_krylov.ops.compat import as_output, get_group
from pymc_krylov.output.datasets import SAMPLE_DIMS
from pymc_krylov.output.findings import Findings
from pymc_krylov.output.mixing import field_mixing, judge_chains
from pymc_krylov.steps.monitors import mixing, pareto_k

from ..helpers import make_case
from ..steps.test_linear import CASE, QUIET, model_of

NOISE = np.random.default_rng(0).normal(size=(4, 1000, 100))
RUN = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def output(draws, **figures):
    figures = {name: (SAMPLE_DIMS, values) for name, values in figures.items()}
    return as_output(
        {"posterior": xr.Dataset({"z": ((*SAMPLE_DIMS, "i"), draws)}), "sample_stats": xr.Dataset(figures)}
    )


def test_each_of_pymcs_checks_warns():
    calm, first, entry = np.zeros((4, 1000), bool), np.arange(4)[:, None] == 0, np.arange(100) == 1
    judge_chains(Findings(), output(NOISE, diverging=calm, energy=calm, reached_max_treedepth=calm), ["z"], [])
    apart = NOISE + 0.4 * first[..., None] * entry
    rhat = float(az.rhat(get_group(output(apart), "posterior"))["z"].max())
    assert 1.01 < rhat < 1.03
    for idata, message in [
        (output(apart), f"R-hat is {rhat:.3f}"),
        (output(NOISE[:, :90, :1]), "at least 400"),
        (output(NOISE, diverging=first & (np.arange(1000) == 7), energy=calm), "1 of the steps of NUTS diverged"),
        (output(NOISE, reached_max_treedepth=first & (np.arange(1000) < 60)), "tree depth"),
    ]:
        with pytest.warns(pk.KrylovWarning, match=message):
            judge_chains(Findings(), idata, ["z"], [])


def test_a_pinned_entry_is_left_out_but_a_stuck_chain_is_not():
    assert mixing(NOISE[..., :3] * [0, 1, 1]) == mixing(NOISE[..., 1:3])
    assert mixing(np.ones((2, 50), int)) == (1, np.inf)
    assert mixing(np.ones((2, 50))) == (np.inf, 0)
    assert mixing(np.dstack([NOISE[..., 0], np.repeat(NOISE[:, :1, 0], 1000, axis=1)]))[0] > 2
    assert mixing(np.repeat(NOISE[:1, :400, 0], 10, axis=1))[1] == pytest.approx(400, rel=0.3)


def test_pareto_k():
    assert pareto_k(np.log(stats.pareto(1 / 0.8).rvs(20000, 0))) == pytest.approx(0.8, abs=0.2)
    assert pareto_k(np.full(400, -3.0)) == 0
    assert pareto_k(1e4 * NOISE[0, :, 0]) > 1


def test_a_stored_field_is_read_in_blocks(tmp_path):
    values = dask.array.random.default_rng(0).normal(size=(2, 1000, 64, 64), chunks=(1, 25, 64, 64))
    xr.Dataset({"s": ((*SAMPLE_DIMS, "y", "x"), values)}).to_zarr(tmp_path, consolidated=False)
    stored = xr.open_zarr(tmp_path, consolidated=False)["s"]
    expected = mixing(stored.values.reshape(2, 1000, -1)[..., ::65])
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        found = field_mixing(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == expected
    assert peak < stored.nbytes / 4


@pytest.mark.slow
def test_a_report_follows_its_own_run_and_doubts_hyperparameters_that_disagree():
    def model():
        with pm.Model() as made:
            pk.KrylovLinearGaussian("s", **CASE.kwargs | {"lam": pm.LogNormal("lam", 0, 0.5)})
        return made

    idata = pk.sample(700, tune=200, model=model(), **RUN)
    table = pk.summary(idata)
    assert table.attrs["exactness"] == "exact"
    again = pk.summary(pk.diagnose(idata, model=(fresh := model())))
    assert again.attrs == table.attrs
    assert again.loc["surface_runs", "value"] == table.loc["surface_runs", "value"] > 0
    lam, lp = idata.posterior["lam"].values[0, :2], idata.sample_stats["lp"].values[0, :2]
    expected = [CASE.dense(lam=each).log_evidence + stats.norm(0, 0.5).logpdf(np.log(each)) for each in lam]
    np.testing.assert_allclose(lp, expected, atol=0.05)

    median, groups = np.median(idata.posterior["lam"]), ("posterior", "sample_stats", "observed_data")
    without = as_output({name: get_group(idata, name).drop_vars("lam", errors="ignore") for name in groups})
    assert pk.summary(pk.diagnose(without, model=fresh)).loc["lam", "value"] == pytest.approx(median, rel=0.05)

    idata.posterior["lam"].values[0] *= 1.3
    with pytest.warns(pk.KrylovWarning, match="not mixed in .*'lam'"):
        notes = pk.summary(pk.diagnose(idata, model=fresh)).attrs
    assert notes["exactness"] != "exact"
    assert "'lam'" in notes["mixing"]


def test_the_route_is_that_of_the_given_draws():
    model = model_of(make_case((20, 21), m=400, noise=0.1), solver="krylov")
    few, many = (pk.sample(draws, model=model, diagnostics=False, **RUN) for draws in (1, 300))
    routes = [pk.summary(pk.diagnose(idata, model=model)).attrs["route"] for idata in (few, many)]
    posterior = pk.linear_problem("s", model=model).posterior(solver="krylov")
    assert routes == [posterior.planner.route(2).name, posterior.planner.route(600).name]
    assert routes[0] != routes[1]


def test_a_fields_chain_takes_arvizs_names_unless_nuts_has_them():
    with pm.Model():
        s = pk.KrylovGaussian("s", CASE.kwargs["cov"], method="hmc")
        pm.Poisson("counts", pm.math.exp(s[0]), observed=np.arange(7))
        own = pm.sample(100, tune=0, chains=1, random_seed=0, **QUIET).sample_stats
        pm.HalfNormal("z", shape=20)
        shared = pm.sample(100, tune=20, chains=1, random_seed=0, **QUIET).sample_stats
    for name, released in (("n_steps", "s_evaluations"), ("step_size", "s_step_size")):
        np.testing.assert_array_equal(own[name], own[released])
        assert shared[name].shape == (1, 100)
        assert (shared[name] != shared[released]).any()
    assert float(own["acceptance_rate"].mean()) == pytest.approx(float(own["s_accepted"].mean()), abs=0.12)
    assert not own["diverging"].any()


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_run_that_needed_initial_values_can_be_diagnosed():
    with pm.Model():
        s = pk.KrylovGaussian("s", CASE.kwargs["cov"], method="pcn")
        pm.Poisson("count", pm.Normal("b", -1, 1000) + s[0, 0], observed=400)
        idata = pk.sample(50, tune=0, initvals={"b": 390.0}, **RUN)
    assert pk.summary(idata).loc["log_evidence", "value"] == pytest.approx(stats.norm(-1, 1000).logpdf(401), abs=0.02)


def test_the_streams_of_two_names_never_collide():
    chain = Streams((1, 2, 3, 4))
    s, sd = chain.named("s"), chain.named("sd")
    firsts = [streams.generator(0).random() for streams in (s, sd, *map(s.child, range(300)))]
    assert len(set(firsts)) == len(firsts)
