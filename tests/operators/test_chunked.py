"""A dask.array as forward: the dense answer, in few passes."""

import dask.array as da
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.linear import system

from ..helpers import SOLVERS, make_case

CASE = make_case((18, 20), 90)
A, DENSE = CASE.kwargs["forward"], CASE.dense()
QUIET = {"chains": 1, "random_seed": 0, "progressbar": False}


def watched(matrix, reads):
    """It notes each chunk that is read."""
    whole = da.from_array(matrix, (30, 100))
    return whole.map_blocks(
        lambda chunk: reads.append(chunk.size) or chunk, meta=np.empty((0, 0)), name=f"read-{id(reads)}"
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", ["dense", "sparse", "float32", "labelled"])
def test_the_mean_and_the_draws_are_those_of_the_matrix(form, solver, monkeypatch):
    monkeypatch.setattr(system, "_PANEL_BYTES", 8 * 360 * 60)
    reads, matrix = [], np.float32(A) if form == "float32" else A
    forward = watched(matrix, reads)
    if form == "sparse":
        forward = forward.map_blocks(sparse.csr_array, meta=np.empty((0, 0)))
    if form == "labelled":
        forward = xr.DataArray(forward.reshape(90, 18, 20), {"datum": np.arange(90), **CASE.grid.coords})
        forward = forward.transpose("x", "datum", "y").isel(y=slice(None, None, -1))
    post, plain = CASE.problem(forward=forward).posterior(solver=solver), CASE.problem(forward=matrix).posterior()
    assert DENSE.distance(post.mean.ravel() - DENSE.mean) < 0.01
    assert DENSE.distance(post.sample(50, rng=0) - plain.sample(50, rng=0)).max() < 0.02
    assert post.report.passes <= 40
    if form != "labelled":
        assert sum(reads) / A.size == pytest.approx(post.report.passes)


def test_a_chunk_with_nan_is_refused_by_its_index():
    broken = A.copy()
    broken[65, 110] = np.nan
    with pytest.raises(ValueError, match=r"chunk \(2, 1\), which starts at row 60 and column 100"):
        CASE.problem(forward=da.from_array(broken, (30, 100)))


def test_a_scale_a_noise_and_a_level_reuse_what_one_pass_gave():
    def run(forward):
        with pm.Model():
            given = {"noise_sd": pm.LogNormal("sd") * CASE.kwargs["noise_sd"], "lam": pm.LogNormal("lam")}
            pk.KrylovLinearGaussian("s", **CASE.kwargs | given | {"forward": forward, "mu": pm.Normal("level", 1, 2)})
            return pk.find_MAP(), pk.sample(100, compute_convergence_checks=False, diagnostics=False, **QUIET).posterior

    reads = []
    (fit, draws), (expected, plain) = run(watched(A, reads)), run(A)
    assert sum(reads) / A.size < 150
    for name in ("sd", "lam", "level"):
        sd = float(plain[name].std())
        assert abs(fit[name] - expected[name]) < 0.2 * sd
        assert abs(draws[name].mean() - plain[name].mean()) < 0.6 * sd


@pytest.mark.slow
def test_a_cluster_keeps_the_chunks_and_makes_up_for_a_lost_worker(tmp_path):
    from distributed import Client

    da.from_array(A, (30, 100)).to_zarr(tmp_path / "A")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client, pm.Model():
        pk.KrylovLinearGaussian("s", **CASE.kwargs | {"forward": da.from_zarr(tmp_path / "A").persist()})
        client.restart_workers([next(iter(client.scheduler_info()["workers"]))])
        idata = pk.sample(300, client=client, **QUIET)
    DENSE.assert_draws_match(idata.posterior["s"].values)
    table = pk.summary(idata)
    assert table.loc["log_evidence", "value"] == pytest.approx(DENSE.log_evidence)
    assert table.loc["passes", "value"] <= 40


def test_forked_chains_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="cores=1"):
        pk.KrylovLinearGaussian("s", **CASE.kwargs | {"forward": da.from_array(A, 50)})
        pm.sample(5, chains=2, cores=2)
