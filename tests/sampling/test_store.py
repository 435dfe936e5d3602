import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import pymc_krylov as pk
from pymc_krylov.backend import memory
from pymc_krylov.sampling import driver, folder, store
from pymc_krylov.sampling.jobs import IndependentJob
from pymc_krylov.steps.latent_chain import MethodOneChain

from ..steps.test_linear import CASE, model_of

RUN = {"chains": 2, "random_seed": 3, "progressbar": False}
TESTS = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def model():
    return model_of(solver="krylov")


@pytest.fixture(scope="module")
def expected(model):
    return pk.sample(70, model=model, **RUN).posterior["s"].values


def assert_same(idata, expected):
    found = idata.posterior["s"].values
    assert CASE.dense().distance(found - expected[: len(found), : found.shape[1]]).max() < 0.02


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def fail_after(monkeypatch, kind, method, calls, error):
    original, count = getattr(kind, method), iter(range(calls))

    def failing(*args):
        if next(count, None) is None:
            raise error
        return original(*args)

    monkeypatch.setattr(kind, method, failing)


def test_store_is_lazy_extends_and_opens_without_the_package(model, expected, tmp_path):
    first = pk.sample(21, model=model, store=tmp_path / "run", **RUN)
    assert first.posterior["s"].chunks is not None
    longer = pk.sample(70, model=model, store=tmp_path / "run", **RUN)
    assert longer.posterior["s"].shape == expected.shape
    assert_same(longer, expected)
    tree = xr.open_datatree(tmp_path / "run", engine="zarr", consolidated=False)
    xr.testing.assert_equal(tree["posterior"]["s"], longer.posterior["s"])
    assert pk.summary(tree).loc["kl", "value"] == pytest.approx(CASE.dense().kl, abs=0.01)
    assert len(az.summary(longer, var_names=["top"])) == 1
    assert pk.sample(10, model=model, store=tmp_path / "run", **RUN).posterior.sizes["draw"] == 10


def test_a_full_disk_is_reported_leaves_nans_and_resumes(model, expected, tmp_path, monkeypatch):
    fail_after(monkeypatch, zarr.Array, "__setitem__", 25, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(OSError, match="No space left.*same call again"):
        pk.sample(70, model=model, store=tmp_path / "run", **RUN)
    monkeypatch.undo()
    for group, name in (("posterior", "s"), ("sample_stats", "s_iterations")):
        values = xr.open_zarr(tmp_path / "run", group=group, consolidated=False)[name].values
        assert np.isfinite(values[0, :16]).all()
        assert np.isnan(values[1]).all()
    assert_same(pk.sample(70, model=model, store=tmp_path / "run", **RUN), expected)


def test_a_killed_run_resumes(model, expected, tmp_path):
    script = (
        "import pymc_krylov as pk; from tests.sampling.test_store import RUN, model_of;"
        f"pk.sample(3000, model=model_of(solver='krylov'), store={str(tmp_path / 'run')!r}, **RUN)"
    )
    process = subprocess.Popen([sys.executable, "-c", script], cwd=TESTS.parent)
    try:
        while not (tmp_path / "run/posterior/s/c/0/2").exists():
            assert process.poll() is None
            time.sleep(0.02)
        with pytest.raises(ValueError, match="Another run is writing"), folder.locked(tmp_path / "run"):
            pass
    finally:
        process.kill()
        process.wait()
    assert_same(pk.sample(70, model=model, store=tmp_path / "run", **RUN), expected)


def test_foreign_stores_are_refused_and_untouched(model, tmp_path):
    path = tmp_path / "run"
    pk.sample(3, model=model, store=path, **RUN)
    before, given = contents(path), CASE.kwargs
    others = [
        {"observed": given["observed"] + 1e-9},
        {"forward": given["forward"][::-1]},
        {"cov": 1.01 * given["cov"]},
        {"noise_sd": 0.3},
        {"mu": 0.0},
    ]
    for changes in others:
        with pytest.raises(ValueError, match="belongs to another run"):
            pk.sample(3, model=model_of(**changes), store=path, **RUN)
    for changes, word in (
        ({"random_seed": 4}, "random_seed"),
        ({"random_seed": None}, "random_seed"),
        ({"dtype": "float32"}, "dtype"),
    ):
        with pytest.raises(ValueError, match=word):
            pk.sample(3, model=model, store=path, **(RUN | changes))
    with pytest.raises(ValueError, match="not a pymc_krylov store"):
        pk.sample(3, model=model, store=tmp_path, **RUN)
    assert contents(path) == before
    zarr.open_group(path).attrs["pymc_krylov"] = json.dumps({"format_version": 4})
    with pytest.raises(ValueError, match="format version 4"):
        pk.sample(3, model=model, store=path, **RUN)


def test_a_store_remembers_a_seed_that_it_chose(model, tmp_path):
    first = pk.sample(3, model=model, store=tmp_path / "run", progressbar=False).posterior["s"].values
    assert_same(
        pk.sample(5, model=model, store=tmp_path / "run", progressbar=False).isel(draw=slice(3), missing_dims="ignore"),
        first,
    )


@pytest.mark.parametrize("on_disk", [False, True])
def test_leaving_the_field_out_keeps_its_mean_and_sd(model, expected, tmp_path, on_disk):
    for draws in (30, 70):
        idata = pk.sample(
            draws, model=model, var_names=["top"], dtype="float32", store=tmp_path / "run" if on_disk else None, **RUN
        )
    assert (list(idata.posterior.data_vars), idata.posterior["top"].dtype) == (["top"], np.float32)
    assert idata.sample_stats["s_iterations"].dtype == np.int64
    pk.diagnose(idata, model=model)
    np.testing.assert_allclose(idata.krylov["s_mean"], expected.mean(axis=(0, 1)), atol=0.01)
    np.testing.assert_allclose(idata.krylov["s_sd"], expected.std(axis=(0, 1), ddof=1), rtol=0.01)


def test_output_that_cannot_fit_is_refused_at_once(model, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="would need .* TB.*the disk"):
        pk.sample(10**12, model=model, store=tmp_path / "run", **RUN)
    (tmp_path / "limit").write_text("30000000")
    (tmp_path / "stat").write_text("anon 10000000\n")
    monkeypatch.setattr(memory, "_CONTAINER_FILES", [(tmp_path / "limit", tmp_path / "stat", "anon")])
    with pytest.raises(ValueError, match="20.0 MB of memory is available.*store=.*float32.*var_names"):
        pk.sample(10**5, model=model, **RUN)


def test_ctrl_c_returns_the_draws_so_far(model, expected, monkeypatch):
    fail_after(monkeypatch, IndependentJob, "run", 1, KeyboardInterrupt())
    with pytest.warns(pk.KrylovWarning, match="Interrupted"):
        idata = pk.sample(70, model=model, cores=1, **RUN)
    assert 0 < idata.posterior.sizes["draw"] < 70
    assert_same(idata, expected)


def chain_model(kind):
    with pm.Model() as model:
        if kind == "general":
            s = pk.KrylovGaussian("s", pm.LogNormal("eta", 0, 0.3) ** 2 * CASE.kwargs["cov"])
            pm.Normal("d", s[0] + pm.Normal("b"), pm.LogNormal("sigma", 0, 0.3), observed=np.arange(7.0))
        else:
            changes = {"noise_sd": pm.LogNormal("sigma", -1, 0.3)} if kind == "collapsed" else {"method": kind}
            pk.KrylovLinearGaussian("s", **(CASE.kwargs | changes))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["independence", "collapsed", "general"])
def test_chains_go_on_from_their_saved_state(kind, tmp_path):
    options = RUN | {"model": chain_model(kind), "tune": 110, "diagnostics": False, "compute_convergence_checks": False}
    whole = pk.sample(30, store=tmp_path / "whole", **options)
    pk.sample(11, store=tmp_path / "parts", **options)
    parts = pk.sample(30, store=tmp_path / "parts", **options)
    if kind == "general":
        with pytest.warns(pk.KrylovWarning, match="not mixed"):
            assert pk.summary(pk.diagnose(parts, model=options["model"])).attrs["method"]
    for name in whole.posterior.data_vars:
        np.testing.assert_allclose(parts.posterior[name], whole.posterior[name], atol=0.02)
    assert np.ptp(whole.posterior["s"].values[:, 11:, 0, 0]) > 0.5


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws_and_survives_a_lost_worker(model, expected, tmp_path, monkeypatch):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_same(pk.sample(70, model=model, client=client, **RUN), expected)
        chained = RUN | {"model": chain_model("independence"), "tune": 5, "diagnostics": False, "dtype": "float32"}
        chained["compute_convergence_checks"] = False
        np.testing.assert_allclose(
            pk.sample(150, client=client, **chained).posterior["s"], pk.sample(150, **chained).posterior["s"], atol=1e-4
        )
        commit, victims = store.StoreSink.commit, [cluster.workers[0].process.process]

        def commit_and_kill(self, block):
            commit(self, block)
            while victims:
                victims.pop()._process.kill()

        monkeypatch.setattr(store.StoreSink, "commit", commit_and_kill)
        idata = pk.sample(70, model=model, client=client, store=tmp_path / "run", **RUN)
    assert not victims
    assert idata.posterior["s"].shape == expected.shape
    assert_same(idata, expected)


def test_a_client_that_is_not_the_default_waits_for_its_workers(model, expected, monkeypatch):
    options = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(processes=False, protocol="tcp://", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        scatter, submit = client.scatter, client.submit

        def scatter_to_workers(*args, **kwargs):
            assert client.nthreads(), "scatter would time out"
            return scatter(*args, **kwargs)

        def submit_and_grow(*args, **kwargs):
            threading.Thread(target=cluster.scale, args=[2 if client.nthreads() else 1]).start()
            return submit(*args, **kwargs)

        monkeypatch.setattr(client, "scatter", scatter_to_workers)
        monkeypatch.setattr(client, "submit", submit_and_grow)
        assert_same(pk.sample(70, model=model, client=client, diagnostics=False, **RUN), expected)
        monkeypatch.setattr(IndependentJob, "run", not_converging)
        with pytest.raises(pk.ConvergenceError, match="too slow") as caught:
            pk.sample(3, model=model, client=client, **RUN)
        assert caught.value.report == {"iterations": 7}


def not_converging(*args):
    raise pk.ConvergenceError("too slow", {"iterations": 7})


@pytest.mark.skipif(sys.platform != "linux", reason="the chains must inherit the patch")
def test_a_convergence_error_in_a_chains_process_keeps_its_type_and_report(monkeypatch):
    monkeypatch.setattr(MethodOneChain, "step", not_converging)
    with pytest.raises(pk.ConvergenceError, match="too slow") as caught:
        pk.sample(3, tune=3, cores=2, mp_ctx="fork", model=chain_model("independence"), **RUN)
    assert caught.value.report == {"iterations": 7}


@pytest.mark.parametrize("error", [RuntimeError("no licence"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("owner", "step", "way"),
    [
        (driver, "add_diagnostics", "memory"),
        (driver, "add_diagnostics", "pymc"),
        (driver, "warn_unless_mixed", "pymc"),
        (store.StoreSink, "save_diagnostics", "store"),
        (store.StoreSink, "moments", "store"),
    ],
)
def test_draws_are_not_lost_to_what_follows_them(owner, step, way, error, tmp_path, monkeypatch):
    options = RUN | {"model": chain_model("independence") if step == "warn_unless_mixed" else model_of(), "cores": 1}
    options |= {"memory": {}, "pymc": {"tune": 2, "discard_tuned_samples": True}, "store": {"var_names": ["top"]}}[way]
    wanted = pk.sample(5, diagnostics=False, compute_convergence_checks=False, **options).posterior

    def failing(*args, **kwargs):
        raise error

    monkeypatch.setattr(owner, step, failing)
    with pytest.warns(pk.KrylovWarning, match="The draws are returned, but .*(no licence|interrupted)"):
        idata = pk.sample(5, store=tmp_path / "run" if way == "store" else None, **options)
    for name in wanted.data_vars:
        np.testing.assert_allclose(idata.posterior[name], wanted[name], atol=1e-9)


@pytest.mark.skipif(not hasattr(az, "concat"), reason="ArviZ 1 has no concat")
@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_two_runs_join(dim):
    runs = [pk.sample(5, model=model_of(), **(RUN | {"random_seed": seed})) for seed in (0, 1)]
    for run in runs:
        del run.krylov
    joined = pk.diagnose(az.concat(*runs, dim=dim), model=model_of())
    np.testing.assert_array_equal(joined.posterior["s"], xr.concat([run.posterior["s"] for run in runs], dim))
    assert pk.summary(joined).loc["dof", "value"] == pytest.approx(CASE.dense().dof)


def test_the_working_directory_is_filled_and_a_url_is_refused(tmp_path, monkeypatch):
    (here := tmp_path / "results").mkdir()
    monkeypatch.chdir(here)
    for url in ("memory://x", Path("memory://x"), "simplecache::memory://x"):
        with pytest.raises(ValueError, match="store must be a folder.*URL"):
            pk.sample(3, model=model_of(), store=url, **RUN)
    assert not os.listdir()
    for left in (folder.UNBORN, "posterior"):  # as by a run that was killed while it made the store
        (here / left).mkdir()
    (here / folder.UNBORN / "zarr.json").touch()
    for draws in (3, 5):
        assert pk.sample(draws, model=model_of(), store=".", **RUN).posterior["s"].notnull().all()
    assert sorted(os.listdir()) == ["krylov", "observed_data", "posterior", "progress", "sample_stats", "zarr.json"]


def version_one_model():
    with pm.Model() as model:
        cov = pk.Matern(pk.Grid({"x $<b>": [0.0, 1.0, 2.0]}), 0.5, 1.0)
        pk.KrylovLinearGaussian("s t", [[1.0, 0, 0], [0, 1, 1]], cov, observed=[0.5, -1.0], noise_sd=0.5)
    return model


def test_a_committed_store_of_format_one_opens_and_extends(tmp_path):
    shutil.unpack_archive(TESTS / "sampling" / "data" / "text_labels_format1.zip", tmp_path / "run")
    old = xr.open_datatree(tmp_path / "run", engine="zarr", consolidated=False).load()
    longer = pk.sample(20, model=version_one_model(), store=tmp_path / "run", **RUN)
    np.testing.assert_allclose(longer.posterior["s t"][:, :5], old["posterior"]["s t"], atol=1e-9)
    fresh = pk.sample(20, model=version_one_model(), **RUN)
    np.testing.assert_allclose(longer.posterior["s t"][:, 5:], fresh.posterior["s t"][:, 5:], atol=1e-9)
    assert pk.summary(old).loc["kl", "value"] == pytest.approx(pk.summary(longer).loc["kl", "value"])


@pytest.mark.parametrize("changed", [lambda s: s > 60, lambda s: s >= 50, lambda s: s > pm.Data("level", 70.0)])
def test_a_store_with_another_threshold_is_refused(changed, tmp_path):
    def run(condition):
        with pm.Model():
            pm.Deterministic("area", condition(pk.KrylovLinearGaussian("s", **CASE.kwargs)).mean())
            return pk.sample(3, store=tmp_path / "run", diagnostics=False, **RUN)

    run(lambda s: s > 50)
    assert run(lambda s: s > 50).posterior["area"].max() == 0
    with pytest.raises(ValueError, match="differs in.* a Deterministic"):
        run(changed)


@pytest.mark.filterwarnings("ignore::pymc_krylov.KrylovWarning")
def test_draws_of_two_ranks_are_not_mixed(tmp_path):
    pk.sample(3, model=model_of(method="low_rank", memory="25 kB"), store=tmp_path / "run", **RUN)
    with pytest.raises(ValueError, match="the rank that memory allows"):
        pk.sample(6, model=model_of(method="low_rank"), store=tmp_path / "run", **RUN)


def test_short_chains_in_blocks_are_checked_on_request():
    with pytest.warns(pk.KrylovWarning, match="not mixed in 'z'"), model_of():
        pm.Normal("z")
        pk.sample(10, tune=5, dtype="float32", compute_convergence_checks=True, **RUN)
