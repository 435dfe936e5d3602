"""A dense Jacobian in Zarr, on two local workers of which one is restarted on the way, beside the same matrix in memory."""

import argparse
import tempfile
import threading

import dask.array as da
import numpy as np
import zarr
from distributed import Client
from measure import timed

import pymc_krylov as pk


def footprints(towers, y, x):
    """Each reading sees the cells around its place, less with distance."""
    distances = np.hypot(y - towers[:, :1], x - towers[:, 1:2])
    return np.exp(-distances / towers[:, 2:]) / towers[:, 2:] ** 2


def write(path, side, readings):
    towers = np.random.default_rng(0).uniform([0, 0, 0.02 * side], [side, side, 0.1 * side], (readings, 3))
    y, x = da.from_array(np.indices((side, side), float).reshape(2, -1), (2, -(-(side**2) // 10)))
    rows = da.from_array(towers, (250, 3))
    da.blockwise(footprints, "ij", rows, "ik", y, "j", x, "j", concatenate=True, dtype=float).to_zarr(
        path, compressors=None
    )


def answer(forward, cov, observed):
    post = pk.LinearProblem(forward, cov, observed, noise_sd=0.3).posterior()
    return post.mean, post.sample(100, rng=0), post.report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a tiny matrix and threads as workers, to see that it runs"
    )
    quick = parser.parse_args().quick
    side, readings = (20, 300) if quick else (500, 4000)
    cov, rng = (
        pk.Matern(pk.Grid({"y": np.arange(side), "x": np.arange(side)}), 1.5, side / 10),
        np.random.default_rng(1),
    )
    with tempfile.TemporaryDirectory() as folder:
        write(path := f"{folder}/jacobian.zarr", side, readings)
        stored = da.from_zarr(path)
        observed = rng.normal((stored @ cov.sample(1, rng=rng).ravel()).compute(), 0.3)
        workers = {"processes": False} if quick else {"memory_limit": "1.5 GB"}
        with Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", dashboard_address=None, **workers
        ) as client:
            reading = timed(stored.sum().compute)[1]
            killer = threading.Timer(4 * reading, client.restart_workers, [list(client.nthreads())[:1]])
            if not quick:
                killer.start()
            (mean, draws, report), seconds, memory = timed(lambda: answer(stored, cov, observed))
            killer.cancel()
        print(f"{stored.nbytes / 1e9:.2g} GB, read in {reading:.3g} s. {report.route}")
        print(f"Chunked: {seconds:.3g} s, {report.passes:.0f} passes, {memory} GB", flush=True)
        (held_mean, held_draws, _), seconds, memory = timed(lambda: answer(zarr.load(path), cov, observed))
    gap = max(np.abs(mean - held_mean).max(), np.abs(draws - held_draws).max()) / held_draws.std(axis=0).min()
    print(f"In memory, with its reading: {seconds:.3g} s, {memory} GB. The two differ by {gap:.1g} sd at most")
