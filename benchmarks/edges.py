"""Sparse-angle tomography of flat shapes under Edges, beside CUQIpy's UGLA.

A rate is the median cell's effective draws a second.
"""

import argparse
import logging

import arviz as az
import numpy as np
import pymc as pm
from measure import run_peer, timed

import pymc_krylov as pk


def shapes(size):
    """The forward matrix, the data, their noise, and the truth."""
    scan = pk.problems.straight_rays(size, angles=16, rays=round(1.45 * size))
    x, y = np.meshgrid(*scan.cov.domain.coords.values(), indexing="ij")
    truth = (np.hypot(x - 0.5, y - 0.5) < 0.4) - 0.6 * ((abs(x - 0.4) < 0.1) & (abs(y - 0.55) < 0.2))
    signal = scan.forward @ truth.ravel()
    noise_sd = 0.01 * np.sqrt(np.mean(signal**2))
    return scan.forward, np.random.default_rng(0).normal(signal, noise_sd), noise_sd, truth


def row(name, draws, truth, seconds, memory, note=""):
    cells = draws.reshape(len(draws), -1)[:, :: max(1, truth.size // 200)]
    rate = np.median([az.ess(cell[None]) for cell in cells.T]) / seconds
    error = np.sqrt(np.mean((draws.mean(axis=0).ravel() - truth.ravel()) ** 2))
    sd = draws.std(axis=0).mean()
    print(f"| {name} | {seconds:.3g} | {memory} | {error:.3f} | {sd:.3f} | {rate:.3g} | {note} |", flush=True)


def ours(problem, draws, tails, scale=None):
    forward, observed, noise_sd, truth = problem
    with pm.Model():
        grid = pk.Grid({"x": np.arange(len(truth)), "y": np.arange(len(truth))})
        edges = pk.Edges(grid, scale or pm.LogNormal("scale", np.log(0.1), 2), tails)
        pk.KrylovLinearGaussian("s", forward, edges, mu=pm.Normal("level"), observed=observed, noise_sd=noise_sd)
        settings = {
            "tune": 100,
            "chains": 1,
            "random_seed": 0,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        idata, seconds, memory = timed(lambda: pk.sample(draws, diagnostics=False, **settings))
    note = "" if scale else f"{float(az.ess(idata.posterior['scale'].values)):.0f} effective draws of the scale"
    row(f"tails={tails}, scale {scale or 'unknown'}", idata.posterior["s"].values[0], truth, seconds, memory, note)


def ugla(problem, draws, scale, python):
    forward, observed, noise_sd, truth = problem
    given = {key: getattr(forward, key) for key in ("data", "indices", "indptr", "shape")}
    given |= {"observed": observed, "noise_sd": noise_sd, "size": len(truth), "scale": scale, "draws": draws}
    values, _, seconds, memory = run_peer("CUQIpy UGLA", python, 0, **given)
    row(f"UGLA, scale {scale}", values, truth, seconds, memory, "approximate")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cuqi", metavar="PYTHON", help="an interpreter that has CUQIpy")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    problem, draws = (shapes(6), 20) if options.quick else (shapes(options.size), options.draws)
    print("| Prior | Seconds | Peak GB | RMSE | Mean sd | Rate | Note |\n" + "|---" * 7 + "|")
    ours(problem, draws, 1.0)
    ours(problem, draws, "laplace", 0.28)
    if options.cuqi:
        ugla(problem, draws, 0.28, options.cuqi)
