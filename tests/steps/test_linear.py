import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_krylov as pk
from pymc_krylov.linear.samplers import ExactSampler
from pymc_krylov.ops.compat import chain_generators, sample_call
from pymc_krylov.steps import dispatch
from pymc_krylov.steps.base import chain_streams

from ..helpers import SOLVERS, correlated, make_case

QUIET = {"progressbar": False, "compute_convergence_checks": False}
CASE = make_case()


def model_of(case=CASE, **changes):
    with pm.Model() as model:
        s = pk.KrylovLinearGaussian("s", **(case.kwargs | changes))
        pm.Deterministic("top", s[:2].mean())
    return model


@pytest.mark.parametrize("solver", SOLVERS)
def test_bare_sample_and_batched_sample_give_the_same_exact_draws(solver):
    model, dense = model_of(solver=solver), CASE.dense()
    bare = pm.sample(400, chains=2, cores=2, random_seed=1, model=model, **QUIET)
    batched = pk.sample(400, chains=2, random_seed=1, model=model, progressbar=False)
    assert type(bare) is type(batched)
    s = bare.posterior["s"]
    assert s.dims == batched.posterior["s"].dims == ("chain", "draw", "y", "x")
    np.testing.assert_array_equal(s["y"], CASE.grid.coords["y"])
    dense.assert_draws_match(s.values)
    assert dense.distance(s.values - batched.posterior["s"].values).max() < 0.02
    assert dense.distance(s.values[0] - s.values[1]).min() > 1
    for idata in (bare, batched):
        np.testing.assert_allclose(idata.posterior["top"], idata.posterior["s"][:, :, :2].mean(["y", "x"]))
        assert float(idata.sample_stats["s_error"].max()) <= 0.01
        np.testing.assert_array_equal(idata.observed_data["s_obs"], CASE.kwargs["observed"])
    pk.diagnose(bare, model=model)
    for table in (pk.summary(bare), pk.summary(batched, "s")):
        assert table.attrs["solver"] == solver
        for row in ("kl", "d_optimal", "dof", "log_evidence"):
            assert table.loc[row, "value"] == pytest.approx(getattr(dense, row), abs=3 * table.loc[row, "error"] + 1e-8)


def test_seeds_repeat_across_processes_and_tuning_solves_nothing(monkeypatch):
    model, counts, draw = model_of(), [], ExactSampler.draw
    spawned = pm.sample(5, tune=3, chains=2, cores=2, mp_ctx="spawn", random_seed=2, model=model, **QUIET)
    monkeypatch.setattr(ExactSampler, "draw", lambda self, rngs: counts.append(len(rngs)) or draw(self, rngs))
    serial = pm.sample(5, tune=50, chains=2, cores=1, random_seed=2, model=model, **QUIET)
    np.testing.assert_allclose(serial.posterior["s"], spawned.posterior["s"], atol=1e-10)
    assert sum(counts) == 10


def test_output_works_with_arviz_and_survives_netcdf(tmp_path):
    idata = pk.sample(100, chains=2, random_seed=0, model=model_of(), progressbar=False)
    assert len(az.summary(idata, var_names=["top"])) == 1
    assert az.plot_trace(idata, var_names=["top"]) is not None
    idata.to_netcdf(tmp_path / "run.nc")
    back = az.from_netcdf(tmp_path / "run.nc")
    xr.testing.assert_equal(back.posterior["s"], idata.posterior["s"])
    assert pk.summary(back).equals(pk.summary(idata))
    assert pk.summary(back).attrs == pk.summary(idata).attrs


@pytest.mark.parametrize("changes", [{}, {"noise_sd": 0.4, "noise_cov": correlated(22)}], ids=["plain", "correlated"])
def test_predictive_draws_and_log_likelihood(changes):
    dense, offset = CASE.dense(**changes), CASE.kwargs["offset"]
    with model_of(**changes):
        prior = pm.sample_prior_predictive(500, random_seed=0)
        idata = pk.sample(500, chains=1, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        replicas = pm.sample_posterior_predictive(idata, var_names=["s_obs"], random_seed=0, progressbar=False)
    s = idata.posterior["s"].values.reshape(500, -1)
    for values, mean, cov in (
        (prior.prior["s"], CASE.kwargs["mu"].ravel(), dense.prior),
        (replicas.posterior_predictive["s_obs"], s @ dense.A.T + offset, dense.R),
    ):
        white = np.linalg.solve(np.linalg.cholesky(cov), (values.values.reshape(500, -1) - mean).T)
        np.testing.assert_allclose(white @ white.T / 500, np.eye(len(cov)), atol=0.28)
    expected = stats.multivariate_normal(dense.A @ s[0] + offset, dense.R).logpdf(CASE.kwargs["observed"])
    assert float(idata.log_likelihood["s_obs"][0, 0].sum()) == pytest.approx(expected)


def test_predictive_draws_from_the_prior_are_not_silent():
    with model_of():
        idata = pk.sample(3, chains=1, var_names=["top"], progressbar=False)
        assert list(idata.posterior.data_vars) == ["top"]
        with pytest.raises(ValueError, match="from the prior"):
            pm.sample_posterior_predictive(idata, var_names=["s_obs"], progressbar=False)


@pytest.mark.filterwarnings("ignore:.*The data contradict")
def test_set_data_changes_the_posterior():
    changes = {"observed": CASE.kwargs["observed"] + 3, "noise_sd": 0.9}
    with pm.Model():
        data = {"observed": pm.Data("d", CASE.kwargs["observed"]), "noise_sd": pm.Data("sd", 0.2)}
        scale = pm.Data("scale", 5.0)
        pk.KrylovLinearGaussian("s", **(CASE.kwargs | data | {"cov": scale * CASE.kwargs["cov"]}))
        old = pk.sample(2, progressbar=False)
        pm.set_data({"d": changes["observed"], "sd": 0.9, "scale": 1.0})
        CASE.dense(**changes).assert_draws_match(pm.sample(500, chains=1, random_seed=0, **QUIET).posterior["s"].values)
        np.testing.assert_allclose(pk.linear_problem("s").posterior().mean.ravel(), CASE.dense(**changes).mean)
        with pytest.raises(ValueError, match="not sampled from this model's current"):
            pk.diagnose(old)


def test_two_fields_and_an_unrelated_variable():
    other = make_case((4, 3), m=9, seed=4)
    split = {
        key: {"a": other.kwargs[key][:4], "b": other.kwargs[key][4:]}
        for key in ("forward", "observed", "noise_sd", "offset")
    }
    with model_of() as model:
        with pytest.raises(ValueError, match="dims="):
            pk.KrylovLinearGaussian("t", **other.kwargs)
        pk.KrylovLinearGaussian("t", **(other.kwargs | split), dims=("v", "u"))
        pm.Normal("z", 3.0, 2.0)
        idata = pk.sample(1500, tune=200, chains=2, cores=1, random_seed=0, progressbar=False, target_accept=0.9)
    assert [rv.name for rv in model.observed_RVs] == ["s_obs", "t_obs_a", "t_obs_b"]
    CASE.dense().assert_draws_match(idata.posterior["s"].values)
    other.dense().assert_draws_match(idata.posterior["t"].values)
    assert (
        abs(
            np.corrcoef(idata.posterior["s"].values[..., 0, 0].ravel(), idata.posterior["t"].values[..., 0, 0].ravel())[
                0, 1
            ]
        )
        < 0.13
    )
    assert float(idata.posterior["z"].mean()) == pytest.approx(3, abs=0.45)
    assert pk.summary(idata, "t").loc["kl", "value"] == pytest.approx(other.dense().kl)
    with pytest.raises(ValueError, match="var_name"):
        pk.summary(idata)


def test_routes_that_cannot_be_right_raise_and_name_the_one_that_is():
    with model_of():
        with pytest.raises(NotImplementedError, match=r"pm\.sample\(\)"):
            pm.find_MAP(progressbar=False)
        with pytest.raises(NotImplementedError, match=r"pm\.sample\(\)"):
            pm.sample(2, tune=0, step=pm.Metropolis(), chains=1, **QUIET)


def test_errors_reach_the_user():
    with pytest.raises(pk.ConvergenceError):
        pk.sample(
            2,
            model=model_of(make_case((20, 21), m=400, noise=0.01), solver="krylov", maxiter=1, memory="1 MB"),
            progressbar=False,
        )
    with pm.Model() as model, pytest.raises(ValueError, match="mu has shape"):
        pk.KrylovLinearGaussian("s", **(CASE.kwargs | {"mu": np.zeros(4)}))
    assert not model.named_vars
    assert not model.coords


def test_a_nested_model_sees_its_parents_variables():
    with pm.Model() as model:
        lam = pm.HalfNormal("lam")
        with pm.Model("sub"):
            with pytest.raises(ValueError, match="'lam' are random"):
                pk.KrylovLinearGaussian("s", **(CASE.kwargs | {"lam": lam}), method="low_rank")
            pk.KrylovLinearGaussian("s", **(CASE.kwargs | {"lam": lam}))
    problem = pk.linear_problem("sub::s", point={"lam": 0.6}, model=model)
    np.testing.assert_allclose(problem.posterior().mean.ravel(), CASE.dense().mean)


def test_diagnostics_refuse_draws_from_before_set_data():
    with pm.Model():
        s = pk.KrylovLinearGaussian("s", **CASE.kwargs | {"noise_sd": CASE.kwargs["noise_sd"] * pm.Data("scale", 1.0)})
        pm.Deterministic("above", s > pm.Data("level", 0.0))
        idata = pk.sample(2, diagnostics=False, progressbar=False)
        pm.set_data({"level": 1.0})
        assert pk.summary(pk.diagnose(idata)).loc["kl", "value"] == pytest.approx(CASE.dense().kl)
        pm.set_data({"scale": 10.0})
        with pytest.raises(ValueError, match="current 'scale'"):
            pk.diagnose(idata)


def test_each_chain_may_have_initial_values_of_its_own():
    options = {"chains": 2, "initvals": [{"z": -50.0}, {"z": 50.0}], "tune": 0, "cores": 1, "diagnostics": False}
    with model_of():
        step = pm.Metropolis([pm.Normal("z")])
        assert np.sign(pk.sample(1, step=step, **options, **QUIET).posterior["z"]).values.tolist() == [[-1], [1]]
        with pytest.raises(ValueError, match="initvals for each chain"):
            pk.sample(1, dtype="float32", **options)


def test_steps_learn_what_pm_sample_was_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(dispatch, "sample_call", lambda: calls.append(sample_call()) or calls[-1])
    pm.sample(3, tune=0, chains=3, cores=2, random_seed=5, model=model_of(), **QUIET)
    assert (calls[0].draws, calls[0].chains, calls[0].cores) == (3, 3, 2)
    assert chain_streams(calls[0].rng) == chain_streams(chain_generators(5, 3)[0])
